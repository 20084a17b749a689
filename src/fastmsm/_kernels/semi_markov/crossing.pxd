# All the states through one piece of time, upstream first, and the adjoint of that.
from fastmsm._kernels.hazards cimport set_node
from fastmsm._kernels.lanes cimport LANES, clear, copy, load, vec
from fastmsm._kernels.process cimport Process
from fastmsm._kernels.semi_markov.arena cimport Arena, lend_doubles, lend_zeros, vectors_in
from fastmsm._kernels.semi_markov.cohorts cimport (
    Ages,
    Passage,
    Piece,
    carry,
    coarseness,
    pull_back_part,
)
from fastmsm._kernels.semi_markov.exits cimport (
    Exits,
    State,
    credit_ages,
    evaluate_ages,
    init_exits,
    least_power,
    most_vectors,
)
from fastmsm._kernels.semi_markov.history cimport ALLOWED, USEFUL
from fastmsm._kernels.semi_markov.sending cimport Sending, init_sending, pull_back_sending, send
from fastmsm._kernels.semi_markov.tanh_sinh cimport Rule, set_grid
from fastmsm._kernels.workspace cimport Workspace, take_vecs


cdef struct Crossing:
    Exits exits
    Arena arena
    Sending sending
    Ages ages
    const Rule* rule
    double negligible  # see `send_all`
    # Of the pass so far.
    bint integrated  # some piece had a grid
    double imbalance  # the greatest relative error that shows without a second grid
    double least_power


cdef inline int init_crossing(Crossing* c, Workspace* space, Process* p, object plan) except -1:
    c.arena.space, c.arena.block, c.arena.size, c.arena.used = space, NULL, 0, 0
    init_exits(&c.exits, space, p, plan)
    init_sending(&c.sending, space, &c.exits, &c.arena, plan.most_exits)
    c.ages.total = take_vecs(space, most_vectors())
    c.ages.by_total = take_vecs(space, most_vectors())
    c.sending.ages = &c.ages
    return 0


cdef inline bint is_new(const Passage* g, double length) noexcept nogil:
    """Whether some entered together at the piece's start, or nearly."""
    cdef int last = g.before.count - 1
    if last < 0 or g.before.stay[last] > 1e-3 * length:
        return False
    return g.before.waves == NULL or last >= g.before.waves.first + g.before.waves.grid.count


cdef inline int open_piece(Crossing* c, Piece* piece, const unsigned char* known) except -1 nogil:
    """Find who sends to whom, and the grid that they need."""
    cdef Exits* x = &c.exits
    cdef const Process* p = x.process
    cdef double length = piece.end - piece.start, left = 1, right = 1
    cdef double pending = 0  # its address marks arrivals, until the grid is known
    cdef bint any_sends = False, new
    cdef Passage* g
    cdef int e, i, s
    for i in range(p.n_states if length > 0 else 0):
        s = x.order[i]
        g = &piece.passages[s]
        if g.before.count == 0 and g.arrived == NULL:
            continue
        for e in range(p.first_out[s], p.first_out[s + 1]):
            if x.states[s].drain < 0 and known[p.target[e]] & USEFUL:
                g.sends, any_sends, piece.passages[p.target[e]].arrived = True, True, &pending
        new, g.power = g.sends and is_new(g, length), 1
        if new or (g.arrived != NULL and (g.sends or piece.moves)):
            g.power = least_power(x, &x.states[s].stay, length)
            c.least_power = min(c.least_power, g.power)
        if new:
            left = min(left, g.power)
        if g.sends and piece.start <= 1e-3 * length:
            left = min(left, least_power(x, &x.states[s].age, length))
        if g.arrived != NULL and piece.moves:
            right = min(right, g.power)
    if any_sends:
        c.integrated, c.least_power = True, min(c.least_power, left)
        set_grid(&piece.grid, c.rule, left, right)
        place_nodes(c, piece)
    return 0


