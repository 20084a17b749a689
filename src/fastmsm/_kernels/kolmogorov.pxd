# The propagator for everything else: the forward equation, each lane on its own adaptive steps.
#
# The steps are implicit, so stiffness costs little. With a hazard that starts as a power of time,
# they are taken in log time, where it is smooth. The gradient is the exact one of the steps taken.
from libc.math cimport INFINITY

from fastmsm._kernels.collocation cimport (
    CHECK_STAGES,
    STAGES,
    Collocation,
    Groups,
    init_collocation,
    init_groups,
    step_backward,
    step_forward,
)
from fastmsm._kernels.hazards cimport Node, Nodes, Point, credit_flows, evaluate_in_piece
from fastmsm._kernels.lanes cimport (
    all_at_most,
    all_zero,
    copy,
    dot,
    if_less,
    if_positive,
    splat,
    vabs,
    vec,
    vexp,
    vlog,
    vlog1p,
    vmax,
    vmin,
)
from fastmsm._kernels.process cimport Need, Process, Span
from fastmsm._kernels.tally cimport Tally, add_time, close_node, open_node
from fastmsm._kernels.workspace cimport Workspace, must_stop, take_vecs


cdef enum:
    MOST_STEPS = 16384


cdef struct Kolmogorov:
    vec origin  # on the stepping clock
    vec length
    Groups groups
    Collocation main
    Collocation check
    Node nodes[STAGES]
    vec* floor  # by state: under this, errors are absolute
    vec* adjoint
    vec* tape  # for each step: its place, its size and the row before it
    int n_steps
    int solved  # the step on the tape that `main` and `nodes` still hold with slopes, or -1
    double widest  # step
    double step_effort
    Workspace* space


cdef inline int init_kolmogorov(
    Kolmogorov* o, Workspace* space, const Process* p, object plan, object rule, object check_rule
) except -1:
    cdef double size
    cdef int group
    init_groups(&o.groups, space, plan)
    init_collocation(&o.main, space, p, &o.groups, STAGES, rule)
    init_collocation(&o.check, space, p, &o.groups, CHECK_STAGES, check_rule)
    o.floor, o.adjoint = take_vecs(space, p.n_states), take_vecs(space, p.n_states * STAGES)
    o.tape = take_vecs(space, MOST_STEPS * (p.n_states + 2))
    o.space, o.step_effort = space, 1000 * p.n_hazards
    for group in range(o.groups.count):
        size = STAGES * (o.groups.first[group + 1] - o.groups.first[group])
        o.step_effort += size * size * STAGES * (o.groups.band[group] + 1)
    return 0


cdef inline void set_purpose(Kolmogorov* o, const Process* p, bint tallying) noexcept nogil:
    # Time at risk is the integral of exp(log time), which steps must resolve even with no flow.
    o.widest = 3 if tallying and p.singular else INFINITY


cdef inline void set_flows(
    Kolmogorov* o, const Process* p, Collocation* c, int stages, vec place, vec size, bint slopes
) noexcept nogil:
    cdef Nodes nodes
    cdef Node* node
    cdef Point* points
    cdef int i, h
    for i in range(stages):
        node = &o.nodes[i]
        node.time, node.weight = o.origin + (place + size * c.rule[i]), size
        if p.singular:
            node.log_time, node.weight_over_time = node.time, size
            node.time = vexp(node.log_time)
            node.weight = size * node.time
    nodes.origin, nodes.powers, nodes.at, nodes.count = splat(0.0), NULL, o.nodes, stages
    for h in range(p.n_hazards):
        points = c.points + h * stages
        if p.hazards[h].active:
            evaluate_in_piece(&p.hazards[h], &nodes, False, slopes, points)
        for i in range(stages):
            if p.hazards[h].active:
                points[i].flow = vmin(points[i].flow, splat(1e100))  # products stay finite
            else:
                points[i].flow = splat(0.0)


cdef inline bint set_clock(Kolmogorov* o, const Process* p, const Span* span) noexcept nogil:
    """Choose where stepping starts: for time 0, so early that the moves before are negligible."""
    cdef vec log_end, early, gathered, one = splat(1.0), zero = splat(0.0)
    cdef int e, h, _attempt
    o.origin, o.length = span.start, span.end - span.start
    if not p.singular:
        return True
    log_end = vlog(span.end)
    o.length = if_positive(span.start, vlog1p(o.length / span.start), splat(16.0))
    o.origin = log_end - o.length
    if all_zero(if_positive(span.start, zero, one)):
        return True
    for _attempt in range(40):
        set_flows(o, p, &o.check, 1, -splat(o.check.rule[0]), one, False)
        early = zero
        for e in range(p.n_edges):
            h = p.hazard_of[e]
            gathered = o.check.points[h].flow
            if p.hazards[h].singular:
                gathered /= p.hazards[h].power
            early += if_less(gathered, 1e-10 * o.floor[p.target[e]], zero, one)
        early = if_positive(span.start, zero, early)
        if all_zero(early):
            return True
        o.length = if_positive(early, 1.5 * o.length, o.length)
        o.origin = log_end - o.length
    return False


