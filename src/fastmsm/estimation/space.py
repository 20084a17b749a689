"""Where the search may go, and in what units.

A step of length 1 changes the log hazards by about 1 across the data. So the units of time and of
covariates, their origins, and the ridge between a rate and its shape make no difference to it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Order, Score
from fastmsm.errors import ModelError
from fastmsm.estimation.priors import Priors
from fastmsm.estimation.record_scales import least_spreads
from fastmsm.estimation.scaling import metric_of
from fastmsm.likelihood.moments import Moments
from fastmsm.likelihood.objective import Objective
from fastmsm.model.parameters import Parameters, Params

# Under this share of the largest, a direction changes no hazard: covariates are collinear.
_ALIASED = 1e-13
# In a log hazard, for each standard deviation of a covariate that the others leave unexplained.
_RUNAWAY = 30.0


@dataclass(frozen=True, eq=False)
class Space:
    """All by slot and on the scale of x."""

    parameters: Parameters
    fixed: Floats  # NaN where free
    lower: Floats
    upper: Floats
    metric: Floats  # the mean product of the log hazards' derivatives
    basis: Floats  # slots x directions: unit steps that move no fixed parameter
    aliased: Floats  # slots x directions that the likelihood can't see
    priors: Priors | None = None

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        moments: Moments,
        bounds: Any = None,
        fixed: Params = None,
        priors: Any = None,
    ) -> Space:
        """From the user's bounds, fixed values and priors: by name, on the reported scale."""
        held = parameters.read_fixed(fixed)
        lower, upper = _read_bounds(parameters, bounds)
        if bounds is not None:
            for i in np.flatnonzero((held < lower) | (held > upper)):
                name = parameters.by_slot[i].name
                raise ModelError(f"fixed: {name} is outside its own bounds. Drop one or the other.")
            held = np.where(np.isnan(held) & (lower == upper), lower, held)
        free, (least, most) = np.isnan(held), parameters.to_x(shape_limits(parameters))
        if parameters.model.outcomes:
            spreads = least_spreads(parameters, moments.records)
            least = np.where(spreads > 0, np.maximum(least, parameters.to_x(spreads)), least)
        lower = np.where(free & (least < upper), np.maximum(lower, least), lower)
        upper = np.where(free & (most > lower), np.minimum(upper, most), upper)
        metric = metric_of(parameters, moments)
        if known := Priors.of(parameters, priors):
            for i in known.slots[~np.isnan(held[known.slots])]:
                name = parameters.by_slot[i].name
                raise ModelError(f"priors: {name} is fixed, so it can't have one. Drop either.")
            # A prior counts as data do, so it can tell collinear effects apart.
            x = np.zeros(parameters.size)
            x[known.slots] = known.centres
            metric += np.diag(known.precision(x) / max(moments.weight, 1))
        basis, aliased = _directions(metric, free)
        return cls(parameters, held, lower, upper, metric, basis, aliased, known)

    def score(self, objective: Objective, points: Floats, order: Order) -> Score:
        """What is climbed: `Objective.score`, with the log density of any priors added."""
        score, priors = objective.score(points, order), self.priors
        if priors is None:
            return score
        return score._replace(
            loglik=score.loglik + priors.log_density(points),
            gradient=score.gradient + priors.gradient(points),
            information=score.information + np.diag(priors.precision(points[0])),
        )

    def heights(self, objective: Objective, points: Floats) -> Floats:
        """The values alone, for one x or a stack."""
        return self.score(objective, np.atleast_2d(points), Order.VALUE).loglik

    def redrawn(self, rng: np.random.Generator, truth: Floats | None = None) -> Space:
        """For a replicate. Unless its priors vary as its data do, their doubt goes uncounted."""
        return replace(self, priors=self.priors.redrawn(rng, truth)) if self.priors else self

    @cached_property
    def free(self) -> Flags:
        return np.isnan(self.fixed)

    @cached_property
    def is_bounded(self) -> bool:
        """Whether a step could meet a bound."""
        least, most = self.parameters.x_range
        return bool((self.free & ((self.lower > least) | (self.upper < most))).any())

    def touches_bound(self, x: Floats) -> bool:
        """Whether some free x is on a bound, or past it."""
        if not self.is_bounded:
            return False
        return bool(np.count_nonzero(self.free & ((x <= self.lower) | (x >= self.upper))))

    @cached_property
    def is_power(self) -> Flags:
        """The powers of time."""
        return np.array([p.slope_of == "log time" for p in self.parameters.by_slot])

    @cached_property
    def scale(self) -> Floats:
        """How far the log hazards move when each x alone moves by 1."""
        return _scale(self.metric)

    @cached_property
    def reach(self) -> Floats:
        """The furthest that a step of length 1 can move each x."""
        return np.asarray(np.sqrt((self.basis**2).sum(axis=1)))

    @cached_property
    def to_steps(self) -> Floats:
        """directions x slots: a change in x, as lengths along `basis`."""
        return self.basis.T @ self.metric

    def in_steps(self, covariance: Floats) -> Floats:
        """A covariance of x, along `basis`."""
        return self.to_steps @ covariance @ self.to_steps.T

    def runaway(self, x: Floats) -> Flags:
        """The effects so large that the extremes of a covariate move at once or never."""
        is_effect = np.array([bool(p.column) for p in self.parameters.by_slot])
        return np.asarray(is_effect & self.free & (abs(x) > _RUNAWAY * self.reach))

    def holding(self, slot: int | Flags, value: float | Floats) -> Space:
        """The same space with one more x fixed, or all that a mask marks."""
        fixed = self.fixed.copy()
        fixed[slot] = value
        basis, aliased = _directions(self.metric, np.isnan(fixed))
        return replace(self, fixed=fixed, basis=basis, aliased=aliased)

    def enter(self, x: Floats) -> Floats:
        """x, moved inside the bounds and onto the fixed values."""
        return np.where(self.free, np.minimum(np.maximum(x, self.lower), self.upper), self.fixed)


