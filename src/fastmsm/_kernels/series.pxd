# A row vector times exp(A), for a sparse generator A, by uniformisation.
#
# With B = A + bound * I no entry is negative, so the series of exp(B) has no cancellation: tiny
# probabilities keep their relative accuracy, and tied rates and defective generators are ordinary.
from libc.math cimport sqrt

from fastmsm._kernels.lanes cimport clear, copy, largest, splat, vec, vmax
from fastmsm._kernels.process cimport Process
from fastmsm._kernels.workspace cimport Workspace, take_vecs


cdef enum:
    LARGEST_BOUND = 100  # exp(-bound) must leave room under it for probabilities of 1e-250
    MOST_TERMS = 190  # what that bound needs, before the graph's depth is added


cdef struct Generator:
    vec bound  # the largest total rate out of a state
    vec* rate  # by edge: B off the diagonal
    vec* stay  # by state: B's diagonal
    vec* by_rate  # gradients with respect to those two, as if they were free of each other
    vec* by_stay
    vec* scratch
    int last_term


cdef inline int init_generator(Generator* g, Workspace* space, const Process* p) except -1:
    g.rate, g.by_rate = take_vecs(space, p.n_edges), take_vecs(space, p.n_edges)
    g.stay, g.by_stay = take_vecs(space, p.n_states), take_vecs(space, p.n_states)
    g.scratch = take_vecs(space, 2 * p.n_states)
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


cdef inline void expand(
    const Generator* g, const Process* p, const vec* row, vec* terms
) noexcept nogil:
    """terms[n] = row B^n / n!"""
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
