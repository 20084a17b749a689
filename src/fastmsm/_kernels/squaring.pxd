# The whole matrix exp(A) by scaling and squaring: for stiff generators, and where every row is
# wanted. It works on the uniformised matrix of series.pxd, so nothing is ever subtracted.
from libc.math cimport frexp, ldexp

from fastmsm._kernels.lanes cimport clear, copy, reciprocal, splat, vec, vexp
from fastmsm._kernels.process cimport Process
from fastmsm._kernels.series cimport Generator, expand, pull_back, uniformise
from fastmsm._kernels.workspace cimport Workspace, take_vecs


cdef enum:
    MOST_SQUARINGS = 200  # enough for the cap on rates in exponential.pxd
    STRIDE = 4  # the series is a polynomial in B ** STRIDE (Paterson and Stockmeyer)


cdef struct Squaring:
    vec* levels  # exp(A / 2^count), then its square, and so on up to exp(A)
    vec* scratch  # STRIDE + 1 matrices
    int count


cdef inline int init_squaring(Squaring* s, Workspace* space, const Process* p) except -1:
    s.levels = take_vecs(space, (MOST_SQUARINGS + 1) * p.n_states * p.n_states)
    s.scratch = take_vecs(space, (STRIDE + 1) * p.n_states * p.n_states)
    return 0


cdef inline void add_2_by_4(const vec* a, const vec* b, vec* out, int k) noexcept nogil:
    # Written for fixed sizes, so that the sums stay in registers.
    cdef vec total[2][4]
    cdef int j, m
    for j in range(4):
        total[0][j], total[1][j] = out[j], out[k + j]
    for m in range(k):
        for j in range(4):
            total[0][j] += a[m] * b[m * k + j]
            total[1][j] += a[k + m] * b[m * k + j]
    for j in range(4):
        out[j], out[k + j] = total[0][j], total[1][j]


cdef inline void add_2_by_2(const vec* a, const vec* b, vec* out, int k) noexcept nogil:
    cdef vec upper = out[0], upper_next = out[1], lower = out[k], lower_next = out[k + 1]
    cdef int m
    for m in range(k):
        upper += a[m] * b[m * k]
        upper_next += a[m] * b[m * k + 1]
        lower += a[k + m] * b[m * k]
        lower_next += a[k + m] * b[m * k + 1]
    out[0], out[1], out[k], out[k + 1] = upper, upper_next, lower, lower_next


cdef inline void add_product(const vec* a, const vec* b, vec* out, int k) noexcept nogil:
    cdef int i, j, m, even = k - k % 2
    cdef vec total
    for i in range(0, even, 2):
        for j in range(0, k - 3, 4):
            add_2_by_4(a + i * k, b + j, out + i * k + j, k)
        if even % 4:
            add_2_by_2(a + i * k, b + even - 2, out + i * k + even - 2, k)
    for i in range(k if k % 2 else 0):  # the last column and the last row
        for j in range(even if i < even else 0, k):
            total = out[i * k + j]
            for m in range(k):
                total += a[i * k + m] * b[m * k + j]
            out[i * k + j] = total


cdef inline void normalise_rows(vec* matrix, int k) noexcept nogil:
    # Each squaring would otherwise double the rounding error in the row sums.
    cdef int i, j
    cdef vec total
    for i in range(k):
        total = splat(0.0)
        for j in range(k):
            total += matrix[i * k + j]
        total = reciprocal(total)
        for j in range(k):
            matrix[i * k + j] *= total


cdef inline void sum_series(Squaring* s, const Generator* g, const Process* p) noexcept nogil:
    """levels[0] = exp(B), by Horner's rule on blocks of STRIDE terms."""
    cdef int i, n, k = p.n_states, size = k * k
    cdef int block = min(g.last_term, 160) // STRIDE  # 1 / n! underflows soon after
    cdef vec* powers = s.scratch  # B, B^2, ...
    cdef vec* later = s.levels if block % 2 else s.scratch + STRIDE * size
    cdef vec* total = s.scratch + STRIDE * size if block % 2 else s.levels
    cdef double coefficient
    cdef double c[STRIDE]
    clear(powers, STRIDE * size)
    for i in range(k):
        powers[i * k + i] = g.stay[i]
    for i in range(p.n_edges):
        powers[p.source[i] * k + p.target[i]] += g.rate[i]
    for n in range(1, STRIDE):
        add_product(powers + (n - 1) * size, powers, powers + n * size, k)
    coefficient = 1
    for i in range(2, (block + 1) * STRIDE):
        coefficient *= i
    coefficient = 1 / coefficient
    for n in range(block, -1, -1):
        for i in range(STRIDE - 1, -1, -1):
            c[i] = coefficient
            coefficient *= n * STRIDE + i
        for i in range(size):
            total[i] = c[1] * powers[i] + c[2] * powers[size + i] + c[3] * powers[2 * size + i]
        for i in range(k):
            total[i * k + i] += c[0]
        if n < block:
            add_product(later, powers + (STRIDE - 1) * size, total, k)
        later, total = total, later


cdef inline const vec* exponentiate(
    Squaring* s, Generator* g, const Process* p, double bound
) noexcept nogil:
    """Return exp(A), leaving the generator scaled down by 2 ** count."""
    cdef int e, level, size = p.n_states * p.n_states
    cdef vec* matrix = s.levels
    frexp(bound, &s.count)
    s.count = min(max(s.count - 1, 0), MOST_SQUARINGS)  # leaves a bound under 2
    for e in range(p.n_edges):
        g.rate[e] *= ldexp(1.0, -s.count)
    uniformise(g, p)
    sum_series(s, g, p)
    normalise_rows(matrix, p.n_states)
    for level in range(s.count):
        matrix = s.levels + level * size
        clear(matrix + size, size)
        add_product(matrix, matrix, matrix + size, p.n_states)
        normalise_rows(matrix + size, p.n_states)
    return s.levels + s.count * size


cdef inline void pull_back_squares(
    Squaring* s, Generator* g, const Process* p, const vec* row, const vec* column, vec* terms
) noexcept nogil:
    """Add the gradient of row exp(A) column with respect to the scaled generator."""
    cdef int i, j, level, k = p.n_states, size = k * k
    cdef vec* outer = s.scratch
    cdef vec* inner = s.scratch + size
    cdef vec* transposed = s.scratch + 2 * size
    cdef vec weight = vexp(-g.bound)
    for i in range(k):
        for j in range(k):
            outer[i * k + j] = row[i] * column[j]
    for level in range(s.count - 1, -1, -1):
        for i in range(k):
            for j in range(k):
                transposed[j * k + i] = s.levels[level * size + i * k + j]
        clear(inner, size)
        add_product(outer, transposed, inner, k)
        add_product(transposed, outer, inner, k)
        copy(inner, outer, size)
    for i in range(k):
        clear(inner, k)
        inner[i] = splat(1.0)
        expand(g, p, inner, terms)
        pull_back(g, p, terms, &weight, 0, outer + i * k, inner)
