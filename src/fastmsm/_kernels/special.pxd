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
    vsqrt,
)


cdef extern from * nogil:
    """
    static const double GAUSS_24[2][12] = {
        {0.032028446431302815, 0.09555943373680816, 0.1575213398480817, 0.21689675381302256,
         0.2727107356944198, 0.3240468259684878, 0.3700620957892772, 0.4100009929869515,
         0.44320776350220054, 0.4691372760013664, 0.48736427798565474, 0.49759360999851066},
        {0.06396909767337601, 0.06291872817341412, 0.06083523646390165, 0.05775283402686276,
         0.05372213505798278, 0.04880932605205696, 0.0430950807659766, 0.03667324070554008,
         0.02964929245771818, 0.022138719408709706, 0.01426569431446678, 0.006170614899994345}};
    """
    const double GAUSS_24[2][12]  # on 0 to 1: distances from the middle, and weights


cdef struct Shape:
    # What the incomplete gamma function needs of its shape alone.
    vec shape
    vec log_gamma
    vec digamma
    vec tail  # short of this x, survival is above 1e-4 or so, and 1 - P keeps 12 digits


cdef struct Series:
    # The incomplete gamma function's, at one x.
    vec x
    vec log_x
    vec lead  # x^shape e^-x / Gamma(shape), which multiplies the sum
    vec sum
    vec by_shape
    vec share  # of the largest x beside it
    vec power  # of that share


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


cdef inline vec log_of_lead(const Shape* s, const Series* at) noexcept nogil:
    return s.shape * at.log_x - at.x - s.log_gamma


cdef inline void lower_series(const Shape* s, Series* at, int count) noexcept nogil:
    """At each x short of the tail, the sum over n of x^n / (shape (shape + 1) ... (shape + n)).

    The terms are worked out for the largest x alone. Those of the others are a power times them.
    """
    cdef vec harmonic = reciprocal(s.shape), n = s.shape, term = harmonic, total = term
    cdef vec first, second, all_four, u, most = splat(1e-300)
    cdef vec inverses[4]
    cdef vec terms[4]
    cdef vec slopes[4]
    cdef int _batch, i
    for i in range(count):  # here, the exponentials run side by side
        at[i].lead = vexp(log_of_lead(s, &at[i]))
        at[i].share = if_less(at[i].x, s.tail, at[i].x, splat(0.0))
        most = vmax(at[i].share, most)
    u = reciprocal(most)
    for i in range(count):
        at[i].share = at[i].power = at[i].share * u
        at[i].sum, at[i].by_shape = term, -term * harmonic
    for _batch in range(100000):
        first, second = (n + 1.0) * (n + 2.0), (n + 3.0) * (n + 4.0)
        all_four = reciprocal(first * second)  # one division serves four terms
        first, second = all_four * second, all_four * first
        inverses[0], inverses[1] = first * (n + 2.0), first * (n + 1.0)
        inverses[2], inverses[3] = second * (n + 4.0), second * (n + 3.0)
        n += 4.0
        for i in range(4):
            harmonic += inverses[i]
            term *= most * inverses[i]
            total += term
            terms[i], slopes[i] = term, term * harmonic
        for i in range(count):
            u, first = at[i].share, at[i].power
            at[i].sum += first * (terms[0] + u * (terms[1] + u * (terms[2] + u * terms[3])))
            second = slopes[0] + u * (slopes[1] + u * (slopes[2] + u * slopes[3]))
            at[i].by_shape -= first * second
            at[i].power = first * ((u * u) * (u * u))
        if all_at_most(if_positive(term, term - 1e-16 * total, splat(0.0)), splat(0.0)):
            break


