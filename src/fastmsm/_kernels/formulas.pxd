# One function for each hazard family, and the table that finds it by the family's name.
#
# A function fills a `Point` for each node. It may leave out the totals and the slopes unless they
# are asked for.
from fastmsm._kernels.hazards cimport Hazard, Nodes, Point, constant
from fastmsm._kernels.lanes cimport (
    if_less,
    reciprocal,
    splat,
    vabs,
    vec,
    vexp,
    vlog1p,
    vmax,
    vmin,
    vsqrt,
)
from fastmsm._kernels.life_table cimport life_table, next_row
from fastmsm._kernels.special cimport (
    Series,
    Shape,
    Survival,
    lower_series,
    set_shape,
    upper_gamma,
    upper_normal,
    upper_prentice,
)
from fastmsm._kernels.spline cimport next_turn, spline


cdef enum:
    TOGETHER = 10  # nodes that share the terms of a series


cdef inline int choose_formula(Hazard* hazard, str name) except -1:
    if name == "exponential" or name == "piecewise":
        hazard.formula = constant
    elif name == "linear":
        hazard.formula = linear
    elif name == "gompertz":
        hazard.formula, hazard.uses_factor = gompertz, False
    elif name == "weibull":
        hazard.formula, hazard.uses_factor, hazard.is_power_law = weibull, False, True
    elif name == "loglogistic":
        hazard.formula = loglogistic
    elif name == "gamma":
        hazard.formula = gamma
    elif name == "lognormal":
        hazard.formula = lognormal
    elif name == "gengamma":
        hazard.formula = gengamma
    elif name == "spline":
        hazard.formula, hazard.breaks, hazard.uses_factor = spline, next_turn, False
    elif name == "life table":
        hazard.formula, hazard.breaks, hazard.constant = life_table, next_row, True
    else:
        raise NotImplementedError(f"The compiled engine has no formula for {name!r}.")
    return 0


