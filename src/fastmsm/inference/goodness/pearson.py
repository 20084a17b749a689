"""Pearson's test: its degrees of freedom, and the choice of a law for its p-value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, suggestion
from fastmsm.estimation.newton import person_weight
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.estimation.steps import open_directions
from fastmsm.executors import replicate_seeds
from fastmsm.inference.goodness.cells import AMPLE, Cells, Grouping
from fastmsm.inference.goodness.keys import categorical_covariates, read_keys
from fastmsm.inference.goodness.limit import upper_tail, weights_from_model, weights_from_units
from fastmsm.inference.goodness.resampling import resample
from fastmsm.likelihood.local import LocalObjective
from fastmsm.model.arguments import one_or_many
from fastmsm.studies.base import DataFacts

RULES = ("calibrated", "macro")
_MOST_CELLS = 3000  # for eigenvalues: about two seconds
_MOST_SLOPES = 1e7  # numbers held for the model's information: 80 MB
_MOST_WORK = 5e4  # records times parameters that are refitted unasked: about 20 ms a replicate
# Weights under this share of the sum of 1/expected may be swamped by the terms that the law omits.
_LEAST_LEFT = 0.01
_LOOSE = 5.0  # a standard error, in a log hazard, from which `Solution` calls it undetermined
_REPLICATES, _ENOUGH = 999, 50  # the p-value is then good to 14% of itself from 0.05 up


class Verdict(NamedTuple):
    """`method` is how the p-value was found, and "" if there is none."""

    df: float
    p_value: float
    method: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Request:
    """The arguments of `Fit.goodness_of_fit`."""

    by: Any = "state"
    rule: str = "calibrated"
    min_expected: float | None = None
    replicates: int | None = None
    seed: Any = 0

    def __post_init__(self) -> None:
        if self.rule not in RULES:
            raise ModelError(f"There is no rule {self.rule!r}. {suggestion(self.rule, RULES)}")
        least = self.min_expected
        if least is not None and not (isinstance(least, Real) and 0 <= float(least) < math.inf):
            raise ModelError(f"min_expected must be a count such as 5, or None, not {least!r}.")
        if self.replicates not in (None, 0):
            replicate_seeds(self.seed, self.replicates)


class Pearson:
    """One test of one fit."""

    def __init__(
        self,
        objective: LocalObjective,
        space: Space,
        solution: Solution,
        facts: DataFacts,
        request: Request,
    ) -> None:
        self.objective, self.space, self.solution = objective, space, solution
        self.request, self.records, weight = request, objective.records, objective.weight
        self.is_survey = facts.weighting in ("survey", "fractional")
        self.squared = weight
        try:
            if self.is_survey:
                self.squared = weight**2 / self.records.head_counts(survey=True)
        except ModelError:  # a table of counts that are not whole, which are counts all the same
            self.is_survey = False
        by = request.by
        by_state = one_or_many(by) == ["state"]
        if request.rule == "macro" and by_state and self.records.design.macro_modes:
            by = categorical_covariates(self.records)  # the macro's modes
        person = float(self.squared.sum() / weight.sum())
        self.grouping = Grouping(read_keys(by, self.records), person, request.min_expected)
        self.cells: Cells = self.grouping.cells(objective, solution.x)

    def table(self) -> pd.DataFrame:
        table, outcomes = self.cells.table(), self.cells.forecasts.outcomes
        if not self.cells.keys and set(table.index) < set(outcomes):  # truncated states
            return table.reindex(pd.Index(outcomes, name=table.index.name), fill_value=0.0)
        if self.cells.forecasts.has_totals:
            return table.droplevel("from")
        return table

    def verdict(self) -> Verdict:
        found, lost = self._verdict(), self.solution.n_free - self.n_determined
        if not (lost and found.method):
            return found
        note = f"Only the {self.n_determined} parameters that the data determine are counted."
        return found._replace(notes=(*found.notes, note))

    @cached_property
    def directions(self) -> Floats:
        """slots x the directions in which the estimate was free to follow the data, and did."""
        space, solution = self.space, self.solution
        if not (solution.unidentified.any() and np.isfinite(solution.covariance).all()):
            return np.asarray(space.basis @ open_directions(space, solution.on_bound))
        variances, axes = np.linalg.eigh(space.in_steps(solution.covariance))
        variances = variances * person_weight(self.objective)
        determined = (variances > 1e-13 * variances.max(initial=0)) & (variances < _LOOSE**2)
        return np.asarray(space.basis @ axes[:, determined])

    @property
    def n_determined(self) -> int:
        loose = self.solution.unidentified.any()
        return (
            min(self.directions.shape[1], self.solution.n_free) if loose else self.solution.n_free
        )

    def _verdict(self) -> Verdict:
        cells, n_free = self.cells, self.n_determined
        n_cells, is_macro = int(cells.can_fill.sum()), self.request.rule == "macro"
        n_totals = cells.n_totals if cells.forecasts.has_totals else 0
        left = n_cells - n_totals - n_free
        df = n_cells - n_free if is_macro else left
        if left <= 0:
            less = f", less {n_totals} fixed totals," if n_totals else ""
            why = f"{n_cells} cells{less} leave no degree of freedom for {n_free} parameters"
            return self._untestable(why, df if is_macro else 0)
        if self.solution.failure:
            return Verdict(df, math.nan, "", ("The fit did not converge, so there is no p-value.",))
        if not is_macro:
            return self._calibrated(left)
        note = (
            "The macro's rule takes df as cells less parameters. Its p-value is too large, so it "
            "passes models that the default rule would reject."
        )
        if self.is_survey:
            note = "The macro's rule takes weights as counts, so its p-value does not hold here."
        return Verdict(df, float(special.chdtrc(df, cells.statistic)), "chi-squared", (note,))

    def _untestable(self, why: str, df: int = 0) -> Verdict:
        covariates = [f'by="{name}"' for name in self.records.coding.variables[:1]]
        finer = [*(f'by="{name}"' for name in self.records.design.finer), *covariates]
        way_out = f"Finer cells would test it, if the data vary so: try {' or '.join(finer)}."
        if self.grouping.keys:
            way_out = "More cells would test it: add to by=, or give cuts of your own."
        return Verdict(df, math.nan, "", (f"The model can't be tested this way: {why}. {way_out}",))

    def _calibrated(self, left: int) -> Verdict:
        cells, asked = self.cells, self.request.replicates
        if not cells.expected.all():
            return Verdict(left, 0.0, "impossible record", ("The model rules out what was seen.",))
        weights = self._weights() if len(cells.expected) <= _MOST_CELLS else None
        if weights is not None and not weights.size:
            return self._untestable("the parameters can match these cells whatever the data")
        df: float = left
        if weights is not None and not cells.forecasts.has_totals:
            df = round(float(weights.sum() ** 2 / (weights @ weights)), 2)
        doubt = self._doubt(weights)
        work = len(self.records.row) * max(self.solution.n_free, 1)
        work *= 1 if self.records.model.is_markov else 100  # each forecast takes whole histories
        notes: tuple[str, ...] = ()
        if asked or (doubt and asked is None and work <= _MOST_WORK and not self.is_survey):
            try:
                return self._resampled(df, doubt)
            except ModelError as error:
                if asked:
                    raise
                notes = (f"No bootstrap was run. {str(error).partition('. ')[0]}.",)
        way_out = "Use by= or min_expected= for other cells" + (
            "." if self.is_survey or notes else ", or replicates=999 for a bootstrap."
        )
        if weights is None:
            return Verdict(df, math.nan, "", (f"There is no p-value: {doubt}. {way_out}", *notes))
        if doubt:
            notes = (f"The p-value is rough, since {doubt}. {way_out}", *notes)
        if self.is_survey:
            notes += ("Counts are weighted, and the p-value takes the weights as survey weights.",)
        plain = len(weights) == df and np.allclose(weights, 1, atol=1e-6)
        method = "chi-squared" if plain else "weighted chi-squared"
        return Verdict(df, upper_tail(weights, cells.statistic), method, notes)

    def _weights(self) -> Floats:
        objective, cells, x = self.objective, self.cells, self.solution.x
        directions = self.directions
        size = np.count_nonzero(cells.forecasts.expected) * directions.shape[1]
        if cells.forecasts.expected_at and not self.is_survey and size <= _MOST_SLOPES:
            return weights_from_model(cells, objective.weight, x, directions)
        scores = objective.unit_scores(x) @ directions
        return weights_from_units(cells, objective.weight, self.squared, scores)

    def _doubt(self, weights: Floats | None) -> str:
        """Why the large-sample law may not hold, or ""."""
        people = self.cells.expected[self.cells.can_fill] / self.cells.person
        if weights is None:
            return f"{len(people)} cells are too many for the large-sample law"
        if self.solution.priors is not None:
            return "the priors keep the estimates from following the data"
        # A cell adds about 1/expected to the statistic's variance, which the law leaves out.
        weights, excess = weights / self.cells.person, np.minimum(1 / people, 4)
        if excess[people < AMPLE].sum() > weights @ weights:
            return "cells are sparse"
        if weights.sum() < _LEAST_LEFT * excess.sum():
            return "the parameters all but match these cells whatever the data"
        return ""

    def _resampled(self, df: float, doubt: str) -> Verdict:
        if self.is_survey:
            raise ModelError("Survey weights can't be simulated from the model. Drop replicates=.")
        most = self.request.replicates or _REPLICATES
        enough = most + 1 if self.request.replicates else _ENOUGH
        problem = self.objective, self.space, self.solution, self.grouping
        found = resample(*problem, self.cells.statistic, most, enough, self.request.seed)
        note = f"The p-value is from {found.used} simulated and refitted data sets"
        note += f", since {doubt}." if doubt else "."
        note += f" {found.failed} more did not converge." if found.failed else ""
        return Verdict(df, found.p_value, "bootstrap" if found.used else "", (note,))
