"""Reads the arguments that all predictions share into `Profiles`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import Floats
from fastmsm.errors import DataError, ModelError, listing, suggestion
from fastmsm.estimation.solution import Solution
from fastmsm.inference.decoding import LastVisits, last_visits
from fastmsm.io import Table, load_table
from fastmsm.labels import find_label
from fastmsm.model.covariates import variables_of
from fastmsm.model.limits import MOST_PREDICTIONS
from fastmsm.model.parameters import Parameters, Params
from fastmsm.model.structure import Structure
from fastmsm.model.user_values import covariate_table, read_given
from fastmsm.prediction.arguments import NO_START, Coded, check_times, initial_states, numbers
from fastmsm.prediction.onward import OTHERWISE, from_history
from fastmsm.prediction.profiles import Profiles
from fastmsm.prediction.propagation import People

_NOBODY = Table(pd.DataFrame(index=[0]))
_OF_A_HISTORY = {"start", "from_state", "entered"}


@dataclass(frozen=True)
class Needs:
    """What a prediction reads of people, besides what the hazards do."""

    formulas: Sequence[str] = ()
    traits: Sequence[str] = ()  # variables whose values it is to be handed
    assumed: Mapping[str, float] = field(default_factory=dict)  # those of them that may be left out
    end_only: bool = False  # nothing matters but the state at the end


@dataclass(frozen=True)
class Side:
    """The people who are asked about, or those whom they are compared with."""

    table: Table
    start: Any
    from_state: Any
    entered: Any
    changes: Any

    def versus(self, known: list[str], given: Any) -> Side:
        if not isinstance(given, Mapping | pd.Series):
            other = load_table(given)
            given = {v: other.frame[other.resolve(v)] for v in known if other.has(v)}
        given = dict(given)
        if "from_state" in given and "from_state" not in known and self.from_state is None:
            raise ModelError("versus gives another from_state, so from_state= must give the first.")
        own = {"start", "from_state", "entered", "changes"} - set(known)
        if not given:
            raise ModelError('versus gives no other value. Give one, as in versus={"smoker": 0}.')
        arguments = {name: given.pop(name) for name in own & given.keys()}
        return replace(self, table=_changed(known, self.table, given), **arguments)

    def path(self, known: list[str]) -> dict[float, Table]:
        """The covariates from each time on."""
        changes, tables = {} if self.changes is None else self.changes, {-np.inf: self.table}
        if not (isinstance(changes, Mapping) and all(map(_is_change, changes.items()))):
            raise ModelError('changes must map times to new values, as in {55: {"smoker": 0}}.')
        for time in sorted(changes):
            tables[float(time)] = _changed(known, tables[max(tables)], changes[time])
        return tables


@dataclass(frozen=True)
class Given:
    """`times` is a list for all, or by person: a column, its name, or an array with rows."""

    times: Any
    start: Any
    covariates: Any
    from_state: Any
    options: Mapping[str, Any]
    needs: Needs

    def read(
        self, model: Structure, solution: Solution | None, params: Params
    ) -> tuple[Parameters, Floats, Profiles]:
        option, formulas = self.options.get, [*model.hazard_formulas, *self.needs.formulas]
        known = list(dict.fromkeys([*_variables(model), *self.needs.traits]))
        has_others = option("versus") is not None or bool(option("changes"))
        visits = None if option("history") is None else self._last_visits(model, solution)
        covariates, start = self.covariates, self.start
        if visits is not None:
            covariates = visits.table
            start = start if start is NO_START else visits.time
        coded = covariates if isinstance(covariates, Coded) else None
        if coded and has_others:
            raise ModelError("versus= and changes= need covariates=: one person, or a table.")
        table, assumed = (_NOBODY, []) if coded else self._table(model, covariates, formulas, known)
        sides = [Side(table, start, self.from_state, option("entered"), option("changes"))]
        if option("versus") is not None:
            sides.append(sides[0].versus(known, option("versus")))
        paths = [side.path(known) for side in sides]
        tables = [table for path in paths for table in path.values()]
        if solution is None:
            parameters, x, zs = _read_together(model, params, tables, formulas)
        else:
            parameters, x = solution.parameters, solution.x
            zs = [coded.z] if coded else [parameters.coding.encode(t, formulas) for t in tables]
        z_of, cuts = dict(zip(tables, zs, strict=True)), sorted({t for p in paths for t in p})
        by_side = [[z_of[p[max(t for t in p if t <= cut)]] for cut in cuts] for p in paths]
        profiles = self._profiles(model, sides, by_side, cuts[1:], visits)
        return parameters, x, replace(profiles, assumed=assumed)

    def _last_visits(self, model: Structure, solution: Solution | None) -> LastVisits:
        if solution is None:
            raise ModelError("history= goes with a fit. Fit the model, or load a saved fit.")
        if not (model.is_markov or self.needs.end_only):
            raise ModelError(
                "With reset=, phases= or stayers=, history= gives only occupancy(), and survival() "
                f"and cumulative_incidence() for absorbing states. {OTHERWISE}"
            )
        versus = self.options.get("versus")
        clashes = [v is not None for v in (self.covariates, self.from_state)]
        clashes += [not model.is_markov and self.options.get("entered") is not None]
        clashes += [self.start is not NO_START and bool(np.any(self.start != 0))]
        clashes += [isinstance(versus, Mapping) and bool(_OF_A_HISTORY & set(versus))]
        if any(clashes):
            raise ModelError("history= gives the start, the state and the covariates. Drop those.")
        engine = self.options.get("engine", "compiled")
        return last_visits(self.options["history"], solution.parameters, engine)

    def _table(
        self, model: Structure, covariates: Any, formulas: Sequence[Any], known: list[str]
    ) -> tuple[Table, list[str]]:
        """With all that is needed, and the names of what was assumed."""
        traits, later = self.needs.traits, {}
        if traits and isinstance(covariates, Mapping):
            later = {
                k: v for k, v in covariates.items() if find_label(k, _variables(model)) is None
            }
            covariates = {k: v for k, v in covariates.items() if k not in later}
        table = covariate_table(model, covariates, model.hazard_formulas)
        assumed = {k: v for k, v in self.needs.assumed.items() if not table.has(k)}
        if later or assumed:
            table = _changed(known, table, later | assumed)
        if missing := [
            v for v in dict.fromkeys([*variables_of(formulas), *traits]) if not table.has(v)
        ]:
            raise ModelError(
                f"No value is given for the covariate {listing(missing)}, and none is assumed. "
                f"Give each, as in covariates={{{missing[0]!r}: ...}}."
            )
        return table, list(assumed)

    def _profiles(
        self,
        model: Structure,
        sides: Sequence[Side],
        zs: list[list[Floats]],
        cuts: list[float],
        visits: LastVisits | None,
    ) -> Profiles:
        table = sides[0].table
        ends = numbers(self.times, table, "The time")
        parts = [_arrays(model, side, z, ends) for side, z in zip(sides, zs, strict=True)]
        traits = {v: [s.table.frame[s.table.resolve(v)] for s in sides] for v in self.needs.traits}
        for name, columns in traits.items():
            codes = pd.factorize(pd.concat(columns))[0][:, None].astype(float)
            for part, own in zip(parts, np.split(codes, [len(columns[0])]), strict=False):
                part[f"{name} "] = own
        if visits is not None:
            parts = [
                part | {"history": np.arange(len(visits.time), dtype=float)[:, None]}
                for part in parts
            ]
        n = max(len(part) for side in parts for part in side.values())
        is_series = isinstance(self.times, pd.Series) and len(self.times) == n
        ends = ends[:, None] if isinstance(self.times, str) or is_series else np.atleast_2d(ends)
        if ends.ndim > 2 or not ends.size:
            raise ModelError(
                "The times must be a number, a list, or an array with a row for each person. "
                "They may not be empty."
            )
        whole, n = _stacked([side | {"times": ends} for side in parts])
        times, patient = (
            whole["times"][:n],
            whole.get("history", np.zeros((n * len(sides), 1))).astype(int),
        )
        origin = patient * 0.0 if visits is None else visits.time[patient]
        if visits is not None:
            whole["times"] = whole["times"] + origin
        check_times(model, whole["entered"], whole["start"], whole["times"])
        varying = [p.T for p in whole.values() if p.strides[0] and p.size]
        varying = varying or [np.zeros((1, n * len(sides)))]
        first, kind = distinct_rows(np.ascontiguousarray(np.vstack(varying)).view(np.uint64))
        rows = np.repeat(first, ends.shape[1])
        z, *later = np.split(whole["covariates"][rows].T, len(cuts) + 1)
        people = People(
            whole["from_state"][rows],
            whole["start"][rows, 0],
            whole["times"][first].ravel(),
            z,
            whole["entered"][rows, 0],
            tuple((origin[rows, 0] + cut, z) for cut, z in zip(cuts, later, strict=True)),
        )
        if visits is not None:
            people = from_history(visits.decoder, patient[rows, 0], people)
        weights = _weights(self.options.get("average"), table, n)
        names = table.frame.index if len(table) == n else pd.RangeIndex(n)
        names = names if visits is None else visits.subjects
        return Profiles(
            people,
            kind[:n],
            np.broadcast_to(kind[-n:], n) if len(sides) > 1 else None,
            weights,
            times,
            names if (n > 1 or visits is not None) and weights is None else None,
            table,
            {
                v: np.concatenate([np.resize(c.to_numpy(object), n) for c in columns])[rows]
                for v, columns in traits.items()
            },
        )


def _variables(model: Structure) -> list[str]:
    tables = (move.background for move in model.transitions if move.background is not None)
    return [*variables_of(model.formulas), *(name for table in tables for name in table.variables)]


def _is_change(item: tuple[Any, Any]) -> bool:
    time, values = item
    return (
        isinstance(time, int | float | np.number) and np.isfinite(time) and hasattr(values, "keys")
    )


def _changed(known: list[str], table: Table, values: Mapping[str, Any]) -> Table:
    """The table with other values of some covariates: one for all, or one for each person."""
    for name in values:
        if find_label(name, known) is None:
            raise ModelError(f"The model has no covariate {name!r}. {suggestion(name, known)}")
    lengths = {len(table), *(len(value) for value in values.values() if np.ndim(value))} - {1}
    if len(lengths) > 1:
        raise DataError(f"The covariates have different lengths: {listing(sorted(lengths))}.")
    if lengths and len(table) == 1:
        table = Table(table.frame.iloc[[0] * lengths.pop()].reset_index(drop=True))
    frame = table.frame.copy()
    for name, value in values.items():
        variable = known[find_label(name, known) or 0]
        column = table.resolve(variable) if table.has(variable) else variable
        own = pd.Series(np.broadcast_to(value, len(frame)), frame.index)
        dtype: Any = frame.dtypes.get(column)
        keeps_order = isinstance(dtype, pd.CategoricalDtype) and own.isin(dtype.categories).all()
        frame[column] = own.astype(dtype) if keeps_order else own
    return replace(table, frame=frame)


def _read_together(
    model: Structure, params: Params, tables: Sequence[Table], formulas: Sequence[Any]
) -> tuple[Parameters, Floats, list[Floats]]:
    """With no fit, a factor's reference level is known only from the values, so all are shown."""
    whole = Table(pd.concat([t.frame for t in tables])) if len(tables) > 1 else tables[0]
    parameters, x, z = read_given(model, params, whole, formulas=formulas)
    return parameters, x, np.hsplit(z, np.cumsum([len(table) for table in tables[:-1]], dtype=int))


