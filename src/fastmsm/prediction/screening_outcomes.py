"""What a schedule of screening would do: cases found, interval cases, overdiagnosis, lead time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import ConvergenceWarning, ModelError, listing, suggestion, warn
from fastmsm.io import Table
from fastmsm.model.arguments import one_or_many
from fastmsm.model.covariates import variables_of
from fastmsm.model.life_table import LifeTable
from fastmsm.model.records.chances import readings_of
from fastmsm.model.records.codes import state_mask
from fastmsm.model.structure import Structure
from fastmsm.prediction.arguments import living_states, numbers
from fastmsm.prediction.given import Needs
from fastmsm.prediction.natural_history import NaturalHistory
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.process import Process
from fastmsm.prediction.quantities import Amounts
from fastmsm.prediction.screening import reading_formulas
from fastmsm.prediction.screening_programme import TOLERANCE, Mortality, Programme

QUANTITIES = ("screens", "screen-detected", "interval", "overdiagnosed", "lead time")
_MOST_SCREENS = 2000  # in one schedule
# Schedules share their steps up to so many distinct ages. With memory, work grows as the square.
_SHARED, _SHARED_WITH_MEMORY = 2000, 64


def screening_outcomes(
    predictor: Predictor,
    screens: Any,
    mortality: LifeTable | float | None = None,
    covariates: Any = None,
    *,
    start: Any = 0,
    from_state: Any = None,
    clinical: Any = None,
    detectable: Any = None,
    age: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """What screening does for a person who is alive and not diagnosed at the first screen.

    They attend every screen until they are diagnosed or die, and readings are independent. There
    is a row for each `quantity`: the `screens` attended; the chances of being `screen-detected`,
    of an `interval` diagnosis between the first screen and the last, and of being `overdiagnosed`
    (detected, but would have died first or never surfaced); and the mean `lead time` of the
    detected who are not overdiagnosed.

    Several schedules add the column `schedule`, and each one's `difference` from the first, with
    `difference_se`, `difference_lower` and `difference_upper`.

    Parameters
    ----------
    screens
        Their ages; or several such lists, in a list or a mapping from names.
    mortality
        Death from other causes, on top of any in the model: a `LifeTable` or a constant hazard.
        Without it, only disease that never surfaces is overdiagnosed.
    start
        When everyone is known to be in `from_state`. By default at birth, in the first state.
    clinical
        The states in which disease has surfaced. By default the absorbing one, if there is but
        one. Other absorbing states are deaths.
    detectable
        The states that screening looks for. By default, all between the first and `clinical`.
        A screen finds one unless it is misread as a state that is neither.
    age
        The covariate of a misreading that takes the time of each screen. By default one named
        "age" or "time", unless `covariates` gives it a value.
    """
    model, schedules = predictor.model, _schedules(screens)
    for name in ("changes", "history"):
        if options.get(name) is not None:
            raise ModelError(f"screening_outcomes takes no {name}=. Give one start and one state.")
    ends, sought = screening_states(model, clinical, detectable)
    ages = list(schedules.values())
    first = min(schedule[0] for schedule in ages)
    needs = _needs(model, mortality, age, first)
    ask = Prediction(predictor, first, start, covariates, from_state, options, needs)
    if age is None:
        age = next((name for name in needs.assumed if name in ask.profiles.assumed), None)
    process = ask.process(ends)
    people = [
        _Person(ask, process, i, ages, mortality, age, ends, sought) for i in range(len(ask.people))
    ]
    with_differences = len(ages) > 1 and ask.profiles.versus is None

    def outcomes(phi: Floats) -> Amounts:
        sums = Amounts.unlimited(np.array([person.sums(phi).ravel() for person in people]))
        found = _from_sums(ask.profiles.averaged(sums).value.reshape(-1, len(ages), 6))
        if not with_differences:
            return found
        first = np.tile(found.value[:, : len(QUANTITIES)], len(ages))
        both = np.stack([found.value, -first], axis=-1)
        difference = Amounts.sums(both)
        undefined = np.isnan(difference.value) & (np.isnan(found.value) <= (found.rest == 0))
        return Amounts.beside(
            [found, Amounts(difference.value, np.where(undefined, 0, difference.rest))]
        )

    items = {"schedule": np.repeat(list(schedules), len(QUANTITIES)).tolist()}
    items["quantity"] = list(QUANTITIES) * len(ages)
    if list(schedules) == [None]:
        del items["schedule"]
    doubled = {name: labels * (1 + with_differences) for name, labels in items.items()}
    table = ask.table(outcomes, doubled, timed=False, averaged=True)
    if (error := max(person.error for person in people)) > TOLERANCE:
        warn(
            f"An integral missed its tolerance, so the outcomes may be off by {min(error, 1):.0e} "
            "of their size. A stay may have jumps in its hazard, or no finite mean.",
            ConvergenceWarning,
        )
    return _side_by_side(table, len(items["quantity"])) if with_differences else table


def screening_states(model: Structure, clinical: Any, detectable: Any) -> tuple[Flags, Flags]:
    """Where disease has surfaced, and where a screen can find it."""
    if clinical is None and len(model.absorbing) != 1:
        raise ModelError(
            f"Say in which states disease has surfaced, as in clinical=[{model.states[-1]!r}]. "
            "Other absorbing states are then deaths."
        )
    ends = state_mask(
        model, model.absorbing if clinical is None else one_or_many(clinical), "clinical"
    )
    living, past = living_states(model), model.reach[ends].any(axis=0)
    sought = (
        np.isin(range(len(ends)), living[1:]) & ~ends & (model.reach[:, ends].any(axis=1) | ~past)
    )
    if detectable is not None:
        sought = state_mask(model, one_or_many(detectable), "detectable")
    if (
        not (ends.any() and sought.any())
        or (sought & (ends | ~np.isin(range(len(ends)), living))).any()
    ):
        raise ModelError(
            "Screening needs a clinical state, and before it a detectable one that can be left, as "
            "in Model.progressive(3). Name them with clinical= and detectable=."
        )
    return ends, sought


class _Person:
    """One distinct person's programmes."""

    def __init__(
        self,
        ask: Prediction,
        process: Process,
        row: int,
        schedules: Sequence[Floats],
        mortality: LifeTable | float | None,
        age: str | None,
        ends: Flags,
        sought: Flags,
    ) -> None:
        self.ask, self.process, self.ends, self.sought = ask, process, ends, sought
        self.person, self.error = ask.people.take([row]), 0.0
        traits = {name: values[row] for name, values in ask.profiles.traits.items()}
        start = float(self.person.start[0])
        history = self._history(ask.phi)
        deaths, cuts = _mortality(mortality, traits), history.breaks(start)
        most = _SHARED_WITH_MEMORY if len(history.remembered) else _SHARED
        self.programmes = [
            Programme(some, deaths, start, cuts) for some in _groups(schedules, most)
        ]
        self.z = [self.person.z] * len(self.programmes)
        if age is not None:
            formulas, encode = reading_formulas(ask.model), ask.parameters.coding.encode
            frames = (pd.DataFrame(traits | {age: p.screens}) for p in self.programmes)
            self.z = [encode(Table(frame), formulas) for frame in frames]

    def _history(self, phi: Floats) -> NaturalHistory:
        node_of, rates = self.process.hidden.node_of, self.process.rates(phi, self.person.z)
        living = np.isin(node_of, self.process.layout.source)
        return NaturalHistory(rates, living, self.ends[node_of])

    def sums(self, phi: Floats) -> Floats:
        """schedules x 6, as `Programme.outcomes` gives them."""
        person, history, sums = self.person, self._history(phi), []
        initial = self.process.starting(phi, person).initial[0]
        spent = 0.0 if person.entered is None else float(person.start[0] - person.entered[0])
        for programme, z in zip(self.programmes, self.z, strict=True):
            sensitivity = np.zeros((len(programme.screens), len(self.ends)))
            for state in np.flatnonzero(self.sought).tolist():
                readings = np.maximum(readings_of(self.ask.parameters, phi, state, z), 0)
                sensitivity[:, state] = readings[:, self.sought | self.ends].sum(axis=1)
            by_state = sensitivity[:, self.process.hidden.node_of]
            found, error = programme.outcomes(history, initial, spent, by_state)
            sums.append(found)
            self.error = max(self.error, error)
        return np.vstack(sums)


