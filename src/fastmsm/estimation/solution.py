"""An estimate with its uncertainty, and the directions in which the data give none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.estimation.newton import Climb, Iteration
from fastmsm.estimation.space import Space, shape_limits
from fastmsm.estimation.steps import flat_curvature, open_directions
from fastmsm.model.parameters import Parameters

# A parameter is part of a flat direction if it has this share of the largest part. Rounding in the
# Hessian leaks about 1e-6 into the others.
_INVOLVED = 1e-3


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

    @classmethod
    def of(cls, climb: Climb, space: Space, unit: float) -> Solution:
        """From the end of a climb. `unit` is as in `flat_curvature`."""
        size, flat = len(climb.x), space.aliased
        covariance = np.full((size, size), np.nan)
        if climb.information is not None:
            directions = open_directions(space, climb.held)
            curvatures, vectors = np.linalg.eigh(directions.T @ climb.information @ directions)
            axes = np.where(climb.held[:, None], 0, space.basis @ directions @ vectors)
            curved = curvatures > flat_curvature(curvatures, unit)
            covariance = (axes[:, curved] / curvatures[curved]) @ axes[:, curved].T
            flat = np.hstack([flat, axes[:, ~curved]])
        parts = abs(flat) * space.scale[:, None]
        unidentified = (parts > _INVOLVED * parts.max(axis=0)).any(axis=1)
        at_limit = (climb.x == space.parameters.to_x(shape_limits(space.parameters))).any(axis=0)
        return cls(
            parameters=space.parameters,
            x=climb.x,
            loglik=climb.loglik,
            failure=climb.failure,
            history=climb.history,
            covariance=covariance,
            flat=flat,
            fixed=~space.free,
            on_bound=climb.held,
            unidentified=unidentified | (climb.held & at_limit),
        )

    @property
    def n_free(self) -> int:
        """How many parameters were estimated."""
        return int((~self.fixed).sum())
