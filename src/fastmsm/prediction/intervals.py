"""Intervals for any quantity: by the delta method, or from bootstrap replicates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import ConvergenceWarning, IdentifiabilityWarning, listing, warn
from fastmsm.estimation.solution import Solution
from fastmsm.inference.intervals import critical_value, log_intervals
from fastmsm.model.declarations import Link
from fastmsm.prediction.quantities import Amounts, Quantity

# In standard errors. Integrals are good to 1e-9, so both errors of a difference are near 1e-6.
_STEP = 1e-3
# A prediction is undetermined if its log or logit moves by this much while the log hazards move by
# 1 along a flat direction. Rounding in the Hessian leaks about 1e-6.
_MOVES = 1e-3
_INSIDE = 3.0  # the logit of a probability that is small, but clear of the edge


class Estimates(NamedTuple):
    """Each is rows x items."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def bare(cls, estimate: Floats) -> Estimates:
        return cls(estimate, *np.full((3, *estimate.shape), np.nan))


def evaluate(quantity: Quantity, phi: Floats) -> Amounts:
    """The quantity at phi, with a warning for what could not be worked out."""
    amounts = quantity(phi)
    if missed := (np.isnan(amounts.value) & (amounts.rest != 0)).sum():
        warn(
            f"An integral missed its tolerance, so {missed} of the predictions are NaN. "
            "Try an earlier end time or milder rates.",
            ConvergenceWarning,
        )
    return amounts


@np.errstate(all="ignore")
def _linked(amounts: Amounts, like: Amounts) -> Floats:
    """The logit of what has an upper limit, and the log of what has none. What has either sign is
    taken as a share of the size of `like`, so that its slopes too have no unit."""
    logs = np.log(amounts.value) - np.log(np.where(np.isinf(amounts.rest), 1, amounts.rest))
    return np.where(like.rest < 0, amounts.value / -like.rest, logs)


@np.errstate(all="ignore")
def _unlinked(linked: Floats, like: Amounts) -> Floats:
    limited = (like.value + like.rest) * special.expit(linked)
    return np.select(
        [like.rest < 0, np.isinf(like.rest)], [linked * -like.rest, np.exp(linked)], limited
    )


def slopes(quantity: Quantity, solution: Solution, directions: Floats) -> Iterator[Floats]:
    """The derivative of the log or logit along each row of `directions`."""
    for direction in directions:
        ahead, behind = (
            quantity(solution.parameters.to_phi(solution.x + step * direction))
            for step in (_STEP, -_STEP)
        )
        with np.errstate(invalid="ignore"):
            like = Amounts(ahead.value, (ahead.rest + behind.rest) / 2)
            slope = (_linked(ahead, like) - _linked(behind, like)) / (2 * _STEP)
        # At the edge of underflow there is nothing left to vary.
        vanishes = (np.minimum.reduce([*ahead, *behind]) == 0) & (like.rest >= 0)
        yield np.where(vanishes | (np.isinf(ahead.value) & np.isinf(behind.value)), 0, slope)


def error_axes(solution: Solution) -> Floats:
    """Rows whose outer products add up to the covariance: independent errors of unit variance."""
    covariance = solution.covariance
    varies = np.flatnonzero(covariance.diagonal() > 0)
    errors = np.sqrt(covariance.diagonal()[varies])
    sizes, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors, errors))
    axes = np.zeros((len(varies), len(covariance)))
    axes[:, varies] = (errors[:, None] * vectors * np.sqrt(np.maximum(sizes, 0))).T
    return axes[sizes > 0]


def _undetermined(quantity: Quantity, solution: Solution, like: Floats, by_slopes: bool) -> Flags:
    """Which predictions the data leave open. It warns of those, and of any that rest on a bound."""
    names_of, own_axes = solution.parameters.names_of, np.eye(len(solution.x))
    at_limit = solution.on_bound & solution.unidentified

    def moves_along(directions: Floats) -> Flags:
        moves = (abs(slope) > _MOVES for slope in slopes(quantity, solution, directions))
        return reduce(np.logical_or, moves, np.zeros(like.shape, dtype=bool))

    is_open = moves_along(np.vstack([solution.flat.T, own_axes[at_limit]]))
    if is_open.any():
        warn(
            f"Some of the predictions depend on {listing(names_of(solution.unidentified))}, which "
            "the data can't determine. Their intervals are NaN; don't rely on their estimates.",
            IdentifiabilityWarning,
        )
    held = solution.on_bound & ~at_limit
    if by_slopes and (moves_along(own_axes[held]) & ~is_open).any():
        warn(
            f"The intervals take {listing(names_of(held))} as known, since a bound stopped the "
            "estimate. They may be too narrow: loosen the bound, or use bootstrap replicates.",
            IdentifiabilityWarning,
        )
    if by_slopes:
        _warn_of_edges(quantity, solution, ~is_open)
    return is_open


def _warn_of_edges(quantity: Quantity, solution: Solution, has_interval: Flags) -> None:
    """At 0 or 1 a probability's logit moves nothing, so no slope shows what rests on it."""
    parameters, x = solution.parameters, solution.x
    is_chance = np.array([p.link is Link.LOGIT for p in parameters.by_slot])
    at_edge = solution.unidentified & is_chance & (abs(x) > 2 * _INSIDE)
    if not at_edge.any():
        return
    inside = np.where(at_edge, np.sign(x) * _INSIDE, x)
    here, there = (quantity(parameters.to_phi(point)).value for point in (x, inside))
    if (~np.isclose(here, there, _MOVES, 0, equal_nan=True) & has_interval).any():
        warn(
            f"The intervals take {listing(parameters.names_of(at_edge))} as known to be at the "
            "edge of its range, where the estimate is. They may be far too narrow: use "
            "replicates=fit.posterior(), or fix it at each end of its profile interval in turn.",
            IdentifiabilityWarning,
        )


