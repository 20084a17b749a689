"""A bootstrap's replicates, by name and on the reported scale."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.inference.bootstrap import Replicates
from fastmsm.inference.intervals import beyond_floats
from fastmsm.results.parameter_table import ParameterTable
from fastmsm.results.summary import Summary


class Bootstrap:
    """`Fit.bootstrap` makes one. Give it to any prediction as `replicates=`."""

    def __init__(self, replicates: Replicates) -> None:
        self._replicates, self._parameters = replicates, replicates.solution.parameters
        self._names = pd.Index(self._parameters.names, name="parameter")
        self.kind, self.n_replicates = replicates.kind, len(replicates.x)
        self.n_failed = int(replicates.failed.sum())

    @property
    def x(self) -> Floats:
        """The estimates of the replicates that converged, on the scale that was searched."""
        return self._replicates.x[~self._replicates.failed]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self.x

    @property
    def params(self) -> pd.DataFrame:
        """A row of estimates for each replicate; NaN where its fit failed."""
        values = self._parameters.to_values(self._replicates.x)[:, self._parameters.slots]
        return pd.DataFrame(values, columns=self._names).rename_axis("replicate")

    @property
    def undetermined(self) -> pd.Series[int]:
        """By parameter: the replicates in which it went to 0 or infinity, or could be anything."""
        found = self._replicates
        counts = (found.ran_off | found.arbitrary)[~found.failed].sum(axis=0)
        return pd.Series(counts[self._parameters.slots], self._names, name="undetermined")

    @property
    def se(self) -> pd.Series[float]:
        """The spread of the estimates; NaN if some replicate has no finite one."""
        found, slots = self._replicates, self._parameters.slots
        to_zero = found.ran_off & (found.x < found.solution.x) & self._parameters.is_rate
        to_zero |= found.ran_off & self._parameters.is_probability
        endless = ((found.ran_off & ~to_zero) | found.arbitrary)[~found.failed].any(axis=0)
        usable = ~(found.lacking | endless | beyond_floats(found.solution))[slots]
        values = self.params.loc[:, usable]
        sizes = values.abs().max().replace(0, 1)  # or the squares of tiny rates would underflow
        spread = ((values / sizes).std() * sizes).reindex(self._names)
        return pd.Series(np.where(found.solution.fixed[slots], 0, spread), self._names, name="se")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals. A parameter that is undetermined or on a bound has none."""
        limits = self._replicates.intervals(level)[:, self._parameters.slots]
        return pd.DataFrame(limits.T, self._names, ["lower", "upper"])

    def __str__(self) -> str:
        return f"{self.kind} bootstrap, {self.n_replicates} replicates, {self.n_failed} failed"

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, errors and intervals."""
        estimates = self._parameters.as_mapping(self._replicates.solution.x)
        limits = self.conf_int(level)
        columns = {"estimate": list(estimates.values()), "se": self.se}
        columns |= {
            "lower": limits["lower"],
            "upper": limits["upper"],
            "undetermined": self.undetermined,
        }
        table = ParameterTable({name: np.asarray(v) for name, v in columns.items()}, self._names)
        table.solution = self._replicates.solution
        table.heading = [f"{100 * level:g}% percentile intervals ({self})."]
        return table

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
