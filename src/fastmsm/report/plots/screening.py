"""Schedules of screening: what each finds, against what it costs in screens and overdiagnosis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.prediction.methods import PREDICTIONS
from fastmsm.prediction.predictor import Predictor
from fastmsm.report.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = {
    "screen-detected": "found by screening",
    "interval": "interval cases",
    "overdiagnosed": "overdiagnosed",
}
_PEOPLE = 1000
_MOST_NAMED = 8


def plot_screening(
    predictor: Predictor, ax: Axes | None = None, screens: Any = None, **options: Any
) -> Axes:
    """Cases against screens, with a point for each schedule. See `screening_outcomes`."""
    if screens is None:
        raise ModelError(
            'Give the schedules, as in plot("screening", screens=[[50, 52], [50, 53]]).'
        )
    table = PREDICTIONS["screening_outcomes"](predictor, screens, **options)
    if "person" in table or "contrast" in table:
        raise ModelError("The plot is of one kind of person. Give one, or average=True.")
    return draw_outcomes(table, ax, options.get("level", 0.95))


def draw_outcomes(table: pd.DataFrame, ax: Axes | None, level: float | None) -> Axes:
    ax, by_quantity, handles = style.axes(ax), dict(list(table.groupby("quantity"))), []
    screens = by_quantity["screens"]["estimate"].to_numpy()
    is_few = len(screens) <= _MOST_NAMED
    for i, quantity in enumerate(_SHOWN):
        cases, lower, upper = (
            _PEOPLE * by_quantity[quantity][["estimate", "lower", "upper"]].to_numpy().T
        )
        points: dict[str, Any] = style.points(i) | ({} if is_few else {"markersize": 3})
        ax.vlines(screens, lower, upper, points["color"], lw=1, alpha=0.7 if is_few else 0.2)
        handles += ax.plot(screens, cases, **points)
    if is_few and "schedule" in table:
        found = by_quantity["screen-detected"]
        tops = _PEOPLE * np.fmax(found["estimate"], found["upper"])
        for name, *place in zip(found["schedule"], screens, tops, strict=True):
            ax.annotate(
                style.plain(name),
                (place[0], place[1]),
                (0, 4),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
    ax.margins(0.15)
    ax.set_ylim(bottom=0)
    style.legend(ax, handles, list(_SHOWN.values()))
    note = "Of people who are alive and not diagnosed at their first screen, and attend them all."
    if level and table["upper"].notna().any():
        note += f" Bars: {100 * level:g}% intervals."
    return style.finish(ax, "Screens attended by each person", f"Cases in {_PEOPLE:,} people", note)
