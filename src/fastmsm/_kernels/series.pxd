# A row vector times exp(A), for a sparse generator A, by uniformisation.
#
# With B = A + bound * I no entry is negative, so the series of exp(B) has no cancellation: tiny
# probabilities keep their relative accuracy, and tied rates and defective generators are ordinary.
from libc.math cimport sqrt

from fastmsm._kernels.lanes cimport clear, copy, largest, splat, vec, vmax
from fastmsm._kernels.process cimport Process
from fastmsm._kernels.workspace cimport Workspace, take, take_vecs


cdef enum:
    LARGEST_BOUND = 100  # exp(-bound) must leave room under it for probabilities of 1e-250
    MOST_TERMS = 190  # what that bound needs, before the graph's depth is added
    MOST_DENSE = 5  # up to here, a row in registers beats following the edges through memory


cdef struct Rung:
    # A row of B in a ladder, where every move is to a neighbour or to the last state.
    vec stay
    vec up
    vec down
    vec out


cdef struct Generator:
    vec bound  # the largest total rate out of a state
    vec* rate  # by edge: B off the diagonal
    vec* stay  # by state: B's diagonal
    vec* by_rate  # gradients with respect to those two, as if they were free of each other
    vec* by_stay
    vec* scratch
    Rung* rungs  # by state, and then their gradients. NULL unless the graph is a ladder.
    int last_term


cdef inline int init_generator(Generator* g, Workspace* space, const Process* p) except -1:
    cdef int e
    g.rate, g.by_rate = take_vecs(space, p.n_edges), take_vecs(space, p.n_edges)
    g.stay, g.by_stay = take_vecs(space, p.n_states), take_vecs(space, p.n_states)
    g.scratch = take_vecs(space, 2 * p.n_states)
    g.rungs = <Rung*> take(space, 2 * p.n_states * sizeof(Rung))
    for e in range(p.n_edges):
        if p.target[e] < p.n_states - 1 and abs(p.target[e] - p.source[e]) != 1:
            g.rungs = NULL
    return 0


cdef inline Py_ssize_t room_for_terms(const Process* p) noexcept nogil:
    return (MOST_TERMS + p.depth) * p.n_states


cdef inline double uniformise(Generator* g, const Process* p) noexcept nogil:
    """Finish a generator whose `rate` is set. Returns the largest bound of any lane."""
    cdef int r, e
    cdef vec leaving, bound = splat(0.0)
    cdef double most
    for r in range(p.n_states):
        leaving = splat(0.0)
        for e in range(p.first_out[r], p.first_out[r + 1]):
            leaving += g.rate[e]
        g.stay[r] = leaving
        bound = vmax(leaving, bound)
    for r in range(p.n_states):
        g.stay[r] = bound - g.stay[r]
    g.bound = bound
    most = max(largest(bound), 0.0)
    if most <= LARGEST_BOUND:
        # The Poisson tail past this is about 1e-13. A state d moves away starts d terms late.
        g.last_term = p.depth + <int> (most + 7.5 * sqrt(most) + 5)
    return most


cdef inline void fill_dense(const Generator* g, const Process* p, int k, vec* out) noexcept nogil:
    """B, row by row."""
    cdef int r, e
    clear(out, k * k)
    for r in range(k):
        out[r * k + r] = g.stay[r]
    for e in range(p.n_edges):
        out[p.source[e] * k + p.target[e]] += g.rate[e]


cdef inline void expand_dense(
    const Generator* g, const Process* p, const vec* row, vec* terms, int k
) noexcept nogil:
    cdef vec matrix[MOST_DENSE * MOST_DENSE]
    cdef vec term[MOST_DENSE]
    cdef vec product[MOST_DENSE]
    cdef int n, r, j
    cdef double inverse
    fill_dense(g, p, k, matrix)
    for j in range(k):
        terms[j] = term[j] = row[j]
    for n in range(1, g.last_term + 1):
        inverse = 1.0 / n
        for j in range(k):
            product[j] = term[0] * matrix[j]
            for r in range(1, k):
                product[j] += term[r] * matrix[r * k + j]
        for j in range(k):
            term[j] = product[j] * inverse
            terms[n * k + j] = term[j]


