"""What the designs share in describing their data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import listing
from fastmsm.labels import folded
from fastmsm.model.records.codes import Censored, Codes
from fastmsm.model.structure import Structure


def meanings(codes: Codes, model: Structure) -> Iterator[str]:
    """A sentence on each code that is not a state."""
    for code in range(len(model.states), len(codes.labels)):
        meant = listing(np.array(model.states)[codes.members[code]])
        name = "A blank state" if code == codes.blank else f"The code {codes.labels[code]}"
        if codes.labels[code] != meant.replace(", ", " or "):  # that one speaks for itself
            yield f"{name} meant one of the states {meant}."


def meant_by(codes: Codes, model: Structure) -> str:
    """The codes that are not states, for `Records.conventions`."""
    states, k = np.array(model.states), len(model.states)
    pairs = zip(codes.labels[k:], codes.members[k:], strict=True)
    return "; ".join(sorted(f"{code}: {', '.join(sorted(states[m]))}" for code, m in pairs))


def through(start: Floats, end: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Times that stand for the whole of each interval, and their weights."""
    return (start + np.outer([1 / 6, 1 / 2, 5 / 6], end - start)).ravel(), np.tile(weight / 3, 3)


def states_named(seen: Iterable[object], censored: Censored) -> list[Any]:
    """The labels `seen`, with each code's states in its place."""
    codes, meant = set(map(folded, censored)), (s for each in censored.values() for s in each)
    return [state for state in (*seen, *meant) if folded(state) not in codes]
