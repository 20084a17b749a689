"""Until `compare` names `Fit` itself."""

from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Estimates(Protocol):
    solution: Any