def shape_limits(parameters: Parameters) -> Floats:
    """2 x slots: the widest values that are searched."""
    return np.array([p.limits or p.range for p in parameters.by_slot]).T


def _read_bounds(parameters: Parameters, bounds: Any) -> Floats:
    if bounds is None:
        return parameters.x_range
    limits = np.array([p.range for p in parameters.by_slot]).T
    if not hasattr(bounds, "items"):
        raise ModelError('bounds must map names to pairs, as in {"1>2.rate": (1e-8, 1)}.')
    for name, pair in bounds.items():
        parameter = parameters.find(name, "bounds")
        low, high = limits[:, parameter.slot]
        try:
            given_low, given_high = pair
            low = low if given_low is None else np.maximum(low, float(given_low))
            high = high if given_high is None else np.minimum(high, float(given_high))
        except (TypeError, ValueError):
            low = np.nan
        if not low <= high or (high == 0 and not parameter.may_be_zero):
            raise ModelError(
                f"bounds: {parameter.name} has {pair!r}. Give (lower, upper) in that order, "
                f"overlapping its range {parameter.range}, with None for no bound."
            )
        limits[:, parameter.slot] = low, high
    return parameters.to_x(limits)


def _scale(metric: Floats) -> Floats:
    scale = np.sqrt(metric.diagonal())
    return np.where(scale > 0, scale, 1.0)


def _directions(metric: Floats, free: Flags) -> tuple[Floats, Floats]:
    scale = _scale(metric)[free]
    cosines = metric[free][:, free] / (scale[:, None] * scale)
    directions = np.zeros((len(free), len(scale)))
    if np.count_nonzero(cosines) == np.count_nonzero(cosines.diagonal()) == len(scale):
        directions[free] = np.diag(1 / scale)  # no two parameters act on one hazard
        return directions, directions[:, :0]
    sizes, vectors = np.linalg.eigh(cosines)
    directions[free] = vectors / scale[:, None]
    seen = sizes > _ALIASED * sizes.max(initial=1)
    # Mixed back towards the parameters' own axes, which keeps unrelated transitions apart.
    basis = directions[:, seen] / np.sqrt(sizes[seen])
    return (basis @ vectors.T if seen.all() else basis), directions[:, ~seen]
