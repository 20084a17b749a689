# The hazard formulas with their derivatives, on a set of nodes at a time.
#
# Every hazard is exp(level) * h0(t; log_rate, shape). Where the rate merely multiplies the hazard
# it is part of `level`, and nothing depends on `log_rate`.
from libc.math cimport lgamma, log, sqrt

from fastmsm._kernels.lanes cimport (
    all_at_most,
    all_zero,
    if_less,
    if_positive,
    reciprocal,
    splat,
    vabs,
    vec,
    vexp,
    vlog,
    vlog1p,
    vmax,
    vmin,
)


cdef enum:  # interface.Formula
    EXPONENTIAL
    LINEAR
    GOMPERTZ
    WEIBULL
    LOGLOGISTIC
    GAMMA


cdef struct Hazard:
    vec level
    vec factor  # exp(level), for the formulas that use it
    vec log_rate
    vec by_level  # these three gather the gradient
    vec by_log_rate
    vec by_shape
    double shape
    double log_gamma  # of the shape
    double digamma
    double opens
    double closes
    int formula
    bint active  # in the piece of time at hand


cdef struct Node:
    vec time
    vec log_time
    vec weight  # multiplies the hazard
    vec weight_over_time  # apart, as both underflow near time 0


cdef struct Nodes:
    vec origin  # a cumulative hazard is known up to a constant, which may depend on this
    vec log_scale  # if `powers` is set, time ** shape = exp(shape * log_scale) * powers[i]
    const double* powers
    Node* at
    int count


cdef struct Point:
    vec flow  # weight * hazard
    vec total  # cumulative hazard
    # The rest are filled in only when slopes are asked for.
    vec log_flow_by_shape
    vec total_by_shape
    vec log_flow_by_rate  # only if `has_inner_rate`
    vec total_by_rate


cdef inline bint has_inner_rate(int formula) noexcept nogil:
    return formula == LOGLOGISTIC or formula == GAMMA


cdef inline bint is_singular(int formula) noexcept nogil:
    """Whether the cumulative hazard starts from time 0 as t ** shape."""
    return formula == WEIBULL or formula == LOGLOGISTIC or formula == GAMMA


cdef inline bint uses_factor(int formula) noexcept nogil:
    return formula != WEIBULL and formula != GOMPERTZ


cdef inline double digamma(double x) noexcept nogil:
    cdef double shift = 0, r
    while x < 20:  # from here the first term left out is under 1e-15
        shift -= 1 / x
        x += 1
    r = 1 / (x * x)
    return shift + log(x) - 0.5 / x - r * (1. / 12 - r * (1. / 120 - r * (1. / 252 - r / 240)))


cdef inline void set_shape(Hazard* hazard, double shape) noexcept nogil:
    hazard.shape = shape
    if hazard.formula == GAMMA and shape > 0:
        hazard.log_gamma = lgamma(shape)
        hazard.digamma = digamma(shape)


cdef inline vec log_of_time(vec time) noexcept nogil:
    # A finite stand-in for log 0 keeps t ** shape * log t at its limit, 0.
    if all_zero(time):
        return splat(-1e100)
    return vmax(vlog(time), splat(-1e100))


cdef inline void set_node(Node* node, vec time, vec weight, bint singular) noexcept nogil:
    node.time = time
    node.weight = weight
    node.log_time = node.weight_over_time = splat(0.0)
    if singular:
        node.log_time = log_of_time(time)
        node.weight_over_time = if_positive(time, weight / time, splat(0.0))


cdef inline void polynomial(
    const Hazard* hazard, const Nodes* nodes, Point* out
) noexcept nogil:
    cdef int i
    cdef vec time
    for i in range(nodes.count):
        time = nodes.at[i].time
        out[i].flow = hazard.factor * nodes.at[i].weight
        out[i].total = hazard.factor * (time - nodes.origin)
        if hazard.formula == LINEAR:
            out[i].flow *= time
            out[i].total *= 0.5 * (time + nodes.origin)


