# One Radau IIA step of the forward equation, y' = y Q(t), and its transpose.
#
# The equation is linear, so the stages solve (D + outflow - inflow) Y = (D 1) y, with D the inverse
# of the Runge-Kutta matrix. States are solved a strongly connected group at a time, in the order
# that people flow: without recovery every group is one state. D is diagonally stable and the flows
# form an M-matrix, so there is no pivoting, which lanes could not do each in their own way.
from fastmsm._kernels.lanes cimport clear, reciprocal, splat, vec
from fastmsm._kernels.process cimport Process
from fastmsm._kernels.workspace cimport Workspace, take, take_doubles, take_ints, take_vecs


cdef enum:
    STAGES = 7  # order 13
    # Order 11, for the error estimate. With one stage fewer, the two rules err in opposite
    # directions on a decay that they don't resolve, so they can't agree on it by chance.
    CHECK_STAGES = 6


cdef struct Groups:
    int count
    int* first  # group g holds places first[g] up to first[g + 1]
    int* band  # by group: the most places that one move spans
    int* state_at
    int* place_of
    Py_ssize_t* offset  # by group: where its matrix starts, in blocks of stages x stages


cdef struct Collocation:
    const double* rule  # rules.radau_rule: nodes, D 1, D and weights
    vec* factors
    vec* stages  # places x stages
    vec* flows  # edges x stages
    bint slowed
    vec* shrink  # states x stages, if so: see `slow_down`
    bint absorbing_factored  # their matrices never change


cdef inline int init_groups(Groups* g, Workspace* space, object plan) except -1:
    cdef Py_ssize_t i, size
    g.count = len(plan.group_band)
    g.first, g.band = take_ints(space, plan.group_first), take_ints(space, plan.group_band)
    g.state_at, g.place_of = take_ints(space, plan.state_at), take_ints(space, plan.place_of)
    g.offset = <Py_ssize_t*> take(space, (g.count + 1) * sizeof(Py_ssize_t))
    g.offset[0] = 0
    for i in range(g.count):
        size = g.first[i + 1] - g.first[i]
        g.offset[i + 1] = g.offset[i] + size * size
    return 0


cdef inline int init_collocation(
    Collocation* c, Workspace* space, const Process* p, const Groups* g, int stages, object rule
) except -1:
    c.rule = take_doubles(space, rule)
    c.factors = take_vecs(space, g.offset[g.count] * stages * stages)
    c.stages = take_vecs(space, p.n_states * stages)
    c.flows, c.shrink = take_vecs(space, p.n_edges * stages), take_vecs(space, p.n_states * stages)
    c.absorbing_factored = False
    return 0


cdef inline void factor(vec* a, int n, int band) noexcept nogil:
    """LU in place, keeping the reciprocals of the pivots."""
    cdef int i, j, m, stop
    cdef vec ratio
    for m in range(n):
        a[m * n + m] = reciprocal(a[m * n + m])
        stop = min(m + band, n)
        for i in range(m + 1, stop):
            ratio = a[i * n + m] * a[m * n + m]
            a[i * n + m] = ratio
            for j in range(m + 1, stop):
                a[i * n + j] -= ratio * a[m * n + j]


cdef inline void solve(const vec* a, int n, int band, vec* x) noexcept nogil:
    cdef int i, j
    cdef vec total
    for i in range(n):
        total = x[i]
        for j in range(max(i - band + 1, 0), i):
            total -= a[i * n + j] * x[j]
        x[i] = total
    for i in range(n - 1, -1, -1):
        total = x[i]
        for j in range(min(i + band, n) - 1, i, -1):
            total -= a[i * n + j] * x[j]
        x[i] = total * a[i * n + i]


cdef inline void solve_transposed(const vec* a, int n, int band, vec* x) noexcept nogil:
    cdef int i, j
    cdef vec total
    for i in range(n):
        total = x[i]
        for j in range(max(i - band + 1, 0), i):
            total -= a[j * n + i] * x[j]
        x[i] = total * a[i * n + i]
    for i in range(n - 1, -1, -1):
        total = x[i]
        for j in range(min(i + band, n) - 1, i, -1):
            total -= a[j * n + i] * x[j]
        x[i] = total


