# The loops of sending.pxd for a state whose stay has one or two exits, each a power law.
#
# A stay of x (1 - y) then has the cumulative hazard H(x) (1 - y) ** power, so the arrivals cost one
# `exp` for each pair of nodes. And with no call through a family, all the sums stay in registers.
from libc.math cimport fabs, log

from fastmsm._kernels.hazards cimport Hazard
from fastmsm._kernels.lanes cimport (
    LANES,
    lane,
    load,
    quick_exp2,
    splat,
    vec,
    vexp,
    vlog,
    vmax,
    vmin,
)
from fastmsm._kernels.semi_markov.arena cimport Arena, lend_doubles, store, vectors_in
from fastmsm._kernels.semi_markov.cohorts cimport Ages, Piece
from fastmsm._kernels.semi_markov.exits cimport Clock, Exits, hazard_of
from fastmsm._kernels.semi_markov.interpolation cimport Band, interpolate_band, spread_band
from fastmsm._kernels.semi_markov.tanh_sinh cimport Rule


cdef struct PowerLaws:
    int count  # 0 if the state does not qualify
    Hazard* hazards[2]
    const Piece* piece
    Ages* ages
    # As in `Sending`.
    vec* present
    vec* flows
    const vec* age_worth
    # Room, by vector of nodes.
    vec* log_times
    vec* means  # of each hazard, over the stay


cdef struct Sums:
    # For one exit, of those that take it and of those that it keeps from being present.
    vec taken
    vec taken_log  # times the log of the stay
    vec kept
    vec kept_log


cdef inline void find_power_laws(
    PowerLaws* w, const Exits* x, const Clock* clock, double least_stay, double most_stay
) noexcept nogil:
    """They must be mild over these stays, since the quick exponential does not overflow."""
    cdef double level, power, low = log(least_stay), high = log(most_stay)
    cdef int j
    w.count = clock.count if clock.count <= 2 and clock.n_breaks == 0 else 0
    for j in range(w.count):
        w.hazards[j] = hazard_of(x, clock, j)
        level, power = lane(w.hazards[j].level, 0), lane(w.hazards[j].value[0], 0)
        if not (
            w.hazards[j].is_power_law
            and fabs(level) + fabs(power - 1) * max(-low, high) < 690
            and level + power * high < 12
        ):
            w.count = 0
            return


cdef inline vec small_exp(vec x) noexcept nogil:
    """1e-301 stands for anything less. A grid too coarse may overshoot, but not to infinity."""
    return quick_exp2(vmin(vmax(x * (1 / log(2)), splat(-1000.0)), splat(1000.0)))


cdef inline void credit(Hazard* hazard, const Sums* sums) noexcept nogil:
    hazard.by_level += sums.taken - sums.kept
    hazard.by_value[0] += sums.taken / hazard.value[0] + (sums.taken_log - sums.kept_log)


cdef inline vec from_cohort(
    PowerLaws* w, double stay, double level, int count, bint backward
) noexcept nogil:
    """As `send_cohort`. Backwards, it returns the cohort's share."""
    cdef int i, j, n = w.piece.n_vectors
    cdef vec first, slope, time, log_time, here, weight, made, share, shares = splat(0.0)
    cdef vec total[2]
    cdef Sums sums[2]
    # Short loops, so that the processor has several turns of each under way at once.
    for i in range(n):
        w.log_times[i] = vlog(load(w.piece.since_start + i * LANES) + stay)
    for j in range(count):
        first = w.hazards[j].level * (1 / log(2))
        slope = (w.hazards[j].value[0] - 1.0) * (1 / log(2))
        for i in range(n):
            w.means[j * n + i] = quick_exp2(first + slope * w.log_times[i])
        sums[j].taken = sums[j].taken_log = sums[j].kept = sums[j].kept_log = splat(0.0)
    for i in range(n):
        time = load(w.piece.since_start + i * LANES) + stay
        log_time, here = w.log_times[i], level - w.ages.total[i]
        for j in range(count):
            total[j] = w.means[j * n + i] * time
            here -= total[j]
        here = small_exp(here)
        weight = here * load(w.piece.weight + i * LANES)
        w.present[i] += here
        if not backward:
            for j in range(count):
                w.flows[j * n + i] += weight * (w.means[j * n + i] * w.hazards[j].value[0])
            continue
        share = here * w.age_worth[i]
        for j in range(count):
            made = weight * (w.means[j * n + i] * w.hazards[j].value[0]) * w.flows[j * n + i]
            sums[j].taken += made
            sums[j].taken_log += made * log_time
            share += made
        for j in range(count):
            sums[j].kept += share * total[j]
            sums[j].kept_log += share * total[j] * log_time
        w.ages.by_total[i] -= share
        shares += share
    for j in range(count if backward else 0):
        credit(w.hazards[j], &sums[j])
    return shares


