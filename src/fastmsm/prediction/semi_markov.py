"""Clocks that restart: whether one clock will do, and which means are infinite."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Layout
from fastmsm.graphs import reachable
from fastmsm.model.rates import Rates
from fastmsm.prediction import restarting
from fastmsm.prediction.long_run import FINITE_ABOVE
from fastmsm.prediction.propagation import People
from fastmsm.prediction.tails import decay_powers


def one_clock(layout: Layout, people: People) -> Floats | None:
    """By row: a shift of time that makes the process a Markov one, if there is such a shift.

    There is where no clock can restart again, and the others agree with it or need no clock.
    """
    entered = people.start if people.entered is None else people.entered
    own = layout.restarts[layout.hazard]
    timeless = layout.flags("is_constant") & ~layout.flags("is_known")
    timeless &= np.isinf(layout.opens) & np.isinf(layout.closes)
    if np.isin(layout.source[own], layout.target).any():
        return None
    return entered if timeless[layout.hazard[~own]].all() or not entered.any() else None


def solve(
    what: str, layout: Layout, phi: Floats, people: People, engine: str, threads: int
) -> Floats:
    """rows x states, or for moves rows x hazards. No integral can tell an infinite mean."""
    found = restarting.solve(what, layout, phi, people, engine, threads)
    if what != "time" or not (endless := np.isinf(people.end)).any():
        return found
    has_no_mean = _has_no_mean(layout, phi, people.initial, people.z_at(people.end))
    return np.where(has_no_mean & endless[:, None], np.inf, found)


def _has_no_mean(layout: Layout, phi: Floats, initial: Floats, z: Floats) -> Flags:
    """rows x states: those that can be reached, and where one stay has no finite mean."""
    k, n = layout.n_states, len(initial)
    lost = np.full_like(layout.target, k)
    stays = replace(layout, n_states=k + 1, target=lost, landing=lost)
    powers = decay_powers(stays, phi, np.ones((n, k + 1)), np.full(n, -np.inf), z)[:, :k]
    acts = (
        Rates.of(layout, phi, z).cumulative_hazards(np.zeros(n), np.full(n, 1e100)).max(axis=0) > 0
    )
    live = acts[layout.hazard]
    reach = reachable(k, zip(layout.source[live], layout.target[live], strict=True))
    return np.asarray(((initial > 0) @ reach) & (powers <= FINITE_ABOVE))
