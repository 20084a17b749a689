"""A posterior's draws, by name and on the reported scale."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.inference.intervals import critical_value, representable
from fastmsm.inference.posterior import Draws, doubts_of
from fastmsm.results.parameter_table import ParameterTable
from fastmsm.results.summary import Summary


class Posterior:
    """`Fit.posterior` makes one. Give it to any prediction as `replicates=`.

    Attributes
    ----------
    n_divergent
        How many draws ended in a divergence.
    warnings
        What was warned of: divergences and poor mixing.
    """

    def __init__(self, draws: Draws) -> None:
        self._draws, self._parameters = draws, draws.solution.parameters
        self._names = pd.Index(self._parameters.names, name="parameter")
        self.n_divergent, self.warnings = draws.divergences, doubts_of(draws)

    @property
    def x(self) -> Floats:
        """The draws of all chains, on the scale that was searched."""
        return self._draws.x.reshape(-1, self._parameters.size)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self.x

    @property
    def params(self) -> pd.DataFrame:
        """A row for each draw, chain after chain."""
        values = self._parameters.to_values(self.x)[:, self._parameters.slots]
        return pd.DataFrame(values, columns=self._names).rename_axis("draw")

    def to_arviz(self) -> Any:
        """The draws of each free parameter and the sampler's statistics, as ArviZ holds them."""
        return self._draws.trace

    def _quantiles(self, shares: list[float]) -> Floats:
        return self._parameters.to_values(np.quantile(self.x, shares, axis=0))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Credible intervals, with equal tails."""
        critical_value(level)
        limits = representable(
            self._draws.solution, self._quantiles([(1 - level) / 2, (1 + level) / 2])
        )
        return pd.DataFrame(limits.T[self._parameters.slots], self._names, ["lower", "upper"])

    def __str__(self) -> str:
        return "posterior, {} chains of {} draws".format(*self._draws.x.shape)

    def summary(self, level: float = 0.95) -> Summary:
        """Medians, credible intervals, effective sample sizes and R-hat."""
        draws, slots = self._draws, self._parameters.slots
        columns = {"median": self._quantiles([0.5])[0, slots], **dict(self.conf_int(level).items())}
        columns |= {"ess": draws.effective[slots].round(), "r_hat": draws.rhat[slots].round(3)}
        table = ParameterTable({name: np.asarray(v) for name, v in columns.items()}, self._names)
        # The draws describe even what the likelihood leaves open.
        table.solution = replace(draws.solution, unidentified=np.zeros_like(draws.solution.fixed))
        table.heading = [f"{100 * level:g}% credible intervals ({self})."]
        vague = ~draws.solution.fixed
        if priors := draws.solution.priors:
            vague[priors.slots] = False
        remark = (
            "Where no prior was given, a probability or a rate has Jeffreys's, and any other "
            "parameter a vague one around its estimate."
        )
        table.remarks = [remark] * bool(vague.any()) + self.warnings
        return table

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
