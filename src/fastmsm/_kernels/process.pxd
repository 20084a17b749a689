# The graph and its hazards, and how `phi` and covariates set the hazards of a batch of subjects.
from libc.math cimport NAN, exp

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
from fastmsm._kernels.lanes cimport Rows, fetch, if_less, splat, vec, vexp
from fastmsm._kernels.workspace cimport Workspace, take, take_ints, take_vecs


cdef struct Argument:
    # A hazard's level or one of its values: an entry of phi, moved by a linear predictor.
    Hazard* hazard
    vec* value
    vec* slope
    int slot  # -1 for a level that holds no rate
    int first_effect
    int stop_effect
    bint is_level
    bint is_positive  # it is multiplied by the exponential of the predictor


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
    p.singular = False
    for h, family in enumerate(layout.families):
        hazard = &p.hazards[h]
        hazard.opens, hazard.closes = layout.opens[h], layout.closes[h]
        hazard.constant, hazard.singular = family.is_constant, family.singular
        hazard.active = hazard.uses_factor = True
        hazard.is_power_law = hazard.shapes_vary = False
        hazard.power = splat(1.0)
        for j in range(MOST_KEPT):
            hazard.kept[j] = splat(NAN)
        choose_formula(hazard, family.name)
        p.singular |= hazard.singular
    for i in range(p.n_arguments):
        a = &p.arguments[i]
        h, j, a.slot, a.is_positive, a.first_effect, a.stop_effect = plan.arguments[i]
        a.hazard, a.is_level, a.hazard.n_values = &p.hazards[h], j < 0, j + 1
        a.value = &a.hazard.level if j < 0 else &a.hazard.value[j]
        a.slope = &a.hazard.by_level if j < 0 else &a.hazard.by_value[j]
        if a.first_effect < a.stop_effect and j >= 0:
            a.hazard.shapes_vary |= j > 0 or layout.families[h].level.kind != "rate"
            a.hazard.shapes_vary |= layout.families[h].rate_is_factor
    return 0


cdef inline void set_phi(Process* p, const double* phi) noexcept nogil:
    cdef const Argument* a
    cdef int i
    p.phi = phi
    for i in range(p.n_arguments):
        a = &p.arguments[i]
        a.value[0], a.slope[0] = splat(phi[a.slot] if a.slot >= 0 else 0.0), splat(0.0)
        if a.is_level:
            a.hazard.factor = splat(exp(phi[a.slot]) if a.slot >= 0 else 1.0)


cdef inline void set_covariates(
    Process* p, const double* z, Py_ssize_t n_rows, const Rows* rows
) noexcept nogil:
    cdef int i, j
    cdef const Argument* a
    cdef vec predictor
    for j in range(p.n_columns):
        p.z[j] = fetch(z + j * n_rows, rows)
    for i in range(p.n_arguments):
        a = &p.arguments[i]
        if a.first_effect == a.stop_effect:
            continue
        predictor = splat(0.0)
        for j in range(a.first_effect, a.stop_effect):
            predictor += p.phi[p.effect_index[j]] * p.z[p.effect_column[j]]
        if a.is_positive:
            a.value[0] = p.phi[a.slot] * vexp(predictor)
        elif a.slot >= 0:
            a.value[0] = predictor + p.phi[a.slot]
        else:  # any higher, and the baseline that this multiplies could have underflowed unseen
            a.value[0] = if_less(predictor, splat(600.0), predictor, splat(NAN))
        if a.is_level and a.hazard.uses_factor:
            a.hazard.factor = vexp(a.hazard.level)


cdef inline vec slope_by_phi(const Process* p, const Argument* a, vec by_value) noexcept nogil:
    if a.is_positive and a.first_effect < a.stop_effect:
        return by_value * a.value[0] * (1 / p.phi[a.slot])
    return by_value


cdef inline void collect_scores(Process* p, vec* scores) noexcept nogil:
    """Move the gradient that the hazards gathered under the present covariates to `scores`."""
    cdef int i, j
    cdef const Argument* a
    cdef vec slope
    for i in range(p.n_arguments):
        a = &p.arguments[i]
        slope, a.slope[0] = a.slope[0], splat(0.0)
        if a.slot >= 0:
            scores[a.slot] += slope_by_phi(p, a, slope)
        if a.is_positive:
            slope *= a.value[0]
        for j in range(a.first_effect, a.stop_effect):
            scores[p.effect_index[j]] += slope * p.z[p.effect_column[j]]


cdef inline void hazards_at(const Process* p, vec time, bint slopes, Point* out) noexcept nogil:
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
