"""Stand-ins that refuse, for parts of other packages that are not there yet."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from fastmsm.errors import ModelError

LastVisits = Expansion = Any


class LifeTable:
    pass


def expanded(layout: Any) -> Any:
    transition = layout.predictor[layout.hazard]
    return SimpleNamespace(layout=layout, node_of=np.arange(layout.n_states), transition=transition)


def last_visits(*_: Any) -> Any:
    raise ModelError("history= is not there yet.")


def totals(*_: Any, **__: Any) -> Any:
    raise ModelError("Predictions through a clock that restarts are not there yet.")


def restarts(layout: Any) -> Any:
    return getattr(layout, "restarts", np.zeros(layout.n_hazards, bool))
