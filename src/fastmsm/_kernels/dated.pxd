# The closed form for a stay whose start, state and end are all seen: no matrix, and no hazards but
# those out of that state. The log-likelihood is log h(end) of the move made, if one was, less the
# cumulative hazards, so it can't underflow. A batch that holds anything else goes the long way.
from fastmsm._kernels.chains cimport Batch, Data, find_steps, set_weights
from fastmsm._kernels.hazards cimport (
    Hazard,
    Node,
    Nodes,
    Point,
    credit_flows,
    credit_totals,
    evaluate,
    log_of_time,
    set_node,
)
from fastmsm._kernels.lanes cimport (
    all_at_most,
    all_zero,
    clear,
    fetch,
    if_less,
    if_positive,
    reciprocal,
    splat,
    vec,
    vlog,
    vmax,
    vmin,
)
from fastmsm._kernels.process cimport (
    Process,
    collect_argument,
    fetch_covariates,
    set_argument,
)
from fastmsm._kernels.records cimport is_constant, read_table
from fastmsm._kernels.workspace cimport Workspace, take, take_ints, take_vecs


cdef struct Dated:
    bint suits_model  # whoever moves unseen is lost, to the last state
    int* first_argument  # by hazard
    int* first_slot  # by state, into `slots`: the places in phi of its hazards' parameters
    int* slots
    int* touched  # the places where the scores in hand may not be 0, in order
    int n_touched  # -1 for all
    int last_state  # whose places those are; -1 for several
    char* marks
    Point* points  # two for each edge: the ends of its window in the stay
    vec* made  # by edge


cdef inline int init_dated(
    Dated* s, Workspace* space, const Process* p, object plan, int n_phi
) except -1:
    s.suits_model, s.n_touched = plan.loses_movers, -1
    if s.suits_model:
        s.first_argument = take_ints(space, plan.first_argument)
        s.first_slot, s.slots = take_ints(space, plan.first_slot), take_ints(space, plan.slots)
        s.touched, s.marks = <int*> take(space, n_phi * sizeof(int)), <char*> take(space, n_phi)
        s.points = <Point*> take(space, 2 * p.n_edges * sizeof(Point))
        s.made = take_vecs(space, p.n_edges)
    return 0


cdef inline void clear_scores(Dated* s, Batch* b, int k, int state) noexcept nogil:
    """Clear those of the batch before, and list those that the states in hand will touch."""
    cdef int i, r
    if s.n_touched < 0:
        clear(b.scores, b.n_phi)
    for i in range(s.n_touched):
        b.scores[s.touched[i]] = splat(0.0)
    if s.n_touched >= 0 and 0 <= state == s.last_state:
        return
    s.n_touched, s.last_state = 0, state
    for i in range(b.n_phi):
        s.marks[i] = False
    for r in range(k):
        for i in range(s.first_slot[r], s.first_slot[r + 1] if not all_zero(b.rows[r]) else 0):
            s.marks[s.slots[i]] = True
    for i in range(b.n_phi):
        s.touched[s.n_touched] = i
        s.n_touched += s.marks[i]


cdef inline vec weigh_hazard(
    Hazard* hazard, const Node* ends, bint singular, bint slopes, Point* points
) noexcept nogil:
    """Fill in the points. Returns the hazard at the end of the stay."""
    cdef Node clipped[2]
    cdef Nodes nodes
    cdef int i
    nodes.origin, nodes.powers, nodes.at, nodes.count = ends[0].time, NULL, <Node*> ends, 2
    if hazard.opens < -1e300 and hazard.closes > 1e300:
        evaluate(hazard, &nodes, True, slopes, points)
        return points[1].flow
    for i in range(2):
        clipped[i].time = vmin(vmax(ends[i].time, splat(hazard.opens)), splat(hazard.closes))
        set_node(&clipped[i], clipped[i].time, splat(1.0), singular)
    nodes.origin, nodes.at = clipped[0].time, clipped
    evaluate(hazard, &nodes, True, slopes, points)
    points[1].flow = if_less(splat(hazard.opens), ends[1].time, points[1].flow, splat(0.0))
    return if_less(splat(hazard.closes), ends[1].time, splat(0.0), points[1].flow)


cdef inline bint take_dated(
    Dated* s, Batch* b, const Data* d, Process* p, Py_ssize_t first, bint slopes
) noexcept nogil:
    """Set the batch's weights, log-likelihoods and scores. False if it needs the long way."""
    cdef int r, e, h, i, k = p.n_states, state = -2
    cdef vec chance, amount, count = splat(0.0), gathered = count, every = count, zero = count
    cdef Node ends[2]
    cdef Point* points
    if d.n_steps != d.n_chains or not is_constant(d.record):
        return False
    set_weights(b, d, first)
    find_steps(b, d, 0)
    read_table(d.record, d.first, &b.chains, b.rows)
    read_table(d.record, d.outcome, &b.chains, b.seen)
    chance = zero
    for r in range(k):
        if not all_zero(b.rows[r]):
            state = r if state == -2 else -1
            count += if_positive(b.rows[r], splat(1.0), zero)
            chance += b.rows[r] * b.seen[r] * b.visits
    if not (all_at_most(count, splat(1.0)) and all_zero(b.is_given + b.seen[k - 1])):
        return False

    fetch_covariates(p, d.z, d.n_steps, &b.chains)
    ends[0].time, ends[0].weight, ends[0].weight_over_time = fetch(d.start, &b.chains), zero, zero
    ends[0].log_time = log_of_time(ends[0].time) if p.singular else zero
    set_node(&ends[1], fetch(d.end, &b.chains), splat(1.0), p.singular)
    for r in range(k):
        for e in range(p.first_out[r], p.first_out[r + 1] if not all_zero(b.rows[r]) else 0):
            h, points = p.hazard_of[e], s.points + 2 * e
            for i in range(s.first_argument[h], s.first_argument[h + 1]):
                if p.arguments[i].varies:
                    set_argument(p, &p.arguments[i])
            amount = b.rows[r] * b.moves * b.seen[p.landing[e]]
            s.made[e] = amount * weigh_hazard(&p.hazards[h], ends, p.singular, slopes, points)
            s.made[e] = if_positive(amount, s.made[e], zero)
            chance += s.made[e]
            every += points[1].total
            gathered += if_positive(b.rows[r], points[1].total - points[0].total, zero)
    b.loglik = vlog(chance) - gathered
    if not all_at_most(b.loglik + 0.0 * every, splat(1e300)):  # inf times 0 would spoil a gradient
        return False
    if not slopes:
        return True

    clear_scores(s, b, k, state)
    chance = reciprocal(chance)
    for r in range(k):
        for e in range(p.first_out[r], p.first_out[r + 1] if not all_zero(b.rows[r]) else 0):
            h, points = p.hazard_of[e], s.points + 2 * e
            amount = s.made[e] * chance
            if not all_zero(amount):
                credit_flows(&p.hazards[h], points + 1, &amount, 1)
            amount = if_positive(b.rows[r], splat(-1.0), zero)
            credit_totals(&p.hazards[h], points, points + 1, &amount, 1)
            for i in range(s.first_argument[h + 1] - 1, s.first_argument[h] - 1, -1):
                collect_argument(p, &p.arguments[i], b.scores)
    return True
