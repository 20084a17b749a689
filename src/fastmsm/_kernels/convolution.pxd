# The propagator for when only the moves out of one state, the root, vary with time:
#
#     P[root, j] = sum over exits of the integral of S(u) h(u) exp(M (t - u))[exit's target, j].
#
# Uniformised, exp(M r) is exp(-bound r) times a polynomial in r with no negative coefficient. So a
# node costs one `exp` and Horner's rule, and the gradient needs only moments of the same weights.
# Gauss-Legendre panels are halved until their highest Legendre coefficients are small.
from libc.math cimport ceil, exp, expm1, frexp, ldexp, log

from fastmsm._kernels.hazards cimport (
    Hazard,
    Node,
    Nodes,
    Point,
    credit_flows,
    credit_totals,
    evaluate_in_piece,
    set_node,
)
from fastmsm._kernels.lanes cimport (
    all_at_most,
    all_zero,
    clear,
    dot,
    lane,
    largest,
    splat,
    vabs,
    vec,
    vexp,
)
from fastmsm._kernels.process cimport Need, Process, Span, span_ends
from fastmsm._kernels.series cimport (
    LARGEST_BOUND,
    MOST_TERMS,
    Generator,
    clear_gradient,
    expand,
    init_generator,
    pull_back,
    room_for_terms,
    sum_terms,
    uniformise,
)
from fastmsm._kernels.workspace cimport Workspace, take, take_doubles, take_vecs


cdef enum:
    NODES = 20  # rules.GAUSS_NODES
    HALF = 10  # as many running sums as fit in registers
    MOST_PANELS = 40
    CACHED_GRIDS = 64
    SHARPEST = 1000  # a span times a hazard's steepness: the outer nodes are then 3 e-folds in
    MOST_STRETCH = 40  # any more, and x would underflow


cdef struct Grid:
    # A panel's nodes as fractions x of the span. All subjects share them.
    long long key
    double x[NODES]
    double log_x[NODES]
    double rest[NODES]  # 1 - x
    double weight[NODES]
    double weight_over_x[NODES]
    double* powers  # exits x NODES: x ** power, for shapes that all lanes share


cdef struct Panel:
    long long number  # 1 is the whole span; n is halved into 2n and 2n + 1
    Point* points  # exits x NODES
    vec* density  # exits x NODES: weight S(u) h(u) exp(-bound (1 - x))
    vec* value  # by state
    vec* error


cdef struct Convolution:
    vec root_stays
    vec log_end
    Generator generator  # of the later states
    int root
    int first_exit  # an edge
    int n_exits
    const double* rule  # rules.gauss_rule
    double stretch  # from near time 0, x = y ** stretch smooths the pole or kink there
    bint shapes_vary
    bint grids_fit  # the shapes in hand
    bint stretched
    bint from_zero
    bint root_has_mass
    bint rest_has_mass
    bint integrated
    int* last_term  # exits x states: of the polynomial; -1 where it is 0 or not needed
    Grid* grids
    Panel* panels
    int n_panels
    Point* ends  # two for each exit
    Node* nodes
    vec* terms  # a series for each exit, then one for mass that starts past the root
    vec* moments
    vec* coefficients
    vec* scratch


cdef inline int init_convolution(
    Convolution* c, Workspace* space, const Process* p, int root, object rule
) except -1:
    cdef int i, k = p.n_states, exits = p.first_out[root + 1] - p.first_out[root]
    c.root, c.first_exit, c.n_exits = root, p.first_out[root], exits
    c.stretch, c.shapes_vary = 0, False
    init_generator(&c.generator, space, p)
    c.rule = take_doubles(space, rule)
    c.last_term = <int*> take(space, exits * k * sizeof(int))
    c.grids = <Grid*> take(space, CACHED_GRIDS * sizeof(Grid))
    for i in range(CACHED_GRIDS):
        c.grids[i].powers = <double*> take(space, exits * NODES * sizeof(double))
    c.panels = <Panel*> take(space, MOST_PANELS * sizeof(Panel))
    for i in range(MOST_PANELS):
        c.panels[i].points = <Point*> take(space, exits * NODES * sizeof(Point))
        c.panels[i].density = take_vecs(space, exits * NODES)
        c.panels[i].value, c.panels[i].error = take_vecs(space, k), take_vecs(space, k)
    c.ends = <Point*> take(space, 2 * exits * sizeof(Point))
    c.nodes = <Node*> take(space, NODES * sizeof(Node))
    c.terms = take_vecs(space, (exits + 1) * room_for_terms(p))
    c.moments = take_vecs(space, MOST_TERMS + p.depth)
    c.coefficients = take_vecs(space, MOST_TERMS + p.depth)
    c.scratch = take_vecs(space, k)
    return 0