def _from_sums(sums: Floats) -> Amounts:
    """rows x (schedules x `QUANTITIES`), from rows x schedules x 6."""
    chances, lead = np.minimum(sums[..., 1:4], 1), Amounts.ratios(sums[..., 5], sums[..., 4])
    value = np.dstack([sums[..., 0], chances, lead.value])
    rest = np.dstack([np.full(lead.rest.shape, np.inf), 1 - chances, lead.rest])
    return Amounts(value.reshape(len(sums), -1), rest.reshape(len(sums), -1))


def _side_by_side(table: pd.DataFrame, n_items: int) -> pd.DataFrame:
    is_own = np.arange(len(table)) // n_items % 2 == 0
    own, other = (table[rows].reset_index(drop=True) for rows in (is_own, ~is_own))
    limits = {f"difference_{name}": other[name] for name in ("se", "lower", "upper")}
    return pd.DataFrame(own.assign(difference=other["estimate"], **limits))


def _schedules(screens: Any) -> dict[Any, Floats]:
    """By name. One that came alone has the name None."""
    listed = one_or_many(screens)
    if isinstance(screens, Mapping):
        named = list(screens.items())
    elif not any(np.ndim(one) for one in listed):
        named = [(None, listed)]
    else:
        named = [("", one) for one in listed]
    schedules: dict[Any, Floats] = {}
    for name, given in named or [(None, [])]:
        ages = numbers(one_or_many(given), Table(pd.DataFrame()), "screens")
        rises = ages.ndim == 1 and np.isfinite(ages).all() and (np.diff(ages) > 0).all()
        if not (rises and 1 <= len(ages) <= _MOST_SCREENS):
            raise ModelError(
                f"screens must be from 1 to {_MOST_SCREENS} ages in increasing order, as in "
                f"[50, 52, 54], not {given!r:.80}."
            )
        label = _in_words(ages) if name == "" else name
        schedules[f"{label} ({len(schedules) + 1})" if label in schedules else label] = ages
    return schedules


