"""`Fit`: one thin method for each thing that users ask of a fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.inference import decoding, expected_counts
from fastmsm.inference.goodness.pearson import Pearson, Request
from fastmsm.inference.prevalence import prevalence
from fastmsm.io import write_tables
from fastmsm.io.source import FilePath
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.prediction.request import Basis
from fastmsm.prediction.tables import Predictions
from fastmsm.report import write_report
from fastmsm.report.plots import draw
from fastmsm.report.standard_tables import Findings
from fastmsm.results.data_summary import Overview
from fastmsm.results.goodness import GoodnessOfFit
from fastmsm.results.saved import Saved, write_fit
from fastmsm.results.software import software_versions
from fastmsm.results.summary import Summary
from fastmsm.results.uncertainty import Uncertainty
from fastmsm.studies.base import DataFacts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Problem:
    """What was maximised. Only a fit that still has its data has one."""

    objective: Objective
    space: Space


class Fit(Uncertainty, Predictions):
    """A fitted model. `Model.fit` and `load` make one."""

    def __init__(
        self,
        solution: Solution,
        facts: DataFacts,
        warnings: Sequence[str] = (),
        problem: Problem | None = None,
    ) -> None:
        super().__init__(solution, facts)
        self.warnings = list(warnings)
        self._problem = problem

    @classmethod
    def _loaded(cls, saved: Saved) -> Fit:
        fit = cls(saved.solution, saved.facts, saved.warnings)
        fit._saved = saved
        return fit

    @cached_property
    def _saved(self) -> Saved:
        """All that outlives the data."""
        objective = self._problem and self._problem.objective
        overview = Overview.of(objective.records) if isinstance(objective, LocalObjective) else None
        return Saved(self.solution, self.facts, self.warnings, overview, software_versions())

    def save(self, path: FilePath) -> None:
        """Write JSON that `load` reads. It can predict, and holds none of the subjects' rows."""
        write_fit(path, self._saved)

    def report(
        self,
        path: FilePath,
        covariates: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        method: str = "log",
        test: Mapping[str, Any] | None = None,
        title: str | None = None,
    ) -> None:
        """Write one page of HTML that needs no other file.

        Parameters
        ----------
        covariates
            Whom the predictions are for. One that is left out takes its commonest level or its
            rounded mean. The page states them all.
        level, method
            As in `conf_int`.
        test
            Arguments of `goodness_of_fit`.
        """
        write_report(path, Findings(self, level, method, covariates, test), title)

    def export(
        self,
        path: FilePath,
        covariates: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        method: str = "log",
        test: Mapping[str, Any] | None = None,
    ) -> list[Path]:
        """Write the tables of `report` to .xlsx, .csv or .tsv, and return the files written."""
        return write_tables(path, Findings(self, level, method, covariates, test).tables())

    def _needing_data(self, what: str) -> Problem:
        if self._problem is None:
            raise ModelError(
                f"{what} needs the data, which a saved fit does not hold. "
                "Fit again with fit.model.fit(study, start=fit.params)."
            )
        return self._problem

    def _needing_rows(self, what: str) -> tuple[LocalObjective, Space]:
        problem = self._needing_data(what)
        if not isinstance(problem.objective, LocalObjective):
            raise ModelError(f"{what} needs the rows in memory. Fit a sample of them to run it.")
        return problem.objective, problem.space

    @property
    def _basis(self) -> Basis:
        records = getattr(self._problem.objective, "records", None) if self._problem else None
        return Basis(self.model, self.solution, records=records, facts=self.facts)

    def plot(self, kind: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw one of the plots in docs/predictions.md, on `ax` or a new figure.

        `kind` is "occupancy", "stacked", "paths", "hazards", "diagram" or "forest", among others.
        By default it is "paths" for `Paths` and "occupancy" for other studies.
        """
        return draw(self, kind, ax, options)

    def hazard_ratios(self, level: float = 0.95, method: str = "log") -> pd.DataFrame:
        """exp(effect) for each covariate and transition, with its interval.

        With `effect="scale"`, those of gamma and log-logistic hazards are ratios of rates.
        """
        effects = [p for p in self.solution.parameters.by_name.values() if p.kind == "effect"]
        names = [p.name for p in effects]
        table = self.conf_int(level, method, parameters=names)
        table.insert(0, "hazard_ratio", self.params[names].to_numpy())
        with np.errstate(over="ignore"):
            return pd.DataFrame(np.exp(table.to_numpy()), table.index, table.columns)

    def goodness_of_fit(
        self,
        by: Any = "state",
        rule: str = "calibrated",
        min_expected: float | None = None,
        *,
        replicates: int | None = None,
        seed: Any = 0,
    ) -> GoodnessOfFit:
        """Observed against expected counts, with Pearson's χ² test.

        Parameters
        ----------
        by
            What divides the states or paths further: "age" or "time", "interval", any column, or
            a list of these. A mapping gives your own cuts, as in `{"age": [40, 60]}`.
        rule
            "calibrated", or "macro" for χ² on cells less parameters, as in the SAS macro.
        min_expected
            Merge cells until each expects this many.
        replicates, seed
            Of a parametric bootstrap. By default one is run only where it is needed; 0 is never.
        """
        request = Request(by, rule, min_expected, replicates, seed)
        objective, space = self._needing_rows("goodness_of_fit")
        return GoodnessOfFit.of(Pearson(objective, space, self.solution, self.facts, request))

    def expected_moves(self, include_lost: bool = False) -> pd.Series[float]:
        """How many of each move the people in the data made, given what was seen of them.

        `include_lost` adds the people whom sampling or truncation kept out.
        """
        objective = self._needing_data("expected_moves()").objective
        return expected_counts.expected_moves(objective, self.solution.x, include_lost)

    def expected_time(self, include_lost: bool = False) -> pd.Series[float]:
        """The total time that they spent in each state. See `expected_moves`."""
        objective = self._needing_data("expected_time()").objective
        return expected_counts.expected_time(objective, self.solution.x, include_lost)

    def smoothed_states(self) -> pd.DataFrame:
        """For each row of a Panel: the chance of each true state, given all its subject's rows."""
        objective = self._needing_data("smoothed_states()").objective
        return decoding.smoothed_states(objective, self.solution.x)

    def viterbi(self) -> pd.DataFrame:
        """For each row of a Panel: the true `state` in its subject's likeliest sequence of them."""
        objective = self._needing_data("viterbi()").objective
        return decoding.likeliest_history(objective, self.solution.x)

    def prevalence(self, times: Any = None) -> pd.DataFrame:
        """For a panel: how many were observed and expected in each state, as last recorded.

        A row for each time and state. See docs/goodness-of-fit.md for how drop-out is allowed for.
        """
        return prevalence(self._needing_rows("prevalence")[0], self.solution.x, times)

    def summary(self, level: float = 0.95, method: str = "log") -> Summary:
        """The estimates, errors and intervals, as a DataFrame that prints with the fit's facts."""
        solution, facts = self.solution, self.facts
        parameters = solution.parameters
        marks = {
            "fixed": solution.fixed,
            "shared": np.bincount(parameters.slots) > 1,
            "on bound": solution.on_bound,
            "unidentified": solution.unidentified,
        }
        notes = [", ".join(m for m, at in marks.items() if at[slot]) for slot in parameters.slots]
        limits = self.conf_int(level, method)
        columns = {"estimate": self.params, "se": self.se, **dict(limits.items()), "note": notes}
        summary = Summary(
            {name: np.asarray(values) for name, values in columns.items()}, self._names
        )
        outcome = "Converged" if self.converged else "DID NOT CONVERGE"
        summary.heading = [
            repr(self.model),
            facts.headline,
            *facts.notes,
            f"{outcome} in {len(solution.history) - 1} iterations. Log-likelihood "
            f"{self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}.",
        ]
        how = self._bootstrap if method == "bootstrap" else method
        summary.remarks = [
            f"{100 * level:g}% intervals ({how})."
            + (" Rates are at covariates 0." if parameters.coding.columns else ""),
            *facts.dropped,
            *self.warnings,
        ]
        return summary

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
