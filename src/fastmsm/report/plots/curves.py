"""Predictions over time: occupancy, stacked occupancy, paths and hazards."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import listing
from fastmsm.inference.intervals import critical_value
from fastmsm.model.arguments import one_or_many
from fastmsm.model.families import Family
from fastmsm.model.structure import Structure, Transition
from fastmsm.prediction.arguments import chosen_states, transition_index
from fastmsm.prediction.hazards import hazards_of
from fastmsm.prediction.intervals import Estimates, evaluate
from fastmsm.prediction.paths import path_name, paths_from, paths_of
from fastmsm.prediction.predictor import Predictor
from fastmsm.prediction.probabilities import occupancy_of
from fastmsm.prediction.quantities import Amounts
from fastmsm.report.plots import style
from fastmsm.report.plots.scenario import Course, Scenario
from fastmsm.results.display import reading_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOVES_SHOWN = 2  # where paths have no end
_MOST_PATHS_SHOWN = 14
MOST_HAZARD_BANDS, _MOST_PATH_BANDS = 5, 9  # more hide the curves, so they need a level=
_MOST_RESTARTING = 20  # kinds of people in a mean with bands, each of which costs an integral
_N_STEPS = 600
_LOG_SCALE_FROM = 30  # a ratio of hazards


def plot_occupancy(
    predictor: Predictor,
    ax: Axes | None,
    *,
    from_state: Any = None,
    observed: bool = True,
    bands: bool | None = None,
    **options: Unpack[Course],
) -> Axes:
    """Each state's share, with bands, over a cross-section's shares or Aalen-Johansen's.

    A mean over many people whose clocks restart has bands only with `bands=True`: they are slow.
    """
    states = np.array(predictor.model.states)
    scenario = Scenario.of(predictor, options, from_state)
    notes, shown, shares = [scenario.origin, scenario.whom], np.ones(len(states), bool), None
    if observed and scenario.is_of_data and predictor.records and (solution := predictor.solution):
        reach = critical_value(options.get("level") or 0.95)
        if shares := predictor.records.observed_shares(solution.parameters, solution.x, reach):
            shown, notes = shares.shown, [*notes, *shares.notes]
    order = [r for r in reading_order(predictor.model) if shown[r]]
    if bands is None:
        restarts = any(move.restarts for move in predictor.model.transitions)
        bands = not restarts or len(scenario.weights) <= _MOST_RESTARTING
    with np.errstate(invalid="ignore"):  # at a time when everyone is truncated
        mean = scenario.mean(
            occupancy_of(scenario.ask), lambda a: Amounts.chances(a.value[:, order])
        )
        ask = scenario.ask
        band = ask.intervals(mean) if bands else Estimates.bare(evaluate(mean, ask.phi).value)
    ax = style.axes(ax)
    handles = draw_curves(ax, scenario.times, band, states[order].tolist())
    if shares and shares.observed is not None:
        for i, state in enumerate(order):
            handles[i] = (handles[i], _draw_shares(ax, shares, state, i))
    if observed and options.get("covariates") is None and not {"entered", "changes"} & set(options):
        notes.append(_draw_dated(ax, predictor, scenario, states[order].tolist()))
    style.legend(ax, handles, states[order].tolist(), "State")
    ax.set_ylim(-0.02, 1.02)
    label = "Share of people"
    if not shown.all():
        label = f"Share of those not in state {', '.join(states[~shown])}"
    return style.finish(ax, _clock(predictor), label, style.joined(*notes, scenario.about(band)))


def _draw_dated(ax: Axes, predictor: Predictor, scenario: Scenario, states: list[str]) -> str:
    """The Aalen-Johansen estimate, if moves are dated. Returns a sentence on it."""
    if predictor.records is None or isinstance(scenario.from_state, Mapping):
        return ""
    start, level = scenario.ask.people.start[0], scenario.ask.options.get("level", 0.95)
    times = np.linspace(scenario.times[0], scenario.times[-1], _N_STEPS)
    seen = predictor.records.observed_occupancy(times, start, scenario.from_state, level=level)
    if seen is None:
        return ""
    for i, state in enumerate(states):
        own, colour = seen[seen["state"] == state], style.line(i)["color"]
        ax.plot(times, own["estimate"], color=colour, lw=0.9, drawstyle="steps-post")
        if level:
            bars = own.iloc[_N_STEPS // 10 - 3 * i % 30 :: _N_STEPS // 8]
            ax.vlines(bars["time"], bars["lower"], bars["upper"], colour, lw=0.7)
    return f"Thin steps{' and bars' * bool(level)}: Aalen-Johansen, which assumes no model."


def _draw_shares(ax: Axes, shares: Any, state: int, i: int) -> Any:
    colour = style.line(i)["color"]
    ax.vlines(shares.age, shares.lower[:, state], shares.upper[:, state], colour, lw=0.7, alpha=0.6)
    if shares.expected is not None:
        ax.plot(shares.age, shares.expected[:, state], "_", color=colour, markersize=13, mew=1.5)
    return ax.plot(shares.age, shares.observed[:, state], **style.points(i))[0]


def plot_stacked(
    predictor: Predictor, ax: Axes | None, *, from_state: Any = None, **options: Unpack[Course]
) -> Axes:
    """The states' shares, one on top of another."""
    order = reading_order(predictor.model)
    states = [predictor.model.states[r] for r in order]
    scenario = Scenario.of(predictor, options | {"level": None}, from_state)
    shares = scenario.band(occupancy_of(scenario.ask)).estimate[:, order]
    ax, tops = style.axes(ax), shares.cumsum(axis=1)
    layers = [
        ax.fill_between(scenario.times, tops[:, i] - shares[:, i], tops[:, i], **style.area(i))
        for i in range(len(states))
    ]
    style.legend(ax, layers[::-1], states[::-1], "State")
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    return style.finish(
        ax, _clock(predictor), "Share of people", style.joined(scenario.origin, scenario.whom)
    )