cdef inline Hazard* exit_hazard(const Convolution* c, const Process* p, int exit) noexcept nogil:
    return &p.hazards[p.hazard_of[c.first_exit + exit]]


cdef inline void fit_grids(Convolution* c, const Process* p) noexcept nogil:
    """Follow a change of shapes, once the exits have been evaluated under them."""
    cdef int i
    cdef double stretch, least = 4
    cdef bint singular = False, vary = False
    cdef const Hazard* hazard
    for i in range(c.n_exits):
        hazard = exit_hazard(c, p, i)
        least = min(least, -largest(-hazard.power))
        singular |= hazard.singular
        vary |= hazard.shapes_vary
    # Each density then starts as y ** 3 or flatter, which also tames the log y in its gradient.
    stretch = 4 / least if singular else 1
    stretch = ceil(stretch) if vary else stretch  # so that the grids serve many batches
    if stretch != c.stretch or not c.grids_fit:
        for i in range(CACHED_GRIDS):
            c.grids[i].key = 0
    c.stretch, c.grids_fit, c.shapes_vary = stretch, True, vary


cdef inline const Grid* grid_of(Convolution* c, const Process* p, long long number) noexcept nogil:
    cdef long long key = 3 * number + c.stretched + c.from_zero
    cdef Grid* grid = &c.grids[key % CACHED_GRIDS]
    cdef double y, width, power, stretch = c.stretch if c.stretched else 1
    cdef int i, exit, level
    if grid.key == key:
        return grid
    grid.key = key
    if not c.from_zero:  # the density isn't 0 at the start, so a fraction would make a new kink
        stretch = ceil(stretch)
    frexp(number, &level)
    width = ldexp(1.0, 1 - level)
    for i in range(NODES):
        y = (number * width - 1) + c.rule[i] * width
        grid.log_x[i] = stretch * log(y)
        grid.x[i], grid.rest[i] = exp(grid.log_x[i]), -expm1(grid.log_x[i])
        grid.weight_over_x[i] = c.rule[NODES + i] * width * stretch / y
        grid.weight[i] = grid.weight_over_x[i] * grid.x[i]
        for exit in range(c.n_exits):
            power = lane(exit_hazard(c, p, exit).power, 0)
            grid.powers[exit * NODES + i] = exp(power * grid.log_x[i])
    return grid


