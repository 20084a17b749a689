"""Whom and what times a plot is of, where the user has not said: those of the fit's data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, cast

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, listing
from fastmsm.model.covariates import variables_of
from fastmsm.prediction.arguments import Coded, living_states
from fastmsm.prediction.intervals import Estimates
from fastmsm.prediction.predictor import Prediction, Predictor
from fastmsm.prediction.probabilities import occupancy_of
from fastmsm.prediction.quantities import Amounts, Quantity
from fastmsm.results.parameter_table import person_in_words
from fastmsm.studies.base import Records

_N_TIMES = 97
_MOST_PEOPLE = 200  # in an average over covariates


class Course(TypedDict, total=False):
    """What every plot of curves over time takes."""

    times: Any
    start: float | None
    covariates: Any
    entered: float
    changes: Any
    level: float | None
    replicates: Any
    engine: str
    threads: int | None


@dataclass(frozen=True, eq=False)
class Scenario:
    """Curves over time for one person, or their mean over several."""

    ask: Prediction
    times: Floats
    weights: Floats  # by distinct person
    from_state: Any
    whom: str  # a sentence, or nothing for a model without covariates
    is_of_data: bool  # the curves are for the people in the data

    @classmethod
    def of(cls, predictor: Predictor, given: Course, from_state: Any = None) -> Scenario:
        model, records, options = predictor.model, predictor.records, cast(Any, dict(given))
        times, start, covariates = (options.pop(k, None) for k in ("times", "start", "covariates"))
        first, last, born_in = records.span if records else (0.0, -np.inf, None)
        is_of_data = records is not None and covariates is None and from_state is None
        is_of_data &= start is None or bool(np.all(start == first))
        start = first if start is None else start
        moments = [start, options.get("entered")]
        if (
            any(np.ndim(t) or isinstance(t, str) for t in moments)
            or np.ndim(times) > 1
            or np.ndim(from_state)
        ):
            raise ModelError(
                "A plot takes one start, one entered, one from_state and one list of times."
            )
        if from_state is None:
            from_state = model.states[living_states(model)[0] if born_in is None else born_in]
        weights, whom = None, ""
        if covariates is None and records is not None and len(records.z):
            covariates, weights, whom = _people_in(records)
        if times is None:
            times = last if last > start else _horizon(predictor, start, covariates, from_state)
        if not np.ndim(times):
            end = Prediction(
                predictor, times, start, covariates, from_state, options
            ).profiles.times[0, 0]
            times = _grid(predictor, start, end)
        ask = Prediction(predictor, np.sort(times), start, covariates, from_state, options)
        if np.isinf(ask.profiles.times).any():
            raise ModelError("A plot needs finite times.")
        counts = np.bincount(ask.profiles.kind, weights)
        whom = whom or _given_people(ask)
        for time, values in (options.get("changes") or {}).items():
            whom += f" From {time:g}, {person_in_words(values)}."
        return cls(ask, ask.profiles.times[0], counts / counts.sum(), from_state, whom, is_of_data)

    @property
    def origin(self) -> str:
        """Where people start, in words."""
        since = self.ask.options.get("entered")
        entered = "" if since is None else f", entered at {since:g}"
        return f"From {_in_words(self.from_state)} at {self.ask.people.start[0]:g}{entered}."

    def band(
        self, quantity: Quantity, view: Callable[[Amounts], Amounts] | None = None
    ) -> Estimates:
        return self.ask.intervals(self.mean(quantity, view))

    def mean(
        self, quantity: Quantity, view: Callable[[Amounts], Amounts] | None = None
    ) -> Quantity:
        """times x items. `view` is applied to the mean."""

        def mean(phi: Floats) -> Amounts:
            by_person = (a.reshape(len(self.weights), len(self.times), -1) for a in quantity(phi))
            amounts = Amounts(*(np.einsum("p,pti->ti", self.weights, a) for a in by_person))
            return view(amounts) if view else amounts

        return mean

    def about(self, band: Estimates) -> str:
        """A sentence on the bands, if there are any."""
        level = self.ask.options.get("level", 0.95)
        return f"Bands: {100 * level:g}% intervals." if level and (band.se > 0).any() else ""


def _people_in(records: Records) -> tuple[Coded, Floats, str]:
    z, weight, how = records.population()
    whom = f"the people in the data{how}"
    z, kind = np.unique(z[:, weight > 0], axis=1, return_inverse=True)
    weight = np.bincount(kind.ravel(), weight[weight > 0]).astype(float)
    if len(weight) > _MOST_PEOPLE:  # evenly through the sorted people, which beats a random draw
        marks = (np.arange(_MOST_PEOPLE) + 0.5) / _MOST_PEOPLE * weight.sum()
        z, weight = z[:, np.searchsorted(weight.cumsum(), marks)], np.ones(_MOST_PEOPLE)
        whom = f"{_MOST_PEOPLE} of {whom}"
    return Coded(z), weight, f"Averaged over the covariates of {whom}."


def _given_people(ask: Prediction) -> str:
    variables = variables_of(ask.model.hazard_formulas)
    if not variables:
        return ""
    if len(ask.profiles.table) > 1:
        return f"Averaged over the {len(ask.profiles.table)} people given."
    frame, resolve = ask.profiles.table.frame, ask.profiles.table.resolve
    return f"For {listing(f'{name} = {frame[resolve(name)].iloc[0]}' for name in variables)}."


def _in_words(from_state: Any) -> str:
    if isinstance(from_state, Mapping):
        return listing(f"{100 * share:.3g}% in {state}" for state, share in from_state.items())
    return f"state {from_state}"


def _horizon(predictor: Predictor, start: float, covariates: Any, from_state: Any) -> float:
    """With no data to go by: when nine tenths of all the change in occupancy has happened."""
    tried = start + 2.0 ** np.arange(-20, 30, 0.25)
    ask = Prediction(predictor, [start, *tried], start, covariates, from_state, {})
    shares = ask.profiles.spread(occupancy_of(ask)(ask.phi).value).mean(axis=0)
    change = np.nan_to_num(abs(np.diff(shares, axis=1)).sum(axis=0)).cumsum()
    return float(tried[np.searchsorted(change, 0.9 * change[-1])]) if change[-1] else start + 1


def _grid(predictor: Predictor, start: float, end: float) -> Floats:
    """Even times, and both sides of each cut, so that a step is drawn as one."""
    if np.isinf(end):
        return np.array([end])
    windows = (w for move in predictor.model.transitions for w in move.family.windows.values())
    cuts = np.array([opens for opens, _ in windows if start <= opens < end])
    return np.unique([*np.linspace(start, end, _N_TIMES), *cuts, *(cuts + 1e-9 * (end - start))])
