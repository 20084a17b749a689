# The moves out of a state during a piece, as arrivals at the nodes of the piece's grid.
#
# Each cohort sends to every node. That is a quadrature over entry times, which fails where a hazard
# is not smooth across a wave: at a stay of 0 for the piece's own arrivals, and at its breaks. There
# each node gets a rule of its own, on which the log of the wave's density is interpolated.
from libc.math cimport INFINITY, fabs, log

from fastmsm._kernels.hazards cimport Node, Point, credit_flows, set_node
from fastmsm._kernels.lanes cimport (
    LANES,
    all_zero,
    clear,
    lane_sum,
    load,
    splat,
    vec,
    vexp,
    vlog,
    vmax,
    vmin,
)
from fastmsm._kernels.semi_markov.arena cimport Arena, lend, lend_zeros, store
from fastmsm._kernels.semi_markov.cohorts cimport Ages, Passage, Piece, Wave
from fastmsm._kernels.semi_markov.exits cimport (
    Clock,
    Exits,
    State,
    credit_stays,
    evaluate_stays,
    hazard_of,
    most_vectors,
)
from fastmsm._kernels.semi_markov.interpolation cimport (
    Band,
    Stencil,
    Tables,
    bands_for,
    extend,
    interpolate,
    interpolate_band,
    lend_curve,
    pull_back_margins,
    set_inner_stencil,
    set_stencil,
    spread,
    spread_band,
)
from fastmsm._kernels.semi_markov.power_laws cimport (
    Inner,
    PowerLaws,
    find_power_laws,
    send_one,
    send_own,
)
from fastmsm._kernels.semi_markov.tanh_sinh cimport Grid, Rule, nodes_for
from fastmsm._kernels.workspace cimport Workspace, must_stop, take, take_vecs


cdef struct Sending:
    Exits* exits
    Arena* arena
    # The work in hand. Backwards, it is done again with slopes.
    const State* state
    const Piece* piece
    Passage* passage
    Ages* ages
    bint backward
    # By vector of nodes.
    vec* exponent  # the log of the mass that sets out; backwards, replaced by its share
    vec* present  # the mass that is still in the state
    vec* flows  # by exit on the stay's clock: the mass sent, or backwards its worth
    vec* age_worth  # of the mass present, through the exits on the study's clock
    vec* here
    vec* made
    PowerLaws laws
    Stencil* stencils
    Tables tables  # must start as zeros


cdef inline int init_sending(
    Sending* w, Workspace* space, Exits* exits, Arena* arena, int most_exits
) except -1:
    cdef int n = most_vectors()
    w.exits, w.arena = exits, arena
    w.exponent, w.present = take_vecs(space, n), take_vecs(space, n)
    w.age_worth, w.here, w.made = take_vecs(space, n), take_vecs(space, n), take_vecs(space, n)
    w.flows = take_vecs(space, most_exits * n)
    w.laws.present, w.laws.flows, w.laws.age_worth = w.present, w.flows, w.age_worth
    w.laws.log_times, w.laws.means = w.here, take_vecs(space, 2 * n)
    w.stencils = <Stencil*> take(space, n * sizeof(Stencil))
    return 0


cdef inline void reach_nodes(Sending* w) noexcept nogil:
    """One source for each node: `exponent` sets out, and stays for the time in `exits.nodes`."""
    cdef Exits* x = w.exits
    cdef const Clock* clock = &w.state.stay
    cdef int i, j, n = w.piece.n_vectors
    cdef const Point* points
    cdef vec* flows
    evaluate_stays(x, clock, n, w.backward)
    for i in range(n):
        w.here[i] = vexp(w.exponent[i] - (x.total[i] + w.ages.total[i]))
        w.present[i] += w.here[i]
    if not w.backward:
        for j in range(clock.count):
            points, flows = clock.points[j], w.flows + j * n
            for i in range(n):
                flows[i] += w.here[i] * points[i].flow
        return
    for i in range(n):
        w.exponent[i] = w.here[i] * w.age_worth[i]
    for j in range(clock.count):
        points, flows = clock.points[j], w.flows + j * n
        for i in range(n):
            w.made[i] = w.here[i] * points[i].flow * flows[i]
            w.exponent[i] += w.made[i]
        credit_flows(hazard_of(x, clock, j), points, w.made, n)
    for i in range(n):
        w.made[i] = -w.exponent[i]
        w.ages.by_total[i] += w.made[i]
    credit_stays(x, clock, w.made, n)


