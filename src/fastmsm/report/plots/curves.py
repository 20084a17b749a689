"""Predictions over time: occupancy, stacked occupancy, paths and hazards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, suggestion
from fastmsm.inference.intervals import critical_value
from fastmsm.labels import find_label
from fastmsm.model.structure import one_or_many
from fastmsm.prediction.arguments import chosen_states
from fastmsm.prediction.bands import Band
from fastmsm.prediction.paths import path_name, paths_from
from fastmsm.prediction.quantities import Amounts
from fastmsm.prediction.request import Basis, Options
from fastmsm.prediction.tables import Predictions
from fastmsm.report.plots import style
from fastmsm.report.plots.observed import Shares, observed_shares, sampled_states, why_no_shares
from fastmsm.report.plots.setting import Setting
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.paths.study import Path, PathCounts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOVES_SHOWN = 2  # where paths have no end
_MOST_PATHS_SHOWN = 14
_MOST_HAZARD_BANDS, _MOST_PATH_BANDS = 5, 9  # more hide the curves, so they need a level=
_LOG_SCALE_FROM = 100  # a ratio of hazards


def plot_occupancy(
    fit: Predictions,
    ax: Axes | None = None,
    *,
    times: Any = None,
    start: float | None = None,
    covariates: Any = None,
    from_state: Any = None,
    observed: bool = True,
    **options: Unpack[Options],
) -> Axes:
    """Each state's share, with bands, and the shares that a cross-section saw."""
    basis, states = fit._basis, np.array(fit._basis.model.states)
    setting = Setting.of(basis, times, start, covariates, from_state, options)
    notes, shown, shares = [setting.origin, setting.whom], np.ones(len(states), bool), None
    records = basis.records
    if observed and setting.is_of_data and isinstance(records, Examinations) and basis.solution:
        if reason := why_no_shares(records):
            notes.append(f"No observed shares are shown, since {reason}.")
        else:
            reach = critical_value(options.get("level") or 0.95)
            shown, shares = sampled_states(records), observed_shares(records, basis.solution, reach)
            notes += _about_shares(records, shares)
    with np.errstate(invalid="ignore"):  # at a time when everyone is truncated
        band = setting.band(
            setting.ask.of.occupancy(), lambda a: Amounts.chances(a.value[:, shown])
        )
    ax = style.axes(ax)
    handles = _draw_curves(ax, setting.times, band, states[shown].tolist())
    if shares is not None:
        for i, state in enumerate(np.flatnonzero(shown).tolist()):
            handles[i] = (handles[i], _draw_shares(ax, shares, state, i))
    style.legend(ax, handles, states[shown].tolist(), "State")
    ax.set_ylim(-0.02, 1.02)
    label = "Share of people"
    if not shown.all():
        label = f"Share of those not in state {', '.join(states[~shown])}"
    return style.finish(ax, _clock(basis), label, _joined(*notes, setting.about(band)))


def _about_shares(records: Examinations, shares: Shares) -> list[str]:
    fractions = records.fractions[records.fractions > 0]
    weighted = ", weighted by one over the sampling fraction" if np.ptp(fractions) else ""
    notes = [f"Points: observed{weighted}."]
    if shares.expected is not None:
        notes.append("Ticks: what the fit expects to be recorded of the same people.")
    return notes


def _draw_shares(ax: Axes, shares: Shares, state: int, i: int) -> Any:
    colour = style.line(i)["color"]
    ax.vlines(shares.age, shares.lower[:, state], shares.upper[:, state], colour, lw=0.7, alpha=0.6)
    if shares.expected is not None:
        ax.plot(shares.age, shares.expected[:, state], "_", color=colour, markersize=13, mew=1.5)
    return ax.plot(shares.age, shares.observed[:, state], **style.points(i))[0]


def plot_stacked(
    fit: Predictions,
    ax: Axes | None = None,
    *,
    times: Any = None,
    start: float | None = None,
    covariates: Any = None,
    from_state: Any = None,
    **options: Unpack[Options],
) -> Axes:
    """The states' shares, one on top of another."""
    basis, states = fit._basis, fit._basis.model.states
    setting = Setting.of(basis, times, start, covariates, from_state, options | {"level": None})
    shares = setting.band(setting.ask.of.occupancy()).estimate
    ax, tops = style.axes(ax), shares.cumsum(axis=1)
    layers = [
        ax.fill_between(setting.times, tops[:, i] - shares[:, i], tops[:, i], **style.area(i))
        for i in range(len(states))
    ]
    style.legend(ax, layers[::-1], states[::-1], "State")
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    return style.finish(ax, _clock(basis), "Share of people", _joined(setting.origin, setting.whom))


