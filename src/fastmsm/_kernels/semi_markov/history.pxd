# One chain laid out in time: which states matter in each step, and the pieces to integrate over.
#
# The density of entry is smooth within a piece. Steps are split where a hazard on the study's clock
# breaks, and where a break on a stay's clock carries a jump at one time forward or back to another.
from libc.math cimport fabs
from libc.stdint cimport intptr_t
from libc.string cimport memmove

from fastmsm._kernels.hazards cimport Hazard, next_break
from fastmsm._kernels.lanes cimport LANES, Rows, lane, splat
from fastmsm._kernels.process cimport Process, set_covariates
from fastmsm._kernels.semi_markov.arena cimport Arena, lend, lend_cleared
from fastmsm._kernels.semi_markov.exits cimport Clock, Exits, find_breaks, hazard_of


cdef enum:  # interface.Ending
    VISIT = 1
    MOVE = 2

cdef enum:  # what is known of a state in a step, as bit flags
    POSSIBLE = 1  # at some time in it, by the records before
    USEFUL = 2  # being there at some time in it can lead to the later records
    LIVE = 3
    ALLOWED = 4  # after the step's own record, and by the later ones
    ENTERED = 8  # live, and may be entered unseen
    LEFT = 16  # live, and may be left unseen

cdef enum:
    SMOOTH = 5  # a jump in this derivative is left to the refinement of the grids
    MOST_KINKS = 1024  # of a state; so are any more


cdef struct History:
    Py_ssize_t first_step
    int n_steps
    const double* start  # these three from the first step on
    const double* end
    const int* ending
    const double* z  # of all chains: columns x rows
    Py_ssize_t n_rows
    double entered
    double* first  # by state
    double* seen  # by step, then state
    const double** given  # by step: a row of the table, or NULL
    unsigned char* known  # by step, then state
    int n_cuts
    int room
    double* cuts  # in order, each inside a step


cdef struct Kinks:
    int count
    double time[MOST_KINKS]
    int order[MOST_KINKS]  # the derivative that jumps; -1 for a point mass


cdef inline Rows only(intptr_t row) noexcept nogil:
    cdef Rows rows
    cdef int i
    rows.in_a_run = False
    for i in range(LANES):
        rows.at[i] = row
    return rows


cdef inline void use_covariates(const History* h, const Exits* x, int step) noexcept nogil:
    cdef Rows rows
    if x.process.n_columns:
        rows = only(h.first_step + step)
        set_covariates(x.process, h.z, h.n_rows, &rows)


cdef inline void mark_useful(History* h, const Exits* x, int step) noexcept nogil:
    cdef const Process* p = x.process
    cdef int e, i, s, k = p.n_states
    cdef unsigned char* known = h.known + step * k
    cdef bint all_count = step == h.n_steps - 1 or h.given[step + 1] != NULL
    for s in range(k):
        if not h.seen[step * k + s] <= 0 and (all_count or known[k + s] & USEFUL):
            known[s] |= ALLOWED | (USEFUL if h.ending[step] & VISIT else 0)
        if h.given[step] != NULL and h.given[step][s] > 0:
            known[s] |= USEFUL
    for i in range(k - 1, -1, -1):
        s = x.order[i]
        for e in range(p.first_out[s], p.first_out[s + 1]):
            known[s] |= known[p.target[e]] & USEFUL
            if h.ending[step] & MOVE and known[p.landing[e]] & ALLOWED:
                known[s] |= USEFUL


cdef inline void mark_possible(History* h, const Exits* x, int step) noexcept nogil:
    cdef const Process* p = x.process
    cdef int e, i, s, k = p.n_states
    cdef unsigned char* known = h.known + step * k
    for i in range(k):
        s = x.order[i]
        if (step == 0 and h.first[s] > 0) or (step > 0 and known[s - k] & ALLOWED):
            known[s] |= POSSIBLE
        for e in range(p.first_out[s], p.first_out[s + 1]):
            if known[s] & POSSIBLE and known[p.target[e]] & USEFUL:
                known[s] |= LEFT
                known[p.target[e]] |= POSSIBLE | ENTERED


cdef inline int add_cut(History* h, Arena* arena, double time, int step) except -1 nogil:
    """One within rounding of another, or of the step's ends, is the same."""
    cdef double near = 1e-14 * (fabs(h.start[step]) + fabs(time))
    cdef int i = h.n_cuts
    while i and h.cuts[i - 1] > time + near:
        i -= 1
    if not h.start[step] + near < time < h.end[step] - near or (i and h.cuts[i - 1] >= time - near):
        return 0
    if h.n_cuts == h.room:
        h.room = 2 * h.room + 16
        h.cuts = <double*> memmove(
            lend(arena, h.room * sizeof(double)), h.cuts, h.n_cuts * sizeof(double)
        )
    memmove(h.cuts + i + 1, h.cuts + i, (h.n_cuts - i) * sizeof(double))
    h.cuts[i], h.n_cuts = time, h.n_cuts + 1
    return 0


cdef inline void add_kink(Kinks* kinks, double time, int order) noexcept nogil:
    cdef int i
    for i in range(kinks.count):
        if kinks.time[i] == time:
            kinks.order[i] = min(kinks.order[i], order)
            return
    if order < SMOOTH and kinks.count < MOST_KINKS:
        kinks.time[kinks.count], kinks.order[kinks.count] = time, order
        kinks.count += 1


