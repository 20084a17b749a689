"""Each chain's gradient: differences for the hazards' parameters, algebra for the probabilities."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Chains, Floats, Formula, Layout
from fastmsm.reference.chains import Forward, logliks
from fastmsm.reference.intervals import Carrier

# The change in a log hazard. A fourth-order difference then errs by about 1e-13, and magnifies the
# noise of an integral only 1000 times, so that the gradient can be differenced in its turn.
STEP = 1e-3


def scores(carrier: Carrier, chains: Chains, phi: Floats) -> Floats:
    """Chains x phi, for chains that are possible at `phi`."""
    result = np.zeros((len(chains.first), len(phi)))
    if len(chains.entries):
        # No step suits a probability that may be 0, or tiny beside the other terms of its sum.
        _, result = Forward.of(carrier, chains, phi).backward(len(phi))
    sensitivity = _sensitivity(carrier.layout, chains, phi)
    for index in np.flatnonzero(sensitivity):
        shift = np.zeros_like(phi)
        shift[index] = step = 2 ** np.round(np.log2(STEP / sensitivity[index]))  # adds exactly
        near, far = (
            logliks(carrier, chains, phi + k * shift) - logliks(carrier, chains, phi - k * shift)
            for k in (1, 2)
        )
        result[:, index] += (8 * near - far) / (12 * step)
    lost = ~np.isfinite(result)  # a neighbouring point underflowed
    carrier.missed += int(lost.any(axis=1).sum())
    return np.where(lost, 0.0, result)


def _sensitivity(layout: Layout, chains: Chains, phi: Floats) -> Floats:
    """About how far a unit of each parameter moves a log hazard; 0 if it moves none."""
    sensitivity = np.zeros_like(phi)
    sensitivity[layout.rate_index] = 1
    times = np.append(chains.start, chains.end)
    log_times = np.abs(np.log(times[times > 0])).max(initial=1)
    for formula, index in zip(layout.formula, layout.shape_index, strict=True):
        if index < 0:
            continue
        if formula == Formula.GOMPERTZ:
            reach = np.abs(times).max(initial=0)
        elif formula == Formula.GAMMA:
            reach = max(1 / phi[index], phi[index] ** -0.5)
        else:
            reach = max(1 / phi[index], log_times)
        sensitivity[index] = max(sensitivity[index], reach)
    largest = np.abs(chains.z).max(axis=1, initial=0)
    np.maximum.at(sensitivity, layout.effect_index, largest[layout.effect_column])
    return sensitivity
