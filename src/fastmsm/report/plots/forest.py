"""Hazard ratios and their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.report.plots import style
from fastmsm.results.effect_names import column_labels
from fastmsm.results.parameter_table import NOT_DETERMINED
from fastmsm.results.summary import interval_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST = 1e3  # an interval that goes further from the estimates than this runs off the plot


def plot_forest(fit: Any, ax: Axes | None, *, level: float = 0.95, method: str = "log") -> Axes:
    """A row for each covariate and transition, grouped by covariate."""
    table, model = fit.hazard_ratios(level, method), fit.model
    if table.empty:
        raise ModelError(
            'The model has no constant hazard ratios. Try plot("hazards") or "ratios".'
        )
    effects = [fit.solution.parameters.by_name[name] for name in table.index]
    labels = column_labels(fit.solution.parameters.coding)
    moves, columns = [p.acts_on for p in effects], [labels[p.column] for p in effects]
    group = pd.factorize(np.array(columns))[0]
    order = np.argsort(group, kind="stable")
    places = np.arange(len(table)) + 0.6 * group[order]
    ratio, lower, upper = table[["hazard_ratio", "lower", "upper"]].to_numpy()[order].T
    known = np.isfinite(lower) & ~np.isnan(upper)
    centres = np.clip([1, *ratio[known]], 1e-100, 1e100)
    ends = np.clip(
        [1, *lower[known], *upper[known]], min(centres) / _WIDEST, max(centres) * _WIDEST
    )
    margin = max((ends.max() / ends.min()) ** 0.05, 1 + 1e-9) if np.ptp(ends) else 2
    left, right = ends.min() / margin, ends.max() * margin

    ax = style.axes(ax, (7.2, 1.3 + 0.27 * (places[-1] + 1)))
    style.ratio_axis(ax.xaxis, left, right)
    ax.axvline(1, color=style.MUTED, linewidth=0.9)
    colour = style.line(0)["color"]
    shown = np.clip([lower[known], upper[known]], left, right)
    ax.hlines(places[known], shown[0], shown[1], colour, linewidth=1.6)
    ax.plot(ratio[known], places[known], "s", color=colour, markersize=5)
    ax.set_ylim(places[-1] + 0.7, -0.7)
    rows = (f"{columns[i]},  {moves[i].replace('>', ' > ')}" for i in order)
    ax.set_yticks(places, list(map(style.plain, rows)))
    ax.tick_params(axis="y", length=0)
    for i, place, *numbers, is_known in zip(order, places, ratio, lower, upper, known, strict=True):
        lacking = NOT_DETERMINED if table.index[i] in fit.unidentified else "no interval"
        text = interval_text(*numbers) if is_known else lacking
        where = ax.get_yaxis_transform()
        ax.text(1.02, place, text, transform=where, va="center", fontsize="small")
    scales = model.effect == "scale" and not all(m.family.rate_is_factor for m in model.transitions)
    label = "Ratio of rates" if scales else "Hazard ratio"
    style.finish(ax, label, "", f"{100 * level:g}% intervals ({method}).", grid="x")
    ax.spines["left"].set_visible(False)
    return ax