cdef inline void assemble(
    const Collocation* c, const Process* p, const Groups* g, int group, int n, int s, vec* a
) noexcept nogil:
    cdef int place, row, to, e, i, j, first = g.first[group], stop = g.first[group + 1]
    cdef const vec* flows
    if n > s:
        clear(a, n * n)
    for place in range(first, stop):
        row = (place - first) * s
        for i in range(s):
            for j in range(s):
                a[(row + i) * n + row + j] = splat(c.rule[(2 + i) * s + j])
        for e in range(p.first_out[g.state_at[place]], p.first_out[g.state_at[place] + 1]):
            flows, to = c.flows + e * s, g.place_of[p.target[e]]
            for i in range(s):
                a[(row + i) * (n + 1)] += flows[i]
            if to < stop:
                for i in range(s):
                    a[((to - first) * s + i) * n + row + i] -= flows[i]


cdef inline void step_forward(
    Collocation* c, const Process* p, const Groups* g, int s, const vec* row
) noexcept nogil:
    """Solve for the stages, given the `flows`. The last stage is the step's end."""
    cdef int group, place, state, origin, first, n, band, e, i
    cdef const vec* flows
    cdef vec* a
    cdef vec* stages
    for group in range(g.count):
        first = g.first[group]
        for place in range(first, g.first[group + 1]):
            state, stages = g.state_at[place], c.stages + place * s
            for i in range(s):
                stages[i] = row[state] * c.rule[s + i]
            for e in range(p.first_in[state], p.first_in[state + 1]):
                origin = g.place_of[p.source_in[e]]
                flows = c.flows + p.edge_in[e] * s
                if origin < first:
                    for i in range(s):
                        stages[i] += flows[i] * c.stages[origin * s + i]
        n, band = (g.first[group + 1] - first) * s, (g.band[group] + 1) * s
        a, state = c.factors + g.offset[group] * s * s, g.state_at[first]
        if n > s:
            assemble(c, p, g, group, n, s, a)
            factor(a, n, band)
            solve(a, n, band, c.stages + first * s)
            continue
        # The same with sizes that the compiler knows.
        if p.first_out[state] < p.first_out[state + 1] or not c.absorbing_factored:
            assemble(c, p, g, group, s, s, a)
            factor(a, s, s)
        solve(a, s, s, c.stages + first * s)
    c.absorbing_factored = True


cdef inline void step_backward(
    const Collocation* c, const Process* p, const Groups* g, vec* column, vec* adjoint
) noexcept nogil:
    """Carry `column` back over the step just taken. `adjoint` gets its weighted stages."""
    cdef int group, place, state, to, first, stop, n, e, i, s = STAGES
    cdef const vec* flows
    cdef const vec* a
    cdef vec* stages
    for group in range(g.count - 1, -1, -1):
        first, stop = g.first[group], g.first[group + 1]
        for place in range(first, stop):
            state, stages = g.state_at[place], adjoint + place * s
            clear(stages, s)
            stages[s - 1] = column[state]
            for e in range(p.first_out[state], p.first_out[state + 1]):
                flows, to = c.flows + e * s, g.place_of[p.target[e]]
                if to >= stop:
                    for i in range(s):
                        stages[i] += flows[i] * adjoint[to * s + i]
        n, a = (stop - first) * s, c.factors + g.offset[group] * s * s
        if n > s:
            solve_transposed(a, n, (g.band[group] + 1) * s, adjoint + first * s)
        else:
            solve_transposed(a, s, s, adjoint + first * s)
    for place in range(p.n_states):
        state = g.state_at[place]
        column[state] = splat(0.0)
        for i in range(s):
            column[state] += adjoint[place * s + i] * c.rule[s + i]
