"""Who a prediction is for, and when: a user's arguments, checked and made into arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.errors import DataError, ModelError, listing
from fastmsm.io import Table
from fastmsm.labels import find_label
from fastmsm.model.limits import MOST_PREDICTIONS
from fastmsm.model.records.codes import state_mask
from fastmsm.model.structure import Structure, one_or_many
from fastmsm.prediction.propagation import People
from fastmsm.studies.base import by_state

NO_START = object()  # for what is asked of one moment


@dataclass(frozen=True, eq=False)
class Coded:
    """Covariates that are columns of numbers already, as those of a fit's own data are."""

    z: Floats


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each person at each time. People who are alike are worked out once."""

    people: People  # distinct people x times, flattened
    kind: Positions  # by person: which of the distinct ones
    times: Floats  # people x times
    names: pd.Index[Any] | None  # None for one person who did not come in a table
    table: Table  # the covariates as they were given

    @classmethod
    def of(
        cls, model: Structure, table: Table, z: Floats, start: Any, times: Any, initial: Floats
    ) -> Profiles:
        """`times` is a list for all, or by person: a column, its name, or an array with rows."""
        ends = _numbers(times, table, "The time")
        starts = (
            np.array(np.nan_to_num(ends).min(initial=0))
            if start is NO_START
            else _numbers(start, table, "start")
        )
        n = max(z.shape[1], starts.size, len(initial))
        is_column = isinstance(times, str) or (isinstance(times, pd.Series) and len(times) == n)
        ends = ends[:, None] if is_column else np.atleast_2d(ends)
        if starts.ndim > 1 or ends.ndim > 2 or not (starts.size and ends.size):
            raise ModelError(
                "start must be a number or one for each person, and the times a number, a list, "
                "or an array with a row for each person. Neither may be empty."
            )
        parts = {"covariates": z.T, "start": starts.reshape(-1, 1), "times": ends}
        parts["from_state"] = initial
        n = max(map(len, parts.values()))
        if {len(part) for part in parts.values()} - {1, n}:
            counts = listing(f"{name} for {len(p)}" for name, p in parts.items() if len(p) > 1)
            raise ModelError(f"The numbers of people differ: {counts}. Give one, or one for each.")
        if n * ends.shape[1] > MOST_PREDICTIONS:
            raise ModelError(
                f"{n} people at {ends.shape[1]} times each is over the limit of {MOST_PREDICTIONS} "
                "in one call. Split the table; or, for one time each, give the times as a column."
            )
        whole = [np.broadcast_to(part, (n, part.shape[1])) for part in parts.values()]
        _check_times(model, whole[1], whole[2])
        varying = [part.T for part in parts.values() if len(part) > 1] or [np.zeros((1, 1))]
        first, kind = distinct_rows(np.ascontiguousarray(np.vstack(varying)).view(np.uint64))
        rows = np.repeat(first, ends.shape[1])
        people = People(
            whole[3][rows], whole[1][rows, 0], whole[2][first].ravel(), whole[0][rows].T
        )
        names = table.frame.index if len(table) == n else pd.RangeIndex(n)
        return cls(people, kind, whole[2], names if n > 1 else None, table)

    def spread(self, values: Floats) -> Floats:
        """From rows of `people` x items, to people x items x times."""
        by_kind = values.reshape(-1, self.times.shape[1], values.shape[1])
        return by_kind[self.kind].transpose(0, 2, 1)

    def tidy(
        self, items: Mapping[str, Sequence[Any]], values: Mapping[str, Floats], timed: bool
    ) -> pd.DataFrame:
        """A row for each person, item and time, in that order."""
        (n, n_times), n_items = self.times.shape, values["estimate"].shape[1]
        columns: dict[str, Any] = {}
        if self.names is not None:
            columns["person"] = self.names.to_flat_index().repeat(n_items * n_times)
        item = np.tile(np.repeat(np.arange(n_items), n_times), n)
        columns |= {name: pd.Index(list(labels)).take(item) for name, labels in items.items()}
        if timed:
            columns["time"] = np.repeat(self.times, n_items, axis=0).ravel()
        return pd.DataFrame(columns | {k: self.spread(v).ravel() for k, v in values.items()})


def _numbers(given: Any, table: Table, what: str) -> Floats:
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


def _check_times(model: Structure, starts: Floats, ends: Floats) -> None:
    if not np.isfinite(starts).all():
        raise ModelError(f"start must be finite, but is {starts[~np.isfinite(starts)][0]}.")
    if np.isnan(ends).any():
        raise ModelError("A time is missing (NaN). Give a number, or inf for no end.")
    moves = [move for move in model.transitions if not move.family.allows_negative_time]
    if moves and min(starts.min(), ends.min()) < 0:
        raise ModelError(
            f"The time {min(starts.min(), ends.min()):g} is negative, but the {moves[0].family} "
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
        mix = _numbers(by_state(model, given, "from_state", 0), table, "from_state")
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