cdef inline int place_nodes(Crossing* c, Piece* piece) except -1 nogil:
    cdef double length = piece.end - piece.start
    cdef int i, k, count = piece.grid.count
    piece.n_vectors = vectors_in(count)
    piece.since_start = lend_doubles(&c.arena, count)
    piece.until_end, piece.weight = lend_doubles(&c.arena, count), lend_doubles(&c.arena, count)
    for i in range(piece.n_vectors * LANES):
        k = min(i - piece.grid.low, piece.grid.high)
        piece.since_start[i], piece.until_end[i] = length * c.rule.x[k], length * c.rule.rest[k]
        piece.weight[i] = length * c.rule.weight[k] if i < count else 0.0
    for i in range(c.exits.process.n_states):
        if piece.passages[i].arrived != NULL:
            piece.passages[i].arrived = lend_zeros(&c.arena, count)
    return 0


cdef inline void enter_state(Crossing* c, const Piece* piece, int s, bint slopes) noexcept nogil:
    """Work out its hazards on the study's clock, and point `sending` at it."""
    cdef Exits* x = &c.exits
    cdef const State* state = &x.states[s]
    cdef int i, n = piece.n_vectors
    for i in range(n if state.age.count else 0):
        set_node(
            &x.nodes[i],
            load(piece.since_start + i * LANES) + piece.start,
            load(piece.weight + i * LANES),
            state.age.singular,
        )
    evaluate_ages(x, &state.age, piece.start, piece.end, n, slopes)
    copy(x.total, c.ages.total, n + 1)
    c.sending.state, c.sending.piece, c.sending.passage = state, piece, &piece.passages[s]


cdef inline int absorb(Crossing* c, const Piece* piece, Passage* g) except -1 nogil:
    cdef int i
    g.total = g.drained + (g.before.mass[0] if g.before.count else 0.0)
    for i in range(piece.grid.count if g.arrived != NULL else 0):
        g.total += g.arrived[i]
    g.after.count, g.after.mass = g.total != 0, &g.total
    return 0


cdef inline int cross(Crossing* c, Piece* piece, const unsigned char* known) except -1 nogil:
    """From each passage's `before` to its `after`."""
    cdef Exits* x = &c.exits
    cdef const State* state
    cdef Passage* g
    cdef int i, s
    open_piece(c, piece, known)
    for i in range(x.process.n_states):
        s = x.order[i]
        state, g = &x.states[s], &piece.passages[s]
        if state.absorbing:
            absorb(c, piece, g)
        elif g.before.count or g.arrived != NULL:
            enter_state(c, piece, s, False)
            carry(x, &c.arena, &state.stay, piece, g, &c.ages)
            c.imbalance = max(coarseness(g, piece.moves or known[s] & ALLOWED), c.imbalance)
            if g.sends:
                c.imbalance = max(send(&c.sending, c.negligible), c.imbalance)
            elif state.drain >= 0 and known[state.drain] & USEFUL:
                piece.passages[state.drain].drained += g.total_gone
    return 0


cdef inline int pull_back_crossing(Crossing* c, Piece* piece) except -1 nogil:
    """From the shares of each passage's `after` to those of its `before`."""
    cdef Exits* x = &c.exits
    cdef const State* state
    cdef Passage* g
    cdef double worth
    cdef int i, j, s
    for i in range(x.process.n_states - 1, -1, -1):
        s = x.order[i]
        state, g = &x.states[s], &piece.passages[s]
        if g.before.count:
            g.before.share = lend_doubles(&c.arena, g.before.count)
        if g.arrived != NULL:
            g.worth = lend_doubles(&c.arena, piece.grid.count)
        if state.absorbing:
            g.drained_worth = g.after.share[0] / g.total if g.after.count else 0.0
            if g.before.count:
                g.before.share[0] = g.drained_worth * g.before.mass[0]
            for j in range(piece.grid.count if g.arrived != NULL else 0):
                g.worth[j] = g.drained_worth
        elif g.after.count:
            enter_state(c, piece, s, True)
            clear(c.ages.by_total, piece.n_vectors + 1)
            if g.sends:
                pull_back_sending(&c.sending, c.negligible)
            worth = piece.passages[state.drain].drained_worth if state.drain >= 0 else 0.0
            pull_back_part(x, &state.stay, piece, g, &c.ages, False, worth)
            if g.arrived != NULL:
                pull_back_part(x, &state.stay, piece, g, &c.ages, True, worth)
            credit_ages(x, &state.age, <const vec*> c.ages.by_total, piece.n_vectors)
    return 0
