"""The states as boxes and the moves as arrows, with their rates. Lengths are in inches."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import ModelError, listing
from fastmsm.model.covariates import texts_of
from fastmsm.model.families import Family
from fastmsm.model.structure import Structure, Transition
from fastmsm.prediction.predictor import Predictor
from fastmsm.report.plots import style
from fastmsm.report.plots.placing import place_states
from fastmsm.results.effect_names import parameter_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATE_POINTS, _RATE_POINTS = 11, 8.5
_BENDS = [0, 0.18, -0.18, 0.32, -0.32, 0.5, -0.5]  # as shares of an arrow's length
_LABEL_PLACES = [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18]
_LANE = 0.07  # each of two opposite arrows is this far off the line between the boxes
_WIDEST = 14


def plot_diagram(predictor: Predictor, ax: Axes | None = None, *, rates: bool = True) -> Axes:
    """The model's graph. Absorbing states are shaded."""
    from matplotlib import patches, path

    model = predictor.model
    values = _values(predictor) if rates else {}
    names = [textwrap.fill(state, 16, break_long_words=False) for state in model.states]
    labels = [_label(model, move, values) for move in model.transitions]
    moves = [(move.source, move.target) for move in model.transitions]
    box = np.maximum(np.max([_size(n, _STATE_POINTS) for n in names], axis=0) + 0.26, [0.7, 0.48])
    sizes = [_size(label, _RATE_POINTS) + 0.07 for label in labels]
    crowding = np.clip(len(moves) / len(names) - 1, 0, 2)
    gap = np.max(sizes, axis=0) * (1 + 0.4 * crowding) + 0.62 + 0.2 * crowding
    centres = place_states(len(names), moves) * (box + gap) * [1, -1]
    routes = [_route(centres, box, r, s, (s, r) in moves) for r, s in moves]
    spots = _label_spots(routes, sizes, [(s, r) in moves for r, s in moves], centres, box)

    corners = [centres - box / 2, centres + box / 2, *routes]
    corners += [spot + np.outer([-0.5, 0.5], size) for spot, size in zip(spots, sizes, strict=True)]
    low, high = np.vstack(corners).min(axis=0) - 0.12, np.vstack(corners).max(axis=0) + 0.12
    note = _note(predictor, values)
    wanted = (high - low) * min(1, _WIDEST / (high - low).max()) + [0.1, 0.6 if note else 0.1]
    is_own, ax = ax is None, style.axes(ax, (max(wanted[0], 3.5), wanted[1]))
    room = np.asarray(wanted if is_own else style.inches(ax))
    scale = min(1, *(room / (high - low)))  # text must shrink with the picture
    style.add_note(ax, note)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()

    rounded = "round,pad=0,rounding_size=0.09"
    for state, name, centre in zip(model.states, names, centres, strict=True):
        face = "#d4d4d4" if state in model.absorbing else "#f3f7fb"
        corner, width = tuple(centre - box / 2), 1.2 * scale
        ax.add_patch(
            patches.FancyBboxPatch(
                corner, box[0], box[1], rounded, fc=face, ec=style.INK, lw=width, zorder=3
            )
        )
        _write(ax, centre, name, _STATE_POINTS * scale, None)
    for route, label, spot in zip(routes, labels, spots, strict=True):
        control = 2 * route[len(route) // 2] - (route[0] + route[-1]) / 2
        curve = path.Path(
            [route[0], control, route[-1]], [path.Path.MOVETO, *[path.Path.CURVE3] * 2]
        )
        ax.add_patch(
            patches.FancyArrowPatch(
                path=curve, arrowstyle="-|>", mutation_scale=13 * scale, color="#444444", lw=scale
            )
        )
        if label:
            _write(ax, spot, label, _RATE_POINTS * scale, "white")
    return ax


def _write(ax: Axes, at: Floats, text: str, points: float, ground: str | None) -> None:
    box = {"facecolor": ground, "edgecolor": "none", "pad": 1.2} if ground else None
    options = {"ha": "center", "va": "center", "color": style.INK, "zorder": 4}
    ax.text(at[0], at[1], style.plain(text), options, fontsize=points, bbox=box)


def _values(predictor: Predictor) -> Mapping[str, float]:
    if predictor.solution is not None:
        solution = predictor.solution
        undetermined = solution.parameters.names_of(solution.unidentified)
        return {**solution.parameters.as_mapping(solution.x), **dict.fromkeys(undetermined, np.nan)}
    if predictor.params is None:
        return {}
    if not hasattr(predictor.params, "items"):
        raise ModelError("params must map each parameter's name to its value.")
    model = predictor.model  # no effect is shown, so the covariates need no coding
    given = {str(name).replace(" ", ""): value for name, value in predictor.params.items()}
    for group in ([name.replace(" ", "") for name in group] for group in model.shared):
        given = {name: given[known] for known in group if known in given for name in group} | given
    misread = [p for p in model.record_parameters(()) if p.kind == "misread"]
    names = {p.name: p.name.replace(" ", "") for p in [*model.hazard_parameters, *misread]}
    if missing := [name for name, key in names.items() if key not in given]:
        raise ModelError(f"params has no value for {listing(missing)}. Give one for each.")
    return {name: float(given[key]) for name, key in names.items()}


def _number(value: float) -> str:
    return "?" if np.isnan(value) else f"{value:.3g}"


def _label(model: Structure, move: Transition, values: Mapping[str, float]) -> str:
    family, is_constant = move.family, move.family == Family()
    if not values:
        return "" if is_constant else family.name
    own = (p.name for p in model.hazard_parameters if p.name.startswith(f"{move.name}."))
    shown = {name[len(move.name) + 1 :]: _number(values[name]) for name in own}
    if is_constant and len(shown) == 1:
        return next(iter(shown.values()))
    lines = [family.name] * (not is_constant) + [f"{name} {value}" for name, value in shown.items()]
    if len(family.windows) == len(shown) > 1:
        *ends, (last, _) = family.windows.values()
        spans = [*(f"t ≤ {end:g}" for _, end in ends), f"t > {last:g}"]
        lines = [f"{span}:  {rate}" for rate, span in zip(shown.values(), spans, strict=True)]
    return "\n".join(lines if len(lines) < 5 else [*lines[:2], "…", lines[-1]])


def _note(predictor: Predictor, values: Mapping[str, float]) -> str:
    model, sentences = predictor.model, []
    if values and texts_of(model.hazard_formulas):
        sentences.append("Rates are at covariates 0.")
    if restarted := [move.name for move in model.transitions if move.restarts]:
        sentences.append(f"On the time since entry: {listing(restarted)}.")
    if excess := [move.name for move in model.transitions if move.background is not None]:
        sentences.append(f"Over a life table: {listing(excess)}.")
    if model.misread:
        readings = (
            f"{model.states[r]} as {model.states[s]}"
            + (f" ({_number(values[f'{model.move_name(r, s)}.misread'])})" if values else "")
            for r, s in model.misread
        )
        sentences.append(f"Misread: {listing(readings)}.")
    if predictor.solution is not None and values:
        solution = predictor.solution
        sentences += ["The fit did not converge."] * bool(solution.failure)
        if undetermined := solution.parameters.names_of(solution.unidentified):
            labels = parameter_labels(solution.parameters)
            sentences.append(f"Not determined: {listing(map(labels.get, undetermined))}.")
    return " ".join(sentences)


def _size(text: str, points: float) -> Floats:
    from matplotlib import font_manager, textpath

    font, lines = font_manager.FontProperties(size=points), style.measurable(text).splitlines()
    measure = textpath.text_to_path.get_text_width_height_descent
    width = max((measure(line, font, ismath=False)[0] for line in lines), default=0)
    return np.array([width / 72, 1.2 * points * len(lines) / 72])


def _inside(points: Floats, centres: Floats, size: Floats) -> Flags:
    """points x boxes."""
    return np.asarray((abs(points[:, None] - centres) < size / 2).all(axis=2))


def _left_of(direction: Floats) -> Floats:
    return np.asarray(np.array([-direction[1], direction[0]]) / np.hypot(*direction))


def _route(centres: Floats, box: Floats, source: int, target: int, two_way: bool) -> Floats:
    """An odd number of points along the least bent arrow that misses the other boxes."""
    ends = centres[[source, target]]
    others = np.delete(centres, [source, target], axis=0)
    left, length = _left_of(ends[1] - ends[0]), np.hypot(*(ends[1] - ends[0]))
    # Opposite arrows must agree on the bend, so it is reckoned from the lower state.
    towards = left if source < target else -left

    def curve(bend: float, shares: Floats) -> Floats:
        along = ends[0] + shares[:, None] * (ends[1] - ends[0])
        return np.asarray(along + 2 * bend * length * (shares * (1 - shares))[:, None] * towards)

    shares = np.linspace(0, 1, 401)
    bend = min(
        _BENDS, key=lambda b: _inside(curve(b, shares), others, box + 0.22).any(axis=0).sum()
    )
    lane = _LANE * left * two_way
    free = shares[~_inside(curve(bend, shares) + lane, ends, box + 0.06).any(axis=1)]
    return np.asarray(curve(bend, np.linspace(free[0], free[-1], 101)) + lane)


def _label_spots(
    routes: Sequence[Floats],
    sizes: Sequence[Floats],
    two_way: Sequence[bool],
    centres: Floats,
    box: Floats,
) -> Floats:
    """On each arrow, or beside one of a pair, where the label covers least of anything else."""
    choices, costs = [], []
    for i, (route, size) in enumerate(zip(routes, sizes, strict=True)):
        spots = route[np.round(np.array(_LABEL_PLACES) * (len(route) - 1)).astype(int)]
        if two_way[i]:
            left = _left_of(route[-1] - route[0])
            spots = spots + left * (abs(left) @ size / 2 + 0.02)
        lines = [_inside(other, spots, size + 0.05).any(axis=0) for other in routes]
        cost = 4.0 * np.delete(lines, i, axis=0).sum(axis=0) + 0.1 * np.arange(len(spots))
        cost += 20 * _inside(spots, centres, box + size).any(axis=1)
        heads = np.array([other[-1] for other in routes])
        choices.append(spots)
        costs.append(cost + 8 * _inside(spots, heads, size + 0.25).any(axis=1))
    placed = np.array([spots[cost.argmin()] for spots, cost in zip(choices, costs, strict=True)])
    for _ in range(3):
        for i, (spots, cost) in enumerate(zip(choices, costs, strict=True)):
            clashes = np.delete(_inside(spots, placed, np.array(sizes) + sizes[i]), i, axis=1)
            placed[i] = spots[np.argmin(cost + 20 * clashes.sum(axis=1))]
    return placed