cdef inline void send_cohort(Sending* w, int cohort) noexcept nogil:
    cdef const Piece* piece = w.piece
    cdef double stay = w.passage.before.stay[cohort]
    cdef vec share = splat(0.0)
    cdef int i
    if w.laws.count:
        share = send_one(&w.laws, stay, w.passage.level[cohort], w.backward)
        if w.backward:
            w.passage.by_level[cohort] = lane_sum(share)
        return
    for i in range(piece.n_vectors):
        set_node(
            &w.exits.nodes[i],
            load(piece.since_start + i * LANES) + stay,
            load(piece.weight + i * LANES),
            w.state.stay.singular,
        )
        w.exponent[i] = splat(w.passage.level[cohort])
    reach_nodes(w)
    if w.backward:
        for i in range(piece.n_vectors):
            share += w.exponent[i]
        w.passage.by_level[cohort] = lane_sum(share)


cdef struct Stretch:
    # For a vector of nodes, the part of a wave whose stays lie between two breaks.
    vec length
    vec log_length
    vec least_stay
    vec left  # of the wave, before the stretch
    vec right  # and after it


cdef inline bint set_stretches(
    const Piece* piece, const Wave* wave, double low, double high, Stretch* out
) noexcept nogil:
    """False if they are all empty."""
    cdef vec since, least, span, near, far, lengths = splat(0.0), zero = splat(0.0)
    cdef bint own = wave.end > piece.start
    cdef int i
    for i in range(piece.n_vectors):
        since = load(piece.since_start + i * LANES)
        least = zero if own else since + (piece.start - wave.end)
        span = since if own else splat(wave.length)
        near, far = vmin(vmax(low - least, zero), span), vmin(vmax(high - least, zero), span)
        out[i].length, out[i].log_length = far - near, vlog(far - near)
        out[i].least_stay, out[i].left = least + near, span - far
        out[i].right = near + load(piece.until_end + i * LANES) if own else near
        lengths += out[i].length
    return not all_zero(lengths)


cdef inline void send_stretches(
    Sending* w, const Grid* grid, const Stretch* stretches, const double* curve, vec* by_curve
) noexcept nogil:
    cdef const Piece* piece = w.piece
    cdef const Stretch* s
    cdef vec back
    cdef int i, m
    for m in range(-grid.low, nodes_for(grid.rule, w.passage.power) + 1):
        for i in range(piece.n_vectors):
            s = &stretches[i]
            back = s.length * grid.rule.rest[m]
            set_node(
                &w.exits.nodes[i],
                s.least_stay + back,
                load(piece.weight + i * LANES),
                w.state.stay.singular,
            )
            set_stencil(
                &w.stencils[i],
                grid,
                vlog((s.left + s.length * grid.rule.x[m]) / (s.right + back)),
            )
            w.exponent[i] = interpolate(&w.stencils[i], curve) + (
                s.log_length + grid.rule.log_weight[m]
            )
        reach_nodes(w)
        for i in range(piece.n_vectors if w.backward else 0):
            spread(&w.stencils[i], w.exponent[i], by_curve)


