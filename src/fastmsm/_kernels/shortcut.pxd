# A quick way through the commonest batch: people seen once, who began in the root at time 0 and can
# leave it only by one move, and whose records don't tell apart the states past the second.
#
# With f the density of the onset, as a share x of the age, and B the rate out of the second state
# times the age,
#
#     P1 = exp(-cumulative hazard),  P2 = integral of f(x) exp(-B (1 - x)),
#
# and the later states share what is left. That is convolution.pxd's integral with no series. Under
# a power law, all of its first panel but the `exp` is worked out beforehand. A batch that fails its
# error test goes the long way.
from libc.math cimport log

from fastmsm._kernels.chains cimport VISIT, Batch, Data, set_weights
from fastmsm._kernels.convolution cimport (
    MOST_STRETCH,
    NODES,
    SHARPEST,
    Convolution,
    Grid,
    credit_nodes,
    first_tolerance,
    fit_grids,
    grid_of,
    integrate,
    is_too_sharp,
    leave_root,
)
from fastmsm._kernels.hazards cimport Hazard, credit_totals, log_of_time
from fastmsm._kernels.interval cimport CONVOLUTION, Interval
from fastmsm._kernels.lanes cimport (
    all_at_most,
    all_zero,
    clear,
    fetch,
    if_less,
    lane,
    quick_exp2,
    reciprocal,
    splat,
    vabs,
    vec,
    vexp,
    vlog,
    vmax,
)
from fastmsm._kernels.process cimport Process, Span, collect_scores, set_covariates
from fastmsm._kernels.records cimport is_constant, read_table
from fastmsm._kernels.series cimport LARGEST_BOUND


cdef enum:  # the sums over the nodes
    VALUE
    ODD  # the two null rules
    EVEN
    POWER  # from here on, moments for the gradient: of x ** shape,
    REST  # of 1 - x,
    LOG  # of log x,
    POWER_LOG  # and of the product
    SUMS


cdef struct Shortcut:
    bint suits_chains
    bint is_open  # at the parameters in hand, too
    bint is_power_law  # with one shape for all
    int root
    int second
    int later  # any other state
    Hazard* onset
    double shape
    double power[NODES]  # these two as exponents of 2
    double rest[NODES]
    double weights[NODES][SUMS]


cdef struct Integral:
    vec value
    vec error


cdef struct Chances:
    vec root
    vec second
    vec later


cdef inline bint suits_model(Shortcut* s, Interval* v) noexcept nogil:
    cdef Process* p = &v.process
    cdef const Convolution* c = &v.convolution
    if v.chosen != CONVOLUTION or v.n_cuts or v.has_breaks or c.n_exits != 1 or p.n_states < 3:
        return False
    s.root, s.second, s.later = c.root, p.target[c.first_exit], 0
    s.onset = &p.hazards[p.hazard_of[c.first_exit]]
    while s.later == s.root or s.later == s.second:
        s.later += 1
    s.is_power_law = s.onset.is_power_law and not s.onset.shapes_vary
    return p.first_in[s.second + 1] == p.first_in[s.second] + 1


cdef inline void survey_chains(Shortcut* s, Interval* v, const Data* d) noexcept nogil:
    cdef Py_ssize_t i
    cdef int j, k = v.process.n_states, differences = 0
    s.suits_chains = False
    if not (0 < d.n_chains == d.n_steps and is_constant(d.record) and suits_model(s, v)):
        return
    for j in range(k):
        differences |= d.record.table[<Py_ssize_t> d.first[0] * k + j] != (j == s.root)
    for i in range(d.n_chains):
        differences |= (d.first[i] ^ d.first[0]) | (d.ending[i] ^ VISIT)
        differences |= ((d.given[i] ^ d.given[0]) < 0) | (d.start[i] != 0)
    s.suits_chains = differences == 0


