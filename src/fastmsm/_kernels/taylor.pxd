# The forward equation where it is smooth and not stiff, by a power series.
#
# Each hazard is replaced by the polynomial that meets it at Lobatto nodes, so the terms of the
# solution follow from a recurrence, with no equations to solve. As in series.pxd, the series is of
# the solution times exp(shift x), which keeps small chances from cancelling. The nodes include both
# ends, where a sharp rise could otherwise hide. The gradient is the exact one of these sums.
from libc.math cimport ceil, pow, sqrt

from fastmsm._kernels.hazards cimport Hazard, Node, Nodes, Point, credit_flows, evaluate
from fastmsm._kernels.lanes cimport (
    all_at_most,
    clear,
    copy,
    largest,
    splat,
    vabs,
    vec,
    vexp,
    vmax,
)
from fastmsm._kernels.process cimport Process, set_clock_node
from fastmsm._kernels.workspace cimport Workspace, take, take_doubles, take_vecs


cdef enum:
    FEW = 4  # rules.LOBATTO_NODES
    SOME = 6
    MANY = 9
    MOST_PANELS = 8
    LARGEST_SHIFT = 60
    MOST_TERMS = 160  # what that needs, before the graph's depth is added
    LARGEST_SWING = 5  # the terms may cancel by up to the square of its exponential


cdef struct Panel:
    vec decay  # exp(-shift)
    vec shift
    Point* points  # hazards x nodes
    vec* powers  # hazards x nodes: each flow's coefficients
    vec* terms  # states x `stride`, each after MANY zeros
    int last_term


cdef struct Taylor:
    const double* rules[MANY + 1]  # by number of nodes: rules.lobatto_rule
    double allowed[MANY + 1][2]  # of the last two Legendre coefficients, over the first
    double negligible  # a term, over its sum
    Panel panels[MOST_PANELS]
    int n_panels
    int n_nodes
    int next_nodes  # enough for the latest span, and so the first to try
    int stride
    vec* differences  # edges x `stride`, in the backward pass
    vec* sums
    vec* by_powers


cdef inline int init_taylor(
    Taylor* t, Workspace* space, const Process* p, object rules, double tolerance
) except -1:
    cdef int i, m
    for m, rule in rules.items():
        t.rules[m] = take_doubles(space, rule)
        # If the coefficients fall geometrically, the first one left out is a fifth of `tolerance`.
        t.allowed[m][0] = pow(0.2 * tolerance, (m - 1.0) / m)
        t.allowed[m][1] = 10 * pow(0.2 * tolerance, (m - 2.0) / m)
    t.negligible, t.stride = 1e-4 * tolerance, MANY + MOST_TERMS + p.depth + 1
    # In three blocks, as each costs a page fault, and most fits never come here.
    t.panels[0].points = <Point*> take(space, MOST_PANELS * p.n_hazards * MANY * sizeof(Point))
    t.panels[0].powers = take_vecs(space, MOST_PANELS * p.n_hazards * MANY)
    t.panels[0].terms = take_vecs(space, MOST_PANELS * p.n_states * t.stride) + MANY
    for i in range(1, MOST_PANELS):
        t.panels[i].points = t.panels[i - 1].points + p.n_hazards * MANY
        t.panels[i].powers = t.panels[i - 1].powers + p.n_hazards * MANY
        t.panels[i].terms = t.panels[i - 1].terms + p.n_states * t.stride
    t.differences, t.sums = take_vecs(space, p.n_edges * t.stride), take_vecs(space, 2 * p.n_states)
    t.by_powers = take_vecs(space, p.n_hazards * MANY)
    return 0


cdef inline vec misfit(const Taylor* t, const vec* legendre, int m) noexcept nogil:
    """The last coefficients of a polynomial with m of them, over what is allowed."""
    return vmax(
        vabs(legendre[m - 1]) * (1 / t.allowed[m][0]), vabs(legendre[m - 2]) * (1 / t.allowed[m][1])
    )