cdef inline int step_at(const History* h, double time) noexcept nogil:
    """The first step that ends at `time` or later, or else the last."""
    cdef int middle, low = 0, high = h.n_steps - 1
    while low < high:
        middle = (low + high) // 2
        if h.end[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline void own_kinks(
    const History* h, const Exits* x, int s, bint forward, int n_age_cuts, const double* age_cuts,
    Kinks* out
) noexcept nogil:
    """Where the records make the entries to a state jump, or (backward) the worth of leaving it."""
    cdef int i, k = x.process.n_states, flag = ENTERED if forward else LEFT
    cdef const unsigned char* known = h.known + s
    out.count = 0
    if forward and h.first[s] > 0:
        add_kink(out, h.entered, -1)
    for i in range(h.n_steps):
        if known[i * k] & flag:
            add_kink(out, h.start[i], 0)
            add_kink(out, h.end[i], 0)
        if forward:
            if h.ending[i] & MOVE and known[i * k] & ALLOWED:
                add_kink(out, h.end[i], -1)
        elif known[i * k] & LIVE == LIVE and (
            h.ending[i] & MOVE
            or h.given[i] != NULL
            or x.process.n_columns
            or i == h.n_steps - 1
        ):
            add_kink(out, h.end[i], -1 if h.ending[i] & MOVE else 0)
    for i in range(n_age_cuts):
        if known[step_at(h, age_cuts[i]) * k] & flag:
            add_kink(out, age_cuts[i], 0)


cdef inline int pass_kinks(
    History* h, const Exits* x, Arena* arena, int s, bint forward, const Kinks* given, Kinks* out
) except -1 nogil:
    """Carry kinks through a stay, which smooths each once and repeats it at each break."""
    cdef const Clock* clock = &x.states[s].stay
    cdef int i, j, step, order, k = x.process.n_states
    cdef double time
    out.count = 0
    if forward and x.states[s].drain >= 0:
        return 0
    for i in range(given.count):
        add_kink(out, given.time[i], given.order[i] + 1)
        for j in range(clock.n_breaks):
            time = given.time[i] + (clock.breaks[j] if forward else -clock.breaks[j])
            step, order = step_at(h, time), given.order[i] + clock.break_order[j] + 1
            if order >= SMOOTH or not h.start[step] < time < h.end[step]:
                continue
            if h.known[step * k + s] & (LEFT if forward else ENTERED):
                add_kink(out, time, order)
                add_cut(h, arena, time, step)
    return 0


cdef inline int cut_at_kinks(
    History* h, const Exits* x, Arena* arena, int rounds, bint backward_too
) except -1 nogil:
    """On a cycle, kinks need several `rounds` of the states to fade."""
    cdef const Process* p = x.process
    cdef int e, i, j, s, forward, k = p.n_states, n_age_cuts = h.n_cuts
    cdef Kinks* passed = <Kinks*> lend(arena, (k + 1) * sizeof(Kinks))
    cdef const Kinks* other
    cdef double* age_cuts = <double*> lend(arena, n_age_cuts * sizeof(double))
    memmove(age_cuts, h.cuts, n_age_cuts * sizeof(double))
    for forward in range(not backward_too, 2):
        for s in range(k):
            passed[s].count = 0
        for i in range(rounds * k):
            s = x.order[i % k if forward else k - 1 - i % k]
            own_kinks(h, x, s, forward, n_age_cuts, age_cuts, &passed[k])
            for e in range(p.n_edges):
                if (p.target[e] if forward else p.source[e]) == s:
                    other = &passed[p.source[e] if forward else p.target[e]]
                    for j in range(other.count):
                        add_kink(&passed[k], other.time[j], other.order[j])
            pass_kinks(h, x, arena, s, forward, &passed[k], &passed[s])
    return 0


cdef inline int cut_at_ages(History* h, Exits* x, Arena* arena, int step) except -1 nogil:
    """The first step also starts the cuts, and its covariates place the breaks of the stays."""
    cdef int j, s, k = x.process.n_states
    cdef const Clock* clock
    cdef Hazard* hazard
    cdef double time
    if step == 0:
        h.n_cuts, h.room, h.cuts = 0, 0, h.first  # never read, but memmove wants an address
    if not x.any_breaks:
        return 0
    use_covariates(h, x, step)
    for s in range(k):
        if step == 0:
            find_breaks(x, &x.states[s].stay)
        if h.known[step * k + s] & LIVE != LIVE:
            continue
        clock = &x.states[s].age
        for j in range(clock.n_breaks):
            add_cut(h, arena, clock.breaks[j], step)
        for j in range(clock.count):
            hazard, time = hazard_of(x, clock, j), h.start[step]
            while time < h.end[step]:
                time = lane(next_break(hazard, splat(time)), 0)
                if time < h.end[step]:
                    add_cut(h, arena, time, step)
    return 0


cdef inline int lay_out(History* h, Exits* x, Arena* arena) except -1 nogil:
    """Fill in `known` and `cuts`."""
    cdef int i, s, k = x.process.n_states
    cdef bint stays_break = False
    h.known = <unsigned char*> lend_cleared(arena, h.n_steps * k)
    for i in range(h.n_steps - 1, -1, -1):
        mark_useful(h, x, i)
    for i in range(h.n_steps):
        mark_possible(h, x, i)
        cut_at_ages(h, x, arena, i)
        for s in range(k):
            if x.states[s].stay.n_breaks and h.known[i * k + s] & (ENTERED | LEFT):
                stays_break = True
    if stays_break:
        cut_at_kinks(h, x, arena, 1, True)
    return 0