cdef inline void open_shortcut(Shortcut* s, Interval* v) noexcept nogil:
    """Follow a change of parameters."""
    cdef Convolution* c = &v.convolution
    cdef const Grid* grid
    cdef double* weights
    cdef int i
    s.is_open = s.suits_chains and v.method == CONVOLUTION
    if not (s.is_open and s.is_power_law):
        return
    s.onset.power, s.shape = s.onset.value[0], lane(s.onset.value[0], 0)
    fit_grids(c, &v.process)
    s.is_open = 0 < c.stretch <= MOST_STRETCH and s.shape <= SHARPEST
    if not s.is_open:
        return
    c.stretched = c.from_zero = True
    grid = grid_of(c, &v.process, 1)
    for i in range(NODES):
        s.power[i], s.rest[i] = -grid.powers[i] / log(2), -grid.rest[i] / log(2)
        weights = s.weights[i]
        weights[VALUE] = s.shape * grid.powers[i] * grid.weight_over_x[i]
        weights[ODD] = weights[VALUE] * c.rule[2 * NODES + i]
        weights[EVEN] = weights[VALUE] * c.rule[3 * NODES + i]
        weights[POWER] = weights[VALUE] * grid.powers[i]
        weights[REST] = weights[VALUE] * grid.rest[i]
        weights[LOG] = weights[VALUE] * grid.log_x[i]
        weights[POWER_LOG] = weights[POWER] * grid.log_x[i]


cdef inline bint lump(const Shortcut* s, int k, const vec* row, Chances* out) noexcept nogil:
    """False if the row differs among the later states."""
    cdef int j
    out.root, out.second, out.later = row[s.root], row[s.second], row[s.later]
    for j in range(s.later + 1, k):
        if j != s.root and j != s.second and not all_zero(row[j] - out.later):
            return False
    return True


cdef inline void sum_nodes(
    const Shortcut* s, vec gathered, vec leaving, int count, vec* sums
) noexcept nogil:
    cdef vec density
    cdef int i, j
    clear(sums, SUMS)
    for i in range(NODES):
        density = quick_exp2(gathered * s.power[i] + leaving * s.rest[i])
        for j in range(count):
            sums[j] += density * s.weights[i][j]


cdef inline vec chance_of_onset(vec gathered, vec stays) noexcept nogil:
    """1 - stays, to a relative 1e-14: by its series where that would cancel."""
    cdef vec series = splat(1.0)
    cdef int n
    for n in range(8, 1, -1):
        series = 1.0 - series * (gathered * (1.0 / n))
    return if_less(gathered, splat(0.05), gathered * series, 1.0 - stays)


cdef inline bint weigh(const Chances* row, const Chances* p, vec error, vec* out) noexcept nogil:
    """Set `out` to row . p. False if an `error` between second and later would show in it."""
    out[0] = row.root * p.root + row.second * p.second + row.later * p.later
    return all_at_most(vmax(row.second, row.later) * error + 1e-290, first_tolerance(True) * out[0])


cdef inline bint integrate_power_law(
    const Shortcut* s, vec gathered, vec leaving, bint slopes, vec* sums, Integral* out
) noexcept nogil:
    if slopes:  # a constant count keeps the sums in registers
        sum_nodes(s, gathered, leaving, SUMS, sums)
    else:
        sum_nodes(s, gathered, leaving, POWER, sums)
    out.value, out.error = gathered * sums[VALUE], gathered * (vabs(sums[ODD]) + vabs(sums[EVEN]))
    return all_at_most(out.error, first_tolerance(True) * out.value)


cdef inline bint integrate_any(
    const Shortcut* s, Interval* v, const Span* span, vec leaving, bint slopes, Integral* out
) noexcept nogil:
    """By adaptive panels, once `leave_root` has been called."""
    cdef Convolution* c = &v.convolution
    cdef int i
    if not 0 < c.stretch <= MOST_STRETCH or is_too_sharp(c, &v.process, span):
        return False
    for i in range(v.process.n_states):
        c.last_term[i] = -1
    c.generator.bound, c.last_term[s.second], c.terms[s.second] = leaving, 0, splat(1.0)
    if not integrate(c, &v.process, span, slopes, v.scratch):
        return False
    out.value, out.error = v.scratch[s.second], splat(0.0)
    for i in range(c.n_panels):
        out.error += c.panels[i].error[s.second]
    return True


cdef inline vec credit_any(Convolution* c, Process* p, vec by_integral) noexcept nogil:
    """Give the onset its gradient through the integral. Returns the slope by minus B."""
    cdef vec amounts[NODES]
    cdef vec by_rest = splat(0.0)
    cdef const Grid* grid
    cdef int i, n
    for n in range(c.n_panels):
        grid = grid_of(c, p, c.panels[n].number)
        for i in range(NODES):
            amounts[i] = by_integral * c.panels[n].density[i]
            by_rest += amounts[i] * grid.rest[i]
        credit_nodes(c, p, 0, &c.panels[n], amounts)
    return by_rest


