"""The numerical Hessian: differences of the analytic gradient, along scaled directions."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats, Order
from fastmsm.likelihood.objective import Objective

# In the units of `Space`. Each balances its rule's error against noise of 1e-12 in the gradient.
_FORWARD_STEP = 1e-6
_CENTRAL_STEP = 1e-4
# Forward differences are good to about 1e-6 of the largest curvature. That will do if the least
# is above this share of it; central ones, at twice the cost, are good to 1e-9.
_WELL_CONDITIONED = 2e-4


def observed_information(
    objective: Objective, x: Floats, basis: Floats, gradient: Floats | None = None
) -> Floats:
    """Minus the Hessian, along the columns of `basis`; NaN if the likelihood fails nearby.

    Given the gradient along them, cheaper forward differences are tried first.
    """
    if not basis.shape[1]:
        return np.zeros((0, 0))
    if gradient is not None:
        forward = (gradient - _gradients(objective, x, basis, _FORWARD_STEP)) / _FORWARD_STEP
        if np.isfinite(forward).all():
            symmetric = (forward + forward.T) / 2
            curvatures = np.linalg.eigvalsh(symmetric)
            # The asymmetry shows the noise, which adaptive steps can raise.
            noise = abs(forward - forward.T).max()
            if curvatures[0] > max(_WELL_CONDITIONED * curvatures[-1], 3e3 * noise):
                return symmetric
    behind, ahead = (_gradients(objective, x, basis, h) for h in (-_CENTRAL_STEP, _CENTRAL_STEP))
    central = (behind - ahead) / (2 * _CENTRAL_STEP)
    return (central + central.T) / 2


def _gradients(objective: Objective, x: Floats, basis: Floats, step: float) -> Floats:
    score = objective.score(x + step * basis.T, Order.GRADIENT)
    return np.where(np.isfinite(score.loglik)[:, None], score.gradient, np.nan) @ basis