cdef inline void linear(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    constant(hazard, nodes, totals, slopes, out)
    for i in range(nodes.count):
        out[i].flow *= nodes.at[i].time
        out[i].total *= 0.5 * (nodes.at[i].time + nodes.origin)


cdef inline void gompertz(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i, n
    cdef vec value, span, x, mean, moment, inverse, at_origin = splat(0.0)
    cdef vec level = hazard.level, shape = hazard.value[0]
    hazard.steepness = vabs(shape)
    if totals:
        at_origin = vexp(level + shape * nodes.origin)
    for i in range(nodes.count):
        value = vexp(level + shape * nodes.at[i].time)
        out[i].flow = value * nodes.at[i].weight
        if slopes:
            out[i].by[0].log_flow = nodes.at[i].time
        if not totals:
            continue
        span = nodes.at[i].time - nodes.origin
        x = shape * span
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
            out[i].by[0].total = span * (mean * nodes.origin + moment * span)


cdef inline void scaled_powers(
    vec log_factor, vec power, const Nodes* nodes, Point* out
) noexcept nogil:
    """Put exp(log_factor) * time ** power in each `total`."""
    cdef int i
    cdef vec at_scale
    if nodes.powers == NULL:
        for i in range(nodes.count):
            out[i].total = vexp(log_factor + power * nodes.at[i].log_time)
    else:
        at_scale = vexp(log_factor + power * nodes.log_scale)
        for i in range(nodes.count):
            out[i].total = at_scale * nodes.powers[i]


cdef inline void weibull(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    cdef vec shape = hazard.value[0], inverse = reciprocal(shape)
    hazard.power = hazard.steepness = shape
    scaled_powers(hazard.level, shape, nodes, out)
    for i in range(nodes.count):
        out[i].flow = shape * out[i].total * nodes.at[i].weight_over_time
        if slopes:
            out[i].by[0].log_flow = inverse + nodes.at[i].log_time
            out[i].by[0].total = out[i].total * nodes.at[i].log_time


cdef inline void loglogistic(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    cdef vec log_rate = hazard.value[0], shape = hazard.value[1], inverse = reciprocal(shape)
    cdef vec odds, left, gone, log_time, factor = hazard.factor
    hazard.power = hazard.steepness = shape
    scaled_powers(log_rate, shape, nodes, out)
    for i in range(nodes.count):
        log_time = nodes.at[i].log_time
        odds = vmin(out[i].total, splat(1e300))
        left = reciprocal(1.0 + odds)
        gone = factor * (odds * left)
        out[i].flow = shape * gone * nodes.at[i].weight_over_time
        if totals:
            out[i].total = factor * if_less(
                odds, splat(1e300), vlog1p(odds), log_rate + shape * log_time
            )
        if slopes:
            out[i].by[0].log_flow, out[i].by[1].log_flow = left, inverse + left * log_time
            out[i].by[0].total, out[i].by[1].total = gone, gone * log_time


cdef inline void gamma(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i, j
    cdef vec log_rate = hazard.value[0], rate = vexp(log_rate), factor = hazard.factor
    cdef Shape* shape = <Shape*> hazard.kept
    cdef Series series[TOGETHER]
    cdef Series* own
    cdef Survival s
    hazard.power, hazard.steepness = hazard.value[1], vsqrt(hazard.value[1])
    set_shape(shape, hazard.value[1])
    for i in range(nodes.count):
        own = &series[i % TOGETHER]
        if own == series:
            for j in range(min(nodes.count - i, TOGETHER)):
                series[j].x = rate * nodes.at[i + j].time
                series[j].log_x = log_rate + nodes.at[i + j].log_time
            lower_series(shape, series, min(nodes.count - i, TOGETHER))
        upper_gamma(shape, own, splat(1.0), totals, &s)
        out[i].flow = factor * s.hazard * nodes.at[i].weight_over_time
        out[i].total = -factor * s.log
        if slopes:
            out[i].by[0].log_flow = shape.shape - own.x + s.hazard
            out[i].by[1].log_flow = s.log_density_by_shape - s.log_by_shape
            out[i].by[0].total, out[i].by[1].total = factor * s.hazard, -factor * s.log_by_shape


cdef inline void lognormal(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    cdef vec w, bend, flow, mean = hazard.value[0], inverse = reciprocal(hazard.value[1])
    cdef Survival s
    hazard.power = hazard.steepness = inverse  # it starts flatter than any power: this is a scale
    s.log = splat(0.0)
    for i in range(nodes.count):
        w = (nodes.at[i].log_time - mean) * inverse
        upper_normal(w, totals, &s)
        flow = hazard.factor * s.hazard * inverse
        out[i].flow, out[i].total = flow * nodes.at[i].weight_over_time, -hazard.factor * s.log
        if slopes:
            bend = (w - s.hazard) * inverse
            out[i].by[0].log_flow, out[i].by[1].log_flow = bend, bend * w - inverse
            out[i].by[0].total, out[i].by[1].total = -flow, -flow * w


cdef inline void gengamma(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    cdef vec w, rise, bend, flow, q = hazard.value[2], inverse = reciprocal(hazard.value[1])
    cdef Survival s
    hazard.power = inverse / vmax(q, splat(1.0))
    hazard.steepness = inverse * vmax(vabs(q), splat(1.0))
    for i in range(nodes.count):
        w = vmax((nodes.at[i].log_time - hazard.value[0]) * inverse, splat(-1e50))
        rise = upper_prentice(<Shape*> hazard.kept, w, q, &s)
        flow = hazard.factor * s.hazard * inverse
        out[i].flow, out[i].total = flow * nodes.at[i].weight_over_time, -hazard.factor * s.log
        if slopes:
            bend = -rise * inverse
            out[i].by[0].log_flow, out[i].by[1].log_flow = bend, bend * w - inverse
            out[i].by[0].total, out[i].by[1].total = -flow, -flow * w
            out[i].by[2].log_flow = s.log_density_by_shape - s.log_by_shape
            out[i].by[2].total = -hazard.factor * s.log_by_shape