def plot_paths(
    predictor: Predictor,
    ax: Axes | None,
    *,
    from_state: Any = None,
    max_moves: int | None = None,
    months: bool = False,
    observed: bool = True,
    **options: Unpack[Course],
) -> Axes:
    """Each path's probability. `months` shows a clock of years as months from the start."""
    model, notes = predictor.model, []
    if max_moves is None and any(model.reach[m.target, m.source] for m in model.transitions):
        max_moves = _MOVES_SHOWN
    if max_moves is not None:
        notes.append(f"Paths of up to {max_moves} moves.")
    firsts = chosen_states(model, from_state, "from_state")
    paths = paths_from(model, firsts, max_moves)
    if len(paths) > _MOST_PATH_BANDS and "level" not in options:
        options["level"] = None
    scenario = Scenario.of(predictor, options)
    if len(paths) > _MOST_PATHS_SHOWN:
        peaks = scenario.mean(paths_of(scenario.ask, paths))(scenario.ask.phi).value.max(axis=0)
        notes.append(f"The likeliest {_MOST_PATHS_SHOWN} of {len(paths)}.")
        paths = [paths[i] for i in np.sort(np.argsort(-peaks, kind="stable")[:_MOST_PATHS_SHOWN])]
    band, origin = (
        scenario.band(paths_of(scenario.ask, paths)),
        scenario.ask.profiles.people.start[0],
    )
    scale, shift = (12, origin) if months else (1, 0)
    ax, names = style.axes(ax), [path_name(model, path).replace(">", " > ") for path in paths]
    handles = draw_curves(ax, scale * (scenario.times - shift), band, names)
    records = predictor.records
    if observed and scenario.is_of_data and records and not len(records.z):
        for i, path in enumerate(paths):
            ends, shares = records.path_shares(path, origin, scenario.times[-1])
            dots = ax.plot(scale * (ends - shift), shares, clip_on=False, **style.points(i))
            handles[i] = (handles[i], *dots) if len(ends) else handles[i]
        notes += ["Points: observed."] * any(isinstance(handle, tuple) for handle in handles)
    style.legend(ax, handles, names, "Path")
    ax.set_ylim(-0.02, 1.02)
    if months and scenario.times[-1] - origin <= 2:
        ax.set_xticks(np.arange(int(12 * (scenario.times[-1] - origin) + 1e-9) + 1))
    notes = [f"Given its first state at {origin:g}.", scenario.whom, *notes, scenario.about(band)]
    clock = "Months since the start" if months else _clock(predictor)
    return style.finish(ax, clock, "Probability of the path", style.joined(*notes))


