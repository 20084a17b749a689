"""Intervals from standard errors."""

from __future__ import annotations

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import ModelError
from fastmsm.estimation.solution import Solution

_WIDEST_LOG = 708.0  # of a float with all its digits


def critical_value(level: float) -> float:
    """How many standard errors a two-sided interval reaches on each side."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


def x_covariance(solution: Solution) -> Floats:
    """That of x, with NaN for the parameters that have no standard error."""
    lacking = solution.unidentified | solution.on_bound
    return np.where(lacking | lacking[:, None], np.nan, solution.covariance)


def beyond_floats(solution: Solution) -> Flags:
    """By slot: the estimated positive values that are too small or too large for a float."""
    is_far = abs(solution.x) > _WIDEST_LOG
    return np.asarray(solution.parameters.is_logged & ~solution.fixed & is_far)


def _slopes(solution: Solution) -> Floats:
    return np.where(beyond_floats(solution), np.nan, solution.parameters.value_slopes(solution.x))


def value_covariance(solution: Solution) -> Floats:
    """That of the reported values, by slot."""
    slopes = _slopes(solution)
    with np.errstate(over="ignore", invalid="ignore"):
        return x_covariance(solution) * slopes * slopes[:, None]


def standard_errors(solution: Solution) -> Floats:
    """By slot. Worked out on the scale of x, where the square of a tiny rate can't underflow."""
    slopes = _slopes(solution)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sqrt(x_covariance(solution).diagonal()) * slopes


def wald_intervals(solution: Solution, level: float) -> Floats:
    """2 x slots: symmetric about the estimates."""
    reach = critical_value(level) * standard_errors(solution)
    return solution.parameters.to_values(solution.x) + np.outer([-1, 1], reach)


def log_intervals(solution: Solution, level: float) -> Floats:
    """2 x slots: symmetric in the logs of what is positive and the logits of probabilities."""
    return log_limits(solution, critical_value(level))


def log_limits(solution: Solution, errors: float | Floats) -> Floats:
    """Those that reach so many standard errors each way."""
    parameters, x = solution.parameters, solution.x
    reach = np.outer([-1, 1], errors * np.sqrt(x_covariance(solution).diagonal()))
    limits = parameters.to_values(x + reach)
    power = np.array([p.range == (0, np.inf) for p in parameters.by_slot]) & ~parameters.is_logged
    with np.errstate(over="ignore"):
        limits[:, power] = x[power] * np.exp(reach[:, power] / x[power])
    return representable(solution, limits)


def representable(solution: Solution, limits: Floats) -> Floats:
    """NaN for an upper limit that has underflowed to 0, and a lower one that has overflowed."""
    is_lost = np.array([limits[0] == np.inf, limits[1] == 0]) & beyond_floats(solution)
    return np.where(is_lost, np.nan, limits)