cdef inline vec try_step(
    Kolmogorov* o, const Process* p, vec place, vec size, bint slopes, const vec* row
) noexcept nogil:
    """Take a step by both rules, and return its error over what is allowed."""
    cdef vec value, error, worst = splat(0.0)
    cdef int j
    set_flows(o, p, &o.check, CHECK_STAGES, place, size, False)
    step_forward(&o.check, p, &o.groups, CHECK_STAGES, row)
    set_flows(o, p, &o.main, STAGES, place, size, slopes)  # last, to leave its nodes in place
    step_forward(&o.main, p, &o.groups, STAGES, row)
    for j in range(p.n_states):
        value = o.main.stages[(j + 1) * STAGES - 1]
        error = vabs(value - o.check.stages[(j + 1) * CHECK_STAGES - 1])
        # This is the error of the cruder rule. The finer one is as good at worst.
        error /= 1e-9 * (vabs(value) + o.floor[o.groups.state_at[j]])
        worst = vmax(if_less(error, splat(1e30), error, splat(1e30)), worst)
    return worst


cdef inline vec cap_error(const Kolmogorov* o, const Process* p) noexcept nogil:
    """Huge if, in the step just tried, people left by a capped flow that raced another."""
    cdef vec flow, mass, carried = splat(0.0), rivals = splat(0.0), zero = splat(0.0)
    cdef int e
    for e in range(p.n_edges):
        flow = o.main.points[(p.hazard_of[e] + 1) * STAGES - 1].flow
        if not all_at_most(flow, splat(1e80)):
            mass = vabs(o.main.stages[(o.groups.place_of[p.source[e]] + 1) * STAGES - 1])
            rivals += if_less(flow, splat(1e80), zero, splat(1.0))
            carried += if_less(flow, splat(1e100), zero, flow * mass / o.floor[p.target[e]])
    carried = if_less(rivals, splat(2.0), zero, carried)
    return if_less(carried, splat(1e-9), zero, splat(1e30))


cdef inline void accept(Kolmogorov* o, const Process* p, vec taken, vec* row) noexcept nogil:
    """Move `row` to the step's end, less the mass that rounding in a fast cycle made or lost."""
    cdef vec before = splat(0.0), after = splat(0.0)
    cdef int j, state
    for j in range(p.n_states):
        before += row[j]
        after += o.main.stages[(j + 1) * STAGES - 1]
    before = if_positive(after, before / after, splat(0.0))
    for j in range(p.n_states):
        state = o.groups.state_at[j]
        row[state] = if_positive(taken, before * o.main.stages[(j + 1) * STAGES - 1], row[state])


cdef inline bint march(Kolmogorov* o, const Process* p, bint slopes, vec* row) noexcept nogil:
    """Carry `row` over the span in place. False if the tolerance is missed."""
    cdef vec place = splat(0.0), size = o.length, zero = splat(0.0), one = splat(1.0)
    cdef vec left, error, taken
    cdef vec* entry
    cdef int refused = 0, k = p.n_states
    o.n_steps = 0
    while not all_at_most(o.length, place):
        if o.n_steps == MOST_STEPS or refused > 200 or must_stop(o.space, o.step_effort):
            return False
        left, size = o.length - place, vmin(size, splat(o.widest))
        size = if_less(left, 1.05 * size, left, vmin(size, 0.5 * left))
        error = try_step(o, p, place, size, slopes, row)
        error += cap_error(o, p)
        taken = if_less(error, one, size, zero)
        refused += 1
        if not all_zero(taken):
            entry = o.tape + o.n_steps * (k + 2)
            entry[0], entry[1] = place, taken
            copy(row, entry + 2, k)
            o.n_steps, refused = o.n_steps + 1, 0
            accept(o, p, taken, row)
            place = if_less(taken, left, place + taken, o.length)
        size *= vmax(vmin(0.85 * vexp(vlog(error) * (-1.0 / 12)), splat(4.0)), splat(0.1))
    if slopes:
        o.solved = o.n_steps - 1  # no lane refused the last try, or there would be another
    return True


