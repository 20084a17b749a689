"""Neighbours in arrays that are in order of subject.

`np.diff` and `np.roll` do the same, but take ten times as long on a small study.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.interface import Flags, Positions


def opens(values: NDArray[Any]) -> Flags:
    """True at the first of each run of equal values."""
    flags = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=flags[1:])
    return flags


def previous(values: NDArray[Any]) -> NDArray[Any]:
    """Each one's predecessor. The first has the last."""
    return np.concatenate((values[-1:], values[:-1]))


def following(values: NDArray[Any]) -> NDArray[Any]:
    """Each one's successor. The last has the first."""
    return np.concatenate((values[1:], values[:1]))


def latest(marked: Flags) -> Positions:
    """The last position, up to each, that is marked."""
    return np.maximum.accumulate(np.arange(len(marked)) * marked)