cdef inline double fit_flows(
    Taylor* t, const Process* p, Panel* panel, vec origin, vec size, bint slopes, int m
) noexcept nogil:
    """Returns how many times narrower the panel must be: at most 1 if it will do as it is."""
    cdef const double* rule = t.rules[m]
    cdef Node at[MANY]
    cdef vec legendre[MANY]
    cdef Nodes nodes
    cdef Hazard* hazard
    cdef vec* powers
    cdef vec total, inverse, worst = splat(0.0), fewer = worst, swing = worst, shift = worst
    cdef double bound, excess
    cdef int h, i, j, r
    for i in range(m):
        set_clock_node(p, &at[i], origin + size * rule[i], size)
    nodes.origin, nodes.powers, nodes.at, nodes.count = splat(0.0), NULL, at, m
    for h in range(p.n_hazards):
        hazard, powers = &p.hazards[h], panel.powers + h * m
        if not hazard.active or (hazard.constant and not p.singular):
            clear(powers, m)
            powers[0] = hazard.factor * size if hazard.active else powers[0]
            continue
        if hazard.constant:
            for i in range(m):
                panel.points[h * m + i].flow = hazard.factor * at[i].weight
        else:
            evaluate(hazard, &nodes, False, slopes, panel.points + h * m)
        if hazard.falls:  # its slopes jump at the ends of the span
            return 1e9
        for j in range(m):
            legendre[j] = splat(0.0)
            for i in range(m):
                legendre[j] += rule[(1 + j) * m + i] * panel.points[h * m + i].flow
        for i in range(m):
            total = splat(0.0)
            for j in range(m - 1, i - 1, -1):
                total += rule[(1 + m + i) * m + j] * legendre[j]
            powers[i] = total
            if i:
                swing += vabs(total) * (1.0 / (i + 1))
        inverse = splat(1.0) / (legendre[0] + 1e-300)
        worst = vmax(misfit(t, legendre, m) * inverse, worst)
        if m > FEW:
            fewer = vmax(misfit(t, legendre, SOME if m == MANY else FEW) * inverse, fewer)
    for r in range(p.n_states):
        total = splat(0.0)
        for i in range(p.first_out[r], p.first_out[r + 1]):
            total += panel.powers[p.hazard_of[i] * m]
        shift = vmax(total, shift)
    if not all_at_most(swing + shift, splat(1e9)):  # or NaN
        return 1e9
    bound = largest(shift)
    panel.shift, panel.decay, excess = shift, vexp(-shift), largest(worst * (1.0 + shift))
    if m > FEW and largest(fewer * (1.0 + shift)) < 0.5:
        t.next_nodes = SOME if m == MANY else FEW
    excess = 1.1 * pow(excess, 1.0 / (m - 1)) if excess > 1 else 0
    return max(excess, bound / LARGEST_SHIFT, largest(swing) / LARGEST_SWING)


cdef inline bint sum_series(
    const Taylor* t, const Process* p, Panel* panel, vec* row, int m
) noexcept nogil:
    """Carry `row` over the panel in place. False if the terms ran out."""
    cdef int n, r, e, j, k = p.n_states, stride = t.stride
    cdef const int* first_out = p.first_out
    cdef const int* hazard_of = p.hazard_of
    cdef const int* target = p.target
    cdef vec* change = t.sums
    cdef vec* terms = panel.terms
    cdef const vec* powers
    cdef const vec* own
    cdef vec moving, leaving, excess, shift = panel.shift
    cdef double inverse, bound = largest(shift)
    cdef int earliest = max(p.depth + 1, m, <int> (bound + 4 * sqrt(bound) + 3))
    for r in range(k):
        clear(terms + r * stride - (m - 1), m - 1)
        terms[r * stride], change[r] = row[r], splat(0.0)
    for n in range(stride - 2 * MANY):
        for r in range(k):
            own = terms + r * stride + n
            leaving = shift * own[0]
            for e in range(first_out[r], first_out[r + 1]):
                powers = panel.powers + hazard_of[e] * m
                moving = powers[m - 1] * (own - (m - 1))[0]
                for j in range(m - 2, -1, -1):
                    moving += powers[j] * (own - j)[0]
                leaving -= moving
                change[target[e]] += moving
            change[r] += leaving
        inverse = 1.0 / (n + 1)
        for r in range(k):
            moving, change[r] = change[r] * inverse, splat(0.0)
            terms[r * stride + n + 1] = moving
            row[r] += moving
        if n < earliest:
            continue
        excess = splat(0.0)
        for r in range(k):
            own = terms + r * stride + n
            excess = vmax(vabs(own[1]) + 0.1 * vabs(own[0]) - t.negligible * row[r], excess)
        if all_at_most(excess, splat(1e-305)):
            panel.last_term = n + 1
            for r in range(k):
                row[r] *= panel.decay
            return True
    return False


