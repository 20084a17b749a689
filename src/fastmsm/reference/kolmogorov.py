"""The KOLMOGOROV propagator: dp/dt = p Q(t), for any hazards on any graph.

Every interval is mapped onto [0, 1], so that intervals of like difficulty are solved side by side
in one call of the solver.
"""

from __future__ import annotations

import threading
import warnings
from dataclasses import replace

import numpy as np
from scipy.integrate import odeint, solve_ivp

from fastmsm._kernels.interface import Floats, Probabilities
from fastmsm.reference.batches import Batch, Poll, reachable
from fastmsm.reference.exponential import fastest_exit, safe_exponentials
from fastmsm.reference.rates import EARLIEST, generators, quiet_until

RELATIVE = 1e-12
# Absolute tolerances. A row is solved again with the next one if what it wants is too small.
FLOORS = (1e-20, 1e-60, 1e-270)
LOOSEST = 1e-13  # the first is raised to this share of a guess at the smallest wanted entry
STIFF = 256.0  # events out of one state; an explicit method needs a step for every few
MOST_STEPS = 50_000
GROUP_SIZE = 4096  # unknowns in one call
# Until this share of any hazard has acted, the order of two moves matters only to its square.
QUIET = 1e-7

_LSODA = threading.Lock()  # older SciPy keeps its state in globals, and so does `catch_warnings`


def by_kolmogorov(batch: Batch, poll: Poll) -> Probabilities:
    cumulative = batch.rates.cumulative(batch.start, batch.end - batch.start)
    total = generators(batch.rates.layout, cumulative)
    reach, events = reachable(total), fastest_exit(total)
    possible = batch.left @ reach > 0
    wanted = possible @ batch.right

    # As if the generators commuted. This is exact for someone who cannot have moved at all.
    values = batch.left @ safe_exponentials(total) @ batch.right
    moved = possible @ np.maximum(total, 0) @ reach @ batch.right
    smallest = np.where(wanted > 0, values / wanted, 1).min(axis=(1, 2))
    first_floor = np.maximum(LOOSEST * smallest, FLOORS[0])

    rows, missed = np.flatnonzero(moved.any(axis=(1, 2))), 0
    for floor in (first_floor, *(np.full(len(batch), value) for value in FLOORS)):
        if not rows.size:
            break
        distinct, place = batch[rows].distinct(batch.left[rows])
        shared = np.ones(len(distinct))
        np.minimum.at(shared, place, floor[rows])
        vectors, failures = _solve(batch[rows[distinct]], events[rows[distinct]], shared, poll)
        values[rows] = (vectors[place] * possible[rows]) @ batch.right[rows]
        missed += failures
        too_small = values[rows].sum(axis=2) < 1e11 * floor[rows, None] * wanted[rows].sum(axis=2)
        rows = rows[too_small.any(axis=1)]
    return Probabilities(values, missed)


def _solve(batch: Batch, events: Floats, floor: Floats, poll: Poll) -> Probabilities:
    """`left @ P(start, end)`, in groups of rows that need about as many steps."""
    rates, vectors, missed = batch.rates, batch.left.copy(), 0
    level = np.frexp(np.maximum(events, 1))[1] // 2
    if rates.singular:
        # These are smooth in the log of time, which cannot start from 0.
        start, zero = batch.start.copy(), batch.start == 0
        if zero.any():
            start[zero] = quiet_until(rates[zero], batch.end[zero], QUIET)
            early = rates[zero].cumulative(batch.start[zero], start[zero])
            vectors[zero] = vectors[zero] @ safe_exponentials(generators(rates.layout, early))
            missed += int(((start[zero] == EARLIEST) & (early.sum(axis=1) > 1e-5)).sum())
        batch = replace(batch, start=start)
        level = 2 * level + (batch.end > 10 * start)

    if vectors.size < GROUP_SIZE // 8:  # so few that a second call costs more than idle steps
        level = (events >= STIFF).astype(level.dtype)

    size = max(GROUP_SIZE // vectors[0].size, 1)
    for alike in (np.flatnonzero(level == value) for value in np.unique(level)):
        for rows in np.split(alike, range(size, len(alike), size)):
            system = _System(batch[rows], poll)
            solver = system.stiff if events[rows].max() >= STIFF else system.explicit
            solution = solver(vectors[rows].ravel(), np.repeat(floor[rows], vectors[0].size))
            solution = np.maximum(solution.reshape(vectors[rows].shape), 0)
            # Nobody may be lost or gained. The NaN of a failed solver fails this too.
            kept = np.isclose(solution.sum(axis=2), vectors[rows].sum(axis=2), rtol=1e-9, atol=0)
            vectors[rows] = np.where(kept[:, :, None], solution, np.nan)
            missed += int((~kept).any(axis=1).sum())
    return Probabilities(vectors, missed)


class _System:
    """The equations of several intervals, as one system in x from 0 to 1."""

    def __init__(self, batch: Batch, poll: Poll) -> None:
        self.rates, self.start, self.shape = batch.rates, batch.start, batch.left.shape
        self.poll = poll
        self.in_logs = batch.rates.singular
        length = batch.end - batch.start
        self.span = np.log1p(length / batch.start) if self.in_logs else length
        layout = batch.rates.layout
        states = np.eye(layout.n_states)
        self.change = states[layout.target] - states[layout.source]  # edges x states

    def hazards(self, x: float) -> Floats:
        """For each unit of x."""
        if self.in_logs:
            time = self.start * np.exp(self.span * x)
            return self.rates.values(time) * (time * self.span)[:, None]
        return self.rates.values(self.start + self.span * x) * self.span[:, None]

    def slope(self, x: float, vectors: Floats) -> Floats:
        self.poll()
        layout = self.rates.layout
        at_risk = vectors.reshape(self.shape)[:, :, layout.source]
        flows = at_risk * self.hazards(x)[:, None, layout.hazard]
        return (flows.reshape(-1, len(self.change)) @ self.change).ravel()

    def bands(self, x: float, vectors: Floats) -> Floats:
        """The Jacobian, packed as `odeint` wants it: [i - j + states - 1, j]."""
        size = self.shape[2]
        source, target = np.indices((size, size))
        bands = np.zeros((2 * size - 1, *self.shape))
        matrices = generators(self.rates.layout, self.hazards(x))
        bands[target - source + size - 1, :, :, source] = matrices.transpose(1, 2, 0)[..., None]
        return bands.reshape(2 * size - 1, -1)

    def explicit(self, initial: Floats, floor: Floats) -> Floats:
        # The solver bounds the root mean square of the errors, in which one row's could hide.
        relative, floor = max(RELATIVE / initial.size**0.5, 3e-14), floor / initial.size**0.5
        solved = solve_ivp(
            self.slope, (0, 1), initial, "DOP853", [1], rtol=relative, atol=floor, first_step=0.01
        )
        return solved.y[:, 0] if solved.success else self.stiff(initial, floor)

    def stiff(self, initial: Floats, floor: Floats) -> Floats:
        width = self.shape[2] - 1
        with _LSODA, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a failure is counted, and reported by the caller
            path, report = odeint(  # type: ignore[call-overload]  # its stub forgets vector atol
                self.slope,
                initial,
                [0, 1],
                Dfun=self.bands,
                ml=width,
                mu=width,
                rtol=RELATIVE / 10,
                atol=floor,
                tcrit=[1],
                h0=1e-10 / max(self.hazards(0).max(), self.hazards(1).max(), 1),
                mxstep=MOST_STEPS,
                full_output=True,
                tfirst=True,
            )
        return np.where(report["message"] == "Integration successful.", path[1], np.nan)