cdef inline bint lower_floors(
    Kolmogorov* o, const Process* p, const Need* need, const vec* result
) noexcept nogil:
    """Lower the floors that turned out to be above results that matter. False if none was."""
    cdef vec least, lower, total = splat(0.0)
    cdef bint lowered = False
    cdef int j, e, _sweep, k = p.n_states
    if need.weights != NULL:
        for j in range(k):
            total += need.weights[j]
        total = dot(result, need.weights, k) / total
    for j in range(k):
        least = vabs(result[j] if need.weights == NULL else total)
        least = if_positive(least, least, splat(1.0))  # exactly 0: out of reach
        # A result near the absolute error may be noise over something far smaller.
        lower = if_less(least, 1e-8 * o.floor[j], 1e-12 * least * o.floor[j], 0.3 * least)
        lower = if_less(least, o.floor[j], vmax(lower, splat(1e-270)), o.floor[j])
        lowered |= not all_at_most(o.floor[j], lower)
        o.floor[j] = lower
    if lowered:  # errors flow downstream
        for _sweep in range(p.depth):
            for e in range(p.n_edges):
                o.floor[p.source[e]] = vmin(o.floor[p.source[e]], o.floor[p.target[e]])
    return lowered


cdef inline bint kolmogorov_forward(
    Kolmogorov* o,
    const Process* p,
    const Span* span,
    const Need* need,
    bint slopes,
    const vec* row,
    vec* out,
) noexcept nogil:
    """out = row P. False if the tolerance was missed."""
    cdef int j, k = p.n_states
    for j in range(k):
        o.floor[j] = splat(3e-5)
    while True:
        copy(row, out, k)
        o.solved = -1
        if not (set_clock(o, p, span) and march(o, p, slopes, out)):
            return False
        if not lower_floors(o, p, need, out):
            break
    for j in range(k):
        out[j] = if_less(out[j], splat(1e-275), splat(0.0), out[j])  # noise under the least floor
    return True


cdef inline void tally_step(
    const Kolmogorov* o, const Process* p, const Span* span, Tally* tally
) noexcept nogil:
    cdef const int* place_of = o.groups.place_of
    cdef vec leaving, time
    cdef int i, j, e, h, at
    for i in range(STAGES):
        open_node(tally)
        for e in range(p.n_edges):
            h, at = p.hazard_of[e], place_of[p.source[e]] * STAGES + i
            leaving = o.main.stages[at] * o.main.points[h * STAGES + i].flow
            tally.moves[h] += leaving * o.adjoint[place_of[p.target[e]] * STAGES + i]
            tally.load[h] += leaving * o.adjoint[at]
        close_node(tally, vmin(o.nodes[i].time, span.end))  # rounding must not cross a cut
    for j in range(p.n_states):
        time = splat(0.0)
        for i in range(STAGES):
            at = place_of[j] * STAGES + i
            time += o.main.stages[at] * o.adjoint[at] * o.nodes[i].weight
        add_time(tally, j, time)


cdef inline void kolmogorov_backward(
    Kolmogorov* o, Process* p, const Span* span, const vec* column, vec* by_row, Tally* tally
) noexcept nogil:
    """Add the gradient of row P column to the hazards."""
    cdef vec amounts[STAGES]
    cdef vec skipped
    cdef const vec* entry
    cdef const Point* points
    cdef int step, e, i, source, target
    copy(column, by_row, p.n_states)
    for step in range(o.n_steps - 1, -1, -1):
        if must_stop(o.space, o.step_effort):
            return
        entry = o.tape + step * (p.n_states + 2)
        if step != o.solved:
            set_flows(o, p, &o.main, STAGES, entry[0], entry[1], True)
            step_forward(&o.main, p, &o.groups, STAGES, entry + 2)
            o.solved = step
        step_backward(&o.main, p, &o.groups, by_row, o.adjoint)
        for e in range(p.n_edges):
            if not p.hazards[p.hazard_of[e]].active:
                continue
            points = o.main.points + p.hazard_of[e] * STAGES
            source = o.groups.place_of[p.source[e]] * STAGES
            target = o.groups.place_of[p.target[e]] * STAGES
            for i in range(STAGES):
                amounts[i] = o.adjoint[target + i] - o.adjoint[source + i]
                amounts[i] *= o.main.stages[source + i] * points[i].flow
            credit_flows(&p.hazards[p.hazard_of[e]], points, amounts, STAGES)
        if tally != NULL:
            tally_step(o, p, span, tally)
    if tally != NULL and p.singular and o.n_steps:
        skipped = if_positive(span.start, splat(0.0), vexp(o.origin))  # before stepping began
        for i in range(p.n_states):
            add_time(tally, i, skipped * o.tape[2 + i] * by_row[i])
