# The graph and its hazards, and how `phi` and covariates set the hazards of a batch of subjects.
from libc.math cimport NAN, exp, log, log1p

from fastmsm._kernels.formulas cimport choose_formula
from fastmsm._kernels.hazards cimport (
    MOST_KEPT,
    Hazard,
    Node,
    Nodes,
    Point,
    evaluate,
    log_of_time,
    set_node,
)
from fastmsm._kernels.lanes cimport (
    Rows,
    all_at_most,
    fetch,
    if_less,
    splat,
    vabs,
    vec,
    vexp,
    vlog1p,
    vmin,
)
from fastmsm._kernels.workspace cimport Workspace, take, take_doubles, take_ints, take_vecs


cdef enum:  # plan.Use: an argument is
    ADDED  # its entry of phi plus its predictor,
    MULTIPLIED  # or that entry times the exponential of the predictor,
    READ  # or a row of z.
    SHARE  # The level just set gains log expit(logit(the entry) + the predictor),
    REST  # or the log of what that share leaves.


cdef struct Argument:
    # A hazard's level or one of its values: an entry of phi, moved by a linear predictor.
    vec by_predictor  # of the log of a share
    Hazard* hazard
    vec* value
    vec* slope
    int slot  # -1 for a level that holds no rate
    int first_effect
    int stop_effect
    int use
    bint is_level
    bint varies  # by lane


cdef struct Process:
    int n_states
    int n_edges  # in order of source
    int* source
    int* target
    int* landing
    int* hazard_of
    int* first_out  # state r's edges are first_out[r] up to first_out[r + 1]
    int* first_in  # likewise, into `edge_in` and `source_in`
    int* edge_in
    int* source_in
    int depth  # no route without a repeated state has more moves
    bint singular  # some hazard is
    bint cyclic
    bint overflowed  # a hazard at some time was too large for the chances that it multiplies

    int n_hazards
    Hazard* hazards
    int n_arguments
    Argument* arguments
    int* effect_index
    int* effect_column
    int n_columns
    vec* z
    const double* phi


cdef struct Span:
    # Lanes with nothing to do have start == end, at a time where the hazards are finite.
    vec start
    vec end


cdef struct Need:
    # What a result is for. With `weights`, only its weighted sum must be right to a relative
    # tolerance, and without `every_state` a state of weight 0 may be left at 0.
    const vec* weights
    bint every_state


cdef inline int init_process(Process* p, Workspace* space, object layout, object plan) except -1:
    cdef int h, i, j
    cdef Hazard* hazard
    cdef Argument* a
    p.n_states, p.n_edges, p.depth = layout.n_states, len(plan.source), plan.depth
    p.source, p.target = take_ints(space, plan.source), take_ints(space, plan.target)
    p.landing, p.hazard_of = take_ints(space, plan.landing), take_ints(space, plan.hazard)
    p.first_out, p.first_in = take_ints(space, plan.first_out), take_ints(space, plan.first_in)
    p.edge_in, p.source_in = take_ints(space, plan.edge_in), take_ints(space, plan.source_in)
    p.effect_index = take_ints(space, plan.effect_index)
    p.effect_column = take_ints(space, plan.effect_column)
    p.n_columns, p.z = plan.n_columns, take_vecs(space, plan.n_columns)
    p.n_hazards, p.n_arguments = layout.n_hazards, len(plan.arguments)
    p.hazards = <Hazard*> take(space, p.n_hazards * sizeof(Hazard))
    p.arguments = <Argument*> take(space, p.n_arguments * sizeof(Argument))
    p.singular, p.cyclic = False, len(plan.group_band) < p.n_states
    for h, family in enumerate(layout.families):
        hazard = &p.hazards[h]
        hazard.opens, hazard.closes = layout.opens[h], layout.closes[h]
        hazard.constant, hazard.singular = family.is_constant, family.singular
        hazard.active = hazard.uses_factor = True
        hazard.is_power_law = hazard.shapes_vary = hazard.falls = False
        hazard.power, hazard.breaks, hazard.n_values = splat(1.0), NULL, 0
        hazard.steepness = splat(0.0)
        hazard.constants = take_doubles(space, family.constants.tolist())
        for j in range(MOST_KEPT):
            hazard.kept[j] = splat(NAN)
        choose_formula(hazard, family.name)
        p.singular |= hazard.singular
    for i in range(p.n_arguments):
        a = &p.arguments[i]
        h, j, a.slot, a.use, a.first_effect, a.stop_effect = plan.arguments[i]
        a.hazard, a.is_level, a.varies = &p.hazards[h], j < 0, a.first_effect < a.stop_effect
        if a.use < READ:
            a.hazard.n_values = j + 1
        elif a.use > READ:
            a.varies = p.arguments[i - 1].varies = True
        a.value = &a.hazard.level if j < 0 else &a.hazard.value[j]
        a.slope = &a.hazard.by_level if j < 0 else &a.hazard.by_value[j]
        if a.varies and j >= 0 and a.use != READ:
            a.hazard.shapes_vary |= j > 0 or layout.families[h].level.kind != "rate"
            a.hazard.shapes_vary |= layout.families[h].rate_is_factor
    return 0