cdef inline int send_arrivals(
    Sending* w, const Grid* grid, const double* curve, vec* by_curve
) except -1 nogil:
    """`send_stretches` for the piece's own wave and no break: quicker, and safe from underflow."""
    cdef const Piece* piece = w.piece
    cdef const Rule* rule = grid.rule
    cdef int i, m, n = piece.n_vectors, high = nodes_for(rule, w.passage.power)
    cdef const Band* bands = bands_for(&w.tables, w.arena.space, grid, high)
    cdef Node* whole = <Node*> lend(w.arena, n * sizeof(Node))  # the stay of one from the start
    cdef Node* nodes = w.exits.nodes
    cdef double inverse
    cdef Inner inner
    if w.laws.count and bands != NULL:
        inner.high, inner.bands, inner.curve, inner.by_curve = high, bands, curve, by_curve
        return send_own(&w.laws, w.arena, &inner)
    for i in range(n):
        set_node(
            &whole[i], load(piece.since_start + i * LANES), load(piece.weight + i * LANES), True
        )
        nodes[i].weight = whole[i].weight
    for m in range(-grid.low, high + 1):
        inverse = 1 / rule.rest[m]
        for i in range(n):
            nodes[i].time = whole[i].time * rule.rest[m]
            nodes[i].log_time = whole[i].log_time + rule.log_x[-m]
            nodes[i].weight_over_time = whole[i].weight_over_time * inverse
            w.exponent[i] = whole[i].log_time + rule.log_weight[m]
            if bands == NULL:
                set_inner_stencil(&w.stencils[i], grid, m, i)
                w.exponent[i] += interpolate(&w.stencils[i], curve)
            else:
                w.exponent[i] += interpolate_band(&bands[(m + grid.low) * n + i], curve)
        reach_nodes(w)
        for i in range(n if w.backward else 0):
            if bands == NULL:
                spread(&w.stencils[i], w.exponent[i], by_curve)
            else:
                spread_band(&bands[(m + grid.low) * n + i], w.exponent[i], by_curve)
    return 0


cdef inline bint meets_break(
    const Clock* clock, const Piece* piece, const Wave* wave
) noexcept nogil:
    cdef double least = piece.start - wave.end, most = piece.end - wave.end + wave.length
    cdef int k
    for k in range(clock.n_breaks):
        if least * (1 + 1e-12) < clock.breaks[k] < most * (1 - 1e-12):
            return True
    return False


cdef inline int send_wave(Sending* w, const Wave* wave) except -1 nogil:
    cdef const Clock* clock = &w.state.stay
    cdef const Grid* grid = &wave.grid
    cdef double* curve = lend_curve(w.arena, grid, 1)
    cdef vec* by_curve = <vec*> lend_curve(w.arena, grid, LANES) if w.backward else NULL
    cdef Stretch* stretches = <Stretch*> lend(w.arena, w.piece.n_vectors * sizeof(Stretch))
    cdef double low, high, log_length = log(wave.length)
    cdef int k, middle = wave.first + grid.low
    for k in range(-grid.low, grid.high + 1):
        curve[k] = w.passage.level[middle + k] - (grid.rule.log_weight[k] + log_length)
    extend(grid, curve)
    if not meets_break(clock, w.piece, wave):
        send_arrivals(w, grid, curve, by_curve)
    else:
        for k in range(clock.n_breaks + 1):
            low = clock.breaks[k - 1] if k else 0.0
            high = clock.breaks[k] if k < clock.n_breaks else INFINITY
            if set_stretches(w.piece, wave, low, high, stretches):
                send_stretches(w, grid, stretches, curve, by_curve)
    if w.backward:
        pull_back_margins(grid, by_curve)
        for k in range(-grid.low, grid.high + 1):
            w.passage.by_level[middle + k] = lane_sum(by_curve[k])
    return 0


cdef inline int send_all(Sending* w, double negligible) except -1 nogil:
    """A cohort is passed over if it is a negligible part both of those who leave and of those
    who stay. That is what keeps the cost linear in a long history of doubtful readings."""
    cdef Passage* g = w.passage
    cdef const Wave* wave = g.before.waves
    cdef double least_gone = 0, least_mass = 0
    cdef int j, last = g.before.count - 1, first
    cdef bint whole
    cdef double oldest = w.piece.end - w.piece.start + (g.before.stay[0] if last >= 0 else 0.0)
    find_power_laws(&w.laws, w.exits, &w.state.stay, w.piece.since_start[0], oldest)
    w.laws.piece, w.laws.ages = w.piece, w.ages
    for j in range(g.before.count):
        least_gone += negligible * g.gone[j]
        least_mass += negligible * g.after.mass[j]
    while last >= 0:
        first, whole = last, False
        if wave != NULL and last < wave.first + wave.grid.count:
            first, whole = wave.first, meets_break(&w.state.stay, w.piece, wave)
        for j in range(first, last + 1):
            if g.gone[j] <= least_gone and g.after.mass[j] <= least_mass:
                continue
            if whole:
                send_wave(w, wave)
                break
            send_cohort(w, j)
        if must_stop(w.arena.space, 100.0 * (last + 1 - first) * w.piece.n_vectors):
            return 0
        if wave != NULL and first == wave.first:
            wave = wave.older
        last = first - 1
    if g.arrived != NULL:
        send_wave(w, g.after.waves)
        must_stop(w.arena.space, 300.0 * w.piece.grid.count * w.piece.n_vectors)
    return 0