cdef inline void horner(
    const vec* coefficients, int stride, int last, const double* at, vec* out
) noexcept nogil:
    cdef vec total[HALF]
    cdef int i, n, half
    for half in range(NODES // HALF):
        for i in range(HALF):
            total[i] = coefficients[last * stride]
        for n in range(last - 1, -1, -1):
            for i in range(HALF):
                total[i] = total[i] * at[half * HALF + i] + coefficients[n * stride]
        for i in range(HALF):
            out[half * HALF + i] = total[i]


cdef inline void add_moments(
    const vec* density, const double* at, int last, vec* moments
) noexcept nogil:
    cdef vec term[HALF]
    cdef vec total
    cdef int i, n, half
    for half in range(NODES // HALF):
        for i in range(HALF):
            term[i] = density[half * HALF + i]
        for n in range(last + 1):
            total = moments[n]
            for i in range(HALF):
                total += term[i]
                term[i] *= at[half * HALF + i]
            moments[n] = total


cdef inline void set_densities(
    Convolution* c, const Process* p, const Span* span, bint slopes, const Grid* grid, Panel* panel
) noexcept nogil:
    cdef vec log_survival[NODES]
    cdef vec at_start, length = span.end - span.start
    cdef Nodes nodes
    cdef Point* points
    cdef Node* at = c.nodes
    cdef int i, exit
    for i in range(NODES):
        log_survival[i] = c.generator.bound * -grid.rest[i]
        if c.from_zero:
            at[i].time, at[i].log_time = length * grid.x[i], c.log_end + grid.log_x[i]
            at[i].weight = length * grid.weight[i]
            at[i].weight_over_time = splat(grid.weight_over_x[i])
        else:
            set_node(&at[i], span.start + length * grid.x[i], length * grid.weight[i], p.singular)
    nodes.origin, nodes.log_scale, nodes.at, nodes.count = span.start, c.log_end, at, NODES
    for exit in range(c.n_exits):
        if exit_hazard(c, p, exit).active:
            points, at_start = panel.points + exit * NODES, c.ends[2 * exit].total
            nodes.powers = NULL
            if c.from_zero and not exit_hazard(c, p, exit).shapes_vary:
                nodes.powers = grid.powers + exit * NODES
            evaluate_in_piece(exit_hazard(c, p, exit), &nodes, True, slopes, points)
            for i in range(NODES):
                log_survival[i] -= points[i].total - at_start
    for i in range(NODES):
        log_survival[i] = vexp(log_survival[i])
    for exit in range(c.n_exits):
        if exit_hazard(c, p, exit).active:
            points = panel.points + exit * NODES
            for i in range(NODES):
                panel.density[exit * NODES + i] = log_survival[i] * points[i].flow


cdef inline void integrate_panel(
    Convolution* c, const Process* p, const Span* span, bint slopes, long long number, Panel* panel
) noexcept nogil:
    cdef const Grid* grid = grid_of(c, p, number)
    cdef const double* null_rules = c.rule + 2 * NODES
    cdef vec later[NODES]
    cdef vec part, value, odd, even
    cdef int i, j, exit, last, k = p.n_states
    panel.number = number
    set_densities(c, p, span, slopes, grid, panel)
    for j in range(k):
        panel.value[j] = panel.error[j] = splat(0.0)
        for exit in range(c.n_exits):
            last = c.last_term[exit * k + j]
            if last < 0:
                continue
            horner(c.terms + exit * room_for_terms(p) + j, k, last, grid.rest, later)
            value = odd = even = splat(0.0)
            for i in range(NODES):
                part = panel.density[exit * NODES + i] * later[i]
                value += part
                odd += part * null_rules[i]
                even += part * null_rules[NODES + i]
            panel.value[j] += value
            panel.error[j] += vabs(odd) + vabs(even)


cdef inline double first_tolerance(bint fits_kink) noexcept nogil:
    # The estimate is the error of a rule of half the degree. The true error is about its square,
    # and a five-hundredth of it with the kink at time 0 stretched out. From just after time 0, the
    # stretch doesn't fit the kink, and it can be a tenth.
    return 3e-7 if fits_kink else 1e-8


cdef inline bint integrate(
    Convolution* c, const Process* p, const Span* span, bint slopes, vec* out
) noexcept nogil:
    """Set `out` to the integrals. False if the panels ran out first."""
    cdef int i, j, worst, k = p.n_states
    cdef vec error, allowed
    cdef double excess, most
    cdef long long number
    cdef double tolerance = first_tolerance(c.from_zero or not c.stretched)
    c.n_panels = 1
    integrate_panel(c, p, span, slopes, 1, c.panels)
    while True:
        worst, most = -1, 0
        for j in range(k):
            out[j] = error = splat(0.0)
            for i in range(c.n_panels):
                out[j] += c.panels[i].value[j]
                error += c.panels[i].error[j]
            allowed = tolerance * out[j] + 1e-290
            if all_at_most(error, allowed):
                continue
            for i in range(c.n_panels):
                excess = largest(c.panels[i].error[j] / allowed)
                if excess > most:
                    worst, most = i, excess
            if worst < 0:  # NaN
                return False
        if worst < 0:
            return True
        if c.n_panels == MOST_PANELS:
            return False
        number = 2 * c.panels[worst].number
        integrate_panel(c, p, span, slopes, number, &c.panels[worst])
        integrate_panel(c, p, span, slopes, number + 1, &c.panels[c.n_panels])
        c.n_panels += 1
        tolerance = min(tolerance, 3e-8)  # a hard integrand converges less regularly


cdef inline bint is_needed(const Need* need, int state) noexcept nogil:
    return need.every_state or not all_zero(need.weights[state])


cdef inline bint is_constant(const Convolution* c, const Process* p, int state) noexcept nogil:
    cdef int i
    for i in range(p.first_in[state], p.first_in[state + 1]):
        if p.source_in[i] != c.root:
            return False
    return all_zero(c.generator.stay[state])


cdef inline void expand_exits(Convolution* c, const Process* p, const Need* need) noexcept nogil:
    cdef int j, exit, last, k = p.n_states
    cdef vec* terms
    for exit in range(c.n_exits):
        terms = c.terms + exit * room_for_terms(p)
        clear(c.scratch, k)
        c.scratch[p.target[c.first_exit + exit]] = splat(1.0)
        if exit_hazard(c, p, exit).active:
            expand(&c.generator, p, c.scratch, terms)
        for j in range(k):
            last = -1
            if j != c.root and exit_hazard(c, p, exit).active and is_needed(need, j):
                last = c.generator.last_term
            # Often the first state's own rate is the bound, and its polynomial a constant.
            if last > 0 and is_constant(c, p, j):
                last = 0
            c.last_term[exit * k + j] = last


cdef inline bint set_later_rates(Convolution* c, const Process* p, const Span* span) noexcept nogil:
    cdef const Hazard* hazard
    cdef int e
    for e in range(p.n_edges):
        hazard = &p.hazards[p.hazard_of[e]]
        c.generator.rate[e] = splat(0.0)
        if hazard.active and p.source[e] != c.root:
            c.generator.rate[e] = hazard.factor * (span.end - span.start)
    if uniformise(&c.generator, p) > LARGEST_BOUND:
        return False
    c.generator.last_term -= 1  # the move out of the root takes none
    return True


cdef inline bint leave_root(
    Convolution* c, const Process* p, const Span* span, bint slopes
) noexcept nogil:
    """Find the chance of staying. False if it underflows: the nodes might then miss everyone."""
    cdef Node ends[2]
    cdef Nodes nodes
    cdef vec gathered = splat(0.0)
    cdef int exit
    span_ends(span, p.singular, ends, &nodes)
    for exit in range(c.n_exits):
        if exit_hazard(c, p, exit).active:
            evaluate_in_piece(exit_hazard(c, p, exit), &nodes, True, slopes, c.ends + 2 * exit)
            gathered += c.ends[2 * exit + 1].total - c.ends[2 * exit].total
    if c.shapes_vary or not c.grids_fit:
        fit_grids(c, p)
    c.root_stays = vexp(-gathered)
    c.stretched = p.singular and not all_at_most(0.05 * span.end, span.start)
    c.from_zero = c.stretched and all_zero(span.start)
    if c.from_zero:
        c.log_end = ends[1].log_time
    return all_at_most(gathered, splat(700.0))


cdef inline bint is_too_sharp(
    const Convolution* c, const Process* p, const Span* span
) noexcept nogil:
    """Whether a hazard could rise or die away beyond the outermost nodes."""
    cdef vec width, length = span.end - span.start
    cdef const Hazard* hazard
    cdef int exit
    for exit in range(c.n_exits):
        hazard = exit_hazard(c, p, exit)
        width = length
        if hazard.singular:
            width = splat(1.0) if c.stretched else length / span.start
        width *= c.stretch if c.stretched else 1
        if hazard.active and not all_at_most(width * hazard.steepness, splat(SHARPEST)):
            return True
    return False


cdef inline bint convolution_forward(
    Convolution* c,
    const Process* p,
    const Span* span,
    const Need* need,
    bint slopes,
    const vec* row,
    vec* out,
) noexcept nogil:
    """out = row P. False where the span is too stiff or peaked for this method."""
    cdef vec* rest_terms = c.terms + c.n_exits * room_for_terms(p)
    cdef bint later_needed = False
    cdef int j, k = p.n_states
    c.root_has_mass, c.rest_has_mass = not all_zero(row[c.root]), False
    for j in range(k):
        out[j] = splat(0.0)
        if j != c.root:
            later_needed |= is_needed(need, j)
            c.rest_has_mass |= not all_zero(row[j])
    c.rest_has_mass &= later_needed
    c.integrated = c.root_has_mass and later_needed
    if later_needed and not set_later_rates(c, p, span):
        return False
    if c.root_has_mass:
        if not leave_root(c, p, span, slopes) and later_needed:
            return False
        if c.integrated:
            expand_exits(c, p, need)
            if not 0 < c.stretch <= MOST_STRETCH or is_too_sharp(c, p, span):
                return False
            if not integrate(c, p, span, slopes, out):
                return False
        out[c.root] = c.root_stays
        for j in range(k):
            out[j] *= row[c.root]
    if c.rest_has_mass:
        expand(&c.generator, p, row, rest_terms)
        sum_terms(&c.generator, k, rest_terms, vexp(-c.generator.bound), c.scratch)
        for j in range(k):
            if j != c.root:
                out[j] += c.scratch[j]
    return True


cdef inline void credit_nodes(
    const Convolution* c, const Process* p, int exit, const Panel* panel, vec* amounts
) noexcept nogil:
    """Add each amount times the gradient of the log of an exit's density. Spoils the amounts."""
    cdef int i, other
    credit_flows(exit_hazard(c, p, exit), panel.points + exit * NODES, amounts, NODES)
    for i in range(NODES):
        amounts[i] = -amounts[i]
    for other in range(c.n_exits):
        if exit_hazard(c, p, other).active:
            credit_totals(
                exit_hazard(c, p, other),
                c.ends + 2 * other,
                panel.points + other * NODES,
                amounts,
                NODES,
            )


cdef inline vec pull_back_exit(
    Convolution* c, Process* p, int exit, vec mass, const vec* column
) noexcept nogil:
    """Add the gradient of one exit's integral times `mass`, and return the integral."""
    cdef const vec* terms = c.terms + exit * room_for_terms(p)
    cdef int i, n, k = p.n_states, last = c.generator.last_term
    cdef vec amounts[NODES]
    cdef vec integral = splat(0.0)
    cdef const vec* density
    cdef const Grid* grid
    cdef Panel* panel
    for n in range(last + 1):
        c.coefficients[n], c.moments[n] = dot(terms + n * k, column, k), splat(0.0)
    for n in range(c.n_panels):
        panel = &c.panels[n]
        grid, density = grid_of(c, p, panel.number), panel.density + exit * NODES
        add_moments(density, grid.rest, last, c.moments)
        horner(c.coefficients, 1, last, grid.rest, amounts)
        for i in range(NODES):
            integral += amounts[i] * density[i]
            amounts[i] *= density[i] * mass
        credit_nodes(c, p, exit, panel, amounts)
    for n in range(last + 1):
        c.moments[n] *= mass
    pull_back(&c.generator, p, terms, c.moments, 1, column, c.scratch)
    return integral


cdef inline void convolution_backward(
    Convolution* c, Process* p, const vec* row, const vec* column, vec* by_row
) noexcept nogil:
    """Add the gradient of row P column. `by_row` may be 0 for states that have no mass."""
    cdef Generator* g = &c.generator
    cdef vec weight, amount
    cdef int e, exit
    clear_gradient(g, p)
    clear(by_row, p.n_states)
    if c.rest_has_mass:
        weight = vexp(-g.bound)
        pull_back(g, p, c.terms + c.n_exits * room_for_terms(p), &weight, 0, column, by_row)
    if c.root_has_mass:
        by_row[c.root] = c.root_stays * column[c.root]
        amount = -row[c.root] * by_row[c.root]
        for exit in range(c.n_exits):
            if not exit_hazard(c, p, exit).active:
                continue
            credit_totals(
                exit_hazard(c, p, exit), c.ends + 2 * exit, c.ends + 2 * exit + 1, &amount, 1
            )
            if c.integrated:
                by_row[c.root] += pull_back_exit(c, p, exit, row[c.root], column)
    if c.integrated or c.rest_has_mass:
        for e in range(p.n_edges):
            amount = g.rate[e] * (g.by_rate[e] - g.by_stay[p.source[e]])
            p.hazards[p.hazard_of[e]].by_level += amount