def plot_paths(
    fit: Predictions,
    ax: Axes | None = None,
    *,
    times: Any = None,
    start: float | None = None,
    covariates: Any = None,
    from_state: Any = None,
    max_moves: int | None = None,
    months: bool = False,
    observed: bool = True,
    **options: Unpack[Options],
) -> Axes:
    """Each path's probability. `months` shows a clock of years as months from the start."""
    basis, model, notes = fit._basis, fit._basis.model, []
    if max_moves is None and any(model.reach[m.target, m.source] for m in model.transitions):
        max_moves = _MOVES_SHOWN
    if max_moves is not None:
        notes.append(f"Paths of up to {max_moves} moves.")
    paths = paths_from(model, chosen_states(model, from_state, "from_state"), max_moves)
    if len(paths) > _MOST_PATH_BANDS and "level" not in options:
        options["level"] = None
    setting = Setting.of(basis, times, start, covariates, None, options)
    if len(paths) > _MOST_PATHS_SHOWN:
        peaks = setting.mean(setting.ask.of.paths(paths))(setting.ask.phi).value.max(axis=0)
        notes.append(f"The likeliest {_MOST_PATHS_SHOWN} of {len(paths)}.")
        paths = [paths[i] for i in np.sort(np.argsort(-peaks, kind="stable")[:_MOST_PATHS_SHOWN])]
    band, origin = setting.band(setting.ask.of.paths(paths)), setting.ask.question.people.start[0]
    scale, shift = (12, origin) if months else (1, 0)
    ax, names = style.axes(ax), [path_name(model, path).replace(">", " > ") for path in paths]
    handles = _draw_curves(ax, scale * (setting.times - shift), band, names)
    records = basis.records
    if observed and setting.is_of_data and isinstance(records, PathCounts) and not len(records.z):
        for i, path in enumerate(paths):
            ends, shares = _path_shares(records, path, origin, setting.times[-1])
            dots = ax.plot(scale * (ends - shift), shares, clip_on=False, **style.points(i))
            handles[i] = (handles[i], *dots) if len(ends) else handles[i]
        notes += ["Points: observed."] * any(isinstance(handle, tuple) for handle in handles)
    style.legend(ax, handles, names, "Path")
    ax.set_ylim(-0.02, 1.02)
    if months and setting.times[-1] - origin <= 2:
        ax.set_xticks(np.arange(int(12 * (setting.times[-1] - origin) + 1e-9) + 1))
    notes = [f"Given its first state at {origin:g}.", setting.whom, *notes, setting.about(band)]
    clock = "Months since the start" if months else _clock(basis)
    return style.finish(ax, clock, "Probability of the path", _joined(*notes))


def _path_shares(
    records: PathCounts, path: Path, start: float, last: float
) -> tuple[Floats, Floats]:
    """At each end of an interval from `start`: the share, of those who began as the path does."""
    alike = np.array([other[0] == path[0] for other in records.paths])[records.path]
    alike &= (records.start == start) & (records.end <= last)
    took = np.array([other == path for other in records.paths])[records.path[alike]]
    ends, which = np.unique(records.end[alike], return_inverse=True)
    weight = records.weight[alike]
    return ends, np.bincount(which, weight * took) / np.bincount(which, weight)


def plot_hazards(
    fit: Predictions,
    ax: Axes | None = None,
    *,
    times: Any = None,
    start: float | None = None,
    covariates: Any = None,
    transitions: Any = None,
    log: bool | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Each transition's hazard. The scale is logarithmic if they are far apart, or by `log`."""
    basis = fit._basis
    if start is None and np.ndim(times) and np.size(times):
        start = np.min(times)
    known = [move.name for move in basis.model.transitions]
    chosen = [_transition(known, name) for name in one_or_many(transitions) or known]
    if len(chosen) > _MOST_HAZARD_BANDS and "level" not in options:
        options["level"] = None
    setting = Setting.of(basis, times, start, covariates, None, options)
    band = setting.band(setting.ask.of.hazards(), lambda amounts: amounts.items(chosen))
    ax = style.axes(ax)
    names = [known[i].replace(">", " > ") for i in chosen]
    style.legend(ax, _draw_curves(ax, setting.times, band, names), names, "Transition")
    # A pole at time 0, or one wide band, must not flatten everything else.
    later = band.estimate[len(setting.times) // 20 :]
    peaks = np.where(np.isfinite(later), later, 0).max(axis=0)
    if peaks.any():
        least, most = peaks[peaks > 0].min(), peaks.max()
        if log or (log is None and most > _LOG_SCALE_FROM * least):
            ax.set_yscale("log")
            ax.set_ylim(max(later[later > 0].min() / 3, least / 1e3), 3 * most)
        else:
            top = np.fmax(band.upper, band.estimate)[-len(later) :]
            ax.set_ylim(0, 1.05 * min(top[~np.isnan(top)].max(), 2 * most))
    note = _joined(setting.whom, setting.about(band))
    return style.finish(ax, _clock(basis), "Hazard, per unit of time", note)


def _transition(known: list[str], name: object) -> int:
    found = find_label(">".join(end.strip() for end in str(name).split(">")), known)
    if found is None:
        raise ModelError(f"The model has no transition {name!r}. {suggestion(name, known)}")
    return found


def _draw_curves(ax: Axes, times: Floats, band: Band, labels: Sequence[str]) -> list[Any]:
    handles = []
    for i, label in enumerate(labels):
        if (band.se[:, i] > 0).any():
            ax.fill_between(times, band.lower[:, i], band.upper[:, i], **style.band(i))
        handles += ax.plot(times, band.estimate[:, i], label=style.plain(label), **style.line(i))
    ax.margins(x=0.01)
    return handles


def _clock(basis: Basis) -> str:
    return "Age" if basis.facts and basis.facts.kind == "CrossSection" else "Time"


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