cdef inline void credit_gathered(
    const Shortcut* s, const Convolution* c, vec gathered, vec log_age, vec amount
) noexcept nogil:
    if s.is_power_law:
        s.onset.by_level += amount * gathered
        s.onset.by_value[0] += amount * gathered * log_age
    else:
        credit_totals(s.onset, c.ends, c.ends + 1, &amount, 1)


cdef inline bint take_shortcut(
    const Shortcut* s, Batch* b, const Data* d, Interval* v, Py_ssize_t first, bint slopes
) noexcept nogil:
    """Set the batch's weights, log-likelihoods and scores. False if it needs the long way."""
    cdef Process* p = &v.process
    cdef Convolution* c = &v.convolution
    cdef int e, k = p.n_states
    cdef bint given = d.given[0] >= 0
    cdef Chances seen, kept, chances
    cdef Integral second
    cdef Span span
    cdef vec sums[SUMS]
    cdef vec gathered, chance, chance_given, inverse, by_root, by_second, by_rest, by_level
    cdef vec leaving = splat(0.0), log_age = leaving
    cdef Hazard* onward
    set_weights(b, d, first)
    read_table(d.record, d.outcome, &b.chains, b.seen)
    if given:
        read_table(d.record, d.given, &b.chains, b.kept)
    if not lump(s, k, b.seen, &seen) or not lump(s, k, b.kept if given else b.seen, &kept):
        return False
    span.start, span.end = splat(0.0), fetch(d.end, &b.chains)
    set_covariates(p, d.z, d.n_steps, &b.chains)
    if s.is_power_law:
        log_age = log_of_time(span.end)
        gathered = vexp(s.onset.level + s.shape * log_age)
    elif all_at_most(splat(1e-300), span.end) and leave_root(c, p, &span, slopes):
        gathered = c.ends[1].total - c.ends[0].total
    else:
        return False
    if not all_at_most(gathered, splat(LARGEST_BOUND)):
        return False

    if not given and all_zero(seen.second + seen.later):
        b.loglik = vlog(seen.root) - gathered
        if slopes:
            credit_gathered(s, c, gathered, log_age, splat(-1.0))
            clear(b.scores, b.n_phi)
            collect_scores(p, b.scores)
        return True

    for e in range(p.first_out[s.second], p.first_out[s.second + 1]):
        leaving += p.hazards[p.hazard_of[e]].factor * span.end
    if not all_at_most(leaving, splat(LARGEST_BOUND)):
        return False
    if not (
        integrate_power_law(s, gathered, leaving, slopes, sums, &second)
        if s.is_power_law
        else integrate_any(s, v, &span, leaving, slopes, &second)
    ):
        return False
    chances.root, chances.second = vexp(-gathered), second.value
    chances.later = chance_of_onset(gathered, chances.root) - chances.second
    # The subtraction's rounding, weighted so that it stays under 1e-10 of the result.
    second.error += (1e-10 if s.is_power_law else 1e-9) * chances.second
    if not weigh(&seen, &chances, second.error, &chance):
        return False
    chance_given = splat(1.0)
    if given and not weigh(&kept, &chances, second.error, &chance_given):
        return False
    b.loglik = vlog(chance / chance_given if given else chance)
    if not slopes:
        return True

    inverse = reciprocal(chance)
    by_root, by_second = (seen.root - seen.later) * inverse, (seen.second - seen.later) * inverse
    if given:
        inverse = reciprocal(chance_given)
        by_root -= (kept.root - kept.later) * inverse
        by_second -= (kept.second - kept.later) * inverse
    if s.is_power_law:
        by_second *= gathered
        by_level = by_second * (sums[VALUE] - gathered * sums[POWER])
        by_rest = by_second * sums[REST]
        s.onset.by_level, s.onset.by_value[0] = by_level, by_level * log_age + by_second * (
            sums[VALUE] * (1.0 / s.shape) + sums[LOG] - gathered * sums[POWER_LOG]
        )
    else:
        by_rest = credit_any(c, p, by_second)
    credit_gathered(s, c, gathered, log_age, -by_root * chances.root)
    for e in range(p.first_out[s.second], p.first_out[s.second + 1]):
        onward = &p.hazards[p.hazard_of[e]]
        onward.by_level -= by_rest * onward.factor * span.end
    clear(b.scores, b.n_phi)
    collect_scores(p, b.scores)
    return True