def plot_hazards(
    predictor: Predictor,
    ax: Axes | None,
    *,
    transitions: Any = None,
    log: bool | None = None,
    **options: Unpack[Course],
) -> Axes:
    """Each transition's hazard. The scale is logarithmic if they are far apart, or by `log`."""
    scenario, chosen, clock, note = hazard_scenario(predictor, transitions, options)
    band = scenario.band(hazards_of(scenario.ask), lambda amounts: amounts.items(chosen))
    ax = style.axes(ax)
    names = [predictor.model.transitions[i].name.replace(">", " > ") for i in chosen]
    style.legend(ax, draw_curves(ax, scenario.times, band, names), names, "Transition")
    # A pole at time 0, or one wide band, must not flatten everything else.
    later = band.estimate[len(scenario.times) // 20 :]
    peaks = np.where(np.isfinite(later), later, 0).max(axis=0)
    if peaks.any():
        least, most = peaks[peaks > 0].min(), peaks.max()
        if log or (log is None and most > _LOG_SCALE_FROM * least):
            ax.set_yscale("log")
            ax.set_ylim(max(later[later > 0].min() / 3, least / 1e3), 3 * most)
        else:
            top = np.fmax(band.upper, band.estimate)[-len(later) :]
            ax.set_ylim(0, 1.05 * min(top[~np.isnan(top)].max(), 2 * most))
    note = style.joined(scenario.whom, note, scenario.about(band))
    return style.finish(ax, clock, "Hazard, per unit of time", note)


def hazard_scenario(
    predictor: Predictor, transitions: Any, options: Course
) -> tuple[Scenario, list[int], str, str]:
    """For a plot of some moves' hazards: their positions, the name of the clock, and a note."""
    model, times = predictor.model, cast(Any, options.get("times"))
    chosen = [transition_index(model, name, "transitions") for name in one_or_many(transitions)]
    chosen = chosen or list(range(len(model.transitions)))
    moves = [model.transitions[i] for i in chosen]
    by_stay = [move.name for move in moves if is_by_stay(model, move)]
    is_stay = len(by_stay) == len(moves) and not {"start", "entered"} & options.keys()
    if is_stay:
        first, last, _ = predictor.records.span if predictor.records else (0, 0, None)
        options.update({"start": 0, "times": (last - first or None) if times is None else times})
    elif options.get("start") is None and np.ndim(times) and np.size(times):
        options["start"] = np.min(times)
    if len(chosen) > MOST_HAZARD_BANDS and "level" not in options:
        options["level"] = None
    scenario, notes = Scenario.of(predictor, options), []
    if by_stay and not is_stay:
        entered = options.get("entered", scenario.ask.people.start[0])
        notes.append(f"{listing(by_stay)}: for someone who entered the state at {entered:g}.")
    if totals := [move.name for move in moves if move.background is not None]:
        notes.append(f"{listing(totals)}: with the life table's hazard.")
    clock = "Time since entering the state" if is_stay else _clock(predictor)
    return scenario, chosen, clock, " ".join(notes)


def is_by_stay(model: Structure, move: Transition) -> bool:
    """Whether a move's hazard depends on the time since its state was entered, and on no other."""
    is_hidden = move.source in (*model.phases, *model.stayers) and move.family == Family()
    return (move.restarts or is_hidden) and move.background is None


def draw_curves(ax: Axes, times: Floats, band: Estimates, labels: Sequence[str]) -> list[Any]:
    handles = []
    for i, label in enumerate(labels):
        if (band.se[:, i] > 0).any():
            ax.fill_between(times, band.lower[:, i], band.upper[:, i], **style.band(i))
        handles += ax.plot(times, band.estimate[:, i], label=style.plain(label), **style.line(i))
    ax.margins(x=0.01)
    return handles


def _clock(predictor: Predictor) -> str:
    return predictor.facts.design.clock.title() if predictor.facts else "Time"
