"""The standard set of tables of a fit, which the terminal, a workbook and a report all show."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.labels import find_label
from fastmsm.model.structure import Transition
from fastmsm.model.user_values import covariate_table
from fastmsm.prediction.screening import is_screening
from fastmsm.report.plots.curves import is_by_stay
from fastmsm.results.display import absorbing_last
from fastmsm.results.effect_names import with_labels_in
from fastmsm.results.goodness import GoodnessOfFit
from fastmsm.results.parameter_table import NOT_DETERMINED, ParameterTable, person_in_words
from fastmsm.results.posterior import Posterior
from fastmsm.results.summary import Summary

Result = TypeVar("Result")

TABLES = (  # new ones go last, since programs read sheets by position
    "fit",
    "estimates",
    "hazard ratios",
    "sojourn",
    "observed",
    "chi-squared",
    "covariance",
    "odds ratios",
    "medians",
    "screening",
)
_LONGEST_LIFE = 120
_DRAWS = 800  # of a posterior, for predictions: each costs one
_MOST_TIMES = 4  # columns of intervals that fit a page


@dataclass(eq=False)
class StandardTables:
    """Each is worked out once, when it is first asked for. `Fit.report` describes the options."""

    fit: Any  # a Fit, which imports this module
    level: float = 0.95
    method: str = "log"
    covariates: Mapping[str, Any] | None = None
    test_options: Mapping[str, Any] | None = None
    screening: Mapping[str, Any] = field(default_factory=dict)  # of `screening_outcomes`
    p_values: bool = False
    time_unit: str | None = None  # such as "years"
    wording: Callable[[str], str] = str  # puts advice in the terms of the command line
    lacking: dict[str, str] = field(default_factory=dict)  # what can't be shown, and why

    def __post_init__(self) -> None:
        self.saved = self.fit._saved
        self.solution, self.data_summary = self.saved.solution, self.saved.data_summary
        self.model = self.solution.parameters.model
        self.start = self.data_summary.start if self.data_summary else 0.0
        self.person = self._person()
        self.limits = {end: f"{end.title()} {100 * self.level:g}%" for end in ("lower", "upper")}
        self.screening = {k: value for k, value in self.screening.items() if value is not None}

    def _person(self) -> dict[str, Any] | None:
        """Whose predictions are shown. None if some covariate has no value."""
        coding = self.solution.parameters.coding
        person, names = (
            dict(self.data_summary.typical if self.data_summary else {}),
            coding.variables,
        )
        for name, value in (self.covariates or {}).items():
            if np.ndim(value):
                raise ModelError(f"A report is for one person. Give {name!r} one value.")
            found = find_label(name, names)
            person[name if found is None else names[found]] = value
        if self.covariates:
            coding.encode(covariate_table(self.model, person))
        return person if set(names) <= set(person) else None

    @property
    def whom(self) -> str:
        """The covariate values that predictions are for, as in "sex = 1, bmi = 25"."""
        return person_in_words(self.person or {}, self.model.hazard_formulas)

    def with_unit(self, time: float) -> str:
        """As in "5 years", or "5" if the unit is not known."""
        unit = self.time_unit or ""
        return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}".strip()

    def moment(self, time: float) -> str:
        """As in "age 50", "time 5" or "5 years"."""
        clock = self.saved.facts.design.clock
        return self.with_unit(time) if self.time_unit and clock == "time" else f"{clock} {time:g}"

    def reworded(self, message: str) -> str:
        """A warning or a note, as the reader of these tables needs it."""
        if self.method == "posterior":
            message = re.sub("Use those of the posterior.*", "These are the posterior's.", message)
        return self.wording(with_labels_in(message, self.solution.parameters))

    def attempt(self, what: str, work: Callable[[], Result]) -> Result | None:
        """One part that can't be had must not cost the user all the others."""
        try:
            return work()
        except ModelError as error:
            self.lacking[what] = str(error)
            return None

    @cached_property
    def estimates(self) -> ParameterTable:
        table: ParameterTable = self.fit.summary(self.level, self.method, p_values=self.p_values)
        table.person, table.options = self.person, self.intervals
        return table

    @cached_property
    def intervals(self) -> dict[str, Any]:
        """The options of medians and other predictions. A posterior's draws serve them too."""
        if self.method != "posterior":
            return {"level": self.level}
        self.fit.conf_int(self.level, self.method)
        draws = self.fit._latest[self.method]._draws
        step = max(len(draws.x) * draws.x.shape[1] // _DRAWS, 1)
        return {"level": self.level, "replicates": Posterior(replace(draws, x=draws.x[:, ::step]))}

    @cached_property
    def hazard_ratios(self) -> ParameterTable:
        return self._ratios(self.fit.hazard_ratios())

    @cached_property
    def odds_ratios(self) -> ParameterTable:
        return self._ratios(self.fit.odds_ratios())

    def _ratios(self, quick: Summary) -> ParameterTable:
        """With the limits of `estimates`, so that slow intervals are not worked out twice."""
        with np.errstate(over="ignore"):
            limits = {
                end: np.exp(self.estimates.loc[quick.index, end]) for end in ("lower", "upper")
            }
        table = ParameterTable.of(quick.assign(**limits), self.fit, self.level)
        table.remarks = quick.remarks
        return table

    @cached_property
    def sojourn(self) -> pd.DataFrame | None:
        return self._predicted("sojourn", self.fit.sojourn, ["state"])

    @cached_property
    def next_state(self) -> pd.DataFrame | None:
        return self._predicted("next state", self.fit.next_state, ["from", "to"])

    @cached_property
    def occupancy(self) -> pd.DataFrame | None:
        """At a few round times within the data."""
        data = self.data_summary
        if data is None or not data.times[1] > self.start:
            return None
        times = _round_times(max(self.start, data.times[0]), data.times[1])

        def predict(start: float, person: Any, **options: Any) -> pd.DataFrame:
            options |= {"covariates": person, "from_state": data.first_state}
            table: pd.DataFrame = self.fit.occupancy(times, start=start, **options)
            return table.sort_values("time", kind="stable")

        return self._predicted("occupancy", predict, ["time", "state"])

    @cached_property
    def medians(self) -> pd.DataFrame | None:
        table = self.attempt(
            "medians", lambda: self.fit.move_summary(self.person, **self.intervals)
        )
        if table is None:
            return None
        return self._marked(table.drop(columns="quantity").set_index("transition"))

    @cached_property
    def screening_summary(self) -> pd.DataFrame | None:
        if not is_screening(self.model):
            return None
        return self._predicted("sensitivity", self.fit.screening_summary, ["quantity", "state"])

    @cached_property
    def screening_outcomes(self) -> pd.DataFrame | None:
        """By default every 1, 2 and 3 units over the data's span, if that might be in years."""
        options = {"covariates": self.person, **self.intervals, **self.screening}
        compare: Callable[..., pd.DataFrame] = partial(self.fit.screening_outcomes, **options)
        if "screens" in options:
            return compare()
        first, last = self.data_summary.times if self.data_summary else (0, 0)
        if not (self.screening or is_screening(self.model)):
            return None
        if not 1 < last - first < _LONGEST_LIFE:
            self.lacking["screening outcomes"] = (
                "Give the times of the screens (screens=, --screens)."
            )
            return None
        length = 6 * min(max(round((last - first) / 6), 1), 5)  # so that all end together
        first = round(first)
        screens = [list(range(first, first + length + 1, gap)) for gap in (1, 2, 3)]
        return self.attempt("screening outcomes", lambda: compare(screens))

    def span_of(self, moves: Sequence[Transition]) -> dict[str, Any]:
        """A plot's start and times, on the clock that these moves run on."""
        last = self.data_summary.times[1] if self.data_summary else None
        if not (moves and all(is_by_stay(self.model, move) for move in moves)):
            return {"start": self.start, "times": last}
        states = list({self.model.states[move.source] for move in moves})
        options = {"covariates": self.person, "states": states, "level": None}
        stays = self.attempt(
            "stays", lambda: self.fit.sojourn_quantiles(0.9, self.start, **options)
        )
        longest = np.inf if stays is None else stays["estimate"].max()
        end = np.fmin(longest, np.inf if last is None else last - self.start)
        return {"times": float(end) if np.isfinite(end) else None}

    def _predicted(
        self, what: str, predict: Callable[..., pd.DataFrame], keys: list[str]
    ) -> pd.DataFrame | None:
        table = self.attempt(what, lambda: predict(self.start, self.person, **self.intervals))
        if table is None:
            return None
        table = absorbing_last(table.set_index(keys), self.model)
        return self._marked(table)

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """With no number where one rests on what the data can't determine."""
        column = table.columns[0]
        lacks = table["lower"].isna() & np.isfinite(table[column])
        if not (self.fit.unidentified and lacks.any()):
            return table
        notes = np.where(lacks, NOT_DETERMINED, "")
        return table.assign(**{column: table[column].mask(lacks)}, note=notes)

    @cached_property
    def test(self) -> GoodnessOfFit | None:
        options = {"replicates": 0, **(self.test_options or {})}
        if options.get("rule") != "macro":
            options.setdefault("by", self.saved.facts.design.cells)
        test: Callable[[], GoodnessOfFit] = partial(self.fit.goodness_of_fit, **options)
        return test() if self.test_options else self.attempt("test", test)

    @property
    def cells(self) -> pd.DataFrame | None:
        """The test's counts, for reading."""
        test = self.test and replace(self.test, table=absorbing_last(self.test.table, self.model))
        return test._summary() if test else None

    @property
    def observed(self) -> pd.DataFrame | None:
        return absorbing_last(self.data_summary.table, self.model) if self.data_summary else None

    def tables(self) -> dict[str, pd.DataFrame]:
        """By the names in TABLES. The first holds what the others can't be read without."""
        test, sojourn, facts = self.test, self.sojourn, self.saved.facts
        shown = dict(zip(facts.dropped, facts.dropped_in_numbers, strict=True))
        lines = [shown.get(s, s) for s in (*self.estimates.heading, *self.estimates.remarks)]
        if sojourn is not None:
            lines.append(f"Sojourn times are from time {self.start:g}. {self.whom}".strip())
        lines += [test.headline, *test.notes] if test else []
        lines += [f"No {what}: {why}" for what, why in self.lacking.items()]
        found = (
            pd.DataFrame({"fit": lines}),
            pd.DataFrame(self.estimates),
            self._marked(self.hazard_ratios),
            sojourn,
            self.observed,
            self.cells,
            self.fit.cov,
            self._marked(self.odds_ratios),
            self.medians,
            self.screening_outcomes,
        )
        named = zip(TABLES, found, strict=True)
        return {name: table for name, table in named if table is not None and len(table)}


def _round_times(first: float, last: float) -> list[float]:
    """Up to four after `first`, in steps of 1, 2, 2.5 or 5 times a power of ten."""
    scale = 10.0 ** math.floor(math.log10((last - first) / 10))
    for step in scale * np.array([1, 2, 2.5, 5, 10, 20, 25]):
        steps = range(math.floor(first / step + 1e-9) + 1, math.floor(last / step + 1e-9) + 1)
        if len(steps) <= _MOST_TIMES:
            break
    return [float(f"{step * i:.12g}") for i in steps]
