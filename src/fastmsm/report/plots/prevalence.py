"""Observed against expected prevalence in a panel."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fastmsm.report.plots import style
from fastmsm.results.display import reading_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_prevalence(fit: Any, ax: Axes | None, times: Any = None) -> Axes:
    """Each state's observed share as points, and its expected share as a line."""
    table = fit.prevalence(times).sort_values("time", kind="stable")
    ax, handles = style.axes(ax), []
    states = [fit.model.states[r] for r in reading_order(fit.model)]
    for i, state in enumerate(states):
        own = table[table["state"] == state]
        (line,) = ax.plot(own["time"], own["expected_share"], **style.line(i))
        (points,) = ax.plot(own["time"], own["observed_share"], clip_on=False, **style.points(i))
        handles.append((line, points))
    ax.set_ylim(0, 1)
    style.legend(ax, handles, states, "State")
    note = "The state as last recorded. Points are observed, and lines expected."
    note += " A blank state counts by its chances, given the measurements." * bool(
        fit.model.outcomes
    )
    return style.finish(ax, "Time", "Share of those who have entered", note)