cdef inline Passage* target_of(const Sending* w, const Clock* clock, int i) noexcept nogil:
    return &w.piece.passages[w.exits.process.target[clock.edge[i]]]


cdef inline int find_flows(Sending* w, double negligible) except -1 nogil:
    """For `present` and `flow_at` to give."""
    w.backward = False
    clear(w.present, w.piece.n_vectors)
    clear(w.flows, w.state.stay.count * w.piece.n_vectors)
    return send_all(w, negligible)


cdef inline int edge_at(const State* state, int j) noexcept nogil:
    """Exits are numbered from those on the stay's clock."""
    return state.stay.edge[j] if j < state.stay.count else state.age.edge[j - state.stay.count]


cdef inline vec flow_at(const Sending* w, int j, int i) noexcept nogil:
    """The mass that takes exit j at vector i of the nodes."""
    if j < w.state.stay.count:
        return w.flows[j * w.piece.n_vectors + i]
    return w.present[i] * w.state.age.points[j - w.state.stay.count][i].flow


cdef inline double send(Sending* w, double negligible) except? -1 nogil:
    """Add to the arrivals. Returns the relative error of the total sent, against `gone`."""
    cdef const Passage* g = w.passage
    cdef vec sent = splat(0.0)
    cdef double* arrived
    cdef double error
    cdef int i, j
    find_flows(w, negligible)
    for j in range(w.state.stay.count + w.state.age.count):
        arrived = w.piece.passages[w.exits.process.target[edge_at(w.state, j)]].arrived
        for i in range(w.piece.n_vectors):
            sent += flow_at(w, j, i)
            if arrived != NULL:
                store(arrived + i * LANES, load(arrived + i * LANES) + flow_at(w, j, i))
    error = (fabs(lane_sum(sent) - g.total_gone) - g.rounding) / (g.total_gone + 1e-280)
    # A break puts a kink in `gone` that no cut follows, so only a gross error then means anything.
    return 1e-5 * error if w.state.stay.n_breaks else error


cdef inline vec worth_at(const Passage* target, int i) noexcept nogil:
    return load(target.worth + i * LANES) if target.arrived != NULL else splat(0.0)


cdef inline int pull_back_sending(Sending* w, double negligible) except -1 nogil:
    """The adjoint of `send`: from the worth of the arrivals to `by_level` and the hazards."""
    cdef const State* state = w.state
    cdef int i, j, n = w.piece.n_vectors
    cdef const Point* points
    w.backward, w.passage.by_level = True, lend_zeros(w.arena, w.passage.after.count)
    clear(w.present, n)
    clear(w.age_worth, n)
    for j in range(state.stay.count):
        for i in range(n):
            w.flows[j * n + i] = worth_at(target_of(w, &state.stay, j), i)
    for j in range(state.age.count):
        for i in range(n):
            w.age_worth[i] += state.age.points[j][i].flow * worth_at(target_of(w, &state.age, j), i)
    send_all(w, negligible)
    for j in range(state.age.count):
        points = state.age.points[j]
        for i in range(n):
            w.made[i] = w.present[i] * points[i].flow * worth_at(target_of(w, &state.age, j), i)
        credit_flows(hazard_of(w.exits, &state.age, j), points, w.made, n)
    return 0
