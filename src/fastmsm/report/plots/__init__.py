"""Plots, and the table of their kinds.

A kind is a function `(fit, ax, **options) -> Axes`, where `ax` may be None. It draws with `style`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from fastmsm.errors import ModelError, listing, suggestion
from fastmsm.model.parameters import Params
from fastmsm.model.structure import Structure
from fastmsm.prediction.methods import PREDICTIONS
from fastmsm.prediction.predictor import Predictor
from fastmsm.report.plots.curves import plot_hazards, plot_occupancy, plot_paths, plot_stacked
from fastmsm.report.plots.diagram import plot_diagram
from fastmsm.report.plots.forest import plot_forest
from fastmsm.report.plots.outcomes import plot_history, plot_outcome_residuals, plot_outcomes
from fastmsm.report.plots.prevalence import plot_prevalence
from fastmsm.report.plots.profile import plot_profile
from fastmsm.report.plots.ratios import plot_ratios
from fastmsm.report.plots.residuals import plot_residuals
from fastmsm.report.plots.screening import plot_screening

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These take a Predictor in place of a fit, so a Model has them too.
_OF_PARAMETERS: dict[str, Callable[..., Axes]] = {
    "diagram": plot_diagram,
    "occupancy": plot_occupancy,
    "stacked": plot_stacked,
    "paths": plot_paths,
    "hazards": plot_hazards,
    "ratios": plot_ratios,
    "screening": plot_screening,
}

KINDS: dict[str, Callable[..., Axes]] = {
    **_OF_PARAMETERS,
    "profile": plot_profile,
    "prevalence": plot_prevalence,
    "residuals": plot_residuals,
    "forest": plot_forest,
    "outcomes": plot_outcomes,
    "history": plot_history,
    "outcome-residuals": plot_outcome_residuals,
}
_PASSED_ON = {"screening": PREDICTIONS["screening_outcomes"]}


def draw(fit: Any, kind: str | None, ax: Axes | None, options: Mapping[str, Any]) -> Axes:
    """One plot of a fit."""
    if kind is None:
        kind = fit.facts.design.plot
        if fit._predictor.records is not None:
            kind = "outcomes" if fit.model.outcomes else kind
        elif not options and len(fit.hazard_ratios()):
            kind = "forest"  # there is nobody to draw curves for
    if kind == "residuals" and fit.model.outcomes and set(options) <= {"study", "seed"}:
        kind = "outcome-residuals"
    return _drawn(kind, fit._predictor if kind in _OF_PARAMETERS else fit, ax, options)


def _drawn(kind: str, source: Any, ax: Axes | None, options: Mapping[str, Any]) -> Axes:
    if kind not in KINDS:
        raise ModelError(f"There is no plot {kind!r}. {suggestion(kind, KINDS)}")
    taken = options_of(kind)
    for name in options:
        if name not in taken:
            others = [other for other in KINDS if name in options_of(other)]
            raise ModelError(
                f"The plot {kind!r} takes no {name}=. {suggestion(name, taken)}"
                + (f" These plots take it: {listing(others)}." if others else "")
            )
    return KINDS[kind](source, ax, **options)


def options_of(kind: str) -> list[str]:
    """A plot's named arguments, and those of the TypedDict or the prediction behind `**options`."""
    plot, names = KINDS[kind], []
    for argument in list(inspect.signature(plot).parameters.values())[2:]:
        if argument.kind is argument.VAR_KEYWORD and kind in _PASSED_ON:
            names += list(inspect.signature(_PASSED_ON[kind]).parameters)[1:]
        elif argument.kind is argument.VAR_KEYWORD:
            typed = argument.annotation.removeprefix("Unpack[").removesuffix("]")
            names += plot.__globals__[typed].__annotations__
        else:
            names.append(argument.name)
    return names


def draw_given(
    model: Structure, params: Params, kind: str, ax: Axes | None, options: Mapping[str, Any]
) -> Axes:
    """One plot of a model at given parameters, or its diagram without any."""
    if isinstance(params, str):  # as in fit.plot("diagram")
        params, kind = None, params
    if kind in KINDS.keys() - _OF_PARAMETERS.keys():
        raise ModelError(f"The plot {kind!r} needs a fit. Use model.fit(study).plot({kind!r}).")
    return _drawn(kind, Predictor(model, params=params), ax, options)