def _at_shapes_limits(quantity: Quantity, solution: Solution, level: float) -> Iterator[Amounts]:
    """A mean may be infinite at a limit of some shape's interval, where no slope shows it."""
    parameters, covariance = solution.parameters, solution.covariance
    limits = parameters.to_x(log_intervals(solution, level))
    for p in parameters.by_slot:
        if p.transition >= 0 and p.kind not in ("rate", "effect") and covariance[p.slot, p.slot]:
            for step in np.nan_to_num(limits[:, p.slot] - solution.x[p.slot]):
                x = solution.x + step * covariance[p.slot] / covariance[p.slot, p.slot]
                yield quantity(parameters.to_phi(x))


def estimates(
    quantity: Quantity,
    solution: Solution,
    level: float,
    xs: Floats | None,
    endless: bool,
    is_posterior: bool,
) -> Estimates:
    """With percentiles over the rows of `xs`, or else by the delta method."""
    reach, to_phi = critical_value(level), solution.parameters.to_phi
    amounts = evaluate(quantity, to_phi(solution.x))
    value = amounts.value
    if np.isnan(value).all():  # a missed integral is slow, and would only be missed again
        return Estimates.bare(value)
    if xs is not None:
        se, lower, upper = _percentiles((quantity(to_phi(x)).value for x in xs), len(xs), level)
    elif np.isnan(solution.covariance).any():
        warn("The fit has no covariance, so the intervals are NaN.", ConvergenceWarning)
        return Estimates.bare(value)
    else:
        se, lower, upper = _delta_method(quantity, solution, amounts, reach)
        unbounded = np.isinf(amounts.rest) | (amounts.rest < 0)
        for far, rest in (
            _at_shapes_limits(quantity, solution, level) if endless and unbounded.any() else ()
        ):
            least, either = np.where(amounts.rest < 0, -np.inf, 0), np.isnan(far) & (rest == 0)
            upper = np.where(np.isposinf(far) | either, np.maximum(upper, np.inf), upper)
            lower = np.where((far == least) | either, np.minimum(lower, least), lower)
    if (np.isnan(upper) & np.isfinite(value)).any():
        warn("An integral missed its tolerance, so some intervals are NaN.", ConvergenceWarning)
    if is_posterior:  # its draws go wherever the data and the priors allow
        return Estimates(value, se, lower, upper)
    # Refits too look precise along a flat direction, since they start from the estimate.
    is_open = _undetermined(quantity, solution, value, xs is None)
    return Estimates(value, *(np.where(is_open, np.nan, part) for part in (se, lower, upper)))


def _delta_method(quantity: Quantity, solution: Solution, at: Amounts, reach: float) -> Floats:
    """The error and both limits, which are symmetric in the log or the logit."""
    value, rest = at
    squares = (slope**2 for slope in slopes(quantity, solution, error_axes(solution)))
    error = np.sqrt(sum(squares, np.zeros(value.shape)))
    with np.errstate(invalid="ignore"):
        lower, upper = (_unlinked(_linked(at, at) + s * error, at) for s in (-reach, reach))
        se = error * np.select(
            [rest < 0, np.isinf(rest)], [-rest, value], value * rest / (value + rest)
        )
    lower, upper = np.minimum(lower, value), np.maximum(upper, value)  # against rounding
    certain = error == 0
    lower[certain], upper[certain], se[certain] = value[certain], value[certain], 0
    lower[np.isposinf(value)] = upper[np.isneginf(value)] = se[np.isinf(value)] = np.nan
    return np.array([se, lower, upper])


def _percentiles(draws: Iterator[Floats], n: int, level: float) -> Floats:
    """The spread and both limits. Only the tails are kept, as predictions may be many."""
    place = max((n + 1) * (1 - level) / 2 - 1, 0)  # as for the parameters' own percentiles
    inner, kept = min(int(place) + 1, n - 1), [next(draws)]
    first = kept[0]
    total, squares, missed = np.zeros(first.shape), np.zeros(first.shape), np.isnan(first)
    with np.errstate(invalid="ignore", over="ignore"):
        for draw in draws:
            total, squares = total + (draw - first), squares + (draw - first) ** 2
            missed |= np.isnan(draw)
            kept.append(draw)
            if len(kept) > 4 * (inner + 1):
                ordered = np.sort(kept, axis=0)
                kept = [*ordered[: inner + 1], *ordered[-inner - 1 :]]
        ordered, share = np.sort(kept, axis=0), place % 1
        lower, upper = (
            (1 - share) * side[int(place)] + (share * side[inner] if share else 0)
            for side in (ordered, ordered[::-1])
        )
        spread = np.sqrt(np.maximum(squares - total**2 / n, 0) / (n - 1))
    return np.where(missed, np.nan, [spread, lower, upper])


def correlation(quantity: Quantity, solution: Solution, xs: Floats | None) -> Floats:
    """By row: that of a quantity's two items, on the scale of their intervals."""
    if xs is None:
        errors = np.array(list(slopes(quantity, solution, error_axes(solution))))
    else:
        draws = (quantity(solution.parameters.to_phi(x)) for x in xs)
        errors = np.array([_linked(draw, draw) for draw in draws])
    with np.errstate(invalid="ignore"):
        errors -= 0 if xs is None else errors.mean(axis=0)
        return np.asarray(errors.prod(2).sum(0) / np.sqrt((errors**2).sum(0).prod(1)))