cdef inline void set_phi(Process* p, const double* phi) noexcept nogil:
    cdef const Argument* a
    cdef int i
    p.phi, p.overflowed = phi, False
    for i in range(p.n_arguments):
        a = &p.arguments[i]
        a.hazard.changed = True
        a.value[0], a.slope[0] = splat(phi[a.slot] if a.slot >= 0 else 0.0), splat(0.0)
        if a.is_level:
            a.hazard.factor = splat(exp(phi[a.slot]) if a.slot >= 0 else 1.0)


cdef inline void fetch_covariates(
    Process* p, const double* z, Py_ssize_t n_rows, const Rows* rows
) noexcept nogil:
    cdef int j
    for j in range(p.n_columns):
        p.z[j] = fetch(z + j * n_rows, rows)


cdef inline void set_covariates(
    Process* p, const double* z, Py_ssize_t n_rows, const Rows* rows
) noexcept nogil:
    cdef int i
    fetch_covariates(p, z, n_rows, rows)
    for i in range(p.n_arguments):
        if p.arguments[i].varies:
            set_argument(p, &p.arguments[i])


cdef inline void set_argument(const Process* p, Argument* a) noexcept nogil:
    cdef vec predictor = splat(0.0)
    cdef int j
    if a.use == READ:
        a.value[0] = p.z[p.effect_column[a.first_effect]]
        return
    for j in range(a.first_effect, a.stop_effect):
        predictor += p.phi[p.effect_index[j]] * p.z[p.effect_column[j]]
    if a.use == MULTIPLIED:
        a.value[0] = p.phi[a.slot] * vexp(predictor)
    elif a.use != ADDED:
        add_share(a, p.phi[a.slot], predictor)
    elif a.slot >= 0:
        a.value[0] = predictor + p.phi[a.slot]
    else:  # any higher, and the baseline that this multiplies could have underflowed unseen
        a.value[0] = if_less(predictor, splat(600.0), predictor, splat(NAN))
    if not a.is_level:
        a.hazard.changed = True
    elif a.hazard.uses_factor:
        a.hazard.factor = vexp(a.hazard.level)


cdef inline void add_share(Argument* a, double chance, vec predictor) noexcept nogil:
    cdef double sign = 1 if a.use == SHARE else -1
    cdef vec logit = sign * (predictor + min(max(log(chance) - log1p(-chance), -700), 700))
    a.value[0] += vmin(logit, splat(0.0)) - vlog1p(vexp(-vabs(logit)))
    a.by_predictor = splat(sign) / (1.0 + vexp(logit))


cdef inline vec slope_by_phi(const Process* p, const Argument* a, vec by_value) noexcept nogil:
    if a.use == MULTIPLIED and a.varies:
        return by_value * a.value[0] * (1 / p.phi[a.slot])
    return by_value


