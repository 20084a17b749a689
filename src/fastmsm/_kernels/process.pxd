# The graph and its hazards, and how `phi` and covariates set the hazards of a batch of subjects.
from libc.math cimport NAN, exp

from fastmsm._kernels.hazards cimport (
    Hazard,
    Node,
    Nodes,
    Point,
    evaluate,
    has_inner_rate,
    is_singular,
    log_of_time,
    set_node,
    set_shape,
    uses_factor,
)
from fastmsm._kernels.lanes cimport Rows, fetch, if_less, splat, vec, vexp
from fastmsm._kernels.workspace cimport Workspace, take, take_ints, take_vecs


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
    int* rate_index
    int* shape_index
    int* first_effect  # by hazard, into the next two
    int* effect_index
    int* effect_column
    bint scales_rate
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
    cdef int h
    p.n_states, p.n_edges, p.depth = layout.n_states, len(plan.source), plan.depth
    p.source, p.target = take_ints(space, plan.source), take_ints(space, plan.target)
    p.landing, p.hazard_of = take_ints(space, plan.landing), take_ints(space, plan.hazard)
    p.first_out, p.first_in = take_ints(space, plan.first_out), take_ints(space, plan.first_in)
    p.edge_in, p.source_in = take_ints(space, plan.edge_in), take_ints(space, plan.source_in)
    p.rate_index = take_ints(space, layout.rate_index)
    p.shape_index = take_ints(space, layout.shape_index)
    p.first_effect = take_ints(space, plan.first_effect)
    p.effect_index = take_ints(space, plan.effect_index)
    p.effect_column = take_ints(space, plan.effect_column)
    p.scales_rate, p.n_columns = layout.scales_rate, plan.n_columns
    p.z = take_vecs(space, p.n_columns)
    p.n_hazards = len(layout.formula)
    p.hazards = <Hazard*> take(space, p.n_hazards * sizeof(Hazard))
    p.singular = False
    for h in range(p.n_hazards):
        p.hazards[h].formula = layout.formula[h]
        p.hazards[h].opens, p.hazards[h].closes = layout.opens[h], layout.closes[h]
        p.hazards[h].active = True
        p.singular |= is_singular(p.hazards[h].formula)
    return 0


cdef inline void set_phi(Process* p, const double* phi) noexcept nogil:
    cdef int h
    cdef Hazard* hazard
    cdef double level
    p.phi = phi
    for h in range(p.n_hazards):
        hazard = &p.hazards[h]
        set_shape(hazard, phi[p.shape_index[h]] if p.shape_index[h] >= 0 else 1.0)
        level = 0.0 if has_inner_rate(hazard.formula) else phi[p.rate_index[h]]
        hazard.log_rate = splat(phi[p.rate_index[h]])
        hazard.level, hazard.factor = splat(level), splat(exp(level))
        hazard.by_level = hazard.by_log_rate = hazard.by_shape = splat(0.0)


cdef inline void set_covariates(
    Process* p, const double* z, Py_ssize_t n_rows, const Rows* rows
) noexcept nogil:
    cdef int h, j
    cdef Hazard* hazard
    cdef vec predictor
    for j in range(p.n_columns):
        p.z[j] = fetch(z + j * n_rows, rows)
    for h in range(p.n_hazards):
        if p.first_effect[h] == p.first_effect[h + 1]:
            continue
        hazard = &p.hazards[h]
        predictor = splat(0.0)
        for j in range(p.first_effect[h], p.first_effect[h + 1]):
            predictor += p.phi[p.effect_index[j]] * p.z[p.effect_column[j]]
        if not has_inner_rate(hazard.formula):
            hazard.level = predictor + p.phi[p.rate_index[h]]
        elif p.scales_rate:
            hazard.log_rate = predictor + p.phi[p.rate_index[h]]
        else:
            # Any higher, and the baseline that this multiplies could have underflowed unseen.
            hazard.level = if_less(predictor, splat(600.0), predictor, splat(NAN))
        if uses_factor(hazard.formula):
            hazard.factor = vexp(hazard.level)


cdef inline void collect_scores(Process* p, vec* scores) noexcept nogil:
    """Move the gradient that the hazards gathered under the present covariates to `scores`."""
    cdef int h, j
    cdef Hazard* hazard
    cdef vec by_rate, by_predictor
    for h in range(p.n_hazards):
        hazard = &p.hazards[h]
        by_rate = by_predictor = hazard.by_level
        if has_inner_rate(hazard.formula):
            by_rate = hazard.by_log_rate
            if p.scales_rate:
                by_predictor = by_rate
        scores[p.rate_index[h]] += by_rate
        if p.shape_index[h] >= 0:
            scores[p.shape_index[h]] += hazard.by_shape
        for j in range(p.first_effect[h], p.first_effect[h + 1]):
            scores[p.effect_index[j]] += by_predictor * p.z[p.effect_column[j]]
        hazard.by_level = hazard.by_log_rate = hazard.by_shape = splat(0.0)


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
