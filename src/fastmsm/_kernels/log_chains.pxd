# chains.pxd again with the vectors in logs, for the rare batch in which a state falls too far
# behind for a double and may yet recover, as after an outlier. Each state is carried on its own.
from libc.math cimport INFINITY

from fastmsm._kernels.chains cimport (
    Batch,
    Data,
    carry,
    credit_given,
    load_step,
    pull_through_move,
    tally_states,
)
from fastmsm._kernels.interval cimport Interval, backward
from fastmsm._kernels.lanes cimport (
    all_at_most,
    all_zero,
    clear,
    dot,
    if_less,
    if_positive,
    splat,
    vec,
    vexp,
    vlog,
    vmax,
)
from fastmsm._kernels.process cimport collect_scores
from fastmsm._kernels.records cimport LEAST_LOG, credit_first, credit_row, first_factors
from fastmsm._kernels.tally cimport Tally


cdef inline bint needs_logs(const Batch* b, const Data* d, int k) noexcept nogil:
    """After `run_forward`. No factor is above 1, so a state gains at most a chain's `surprise`."""
    cdef vec tiny = splat(0.0)
    cdef int i
    if d.record.measures.count:
        return not all_at_most(splat(LEAST_LOG + 100.0), b.surprise)
    if b.longest == 1 or all_at_most(splat(-600.0), b.surprise):
        return False
    for i in range(b.longest * k):
        tiny += if_less(b.rows[i], splat(1e-280), b.rows[i], splat(0.0))
    return not all_zero(tiny)


cdef inline vec ratio(vec a, vec b) noexcept nogil:
    return if_positive(b, a / b, splat(0.0))


cdef inline vec share(vec log_part, vec log_whole) noexcept nogil:
    return if_less(splat(-INFINITY), log_whole, vexp(log_part - log_whole), splat(0.0))


cdef inline vec log_sum(const vec* logs, int count, int stride) noexcept nogil:
    cdef vec top = logs[0], total = splat(0.0)
    cdef int j
    for j in range(1, count):
        top = vmax(logs[j * stride], top)
    for j in range(count):
        total += share(logs[j * stride], top)
    return top + vlog(total)


cdef inline bint carry_state(
    Batch* b, const Data* d, Interval* v, const vec* before, int r, bint slopes
) noexcept nogil:
    """False if no lane can be in r."""
    if all_at_most(before[r], splat(-INFINITY)):
        return False
    clear(b.column, v.process.n_states)
    b.column[r] = splat(1.0)
    carry(b, d, v, b.column, False, slopes)
    return True


cdef inline vec cross(Batch* b, const Data* d, Interval* v, int depth, vec* after) noexcept nogil:
    """Returns the log of the chance of being in the data, and leaves the log of q in `after`.

    `square` then has the log chance of each route from r to s, and of being kept from each r.
    """
    cdef int r, s, k = v.process.n_states
    cdef const vec* before = b.rows + depth * k
    cdef vec* kept = b.square + k * k
    cdef bint possible
    load_step(b, d, &v.process, depth)
    for r in range(k):
        possible = carry_state(b, d, v, before, r, False)
        for s in range(k):
            b.square[r * k + s] = before[r] + vlog(b.ended[s]) if possible else before[r]
        kept[r] = before[r] + vlog(b.chance_given) if possible and b.any_given else before[r]
    for s in range(k):
        after[s] = log_sum(b.square + s, k, k)
    return if_positive(b.is_given, log_sum(kept, k, 1), splat(0.0))


cdef inline void log_forward(Batch* b, const Data* d, Interval* v, vec* last) noexcept nogil:
    cdef int s, depth, k = v.process.n_states
    cdef vec* after
    cdef vec total, factor
    first_factors(d.record, &b.chains, b.rows)
    for s in range(k):
        b.rows[s] = vlog(b.rows[s])
    b.loglik = splat(0.0)
    for depth in range(b.longest):
        after = b.rows + (depth + 1) * k if depth < b.longest - 1 else last
        b.loglik -= cross(b, d, v, depth, after)
        for s in range(k):
            if d.record.measures.count:
                factor = vlog(d.record.factors[s]) + d.record.logs[s]
            else:
                factor = vlog(b.seen[s])
            after[s] += if_positive(b.live, factor, splat(0.0))
        total = log_sum(after, k, 1)
        b.loglik += total
        for s in range(k):
            after[s] = if_less(splat(-INFINITY), total, after[s] - total, total)


cdef inline void log_backward(
    Batch* b, const Data* d, Interval* v, vec* slopes, Tally* tally
) noexcept nogil:
    """`slopes` is by the logs of the vector after the step in hand."""
    cdef int r, s, depth, k = v.process.n_states
    cdef vec* kept = b.square + k * k
    cdef vec* after = slopes + k
    cdef const vec* before
    cdef vec log_kept, inverse, lost
    for depth in range(b.longest - 1, -1, -1):
        before, log_kept = b.rows + depth * k, cross(b, d, v, depth, after)
        for s in range(k):
            for r in range(k):
                b.square[r * k + s] = slopes[s] * share(b.square[r * k + s], after[s])
            after[s] = ratio(slopes[s], b.seen[s])  # from here on, the slope by the factor
        if tally != NULL:
            tally.weight, tally.steps = b.weight * b.live, b.steps.at
            tally_states(tally.step_state, &b.steps, tally.weight, b.seen, after, k)
        for r in range(k):
            slopes[r] = splat(0.0)
            if not carry_state(b, d, v, before, r, True):
                continue
            for s in range(k):
                b.column[s] = ratio(b.square[r * k + s], b.ended[s])
            slopes[r] = dot(b.column, b.ended, k)
            if b.any_moves:
                pull_through_move(b, d, &v.process, tally)
            if b.any_given:  # as in `run_backward`
                inverse = b.is_given * share(before[r], log_kept)
                credit_given(b, d, inverse)
                lost = inverse if tally != NULL else splat(0.0)
                for s in range(k):
                    b.column[s] += lost - inverse * b.kept[s]
                slopes[r] -= b.is_given * share(kept[r], log_kept)
                slopes[r] += b.is_given * vexp(before[r]) if depth else lost
            backward(v, b.column, tally)
        credit_row(d.record, &b.steps, b.live, after, b.scores)
        collect_scores(&v.process, b.scores)


cdef inline void run_in_logs(
    Batch* b, const Data* d, Interval* v, bint with_scores, Tally* tally
) noexcept nogil:
    """In place of `run_forward` and `run_backward`."""
    cdef int s, k = v.process.n_states
    cdef vec* slopes = b.square + k * (k + 1)
    log_forward(b, d, v, slopes)
    if not with_scores:
        return
    for s in range(k):
        slopes[s] = vexp(slopes[s])
    clear(b.scores, b.n_phi)
    log_backward(b, d, v, slopes, tally)
    first_factors(d.record, &b.chains, b.rows)
    for s in range(k):
        b.column[s] = ratio(slopes[s], b.rows[s])
    if tally != NULL:
        tally_states(tally.first_state, &b.chains, b.weight, b.rows, b.column, k)
    credit_first(d.record, &b.chains, b.column, b.scores)
