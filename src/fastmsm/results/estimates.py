"""A solution as users see it: by name, on the reported scale."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.estimation.solution import Solution
from fastmsm.inference.intervals import standard_errors, value_covariance
from fastmsm.model.structure import Structure
from fastmsm.model.user_values import CODING_KEY
from fastmsm.studies.base import DataFacts


class Estimates:
    """The part of `Fit` that needs only the solution."""

    def __init__(self, solution: Solution, facts: DataFacts) -> None:
        self.solution, self.facts = solution, facts

    @property
    def model(self) -> Structure:
        """The model that was fitted."""
        return self.solution.parameters.model

    @cached_property
    def _names(self) -> pd.Index[str]:
        return pd.Index(self.solution.parameters.names, name="parameter")

    def _by_name(self, by_slot: Floats) -> Floats:
        return by_slot[..., self.solution.parameters.slots]

    @property
    def params(self) -> pd.Series[float]:
        """The estimates by name. Rates are at covariates 0; effects are log hazard ratios."""
        parameters = self.solution.parameters
        values = self._by_name(parameters.to_values(self.solution.x))
        params = pd.Series(values, self._names, name="estimate")
        if parameters.coding.columns:
            params.attrs[CODING_KEY] = parameters.coding
        return params

    @property
    def se(self) -> pd.Series[float]:
        """Standard errors: 0 for a fixed parameter, NaN for one on a bound or undetermined."""
        return pd.Series(self._by_name(standard_errors(self.solution)), self._names, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = self._by_name(self._by_name(value_covariance(self.solution)).T)
        return pd.DataFrame(matrix, self._names, self._names)

    @property
    def loglik(self) -> float:
        """The log-likelihood, without multinomial coefficients."""
        return self.solution.loglik

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated. A shared one counts once."""
        return self.solution.n_free

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """BIC, with the number of people as the sample size."""
        return math.log(self.facts.n_people) * self.n_parameters - 2 * self.loglik

    @property
    def converged(self) -> bool:
        return not self.solution.failure

    @property
    def unidentified(self) -> list[str]:
        """The parameters that the data can't determine."""
        return self.solution.parameters.names_of(self.solution.unidentified)

    @property
    def on_bound(self) -> list[str]:
        """The parameters whose estimates a bound stopped."""
        return self.solution.parameters.names_of(self.solution.on_bound)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration: its method, the log-likelihood and the parameters."""
        rows, parameters = self.solution.history, self.solution.parameters
        values = self._by_name(parameters.to_values(np.array([row.x for row in rows])))
        history = pd.DataFrame(values, columns=parameters.names).rename_axis("iteration")
        history.insert(0, "method", [row.method for row in rows])
        history.insert(1, "loglik", [row.loglik for row in rows])
        return history
