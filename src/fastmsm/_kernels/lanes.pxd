# Cython sees `vec` as a double. In C it holds a double for each of LANES subjects: see lanes.h.
# So a scalar needs `splat` before it is assigned or passed, and comparisons go through these.
from libc.stdint cimport intptr_t


cdef extern from "lanes.h" nogil:
    ctypedef double vec
    enum: LANES

    double lane(vec x, int i)
    vec splat(double x)
    vec load(const double* source)
    vec gather(const double* source, const intptr_t* at)
    vec if_less(vec a, vec b, vec x, vec y)
    vec if_positive(vec a, vec x, vec y)
    bint all_at_most(vec a, vec b)
    bint all_zero(vec x)
    double largest(vec x)
    double lane_sum(vec x)
    vec reciprocal(vec x)
    vec vabs(vec x)
    vec vmax(vec x, vec low)
    vec vmin(vec x, vec high)
    vec vexp(vec x)
    vec quick_exp2(vec x)
    vec vlog(vec x)
    vec vlog1p(vec x)
    vec vsqrt(vec x)


cdef struct Rows:
    # Where each lane reads from.
    intptr_t at[LANES]
    bint in_a_run


cdef inline void set_run(Rows* rows, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    """The rows from `first` on, of `count` in all. Spare lanes repeat the last."""
    cdef int i
    for i in range(LANES):
        rows.at[i] = min(first + i, count - 1)
    rows.in_a_run = first + LANES <= count


cdef inline vec fetch(const double* column, const Rows* rows) noexcept nogil:
    if rows.in_a_run:
        return load(column + rows.at[0])
    return gather(column, rows.at)


cdef inline void clear(vec* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = splat(0.0)


cdef inline void copy(const vec* source, vec* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = source[i]


cdef inline vec dot(const vec* a, const vec* b, int n) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef int i
    for i in range(n):
        total += a[i] * b[i]
    return total
