"""Pearson residuals, cell by cell."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from fastmsm.report.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 45


class TestOptions(TypedDict, total=False):
    """The arguments of `Fit.goodness_of_fit`."""

    by: Any
    rule: str
    min_expected: float | None
    replicates: int | None
    seed: Any


def plot_residuals(fit: Any, ax: Axes | None, **options: Unpack[TestOptions]) -> Axes:
    """Those of `fit.goodness_of_fit(**options)`."""
    test = fit.goodness_of_fit(**options)
    return draw_residuals(test.table, test.headline, ax)


def draw_residuals(table: pd.DataFrame, note: str, ax: Axes | None) -> Axes:
    """A row for each group of cells, and a marker for each outcome in it."""
    cells, names = table.index.to_frame(index=False), list(map(str, table.index.names))
    grouped = len(names) > 1
    groups = cells.iloc[:, :-1] if grouped else cells
    row, labels = pd.factorize(groups.agg(", ".join, axis=1))
    series, outcomes = pd.factorize(cells.iloc[:, -1]) if grouped else (0 * row, pd.Index([""]))
    ax = style.axes(ax, (7.2, 1.8 + 0.26 * min(len(labels), _MOST_LABELS)))
    ax.axvspan(-2, 2, color=style.FAINT, alpha=0.5, linewidth=0)
    ax.axvline(0, color=style.MUTED, linewidth=0.8)
    values = table["residual"].to_numpy()
    dodge = np.linspace(-0.25, 0.25, len(outcomes) + 2)[1:-1]
    handles = [
        ax.plot(values[series == i], row[series == i] + dodge[i], **style.points(i))[0]
        for i in range(len(outcomes))
    ]
    shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    ax.set_yticks(shown, [style.plain(labels[i]) for i in shown])
    reach = 1.1 * abs(values[np.isfinite(values)]).max(initial=2.5)
    ax.set(xlim=(-reach, reach), ylim=(len(labels) - 0.5, -0.5))
    if grouped:
        style.legend(ax, handles, list(outcomes), names[-1].capitalize())
    xlabel = "Pearson residual: above 0, more were seen than expected"
    return style.finish(ax, xlabel, ", ".join(names[: groups.shape[1]]), note)
