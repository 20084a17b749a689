"""Nodes and weights of the quadrature and collocation rules, on the interval from 0 to 1."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

GAUSS_NODES = 20
RADAU_STAGES = 7
RADAU_CHECK_STAGES = 6


@cache
def gauss_rule() -> list[float]:
    """Nodes, weights, and two null rules that apply to an integrand already times the weights.

    The null rules give the two highest Legendre coefficients, scaled to match the error of the
    Gauss rule with half the nodes. One is odd and one even, so that both can't vanish by chance.
    """
    nodes, weights = legendre.leggauss(GAUSS_NODES)
    null_rules = [
        0.2 * (2 * degree + 1) * legendre.Legendre.basis(degree)(nodes)
        for degree in (GAUSS_NODES - 1, GAUSS_NODES - 2)
    ]
    return [float(x) for x in np.concatenate([(nodes + 1) / 2, weights / 2, *null_rules])]


@cache
def radau_rule(stages: int) -> list[float]:
    """Radau IIA: its nodes, the row sums of D, then D, the inverse of its Runge-Kutta matrix."""
    polynomial = legendre.Legendre.basis(stages) - legendre.Legendre.basis(stages - 1)
    roots = np.sort(polynomial.roots().real)
    roots -= polynomial(roots) / polynomial.deriv()(roots)
    nodes = np.concatenate([[0], (roots[:-1] + 1) / 2, [1]])
    # D differentiates the polynomial through the step's start and its stages.
    gaps = nodes[:, None] - nodes + np.eye(stages + 1)
    spread = gaps.prod(axis=1)
    derivative = spread[:, None] / spread / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    parts = [nodes[1:], -derivative[1:, 0], derivative[1:, 1:].ravel()]
    return [float(x) for x in np.concatenate(parts)]