cdef inline void collect_argument(const Process* p, const Argument* a, vec* scores) noexcept nogil:
    """A share must be collected before the level that it is part of."""
    cdef vec slope = a.slope[0]
    cdef int j
    if a.use == READ:
        return
    if a.use > READ:
        slope *= a.by_predictor
        scores[a.slot] += slope * (1 / max(p.phi[a.slot] * (1 - p.phi[a.slot]), exp(-700)))
    else:
        a.slope[0] = splat(0.0)
        if a.slot >= 0:
            scores[a.slot] += slope_by_phi(p, a, slope)
        if a.use == MULTIPLIED:
            slope *= a.value[0]
    for j in range(a.first_effect, a.stop_effect):
        scores[p.effect_index[j]] += slope * p.z[p.effect_column[j]]


cdef inline void collect_scores(Process* p, vec* scores) noexcept nogil:
    """Move the gradient that the hazards gathered under the present covariates to `scores`."""
    cdef int i
    for i in range(p.n_arguments - 1, -1, -1):
        collect_argument(p, &p.arguments[i], scores)


cdef inline void hazards_at(Process* p, vec time, bint slopes, Point* out) noexcept nogil:
    """Each hazard at one time, in `flow`: 0 outside its window."""
    cdef Node node
    cdef Nodes nodes
    cdef int h
    set_node(&node, time, splat(1.0), p.singular)
    nodes.origin, nodes.powers, nodes.at, nodes.count = time, NULL, &node, 1
    for h in range(p.n_hazards):
        evaluate(&p.hazards[h], &nodes, False, slopes, &out[h])
        out[h].flow = if_less(splat(p.hazards[h].opens), time, out[h].flow, splat(0.0))
        out[h].flow = if_less(splat(p.hazards[h].closes), time, splat(0.0), out[h].flow)
        p.overflowed |= not all_at_most(out[h].flow, splat(1e250))


cdef inline void span_ends(
    const Span* span, bint singular, Node* ends, Nodes* nodes
) noexcept nogil:
    """Make `nodes` the two ends of a span, for cumulative hazards only."""
    cdef int i
    for i in range(2):
        ends[i].time = span.end if i else span.start
        ends[i].weight = ends[i].weight_over_time = splat(0.0)
        ends[i].log_time = log_of_time(ends[i].time) if singular else splat(0.0)
    nodes.origin, nodes.powers, nodes.at, nodes.count = span.start, NULL, ends, 2


cdef inline void set_clock_node(const Process* p, Node* node, vec place, vec size) noexcept nogil:
    """A node on the clock that steps are taken on: log time, if any hazard is singular."""
    node.time, node.weight = place, size
    if p.singular:
        node.log_time, node.weight_over_time, node.time = place, size, vexp(place)
        node.weight = size * node.time


cdef inline vec slow_down(const Process* p, vec* flows, int stride, vec* shrink) noexcept nogil:
    """Cap each state's outflow, with `flows` by edge and `shrink` by state, `stride` apart.

    All its exits shrink alike, so people leave it the same ways and still at once. Only the chance
    of being in it changes, and must be multiplied by `shrink`. Returns 1 in lanes where that fails:
    in a race between flows that overflowed, or where people might circle among such states.
    """
    cdef vec total, huge, zero = splat(0.0), one = splat(1.0), fast = zero, capped = zero
    cdef vec doubt = zero
    cdef int r, e
    for r in range(p.n_states):
        total = huge = zero
        for e in range(p.first_out[r], p.first_out[r + 1]):
            flows[e * stride] = vmin(flows[e * stride], splat(1e300))
            total += flows[e * stride]
            huge += if_less(flows[e * stride], splat(1e280), zero, one)
        shrink[r * stride] = if_less(total, splat(1e40), one, splat(1e40) / total)
        for e in range(p.first_out[r], p.first_out[r + 1]):
            flows[e * stride] *= shrink[r * stride]
        doubt = if_less(total, splat(1e300), doubt, if_less(one, huge, one, doubt))
        fast += if_less(total, splat(1e20), zero, one)
        capped = if_less(total, splat(1e40), capped, one)
    return if_less(one, fast * capped, one, doubt) if p.cyclic else doubt
