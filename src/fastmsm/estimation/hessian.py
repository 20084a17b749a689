"""The numerical Hessian: differences of the analytic gradient, along scaled directions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Order, Positions
from fastmsm.estimation.space import Space
from fastmsm.estimation.steps import curves_more
from fastmsm.likelihood.objective import Objective
from fastmsm.likelihood.predictors import spread_rows
from fastmsm.likelihood.separable import separate_parts

# In the units of `Space`. Each balances its rule's error against noise of 1e-12 in the gradient.
_FORWARD_STEP = 1e-6
_CENTRAL_STEP = 1e-4
# Forward differences are good to about 1e-6 of the largest curvature. That will do for those above
# this share of it; central ones, at twice the cost, are good to 1e-9.
_WELL_CONDITIONED = 2e-4
_ABOVE_NOISE = 3e3


@dataclass(frozen=True, eq=False)
class Hessian:
    """`information` is its negative, along `Space.basis`; NaN if the likelihood fails nearby."""

    information: Floats
    asymmetry: Floats | None = None  # of forward differences, until they have been refined
    parts: Positions | None = None  # by direction, if the log-likelihood is a sum of separate ones

    @classmethod
    def forward(cls, objective: Objective, space: Space, x: Floats, gradient: Floats) -> Hessian:
        """Good enough to climb with. `gradient` is with respect to x."""
        parts = None
        if space.aliased.size:
            rows = _falls(objective, space, x, gradient, space.basis)
        elif (labels := separate_parts(objective)) is not None:
            parts = labels[space.free]
            rows = _by_parts(objective, space, x, gradient, parts)
        elif spread := spread_rows(objective, x, space.free, _FORWARD_STEP):
            rows = _by_predictors(objective, space, x, gradient, *spread)
        else:
            rows = _falls(objective, space, x, gradient, space.basis)
        return cls((rows + rows.T) / 2, rows - rows.T, parts)

    def refined(self, objective: Objective, space: Space, x: Floats) -> Hessian:
        """Good enough for standard errors: its weak directions are differenced again, centrally."""
        if self.asymmetry is None or not self.information.size or not self.is_finite:
            return Hessian(self.information)
        noise = abs(self.asymmetry).max()  # adaptive steps can raise it
        least = max(_WELL_CONDITIONED * self.information.trace(), _ABOVE_NOISE * noise)
        if curves_more(self.information, least):
            return Hessian(self.information)
        # Parts that don't meet are each judged by their own curvatures, and share the differences.
        size, parts = len(self.information), self.parts
        parts = np.zeros(size, dtype=np.intp) if parts is None else parts
        curvatures, axes, turns = np.empty(size), np.zeros((size, size)), np.full(size, -1)
        for own in (np.flatnonzero(parts == part) for part in set(parts.tolist())):
            block = own[:, None], own
            curvatures[own], axes[block] = np.linalg.eigh(self.information[block])
            noise = abs(self.asymmetry[block]).max()
            least = max(_WELL_CONDITIONED * curvatures[own[-1]], _ABOVE_NOISE * noise)
            turns[own] = np.where(curvatures[own] <= least, np.arange(len(own)), -1)
        is_weak = turns >= 0
        if not is_weak.any():
            return Hessian(self.information)
        steps = _CENTRAL_STEP * (space.basis @ axes @ _in_turns(turns)).T
        behind, ahead = np.split(_gradients(objective, space, x + np.vstack([-steps, steps])), 2)
        rows = (behind - ahead) @ space.basis @ axes / (2 * _CENTRAL_STEP)
        rows = rows[turns[is_weak]] * (parts[is_weak, None] == parts)
        turned = np.diag(curvatures)
        turned[:, is_weak] = rows.T
        turned[is_weak] = rows
        information = axes @ turned @ axes.T
        return Hessian((information + information.T) / 2)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.information).all())


def information_at(objective: Objective, space: Space, x: Floats, gradient: Floats) -> Floats:
    """That of the refined Hessian."""
    return Hessian.forward(objective, space, x, gradient).refined(objective, space, x).information


def _by_parts(
    objective: Objective, space: Space, x: Floats, gradient: Floats, parts: Positions
) -> Floats:
    """Where the parts don't meet, one difference serves a direction of each."""
    same = parts[:, None] == parts
    turns = np.tril(same, -1).sum(axis=1)
    falls = _falls(objective, space, x, gradient, space.basis @ _in_turns(turns))
    return np.where(same, falls[turns], 0)


def _in_turns(turns: Positions) -> Flags:
    """directions x turns: which are differenced together. A turn of -1 never comes."""
    return np.asarray(turns[:, None] == np.arange(turns.max(initial=-1) + 1))


def _by_predictors(
    objective: Objective,
    space: Space,
    x: Floats,
    gradient: Floats,
    directions: Floats,
    falls: Floats,
) -> Floats:
    """Some rows are known already. The rest come from directions at right angles to theirs."""
    basis = space.basis
    if space.priors:
        falls = falls + directions * space.priors.precision(x)
    known = np.linalg.solve(basis[space.free], directions[:, space.free].T)
    others = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
    falls = np.vstack([falls @ basis, _falls(objective, space, x, gradient, basis @ others)])
    return (
        np.linalg.solve(np.hstack([known, others]).T, falls) if np.isfinite(falls).all() else falls
    )


def _falls(
    objective: Objective, space: Space, x: Floats, gradient: Floats, along: Floats
) -> Floats:
    """directions x basis: how fast the gradient falls along each column of `along`."""
    if not along.shape[1]:
        return np.zeros((0, space.basis.shape[1]))
    ahead = _gradients(objective, space, x + _FORWARD_STEP * along.T)
    return (gradient - ahead) @ space.basis / _FORWARD_STEP


def _gradients(objective: Objective, space: Space, points: Floats) -> Floats:
    score = space.score(objective, points, Order.GRADIENT)
    return np.where(np.isfinite(score.loglik)[:, None], score.gradient, np.nan)
