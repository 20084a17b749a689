# The end of a piece: exactly timed moves, then the record, and the cohorts that go on.
from libc.string cimport memcpy

from fastmsm._kernels.hazards cimport Point, credit_flows, set_node
from fastmsm._kernels.lanes cimport LANES, lane, lane_sum, load, splat, vec
from fastmsm._kernels.semi_markov.arena cimport lend_doubles, lend_zeros, store, vectors_in
from fastmsm._kernels.semi_markov.cohorts cimport BLOCK, Cohorts, Passage, Piece, Wave
from fastmsm._kernels.semi_markov.crossing cimport Crossing
from fastmsm._kernels.semi_markov.exits cimport (
    Clock,
    Exits,
    evaluate_ages,
    evaluate_stays,
    hazard_of,
)


cdef inline bint hides_peak(const Passage* g) noexcept nogil:
    """Whether nearly all leave between the stays of two neighbouring cohorts, unseen by both."""
    cdef const Wave* wave = g.after.waves
    cdef int j
    while wave != NULL:
        for j in range(wave.first + 1, wave.first + wave.grid.count):
            if g.gathered[j] < 3 and g.gathered[j - 1] > g.gathered[j] + 8:
                return True
        wave = wave.older
    return False


cdef inline void move_by(
    Exits* x, const Clock* clock, Piece* piece, Passage* g, int v, int node, bint backward
) noexcept nogil:
    """Vector v of the cohorts makes the moves that were evaluated at this node."""
    cdef Passage* landing
    cdef Point* point
    cdef vec made
    cdef int j
    for j in range(clock.count):
        landing, point = &piece.passages[x.process.landing[clock.edge[j]]], clock.points[j] + node
        made = load(g.after.mass + v * LANES) * point.flow
        if backward:
            made *= landing.moved_worth
            credit_flows(hazard_of(x, clock, j), point, &made, 1)
            store(g.after.share + v * LANES, load(g.after.share + v * LANES) + made)
        else:
            landing.moved_in += lane_sum(made)


cdef inline int make_moves(Crossing* c, Piece* piece, bint backward) except -1 nogil:
    """Set each `moved_in`, or go back from its worth."""
    cdef Exits* x = &c.exits
    cdef const Clock* clock
    cdef Passage* g
    cdef int v, i, n, s
    for s in range(x.process.n_states):
        g, clock = &piece.passages[s], &x.states[s].stay
        if x.states[s].absorbing or g.after.count == 0:
            continue
        evaluate_ages(x, &x.states[s].age, piece.start, piece.end, 0, backward)
        for v in range(vectors_in(g.after.count)):
            if v % BLOCK == 0 and clock.count:
                n = min(vectors_in(g.after.count) - v, BLOCK)
                for i in range(n):
                    set_node(x.nodes + i, last_stays(g, v + i), splat(1.0), clock.singular)
                evaluate_stays(x, clock, n, backward)
            move_by(x, clock, piece, g, v, v % BLOCK, backward)
            move_by(x, &x.states[s].age, piece, g, v, 0, backward)
        if not backward and hides_peak(g):
            c.imbalance = 1
    return 0


cdef inline vec last_stays(const Passage* g, int v) noexcept nogil:
    """Spare lanes repeat the first, where the hazards are finite."""
    cdef vec stays = load(g.after.stay + v * LANES)
    cdef int j
    for j in range(g.after.count - v * LANES, LANES):
        (<double*> &stays)[j] = lane(stays, 0)
    return stays


cdef inline double ended_in(const Piece* piece, int s) noexcept nogil:
    return piece.passages[s].moved_in + (piece.passages[s].total if piece.visits else 0.0)


cdef inline int go_on(Crossing* c, const Piece* piece, int s, Cohorts* out) except -1 nogil:
    """A state's cohorts after the record. Without a stay's clock, one stands for all."""
    cdef const Passage* g = &piece.passages[s]
    cdef bint merged = c.exits.states[s].stay.count == 0
    cdef int j, staying = g.after.count if piece.visits and not merged else 0
    cdef double last = ended_in(piece, s) if merged else g.moved_in
    if g.factor * ended_in(piece, s) == 0:
        return 0
    out.count, out.waves = staying + (last != 0), g.after.waves if staying else NULL
    out.stay, out.mass = lend_doubles(&c.arena, out.count), lend_doubles(&c.arena, out.count)
    out.stay[staying], out.mass[staying] = 0, last * g.factor
    if staying:
        memcpy(out.stay, g.after.stay, staying * sizeof(double))
    for j in range(staying):
        out.mass[j] = g.after.mass[j] * g.factor
    return 0


cdef inline int come_back(Crossing* c, Piece* piece, int s, const Cohorts* later) except -1 nogil:
    """The adjoint of `go_on`."""
    cdef Passage* g = &piece.passages[s]
    cdef int j
    if g.after.count:
        g.after.share = lend_zeros(&c.arena, g.after.count)
    if later.count == 0:
        return 0
    if c.exits.states[s].stay.count == 0:
        g.moved_worth = later.share[0] / ended_in(piece, s)
        for j in range(g.after.count if piece.visits else 0):
            g.after.share[j] = g.moved_worth * g.after.mass[j]
        return 0
    if g.moved_in != 0:
        g.moved_worth = later.share[later.count - 1] / g.moved_in
    for j in range(g.after.count if piece.visits else 0):
        g.after.share[j] = later.share[j]
    return 0
