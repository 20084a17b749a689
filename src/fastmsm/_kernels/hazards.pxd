# A hazard as the kernels hold it, its evaluation on a set of nodes, and its gradient.
#
# Every hazard is exp(level) * h0(t; values), where h0 is a function of formulas.pxd. A rate that
# merely multiplies the hazard is part of `level`, and not among the values.
from libc.math cimport INFINITY

from fastmsm._kernels.lanes cimport all_zero, if_positive, splat, vec, vlog, vmax


cdef enum:
    MOST_VALUES = 12  # families.base.MOST_SHAPES
    MOST_KEPT = 4


cdef struct Node:
    vec time
    vec log_time
    vec weight  # multiplies the hazard
    vec weight_over_time  # apart, as both underflow near time 0


cdef struct Nodes:
    vec origin  # a cumulative hazard is known up to a constant, which may depend on this
    vec log_scale  # if `powers` is set, time ** power = exp(power * log_scale) * powers[i]
    const double* powers
    Node* at
    int count


cdef struct Slopes:
    vec log_flow
    vec total


cdef struct Point:
    vec flow  # weight * hazard
    vec total  # cumulative hazard, if asked for
    Slopes by[MOST_VALUES]  # if asked for


cdef struct Hazard:
    vec level
    vec factor  # exp(level), if `uses_factor`
    vec by_level  # this and `by_value` gather the gradient
    vec power  # if `singular`, the total starts about as time ** power. The formula sets it.
    vec steepness  # of the log hazard: by log time if `singular`, or else by time. Likewise.
    double opens
    double closes
    void (*formula)(Hazard*, const Nodes*, bint totals, bint slopes, Point* out) noexcept nogil
    vec (*breaks)(Hazard*, vec time) noexcept nogil  # see `next_break`; NULL if there are none
    const double* constants  # Family.constants
    int n_values  # that have slopes
    bint active  # in the piece of time at hand
    bint constant  # at `factor`. With `breaks`, that holds only inside a piece.
    bint singular
    bint uses_factor
    bint is_power_law  # the total is exp(level) * time ** value[0]
    bint shapes_vary  # by lane
    bint changed  # the values have, since the formula cleared this
    bint falls  # it is held at 0 somewhere
    vec value[MOST_VALUES]
    vec by_value[MOST_VALUES]
    vec kept[MOST_KEPT]  # the formula's own, for what it need not work out each time


cdef inline void evaluate(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    hazard.formula(hazard, nodes, totals, slopes, out)


cdef inline void constant(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i
    for i in range(nodes.count):
        out[i].flow = hazard.factor * nodes.at[i].weight
        out[i].total = hazard.factor * (nodes.at[i].time - nodes.origin)


cdef inline void evaluate_in_piece(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    if hazard.constant:
        constant(hazard, nodes, totals, slopes, out)
    else:
        hazard.formula(hazard, nodes, totals, slopes, out)


cdef inline vec next_break(Hazard* hazard, vec time) noexcept nogil:
    """The first time after `time` at which the hazard is not smooth, its window aside."""
    return splat(INFINITY) if hazard.breaks == NULL else hazard.breaks(hazard, time)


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


cdef inline void credit_flows(
    Hazard* hazard, const Point* at, const vec* amounts, int count
) noexcept nogil:
    """Add to the gradient each amount times the derivatives of the log of the hazard."""
    cdef vec total = splat(0.0)
    cdef int i, j
    for i in range(count):
        total += amounts[i]
    hazard.by_level += total
    for j in range(hazard.n_values):
        total = splat(0.0)
        for i in range(count):
            total += amounts[i] * at[i].by[j].log_flow
        hazard.by_value[j] += total


cdef inline void credit_totals(
    Hazard* hazard, const Point* origin, const Point* at, const vec* amounts, int count
) noexcept nogil:
    """Add each amount times the derivatives of the hazard gathered since `origin`."""
    cdef vec total = splat(0.0)
    cdef int i, j
    for i in range(count):
        total += amounts[i] * (at[i].total - origin.total)
    hazard.by_level += total
    for j in range(hazard.n_values):
        total = splat(0.0)
        for i in range(count):
            total += amounts[i] * (at[i].by[j].total - origin.by[j].total)
        hazard.by_value[j] += total
