# The spline family: log H = level + s(log t), and the hazard is 0 wherever s falls.
#
# Its constants are the logs of the knots, the knots, and each inner knot's weight on the first.
from libc.math cimport INFINITY

from fastmsm._kernels.hazards cimport MOST_VALUES, Hazard, Nodes, Point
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
    vmax,
    vmin,
    vsqrt,
)


cdef struct Place:
    vec value  # of s
    vec slope
    vec bend
    vec terms[MOST_VALUES]
    vec term_slopes[MOST_VALUES]


cdef inline void spline_at(const Hazard* hazard, vec x, Place* out) noexcept nogil:
    cdef int j, n = hazard.n_values
    cdef const double* knots = hazard.constants
    cdef vec inside = vmin(x, splat(knots[n])), first = vmax(inside - knots[0], splat(0.0)), own
    cdef double share
    out.terms[0], out.term_slopes[0] = x, splat(1.0)
    out.value, out.slope, out.bend = hazard.value[0] * x, hazard.value[0], splat(0.0)
    for j in range(1, n):
        own, share = vmax(inside - knots[j], splat(0.0)), knots[2 * n + 1 + j]
        out.term_slopes[j] = 3.0 * (own * own - share * first * first)
        out.terms[j] = own * own * own - share * first * first * first
        out.terms[j] += out.term_slopes[j] * (x - inside)
        out.value += hazard.value[j] * out.terms[j]
        out.slope += hazard.value[j] * out.term_slopes[j]
        out.bend += hazard.value[j] * 6.0 * (own - share * first)


cdef inline vec find_turns(const Hazard* hazard, int segment, vec* turns) noexcept nogil:
    """Its ends, and in order between them the zeros of the slope, or its later end if it lacks
    some. Returns the least of the slopes at the ends."""
    cdef double low = hazard.constants[segment], high = hazard.constants[segment + 1]
    cdef Place before, after
    cdef vec a, half, root, zero = splat(0.0)
    cdef int i
    spline_at(hazard, splat(low), &before)
    spline_at(hazard, splat(high), &after)
    a = (after.bend - before.bend) * (0.5 / (high - low))
    root = before.bend * before.bend - 4.0 * a * before.slope
    half = 0.5 * (vabs(before.bend) + vsqrt(vmax(root, zero)))
    half = if_positive(before.bend, -half, half)
    turns[0], turns[1], turns[2], turns[3] = splat(low), half / a, before.slope / half, splat(high)
    for i in range(1, 3):
        turns[i] = if_positive(root, if_positive(turns[i], low + turns[i], turns[3]), turns[3])
        turns[i] = vmin(turns[i], turns[3])
    turns[1], turns[2] = vmin(turns[1], turns[2]), vmax(turns[1], turns[2])
    return vmin(before.slope, after.slope)


cdef inline bint falls(Hazard* hazard) noexcept nogil:
    """Whether s does so anywhere, in some lane."""
    cdef vec turns[4]
    cdef int segment
    if hazard.changed:
        hazard.changed = hazard.falls = False
        for segment in range(hazard.n_values):
            hazard.falls |= not all_at_most(splat(1e-300), find_turns(hazard, segment, turns))
            hazard.falls |= not all_at_most(turns[3], turns[1])
    return hazard.falls


cdef inline vec next_turn(Hazard* hazard, vec time) noexcept nogil:
    cdef vec turns[4]
    cdef vec at, found = splat(INFINITY)
    cdef int i, segment, n = hazard.n_values
    for i in range(n if n > 1 else -1, -1, -1):
        at = splat(hazard.constants[n + 1 + i])
        found = if_less(time, at, at, found)
    for segment in range(n if falls(hazard) else 0):
        find_turns(hazard, segment, turns)
        for i in range(1, 3):
            # Just short of it, so that a node at a piece's end has the slopes of that piece.
            at = if_less(turns[i], turns[3], vexp(turns[i] - 1e-9), found)
            found = if_less(time, at, vmin(at, found), found)
    return found


cdef inline void restore_fall(
    const Hazard* hazard, const Nodes* nodes, vec low, vec high, bint slopes, Point* out
) noexcept nogil:
    """Add back what the totals lost between two log times, in the lanes where s falls there."""
    cdef Place top, bottom
    cdef vec is_falling, before, after
    cdef int i, j
    spline_at(hazard, 0.5 * (low + vmin(high, low + 1.0)), &top)
    is_falling = if_less(low, high, if_positive(top.slope, splat(0.0), splat(1.0)), splat(0.0))
    if all_zero(is_falling):
        return
    spline_at(hazard, low, &top)
    for i in range(nodes.count):
        spline_at(hazard, vmax(vmin(nodes.at[i].log_time, high), low), &bottom)
        before = if_less(low, nodes.at[i].log_time, is_falling, splat(0.0))
        after = if_positive(before, vexp(hazard.level + bottom.value), splat(0.0))
        before = if_positive(before, vexp(hazard.level + top.value), splat(0.0))
        out[i].total += before - after
        for j in range(hazard.n_values if slopes else 0):
            out[i].by[j].total += before * top.terms[j] - after * bottom.terms[j]


cdef inline void spline(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef int i, j, segment, n = hazard.n_values
    cdef vec turns[4]
    cdef vec x, inverse, first = splat(hazard.constants[0]), zero = splat(0.0)
    cdef Place s
    hazard.power = if_positive(hazard.value[0], hazard.value[0], splat(1.0))
    for i in range(nodes.count):
        x = nodes.at[i].log_time
        spline_at(hazard, if_positive(hazard.value[0], x, vmax(x, first)), &s)
        out[i].total = vexp(hazard.level + s.value)
        out[i].flow = if_less(s.slope, zero, zero, s.slope * out[i].total)
        out[i].flow *= nodes.at[i].weight_over_time
        if slopes:
            inverse = if_positive(s.slope, reciprocal(s.slope), zero)
            for j in range(n):
                out[i].by[j].log_flow = s.terms[j] + s.term_slopes[j] * inverse
                out[i].by[j].total = s.terms[j] * out[i].total
    if totals and falls(hazard):
        for segment in range(n):
            find_turns(hazard, segment, turns)
            for i in range(3):
                restore_fall(hazard, nodes, turns[i], turns[i + 1], slopes, out)
        restore_fall(hazard, nodes, turns[3], splat(INFINITY), slopes, out)
