"""The CONVOLUTION propagator: only the moves out of the root vary with time.

With M the generator of the later states and f the density of leaving the root for state j,

    P(s, t)[root] . w = S(s, t) w[root] + the sum over exits of ∫ f(u) [exp(M (t - u)) w][j] du.

That is one integral for each exit and each wanted w, and none where w cannot be reached.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import repeat

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Positions, Probabilities
from fastmsm.reference import later_states
from fastmsm.reference.batches import Batch, Poll, reachable
from fastmsm.reference.exponential import exponentials, fastest_exit
from fastmsm.reference.onset import Onset
from fastmsm.reference.rates import generators

ROUNDING_ALLOWED = 1e-10  # the share of a result that may be lost to eigenvectors
# `quad`'s outermost node is 1/460 of the way in, so it sees a boundary layer of 1/200.
MOST_EVENTS = 200.0
STEEPEST = 20.0  # see `Family.steepness`


def by_convolution(batch: Batch, poll: Poll) -> Probabilities:
    rows, place = batch.distinct(batch.left, batch.right)
    batch = batch[rows]
    layout, length = batch.rates.layout, batch.end - batch.start
    constant = replace(batch.rates, acting=batch.rates.acting & layout.flags("is_constant"))
    later = generators(layout, constant.values(batch.end))
    later[:, layout.root] = 0

    values = np.zeros((len(batch), batch.left.shape[1], batch.right.shape[2]))
    in_root = batch.left[:, :, layout.root]
    outside = np.where(np.arange(layout.n_states) == layout.root, 0.0, batch.left)
    some = outside.any(axis=(1, 2))
    if some.any():
        matrices = exponentials(later[some] * length[some, None, None])
        values[some] = outside[some] @ matrices @ batch.right[some]

    some, missed = in_root.sum(axis=1) > 0, 0
    if some.any():
        from_root, missed = _from_root(batch[some], later[some], poll)
        values[some] += in_root[some, :, None] * from_root[:, None, :]
    return Probabilities(values[place], missed)


def _from_root(batch: Batch, later: Floats, poll: Poll) -> Probabilities:
    """`P(start, end)[root] @ right`: rows x columns."""
    layout = batch.rates.layout
    edges = (layout.source == layout.root) & batch.rates.acting[layout.hazard]
    hazards, targets = layout.hazard[edges].astype(np.intp), layout.target[edges].astype(np.intp)
    acting = np.isin(np.arange(layout.n_hazards), hazards)
    batch = replace(batch, rates=replace(batch.rates, acting=acting))
    cumulative = batch.rates.cumulative(batch.start, batch.end - batch.start)[:, hazards]
    values = np.exp(-cumulative.sum(axis=1, keepdims=True)) * batch.right[:, layout.root]

    # Rows x exits x columns: the most that each integral can come to.
    leads = reachable(later.max(axis=0))[targets]
    ceiling = np.minimum(cumulative, 1)[:, :, None] * (leads @ batch.right > 0)
    ceiling *= batch.right.max(axis=1, keepdims=True)
    some, missed = ceiling.any(axis=(1, 2)), 0
    if some.any():
        moved, missed = _integrals(batch[some], later[some], hazards, targets, ceiling[some], poll)
        values[some] += moved
    return Probabilities(values, missed)


def _integrals(
    batch: Batch, later: Floats, hazards: Positions, targets: Positions, ceiling: Floats, poll: Poll
) -> Probabilities:
    length, fastest = batch.end - batch.start, fastest_exit(later)
    rates, families = batch.rates, batch.rates.layout.families
    by_exit = (
        zip(repeat(families[h]), rates.log_factor[:, h].tolist(), rates.arguments_of(h).T.tolist())
        for h in hazards.tolist()
    )
    spans = (part.tolist() for part in (batch.start, length, fastest, _peaked(batch, fastest)))
    onsets = list(map(Onset, map(list, zip(*by_exit, strict=True)), *spans))
    modes = later_states.factor(later, batch.right, length)

    values, missed = np.zeros((len(batch), batch.right.shape[2])), 0
    for row, way, column in np.argwhere(ceiling).tolist():
        poll()
        onset, target = onsets[row], targets[way]
        value, met = 0.0, False
        if modes.rounding[row] < ROUNDING_ALLOWED:
            sizes = modes.sizes[row, column, target].tolist()
            value, met = onset.integrate(
                way, later_states.by_modes(modes.exponents[row].tolist(), sizes)
            )
            met &= modes.rounding[row] * ceiling[row, way, column] < ROUNDING_ALLOWED * value
        if not met:
            safe = later_states.by_series(
                later[row], target, batch.right[row, :, column], onset.length
            )
            value, met = onset.integrate(way, safe)
        values[row, column] += value
        missed += not met
    return Probabilities(values, missed)


def _peaked(batch: Batch, fastest_later: Floats) -> Flags:
    """The rows in which `quad`, left to itself, might step over the bulk of the integrand."""
    rates, length = batch.rates, batch.end - batch.start
    # A small factor hides a sharp feature from the cumulative hazard, but not from the integrand.
    unhidden = replace(rates, log_factor=np.maximum(rates.log_factor, 0))
    peaked = unhidden.cumulative(batch.start, length).sum(axis=1) > MOST_EVENTS
    peaked |= unhidden.cumulative(batch.start, length / MOST_EVENTS).sum(axis=1) > 1
    peaked |= fastest_later * length > MOST_EVENTS
    peaked |= (rates.log_factor[:, rates.acting] > 200).any(axis=1)  # the rest may underflow
    for h in np.flatnonzero(rates.acting).tolist():
        peaked |= rates.layout.families[h].steepness(length, *rates.arguments_of(h)) > STEEPEST
    if rates.singular:
        # `quad` would extrapolate towards a pole just before the start as if it were on it.
        peaked |= (batch.start > 0) & (batch.start < length / MOST_EVENTS)
    return np.asarray(peaked)
