"""Hazard ratios that change with time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fastmsm.errors import ModelError
from fastmsm.prediction.intervals import Estimates
from fastmsm.prediction.methods import PREDICTIONS
from fastmsm.prediction.predictor import Predictor
from fastmsm.report.plots import style
from fastmsm.report.plots.curves import draw_curves, hazard_scenario
from fastmsm.report.plots.scenario import Course
from fastmsm.results.parameter_table import person_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_ratios(
    predictor: Predictor,
    ax: Axes | None,
    *,
    versus: Any = None,
    transitions: Any = None,
    **options: Unpack[Course],
) -> Axes:
    """The hazard with `covariates` over that with `versus`, for the moves where they differ."""
    if not (hasattr(versus, "items") and hasattr(options.get("covariates"), "items")):
        raise ModelError(
            'Say whom to compare, as in plot("ratios", covariates={"sex": 1}, versus={"sex": 0}).'
        )
    scenario, chosen, clock, note = hazard_scenario(predictor, transitions, options)
    if len(scenario.ask.profiles.table) > 1:
        raise ModelError("The plot is of one kind of person. Give each covariate one value.")
    times = scenario.times[scenario.times > scenario.times[0]]  # a ratio may be 0 / 0 at first
    table = PREDICTIONS["hazard_ratios_over_time"](
        predictor, times, options["covariates"], versus=versus, **scenario.ask.options
    )
    band = Estimates(*(table[c].to_numpy().reshape(-1, len(times)).T for c in Estimates._fields))
    if transitions is None:
        chosen = [i for i in chosen if not np.allclose(band.estimate[:, i], 1)] or chosen
    band = Estimates(*(values[:, chosen] for values in band))
    ax = style.axes(ax)
    names = [predictor.model.transitions[i].name.replace(">", " > ") for i in chosen]
    style.legend(ax, draw_curves(ax, times, band, names), names, "Transition")
    ax.axhline(1, color=style.MUTED, linewidth=0.9)
    later = np.log(
        [values[len(times) // 20 :] for values in (band.estimate, band.lower, band.upper)]
    )
    ends = [0, *later[np.isfinite(later)]]
    style.ratio_axis(ax.yaxis, *np.exp(np.clip([min(ends) - 0.1, max(ends) + 0.1], -9, 9)))
    whom = f"{scenario.whom.rstrip('.')}, against {person_in_words(versus)}."
    return style.finish(ax, clock, "Hazard ratio", style.joined(whom, note, scenario.about(band)))
