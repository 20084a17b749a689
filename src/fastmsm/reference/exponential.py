"""The exponential of a generator, with small entries as accurate as large ones.

`scipy.linalg.expm` errs by a rounding of the *largest* entry, which ruins the log of a small
probability. The safe route adds and multiplies only numbers that are not negative.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from fastmsm._kernels.interface import Floats, Probabilities
from fastmsm.reference.batches import Batch, Poll, identities, reachable
from fastmsm.reference.rates import generators

# Up to this cumulative hazard `expm` errs by about 1e-15, which is 1e-12 of the smallest entry.
EXPM_LARGEST_HAZARD = 20.0
EXPM_SMALLEST_ENTRY = 1e-3
# With at most 1/2 event expected, the terms past the longest path fall below 2^-15 / 15! = 2e-17.
EXTRA_TERMS = 15


def by_exponential(batch: Batch, poll: Poll) -> Probabilities:
    """The CONSTANT and CLOCK propagators: the exponential of the cumulative hazards."""
    rows, place = batch.distinct()
    cumulative = batch.rates[rows].cumulative(batch.start[rows], (batch.end - batch.start)[rows])
    matrices = exponentials(generators(batch.rates.layout, cumulative))
    return Probabilities(batch.left @ matrices[place] @ batch.right, 0)


def exponentials(stack: Floats) -> Floats:
    """exp of each of a stack of generators."""
    result = np.zeros_like(stack)
    reach = reachable(stack)
    mild = fastest_exit(stack) <= EXPM_LARGEST_HAZARD
    if mild.any():
        result[mild] = np.where(reach[mild], expm(stack[mild]), 0.0)
    unsafe = (reach & (result < EXPM_SMALLEST_ENTRY)).any(axis=(1, 2))
    if unsafe.any():
        result[unsafe] = safe_exponentials(stack[unsafe])
    return result


def safe_exponentials(stack: Floats) -> Floats:
    """Uniformisation over a short time, then squaring."""
    size = stack.shape[-1]
    fastest = fastest_exit(stack)
    squarings = np.maximum(np.frexp(fastest)[1] + 1, 0)
    shifted = np.ldexp(stack + fastest[:, None, None] * np.eye(size), -squarings[:, None, None])
    result = identities(len(stack), size)
    for order in range(size + EXTRA_TERMS, 0, -1):
        result = np.eye(size) + shifted @ result / order
    result = stochastic(result)  # this also undoes the shift
    for done in range(squarings.max()):
        rows = squarings > done
        result[rows] = stochastic(result[rows] @ result[rows])
    return result


def stochastic(matrices: Floats) -> Floats:
    """Rows scaled to sum to 1. Without it, each squaring would double the rounding error."""
    return np.asarray(matrices / matrices.sum(axis=-1, keepdims=True))


def fastest_exit(stack: Floats) -> Floats:
    return np.asarray(-np.diagonal(stack, axis1=-2, axis2=-1).min(axis=-1))
