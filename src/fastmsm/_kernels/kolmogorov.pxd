# The propagator for everything else: the forward equation, each lane on its own adaptive steps.
#
# Where the power series of taylor.pxd will not do, the steps are implicit, so stiffness costs
# little. With a hazard that starts as a power of time, they are taken in log time, where it is
# smooth. The gradient is the exact one of the steps taken.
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
from fastmsm._kernels.hazards cimport Hazard, Node, Nodes, Point, credit_flows, evaluate_in_piece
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
from fastmsm._kernels.process cimport Need, Process, Span, set_clock_node, slow_down
from fastmsm._kernels.tally cimport Tally, add_time, close_node, open_node
from fastmsm._kernels.taylor cimport SOME, Taylor, init_taylor, taylor_backward, taylor_forward
from fastmsm._kernels.workspace cimport Workspace, must_stop, take, take_vecs


cdef enum:
    MOST_STEPS = 16384
    # A step times a hazard's steepness. Its first node is then 3 e-folds in, and sees any feature.
    SHARPEST = 100


cdef struct Kolmogorov:
    vec origin  # on the stepping clock
    vec length
    vec doubt  # see `slow_down`; at the latest node
    Taylor taylor
    bint by_series  # in the latest span
    bint tallying
    double tolerance
    Groups groups
    Collocation main
    Collocation check
    Node nodes[STAGES]
    vec* floor  # by state: under this, errors are absolute
    Point* points  # hazards x stages, at those nodes
    vec* shrink  # by state: at the end of the latest step taken
    vec* spent  # by place: the time in it so far, if tallying, and then in the step tried
    vec* adjoint
    vec* tape  # for each step: its place, its size and the row before it
    int n_steps
    int solved  # the step on the tape that `main` and `nodes` still hold with slopes, or -1
    double widest  # step
    double step_effort
    Workspace* space


cdef inline int init_kolmogorov(
    Kolmogorov* o, Workspace* space, const Process* p, object plan, double tolerance
) except -1:
    cdef double size
    cdef int group
    init_groups(&o.groups, space, plan)
    init_collocation(&o.main, space, p, &o.groups, STAGES, plan.radau_rule)
    init_collocation(&o.check, space, p, &o.groups, CHECK_STAGES, plan.radau_check_rule)
    init_taylor(&o.taylor, space, p, plan.lobatto_rules, tolerance)
    o.points = <Point*> take(space, p.n_hazards * STAGES * sizeof(Point))
    o.shrink, o.spent = take_vecs(space, p.n_states), take_vecs(space, 2 * p.n_states)
    o.tolerance = 0.1 * tolerance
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
    o.tallying, o.taylor.next_nodes = tallying, SOME


cdef inline void set_flows(
    Kolmogorov* o, const Process* p, Collocation* c, int stages, vec place, vec size, bint slopes
) noexcept nogil:
    cdef Nodes nodes
    cdef vec flow, most = splat(0.0)
    cdef int i, h, e
    for i in range(stages):
        set_clock_node(p, &o.nodes[i], o.origin + (place + size * c.rule[i]), size)
    nodes.origin, nodes.powers, nodes.at, nodes.count = splat(0.0), NULL, o.nodes, stages
    for h in range(p.n_hazards):
        if p.hazards[h].active:
            evaluate_in_piece(&p.hazards[h], &nodes, False, slopes, o.points + h * stages)
    for e in range(p.n_edges):
        h = p.hazard_of[e]
        for i in range(stages):
            c.flows[e * stages + i] = splat(0.0)
            if p.hazards[h].active:
                # A lane that stands still has no flow, even under a hazard that has overflowed.
                flow = if_positive(size, o.points[h * stages + i].flow, splat(0.0))
                c.flows[e * stages + i] = flow
                most += flow
    c.slowed = not all_at_most(most, splat(1e40))
    for i in range(stages if c.slowed else 0):
        o.doubt = slow_down(p, c.flows + i, stages, c.shrink + i)


cdef inline bint set_clock(Kolmogorov* o, const Process* p, const Span* span) noexcept nogil:
    """Lay the span on the stepping clock. False if it starts from time 0, which has no log."""
    o.origin, o.length = span.start, span.end - span.start
    if not p.singular:
        return True
    o.length = if_positive(span.start, vlog1p(o.length / span.start), splat(16.0))
    o.origin = vlog(span.end) - o.length
    return all_zero(if_positive(span.start, splat(0.0), splat(1.0)))