cdef inline void expand(
    const Generator* g, const Process* p, const vec* row, vec* terms
) noexcept nogil:
    """terms[n] = row B^n / n!"""
    # With the size spelled out, the compiler unrolls the loops.
    if p.n_states == 3:
        expand_dense(g, p, row, terms, 3)
    elif p.n_states == 4:
        expand_dense(g, p, row, terms, 4)
    elif p.n_states == 5:
        expand_dense(g, p, row, terms, 5)
    elif g.rungs != NULL:
        expand_ladder(g, p, row, terms)
    else:
        expand_sparse(g, p, row, terms)


cdef inline vec* place_on_ladder(Rung* rungs, const Process* p, int e) noexcept nogil:
    cdef Rung* rung = rungs + p.source[e]
    if p.target[e] == p.n_states - 1:
        return &rung.out
    return &rung.up if p.target[e] > p.source[e] else &rung.down


cdef inline void fill_ladder(const Generator* g, const Process* p) noexcept nogil:
    cdef int r, e
    for r in range(p.n_states):
        g.rungs[r].stay = g.stay[r]
        g.rungs[r].up = g.rungs[r].down = g.rungs[r].out = splat(0.0)
    for e in range(p.n_edges):
        place_on_ladder(g.rungs, p, e)[0] += g.rate[e]


cdef inline void expand_ladder(
    const Generator* g, const Process* p, const vec* row, vec* terms
) noexcept nogil:
    """With no edges to look up, a term takes a third of the instructions."""
    cdef Py_ssize_t n, j, last = p.n_states - 1
    cdef const Rung* rungs = g.rungs
    cdef double inverse
    cdef vec here, above, total, rising, out
    fill_ladder(g, p)
    copy(row, terms, last + 1)
    for n in range(1, g.last_term + 1):
        inverse, here, rising, out = 1.0 / n, terms[0], splat(0.0), splat(0.0)
        for j in range(last):
            above = terms[j + 1]
            total = rising + here * rungs[j].stay + above * rungs[j + 1].down
            rising = here * rungs[j].up
            out += here * rungs[j].out
            terms[last + 1 + j], here = total * inverse, above
        terms += last + 1
        terms[last] = (out + here * (rungs[last].stay + rungs[last].out)) * inverse


cdef inline void expand_sparse(
    const Generator* g, const Process* p, const vec* row, vec* terms
) noexcept nogil:
    cdef int n, j, i, k = p.n_states
    cdef const int* first_in = p.first_in
    cdef const int* source_in = p.source_in
    cdef const int* edge_in = p.edge_in
    cdef const vec* rate = g.rate
    cdef const vec* stay = g.stay
    cdef double inverse
    cdef vec total
    copy(row, terms, k)
    for n in range(1, g.last_term + 1):
        inverse = 1.0 / n
        for j in range(k):
            total = terms[j] * stay[j]
            for i in range(first_in[j], first_in[j + 1]):
                total += terms[source_in[i]] * rate[edge_in[i]]
            terms[k + j] = total * inverse
        terms += k


cdef inline void sum_terms(
    const Generator* g, int n_states, const vec* terms, vec weight, vec* out
) noexcept nogil:
    cdef int n, j
    cdef vec total
    for j in range(n_states):
        total = splat(0.0)
        for n in range(g.last_term, -1, -1):
            total += terms[n * n_states + j]
        out[j] = total * weight


cdef inline void clear_gradient(Generator* g, const Process* p) noexcept nogil:
    clear(g.by_rate, p.n_edges)
    clear(g.by_stay, p.n_states)


cdef inline void pull_back(
    Generator* g,
    const Process* p,
    const vec* terms,
    const vec* weights,
    int weight_stride,
    const vec* column,
    vec* by_row,
) noexcept nogil:
    """Add the gradient of sum_n weights[n] (terms[n] . column), and set that for the row."""
    if p.n_states == 3:
        pull_back_dense(g, p, terms, weights, weight_stride, column, by_row, 3)
    elif p.n_states == 4:
        pull_back_dense(g, p, terms, weights, weight_stride, column, by_row, 4)
    elif p.n_states == 5:
        pull_back_dense(g, p, terms, weights, weight_stride, column, by_row, 5)
    elif g.rungs != NULL:
        pull_back_ladder(g, p, terms, weights, weight_stride, column, by_row)
    else:
        pull_back_sparse(g, p, terms, weights, weight_stride, column, by_row)


