# The hazards out of one state, for one subject, with a node in each lane.
#
# An exit runs on one of two clocks: the stay (the time since entry), or the study's, here "age".
from libc.math cimport INFINITY

from fastmsm._kernels.hazards cimport (
    Hazard,
    Node,
    Nodes,
    Point,
    credit_totals,
    evaluate,
    next_break,
    set_node,
)
from fastmsm._kernels.lanes cimport clear, if_less, lane, splat, vec, vmax, vmin
from fastmsm._kernels.process cimport Process
from fastmsm._kernels.semi_markov.arena cimport vectors_in
from fastmsm._kernels.semi_markov.tanh_sinh cimport MOST_NODES
from fastmsm._kernels.workspace cimport Workspace, take, take_doubles, take_ints, take_vecs


cdef enum:
    MOST_MOVING = 64  # breaks of one clock that move with the parameters


cdef struct Clock:
    # A state's exits on one clock.
    int count
    int* edge
    Point** points  # by exit: what was last evaluated
    bint singular
    int n_breaks  # times at which some exit is not smooth
    double* breaks
    int* break_order  # the lowest derivative that jumps there
    int n_fixed  # those that no parameter moves
    const double* fixed
    const int* fixed_order


cdef struct State:
    Clock stay
    Clock age
    int drain  # the absorbing state that all its exits lead to, or -1
    bint absorbing


cdef struct Exits:
    Process* process
    State* states
    int* order  # of the states: no unseen move leads back
    bint any_breaks
    Node* nodes  # for the caller to set
    Node* clamped
    vec* total  # the clock's cumulative hazard at the nodes
    Point* origin  # zeros


cdef inline int init_clock(Clock* clock, Workspace* space, object plan, Point* room) except -1:
    cdef int i
    clock.count, clock.edge = len(plan.edges), take_ints(space, plan.edges)
    clock.singular, clock.n_breaks = plan.singular, len(plan.breaks)
    clock.n_fixed, clock.fixed = clock.n_breaks, take_doubles(space, list(plan.breaks))
    clock.fixed_order = take_ints(space, list(plan.breaks.values()))
    clock.breaks = take_doubles(space, [*plan.breaks, *[0] * MOST_MOVING])
    clock.break_order = take_ints(space, [*plan.breaks.values(), *[0] * MOST_MOVING])
    clock.points = <Point**> take(space, clock.count * sizeof(Point*))
    for i in range(clock.count):
        clock.points[i] = room + i * most_vectors()
    return 0


cdef inline int most_vectors() noexcept nogil:
    """A whole grid, and the two ends of its piece."""
    return vectors_in(MOST_NODES) + 2