cdef inline vec upper_fraction(vec shape, vec x, vec* by_shape) noexcept nogil:
    """x^shape e^-x / Gamma(shape, x) by Legendre's continued fraction, for x in the tail.

    Each level is kept as top / bottom, so that none waits for a division, and in units of `size`,
    so that those can't overflow.
    """
    cdef vec gap = x - shape, size = gap + 40.0, unit = reciprocal(size), beside, above, pull
    cdef vec top = (gap + 81.0) * unit, bottom = splat(1.0)
    cdef vec top_slope = -unit, bottom_slope = splat(0.0)
    cdef int n
    for n in range(40, 0, -1):  # 1e-14 at the start of the tail, for any shape
        beside, pull = (gap + <double> (2 * n - 1)) * unit, <double> n * (unit * unit)
        above = (<double> n - shape) * pull
        top_slope, bottom_slope = (
            beside * top_slope + (pull * bottom - unit * top - above * bottom_slope), top_slope
        )
        top, bottom = beside * top - above * bottom, top
    size /= bottom
    by_shape[0] = size * (top_slope - top / bottom * bottom_slope)
    return size * top


cdef inline void upper_gamma(
    const Shape* s, const Series* at, vec side, bint logs, Survival* out
) noexcept nogil:
    """The survival of the log of a gamma variable, or of minus that where `side` is not positive.

    `at` has been through `lower_series`. Without `logs`, the survival's own log may be left out.
    """
    cdef vec lead = at.lead, lead_slope = at.log_x - s.digamma
    cdef vec is_early = if_less(at.x, s.tail, splat(1.0), splat(0.0))
    cdef vec is_own = if_positive(side, 1.0 - is_early, is_early)
    # The nearer tail is lead * size, and its slope is lead * slope.
    cdef vec size = at.sum, slope = at.by_shape, inverse, late_slope
    if not all_at_most(at.x, s.tail * (1 - 1e-15)):
        inverse = reciprocal(upper_fraction(s.shape, vmax(at.x, s.tail), &late_slope))
        size = if_positive(is_early, size, inverse)
        slope = if_positive(is_early, slope, -late_slope * inverse * inverse)
    slope += size * lead_slope
    out.log = vlog1p(-lead * size) if logs else splat(0.0)
    out.hazard = lead / (1.0 - lead * size)
    out.log_by_shape, out.log_density_by_shape = -out.hazard * slope, lead_slope
    if not all_zero(is_own):
        inverse = reciprocal(size)
        out.log = if_positive(is_own, log_of_lead(s, at) - vlog(inverse), out.log)
        out.hazard = if_positive(is_own, inverse, out.hazard)
        out.log_by_shape = if_positive(is_own, slope * inverse, out.log_by_shape)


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


cdef inline vec remainder(vec x, vec* slope) noexcept nogil:
    """(e^x - 1 - x) / x^2, and its derivative."""
    cdef vec value = splat(1.0), power, inverse
    cdef int n
    slope[0] = splat(0.0)
    for n in range(19, 2, -1):  # 1e-16 for x up to 1
        slope[0] = (value + x * slope[0]) * (1.0 / n)
        value = 1.0 + value * (x * (1.0 / n))
    value, slope[0] = 0.5 * value, 0.5 * slope[0]
    if not all_at_most(vabs(x), splat(1.0)):
        inverse = reciprocal(x)
        power = (vexp(x) - 1.0) * inverse
        value = if_less(vabs(x), splat(1.0), value, (power - 1.0) * inverse)
        slope[0] = if_less(vabs(x), splat(1.0), slope[0], (power - 2.0 * value) * inverse)
    return value


