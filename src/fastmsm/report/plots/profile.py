"""A parameter's profile likelihood, with the cut that gives its interval."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastmsm.errors import ModelError, suggestion
from fastmsm.inference.intervals import critical_value
from fastmsm.report.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_profile(
    fit: Any,
    ax: Axes | None,
    name: str | None = None,
    level: float = 0.95,
    *,
    values: Any = None,
    points: int = 25,
    executor: Any = None,
) -> Axes:
    """The options are those of `Fit.profile`."""
    parameters, solution = fit.solution.parameters, fit.solution
    if name is None:
        raise ModelError(
            f'Say which parameter, as in plot("profile", name={parameters.names[0]!r}). '
            + suggestion("", parameters.names)
        )
    parameter, cut = parameters.find(name, "profile"), critical_value(level) ** 2
    table = fit.profile(name, values, level=level, points=points, executor=executor).sort_values(
        "value"
    )
    low, high = fit.conf_int(level, "profile", parameters=name).iloc[0]
    ax = style.axes(ax)
    handles, labels = ax.plot(table["value"], table["deviance"], **style.line(0)), ["profile"]
    slot = parameter.slot
    variance = solution.covariance[slot, slot]
    if variance > 0 and not solution.unidentified[slot]:
        x = parameters.to_x(np.outer(table["value"], np.ones(parameters.size)))[:, slot]
        handles += ax.plot(table["value"], (x - solution.x[slot]) ** 2 / variance, **style.line(1))
        labels.append("from the standard error")
    ax.axhline(cut, color=style.MUTED, lw=0.8)
    for limit in (low, high):
        if table["value"].min() < limit < table["value"].max():
            ax.vlines(limit, 0, cut, color=style.MUTED, lw=0.8)
    if parameters.is_logged[slot] and table["value"].min() > 0:
        ax.set_xscale("log")
    ax.set_ylim(min(0, table["deviance"].min()), 1.05 * max(1.2 * cut, table["deviance"].max()))
    style.legend(ax, handles, labels)
    note = f"{100 * level:g}% profile interval: {low:.4g} to {high:.4g}"
    return style.finish(ax, parameter.name, "Twice the fall in log-likelihood", note)
