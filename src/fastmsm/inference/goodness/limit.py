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
    expected, by_occasion = forecasts.expected, weight[forecasts.unit]
    possible = expected > 0
    scale = np.sqrt(by_occasion[np.nonzero(possible)[0]] / expected[possible])
    scores = np.empty((directions.shape[1], len(scale)))
    shared = np.empty((len(scores), len(cells.expected)))
    for i, direction in enumerate(directions.T):
        slopes = (forecasts.expected_at(x + _STEP * direction) - expected) / _STEP
        shared[i], scores[i] = cells.total(slopes, by_occasion), slopes[possible] * scale
    explained = shared.T @ _inverse(scores @ scores.T) @ shared
    return _eigenvalues(_model_covariance(cells, weight) - explained, cells)


def weights_from_units(cells: Cells, weight: Floats, squared: Floats, scores: Floats) -> Floats:
    """From the spread of the units' own residuals about their regression on the scores.

    It needs no model of how survey weights or censored codes came about. `squared` is the sum of
    the squared weights of the people in each unit, which for a frequency is the weight itself.
    """
    forecasts = cells.forecasts
    residuals = cells.spread(forecasts.observed - forecasts.expected, forecasts.unit, len(weight))
    weighted, twice = scores * weight[:, None], scores * squared[:, None]
    slopes = residuals.T @ weighted @ _inverse(scores.T @ weighted)
    cross = residuals.T @ twice @ slopes.T
    own = sparse.csr_array(residuals.T @ residuals.multiply(squared[:, None])).toarray()
    covariance = own - cross - cross.T + slopes @ (scores.T @ twice) @ slopes.T
    if forecasts.expected_at and np.array_equal(squared, weight):
        # Otherwise a rare cell that is overfull would excuse itself by its own spread.
        known = np.maximum(_model_covariance(cells, weight).diagonal(), 0)
        scale = np.sqrt(known / np.maximum(own.diagonal(), 1e-300))
        covariance = covariance * scale * scale[:, None]
    return _eigenvalues(covariance, cells)


def _model_covariance(cells: Cells, weight: Floats) -> Floats:
    """Of the counts, were the parameters known: multinomial for draws, Poisson for timed moves."""
    forecasts, n = cells.forecasts, len(cells.group)
    scale = np.sqrt(weight[forecasts.unit]) * forecasts.is_draw
    by_cell = cells.spread(forecasts.expected * scale[:, None], np.arange(n), n)
    return np.asarray(np.diag(cells.expected) - (by_cell.T @ by_cell).toarray())


def _inverse(information: Floats) -> Floats:
    if not information.size:
        return information
    return np.asarray(np.linalg.pinv(information, 1e-10, hermitian=True))


def _eigenvalues(covariance: Floats, cells: Cells) -> Floats:
    scale = np.where(cells.can_fill, np.sqrt(cells.expected), np.inf)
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
