"""Copies of a study's arguments that nothing can change, the caller included."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd


class FrozenMapping(Mapping[Any, Any]):
    """A read-only view would do, but it can't be pickled."""

    def __init__(self, items: Iterable[tuple[Any, Any]]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def frozen(value: Any) -> Any:
    """Mappings become read-only, and other collections tuples, all the way down."""
    if isinstance(value, Mapping | pd.Series):
        return FrozenMapping((key, frozen(item)) for key, item in value.items())
    single = isinstance(value, str | bytes | pd.DataFrame) or getattr(value, "ndim", 1) == 0
    return value if single or not isinstance(value, Iterable) else tuple(map(frozen, value))
