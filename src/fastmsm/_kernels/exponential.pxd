# The propagator for generators that commute with each other over time: P = exp(A), where A holds
# the cumulative hazards. Constant rates and a shared time shape are both this case.
from libc.math cimport INFINITY, ldexp

from fastmsm._kernels.hazards cimport Hazard, Node, Nodes, Point, credit_totals, evaluate
from fastmsm._kernels.lanes cimport all_zero, dot, splat, vec, vexp, vmax
from fastmsm._kernels.process cimport Process, Span, slow_down, span_ends
from fastmsm._kernels.series cimport (
    LARGEST_BOUND,
    Generator,
    clear_gradient,
    expand,
    init_generator,
    pull_back,
    room_for_terms,
    sum_terms,
    uniformise,
)
from fastmsm._kernels.squaring cimport Squaring, exponentiate, init_squaring, pull_back_squares
from fastmsm._kernels.tally cimport Tally, add_time, close_node, open_node
from fastmsm._kernels.workspace cimport Workspace, must_stop, take, take_vecs


cdef struct Exponential:
    Generator generator
    Squaring squaring
    const vec* matrix  # NULL unless the generator was stiff
    vec* terms
    bint slowed
    vec* shrink  # by state, if so: see `slow_down`. Then room for a column.
    Point* ends  # two for each hazard
    Workspace* space


cdef inline int init_exponential(Exponential* x, Workspace* space, const Process* p) except -1:
    init_generator(&x.generator, space, p)
    init_squaring(&x.squaring, space, p)
    x.terms = take_vecs(space, room_for_terms(p))
    x.ends = <Point*> take(space, 2 * p.n_hazards * sizeof(Point))
    x.space, x.shrink = space, take_vecs(space, 2 * p.n_states)
    return 0


cdef inline double set_generator(
    Exponential* x, const Process* p, const Span* span, bint slopes
) noexcept nogil:
    """Returns the largest bound, or inf if the rates are too large to hold."""
    cdef Node ends[2]
    cdef Nodes nodes
    cdef const Hazard* hazard
    cdef vec gathered, doubt
    cdef double bound
    cdef int e, h
    span_ends(span, p.singular, ends, &nodes)
    for h in range(p.n_hazards):
        if p.hazards[h].active and not p.hazards[h].constant:
            evaluate(&p.hazards[h], &nodes, True, slopes, x.ends + 2 * h)
    for e in range(p.n_edges):
        h = p.hazard_of[e]
        hazard = &p.hazards[h]
        if not hazard.active:
            gathered = splat(0.0)
        elif hazard.constant:
            gathered = hazard.factor * (span.end - span.start)
        else:
            gathered = vmax(x.ends[2 * h + 1].total - x.ends[2 * h].total, splat(0.0))
        x.generator.rate[e] = gathered
    bound = uniformise(&x.generator, p)
    x.slowed = not bound < 1e40
    if not x.slowed:
        return bound
    doubt = slow_down(p, x.generator.rate, 1, x.shrink)
    bound = uniformise(&x.generator, p)
    return bound if all_zero(doubt) else INFINITY


cdef inline const vec* whole_matrix(Exponential* x, const Process* p, double bound) noexcept nogil:
    x.matrix = exponentiate(&x.squaring, &x.generator, p, min(bound, 1e41))
    must_stop(x.space, (10.0 + x.squaring.count) * p.n_states * p.n_states * p.n_states)
    return x.matrix


cdef inline bint exponential_forward(
    Exponential* x, const Process* p, const Span* span, bint slopes, const vec* row, vec* out
) noexcept nogil:
    """out = row P. False if the rates are too large to hold."""
    cdef double bound = set_generator(x, p, span, slopes)
    cdef int i, j, k = p.n_states
    if bound <= LARGEST_BOUND:
        x.matrix = NULL
        expand(&x.generator, p, row, x.terms)
        sum_terms(&x.generator, k, x.terms, vexp(-x.generator.bound), out)
        return True
    whole_matrix(x, p, bound)
    for j in range(k):
        out[j] = splat(0.0)
        for i in range(k):
            out[j] += row[i] * x.matrix[i * k + j]
        if x.slowed:
            out[j] *= x.shrink[j]
    return bound < INFINITY


cdef inline void exponential_backward(
    Exponential* x,
    Process* p,
    const Span* span,
    const vec* row,
    const vec* column,
    vec* by_row,
    Tally* tally,
) noexcept nogil:
    """Add the gradient of row P column to the hazards. A tally needs constant rates."""
    cdef Generator* g = &x.generator
    cdef int r, e, h, k = p.n_states
    cdef double scale = 1
    cdef vec weight = vexp(-g.bound), slope
    clear_gradient(g, p)
    if x.slowed:
        for r in range(k):
            x.shrink[k + r] = column[r] * x.shrink[r]
        column = x.shrink + k
    if x.matrix == NULL:
        pull_back(g, p, x.terms, &weight, 0, column, by_row)
    else:
        pull_back_squares(&x.squaring, g, p, row, column, x.terms)
        scale = ldexp(1.0, -x.squaring.count)
        for r in range(k):
            by_row[r] = dot(x.matrix + r * k, column, k)
    for e in range(p.n_edges):
        h = p.hazard_of[e]
        slope = g.by_rate[e] - g.by_stay[p.source[e]]
        if p.hazards[h].constant:
            p.hazards[h].by_level += slope * g.rate[e]
        elif p.hazards[h].active:
            slope *= x.shrink[p.source[e]] * scale if x.slowed else splat(scale)
            credit_totals(&p.hazards[h], x.ends + 2 * h, x.ends + 2 * h + 1, &slope, 1)
    if tally == NULL:
        return
    open_node(tally)
    for e in range(p.n_edges):
        tally.moves[p.hazard_of[e]] += g.rate[e] * g.by_rate[e]
        tally.load[p.hazard_of[e]] += g.rate[e] * g.by_stay[p.source[e]]
    close_node(tally, span.end)
    for r in range(k):
        slope = g.by_stay[r] * scale * (span.end - span.start)
        add_time(tally, r, slope * x.shrink[r] if x.slowed else slope)
