"""`GoodnessOfFit`: observed against expected counts, and Pearson's test of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from fastmsm.inference.goodness.pearson import Pearson
from fastmsm.report.plots.residuals import draw_residuals
from fastmsm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """What `Fit.goodness_of_fit` returns.

    Attributes
    ----------
    table
        A row for each cell: `observed`, `expected` and Pearson's `residual`.
    statistic
        The sum of the squared residuals.
    df
        With `rule="macro"`, cells less parameters. For paths, less the groups too. Otherwise the
        effective degrees of freedom, which need not be whole.
    p_value
        NaN where the model can't be tested in this way.
    method
        How the p-value was found: "chi-squared", "weighted chi-squared" or "bootstrap".
    notes
        Sentences on how to read the result, or on why there is no p-value.
    """

    table: pd.DataFrame
    statistic: float
    df: float
    p_value: float
    method: str
    notes: tuple[str, ...]

    @classmethod
    def of(cls, test: Pearson) -> GoodnessOfFit:
        df, p_value, method, notes = test.verdict()
        df = int(df) if df == int(df) else df
        notes = (*notes, *test.cells.forecasts.notes)
        return cls(test.table(), test.cells.statistic, df, p_value, method, notes)

    @property
    def headline(self) -> str:
        """The result in one sentence."""
        statistic = f"Pearson chi-squared {self.statistic:.6g}"
        if math.isnan(self.p_value):
            return f"{statistic}, with no p-value."
        digits = 2 if self.method == "bootstrap" else 4
        return f"{statistic} on {self.df:g} df, p = {self.p_value:.{digits}g} ({self.method})."

    @property
    def is_rejected(self) -> bool:
        """Whether the p-value is under 0.05."""
        return self.p_value < 0.05

    @property
    def verdict(self) -> str:
        """What the p-value means, in a sentence; or nothing, if there is none."""
        if self.is_rejected:
            return "The data depart from the model by more than chance explains."
        return "The data show no clear departure from the model." if self.p_value >= 0 else ""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the residuals, on `ax` or a new figure."""
        return draw_residuals(self.table, self.headline, ax)

    def _summary(self) -> Summary:
        summary = _Cells(self.table)
        summary.heading, summary.remarks = [self.headline], self.notes
        return summary

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


class _Cells(Summary):
    def _formats(self) -> dict[str, object]:
        whole = bool((self["observed"] % 1 == 0).all())
        formats = {"observed": "{:.0f}" if whole else "{:.2f}", "expected": "{:.2f}"}
        formats["residual"] = "{:z.2f}"
        return {
            "formatters": {name: text.format for name, text in formats.items()},
            "max_rows": 200,
        }

    def _shown(self) -> pd.DataFrame:
        return pd.DataFrame(self)