def _in_words(ages: Floats) -> str:
    gaps = np.diff(ages)
    if len(ages) > 2 and np.allclose(gaps, gaps[0]):
        return f"{ages[0]:g} to {ages[-1]:g} every {gaps[0]:.4g}"
    return listing((f"{age:g}" for age in ages), 4)


def _groups(schedules: Sequence[Floats], most: int) -> list[list[Floats]]:
    groups: list[list[Floats]] = []
    ages: set[float] = set()
    for schedule in schedules:
        more = ages.union(schedule.tolist())
        if not groups or len(more) > max(most, len(ages)):
            groups.append([])
            more = set(schedule.tolist())
        groups[-1].append(schedule)
        ages = more
    return groups


def _needs(model: Structure, mortality: Any, age: str | None, first: float) -> Needs:
    formulas = reading_formulas(model)
    read = variables_of(formulas)
    if age is not None and age not in read:
        raise ModelError(f"age: no misreading depends on {age!r}. {suggestion(age, read)}")
    ages = [name for name in read if name.casefold() in ("age", "time")] if age is None else [age]
    assumed = {name: first for name in ages[:1] if name not in variables_of(model.hazard_formulas)}
    own = mortality.variables if isinstance(mortality, LifeTable) else []
    return Needs(formulas, [*read, *own], assumed)


def _mortality(given: Any, person: Mapping[str, Any]) -> Mortality:
    if isinstance(given, LifeTable):
        return Mortality(*given.by_age(person))
    if given is not None and not (
        isinstance(given, int | float | np.number) and 0 <= given < np.inf
    ):
        raise ModelError(
            'mortality must be a table, as in fm.LifeTable(table, rate="hazard", age="age"), or a '
            f"constant hazard from 0 up, not {given!r:.80}."
        )
    return Mortality(np.zeros(0), np.array([float(given or 0)]))
