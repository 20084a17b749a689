"""What a simulation study found, with the Monte Carlo error of each figure."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.results.summary import Summary

_COLUMNS = ["estimate", "se", "lower", "upper"]


class Outcome(NamedTuple):
    """One replicate."""

    names: list[str]
    values: Floats  # estimate, se, lower, upper x names
    failure: str


class SimulationStudy:
    """`simulation_study` makes one.

    Attributes
    ----------
    table
        By parameter: `truth`, `bias`, `empirical_se` (the spread of the estimates), `model_se`
        (the root mean square of their standard errors), `coverage` and `power`, each with its
        Monte Carlo error under `_mc`, and the share of replicates that left it `undetermined`.
    estimates
        By replicate and parameter: `estimate`, `se`, `lower` and `upper`.
    failures
        By replicate that could not be fitted: why.
    """

    def __init__(
        self, outcomes: list[Outcome], truth: pd.Series[float], null: pd.Series[float], how: str
    ) -> None:
        names, self.n_replicates = list(truth.index), len(outcomes)
        lacking = "a level of a covariate was not in the data"
        why = [o.failure or ("" if o.names == names else lacking) for o in outcomes]
        self.failures = pd.Series({i: w for i, w in enumerate(why) if w}, dtype=object)
        blank = np.full((4, len(names)), np.nan)
        values = np.array([blank if w else o.values for o, w in zip(outcomes, why, strict=True)])
        index = pd.MultiIndex.from_product(
            [range(len(outcomes)), names], names=["replicate", "parameter"]
        )
        self.estimates = pd.DataFrame(values.transpose(0, 2, 1).reshape(-1, 4), index, _COLUMNS)
        self.table = Summary(_measures(values, truth, null, self.n_failed).rename_axis("parameter"))
        self.table.heading = [
            f"{len(outcomes)} replicates, of which {self.n_failed} failed. {how}."
        ]
        self.table.remarks = [
            "Columns that end in _mc are Monte Carlo errors. Replicates that give no estimate or "
            "no interval count against power, and are left out of the rest.",
            *(f"{n} failed: {w}" for w, n in Counter(self.failures).most_common(3)),
        ]

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table._repr_html_()


def _measures(
    values: Floats, truth: pd.Series[float], null: pd.Series[float], n_failed: int
) -> pd.DataFrame:
    estimate, se, lower, upper = (pd.DataFrame(values[:, i], columns=truth.index) for i in range(4))
    n, spread, model_se = estimate.count(), estimate.std(), (se**2).mean() ** 0.5
    judged = (lower.notna() & upper.notna()).sum()
    slack = 1e-12 * truth.abs()  # a fixed value has been through its logarithm
    coverage = ((lower <= truth + slack) & (upper >= truth - slack)).sum() / judged
    coverage = coverage.where(truth.notna())
    power = ((lower > null) | (upper < null)).mean().where(null.notna())
    columns = {
        "truth": truth,
        "bias": estimate.mean() - truth,
        "bias_mc": spread / n**0.5,
        "empirical_se": spread,
        "empirical_se_mc": spread / (2 * (n - 1)) ** 0.5,
        "model_se": model_se,
        "model_se_mc": (se**2).sem() / (2 * model_se),
        "coverage": coverage,
        "coverage_mc": (coverage * (1 - coverage) / judged) ** 0.5,
        "power": power,
        "power_mc": (power * (1 - power) / len(values)) ** 0.5,
        "undetermined": (len(values) - n_failed - n) / len(values),
    }
    return pd.DataFrame(columns)