cdef inline int init_exits(Exits* x, Workspace* space, Process* p, object plan) except -1:
    cdef Point* room = <Point*> take(space, plan.most_exits * most_vectors() * sizeof(Point))
    cdef State* state
    cdef int s
    x.process, x.order = p, take_ints(space, plan.order)
    x.any_breaks = False
    for s in range(p.n_hazards):
        x.any_breaks |= p.hazards[s].breaks != NULL
    x.states = <State*> take(space, p.n_states * sizeof(State))
    for s in range(p.n_states):
        state = &x.states[s]
        init_clock(&state.stay, space, plan.stay[s], room)
        init_clock(&state.age, space, plan.age[s], room + state.stay.count * most_vectors())
        x.any_breaks |= state.stay.n_breaks + state.age.n_breaks > 0
        state.drain, state.absorbing = plan.drain[s], state.stay.count + state.age.count == 0
    x.nodes = <Node*> take(space, 2 * most_vectors() * sizeof(Node))
    x.clamped, x.total = x.nodes + most_vectors(), take_vecs(space, most_vectors())
    x.origin = <Point*> take(space, sizeof(Point))
    clear(<vec*> x.origin, sizeof(Point) // sizeof(vec))
    return 0


cdef inline Hazard* hazard_of(const Exits* x, const Clock* clock, int i) noexcept nogil:
    return &x.process.hazards[x.process.hazard_of[clock.edge[i]]]


cdef inline void add_break(Clock* clock, double time) noexcept nogil:
    cdef int j, i = 0
    while i < clock.n_breaks and clock.breaks[i] < time * (1 - 1e-12):
        i += 1
    if clock.n_breaks == clock.n_fixed + MOST_MOVING:
        return
    if i == clock.n_breaks or clock.breaks[i] > time * (1 + 1e-12):
        for j in range(clock.n_breaks, i, -1):
            clock.breaks[j], clock.break_order[j] = clock.breaks[j - 1], clock.break_order[j - 1]
        clock.breaks[i], clock.break_order[i] = time, 1
        clock.n_breaks += 1


cdef inline void find_breaks(Exits* x, Clock* clock) noexcept nogil:
    """Add to a stay's fixed breaks the times at which a hazard meets 0."""
    cdef double time
    cdef int i
    clock.n_breaks = clock.n_fixed
    for i in range(clock.n_fixed):
        clock.breaks[i], clock.break_order[i] = clock.fixed[i], clock.fixed_order[i]
    for i in range(clock.count):
        time = lane(next_break(hazard_of(x, clock, i), splat(0.0)), 0)
        while time < INFINITY:
            add_break(clock, time)
            time = lane(next_break(hazard_of(x, clock, i), splat(time)), 0)


cdef inline void clamp_nodes(Exits* x, const Hazard* hazard, int count) noexcept nogil:
    cdef vec time, weight, opens = splat(hazard.opens), closes = splat(hazard.closes)
    cdef int i
    for i in range(count):
        time = x.nodes[i].time
        weight = if_less(opens, time, x.nodes[i].weight, splat(0.0))
        weight = if_less(closes, time, splat(0.0), weight)
        set_node(&x.clamped[i], vmin(vmax(time, opens), closes), weight, hazard.singular)


cdef inline void evaluate_stays(
    Exits* x, const Clock* clock, int count, bint slopes
) noexcept nogil:
    """The nodes are stays. Cumulative hazards are from entry."""
    cdef Nodes nodes
    cdef Hazard* hazard
    cdef int i, j
    nodes.powers, nodes.count = NULL, count
    clear(x.total, count)
    for j in range(clock.count):
        hazard = hazard_of(x, clock, j)
        nodes.origin, nodes.at = splat(max(hazard.opens, 0.0)), x.nodes
        if hazard.opens > 0 or hazard.closes < INFINITY:
            clamp_nodes(x, hazard, count)
            nodes.at = x.clamped
        evaluate(hazard, &nodes, True, slopes, clock.points[j])
        for i in range(count):
            x.total[i] += clock.points[j][i].total


cdef inline void credit_stays(
    Exits* x, const Clock* clock, const vec* by_total, int count
) noexcept nogil:
    cdef int j
    for j in range(clock.count):
        credit_totals(hazard_of(x, clock, j), x.origin, clock.points[j], by_total, count)


cdef inline void evaluate_ages(
    Exits* x, const Clock* clock, double start, double end, int count, bint slopes
) noexcept nogil:
    """The nodes are ages in a piece, to which its end (of weight 1) and its start are added.

    Cumulative hazards are from the start.
    """
    cdef Nodes nodes
    cdef Hazard* hazard
    cdef Point* points
    cdef int i, j
    clear(x.total, count + 1)
    if clock.count == 0:
        return
    set_node(&x.nodes[count], splat(end), splat(1.0), clock.singular)
    set_node(&x.nodes[count + 1], splat(start), splat(0.0), clock.singular)
    nodes.origin, nodes.powers, nodes.at, nodes.count = splat(start), NULL, x.nodes, count + 2
    for j in range(clock.count):
        hazard, points = hazard_of(x, clock, j), clock.points[j]
        if hazard.opens < end <= hazard.closes:
            evaluate(hazard, &nodes, True, slopes, points)
            for i in range(count + 1):
                x.total[i] += points[i].total - points[count + 1].total
        else:
            clear(<vec*> points, (count + 2) * (sizeof(Point) // sizeof(vec)))


cdef inline void credit_ages(
    Exits* x, const Clock* clock, const vec* by_total, int count
) noexcept nogil:
    """`by_total` is for the nodes and the end."""
    cdef Point* points
    cdef int j
    for j in range(clock.count):
        points = clock.points[j]
        credit_totals(hazard_of(x, clock, j), points + count + 1, points, by_total, count + 1)


cdef inline double least_power(Exits* x, const Clock* clock, double span) noexcept nogil:
    """The least p, up to 1, such that an exit's cumulative hazard starts as time ** p."""
    cdef Nodes nodes
    cdef Point* point
    cdef double power = 1
    cdef int j
    if not clock.singular:
        return power
    set_node(x.nodes, splat(1e-9 * span), splat(1e-9 * span), True)
    nodes.origin, nodes.powers, nodes.at, nodes.count = splat(0.0), NULL, x.nodes, 1
    for j in range(clock.count):
        if hazard_of(x, clock, j).singular:
            point = clock.points[j]
            evaluate(hazard_of(x, clock, j), &nodes, True, False, point)
            if lane(point.flow, 0) < power * lane(point.total, 0):
                power = lane(point.flow, 0) / lane(point.total, 0)
    return power
