"""Stand-ins that refuse, for parts of other packages that are not there yet."""

from typing import Any

import numpy as np

from fastmsm.errors import ModelError

LastVisits = Any


class LifeTable:
    pass


def last_visits(*_: Any) -> Any:
    raise ModelError("history= is not there yet.")


def totals(*_: Any, **__: Any) -> Any:
    raise ModelError("Predictions through a clock that restarts are not there yet.")


def restarts(layout: Any) -> Any:
    return getattr(layout, "restarts", np.zeros(layout.n_hazards, bool))
