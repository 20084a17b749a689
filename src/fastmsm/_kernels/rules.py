"""Nodes and weights of the quadrature and collocation rules, on the interval from 0 to 1."""

from __future__ import annotations

from functools import cache
from math import comb

import numpy as np
from numpy.polynomial import legendre

GAUSS_NODES = 20
LOBATTO_NODES = (4, 6, 9)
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
    """Radau IIA: nodes, the row sums of D, then D (its Runge-Kutta matrix inverted) and weights."""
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
    parts.append(np.linalg.inv(derivative[1:, 1:])[-1])
    return [float(x) for x in np.concatenate(parts)]


@cache
def lobatto_rule(size: int) -> list[float]:
    """Nodes, and the matrices from values there to Legendre coefficients, and on to powers.

    As one matrix, they would magnify the rounding of the values.
    """
    inner = np.sort(legendre.Legendre.basis(size - 1).deriv().roots().real)
    nodes = np.concatenate([[-1], inner, [1]])
    powers = [
        [(-1) ** (i + j) * comb(j, i) * comb(i + j, i) for j in range(size)] for i in range(size)
    ]
    parts = [(nodes + 1) / 2, np.linalg.inv(legendre.legvander(nodes, size - 1)), powers]
    return [float(x) for part in parts for x in np.ravel(part)]
