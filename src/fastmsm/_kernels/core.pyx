"""The compiled engine: arrays in, loops over batches of subjects without the GIL, arrays out.

This file is built once for each instruction set. `compiled.py` picks one.
"""

import numpy as np

from fastmsm._kernels.interface import (
    Contributions,
    Expectation,
    Hazards,
    Order,
    Probabilities,
    Score,
)
from fastmsm._kernels.plan import plan_for

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, isfinite
from libc.stdint cimport intptr_t

from fastmsm._kernels.chains cimport (
    Batch,
    Data,
    init_batch,
    open_batch,
    read_chains,
    run_backward,
    run_forward,
)
from fastmsm._kernels.dated cimport Dated, init_dated, take_dated
from fastmsm._kernels.hazards cimport Point
from fastmsm._kernels.interval cimport Interval, begin, forward, init_interval, matrix
from fastmsm._kernels.lanes cimport (
    LANES,
    Rows,
    all_at_most,
    clear,
    copy,
    fetch,
    gather,
    if_positive,
    lane,
    lane_sum,
    load,
    set_run,
    splat,
    vabs,
    vec,
    vexp,
)
from fastmsm._kernels.log_chains cimport needs_logs, run_in_logs
from fastmsm._kernels.process cimport (
    READ,
    Argument,
    Need,
    Process,
    hazards_at,
    set_covariates,
    slope_by_phi,
)
from fastmsm._kernels.records cimport doubles, ints, set_record_phi
from fastmsm._kernels.shortcut cimport Shortcut, open_shortcut, survey_chains, take_shortcut
from fastmsm._kernels.tally cimport Tally
from fastmsm._kernels.workspace cimport Workspace, must_stop, release, take, take_vecs

lanes = LANES


cdef enum:
    HELD = 4  # batches whose scores join the outer product at once, as it outgrows the cache


cdef inline void scatter(
    const vec* values, Py_ssize_t width, int n_lanes, double* out
) noexcept nogil:
    cdef Py_ssize_t j
    cdef int i
    for i in range(n_lanes):
        for j in range(width):
            out[i * width + j] = (<const double*> values)[j * LANES + i]


cdef bint poll_kernel(void* kernel) noexcept nogil:
    with gil:
        return (<Kernel> kernel).was_interrupted()


