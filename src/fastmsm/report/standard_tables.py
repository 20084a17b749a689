"""The standard set of tables of a fit, which the terminal, a workbook and a report all show."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.labels import find_label
from fastmsm.model.user_values import covariate_table
from fastmsm.results.display import absorbing_last
from fastmsm.results.goodness import GoodnessOfFit
from fastmsm.results.parameter_table import ParameterTable, person_in_words

Result = TypeVar("Result")

TABLES = ("fit", "estimates", "hazard ratios", "sojourn", "observed", "chi-squared", "covariance")


@dataclass(eq=False)
class Findings:
    """Each is worked out once, when it is first asked for. `Fit.report` describes the options."""

    fit: Any  # a Fit, which imports this module
    level: float = 0.95
    method: str = "log"
    covariates: Mapping[str, Any] | None = None
    test_options: Mapping[str, Any] | None = None
    lacking: dict[str, str] = field(default_factory=dict)  # what can't be shown, and why

    def __post_init__(self) -> None:
        self.saved = self.fit._saved
        self.solution, self.overview = self.saved.solution, self.saved.overview
        self.model = self.solution.parameters.model
        self.start = self.overview.start if self.overview else 0.0
        self.person = self._person()

    def _person(self) -> dict[str, Any] | None:
        """Whose predictions are shown. None if some covariate has no value."""
        coding = self.solution.parameters.coding
        person, names = dict(self.overview.typical if self.overview else {}), coding.variables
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
        return person_in_words(self.person or {})

    def attempt(self, what: str, work: Callable[[], Result]) -> Result | None:
        """One part that can't be had must not cost the user all the others."""
        try:
            return work()
        except ModelError as error:
            self.lacking[what] = str(error)
            return None

    @cached_property
    def estimates(self) -> ParameterTable:
        summary = self.fit.summary(self.level, self.method)
        table = ParameterTable.of(summary, self.fit, self.level)
        table.heading, table.remarks, table.person = summary.heading, summary.remarks, self.person
        return table

    @cached_property
    def hazard_ratios(self) -> pd.DataFrame:
        return self._ratios(self.fit.hazard_ratios())

    def _ratios(self, quick: pd.DataFrame) -> pd.DataFrame:
        """With the limits of `estimates`, so that slow intervals are not worked out twice."""
        with np.errstate(over="ignore"):
            limits = {
                end: np.exp(self.estimates.loc[quick.index, end]) for end in ("lower", "upper")
            }
        return ParameterTable.of(quick.assign(**limits), self.fit, self.level)

    @cached_property
    def sojourn(self) -> pd.DataFrame | None:
        return self._predicted("sojourn", self.fit.sojourn, ["state"])

    @cached_property
    def next_state(self) -> pd.DataFrame | None:
        return self._predicted("next state", self.fit.next_state, ["from", "to"])

    def _predicted(
        self, what: str, predict: Callable[..., pd.DataFrame], keys: list[str]
    ) -> pd.DataFrame | None:
        table = self.attempt(what, lambda: predict(self.start, self.person, level=self.level))
        return None if table is None else absorbing_last(table.set_index(keys), self.model)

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
        return absorbing_last(self.overview.table, self.model) if self.overview else None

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
            self.hazard_ratios,
            sojourn,
            self.observed,
            self.cells,
            self.fit.cov,
        )
        named = zip(TABLES, found, strict=True)
        return {name: table for name, table in named if table is not None and len(table)}
