"""Whom and what times a plot is of, where the user has not said: those of the fit's data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, listing
from fastmsm.prediction.arguments import Coded, living_states
from fastmsm.prediction.bands import Band
from fastmsm.prediction.quantities import Amounts, Quantity
from fastmsm.prediction.request import Basis, Inquiry, Options
from fastmsm.studies.base import Records
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.panel.visits import Visits
from fastmsm.studies.paths.study import PathCounts

_N_TIMES = 97
_MOST_PEOPLE = 200  # in an average over covariates


@dataclass(frozen=True, eq=False)
class Setting:
    """Curves over time for one person, or their mean over several."""

    ask: Inquiry
    times: Floats
    weights: Floats  # by distinct person
    origin: str  # where people start, in words
    whom: str  # a sentence, or nothing for a model without covariates
    is_of_data: bool  # the curves are for the people in the data

    @classmethod
    def of(
        cls,
        basis: Basis,
        times: Any,
        start: Any,
        covariates: Any,
        from_state: Any,
        options: Options,
    ) -> Setting:
        model, records = basis.model, basis.records
        first, last, born_in = _span(records)
        is_of_data = records is not None and covariates is None and from_state is None
        is_of_data &= start is None or bool(np.all(start == first))
        start = first if start is None else start
        if np.ndim(start) or isinstance(start, str) or np.ndim(times) > 1 or np.ndim(from_state):
            raise ModelError("A plot takes one start, one from_state and one list of times.")
        if from_state is None:
            from_state = model.states[living_states(model)[0] if born_in is None else born_in]
        weights, whom = None, ""
        if covariates is None and records is not None and len(records.z):
            covariates, weights, whom = _people_in(records)
        if times is None:
            times = last if last > start else _horizon(basis, start, covariates, from_state)
        if not np.ndim(times):
            end = Inquiry(basis, times, start, covariates, from_state, options).question.times[0, 0]
            times = _grid(basis, start, end)
        ask = Inquiry(basis, np.sort(times), start, covariates, from_state, options)
        if np.isinf(ask.question.times).any():
            raise ModelError("A plot needs finite times.")
        counts = np.bincount(ask.question.kind, weights)
        whom = whom or _given_people(ask)
        origin = f"From {_in_words(from_state)} at {start:g}."
        return cls(ask, ask.question.times[0], counts / counts.sum(), origin, whom, is_of_data)

    def band(self, quantity: Quantity, view: Callable[[Amounts], Amounts] | None = None) -> Band:
        return self.ask.band(self.mean(quantity, view))

    def mean(
        self, quantity: Quantity, view: Callable[[Amounts], Amounts] | None = None
    ) -> Quantity:
        """times x items. `view` is applied to the mean."""

        def mean(phi: Floats) -> Amounts:
            by_person = (a.reshape(len(self.weights), len(self.times), -1) for a in quantity(phi))
            amounts = Amounts(*(np.einsum("p,pti->ti", self.weights, a) for a in by_person))
            return view(amounts) if view else amounts

        return mean

    def about(self, band: Band) -> str:
        """A sentence on the bands, if there are any."""
        level = self.ask.options.get("level", 0.95)
        return f"Bands: {100 * level:g}% intervals." if level and (band.se > 0).any() else ""


def commonest_interval(records: PathCounts) -> tuple[float, float]:
    intervals, which = np.unique([records.start, records.end], axis=1, return_inverse=True)
    start, end = intervals[:, np.bincount(which.ravel(), records.weight).argmax()]
    return float(start), float(end)


def population_weights(records: Examinations) -> Floats:
    """How many people each record stands for, given its state's sampling fraction."""
    if records.transform or records.model.misread:
        return records.weight
    members = records.codes.members[records.code]
    fraction = (records.fractions[records.pattern] * members).sum(axis=1) / members.sum(axis=1)
    return np.asarray(records.weight / fraction)


def _span(records: Records | None) -> tuple[float, float, int | None]:
    """The data's first and last time, and the state that everyone began in."""
    if isinstance(records, Examinations):
        return 0.0, float(records.age.max()), records.born_in
    if isinstance(records, PathCounts):
        return *commonest_interval(records), None
    if isinstance(records, Visits):
        first = float(records.time.min()) if records.born_in is None else 0.0
        return first, float(records.time.max()), records.born_in
    return 0.0, -np.inf, None


def _people_in(records: Records) -> tuple[Coded, Floats, str]:
    z, weight, whom = records.z, records.weight, "the people in the data"
    if isinstance(records, Examinations):
        weight = population_weights(records)
        whom += ", weighted for sampling" * (np.ptp(weight / records.weight) > 0).item()
    elif isinstance(records, Visits):
        holds = np.append(~(records.is_first | records.resumes)[1:], False)
        holds |= records.is_first & (records.born_in is not None)
        subjects, first = np.unique(records.subject[holds], return_index=True)
        z, weight = z[:, holds][:, first], weight[subjects]
        whom += ", held as at the first visit"
    z, kind = np.unique(z[:, weight > 0], axis=1, return_inverse=True)
    weight = np.bincount(kind.ravel(), weight[weight > 0]).astype(float)
    if len(weight) > _MOST_PEOPLE:  # evenly through the sorted people, which beats a random draw
        marks = (np.arange(_MOST_PEOPLE) + 0.5) / _MOST_PEOPLE * weight.sum()
        z, weight = z[:, np.searchsorted(weight.cumsum(), marks)], np.ones(_MOST_PEOPLE)
        whom = f"{_MOST_PEOPLE} of {whom}"
    return Coded(z), weight, f"Averaged over the covariates of {whom}."


def _given_people(ask: Inquiry) -> str:
    variables = ask.parameters.coding.variables
    if not variables:
        return ""
    if len(ask.table_given) > 1:
        return f"Averaged over the {len(ask.table_given)} people given."
    frame, resolve = ask.table_given.frame, ask.table_given.resolve
    return f"For {listing(f'{name} = {frame[resolve(name)].iloc[0]}' for name in variables)}."


def _in_words(from_state: Any) -> str:
    if isinstance(from_state, Mapping):
        return listing(f"{100 * share:.3g}% in {state}" for state, share in from_state.items())
    return f"state {from_state}"


def _horizon(basis: Basis, start: float, covariates: Any, from_state: Any) -> float:
    """With no data to go by: when nine tenths of all the change in occupancy has happened."""
    tried = start + 2.0 ** np.arange(-20, 30, 0.25)
    ask = Inquiry(basis, [start, *tried], start, covariates, from_state, {})
    shares = ask.question.spread(ask.of.occupancy()(ask.phi).value).mean(axis=0)
    change = np.nan_to_num(abs(np.diff(shares, axis=1)).sum(axis=0)).cumsum()
    return float(tried[np.searchsorted(change, 0.9 * change[-1])]) if change[-1] else start + 1


def _grid(basis: Basis, start: float, end: float) -> Floats:
    """Even times, and both sides of each cut, so that a step is drawn as one."""
    if np.isinf(end):
        return np.array([end])
    windows = (w for move in basis.model.transitions for w in move.family.windows.values())
    cuts = np.array([opens for opens, _ in windows if start <= opens < end])
    return np.unique([*np.linspace(start, end, _N_TIMES), *cuts, *(cuts + 1e-9 * (end - start))])