cdef inline bint start_early(Kolmogorov* o, const Process* p, const Span* span) noexcept nogil:
    """From time 0, start so early that the moves before are negligible."""
    cdef vec log_end = vlog(span.end), early, gathered, one = splat(1.0), zero = splat(0.0)
    cdef int e, h, _attempt
    for _attempt in range(40):
        set_flows(o, p, &o.check, 1, -splat(o.check.rule[0]), one, False)
        early = zero
        for e in range(p.n_edges):
            h = p.hazard_of[e]
            gathered = o.check.flows[e]
            if p.hazards[h].singular:
                gathered /= p.hazards[h].power
            early += if_less(gathered, 0.1 * o.tolerance * o.floor[p.target[e]], zero, one)
        early = if_positive(span.start, zero, early)
        if all_zero(early):
            return True
        o.length = if_positive(early, 1.5 * o.length, o.length)
        o.origin = log_end - o.length
    return False


cdef inline vec time_in(const Kolmogorov* o, const Collocation* c, int s, int j) noexcept nogil:
    """The time in a place during the step whose nodes are set."""
    cdef vec total = splat(0.0)
    cdef int i
    for i in range(s):
        total += c.rule[(2 + s) * s + i] * c.stages[j * s + i] * o.nodes[i].weight
    return total


cdef inline vec try_step(
    Kolmogorov* o, const Process* p, vec place, vec size, bint slopes, const vec* row
) noexcept nogil:
    """Take a step by both rules, and return its error over what is allowed."""
    cdef vec value, error, least, worst = splat(0.0)
    cdef int j, k = p.n_states
    set_flows(o, p, &o.check, CHECK_STAGES, place, size, False)
    step_forward(&o.check, p, &o.groups, CHECK_STAGES, row)
    for j in range(k if o.tallying else 0):
        o.spent[k + j] = time_in(o, &o.check, CHECK_STAGES, j)
    set_flows(o, p, &o.main, STAGES, place, size, slopes)  # last, to leave its nodes in place
    step_forward(&o.main, p, &o.groups, STAGES, row)
    for j in range(p.n_states):
        value = o.main.stages[(j + 1) * STAGES - 1]
        error = vabs(value - o.check.stages[(j + 1) * CHECK_STAGES - 1])
        # This is the error of the cruder rule. The finer one is as good at worst.
        error /= o.tolerance * (vabs(value) + o.floor[o.groups.state_at[j]])
        if o.tallying:  # both rules may end at 0 and not agree on when people left
            value, o.spent[k + j] = o.spent[k + j], time_in(o, &o.main, STAGES, j)
            least = o.floor[o.groups.state_at[j]] * o.nodes[STAGES - 1].weight + 1e-300
            least += vabs(o.spent[j] + o.spent[k + j])
            error += vabs(value - o.spent[k + j]) / (o.tolerance * least)
        worst = vmax(if_less(error, splat(1e30), error, splat(1e30)), worst)
    return worst


cdef inline vec cap_error(const Kolmogorov* o, const Process* p) noexcept nogil:
    """Huge if, in the step just tried, people passed through states that can't be slowed down."""
    cdef vec mass, carried = splat(0.0), zero = splat(0.0)
    cdef int e, last = STAGES - 1
    if not o.main.slowed:
        return zero
    for e in range(p.n_edges):
        mass = vabs(o.main.stages[o.groups.place_of[p.source[e]] * STAGES + last])
        mass *= o.main.flows[e * STAGES + last] / o.floor[p.target[e]]
        carried += if_less(o.main.shrink[p.source[e] * STAGES + last], splat(1.0), mass, zero)
    return if_positive(o.doubt, if_less(carried, splat(1e-9), zero, splat(1e30)), zero)


cdef inline vec widest_step(Kolmogorov* o, const Process* p, vec* first) noexcept nogil:
    """So narrow that no hazard can level off, or die away, before a step's first node."""
    cdef vec widest = splat(o.widest), limit
    cdef const Hazard* hazard
    cdef int h
    set_flows(o, p, &o.check, 1, -splat(o.check.rule[0]), splat(1.0), False)
    for h in range(p.n_hazards):
        hazard = &p.hazards[h]
        if hazard.active and not hazard.is_power_law:
            limit = splat(SHARPEST) / hazard.steepness
            if hazard.singular:
                widest = vmin(widest, limit)
            else:
                first[0] = vmin(first[0], limit / o.nodes[0].weight)
    return widest


