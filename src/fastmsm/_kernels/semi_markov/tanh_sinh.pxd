# The tanh-sinh rule on (0, 1).
#
# Node k is at x = expit(sinh(k * step)). The nodes crowd so fast towards both ends that a power of
# x or of 1 - x, even a negative one, is integrated as well as a smooth function. The usual rule has
# pi before the sinh; without it the middle gets more of the nodes, and that is where peaks are.
from libc.math cimport asinh, cosh, exp, log, log1p, sinh

from fastmsm._kernels.workspace cimport Workspace, take


cdef enum:
    LEVELS = 15  # each has 1.4 times the nodes of the one before
    DEEPEST = 640  # no node is nearer an end than exp(-DEEPEST), so none underflows
    MOST_NODES = 4420  # of the last level, at that depth
    STENCIL = 16  # nodes behind an interpolated value


cdef struct Rule:
    # The arrays point at node 0, and run from -reach - margin to reach + margin.
    double step
    double depth  # the rule leaves out about exp(-depth) of an integral
    int reach
    int margin  # nodes that interpolation needs beyond a grid
    int bounded  # nodes on a side where the integrand is bounded
    double* x
    double* rest  # 1 - x
    double* weight
    double* log_x
    double* log_weight


cdef struct Grid:
    # Nodes -low to high of a rule.
    const Rule* rule
    int low
    int high
    int count


cdef inline int init_rule(Rule* rule, Workspace* space, int level) except -1:
    cdef double logit
    cdef int k, side
    rule.step, rule.depth = 0.36 / 1.4 ** level, 20 * 1.17 ** level
    rule.reach = <int> (asinh(DEEPEST) / rule.step)
    # A grid within a grid goes twice as deep, which is log 2 further along.
    rule.margin = STENCIL // 2 + 2 + <int> (0.8 / rule.step)
    rule.bounded = nodes_for(rule, 1.0)
    side = rule.reach + rule.margin
    rule.x = <double*> take(space, 5 * (2 * side + 1) * sizeof(double)) + side
    rule.rest = rule.x + 2 * side + 1
    rule.weight = rule.rest + 2 * side + 1
    rule.log_x = rule.weight + 2 * side + 1
    rule.log_weight = rule.log_x + 2 * side + 1
    for k in range(-side, side + 1):
        logit = sinh(k * rule.step)
        rule.log_x[k] = min(logit, 0.0) - log1p(exp(-max(logit, -logit)))
    for k in range(-side, side + 1):
        rule.log_weight[k] = rule.log_x[k] + rule.log_x[-k] + log(rule.step * cosh(k * rule.step))
        rule.x[k], rule.rest[k] = exp(rule.log_x[k]), exp(rule.log_x[-k])
        rule.weight[k] = exp(rule.log_weight[k])
    return 0


cdef inline int nodes_for(const Rule* rule, double power) noexcept nogil:
    """The nodes on a side where the integral from the end grows as x ** power."""
    return min(<int> (asinh(rule.depth / power) / rule.step + 0.5), rule.reach)


cdef inline void set_grid(Grid* grid, const Rule* rule, double left, double right) noexcept nogil:
    """`left` and `right` are the powers at the two ends."""
    grid.rule = rule
    grid.low = nodes_for(rule, left) if left < 1 else rule.bounded
    grid.high = nodes_for(rule, right) if right < 1 else rule.bounded
    grid.count = grid.low + grid.high + 1
