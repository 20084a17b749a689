"""[exp(M τ) w] at one state, as a quick function of τ: the convolution's second factor."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from math import exp
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.reference.exponential import fastest_exit, safe_exponentials, stochastic

# With at most 2 events expected, the terms past the longest path fall below 2^24 / 24! = 3e-17.
CELL_EVENTS = 2.0
EXTRA_TERMS = 24


class Outlook(NamedTuple):
    one: Callable[[float], float]
    many: Callable[[Floats], Floats]


class Modes(NamedTuple):
    """The outlook from `state` is the sum over modes of `sizes[state] * exp(exponents * τ)`."""

    exponents: Floats  # rows x modes
    sizes: Floats  # rows x columns of w x states x modes
    rounding: Floats  # rows: a bound on the error as a share of max(w); infinite if of no use


def factor(later: Floats, weights: Floats, length: Floats) -> Modes:
    """Diagonalise a stack of generators, for times up to `length`."""
    exponents, vectors = np.linalg.eig(later)
    real = (exponents.imag == 0).all(axis=1)
    exponents, vectors = np.minimum(exponents.real, 0), vectors.real
    condition = np.where(real, np.linalg.cond(vectors, 1), np.inf)
    rounding = np.finfo(float).eps * condition * (1 + fastest_exit(later) * length)
    useless = ~(rounding < 1)  # tied rates leave no basis of eigenvectors
    vectors[useless], rounding[useless] = np.eye(later.shape[-1]), np.inf
    sizes = np.einsum("nsm,nmc->ncsm", vectors, np.linalg.solve(vectors, weights))
    return Modes(exponents, sizes, rounding)


def by_modes(exponents: list[float], sizes: list[float]) -> Outlook:
    """The quick way. Its terms may cancel."""
    terms = [(size, exponent) for size, exponent in zip(sizes, exponents, strict=True) if size]

    def outlook(time: float) -> float:
        total = 0.0
        for size, exponent in terms:
            total += size * exp(exponent * time)
        return total

    return Outlook(outlook, lambda times: np.exp(times[..., None] * exponents) @ sizes)


def by_series(later: Floats, state: int, weights: Floats, length: float) -> Outlook:
    """The safe way, in which no term is negative.

    Time is cut into cells. Powers of one cell's matrix carry w to the start of a cell, and the
    series of uniformisation, a polynomial, covers the rest.
    """
    size = len(later)
    pace = max(float(fastest_exit(later)), 1 / length)
    jump = np.eye(size) + later / pace
    series = np.zeros((size + EXTRA_TERMS, size))
    series[0, state] = 1
    for order in range(1, len(series)):
        series[order] = series[order - 1] @ jump / order

    doublings: list[Floats] = []  # the matrices of 1, 2, 4, ... cells
    if length * pace >= CELL_EVENTS:
        doublings.append(safe_exponentials(later[None] * (CELL_EVENTS / pace))[0])
        for _ in range(int(length * pace / CELL_EVENTS).bit_length()):
            doublings.append(stochastic(doublings[-1] @ doublings[-1]))

    @cache
    def carried(cells: int) -> Floats:
        if cells == 0:
            return weights
        last_bit = cells & -cells
        return np.asarray(doublings[last_bit.bit_length() - 1] @ carried(cells - last_bit))

    @cache
    def polynomial(cells: int) -> list[float]:
        coefficients: list[float] = (series @ carried(cells))[::-1].tolist()
        return coefficients

    def outlook(time: float) -> float:
        cells, events = divmod(min(time, length) * pace, CELL_EVENTS)
        total = 0.0
        for coefficient in polynomial(int(cells)):
            total = total * events + coefficient
        return total * exp(-events)

    return Outlook(outlook, np.vectorize(outlook, [float]))
