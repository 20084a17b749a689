"""One safeguarded Newton step: inside the bounds, inside a trusted radius, and uphill."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.estimation.space import Space


class Step(NamedTuple):
    """A move along the directions of `Space.basis`."""

    move: Floats
    gain: float  # what the quadratic model expects of it
    decrement: float  # what it expects of the full Newton step; inf at a saddle
    held: Flags  # the slots that stay on a bound
    is_cut: bool  # short, by a bound or to spare a power

    @property
    def length(self) -> float:
        return math.sqrt(self.move @ self.move)


def flat_curvature(largest: float, unit: float) -> float:
    """Curvatures under this mean a standard error of over 100 in a log hazard, or mere noise.

    `unit` is the weight of one person, where that is less than 1.
    """
    return 1e-4 * unit + 1e-8 * float(largest)


def curves_more(information: Floats, least: float) -> bool:
    """Whether every eigenvalue is above `least`, in far less time than it takes to find them."""
    lowered = information.copy()
    lowered.flat[:: len(lowered) + 1] -= least
    return not lapack.dpotrf(lowered)[1]


def open_directions(space: Space, held: Flags) -> Floats:
    """An orthonormal basis for the moves that leave the held slots alone."""
    if not held.any():
        return np.eye(space.basis.shape[1])
    _, sizes, rows = np.linalg.svd(space.basis[held] * space.scale[held, None])
    return np.asarray(rows[np.sum(sizes > 1e-9) :].T)


def newton_step(
    space: Space, x: Floats, gradient: Floats, information: Floats, radius: float, unit: float
) -> Step:
    """The best step that the quadratic model offers. `gradient` is with respect to x."""
    along, held = gradient @ space.basis, np.zeros(len(x), dtype=bool)
    if space.touches_bound(x):
        move, decrement, held = _bounded_step(space, x, gradient, information, radius, unit)
    else:
        move, decrement = _free_step(along, information, radius, unit)
    room = _room(space, x, ~held * (space.basis @ move)) if space.is_bounded else 1.0
    move = move * room
    gain = float(along @ move - move @ information @ move / 2)
    return Step(move, gain, decrement, held, room < 1)


def _bounded_step(
    space: Space, x: Floats, gradient: Floats, information: Floats, radius: float, unit: float
) -> tuple[Floats, float, Flags]:
    at_lower, at_upper = space.free & (x <= space.lower), space.free & (x >= space.upper)
    held = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    along = gradient @ space.basis
    while True:
        directions = open_directions(space, held)
        move, decrement = _free_step(
            along @ directions, directions.T @ information @ directions, radius, unit
        )
        move = directions @ move
        change = np.where(held, 0, space.basis @ move)
        leaving = (at_lower & (change < 0)) | (at_upper & (change > 0))
        if not leaving.any():
            return move, decrement, held
        held |= leaving


def moved(space: Space, x: Floats, step: Step) -> Floats:
    """Where a step from x leads."""
    new = x + np.where(step.held, 0, space.basis @ step.move)
    for bound in (space.lower, space.upper) if step.is_cut else ():  # land on it exactly
        new = np.where(abs(new - bound) < 1e-12 * abs(new - x) + 1e-15 * abs(new), bound, new)
    return space.enter(new)


def bfgs_update(information: Floats, move: Floats, fall: Floats, least: float = 0.2) -> Floats:
    """The curvature, given how the gradient fell over a move. Along it, `least` of it is kept."""
    expected = information @ move
    bend, expected_bend = fall @ move, expected @ move
    if expected_bend <= 0:
        return information
    if bend < least * expected_bend:  # Powell's damping keeps it positive definite
        share = (1 - least) * expected_bend / (expected_bend - bend)
        fall, bend = share * fall + (1 - share) * expected, least * expected_bend
    return information + fall[:, None] * fall / bend - expected[:, None] * expected / expected_bend


def _full_step(gradient: Floats, information: Floats, radius: float, unit: float) -> Floats | None:
    """Newton's own, if it is short and no direction is flat. It needs no eigenvectors."""
    if not len(gradient):
        return None
    _, move, fails = lapack.dposv(information, gradient)
    if fails or not move @ move <= radius**2:
        return None
    is_curved = curves_more(information, flat_curvature(information.trace(), unit))
    return np.asarray(move) if is_curved else None


def _free_step(
    gradient: Floats, information: Floats, radius: float, unit: float
) -> tuple[Floats, float]:
    if (move := _full_step(gradient, information, radius, unit)) is not None:
        return move, float(gradient @ move) / 2
    curvatures, vectors = np.linalg.eigh(information)
    flat, slopes = flat_curvature(abs(curvatures).max(initial=0), unit), gradient @ vectors
    # On a flat ridge a slope this small is rounding, or all that is left of a vanishing rate.
    slopes[(abs(curvatures) < flat) & (abs(slopes) < 1e-3 * flat)] = 0
    sizes = np.maximum(abs(curvatures), 1e-4 * flat)
    lengths = slopes / sizes
    decrement = float(slopes @ lengths) / 2
    damping = 0.0
    while (length := math.sqrt(lengths @ lengths)) > 1.05 * radius:
        # Newton's method on 1 / length, which is nearly linear in the damping.
        damping += (length / radius - 1) * length**2 / (lengths @ (lengths / (sizes + damping)))
        lengths = slopes / (sizes + damping)
    if len(curvatures) and curvatures[0] < -flat:  # a saddle: leave it even with no slope
        lengths[0] = np.copysign(max(abs(lengths[0]), radius / 4), slopes[0])
        decrement = np.inf
    return vectors @ lengths, decrement


def _room(space: Space, x: Floats, change: Floats) -> float:
    """The share of a change that stays in bounds, and cuts no power by more than two thirds."""
    lower = np.where(space.is_power, np.maximum(space.lower, x / 3), space.lower)
    gap = np.where(change < 0, lower, space.upper) - x
    blocked = space.free & (abs(gap) < abs(change))
    return float((gap[blocked] / change[blocked]).min()) if np.count_nonzero(blocked) else 1.0