cdef inline void pull_back_dense(
    Generator* g,
    const Process* p,
    const vec* terms,
    const vec* weights,
    int weight_stride,
    const vec* column,
    vec* by_row,
    int k,
) noexcept nogil:
    cdef vec matrix[MOST_DENSE * MOST_DENSE]
    cdef vec by_matrix[MOST_DENSE * MOST_DENSE]
    cdef vec later[MOST_DENSE]
    cdef vec earlier[MOST_DENSE]
    cdef int n, r, j, e
    cdef double inverse
    fill_dense(g, p, k, matrix)
    clear(by_matrix, k * k)
    for r in range(k):
        later[r] = weights[g.last_term * weight_stride] * column[r] * (1.0 / g.last_term)
    for n in range(g.last_term - 1, -1, -1):
        inverse = 1.0 / max(n, 1)
        for r in range(k):
            earlier[r] = weights[n * weight_stride] * column[r]
            for j in range(k):
                earlier[r] += matrix[r * k + j] * later[j]
                by_matrix[r * k + j] += terms[n * k + r] * later[j]
        for r in range(k):
            later[r] = earlier[r] * inverse
    copy(later, by_row, k)
    copy(by_matrix, matrix, k * k)  # looked up below, which would keep the sums out of registers
    for r in range(k):
        g.by_stay[r] += matrix[r * k + r]
    for e in range(p.n_edges):
        g.by_rate[e] += matrix[p.source[e] * k + p.target[e]]


cdef inline void pull_back_ladder(
    Generator* g,
    const Process* p,
    const vec* terms,
    const vec* weights,
    int weight_stride,
    const vec* column,
    vec* by_row,
) noexcept nogil:
    cdef Py_ssize_t n, r, k = p.n_states
    cdef const Rung* rungs = g.rungs
    cdef Rung* by = g.rungs + k
    cdef vec* later = g.scratch
    cdef double inverse
    cdef vec below, here, above, out, total, term, weight
    cdef int e
    fill_ladder(g, p)
    clear(<vec*> by, 4 * k)
    for r in range(k):
        later[r] = weights[g.last_term * weight_stride] * column[r] * (1.0 / g.last_term)
    later[k] = splat(0.0)
    for n in range(g.last_term - 1, -1, -1):
        inverse, weight = 1.0 / max(n, 1), weights[n * weight_stride]
        below, here, out = splat(0.0), later[0], later[k - 1]
        for r in range(k):
            above, term = later[r + 1], terms[n * k + r]
            total = weight * column[r] + rungs[r].stay * here + rungs[r].up * above
            later[r] = (total + rungs[r].down * below + rungs[r].out * out) * inverse
            by[r].stay += term * here
            by[r].up += term * above
            by[r].down += term * below
            by[r].out += term * out
            below, here = here, above
    copy(later, by_row, k)
    for r in range(k):
        g.by_stay[r] += by[r].stay
    for e in range(p.n_edges):
        g.by_rate[e] += place_on_ladder(by, p, e)[0]


cdef inline void pull_back_sparse(
    Generator* g,
    const Process* p,
    const vec* terms,
    const vec* weights,
    int weight_stride,
    const vec* column,
    vec* by_row,
) noexcept nogil:
    cdef int n, r, e, k = p.n_states
    cdef const int* first_out = p.first_out
    cdef const int* target = p.target
    cdef const vec* rate = g.rate
    cdef const vec* stay = g.stay
    cdef vec* by_rate = g.by_rate
    cdef vec* by_stay = g.by_stay
    cdef vec* later = g.scratch
    cdef vec* earlier = g.scratch + k
    cdef double inverse
    cdef vec total, here, weight
    for r in range(k):
        later[r] = weights[g.last_term * weight_stride] * column[r] * (1.0 / g.last_term)
    for n in range(g.last_term - 1, -1, -1):
        inverse = 1.0 / max(n, 1)
        weight = weights[n * weight_stride]
        for r in range(k):
            here = terms[n * k + r]
            total = weight * column[r] + stay[r] * later[r]
            by_stay[r] += here * later[r]
            for e in range(first_out[r], first_out[r + 1]):
                total += rate[e] * later[target[e]]
                by_rate[e] += here * later[target[e]]
            earlier[r] = total * inverse
        later, earlier = earlier, later
    copy(later, by_row, k)
