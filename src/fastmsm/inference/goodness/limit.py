"""The large-sample law of Pearson's statistic: a weighted sum of χ² variables on 1 df.

The estimate comes from each person's own record and not from the cells, so it takes up only part of
a degree of freedom for each parameter (Chernoff and Lehmann 1954). The weights are the eigenvalues
of the residuals' covariance, less the part of it that the scores explain.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from fastmsm._kernels.interface import Floats
from fastmsm.inference.goodness.cells import Cells

_STEP = 1e-4  # in a log hazard: well above the integrals' error, and enters the weights squared
_ROUNDING = 1e-7  # a smaller eigenvalue is 0


def weights_from_model(cells: Cells, weight: Floats, x: Floats, directions: Floats) -> Floats:
    """From the model's own variances and information. Weights must be frequencies."""
    forecasts = cells.forecasts
    assert forecasts.expected_at is not None
    chances, weight = forecasts.expected, weight[forecasts.unit]
    n = len(weight)
    by_cell = cells.spread(chances * np.sqrt(weight)[:, None], np.arange(n), n)
    covariance = np.diag(cells.expected) - (by_cell.T @ by_cell).toarray()
    scale = np.sqrt(weight[:, None] / np.where(chances > 0, chances, np.inf))
    scores = np.empty((directions.shape[1], chances.size))
    shared = np.empty((len(scores), len(cells.expected)))
    for i, direction in enumerate(directions.T):
        slopes = (forecasts.expected_at(x + _STEP * direction) - chances) / _STEP
        shared[i], scores[i] = cells.total(slopes, weight), (slopes * scale).ravel()
    return _eigenvalues(covariance - shared.T @ _inverse(scores @ scores.T) @ shared, cells)


def weights_from_units(cells: Cells, weight: Floats, squared: Floats, scores: Floats) -> Floats:
    """From the spread of the units' own residuals about their regression on the scores.

    `squared` is each unit's sum of squared weights, which for a frequency is the weight itself.
    """
    forecasts = cells.forecasts
    residuals = cells.spread(forecasts.observed - forecasts.expected, forecasts.unit, len(weight))
    weighted, twice = scores * weight[:, None], scores * squared[:, None]
    slopes = residuals.T @ weighted @ _inverse(scores.T @ weighted)
    cross = residuals.T @ twice @ slopes.T
    own = residuals.T @ residuals.multiply(squared[:, None])
    covariance = sparse.csr_array(own).toarray() - cross - cross.T
    return _eigenvalues(covariance + slopes @ (scores.T @ twice) @ slopes.T, cells)


def _inverse(information: Floats) -> Floats:
    if not information.size:
        return information
    return np.asarray(np.linalg.pinv(information, 1e-10, hermitian=True))


def _eigenvalues(covariance: Floats, cells: Cells) -> Floats:
    scale = np.sqrt(cells.expected)
    values = np.linalg.eigvalsh(covariance / scale / scale[:, None])
    return np.asarray(values[values > _ROUNDING * cells.person])


def upper_tail(weights: Floats, value: float) -> float:
    """P(Σ weights[i] χ²₁ > value), to a relative 1e-9 however small.

    The Laplace transform is inverted along a ray from its saddle point, where nothing cancels.
    """
    if not 0 < value < np.inf:
        return float(value <= 0)
    weights, value = weights / weights.max(), value / weights.max()
    is_upper = value > weights.sum()

    def slope(s: float) -> float:
        return float((weights / (1 - 2 * weights * s)).sum() - value - 1 / s)

    far = 0.5 - 0.25 / (value + 4) if is_upper else -(len(weights) + 2) / value
    near = 0.25 / (weights.sum() + 1) if is_upper else -0.5 / value
    saddle = optimize.brentq(slope, near, far)
    width = (2 * ((weights / (1 - 2 * weights * saddle)) ** 2).sum() + saddle**-2) ** -0.5
    # In the log of the distance along the ray, the trapezoid rule converges geometrically.
    step = 0.08
    along = width * np.exp(np.arange(-28, 8, step) + 3j * np.pi / 8)
    s = saddle + along
    exponent = -0.5 * np.log(1 - 2 * s[:, None] * weights).sum(axis=1) - s * value
    tail = step / np.pi * (np.exp(exponent) * along / s).sum().imag
    return float(np.clip(tail if is_upper else 1 + tail, 0, 1))
