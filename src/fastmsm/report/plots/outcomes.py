"""Measurements and the states behind them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, suggestion
from fastmsm.inference.decoding import Decoder
from fastmsm.inference.outcome_residuals import measurements_of, outcome_residuals
from fastmsm.labels import as_label, find_label
from fastmsm.model.records.values import outcome_values
from fastmsm.report.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 60
_MOST_ROWS = 400  # whose covariates a state's curve is averaged over
_MOST_POINTS = 2000


def _chosen(decoder: Decoder, outcome: object, what: str) -> tuple[str, Floats]:
    """An outcome's name, by default the first, and its values by record."""
    measured = measurements_of(decoder, what)
    found = 0 if outcome is None else find_label(outcome, list(measured))
    if found is None:
        raise ModelError(f"The model has no outcome {outcome!r}. {suggestion(outcome, measured)}")
    column, y = list(measured.items())[found]
    if np.isnan(y).all():
        raise ModelError(f"No row has a value of {column!r}, so there is nothing to draw.")
    return column, y


def _bars(y: Floats, is_discrete: bool) -> Floats:
    """Their edges. The wildest values are left off, as they would squash the rest."""
    low, high = np.quantile(y, [0.005, 0.995])
    low, high = max(y.min(), low - (high - low) / 2), min(y.max(), high + (high - low) / 2)
    if not is_discrete:
        return np.histogram_bin_edges(y, int(np.clip(len(y) ** 0.5, 10, _MOST_BARS)), (low, high))
    width = (high - low) // _MOST_BARS + 1
    return np.arange(np.floor(low), high + width + 0.5, width) - 0.5


def _name_levels(axis: Any, outcome: Any) -> None:
    if levels := outcome.settings.get("levels"):
        axis.set_ticks(range(len(levels)), [style.plain(level) for level in levels])


def plot_outcomes(fit: Any, ax: Axes | None, outcome: object = None, study: object = None) -> Axes:
    """Each state's fitted distribution, scaled by its share of the rows, over the data."""
    what = 'plot("outcomes")'
    decoder = fit._decoder(study, what)
    (column, y), visits = _chosen(decoder, outcome, what), decoder.visits
    kind, phi = visits.model.outcomes[column], decoder.parameters.to_phi(fit.solution.x)
    seen = np.flatnonzero(~np.isnan(y))
    weight = visits.weight[visits.subject[seen]]
    people = decoder.smoothed(phi)[seen] * (weight / weight.sum())[:, None]
    edges, ax = _bars(y[seen], kind.is_discrete), style.axes(ax)
    heights = np.histogram(y[seen], edges, weights=weight / weight.sum())[0] / np.diff(edges)
    handles: list[Any] = [ax.stairs(heights, edges, fill=True, color=style.FAINT)]
    labels, curves = ["Observed"], []
    fine = edges if kind.is_discrete else np.linspace(edges[0], edges[-1], 201)
    middle = (fine[1:] + fine[:-1]) / 2
    for i, (state, own) in enumerate(outcome_values(decoder.parameters, column).items()):
        # Rows at even steps of the state's people stand for them all.
        share, count = people[:, state].cumsum(), _MOST_ROWS if own.effects else 1
        rows = seen[np.searchsorted(share, (np.arange(count) + 0.5) / count * share[-1])]
        values = own.under(phi, visits.z[:, rows])
        below = kind.below(np.repeat(fine, count), np.tile(values, len(fine)))
        curves.append(share[-1] * np.diff(below.reshape(-1, count).mean(axis=1)) / np.diff(fine))
        marks = style.points(i) if kind.is_discrete else {}
        handles += ax.plot(middle, curves[-1], **(marks | style.line(i)))
        labels.append(f"{decoder.states[state]} ({share[-1]:.0%})")
    handles += ax.plot(middle, np.sum(curves, axis=0), color=style.MUTED, lw=0.9)
    style.legend(ax, handles, [*labels, "All states"], "State")
    _name_levels(ax.xaxis, kind)
    beyond = int(((y < edges[0]) | (y > edges[-1])).sum())
    note = f"{len(seen)} measurements, and each state's fitted {kind.name} distribution."
    note += f" {beyond} lie off the scale." * bool(beyond)
    return style.finish(ax, column, "Share" if kind.is_discrete else "Density", note)


def plot_history(
    fit: Any, ax: Axes | None, subject: object = None, outcome: object = None, study: object = None
) -> Axes:
    """One subject's measurements, marked by the likeliest history. By default, the most seen."""
    what = 'plot("history")'
    decoder = fit._decoder(study, what)
    (column, y), visits = _chosen(decoder, outcome, what), decoder.visits
    ids = [as_label(name) for name in visits.ids]
    most_seen = int(np.bincount(visits.subject, ~np.isnan(y)).argmax())
    if (who := most_seen if subject is None else find_label(subject, ids)) is None:
        raise ModelError(f"There is no subject {subject!r}. {suggestion(subject, ids)}")
    kind, phi = visits.model.outcomes[column], decoder.parameters.to_phi(fit.solution.x)
    rows = np.flatnonzero(visits.subject == who)
    time, state, y = visits.time[rows], decoder.likeliest(phi)[rows], y[rows]
    by_state, ax = outcome_values(decoder.parameters, column), style.axes(ax)
    seen, means = ~np.isnan(y), np.full(len(rows), np.nan)
    ax.plot(time[seen], y[seen], color=style.FAINT, lw=1)
    handles: list[Any] = []
    for r in np.unique(state).tolist():
        here = state == r
        if r in by_state:
            means[here] = kind.mean(by_state[r].under(phi, visits.z[:, rows[here]]))
            handles += ax.plot(time[here], y[here], **style.points(r))
        else:
            handles.append(ax.axvline(time[here][0], **style.line(r)))
    labels = [decoder.states[r] for r in np.unique(state)]
    if (seen := seen & ~np.isnan(means)).any():
        handles += ax.plot(time[seen], means[seen], color=style.MUTED, lw=1, drawstyle="steps-mid")
        labels.append("The state's mean")
    style.legend(ax, handles, labels, "Likeliest state")
    _name_levels(ax.yaxis, kind)
    return style.finish(ax, "Time", column, f"Subject {ids[who]}, and their likeliest history.")


def plot_outcome_residuals(fit: Any, ax: Axes | None, study: object = None, seed: Any = 0) -> Axes:
    """One-step-ahead residuals against the normal quantiles that they should follow."""
    table = outcome_residuals(fit._decoder(study, 'plot("residuals")'), fit.solution.x, seed)
    ax, handles, labels = style.axes(ax), [], []
    for i, (column, own) in enumerate(
        table.dropna(subset="residual").groupby("outcome", sort=False)
    ):
        residuals = np.sort(own["residual"].to_numpy())
        expected = ndtri((np.arange(len(own)) + 0.5) / len(own))
        # Even steps along the axis keep every point of the tails.
        shown = np.unique(
            expected.searchsorted(np.linspace(expected[0], expected[-1], _MOST_POINTS))
        )
        marks: dict[str, Any] = style.points(i) | {"markersize": 3}
        handles += ax.plot(expected[shown], residuals[shown], **marks)
        labels.append(column)
    ax.axline((0, 0), slope=1, color=style.MUTED, linewidth=0.8)
    style.legend(ax, handles, labels, "Outcome")
    note = (
        "Each measurement against its forecast from earlier rows. A right model follows the line."
    )
    return style.finish(ax, "Normal quantile", "One-step-ahead residual", note, "both")