def _arrays(model: Structure, side: Side, zs: list[Floats], ends: Floats) -> dict[str, Floats]:
    """Each has a row for all, or one for each person."""
    table, of_a_moment = side.table, side.start is NO_START
    entered = None if side.entered is None else numbers(side.entered, table, "entered")
    if of_a_moment:
        start = np.array(np.nan_to_num(ends).min(initial=0)) if entered is None else entered
    else:
        start = numbers(side.start, table, "start")
    entered = start if entered is None else entered
    if max(start.ndim, entered.ndim) > 1 or not (start.size and entered.size):
        raise ModelError("start and entered must each be a number, or one for each person.")
    n = max(z.shape[1] for z in zs)
    return {
        "covariates": np.hstack([np.broadcast_to(z.T, (n, len(z))) for z in zs]),
        "start": start.reshape(-1, 1),
        "entered": entered.reshape(-1, 1),
        "from_state": initial_states(model, table, side.from_state),
    }


def _stacked(sides: list[dict[str, Floats]]) -> tuple[dict[str, Floats], int]:
    """A row for each person of each side, and how many people there are."""
    counts = {name: len(part) for side in sides for name, part in side.items() if len(part) > 1}
    n, n_times = max(counts.values(), default=1), sides[0]["times"].shape[1]
    if {len(part) for side in sides for part in side.values()} - {1, n}:
        if counts.get("entered") == counts.get("start"):
            counts.pop("entered", None)
        listed = listing(f"{name} for {count}" for name, count in counts.items())
        raise ModelError(f"The numbers of people differ: {listed}. Give one, or one for each.")
    if n * n_times > MOST_PREDICTIONS:
        raise ModelError(
            f"{n} people at {n_times} times each is over the limit of {MOST_PREDICTIONS} "
            "in one call. Split the table; or, for one time each, give the times as a column."
        )
    wide = [{k: np.broadcast_to(p, (n, p.shape[1])) for k, p in side.items()} for side in sides]
    return ({k: np.vstack([w[k] for w in wide]) for k in wide[0]} if wide[1:] else wide[0]), n


def _weights(average: Any, table: Table, n: int) -> Floats | None:
    if average is None or isinstance(average, bool | np.bool_):
        return np.full(n, 1 / n) if average else None
    weights = numbers(average, table, "average")
    if weights.shape != (n,) or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ModelError(f"average must be True, or a weight from 0 up for each of the {n} people.")
    return np.asarray(weights / weights.sum())
