"""Which states have an outcome, and its values in a study or a simulation."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import DataError, ModelError
from fastmsm.io import Table
from fastmsm.labels import find_label, in_natural_order
from fastmsm.model.parameters import Parameters, Params
from fastmsm.model.records.outcomes import Binomial, Categorical, Outcome
from fastmsm.model.records.values import outcome_values
from fastmsm.model.structure import Structure

Model = TypeVar("Model", bound=Structure)

_MOST_LEVELS = 50  # more are the values of a count or a measurement, taken for levels by mistake
_LEAST_ROWS = 30
# A gap of so many times the range of the other values. In an exponential tail its chance is 1/n^3.
_WILD = 3.0
_COUNT_RANGE = 3.0  # in square roots: the least for counts, which may nearly all be 0


def can_be_left(model: Structure) -> Flags:
    """By state."""
    return np.asarray(model.reach.sum(axis=1) > 1)


def settled_by_study(
    model: Model, timed: Flags, table: Table | None = None, members: Flags | None = None
) -> Model:
    """The model with each outcome's states and levels, where it does not have them yet.

    An absorbing state has no outcome if it is `timed`, or if no row that may be in it has the
    measurement. `members` is rows x states; without the table, only the first rule is applied.
    """
    outcomes, left = {}, can_be_left(model)
    for column, outcome in model.outcomes.items():
        states, settled = left | ~timed, outcome
        if outcome.states is None and table is not None and members is not None:
            if (missing := pd.isna(table.column(column).to_numpy())).all():
                raise DataError(f"Column {column!r} is empty. Fill it in, or drop that outcome.")
            if (states & ~left & (~missing @ members)).any():  # text may be blank yet not missing
                states = left | (states & ((table.labels(column)[0] >= 0) @ members))
            else:
                states = left
        if isinstance(outcome, Categorical) and not outcome.levels:
            settled = _with_levels(column, table, members is None or members @ states)
        if outcome.states is None:
            outcomes[column] = settled.in_states(np.flatnonzero(states))
    return model.with_outcomes(outcomes) if outcomes else model


def _with_levels(column: str, table: Table | None, rows: Flags | bool) -> Outcome:
    if table is None:
        raise ModelError(
            f"outcomes: the levels of {column!r} can't be learned from partitions. Give them, as "
            'in fm.Categorical(["mild", "severe"]).'
        )
    codes, labels = table.labels(column)
    used = [labels[code] for code in np.unique(codes[rows & (codes >= 0)])]
    if not 2 <= len(used) <= _MOST_LEVELS:
        raise DataError(
            f"Column {column!r} has {len(used)} different values, but a categorical outcome has "
            f"from 2 to {_MOST_LEVELS}. Drop it, group them, or take another distribution."
        )
    return Categorical(in_natural_order(used, otherwise_sorted=True))


def settled_by_names(model: Model, params: Params, table: Table | None = None) -> Model:
    """The model with an outcome in the states that can be left, and in others that `params` name.

    An outcome that `params` never name stays as it is if there is a `table` of data, and is
    otherwise dropped from every state, as predictions do not need it.
    """
    names, outcomes = [*map(str, params.keys())] if hasattr(params, "keys") else [], {}
    for column, outcome in model.outcomes.items():
        pattern = rf"{re.escape(column)}\[(.*?)\]\.\w+(?:\[(.*?)\])?"
        found = [match for name in names if (match := re.fullmatch(pattern, name))]
        if outcome.states is not None or (table is not None and not found):
            continue
        named = [find_label(match[1], model.states) for match in found]
        states = np.flatnonzero(can_be_left(model) & bool(found))
        settled = outcome
        if isinstance(outcome, Categorical) and not outcome.levels and found:
            if table is None:
                raise ModelError(
                    f"outcomes: without data, nothing names the first level of {column!r}. Give "
                    'the levels, as in fm.Categorical(["mild", "severe"]), or use fit.model.'
                )
            settled = _with_levels(column, table, True)
        outcomes[column] = settled.in_states(
            sorted({*states, *(r for r in named if r is not None)})
        )
    return model.with_outcomes(outcomes) if outcomes else model


def first_states_named(model: Structure, names: Iterable[object]) -> list[int]:
    """`Parameters.initial`, from names such as "2.initial". The first other state has the rest."""
    ends = [str(name).removesuffix(".initial") for name in names if str(name).endswith(".initial")]
    named = sorted(model.state_index(label, "params") for label in ends)
    return named and [*[r for r in range(len(model.states)) if r not in named][:1], *named]


def read_outcomes(model: Structure, table: Table, members: Flags) -> Floats:
    """outcomes x the table's rows, which may be in the states `members`. NaN where there is none.

    What a row holds is passed over if none of its states has the outcome, as on a dated death.
    """
    measured = np.empty((len(model.outcomes), len(table)))
    for y, (column, outcome) in zip(measured, model.outcomes.items(), strict=True):
        has_it = np.asarray(members[:, list(outcome.states or ())].any(axis=1))
        y[:] = outcome.read(table, column, has_it)
    return measured


def wild_values(model: Structure, table: Table, row: Positions, measured: Floats) -> Iterator[str]:
    """Sentences on the few measurements, of those in these rows, that lie far beyond all others.

    The likelihood is highest if such a value gets a state to itself, and the fit is then no use.
    """
    for values, (column, outcome) in zip(measured, model.outcomes.items(), strict=True):
        seen = row[~np.isnan(values[row])]
        if len(seen) < _LEAST_ROWS or isinstance(outcome, Categorical | Binomial):
            continue
        position = outcome.unbounded(values[seen])
        ordered, few = np.sort(position), max(len(seen) // 100, 3)
        for sign, rising in ((1, ordered), (-1, -ordered[::-1])):
            # Either tail is judged by the range of the rest, less the other tail.
            last = np.arange(len(seen) - few - 1, len(seen) - 1)
            span = np.maximum(rising[last] - rising[few], _COUNT_RANGE * outcome.is_discrete)
            apart = (rising[last + 1] - rising[last] > _WILD * span) & (span > 0)
            if apart.any():
                wild = seen[sign * position > rising[last[apart.argmax()]]]
                more = f" {len(wild) - 1} more rows are like it." if len(wild) > 1 else ""
                yield (
                    f"{table.place(wild[0])}: {column!r} is {values[wild[0]]:g}, far beyond its "
                    f"other values.{more} Such a value can take over a state and move every "
                    "estimate. If it is a code or a slip, correct it or leave it blank."
                )


def draw_outcomes(
    parameters: Parameters, x: Floats, state: Ints, z: Floats, rng: np.random.Generator
) -> Floats:
    """outcomes x rows, for these true states and the coding's columns. NaN where there is none."""
    outcomes, phi = parameters.model.outcomes, parameters.to_phi(x)
    measured = np.full((len(outcomes), len(state)), np.nan)
    for y, (column, outcome) in zip(measured, outcomes.items(), strict=True):
        for r, values in outcome_values(parameters, column).items():
            rows = np.flatnonzero(state == r)
            y[rows] = outcome.draw(values.under(phi, z[:, rows]), rng)
    return measured