cdef inline void pull_back_series(
    Taylor* t, Process* p, const Panel* panel, vec* column, int m
) noexcept nogil:
    cdef int n, r, e, h, i, j, k = p.n_states, stride = t.stride, last = panel.last_term
    cdef const double* rule = t.rules[m]
    cdef const int* first_out = p.first_out
    cdef const int* hazard_of = p.hazard_of
    cdef const int* target = p.target
    cdef vec* later = t.sums  # the slopes by the next term, over its number
    cdef vec* earlier = t.sums + k
    cdef vec* own
    cdef const vec* powers
    cdef const vec* terms
    cdef vec by[MANY]
    cdef vec amounts[MANY]
    cdef vec total, part, shift = panel.shift
    cdef double inverse
    for r in range(k):
        column[r] *= panel.decay
        later[r] = column[r] * (1.0 / last)
    for e in range(p.n_edges):
        clear(t.differences + e * stride + last, m - 1)
    for n in range(last - 1, -1, -1):
        inverse = 1.0 / max(n, 1)
        for r in range(k):
            total = column[r] + shift * later[r]
            for e in range(first_out[r], first_out[r + 1]):
                own, powers = t.differences + e * stride + n, panel.powers + hazard_of[e] * m
                part = powers[m - 1] * own[m - 1]
                for j in range(m - 2, 0, -1):
                    part += powers[j] * own[j]
                own[0] = later[target[e]] - later[r]
                total += part + powers[0] * own[0]
            earlier[r] = total * inverse
        later, earlier = earlier, later
    copy(later, column, k)
    clear(t.by_powers, p.n_hazards * m)
    for e in range(p.n_edges):
        own, terms = t.differences + e * stride, panel.terms + p.source[e] * stride
        copy(t.by_powers + hazard_of[e] * m, by, m)
        for n in range(last):
            for j in range(m):
                by[j] += own[n] * (terms + n - j)[0]
        copy(by, t.by_powers + hazard_of[e] * m, m)
    for h in range(p.n_hazards):
        if not p.hazards[h].active:
            continue
        if p.hazards[h].constant and not p.singular:
            p.hazards[h].by_level += t.by_powers[h * m] * panel.powers[h * m]
            continue
        for j in range(m):
            by[j] = splat(0.0)
            for i in range(j + 1):
                by[j] += rule[(1 + m + i) * m + j] * t.by_powers[h * m + i]
        for i in range(m):
            total = splat(0.0)
            for j in range(m):
                total += rule[(1 + j) * m + i] * by[j]
            amounts[i] = total * panel.points[h * m + i].flow
        credit_flows(&p.hazards[h], panel.points + h * m, amounts, m)


cdef inline double cross_panel(
    Taylor* t, const Process* p, Panel* panel, vec origin, vec size, bint slopes, vec* row, int m
) noexcept nogil:
    cdef double excess = fit_flows(t, p, panel, origin, size, slopes, m)
    return excess if excess > 1 or sum_series(t, p, panel, row, m) else 1e9


cdef inline bint taylor_forward(
    Taylor* t, const Process* p, vec origin, vec length, bint slopes, const vec* row, vec* out
) noexcept nogil:
    """out = row P, over a span of the stepping clock. False if it is too stiff or too rough."""
    cdef double excess = 0
    cdef vec size
    cdef int i
    t.n_nodes, t.n_panels = t.next_nodes, 1
    while t.n_panels <= MOST_PANELS:
        copy(row, out, p.n_states)
        size = length * (1.0 / t.n_panels)
        for i in range(t.n_panels):
            # With the number of nodes spelled out, the compiler unrolls the loops.
            if t.n_nodes == FEW:
                excess = cross_panel(t, p, t.panels, origin, size, slopes, out, FEW)
            elif t.n_nodes == SOME:
                excess = cross_panel(t, p, t.panels, origin, size, slopes, out, SOME)
            else:
                excess = cross_panel(
                    t, p, t.panels + i, origin + size * <double> i, size, slopes, out, MANY
                )
            if excess > 1:
                break
        if excess <= 1:
            return True
        if excess >= 1e9:
            break
        if t.n_nodes == MANY:
            t.n_panels = <int> ceil(min(excess, 100) * t.n_panels)
        t.n_nodes = t.next_nodes = SOME if t.n_nodes == FEW else MANY
    return False


cdef inline void taylor_backward(Taylor* t, Process* p, vec* column) noexcept nogil:
    """Add the gradient of row P column to the hazards, and replace `column` by P column."""
    cdef int i
    for i in range(t.n_panels - 1, -1, -1):
        if t.n_nodes == FEW:
            pull_back_series(t, p, t.panels, column, FEW)
        elif t.n_nodes == SOME:
            pull_back_series(t, p, t.panels, column, SOME)
        else:
            pull_back_series(t, p, t.panels + i, column, MANY)