cdef inline vec send_one(PowerLaws* w, double stay, double level, bint backward) noexcept nogil:
    """Each call with constants is compiled as a loop of its own."""
    if not backward and w.count == 1:
        return from_cohort(w, stay, level, 1, False)
    if not backward:
        return from_cohort(w, stay, level, 2, False)
    if w.count == 1:
        return from_cohort(w, stay, level, 1, True)
    return from_cohort(w, stay, level, 2, True)


cdef struct Inner:
    # The rule within each stay, over nodes -low to high.
    int high
    const Band* bands
    const double* curve
    vec* by_curve  # NULL going forward
    const double* powers[2]  # (1 - y) ** power, at minus the node's number


cdef inline void from_arrivals(
    PowerLaws* w, const Inner* inner, int i, int count, bint backward
) noexcept nogil:
    """To vector i of the nodes."""
    cdef const Rule* rule = w.piece.grid.rule
    cdef int j, m, n = w.piece.n_vectors
    cdef const Band* band = inner.bands + i
    cdef vec since = load(w.piece.since_start + i * LANES), log_since = vlog(since)
    cdef vec here, share, base = log_since - w.ages.total[i]
    cdef vec present = splat(0.0), shares = splat(0.0)
    cdef vec total[2]
    cdef vec flow[2]
    cdef Sums sums[2]
    cdef double power, log_rest
    for j in range(count):
        total[j] = vexp(w.hazards[j].level + w.hazards[j].value[0] * log_since)
        flow[j] = total[j] * w.hazards[j].value[0] * (load(w.piece.weight + i * LANES) / since)
        if backward:
            flow[j] *= w.flows[j * n + i]
        sums[j].taken = sums[j].taken_log = sums[j].kept = sums[j].kept_log = splat(0.0)
    for m in range(-w.piece.grid.low, inner.high + 1):
        log_rest = rule.log_x[-m]
        here = interpolate_band(band, inner.curve) + (base + (rule.log_weight[m] - log_rest))
        for j in range(count):
            here -= total[j] * inner.powers[j][-m]
        here = small_exp(here)  # over 1 - y
        present += here * rule.rest[m]
        for j in range(count):
            sums[j].taken += here * inner.powers[j][-m]
        if backward:
            share = w.age_worth[i] * rule.rest[m]
            for j in range(count):
                share += flow[j] * inner.powers[j][-m]
            share *= here
            shares += share
            spread_band(band, share, inner.by_curve)
            for j in range(count):
                power = inner.powers[j][-m]
                sums[j].taken_log += here * (power * log_rest)
                sums[j].kept += share * power
                sums[j].kept_log += share * (power * log_rest)
        band += n
    w.present[i] += present
    if backward:
        w.ages.by_total[i] -= shares
    for j in range(count):
        if not backward:
            w.flows[j * n + i] += flow[j] * sums[j].taken
            continue
        sums[j].taken_log = flow[j] * (sums[j].taken_log + sums[j].taken * log_since)
        sums[j].kept_log = total[j] * (sums[j].kept_log + sums[j].kept * log_since)
        sums[j].taken, sums[j].kept = flow[j] * sums[j].taken, total[j] * sums[j].kept
        credit(w.hazards[j], &sums[j])


cdef inline int send_own(PowerLaws* w, Arena* arena, Inner* inner) except -1 nogil:
    """As `send_arrivals`."""
    cdef const double* log_rest = w.piece.grid.rule.log_x - inner.high
    cdef int i, j, size = w.piece.grid.low + inner.high + 1
    cdef double* powers
    for j in range(w.count):
        powers = lend_doubles(arena, size)
        for i in range(vectors_in(size)):
            store(powers + i * LANES, vexp(w.hazards[j].value[0] * load(log_rest + i * LANES)))
        inner.powers[j] = powers + inner.high
    for i in range(w.piece.n_vectors):
        if inner.by_curve == NULL and w.count == 1:
            from_arrivals(w, inner, i, 1, False)
        elif inner.by_curve == NULL:
            from_arrivals(w, inner, i, 2, False)
        elif w.count == 1:
            from_arrivals(w, inner, i, 1, True)
        else:
            from_arrivals(w, inner, i, 2, True)
    return 0
