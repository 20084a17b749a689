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
    vabs,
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


cdef inline vec mills_ratio(vec w) noexcept nogil:
    """A normal variable's survival over its density, for w >= 0. Good to 1e-15."""
    # Times w + 5, it is the polynomial in y that meets it at 22 Chebyshev points.
    cdef vec inverse = reciprocal(w + 5.0), y = 1.0 - 10.0 * inverse, y2 = y * y
    cdef vec odd = splat(1.3515990755322629e-09), even = splat(1.240113398045516e-08)
    odd, even = odd * y2 - 1.3040741682828627e-08, even * y2 - 1.4317350442875408e-07
    odd, even = odd * y2 + 9.084093631993089e-08, even * y2 + 1.051840536453858e-06
    odd, even = odd * y2 - 8.312058543805336e-07, even * y2 - 6.9115408717165276e-06
    odd, even = odd * y2 + 9.9721850477847e-06, even * y2 + 4.1797125108612834e-05
    odd, even = odd * y2 - 0.00012473477062429047, even * y2 - 0.0001488271585810802
    odd, even = odd * y2 + 0.0013658589724606022, even * y2 - 0.001999963221976319
    odd, even = odd * y2 - 0.00750328279751953, even * y2 + 0.052125502566804774
    odd, even = odd * y2 - 0.17325473408858127, even * y2 + 0.41364471572283257
    odd, even = odd * y2 - 0.785911075546513, even * y2 + 1.241547061574112
    odd, even = odd * y2 - 1.6678665951889602, even * y2 + 1.9280810471531566
    return (odd * y + even) * inverse


cdef inline void upper_normal(vec w, bint logs, Survival* out) noexcept nogil:
    cdef vec log_density = -0.5 * w * w - 0.9189385332046727, density = vexp(log_density)
    cdef vec ratio = mills_ratio(vabs(w)), before = if_positive(w, splat(0.0), density * ratio)
    out.hazard = if_positive(w, splat(1.0), density) / if_positive(w, ratio, 1.0 - before)
    if logs:
        out.log = vlog1p(if_positive(w, splat(0.0), -before))
        if not all_at_most(w, splat(0.0)):
            out.log = if_positive(w, log_density + vlog(ratio), out.log)
