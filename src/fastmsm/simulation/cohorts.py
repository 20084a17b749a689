"""Simulated cross-sections and panels, as the tables that the studies read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Ints
from fastmsm.errors import DataError, ModelError
from fastmsm.labels import as_number
from fastmsm.model.arguments import one_or_many
from fastmsm.model.parameters import Params
from fastmsm.model.records.chances import draw_readings, first_states
from fastmsm.model.records.codes import state_mask
from fastmsm.model.records.measurements import draw_outcomes
from fastmsm.model.structure import Structure
from fastmsm.model.user_values import covariate_table, read_given
from fastmsm.simulation.histories import Histories, draw_histories
from fastmsm.studies.base import by_state

DEFAULT_AGES = (20, 85)


class Cohort:
    """n people under given parameters, all in one state at time 0. See `Model.simulate`."""

    def __init__(
        self,
        model: Structure,
        params: Params,
        n: int,
        covariates: object,
        seed: Any,
        born_in: object,
        entered: Any = None,
    ) -> None:
        if not (isinstance(n, int | float | np.integer) and n >= 1 and n == int(n)):
            raise ModelError(f"n must be a whole number of people, 1 or more, not {n!r}.")
        self.n, self.rng = int(n), np.random.default_rng(seed)
        if isinstance(covariates, Mapping):
            covariates = {
                k: v(self.rng, self.n) if callable(v) else v for k, v in covariates.items()
            }
        table = covariate_table(model, covariates)
        if len(table) not in (1, self.n):
            raise DataError(
                f"The covariates have {len(table)} rows. Give 1, or one for each of {n}."
            )
        self.parameters, self.x, z = read_given(model, params, table, is_sample=len(table) > 1)
        self.z, self.covariates = np.broadcast_to(z, (len(z), self.n)), table.frame
        self.model, self.has_entry = self.parameters.model, entered is not None
        self.entered = self._entry_times(entered) if self.has_entry else np.zeros(self.n)
        first = 0 if born_in is None else model.state_index(born_in, "born_in")
        self.born_in = np.full(self.n, first, np.int32)
        self.is_mixed = bool(self.parameters.initial) and born_in is None
        if self.is_mixed:
            totals = first_states(self.parameters, self.x, self.z).cumsum(axis=1)
            self.born_in[:] = (totals[:, :-1] <= self.rng.random((self.n, 1))).sum(axis=1)

    def examined(self, ages: Any, sampling: Any, truncated: object) -> pd.DataFrame:
        """A row for each person who is sampled: age, state."""
        age = self._ages(DEFAULT_AGES if ages is None else ages)
        self._check_entry(age)
        state = self._live_until(age).last_state
        who = np.flatnonzero(self._sampled(state, sampling, truncated))
        recorded = draw_readings(self.parameters, self.x, state[who], self.rng, self.z[:, who])
        seen = self._seen(who, state[who], recorded, np.zeros(len(who), bool))
        return self._table(who, {"age": age[who]} | seen)

    def followed(
        self, visits: Any, ages: Any, exact: Any, sampling: Any, truncated: object
    ) -> pd.DataFrame:
        """A row for each visit and exactly timed move, until an absorbing state is recorded."""
        model, times = self.model, self._visit_times(visits, ages)
        if self.is_mixed and not self.has_entry:  # the mix is that of the first visit
            self.entered = times[:, 0]
        self._check_entry(times[:, 0])
        history = self._live_until(times[:, -1])
        timed = np.ones(len(model.states), bool)
        if exact is not True:
            timed = state_mask(model, exact or (), "exact")
        # Moves come before visits, so that a visit at the very time of a move sees it.
        person = np.concatenate([history.person, np.repeat(np.arange(self.n), times.shape[1])])
        time = np.concatenate([history.time, times.ravel()])
        state = np.concatenate([history.target, np.full(times.size, -1, np.int32)])
        order = np.lexsort((time, person))
        person, time, state = person[order], time[order], state[order]
        is_move, opens = state >= 0, np.diff(person, prepend=-1) != 0
        state[opens & ~is_move] = self.born_in[person[opens & ~is_move]]
        state = state[np.maximum.accumulate(np.where(state >= 0, np.arange(len(state)), 0))]

        final = state_mask(model, model.absorbing, "absorbing")
        entry = np.where(is_move, time, self.entered[person])
        entry = entry[np.maximum.accumulate(np.where(is_move | opens, np.arange(len(state)), 0))]
        # Moves before the first visit are dated too, unless only that visit selects people.
        from_birth = final | (sampling is None and not one_or_many(truncated))
        followed = (time >= times[person, 0]) | (from_birth[state] & (exact is not True))
        at_entry = state[~is_move][:: times.shape[1]]
        shown = ~is_move | (timed[state] & followed)
        shown &= self._sampled(at_entry, sampling, truncated)[person]
        person, time, state, is_move = person[shown], time[shown], state[shown], is_move[shown]
        read = draw_readings(self.parameters, self.x, state, self.rng, self.z[:, person])
        recorded = np.where(is_move, state, read)
        ended = (final[state] & final[recorded]).astype(int)
        earlier = np.cumsum(ended) - ended
        alive = earlier == earlier[np.searchsorted(person, person)]
        columns = {"subject": person[alive] + 1, "time": time[alive]}
        columns |= self._seen(person[alive], state[alive], recorded[alive], is_move[alive])
        if self.has_entry:
            columns["entered"] = entry[shown][np.searchsorted(person, person)][alive]
        return self._table(person[alive], columns)

    def _seen(self, who: Any, state: Ints, recorded: Ints, is_move: Flags) -> dict[str, Any]:
        """The state's column and the outcomes'. With outcomes, a visit finds no living state."""
        model, columns = self.model, {"state": self._labels(recorded)}
        if not model.outcomes:
            return columns
        measured = draw_outcomes(self.parameters, self.x, state, self.z[:, who], self.rng)
        measured[:, is_move] = np.nan
        if not model.misread:
            is_known = is_move | state_mask(model, model.absorbing, "absorbing")[state]
            columns["state"] = pd.Series(columns["state"]).where(is_known)
        for (name, outcome), values in zip(model.outcomes.items(), measured, strict=True):
            if name in ("subject", "time", "age", "state", "entered"):
                raise ModelError(
                    f"The outcome {name!r} would clash with a simulated column. Rename it."
                )
            columns[name] = outcome.written(values)
        return columns

    def _entry_times(self, entered: Any) -> Floats:
        times = np.asarray(entered(self.rng, self.n) if callable(entered) else entered, dtype=float)
        if times.shape not in [(), (self.n,)] or not (np.isfinite(times) & (times >= 0)).all():
            raise ModelError("entered must be one time or a time for each person, from 0 up.")
        return np.broadcast_to(times, self.n)

    def _check_entry(self, first_seen: Floats) -> None:
        if (self.entered > first_seen).any():
            raise ModelError("Some people are seen before entered=. Give earlier times.")

    def _live_until(self, end: Floats) -> Histories:
        span = self.entered, end
        return draw_histories(self.parameters, self.x, self.born_in, *span, self.z, self.rng)

    def _ages(self, ages: Any) -> Floats:
        values = np.asarray(ages(self.rng, self.n) if callable(ages) else ages, dtype=float)
        is_range = values.shape == (2,) and (isinstance(ages, tuple) or self.n != 2)
        valid = np.isfinite(values).all() and (values >= 0).all()
        if not valid or not (
            values[0] <= values[1] if is_range else values.shape in [(), (self.n,)]
        ):
            raise ModelError(
                "ages must be one age, a range (youngest, oldest) or an age for each person, "
                "and none may be negative or missing."
            )
        if is_range:
            return self.rng.uniform(values[0], values[1], self.n)
        return np.broadcast_to(values, self.n)

    def _visit_times(self, visits: Any, ages: Any) -> Floats:
        times = np.asarray(visits(self.rng, self.n) if callable(visits) else visits, dtype=float)
        shaped = times.size and (times.ndim == 1 or (times.ndim == 2 and len(times) == self.n))
        if not (shaped and np.isfinite(times).all() and (times >= 0).all()) or (
            (np.diff(times) <= 0).any()
        ):
            raise ModelError(
                "visits must be rising times from 0 up, as in [0, 1, 2], "
                "or an array with a row of such times for each person."
            )
        entry = np.zeros(self.n) if ages is None else self._ages(ages)
        return np.asarray(entry[:, None] + times)

    def _sampled(self, state: Ints, sampling: Any, truncated: object) -> Flags:
        kept = ~state_mask(self.model, truncated, "truncated")[state]
        if sampling is None:
            return kept
        fractions = np.array(by_state(self.model, sampling, "sampling"), dtype=float)
        if not ((fractions >= 0) & (fractions <= 1)).all():
            raise ModelError(f"sampling has {sampling}, but each fraction must be from 0 to 1.")
        return kept & (self.rng.random(self.n) < fractions[state])

    def _labels(self, state: Ints) -> Any:
        numbers = [as_number(label) for label in self.model.states]
        whole = all(isinstance(number, int) for number in numbers)
        return (np.array(numbers) if whole else np.array(self.model.states, dtype=object))[state]

    def _table(self, who: Any, columns: dict[str, Any]) -> pd.DataFrame:
        for name in columns.keys() & set(self.parameters.coding.variables):
            raise ModelError(
                f"The covariate {name!r} would clash with a simulated column. Rename it."
            )
        covariates = self.covariates.drop(columns=list(columns), errors="ignore")
        covariates = covariates.take(who % len(covariates)).reset_index(drop=True)
        return pd.concat([pd.DataFrame(columns, copy=False), covariates], axis=1)