cdef inline void gompertz(
    const Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i, n
    cdef vec value, span, x, mean, moment, inverse, at_origin = splat(0.0)
    if totals:
        at_origin = vexp(hazard.level + hazard.shape * nodes.origin)
    for i in range(nodes.count):
        value = vexp(hazard.level + hazard.shape * nodes.at[i].time)
        out[i].flow = value * nodes.at[i].weight
        if slopes:
            out[i].log_flow_by_shape = nodes.at[i].time
        if not totals:
            continue
        span = nodes.at[i].time - nodes.origin
        x = hazard.shape * span
        # (e^x - 1 - x) / x^2 by its series, for where the closed forms cancel.
        moment = splat(1.0)
        for n in range(12, 2, -1):
            moment = 1.0 + moment * (x * (1.0 / n))
        moment *= 0.5
        inverse = reciprocal(x)
        mean = if_less(
            vabs(x), splat(0.25), at_origin * (1.0 + x * moment), (value - at_origin) * inverse
        )
        out[i].total = mean * span
        if slopes:
            moment = if_less(
                vabs(x), splat(0.25), mean - at_origin * moment, (value - mean) * inverse
            )
            out[i].total_by_shape = span * (mean * nodes.origin + moment * span)


cdef inline void scaled_powers(
    vec log_factor, double shape, const Nodes* nodes, Point* out
) noexcept nogil:
    """Put exp(log_factor) * time ** shape in each `total`."""
    cdef int i
    cdef vec at_scale
    if nodes.powers == NULL:
        for i in range(nodes.count):
            out[i].total = vexp(log_factor + shape * nodes.at[i].log_time)
    else:
        at_scale = vexp(log_factor + shape * nodes.log_scale)
        for i in range(nodes.count):
            out[i].total = at_scale * nodes.powers[i]


cdef inline void weibull(
    const Hazard* hazard, const Nodes* nodes, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    cdef double shape = hazard.shape, inverse = 1.0 / shape
    scaled_powers(hazard.level, shape, nodes, out)
    for i in range(nodes.count):
        out[i].flow = shape * out[i].total * nodes.at[i].weight_over_time
        if slopes:
            out[i].log_flow_by_shape = inverse + nodes.at[i].log_time
            out[i].total_by_shape = out[i].total * nodes.at[i].log_time


cdef inline void loglogistic(
    const Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    cdef double shape = hazard.shape, inverse = 1.0 / shape
    cdef vec odds, left, gone, log_time
    scaled_powers(hazard.log_rate, shape, nodes, out)
    for i in range(nodes.count):
        log_time = nodes.at[i].log_time
        odds = vmin(out[i].total, splat(1e300))
        left = reciprocal(1.0 + odds)
        gone = hazard.factor * odds * left
        out[i].flow = shape * gone * nodes.at[i].weight_over_time
        if totals:
            out[i].total = hazard.factor * if_less(
                odds, splat(1e300), vlog1p(odds), hazard.log_rate + shape * log_time
            )
        if slopes:
            out[i].log_flow_by_rate = left
            out[i].log_flow_by_shape = inverse + left * log_time
            out[i].total_by_rate = gone
            out[i].total_by_shape = gone * log_time


cdef inline vec lower_gamma_series(double shape, vec x, vec* by_shape) noexcept nogil:
    """The sum over n of x^n / (shape (shape + 1) ... (shape + n))."""
    cdef double inverse = 1.0 / shape, harmonic = inverse, n = shape
    cdef vec term = splat(inverse), total = term, slope = term * harmonic
    cdef int _batch, _term
    for _batch in range(100000):
        for _term in range(4):
            n += 1
            inverse = 1.0 / n
            harmonic += inverse
            term *= x * inverse
            total += term
            slope += term * harmonic
        if all_at_most(if_positive(term, term - 1e-16 * total, splat(0.0)), splat(0.0)):
            break
    by_shape[0] = -slope
    return total


cdef inline vec upper_gamma_fraction(double shape, vec x, vec* by_shape) noexcept nogil:
    """x^shape e^-x / Gamma(shape, x) by Legendre's continued fraction, for x in the tail."""
    cdef int n
    cdef vec inverse, value = x + (81 - shape), slope = splat(-1.0)
    for n in range(40, 0, -1):  # 1e-14 at the start of the tail, for any shape
        inverse = reciprocal(value)
        slope = inverse * (<double> n + (n * (n - shape)) * slope * inverse) - 1.0
        value = x + (2 * n - 1 - shape) - (n * (n - shape)) * inverse
    by_shape[0] = slope
    return value


cdef inline void gamma(
    const Hazard* hazard, const Nodes* nodes, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    cdef double shape = hazard.shape
    # Short of the tail, survival is above 1e-4 or so, and 1 - P keeps 12 digits.
    cdef vec tail = splat(shape + 3 * sqrt(shape) + 2), rate = vexp(hazard.log_rate)
    cdef vec x, log_x, log_lead, lead, lead_slope, series, fraction, slope
    cdef vec log_survival, survival_slope, x_hazard
    for i in range(nodes.count):
        log_x = hazard.log_rate + nodes.at[i].log_time
        x = rate * nodes.at[i].time
        log_lead = shape * log_x - x - hazard.log_gamma
        lead, lead_slope = vexp(log_lead), log_x - hazard.digamma
        series = lower_gamma_series(shape, if_less(x, tail, x, splat(0.0)), &slope)
        log_survival = vlog1p(-lead * series)
        x_hazard = lead / (1.0 - lead * series)
        survival_slope = -x_hazard * (series * lead_slope + slope)
        if not all_at_most(x, tail * (1 - 1e-15)):
            fraction = upper_gamma_fraction(shape, vmax(x, tail), &slope)
            log_survival = if_less(x, tail, log_survival, log_lead - vlog(fraction))
            x_hazard = if_less(x, tail, x_hazard, fraction)
            survival_slope = if_less(x, tail, survival_slope, lead_slope - slope / fraction)
        out[i].flow = hazard.factor * x_hazard * nodes.at[i].weight_over_time
        out[i].total = -hazard.factor * log_survival
        if slopes:
            out[i].log_flow_by_rate = shape - x + x_hazard
            out[i].log_flow_by_shape = lead_slope - survival_slope
            out[i].total_by_rate = hazard.factor * x_hazard
            out[i].total_by_shape = -hazard.factor * survival_slope


cdef inline void evaluate(
    const Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    if hazard.formula == WEIBULL:
        weibull(hazard, nodes, slopes, out)
    elif hazard.formula == GOMPERTZ:
        gompertz(hazard, nodes, totals, slopes, out)
    elif hazard.formula == LOGLOGISTIC:
        loglogistic(hazard, nodes, totals, slopes, out)
    elif hazard.formula == GAMMA:
        gamma(hazard, nodes, slopes, out)
    else:
        polynomial(hazard, nodes, out)


cdef inline bint has_shape(int formula) noexcept nogil:
    return formula != EXPONENTIAL and formula != LINEAR


cdef inline void credit_flows(
    Hazard* hazard, const Point* at, const vec* amounts, int count
) noexcept nogil:
    """Add to the gradient each amount times the derivatives of the log of the hazard."""
    cdef vec level = splat(0.0), shape = splat(0.0), rate = splat(0.0)
    cdef bint shaped = has_shape(hazard.formula), inner = has_inner_rate(hazard.formula)
    cdef int i
    for i in range(count):
        level += amounts[i]
        if shaped:
            shape += amounts[i] * at[i].log_flow_by_shape
        if inner:
            rate += amounts[i] * at[i].log_flow_by_rate
    hazard.by_level += level
    hazard.by_shape += shape
    hazard.by_log_rate += rate


cdef inline void credit_totals(
    Hazard* hazard, const Point* origin, const Point* at, const vec* amounts, int count
) noexcept nogil:
    """Add each amount times the derivatives of the hazard gathered since `origin`."""
    cdef vec level = splat(0.0), shape = splat(0.0), rate = splat(0.0)
    cdef bint shaped = has_shape(hazard.formula), inner = has_inner_rate(hazard.formula)
    cdef int i
    for i in range(count):
        level += amounts[i] * (at[i].total - origin.total)
        if shaped:
            shape += amounts[i] * (at[i].total_by_shape - origin.total_by_shape)
        if inner:
            rate += amounts[i] * (at[i].total_by_rate - origin.total_by_rate)
    hazard.by_level += level
    hazard.by_shape += shape
    hazard.by_log_rate += rate
