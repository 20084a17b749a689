"""What every study is reduced to for checking: occasions, each with a forecast of its outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.chances import misreading


class Levels(NamedTuple):
    """A label for each occasion."""

    codes: Ints
    labels: list[str]


class Cuts(NamedTuple):
    """Where bands may end, on the hazards' clock and in the time since the record before."""

    time: Floats
    interval: Floats
    by_columns: bool = False  # nothing else divides the cells


@dataclass(frozen=True, eq=False)
class Forecasts:
    """By occasion. Under a true model, `observed - expected` has mean 0 given all earlier records.

    A *draw* is an occasion with exactly one outcome, whose chances add up to 1. Any other is a
    stretch of time at risk of exactly timed moves, and expects their cumulative hazards.
    """

    outcome_name: str
    outcomes: list[str]
    observed: Floats  # occasions x outcomes; a censored code is shared out among its states
    expected: Floats  # occasions x outcomes
    is_draw: Flags
    unit: Positions
    row: Positions  # the table's row that describes it beforehand
    time: Floats
    interval: Floats
    strata: dict[str, Levels] = field(default_factory=dict)  # never pooled over
    # `expected` at another x. Given only if the occasions, fully seen, make up the likelihood.
    expected_at: Callable[[Floats], Floats] | None = None
    notes: tuple[str, ...] = ()
    has_totals: bool = False  # the design fixes each group's total, and an outcome names its start


def normalised(chances: Floats) -> Floats:
    """Each row over its sum. A row of zeros stays one."""
    total = chances.sum(axis=1, keepdims=True)
    return np.asarray(chances / np.where(total > 0, total, 1))


def as_read(true: Floats, parameters: Parameters, x: Floats, z: Floats) -> Floats:
    """rows x states: the chances of the readings, from those of the true states."""
    if not parameters.model.record_formulas:
        return true @ misreading(parameters, x)
    return np.asarray(np.einsum("rt,rts->rs", true, misreading(parameters, x, z)))


def shared_out(members: Flags, chances: Floats) -> Floats:
    """Each record, shared among the outcomes that it may mean in proportion to their chances."""
    own = np.where(members, np.maximum(chances, 0), 0)
    return normalised(np.where(own.any(axis=1, keepdims=True), own, members))


CENSORED_NOTE = "A censored record is shared among its states in proportion to their chances."
