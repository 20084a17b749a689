"""An estimate with its uncertainty, and the directions in which the data give none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.estimation.newton import HOPELESS, Climb, Iteration
from fastmsm.estimation.priors import Priors
from fastmsm.estimation.space import Space, shape_limits
from fastmsm.estimation.steps import curves_more, flat_curvature, open_directions
from fastmsm.model.parameters import Parameters

# A parameter is part of a flat direction if it has this share of it. Rounding in the
# Hessian leaks about 1e-6 into the others.
_INVOLVED = 1e-3
_FOLLOWS = 0.02  # the same, on a ridge that is curved and only nearly flat


@dataclass(frozen=True, eq=False)
class Solution:
    """All by slot and on the scale of x. It holds none of the data."""

    parameters: Parameters
    x: Floats
    loglik: float
    failure: str  # why the fit did not converge, or ""
    history: list[Iteration]
    # Finite wherever there is a Hessian: it leaves out the flat directions, so it is right for
    # any function of x that does not change along them.
    covariance: Floats
    flat: Floats  # slots x directions, each of about unit length in the units of `Space`
    fixed: Flags
    on_bound: Flags
    unidentified: Flags
    priors: Priors | None = None  # with these, x is the posterior mode

    @classmethod
    def of(cls, climb: Climb, space: Space, unit: float) -> Solution:
        """From the end of a climb. `unit` is as in `flat_curvature`."""
        size, flat = len(climb.x), space.aliased
        covariance, unidentified = np.full((size, size), np.nan), aliased_slots(space)
        if (regular := _regular_covariance(climb, space, unit)) is not None:
            covariance = regular
        elif climb.information is not None:
            curvatures, axes = _principal_axes(climb.information, space, climb.held)
            curved = curvatures > _flat(curvatures, unit)
            covariance = (axes[:, curved] / curvatures[curved]) @ axes[:, curved].T
            flat = np.hstack([flat, axes[:, ~curved]])
            if not (curved.all() and curvatures.min(initial=np.inf) > unit / HOPELESS**2):
                unidentified |= _undetermined(curvatures, axes, space, unit)
            if climb.held.any():
                unidentified |= _ridges_cut_by_bounds(climb, space, unit)
        if climb.held.any():
            unidentified |= _lost_with_shapes(climb, space)
        on_bound = climb.held & ((climb.x <= space.lower) | (climb.x >= space.upper))
        if (left := climb.held & ~on_bound).any():  # they ran off
            unidentified |= left | _following(climb, space, left)
        if climb.information is None and climb.loglik > -np.inf:
            unidentified |= space.runaway(climb.x)
        history = climb.history
        if priors := space.priors:
            history = [
                at._replace(loglik=at.loglik - float(priors.log_density(at.x))) for at in history
            ]
        return cls(
            parameters=space.parameters,
            x=climb.x,
            loglik=climb.loglik - (float(priors.log_density(climb.x)) if priors else 0),
            failure=climb.failure,
            history=history,
            covariance=covariance,
            flat=flat,
            fixed=~space.free,
            on_bound=on_bound,
            unidentified=unidentified,
            priors=priors,
        )

    @property
    def height(self) -> float:
        """What was maximised: the log-likelihood, plus the log density of any priors."""
        return self.loglik + (float(self.priors.log_density(self.x)) if self.priors else 0)

    @property
    def n_free(self) -> int:
        """How many parameters were estimated."""
        return int((~self.fixed).sum())

    def information(self, space: Space, within: Space | None = None) -> Floats | None:
        """What the covariance implies along the basis of `within`, if every estimate is regular."""
        if self.failure or (self.unidentified | self.on_bound).any():
            return None
        information = np.linalg.pinv(space.in_steps(self.covariance), hermitian=True)
        inner = space.to_steps @ (within or space).basis
        return np.asarray(inner.T @ information @ inner)


def aliased_slots(space: Space) -> Flags:
    """The parameters that constant or collinear covariates leave open."""
    if not space.aliased.size:
        return np.zeros(len(space.aliased), dtype=bool)
    parts = abs(space.aliased) * space.scale[:, None]
    return np.asarray((parts > _INVOLVED * parts.max(axis=0)).any(axis=1))


def _regular_covariance(climb: Climb, space: Space, unit: float) -> Floats | None:
    """The plain inverse, if no bound holds and the data determine every direction."""
    information = climb.information
    if information is None or not information.size or climb.held.any():
        return None
    least = max(flat_curvature(information.trace(), unit), unit / HOPELESS**2)
    if not curves_more(information, least):
        return None
    root = lapack.dtrtrs(lapack.dpotrf(information, lower=1)[0], space.basis.T, lower=1)[0]
    return np.asarray(root.T @ root)


def _principal_axes(information: Floats, space: Space, held: Flags) -> tuple[Floats, Floats]:
    directions = open_directions(space, held)
    curvatures, vectors = np.linalg.eigh(directions.T @ information @ directions)
    return curvatures, np.where(held[:, None], 0, space.basis @ directions @ vectors)


def _flat(curvatures: Floats, unit: float) -> float:
    return flat_curvature(abs(curvatures).max(initial=0), unit)


def _shares(axes: Floats, space: Space) -> Floats:
    """slots x axes: cosines, which the origins and units of covariates can't inflate."""
    return np.asarray(abs(axes) / np.maximum(space.reach, 1e-300)[:, None])


def _undetermined(curvatures: Floats, axes: Floats, space: Space, unit: float) -> Flags:
    shares, is_flat = _shares(axes, space), curvatures <= _flat(curvatures, unit)
    weak = ~is_flat & (curvatures <= unit / HOPELESS**2)
    errors = np.sqrt(shares[:, weak] ** 2 @ (unit / curvatures[weak]))
    hopeless = errors >= min(HOPELESS / 2, errors.max() or np.inf)
    return np.asarray((shares[:, is_flat] > _INVOLVED).any(axis=1) | hopeless)


def _ridges_cut_by_bounds(climb: Climb, space: Space, unit: float) -> Flags:
    """Where a flat ridge meets a bound, it is the bound that seems to determine the others."""
    assert climb.information is not None
    curvatures, axes = _principal_axes(climb.information, space, np.zeros_like(climb.held))
    is_flat = abs(curvatures) <= _flat(curvatures, unit)
    involved = (_shares(axes[:, is_flat], space) > _INVOLVED).any(axis=1)
    return np.asarray(involved & (involved & ~climb.held).any())


def _following(climb: Climb, space: Space, left: Flags) -> Flags:
    """The parameters that would have gone on with those that were left: they share a ridge."""
    by_slot = space.parameters.by_slot
    forms = {p.transition for p in by_slot if left[p.slot] and p.kind == "shape"}
    following = space.free & [p.transition in forms and not p.column for p in by_slot]
    if climb.information is not None:
        curvatures, axes = _principal_axes(climb.information, space, climb.held & ~left)
        for axis in _shares(axes[:, np.argsort(abs(curvatures))[: left.sum()]], space).T:
            following |= (axis > _FOLLOWS) & (axis[left].max() > _FOLLOWS)
    return following


def _lost_with_shapes(climb: Climb, space: Space) -> Flags:
    """Shapes at their limits. An endless shape takes its rate and effects with it."""
    parameters = space.parameters
    least, most = climb.held & (climb.x == parameters.to_x(shape_limits(parameters)))
    named = parameters.by_name.values()
    steep = {p.transition for p in named if p.kind == "shape" and most[p.slot]}
    lost = (least | most) & [p.kind == "shape" for p in parameters.by_slot]
    lost[[p.slot for p in named if p.transition in steep]] = True
    return np.asarray(lost & space.free)