cdef inline void accept(Kolmogorov* o, const Process* p, vec taken, vec* row) noexcept nogil:
    """Move `row` to the step's end, less the mass that rounding in a fast cycle made or lost."""
    cdef vec shrink, before = splat(0.0), after = splat(0.0)
    cdef int j, state
    for j in range(p.n_states):
        before += row[j]
        after += o.main.stages[(j + 1) * STAGES - 1]
    before = if_positive(after, before / after, splat(0.0))
    for j in range(p.n_states):
        state = o.groups.state_at[j]
        row[state] = if_positive(taken, before * o.main.stages[(j + 1) * STAGES - 1], row[state])
        shrink = o.main.shrink[(state + 1) * STAGES - 1] if o.main.slowed else splat(1.0)
        o.shrink[state] = if_positive(taken, shrink, o.shrink[state])
        if o.tallying:
            o.spent[j] += if_positive(taken, o.spent[p.n_states + j], splat(0.0))


cdef inline bint march(Kolmogorov* o, const Process* p, bint slopes, vec* row) noexcept nogil:
    """Carry `row` over the span in place. False if the tolerance is missed."""
    cdef vec place = splat(0.0), size = o.length, zero = splat(0.0), one = splat(1.0)
    cdef vec left, error, taken, widest = widest_step(o, p, &size)
    cdef vec* entry
    cdef int j, refused = 0, k = p.n_states
    o.n_steps = 0
    for j in range(k):
        o.shrink[j], o.spent[j] = one, zero
    while not all_at_most(o.length, place):
        if o.n_steps == MOST_STEPS or refused > 200 or must_stop(o.space, o.step_effort):
            return False
        left, size = o.length - place, vmin(size, widest)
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
    cdef bint is_late = set_clock(o, p, span)
    o.by_series = is_late and not o.tallying
    if o.by_series and taylor_forward(&o.taylor, p, o.origin, o.length, slopes, row, out):
        return True
    o.by_series = False
    for j in range(k):
        o.floor[j] = splat(3e-5)
    while True:
        copy(row, out, k)
        o.solved = -1
        if not ((is_late or start_early(o, p, span)) and march(o, p, slopes, out)):
            return False
        if not lower_floors(o, p, need, out):
            break
    for j in range(k):
        out[j] = if_less(out[j], splat(1e-275), splat(0.0), out[j])  # noise under the least floor
        out[j] *= o.shrink[j]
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
            leaving = o.main.stages[at] * o.main.flows[e * STAGES + i]
            tally.moves[h] += leaving * o.adjoint[place_of[p.target[e]] * STAGES + i]
            tally.load[h] += leaving * o.adjoint[at]
        close_node(tally, vmin(o.nodes[i].time, span.end))  # rounding must not cross a cut
    for j in range(p.n_states):
        time = splat(0.0)
        for i in range(STAGES):
            at = place_of[j] * STAGES + i
            leaving = o.main.stages[at] * o.adjoint[at] * o.nodes[i].weight
            time += leaving * o.main.shrink[j * STAGES + i] if o.main.slowed else leaving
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
    if o.by_series:
        taylor_backward(&o.taylor, p, by_row)
        return
    for i in range(p.n_states):
        by_row[i] *= o.shrink[i]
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
            points = o.points + p.hazard_of[e] * STAGES
            source = o.groups.place_of[p.source[e]] * STAGES
            target = o.groups.place_of[p.target[e]] * STAGES
            for i in range(STAGES):
                amounts[i] = o.adjoint[target + i] - o.adjoint[source + i]
                amounts[i] *= o.main.stages[source + i] * o.main.flows[e * STAGES + i]
            credit_flows(&p.hazards[p.hazard_of[e]], points, amounts, STAGES)
        if tally != NULL:
            tally_step(o, p, span, tally)
    if tally != NULL and p.singular and o.n_steps:
        skipped = if_positive(span.start, splat(0.0), vexp(o.origin))  # before stepping began
        for i in range(p.n_states):
            add_time(tally, i, skipped * o.tape[2 + i] * by_row[i])
