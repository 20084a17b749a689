"""The gradient of the rows' factors, from the chance of each state given all the data."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Chains, Floats

_NEARLY_ZERO = 1e-150


def with_slopes_at_zero(chains: Chains, phi: Floats) -> Floats:
    """A probability of 0 has a derivative, which that of its log keeps only just above 0."""
    phi, index = phi.copy(), chains.entries[:, 0]
    phi[index] = np.maximum(phi[index], _NEARLY_ZERO)
    return phi


def record_scores(
    chains: Chains, phi: Floats, first_states: Floats, states: Floats, by_given: Floats
) -> Floats:
    """chains x phi, from the derivatives by the logs of the first vectors and of the factors, and
    by the rows `given` themselves."""
    by_step, opening = np.zeros((len(phi), len(chains.start))), chains.offsets[:-1]
    first, seen = chains.rows_at(phi, chains.first, opening), chains.rows_at(phi, chains.outcome)
    by_first = np.divide(first_states, first, np.zeros_like(first), where=first > 0)
    by_seen = np.divide(states, seen, np.zeros_like(seen), where=seen > 0)

    def by_cell(row: int, state: int) -> Floats:
        slopes: Floats = (chains.outcome == row) * by_seen[:, state]
        slopes += (chains.given == row) * by_given[:, state]
        slopes[opening] += (chains.first == row) * by_first[:, state]
        return slopes

    for index, row, state in chains.entries:
        by_step[index] += by_cell(row, state)
    if (terms := chains.terms) is not None:
        values = terms.values_at(phi, chains.y)
        slopes = terms.slopes(values, chains.y, states)[0]
        for value, row, state in terms.entries:
            slopes[value] += by_cell(row, state) * values[value]
        for start, stop in terms.mixes:
            slopes[start:stop] -= slopes[start:stop].sum(axis=0) * values[start:stop]
        for value, index, column in terms.effects:
            by_step[index] += slopes[value] * chains.y[column]
        for slope, (index, is_logged) in zip(slopes, terms.values, strict=True):
            by_step[index] += slope / (phi[index] or np.inf) if is_logged else slope
    return np.asarray(np.add.reduceat(by_step, opening, axis=1).T)