cdef inline vec near_normal(vec w, vec q, Survival* out) noexcept nogil:
    """`upper_prentice` for a small q, with the nearer tail by quadrature.

    The log density is a constant less w^2 remainder(q w). From w on, it falls by
    fall s + bend s^2 remainder(q s). Before w = 0, both w and q change sign.
    """
    cdef vec side = if_positive(w, splat(1.0), splat(-1.0)), q2 = q * q, q4 = q2 * q2
    cdef vec curve, own, own_slope, s, part, ratio = splat(0.0), ratio_by_q = splat(0.0)
    cdef vec log_density, by_q, fall, fall_by_q, bend, reach, nearer, odds
    cdef int i
    w, q = w * side, q * side
    curve = remainder(q * w, &own_slope)
    log_density = q2 * (1. / 12 - q4 * (1. / 360 - q4 * (1. / 1260 - q4 * (1. / 1680))))
    log_density = -w * w * curve - 0.9189385332046727 - log_density
    by_q = -w * w * w * own_slope
    by_q -= q * (1. / 6 - q4 * (1. / 60 - q4 * (1. / 126 - q4 * (1. / 120))))
    bend = vexp(q * w)
    fall = if_less(q * w, splat(-1.0), (bend - 1.0) / q, w * (1.0 + q * w * curve))
    fall_by_q = w * w * (curve + q * w * own_slope)
    # Where the fall comes to 36: as if it were a parabola, and then by a step of Newton-Raphson.
    part = fall + 1e-30
    reach = splat(72.0) / (part + part * vsqrt(1.0 + 72.0 * (bend / part) / part))
    own = remainder(q * reach, &own_slope)
    part = fall + bend * reach * (1.0 + q * reach * own)
    reach -= (reach * (fall + bend * reach * own) - 36.0) / part
    for i in range(24):
        s = reach * (0.5 + (GAUSS_24[0][i // 2] if i % 2 else -GAUSS_24[0][i // 2]))
        own = remainder(q * s, &own_slope)
        part = GAUSS_24[1][i // 2] * vexp(-s * (fall + bend * s * own))
        ratio += part
        ratio_by_q -= part * s * (fall_by_q + bend * s * (w * own + s * own_slope))
    ratio_by_q, ratio = side * (by_q + ratio_by_q / ratio), ratio * reach
    part = if_positive(side, splat(0.0), vexp(log_density))
    nearer = part * ratio
    odds = nearer / (1.0 - nearer)
    out.log = if_positive(side, log_density + vlog(ratio), vlog1p(-nearer))
    out.hazard = if_positive(side, reciprocal(ratio), part * (1.0 + odds))
    out.log_by_shape = if_positive(side, ratio_by_q, -odds * ratio_by_q)
    out.log_density_by_shape = side * by_q
    return out.hazard - side * fall


cdef inline vec upper_prentice(Shape* shape, vec w, vec q, Survival* out) noexcept nogil:
    """The survival of Prentice's w, with q as its shape. Returns the slope of the log hazard."""
    # From here on, the incomplete gamma function's slopes keep 12 digits, and its series is short.
    cdef vec is_far = if_less(vabs(q), splat(0.15), splat(0.0), splat(1.0)), rise = splat(0.0)
    cdef vec inverse, k, log_x, x, by_k, by_log_x, near_rise
    cdef Series series
    cdef Survival near
    # Past these the hazard is over every cap, or the density 0, and products would overflow.
    x = if_positive(w, splat(600.0), splat(230.0))
    w = if_less(x, q * w, x / q, w)
    out.log = out.hazard = out.log_by_shape = out.log_density_by_shape = splat(0.0)
    if not all_zero(is_far):
        inverse = reciprocal(if_positive(is_far, q, splat(1.0)))
        k = inverse * inverse
        set_shape(shape, k)
        log_x = vlog(k) + is_far * q * w
        x, by_k, by_log_x = vexp(log_x), -2.0 * k * inverse, w - 2.0 * inverse
        series.x, series.log_x = x, log_x
        lower_series(shape, &series, 1)
        upper_gamma(shape, &series, q, True, out)
        out.log_density_by_shape = inverse + out.log_density_by_shape * by_k + (k - x) * by_log_x
        out.log_by_shape *= by_k
        out.log_by_shape -= if_positive(q, out.hazard, -out.hazard) * by_log_x
        out.hazard *= vabs(q)
        rise = q * (k - x) + out.hazard
    if not all_zero(1.0 - is_far):
        near_rise = near_normal(w, if_positive(is_far, splat(0.0), q), &near)
        rise = if_positive(is_far, rise, near_rise)
        out.log = if_positive(is_far, out.log, near.log)
        out.hazard = if_positive(is_far, out.hazard, near.hazard)
        out.log_by_shape = if_positive(is_far, out.log_by_shape, near.log_by_shape)
        out.log_density_by_shape = if_positive(
            is_far, out.log_density_by_shape, near.log_density_by_shape
        )
    return rise
