"""The loops over chains for clocks that restart. `semi_markov/` has the method.

This file is built once for each instruction set.
"""

import numpy as np

from fastmsm._kernels.interface import Order

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, isfinite
from libc.string cimport memset

from fastmsm._kernels.lanes cimport (
    LANES,
    Rows,
    clear,
    fetch,
    if_positive,
    lane_sum,
    set_run,
    splat,
    vabs,
    vec,
)
from fastmsm._kernels.process cimport Process, init_process, set_phi
from fastmsm._kernels.records cimport doubles, ints, read_record, set_record_phi
from fastmsm._kernels.semi_markov.arena cimport vectors_in
from fastmsm._kernels.semi_markov.forecast cimport Forecast, init_forecast, look_ahead
from fastmsm._kernels.semi_markov.history cimport History
from fastmsm._kernels.semi_markov.one_visit cimport OneVisit, is_open, survey, take_one_visit
from fastmsm._kernels.semi_markov.passes cimport (
    Passes,
    Steps,
    chain_loglik,
    chain_scores,
    init_passes,
)
from fastmsm._kernels.semi_markov.tanh_sinh cimport LEVELS
from fastmsm._kernels.workspace cimport Workspace, must_stop, release, take, take_vecs

levels = LEVELS


cdef bint poll_engine(void* engine) noexcept nogil:
    with gil:
        return (<Engine> engine).was_interrupted()


cdef class Engine:
    """A layout's hazards, the room to work in, and the watch for Ctrl-C."""

    cdef Workspace space
    cdef Process process
    cdef Passes* passes
    cdef object poll, interruption

    def __init__(self, layout, plan, poll):
        self.poll = poll
        self.space.owner, self.space.poll = <void*> self, poll_engine
        self.passes = <Passes*> memset(take(&self.space, sizeof(Passes)), 0, sizeof(Passes))
        init_process(&self.process, &self.space, layout, plan.graph)
        init_passes(self.passes, &self.space, &self.process, plan, layout.tolerance)

    def __dealloc__(self):
        release(&self.space)

    cdef bint was_interrupted(self) noexcept:
        try:
            PyErr_CheckSignals()
            if self.poll is not None:
                self.poll()
        except BaseException as error:
            self.interruption = error
        return self.interruption is not None

    cdef int finish(self) except -1:
        interruption, self.interruption = self.interruption, None
        self.space.interrupted = False
        if interruption is not None:
            raise interruption
        return 0

    cdef const double* covariates(self, object z, Py_ssize_t n_steps) except? NULL:
        if len(z) < self.process.n_columns:
            raise ValueError(f"expected {self.process.n_columns} covariates, not {len(z)}")
        return doubles(z, len(z) * n_steps)


