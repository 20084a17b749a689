"""Each chain's gradient: differences for the hazards' parameters, algebra for the probabilities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Chains, Floats, Hazards, Layout
from fastmsm.model.families.base import Values
from fastmsm.model.rates import Rates
from fastmsm.reference.chains import Forward, logliks
from fastmsm.reference.intervals import Carrier

# The change in a log hazard. A fourth-order difference then errs by about 1e-13, and magnifies the
# noise of an integral only 1000 times, so that the gradient can be differenced in its turn.
STEP = 1e-3


def scores(carrier: Carrier, chains: Chains, phi: Floats) -> Floats:
    """Chains x phi, for chains that are possible at `phi`."""
    result = np.zeros((len(chains.first), len(phi)))
    if len(chains.entries) or chains.terms is not None:
        # No step suits a probability that may be 0, or tiny beside the other terms of its sum.
        result = Forward.of(carrier, chains, phi).backward().by_records
    sensitivity = sensitivities_by_phi(
        carrier.layout, phi, np.append(chains.start, chains.end), chains.z
    )
    for index in np.flatnonzero(sensitivity):
        along = np.arange(len(phi)) == index
        result[:, index] += slope(
            lambda shift: logliks(carrier, chains, phi + shift), along, sensitivity[index]
        )
    lost = ~np.isfinite(result)  # a neighbouring point underflowed
    carrier.missed += int(lost.any(axis=1).sum())
    return np.where(lost, 0.0, result)


def hazards_with_slopes(layout: Layout, phi: Floats, time: Floats, z: Floats) -> Hazards:
    """See `interface.Kernel.hazards`."""
    rates, base = Rates.of(layout, phi, z), phi[layout.slots]
    per_phi = np.where(layout.is_positive, rates.arguments / base, 1)
    slopes = [
        slope(
            lambda shift: replace(rates, arguments=rates.arguments + shift).log_hazards(time),
            along,
            sensitivity[:, None],
        )
        for along, sensitivity in zip(
            np.eye(base.shape[1]), _by_argument(rates, time).T, strict=True
        )
    ]
    is_open = rates.open_at(time)
    slopes_by_phi = np.where(layout.slots.T[:, None] >= 0, slopes * per_phi.transpose(2, 0, 1), 0)
    slopes_by_phi[~np.isfinite(slopes_by_phi)] = 0  # where a hazard is 0
    return Hazards(np.where(is_open, rates.values(time), 0), np.where(is_open, slopes_by_phi, 0))


def slope(function: Callable[[Floats], Floats], along: Values, sensitivity: Values) -> Floats:
    """The derivative of a function of a shift, `along` a direction."""
    step = 2 ** np.round(np.log2(STEP / sensitivity))  # a power of 2 adds exactly
    near, far = (function(k * step * along) - function(-k * step * along) for k in (1, 2))
    return np.asarray((8 * near - far) / (12 * np.squeeze(step)))


def _by_argument(rates: Rates, times: Floats) -> Floats:
    """Hazards x width: about how far a unit of each argument moves a log hazard."""
    found = np.ones(rates.layout.slots.shape)
    for h, family in enumerate(rates.layout.families):
        for j, each in enumerate(family.sensitivities(times, *rates.arguments_of(h))):
            found[h, j] = np.max(each, initial=1e-300)
    return found


def sensitivities_by_phi(layout: Layout, phi: Floats, times: Floats, z: Floats) -> Floats:
    """About how far a unit of each parameter moves a log hazard; 0 if it moves none."""
    rates = Rates.of(layout, phi, z)
    by_predictor = _by_argument(rates, times)
    by_predictor *= np.where(layout.is_positive, rates.arguments.max(axis=0), 1)
    by_slot = by_predictor / np.where(layout.is_positive, phi[layout.slots], 1)
    found = np.zeros(len(phi) + 1)
    np.maximum.at(found, layout.slots, by_slot)
    for slot in layout.shares[layout.shares[:, 0] >= 0, 0]:
        found[slot] = 1 / min(phi[slot], 1 - phi[slot]) if 0 < phi[slot] < 1 else 0
    for index, column, predictor in zip(
        layout.effect_index, layout.effect_column, layout.effect_predictor, strict=True
    ):
        moved = by_predictor[layout.slot_predictors == predictor].max(initial=1)
        found[index] = max(found[index], moved * np.abs(z[column]).max())
    return found[:-1]


_slope, _by_phi = slope, sensitivities_by_phi