cdef class Kernel:
    """See `interface.Kernel`."""

    cdef Workspace space
    cdef Interval* interval
    cdef Process* process
    cdef Batch* batch
    cdef Data data
    cdef Shortcut shortcut
    cdef Dated dated
    cdef double batch_effort
    cdef double nodes_per_step  # in the latest E-step
    cdef vec* gradient
    cdef vec* outer
    cdef vec* held  # phi x HELD: scores that wait for `outer`. Then the same, weighted.
    cdef vec* room  # a matrix
    cdef object poll, interruption, table, layout

    def __init__(self, layout, poll=None):
        self.poll, self.layout = poll, layout
        self.space.owner, self.space.poll = <void*> self, poll_kernel
        self.interval = <Interval*> take(&self.space, sizeof(Interval))
        self.batch = <Batch*> take(&self.space, sizeof(Batch))
        self.process = &self.interval.process
        init_interval(self.interval, &self.space, layout, plan_for(layout))
        init_batch(self.batch, &self.space, self.process, layout.n_phi)
        init_dated(&self.dated, &self.space, self.process, plan_for(layout), layout.n_phi)
        self.gradient = take_vecs(&self.space, layout.n_phi)
        self.outer = take_vecs(&self.space, layout.n_phi * (layout.n_phi + 1) // 2)
        self.held = take_vecs(&self.space, 2 * HELD * layout.n_phi)
        self.room = take_vecs(&self.space, (layout.n_states + 1) * layout.n_states)
        self.batch_effort = 2000 + 200 * (self.process.n_edges + layout.n_states)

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

    cdef const double* covariates(self, object z, Py_ssize_t n_rows) except? NULL:
        if len(z) < self.process.n_columns:
            raise ValueError(f"expected {self.process.n_columns} covariates, not {len(z)}")
        return doubles(z, len(z) * n_rows)

    cdef int read(self, object chains) except -1:
        cdef Data* d = &self.data
        self.table = read_chains(d, self.batch, &self.space, chains, self.process.n_states)
        d.z = self.covariates(chains.z, d.n_steps)
        with nogil:
            survey_chains(&self.shortcut, self.interval, d)
        return 0

    cdef void use(self, const double* phi, bint tallying) noexcept nogil:
        self.dated.n_touched = -1
        set_record_phi(self.data.record, phi)
        begin(self.interval, phi, tallying)
        open_shortcut(&self.shortcut, self.interval)

    cdef bint run_batch(self, Py_ssize_t first, bint slopes, Tally* tally) noexcept nogil:
        """False once interrupted."""
        if self.dated.suits_model and tally == NULL:
            if take_dated(&self.dated, self.batch, &self.data, self.process, first, slopes):
                return not must_stop(&self.space, 2000)
            self.dated.n_touched = -1
        if not self.shortcut.is_open or not take_shortcut(
            &self.shortcut, self.batch, &self.data, self.interval, first, slopes
        ):
            open_batch(self.batch, &self.data, first)
            run_forward(self.batch, &self.data, self.interval, slopes)
            if needs_logs(self.batch, &self.data, self.process.n_states):
                run_in_logs(self.batch, &self.data, self.interval, slopes, tally)
            elif slopes:
                run_backward(self.batch, &self.data, self.interval, tally)
            self.interval.missed += self.process.overflowed
            self.process.overflowed = False
        return not must_stop(&self.space, self.batch.longest * self.batch_effort)

    cdef inline void add_few_scores(self, bint information) noexcept nogil:
        cdef Batch* b = self.batch
        cdef const int* touched = self.dated.touched
        cdef vec weighted
        cdef vec* outer
        cdef int i, j, at
        for i in range(self.dated.n_touched):
            at = touched[i]
            b.scores[at] = if_positive(vabs(b.weight), b.scores[at], splat(0.0))
            weighted, outer = b.weight * b.scores[at], self.outer + at * (at + 1) // 2
            self.gradient[at] += weighted
            for j in range(i + 1 if information else 0):
                outer[touched[j]] += weighted * b.scores[touched[j]]

    cdef inline void add_held(self, int count) noexcept nogil:
        cdef Py_ssize_t i, j, m, n_phi = self.batch.n_phi
        cdef vec* scores = self.held
        cdef vec* outer = self.outer
        cdef vec weighted[HELD]
        cdef vec total
        for i in range(n_phi):
            for m in range(count, HELD):
                scores[i * HELD + m] = scores[(n_phi + i) * HELD + m] = splat(0.0)
            copy(scores + (n_phi + i) * HELD, weighted, HELD)
            for j in range(i + 1):
                total = outer[j]
                for m in range(HELD):
                    total += weighted[m] * scores[j * HELD + m]
                outer[j] = total
            outer += i + 1
        must_stop(&self.space, HELD * n_phi * n_phi)

    cdef double total(self, bint slopes, bint information, Tally* tally) noexcept nogil:
        """The weighted log-likelihood, leaving the other sums in their lanes."""
        cdef Batch* b = self.batch
        cdef vec size, weighted, loglik = splat(0.0), zero = splat(0.0)
        cdef Py_ssize_t first = 0
        cdef int i, n_held = 0
        clear(self.gradient, b.n_phi)
        while first < self.data.n_chains and self.run_batch(first, slopes, tally):
            first += LANES
            size = vabs(b.weight)
            loglik += if_positive(size, b.weight * b.loglik, zero)
            if self.interval.missed or not all_at_most(vabs(loglik), splat(1e300)):
                return -INFINITY
            if self.dated.n_touched >= 0:
                self.add_few_scores(information)
                continue
            for i in range(b.n_phi if slopes else 0):
                b.scores[i] = if_positive(size, b.scores[i], zero)
                weighted = b.weight * b.scores[i]
                self.gradient[i] += weighted
                if information:
                    self.held[i * HELD + n_held] = b.scores[i]
                    self.held[(b.n_phi + i) * HELD + n_held] = weighted
            n_held += information
            if n_held == HELD:
                self.add_held(n_held)
                n_held = 0
        if n_held:
            self.add_held(n_held)
        return lane_sum(loglik)

    def score(self, chains, points, order):
        cdef int i, j, n_phi = self.batch.n_phi, n_points = len(points), point
        cdef bint slopes = order >= Order.GRADIENT, outer = order >= Order.INFORMATION
        result = Score(
            np.zeros(n_points),
            np.zeros((n_points, n_phi)),
            np.zeros((n_phi, n_phi)),
            np.zeros(n_points, np.int32),
        )
        cdef double[::1] loglik = result.loglik
        cdef double[:, ::1] gradient = result.gradient, information = result.information
        cdef int[::1] missed = result.missed
        cdef const double* phi = doubles(points, n_points * n_phi)
        self.read(chains)
        with nogil:
            if outer:
                clear(self.outer, n_phi * (n_phi + 1) // 2)
            for point in range(n_points):
                self.use(phi + point * n_phi, False)
                loglik[point] = self.total(slopes, outer and point == 0, NULL)
                missed[point] = self.interval.missed
                for i in range(n_phi if isfinite(loglik[point]) else 0):
                    gradient[point, i] = lane_sum(self.gradient[i])
                if self.space.interrupted:
                    break
            for i in range(n_phi if outer else 0):
                for j in range(i + 1):
                    information[i, j] = lane_sum(self.outer[i * (i + 1) // 2 + j])
                    information[j, i] = information[i, j]
        self.finish()
        return result

    def contributions(self, chains, phi, order):
        cdef Py_ssize_t first = 0, n = len(chains.first), n_phi = self.batch.n_phi
        cdef bint slopes = order >= Order.GRADIENT
        cdef int n_lanes
        loglik, scores = np.empty(n), np.zeros((n, n_phi))
        cdef double* loglik_out = <double*> doubles(loglik, n)
        cdef double* scores_out = <double*> doubles(scores, n * n_phi)
        self.read(chains)
        self.use(doubles(phi, n_phi), False)
        with nogil:
            while first < n and self.run_batch(first, slopes, NULL):
                n_lanes = min(n - first, LANES)
                scatter(&self.batch.loglik, 1, n_lanes, loglik_out + first)
                if slopes:
                    scatter(self.batch.scores, n_phi, n_lanes, scores_out + first * n_phi)
                first += LANES
        self.finish()
        loglik[np.isnan(loglik)] = -np.inf
        return Contributions(loglik, scores, self.interval.missed)

    def weighted_scores(self, chains, points, factors):
        """points x factors x phi: the chains' scores, summed with their weights times each row of
        `factors`. NaN at a point where the likelihood fails."""
        cdef Batch* b = self.batch
        cdef Py_ssize_t first, i, j, point, n = len(chains.first), n_phi = b.n_phi
        cdef Py_ssize_t n_points = len(points), n_rows = len(factors)
        cdef const double* phi = doubles(points, n_points * n_phi)
        cdef const double* by_chain = doubles(factors, n_rows * n)
        result = np.full((n_points, n_rows, n_phi), np.nan)
        cdef double* out = <double*> doubles(result, result.size)
        scratch = np.empty(n_rows * n_phi * LANES)
        cdef vec* sums = <vec*> doubles(scratch, scratch.size)
        cdef vec size, factor, loglik
        cdef Rows rows
        self.read(chains)
        with nogil:
            for point in range(n_points):
                self.use(phi + point * n_phi, False)
                clear(sums, n_rows * n_phi)
                first, loglik = 0, splat(0.0)
                while first < n and self.run_batch(first, True, NULL) and not self.interval.missed:
                    set_run(&rows, first, n)
                    first, size = first + LANES, vabs(b.weight)
                    loglik += if_positive(size, b.loglik, splat(0.0))
                    for j in range(n_phi):
                        b.scores[j] = if_positive(size, b.scores[j], splat(0.0))
                    for i in range(n_rows):
                        factor = b.weight * fetch(by_chain + i * n, &rows)
                        for j in range(n_phi):
                            sums[i * n_phi + j] += factor * b.scores[j]
                if first < n or not isfinite(lane_sum(loglik)):
                    break
                for j in range(n_rows * n_phi):
                    out[point * n_rows * n_phi + j] = lane_sum(sums[j])
        self.finish()
        return result

    def expect(self, chains, phi, nodes):
        steps = len(chains.start)
        capacity = int(2 * max(self.nodes_per_step, 1) * steps) if nodes else 0
        result, count = self.tally(chains, phi, capacity)
        self.nodes_per_step = count / <double> max(steps, 1)
        if nodes and count > capacity:
            result, count = self.tally(chains, phi, count)
        by_node = (name for name in result._fields if name.startswith("node_"))
        return result._replace(**{name: getattr(result, name)[:count] for name in by_node})

    cdef tuple tally(self, object chains, object phi, Py_ssize_t capacity):
        cdef Tally t
        cdef Py_ssize_t steps = len(chains.start)
        cdef int k = self.process.n_states, m = self.process.n_hazards
        cdef double loglik
        moves, time, counts = np.zeros((steps, m)), np.zeros((steps, k)), np.zeros(len(phi))
        node_step, node_time = np.empty(capacity, np.int32), np.empty(capacity)
        node_moves, node_load = np.empty((capacity, m)), np.empty((capacity, m))
        at_node = np.empty(2 * m * LANES)
        t.moves = <vec*> doubles(at_node, at_node.size)
        t.load, t.n_hazards, t.n_states, t.capacity, t.count = t.moves + m, m, k, capacity, 0
        t.step_moves = <double*> doubles(moves, steps * m)
        t.step_time = <double*> doubles(time, steps * k)
        states, first = np.zeros((steps, k)), np.zeros((len(chains.first), k))
        t.step_state = <double*> doubles(states, states.size)
        t.first_state = <double*> doubles(first, first.size)
        t.node_step = <int*> ints(node_step, capacity)
        t.node_time = <double*> doubles(node_time, capacity)
        t.node_moves = <double*> doubles(node_moves, capacity * m)
        t.node_load = <double*> doubles(node_load, capacity * m)
        self.read(chains)
        self.use(doubles(phi, self.batch.n_phi), True)
        with nogil:
            loglik = self.total(True, False, &t)
        self.finish()
        for index in chains.entries[:, 0].tolist():
            counts[index] = phi[index] * lane_sum(self.gradient[index])
        missed = max(self.interval.missed, not isfinite(loglik))
        return Expectation(
            moves, time, counts, states, first, node_step, node_time, node_moves, node_load, missed
        ), t.count

    def propagate(self, phi, initial, start, end, z):
        return self.probabilities(phi, initial, start, end, z)

    def matrices(self, phi, start, end, z):
        return self.probabilities(phi, None, start, end, z)

    cdef object probabilities(self, object phi, object initial, object start, object end, object z):
        cdef Py_ssize_t first = 0, n = len(start)
        cdef int i, n_lanes, k = self.process.n_states, width = k * k if initial is None else k
        cdef const double* rows_in = NULL
        if initial is not None:
            rows_in = doubles(initial, n * k)
        cdef const double* starts = doubles(start, n)
        cdef const double* ends = doubles(end, n)
        cdef const double* covariates = self.covariates(z, n)
        values = np.empty([n, k, k] if initial is None else [n, k])
        cdef double* out = <double*> doubles(values, n * width)
        cdef const vec* found = self.room + k
        cdef Rows rows
        cdef intptr_t cells[LANES]
        cdef Need need
        need.weights, need.every_state = NULL, True
        begin(self.interval, doubles(phi, self.batch.n_phi), False)
        with nogil:
            while first < n and not must_stop(&self.space, self.batch_effort):
                n_lanes = min(n - first, LANES)
                set_run(&rows, first, n)
                set_covariates(self.process, covariates, n, &rows)
                if rows_in == NULL:
                    found = matrix(
                        self.interval, fetch(starts, &rows), fetch(ends, &rows), self.room
                    )
                else:
                    for i in range(LANES):
                        cells[i] = rows.at[i] * k
                    for i in range(k):
                        self.room[i] = gather(rows_in + i, cells)
                    forward(
                        self.interval,
                        fetch(starts, &rows),
                        fetch(ends, &rows),
                        &need,
                        False,
                        self.room,
                        self.room + k,
                    )
                scatter(found, width, n_lanes, out + first * width)
                first += LANES
        self.finish()
        return Probabilities(values, max(self.interval.missed, bool(np.isnan(values.sum()))))

    def hazards(self, phi, time, z):
        at_zero = (time == 0) & self.process.singular
        if not at_zero.any():
            return self.hazards_after_zero(phi, time, z)
        # Time 0 stands for its limit: 0 or inf, unless the hazard has settled.
        found = self.hazards_after_zero(phi, np.where(at_zero, 1e-200, time), z)
        some = np.ascontiguousarray(z[:, at_zero])
        later = self.hazards_after_zero(phi, np.full(at_zero.sum(), 1e-100), some).value
        early = found.value[at_zero]
        moves = self.layout.flags("singular") & ~np.isclose(early, later, 1e-11, 0)
        limit = np.where(moves, np.where(early > later, np.inf, 0), early)
        found.value[at_zero] = limit
        return found

    cdef object hazards_after_zero(self, object phi, object time, object z):
        cdef Py_ssize_t first = 0, n = len(time)
        cdef int i, j, h, n_lanes, place = 0, m = self.process.n_hazards
        cdef const double* times = doubles(time, n)
        cdef const double* covariates = self.covariates(z, n)
        cdef Rows rows
        cdef const Argument* a
        cdef const Point* points = self.batch.at_end
        cdef vec slope
        values = np.zeros((1 + self.layout.slots.shape[1], n, m))
        cdef double[:, :, ::1] out = values
        begin(self.interval, doubles(phi, self.batch.n_phi), False)
        with nogil:
            while first < n and not must_stop(&self.space, self.batch_effort):
                n_lanes = min(n - first, LANES)
                set_run(&rows, first, n)
                set_covariates(self.process, covariates, n, &rows)
                hazards_at(self.process, fetch(times, &rows), True, self.batch.at_end)
                for j in range(self.process.n_arguments):
                    a = &self.process.arguments[j]
                    h, slope = a.hazard - self.process.hazards, splat(1.0)
                    if a.is_level:
                        place = 0
                        for i in range(n_lanes):
                            out[0, first + i, h] = lane(points[h].flow, i)
                    elif a.use < READ:
                        slope = points[h].by[a.value - a.hazard.value].log_flow
                    if a.slot >= 0 and a.use < READ:
                        place, slope = place + 1, slope_by_phi(self.process, a, slope)
                        for i in range(n_lanes):
                            out[place, first + i, h] = lane(slope, i)
                first += LANES
        self.finish()
        return Hazards(values[0], values[1:])


def bare_exps(const double[::1] x):
    """The sum of 32 exponentials of each number: the yardstick for the kernels' speed."""
    cdef vec value, total = splat(0.0)
    cdef Py_ssize_t batch
    cdef int node
    with nogil:
        for batch in range(x.shape[0] // LANES):
            value = load(&x[batch * LANES])
            for node in range(32):
                total += vexp(value * (node / -32.0))
    return lane_sum(total)
