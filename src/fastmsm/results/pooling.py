"""Fits of multiply imputed data, combined by Rubin's rules."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.estimation.solution import Solution
from fastmsm.inference.intervals import critical_value, log_limits, x_covariance
from fastmsm.inference.wald_tests import JointTest, joint_test, z_scores
from fastmsm.model.declarations import Parameter
from fastmsm.prediction.methods import PREDICTIONS
from fastmsm.results.fit import Fit
from fastmsm.results.joint_tests import joint_tests
from fastmsm.results.parameter_table import ParameterTable
from fastmsm.results.summary import Summary


def pool(*fits: Fit | Iterable[Fit]) -> Pooled:
    """Combine fits of one model to several imputed data sets, by Rubin's rules.

    Estimates are averaged as logs of rates and logits of probabilities. Their variance is the mean
    of the fits' own, plus (1 + 1/m) times that between the m fits.

    Parameters
    ----------
    fits
        Two or more, one by one or in a list. Loaded fits will do.
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    listed = list(given.values() if isinstance(given, Mapping) else given)
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise ModelError("pool needs two or more fits, one for each imputed data set.")
    for i, fit in enumerate(listed, 1):
        if why := _unlike(listed[0], fit):
            raise ModelError(f"Fit {i} can't be pooled: {why}.")
    return Pooled(listed)


def _unlike(first: Fit, fit: Fit) -> str:
    a, b = first.solution, fit.solution
    if b.failure:
        return "it did not converge. Mend it, since leaving it out would bias the rest"
    if repr(first.model) != repr(fit.model) or first.model.transitions != fit.model.transitions:
        return "its model, or its hazards' knots, differ from those of fit 1. Fit one model to all"
    if a.parameters.names != b.parameters.names:
        return "its parameters differ from those of fit 1. Give each factor the same levels in all"
    learned = [repr((s.parameters.coding.constants, s.parameters.coding.levels)) for s in (a, b)]
    if learned[0] != learned[1]:
        return (
            "its formulas learned another centre, scale, basis or reference level than those of "
            'fit 1. Write the constants out, as in "I(age - 60)"'
        )
    if (a.fixed != b.fixed).any() or (a.x != b.x)[a.fixed].any():
        return "it fixes other values than fit 1. Fix the same in all"
    if (a.priors and a.priors.ranges) != (b.priors and b.priors.ranges):
        return "its priors differ from those of fit 1. Give the same to all"
    if first.facts.kind != fit.facts.kind or not math.isclose(
        first.facts.n_people, fit.facts.n_people
    ):
        return "it is of other people than fit 1. Impute every missing value of one study"
    return ""


class Pooled:
    """`pool` makes one. It has a fit's `params`, `se`, `cov`, `unidentified` and predictions.

    Intervals and tests of parameters use Rubin's degrees of freedom. Those of predictions use the
    pooled covariance and a normal quantile, which needs about twenty imputations.
    """

    def __init__(self, fits: list[Fit]) -> None:
        solutions, first = [fit.solution for fit in fits], fits[0].solution
        self.n_fits, self.model = len(fits), fits[0].model
        xs = np.array([s.x for s in solutions])
        x = np.where(first.fixed, first.x, xs.mean(axis=0))
        self._within = np.mean([s.covariance for s in solutions], axis=0)
        self._between = (xs - x).T @ (xs - x) / (len(xs) - 1) * (1 + 1 / len(xs))
        self._solution = replace(
            first,
            x=x,
            loglik=math.nan,
            covariance=self._within + self._between,
            flat=np.hstack([s.flat for s in solutions]),
            on_bound=np.any([s.on_bound for s in solutions], axis=0),
            unidentified=np.any([s.unidentified for s in solutions], axis=0),
        )
        self._fit = Fit(self._solution, fits[0].facts)
        self._doubted = [i for i, fit in enumerate(fits, 1) if fit.warnings]
        variances = x_covariance(self._solution).diagonal()
        with np.errstate(divide="ignore", invalid="ignore"):
            self._share = np.where(first.fixed, 0, self._between.diagonal() / variances)
            self._df = (len(xs) - 1) / self._share**2

    def __getattr__(self, name: str) -> Any:
        if name in (*PREDICTIONS, "params", "se", "cov", "unidentified"):
            return getattr(self._fit, name)
        raise AttributeError(f"Pooled fits have no {name!r}. Ask each fit for it.")

    def _table(self, columns: dict[str, Floats]) -> pd.DataFrame:
        parameters = self._solution.parameters
        by_name = {name: column[parameters.slots] for name, column in columns.items()}
        return pd.DataFrame(by_name, pd.Index(parameters.names, name="parameter"))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals from Student's t, on the scales of a fit's default ones."""
        critical_value(level)
        quantiles = special.stdtrit(np.minimum(self._df, 1e15), (1 + level) / 2)
        lower, upper = log_limits(self._solution, quantiles)
        return self._table({"lower": lower, "upper": upper})

    def _p_values(self) -> pd.Series[float]:
        z = z_scores(self._solution)
        return self._table({"p_value": 2 * special.stdtr(np.minimum(self._df, 1e15), -abs(z))})[
            "p_value"
        ]

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.hazard_ratios`."""
        table = self._fit.hazard_ratios(level)
        table[["lower", "upper"]] = np.exp(self.conf_int(level).loc[table.index])
        table["p_value"] = self._p_values()
        return table

    def joint_test(self, *terms: Any) -> Summary:
        """As `Fit.joint_test`, with the F reference of Li, Raghunathan and Rubin (1991)."""
        return joint_tests(self._solution, terms, self._joint_test)

    def _joint_test(self, solution: Solution, effects: list[Parameter]) -> JointTest:
        plain = joint_test(replace(solution, covariance=self._within), effects)
        if plain.note:
            return plain
        block = np.ix_(*[sorted({p.slot for p in effects if not solution.fixed[p.slot]})] * 2)
        k, t = plain.df, plain.df * (self.n_fits - 1)
        rise = max(np.linalg.solve(self._within[block], self._between[block]).trace() / k, 1e-6)
        df = (
            4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2
            if t > 4
            else t * (1 + 1 / k) * (1 + 1 / rise) ** 2 / 2
        )
        statistic = plain.statistic / (1 + rise)
        return JointTest(statistic, k, float(special.fdtrc(k, df, statistic / k)), "")

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, errors, intervals, p-values, and fractions of missing information."""
        missing = self._share + 2 * (1 - self._share) / (self._df + 3)
        parts = [self.params, self.se, self.conf_int(level), self._p_values()]
        parts.append(self._table({"df": self._df.round(1), "fmi": missing}))
        table = ParameterTable(pd.concat(parts, axis=1))
        table.solution = self._solution
        table.heading = [repr(self.model), f"{self.n_fits} fits pooled by Rubin's rules."]
        table.remarks = [f"{100 * level:g}% intervals. fmi is the fraction of missing information."]
        if self._doubted:
            table.remarks += [
                f"{len(self._doubted)} of the fits have warnings: see fit {self._doubted[0]}."
            ]
        return table

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
