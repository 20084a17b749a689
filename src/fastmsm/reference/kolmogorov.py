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
from fastmsm.reference.exponential import exponentials, fastest_exit
from fastmsm.reference.rates import EARLIEST, generators

RELATIVE = 1e-12
# Absolute tolerances. A row is solved again with the next one if what it wants is too small.
FLOORS = (1e-20, 1e-60, 1e-270)
STIFF = 256.0  # events out of one state; an explicit method needs a step for every few
MOST_STEPS = 100_000
GROUP_SIZE = 4096  # unknowns in one call
# Until this share of any hazard has acted, the order of two moves matters only to its square.
QUIET = 1e-7

_LSODA = threading.Lock()  # older SciPy keeps its state in globals, and so does `catch_warnings`


def by_kolmogorov(batch: Batch, poll: Poll) -> Probabilities:
    cumulative = batch.rates.cumulative(batch.start, batch.end - batch.start)
    total = generators(batch.rates.layout, cumulative)
    possible, events = batch.left @ reachable(total) > 0, fastest_exit(total)
    wanted = (possible @ batch.right).sum(axis=2)
    values = np.zeros((*wanted.shape, batch.right.shape[2]))

    rows, missed = np.flatnonzero(wanted.any(axis=1)), 0
    for floor in FLOORS:
        if not rows.size:
            break
        distinct, place = batch[rows].distinct(batch.left[rows])
        vectors, failures = _solve(batch[rows[distinct]], events[rows[distinct]], floor, poll)
        values[rows] = (np.maximum(vectors[place], 0) * possible[rows]) @ batch.right[rows]
        missed += failures
        rows = rows[(values[rows].sum(axis=2) < 1e10 * floor * wanted[rows]).any(axis=1)]
    return Probabilities(values, missed)


def _solve(batch: Batch, events: Floats, floor: float, poll: Poll) -> Probabilities:
    """`left @ P(start, end)`, in groups of rows that need about as many steps."""
    rates, vectors, missed = batch.rates, batch.left.copy(), 0
    level = np.frexp(np.maximum(events, 1))[1] // 2
    if rates.power_laws.any():
        # These are smooth in the log of time, which cannot start from 0.
        start, zero = batch.start.copy(), batch.start == 0
        if zero.any():
            start[zero] = rates[zero].quiet_until(batch.end[zero], QUIET)
            early = rates[zero].cumulative(batch.start[zero], start[zero])
            vectors[zero] = vectors[zero] @ exponentials(generators(rates.layout, early))
            missed += int(((start[zero] == EARLIEST) & (early.sum(axis=1) > 1e-5)).sum())
        batch = replace(batch, start=start)
        level = 2 * level + (batch.end > 10 * start)

    size = max(GROUP_SIZE // vectors[0].size, 1)
    for alike in (np.flatnonzero(level == value) for value in np.unique(level)):
        for rows in np.split(alike, range(size, len(alike), size)):
            system = _System(batch[rows], poll)
            solver = system.stiff if events[rows].max() >= STIFF else system.explicit
            solution = solver(vectors[rows].ravel(), floor)
            if solution is None:
                vectors[rows], missed = np.nan, missed + len(rows)
            else:
                vectors[rows] = solution.reshape(vectors[rows].shape)
    return Probabilities(vectors, missed)


class _System:
    """The equations of several intervals, as one system in x from 0 to 1."""

    def __init__(self, batch: Batch, poll: Poll) -> None:
        self.rates, self.start, self.shape = batch.rates, batch.start, batch.left.shape
        self.poll = poll
        self.in_logs = bool(batch.rates.power_laws.any())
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

    def explicit(self, initial: Floats, floor: float) -> Floats | None:
        # The solver bounds the root mean square of the errors, in which one row's could hide.
        relative = max(RELATIVE / initial.size**0.5, 3e-14)
        solved = solve_ivp(
            self.slope, (0, 1), initial, "DOP853", [1], rtol=relative, atol=floor, first_step=0.01
        )
        return solved.y[:, 0] if solved.success else self.stiff(initial, floor)

    def stiff(self, initial: Floats, floor: float) -> Floats | None:
        width = self.shape[2] - 1
        with _LSODA, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a failure is counted, and reported by the caller
            path, report = odeint(
                self.slope,
                initial,
                [0, 1],
                Dfun=self.bands,
                ml=width,
                mu=width,
                rtol=RELATIVE / 10,
                atol=floor,
                tcrit=[1],
                h0=1e-10 / max(self.hazards(0).max(), 1),
                mxstep=MOST_STEPS,
                full_output=True,
                tfirst=True,
            )
        solved = report["message"] == "Integration successful." and np.isfinite(path).all()
        return np.asarray(path[1]) if solved else None
