"""Who a prediction is for, and when: a user's arguments, checked and made into arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import DataError, ModelError, suggestion
from fastmsm.io import Table
from fastmsm.labels import find_label
from fastmsm.model.arguments import one_or_many
from fastmsm.model.records.codes import state_mask
from fastmsm.model.structure import Structure
from fastmsm.studies.base import by_state

NO_START = object()  # for what is asked of one moment


@dataclass(frozen=True, eq=False)
class Coded:
    """Covariates that are columns of numbers already, as those of a fit's own data are."""

    z: Floats


def numbers(given: Any, table: Table, what: str) -> Floats:
    if isinstance(given, str):
        if not table.has(given):
            raise ModelError(f"{what} is {given!r}: neither a number nor a column of covariates.")
        return table.numbers(given)
    try:
        values = np.asarray(given)
        if values.dtype.kind not in "mMc":
            return values.astype(float)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{what} must be in numbers, on the hazards' clock, not {given!r:.80}.")


def check_times(model: Structure, entered: Floats, starts: Floats, ends: Floats) -> None:
    if not np.isfinite(starts).all():
        raise ModelError(f"start must be finite, but is {starts[~np.isfinite(starts)][0]}.")
    if not (np.isfinite(entered) & (entered <= starts)).all():
        raise ModelError(
            "entered must be finite, and no later than the start. Both are on the hazards' clock: "
            "for someone of 50 who has been in the state for 2 years, give start=50, entered=48."
        )
    if np.isnan(ends).any():
        raise ModelError("A time is missing (NaN). Give a number, or inf for no end.")
    earliest = min((starts if model.is_markov else entered).min(), ends.min())
    moves = [m for m in model.transitions if not (m.family.allows_negative_time or m.reset)]
    if moves and earliest < 0:
        raise ModelError(
            f"The time {earliest:g} is negative, but the {moves[0].family} "
            f"hazard of {moves[0].name} starts at 0. Ask about a time from 0 on."
        )
    if (ends < starts).any():
        person, time = np.argwhere(ends < starts)[0]
        raise ModelError(
            f"The time {ends[person, time]:g} is before the start, {starts[person, 0]:g}. Both are "
            "on the hazards' clock: for 10 years from age 50, give start=50 and the time 60."
        )


def living_states(model: Structure) -> list[int]:
    """The states that can be left."""
    return sorted({move.source for move in model.transitions})


def chosen_states(model: Structure, given: Any, where: str) -> list[int]:
    """Those that the user listed, or else all that can be left."""
    if given is None:
        return living_states(model)
    if not one_or_many(given):
        raise ModelError(f"{where} lists no states. Name at least one.")
    return list(dict.fromkeys(model.state_index(state, where) for state in one_or_many(given)))


def initial_states(model: Structure, table: Table, given: Any) -> Floats:
    """One row, or one for each person, of the chances of starting in each state."""
    each = np.eye(len(model.states))
    if given is None:
        return each[living_states(model)[:1]]
    if isinstance(given, Mapping):
        mix = numbers(by_state(model, given, "from_state", 0), table, "from_state")
        if not (mix.ndim == 1 and (mix >= 0).all() and abs(mix.sum() - 1) < 1e-6):
            raise ModelError(f"from_state: the shares {given!r} must be from 0 up and add up to 1.")
        return np.asarray(mix[None] / mix.sum())
    if isinstance(given, str) and find_label(given, model.states) is None and table.has(given):
        codes, labels = table.labels(given)
    else:
        codes, labels = pd.factorize(np.asarray(given, dtype=object).ravel())  # type: ignore[assignment]
    if not len(codes) or (codes < 0).any():
        raise DataError("from_state is missing for someone. Give each person a state.")
    return np.asarray(each[[model.state_index(label, "from_state") for label in labels]][codes])


def one_each(t: Any) -> Any:
    return pd.Series(t) if np.ndim(t) == 1 and len(t) else t


def end_states(model: Structure, until: Any) -> Flags:
    ends = state_mask(model, [*model.absorbing, *one_or_many(until)], "until")
    if ends.all():
        raise ModelError("until leaves no state to be in. List only those that end the time.")
    return ends


def transition_index(model: Structure, name: object, where: str) -> int:
    known = [move.name for move in model.transitions]
    found = find_label(">".join(end.strip() for end in str(name).split(">")), known)
    if found is None:
        raise ModelError(
            f"{where}: the model has no transition {name!r}. {suggestion(name, known)}"
        )
    return found


def discount_rate(given: Any) -> float:
    if not (isinstance(given, int | float | np.number) and 0 <= given < np.inf):
        raise ModelError(f"discount must be a rate from 0 up, as in 0.035, not {given!r}.")
    return float(given)