cdef class Sums(Engine):
    """`score` and `contributions` of `interface.Kernel`, as plain tuples."""

    cdef int n_phi
    cdef int missed
    cdef OneVisit* one_visit
    cdef bint takes_shortcut
    # Of the batch in hand, with a chain in each lane.
    cdef vec weight
    cdef vec loglik
    cdef vec* scores
    cdef vec* spread  # one chain's scores, over all the lanes
    cdef vec* gradient
    cdef vec* outer
    cdef object table

    def __init__(self, layout, plan, poll):
        cdef int n = layout.n_phi
        super().__init__(layout, plan, poll)
        self.one_visit = <OneVisit*> take(&self.space, sizeof(OneVisit))
        memset(self.one_visit, 0, sizeof(OneVisit))
        self.n_phi, self.gradient = n, take_vecs(&self.space, n)
        self.scores, self.spread = take_vecs(&self.space, n), take_vecs(&self.space, n)
        self.outer = take_vecs(&self.space, n * (n + 1) // 2)

    cdef int read(self, object chains) except -1:
        cdef Steps* d = &self.passes.steps
        cdef Py_ssize_t n = len(chains.start)
        self.table = read_record(&self.passes.record, &self.space, chains, self.process.n_states)
        d.n_chains, d.weight = len(chains.first), doubles(chains.weight, len(chains.first))
        d.start, d.end = doubles(chains.start, n), doubles(chains.end, n)
        d.entered = d.start if chains.entered is None else doubles(chains.entered, n)
        d.given, d.ending = ints(chains.given, n), ints(chains.ending, n)
        d.z = self.covariates(chains.z, n)
        with nogil:
            survey(self.one_visit, &self.passes.crossing.exits, &self.passes.record, d)
        return 0

    cdef int use(self, const double* phi) except -1 nogil:
        set_phi(&self.process, phi)
        set_record_phi(&self.passes.record, phi)
        self.missed, self.takes_shortcut = 0, is_open(self.one_visit)
        return 0

    cdef int run_batch(self, Py_ssize_t first, bint slopes, bint summing) except -1 nogil:
        """A sum passes over chains of weight 0, and needs no more once one has failed."""
        cdef const Steps* d = &self.passes.steps
        cdef int i, j, n_lanes = min(d.n_chains - first, LANES)
        cdef double loglik
        cdef Rows rows
        set_run(&rows, first, d.n_chains)
        self.weight = fetch(d.weight, &rows)
        for i in range(n_lanes, LANES):
            (<double*> &self.weight)[i] = 0
        clear(self.scores, self.n_phi)
        if self.takes_shortcut and take_one_visit(
            self.one_visit, &self.process, &self.passes.record, d, &rows, slopes,
            self.passes.by_state, &self.loglik, self.scores,
        ):
            must_stop(&self.space, 500)
            return 0
        self.loglik = splat(0.0)
        for i in range(n_lanes):
            if summing and d.weight[first + i] == 0:
                continue
            loglik = chain_loglik(self.passes, first + i)
            self.missed += self.passes.missed
            (<double*> &self.loglik)[i] = loglik
            if summing and (self.missed or not isfinite(loglik)):
                break
            if slopes and isfinite(loglik):
                clear(self.spread, self.n_phi)
                chain_scores(self.passes, first + i, self.spread)
                for j in range(self.n_phi):
                    (<double*> self.scores)[j * LANES + i] = lane_sum(self.spread[j])
        return 0

    cdef double total(self, bint slopes, bint information) except? -1 nogil:
        """The weighted log-likelihood, leaving the other sums in their lanes."""
        cdef vec size, weighted, loglik = splat(0.0), zero = splat(0.0)
        cdef vec* outer
        cdef Py_ssize_t v, first
        cdef int i, j
        clear(self.gradient, self.n_phi)
        for v in range(vectors_in(self.passes.steps.n_chains)):
            first = v * LANES
            self.run_batch(first, slopes, True)
            size = vabs(self.weight)
            loglik += if_positive(size, self.weight * self.loglik, zero)
            if self.missed or self.space.interrupted or not isfinite(lane_sum(loglik)):
                return -INFINITY
            outer = self.outer
            for i in range(self.n_phi if slopes else 0):
                self.scores[i] = if_positive(size, self.scores[i], zero)
                weighted = self.weight * self.scores[i]
                self.gradient[i] += weighted
                if information:
                    for j in range(i + 1):
                        outer[j] += weighted * self.scores[j]
                    outer += i + 1
        return lane_sum(loglik)

    def score(self, chains, points, order):
        cdef int i, j, point, n = self.n_phi, n_points = len(points)
        cdef bint slopes = order >= Order.GRADIENT, outer = order >= Order.INFORMATION
        found = np.zeros(n_points), np.zeros((n_points, n)), np.zeros((n, n))
        misses = np.zeros(n_points, np.int32)
        cdef double[::1] loglik = found[0]
        cdef double[:, ::1] gradient = found[1], information = found[2]
        cdef int[::1] missed = misses
        cdef const double* phi = doubles(points, n_points * n)
        self.read(chains)
        with nogil:
            clear(self.outer, n * (n + 1) // 2)
            for point in range(n_points):
                self.use(phi + point * n)
                loglik[point] = self.total(slopes, outer and point == 0)
                missed[point] = self.missed
                for i in range(n if isfinite(loglik[point]) else 0):
                    gradient[point, i] = lane_sum(self.gradient[i])
                if self.space.interrupted:
                    break
            for i in range(n if outer else 0):
                for j in range(i + 1):
                    information[i, j] = lane_sum(self.outer[i * (i + 1) // 2 + j])
                    information[j, i] = information[i, j]
        self.finish()
        return (*found, misses)

    def contributions(self, chains, phi, order):
        cdef Py_ssize_t v, first, n = len(chains.first)
        cdef bint slopes = order >= Order.GRADIENT
        cdef int i, j
        found = np.empty(n), np.zeros((n, self.n_phi))
        cdef double[::1] loglik = found[0]
        cdef double[:, ::1] scores = found[1]
        self.read(chains)
        self.use(doubles(phi, self.n_phi))
        with nogil:
            for v in range(vectors_in(n)):
                first = v * LANES
                self.run_batch(first, slopes, False)
                if self.space.interrupted:
                    break
                for i in range(min(n - first, LANES)):
                    loglik[first + i] = (<const double*> &self.loglik)[i]
                    for j in range(self.n_phi if slopes else 0):
                        scores[first + i, j] = (<const double*> self.scores)[j * LANES + i]
        self.finish()
        found[0][np.isnan(found[0])] = -np.inf
        return (*found, self.missed)


cdef class Forecasts(Engine):
    """One person's future, on any graph."""

    cdef Forecast forecast
    cdef int n_phi

    def __init__(self, layout, plan, poll):
        super().__init__(layout, plan, poll)
        self.n_phi = layout.n_phi
        init_forecast(&self.forecast, self.passes, plan.has_cycle)

    def follow(self, phi, first, double entered, edges, z, times, double length, int level):
        """Times x 3 x (states, then edges): see `forecast.report`. NaN where it gave up.

        The covariates `z[:, i]` hold from `edges[i]` to the next. The times are in order and
        after the first edge, and `length` is that of the first piece to try.
        """
        cdef History* h = &self.passes.history
        cdef int n_times = len(times)
        cdef const double* at = doubles(times, n_times)
        found = np.full((n_times, 3, self.forecast.n_curves), np.nan)
        cdef double* out = <double*> doubles(found, found.size)
        if not 0 <= level < LEVELS:
            raise ValueError(f"there is no level {level}")
        h.n_steps, h.entered, h.start = len(edges) - 1, entered, doubles(edges, len(edges))
        h.end, h.first = h.start + 1, <double*> doubles(first, self.process.n_states)
        h.n_rows, h.z = h.n_steps, self.covariates(z, h.n_steps)
        set_phi(&self.process, doubles(phi, self.n_phi))
        with nogil:
            look_ahead(&self.forecast, self.passes, level, length, at, n_times, out)
        self.finish()
        return found
