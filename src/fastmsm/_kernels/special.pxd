# The special functions that the hazard formulas need, with their derivatives.
from libc.math cimport NAN, lgamma, log, sqrt

from fastmsm._kernels.lanes cimport (
    LANES,
    all_at_most,
    all_zero,
    if_less,
    if_positive,
    lane,
    load,
    reciprocal,
    splat,
    vec,
    vexp,
    vlog,
    vlog1p,
    vmax,
)


cdef struct Shape:
    # What the incomplete gamma function needs of its shape alone.
    vec shape
    vec log_gamma
    vec digamma
    vec tail  # short of this x, survival is above 1e-4 or so, and 1 - P keeps 12 digits


cdef struct Survival:
    # Of a variable x.
    vec log
    vec hazard  # minus the slope of `log`
    vec log_by_shape
    vec log_density_by_shape


cdef inline double digamma(double x) noexcept nogil:
    cdef double shift = 0, r
    while x < 20:  # from here the first term left out is under 1e-15
        shift -= 1 / x
        x += 1
    r = 1 / (x * x)
    return shift + log(x) - 0.5 / x - r * (1. / 12 - r * (1. / 120 - r * (1. / 252 - r / 240)))


cdef inline void set_shape(Shape* s, vec shape) noexcept nogil:
    cdef double found[3][LANES]
    cdef double a
    cdef int i
    if all_zero(shape - s.shape):
        return
    for i in range(LANES):
        a = lane(shape, i) if lane(shape, i) > 0 else NAN
        if i and a == lane(shape, i - 1):
            found[0][i], found[1][i] = found[0][i - 1], found[1][i - 1]
        else:
            found[0][i], found[1][i] = lgamma(a), digamma(a)
        found[2][i] = a + 3 * sqrt(a) + 2
    s.shape, s.log_gamma, s.digamma, s.tail = shape, load(found[0]), load(found[1]), load(found[2])


cdef inline vec lower_series(vec shape, vec x, vec* by_shape) noexcept nogil:
    """The sum over n of x^n / (shape (shape + 1) ... (shape + n))."""
    cdef vec inverse = reciprocal(shape), harmonic = inverse, n = shape
    cdef vec term = inverse, total = term, slope = term * harmonic
    cdef int _batch, _term
    for _batch in range(100000):
        for _term in range(4):
            n += 1.0
            inverse = reciprocal(n)
            harmonic += inverse
            term *= x * inverse
            total += term
            slope += term * harmonic
        if all_at_most(if_positive(term, term - 1e-16 * total, splat(0.0)), splat(0.0)):
            break
    by_shape[0] = -slope
    return total


cdef inline vec upper_fraction(vec shape, vec x, vec* by_shape) noexcept nogil:
    """x^shape e^-x / Gamma(shape, x) by Legendre's continued fraction, for x in the tail."""
    cdef int n
    cdef vec inverse, above, value = x + (81.0 - shape), slope = splat(-1.0)
    for n in range(40, 0, -1):  # 1e-14 at the start of the tail, for any shape
        inverse, above = reciprocal(value), <double> n * (<double> n - shape)
        slope = inverse * (<double> n + above * slope * inverse) - 1.0
        value = x + (<double> (2 * n - 1) - shape) - above * inverse
    by_shape[0] = slope
    return value


cdef inline void upper_gamma(const Shape* s, vec x, vec log_x, Survival* out) noexcept nogil:
    """The survival of the log of a gamma variable."""
    cdef vec log_lead = s.shape * log_x - x - s.log_gamma, lead = vexp(log_lead)
    cdef vec fraction, slope, lead_slope = log_x - s.digamma
    cdef vec series = lower_series(s.shape, if_less(x, s.tail, x, splat(0.0)), &slope)
    out.log, out.hazard = vlog1p(-lead * series), lead / (1.0 - lead * series)
    out.log_by_shape = -out.hazard * (series * lead_slope + slope)
    out.log_density_by_shape = lead_slope
    if not all_at_most(x, s.tail * (1 - 1e-15)):
        fraction = upper_fraction(s.shape, vmax(x, s.tail), &slope)
        out.log = if_less(x, s.tail, out.log, log_lead - vlog(fraction))
        out.hazard = if_less(x, s.tail, out.hazard, fraction)
        out.log_by_shape = if_less(x, s.tail, out.log_by_shape, lead_slope - slope / fraction)
