# A quick way through the commonest batch: people seen once, who began in a first state at time 0,
# where it and the second have one exit each, by a power law. The lanes hold subjects here.
#
# With A and B the two cumulative hazards at the subject's age, and a and b their powers,
#
#     P1 = exp(-A),  P2 = A * integral of a x^(a - 1) exp(-A x^a - B (1 - x)^b),
#
# and the later states share what is left. All subjects share a and b, so a node costs one `exp`,
# and a rule's error is tested once for a whole range of A and B, not for each subject.
from libc.math cimport INFINITY, asinh, ceil, cosh, exp, fabs, frexp, ldexp, log, log1p, rint, sinh

from fastmsm._kernels.hazards cimport Hazard, log_of_time
from fastmsm._kernels.lanes cimport (
    Rows,
    all_at_most,
    all_zero,
    clear,
    fetch,
    if_less,
    lane,
    largest,
    quick_exp2,
    reciprocal,
    splat,
    vec,
    vexp,
    vlog,
    vmax,
)
from fastmsm._kernels.process cimport Process, collect_scores, set_covariates
from fastmsm._kernels.records cimport Record, is_constant, read_table
from fastmsm._kernels.semi_markov.cohorts cimport chance_of_leaving
from fastmsm._kernels.semi_markov.exits cimport Exits
from fastmsm._kernels.semi_markov.history cimport VISIT
from fastmsm._kernels.semi_markov.passes cimport Steps


cdef enum:  # the sums over the nodes
    VALUE
    POWER  # from here on, moments for the gradient: of x ** a,
    REST  # of (1 - x) ** b,
    LOG  # of log x,
    POWER_LOG  # of x ** a log x,
    REST_LOG  # and of (1 - x) ** b log(1 - x)
    SUMS

cdef enum:
    MOST_RULE = 256  # nodes
    ONSET_RANGES = 3  # A is at most 1/2, 4 or 32
    STAY_RANGES = 20  # B is at most 8 * 4 ** range, and over 1/16 of that unless the range is 0


cdef struct Quadrature:
    # For one range of A and B.
    double tested_a  # the rounded powers that the nodes were chosen for
    double tested_b
    int count  # 0 if no rule was good enough
    double log_x[MOST_RULE]
    double log_rest[MOST_RULE]
    double log_weight[MOST_RULE]  # over x
    double a  # the powers that the rest are for
    double b
    double power[MOST_RULE]  # these two as exponents of 2
    double rest[MOST_RULE]
    double weights[MOST_RULE][SUMS]


cdef struct OneVisit:
    # It must start as zeros.
    bint suits_chains
    int root
    int second
    int later  # any other state
    Hazard* onset
    Hazard* stay
    double a
    double b
    double rounded_a  # to about 3%, so that rules outlast small steps of the search
    double rounded_b
    Quadrature rules[ONSET_RANGES][STAY_RANGES]
    Quadrature finer


cdef struct Chances:
    vec root
    vec second
    vec later


cdef inline Hazard* sole_power_law(const Process* p, int state) noexcept nogil:
    cdef Hazard* hazard
    if p.first_out[state + 1] != p.first_out[state] + 1:
        return NULL
    hazard = &p.hazards[p.hazard_of[p.first_out[state]]]
    if hazard.constant and hazard.breaks == NULL:
        return hazard if hazard.opens == -INFINITY and hazard.closes == INFINITY else NULL
    return hazard if hazard.is_power_law and not hazard.shapes_vary else NULL


cdef inline void survey(
    OneVisit* v, const Exits* x, const Record* r, const Steps* d
) noexcept nogil:
    cdef const Process* p = x.process
    cdef const double* first
    cdef int j, differences = 0
    cdef Py_ssize_t i
    v.suits_chains = False
    if not (0 < d.n_chains == r.n_steps and is_constant(r)):
        return
    first, v.root = r.table + <Py_ssize_t> r.first[0] * p.n_states, 0
    for j in range(p.n_states):
        v.root = j if first[j] == 1 else v.root
    for j in range(p.n_states):
        differences |= first[j] != (j == v.root)
    v.onset = sole_power_law(p, v.root)
    if differences or v.onset == NULL:
        return
    v.second = p.target[p.first_out[v.root]]
    v.stay = sole_power_law(p, v.second)
    if v.stay == NULL or v.stay == v.onset or x.states[v.second].stay.count == 0:
        return
    v.later = p.target[p.first_out[v.second]]
    for i in range(d.n_chains):
        differences |= (r.first[i] ^ r.first[0]) | (d.ending[i] ^ VISIT)
        differences |= ((d.given[i] ^ d.given[0]) < 0) | (d.start[i] != 0) | (d.entered[i] != 0)
    v.suits_chains = differences == 0


cdef inline bint is_open(OneVisit* v) noexcept nogil:
    """Follow a change of parameters."""
    if not v.suits_chains:
        return False
    v.a = 1.0 if v.onset.constant else lane(v.onset.value[0], 0)
    v.b = lane(v.stay.value[0], 0)
    v.rounded_a, v.rounded_b = exp(rint(30 * log(v.a)) / 30), exp(rint(30 * log(v.b)) / 30)
    return 0.1 < v.a < 30 and 0.1 < v.b < 30


cdef inline void set_powers(Quadrature* q, double a, double b) noexcept nogil:
    cdef double power, rest
    cdef double* weights
    cdef int i
    q.a, q.b = a, b
    for i in range(q.count):
        power, rest, weights = exp(a * q.log_x[i]), exp(b * q.log_rest[i]), q.weights[i]
        q.power[i], q.rest[i] = -power / log(2), -rest / log(2)
        weights[VALUE] = a * power * exp(q.log_weight[i])
        weights[POWER], weights[REST] = weights[VALUE] * power, weights[VALUE] * rest
        weights[LOG] = weights[VALUE] * q.log_x[i]
        weights[POWER_LOG] = weights[POWER] * q.log_x[i]
        weights[REST_LOG] = weights[REST] * q.log_rest[i]


cdef inline void sum_nodes(
    const Quadrature* q, vec onset, vec stay, int count, vec* sums
) noexcept nogil:
    cdef vec density
    cdef int i, j
    clear(sums, SUMS)
    for i in range(q.count):
        density = quick_exp2(vmax(onset * q.power[i] + stay * q.rest[i], splat(-900.0)))
        for j in range(count):
            sums[j] += density * q.weights[i][j]


cdef inline double integral(const Quadrature* q, double onset, double stay) noexcept nogil:
    cdef vec sums[SUMS]
    sum_nodes(q, splat(onset), splat(stay), 1, sums)
    return lane(sums[VALUE], 0)


cdef inline bint place_rule(
    Quadrature* q, double a, double b, double onset, double stay, double step, double depth
) noexcept nogil:
    """Tanh-sinh nodes around where the stay's hazard gathers 1. False if there are too many."""
    cdef double logit, shift = log(stay / 4) / b if stay > 8 else 0.0
    cdef double least = stay / 16 if stay > 8 else 0.0
    cdef int k
    q.count = 0
    for k in range(
        -<int> ceil(asinh(depth / a + shift) / step - 0.5),
        <int> ceil(asinh(depth + 2 / b) / step + 0.5),
    ):
        logit = shift + sinh(k * step)
        q.log_x[q.count] = min(logit, 0.0) - log1p(exp(-fabs(logit)))
        q.log_rest[q.count] = q.log_x[q.count] - logit
        q.log_weight[q.count] = q.log_rest[q.count] + log(step * cosh(k * step))
        # Before here nobody is still in the second state, with room for a change in b.
        q.count += least * exp(1.02 * b * q.log_rest[q.count]) < depth + onset + shift + 5
        if q.count == MOST_RULE:
            return False
    set_powers(q, a, b)
    return True


cdef inline bint agrees(
    const Quadrature* q, const Quadrature* finer, double most_onset, double most_stay
) noexcept nogil:
    """To 1e-9 across the range; in the first range, so must the chance of having left."""
    cdef double onset, stay, exact, error, whole, whole_error
    cdef int i, j
    for i in range(2):
        onset = i * most_onset
        whole = integral(finer, onset, 0)
        whole_error = integral(q, onset, 0) - whole
        for j in range(10 if most_stay == 8 else 9):
            stay = most_stay * 1.1 / 1.45 ** j if j < 9 else 0.01
            exact = integral(finer, onset, stay)
            error = integral(q, onset, stay) - exact
            if not fabs(error) <= 1e-9 * exact:
                return False
            if most_stay == 8 and not fabs(whole_error - error) <= 2e-9 * (whole - exact) + 1e-14:
                return False
    return True


cdef inline const Quadrature* rule_for(OneVisit* v, int onset_range, int stay_range) noexcept nogil:
    cdef Quadrature* q = &v.rules[onset_range][stay_range]
    cdef double a = v.rounded_a, b = v.rounded_b, step = 0.4
    cdef double onset = ldexp(0.5, 3 * onset_range), stay = ldexp(8.0, 2 * stay_range)
    if q.tested_a != a or q.tested_b != b:
        q.tested_a, q.tested_b = a, b
        while True:
            if not (
                place_rule(q, a, b, onset, stay, step, 26)
                and place_rule(&v.finer, a, b, onset, stay, 0.6 * step, 34)
            ):
                q.count = 0
                break
            if agrees(q, &v.finer, onset, stay):
                break
            step /= 1.15
    if q.a != v.a or q.b != v.b:
        set_powers(q, v.a, v.b)
    return q if q.count else NULL


cdef inline bint integrate(
    OneVisit* v, vec onset, vec stay, bint slopes, vec* sums, const Quadrature** first_range
) noexcept nogil:
    """Each lane by the rule of its range. `first_range` is set if that range's rule did all."""
    cdef vec left = stay + 1e-300, least
    cdef vec found[SUMS]
    cdef const Quadrature* q
    cdef int j, power, stay_range, onset_range
    if not all_at_most(onset, splat(32.0)) or not all_at_most(stay, splat(1e12)):
        return False
    onset_range = (largest(onset) > 0.5) + (largest(onset) > 4)
    clear(sums, SUMS)
    while not all_zero(left):
        frexp(largest(left) / 8, &power)
        stay_range = max(power + 1, 0) // 2
        q = rule_for(v, onset_range, stay_range)
        if q == NULL:
            return False
        if slopes:  # a constant count keeps the sums in registers
            sum_nodes(q, onset, stay, SUMS, found)
        else:
            sum_nodes(q, onset, stay, 1, found)
        least = splat(ldexp(0.5, 2 * stay_range) if stay_range else 0.0)
        first_range[0] = q if stay_range == 0 and all_zero(sums[VALUE]) else NULL
        for j in range(SUMS):
            sums[j] = if_less(least, left, found[j], sums[j])
        left = if_less(least, left, splat(0.0), left)
    return True


cdef inline bint lump(
    const OneVisit* v, const Record* r, const int* codes, const Rows* rows, vec* row, Chances* out
) noexcept nogil:
    """False if the table's rows tell the later states apart."""
    cdef int j
    read_table(r, codes, rows, row)
    out.root, out.second, out.later = row[v.root], row[v.second], row[v.later]
    for j in range(r.n_states):
        if j != v.root and j != v.second and not all_zero(row[j] - out.later):
            return False
    return True


cdef inline vec weigh(const Chances* row, const Chances* chances) noexcept nogil:
    return row.root * chances.root + row.second * chances.second + row.later * chances.later


cdef inline bint is_precise(
    const Chances* row, const Chances* chances, double error
) noexcept nogil:
    """Whether a relative error in the second state's chance is lost in the later states'."""
    return all_at_most(row.later * chances.second * error + 1e-250, 5e-9 * weigh(row, chances))


cdef inline bint take_one_visit(
    OneVisit* v, Process* p, const Record* r, const Steps* d, const Rows* rows, bint slopes,
    vec* room, vec* loglik, vec* scores
) noexcept nogil:
    """Set a batch's log-likelihoods, and add to its scores. False if it needs the long way."""
    cdef bint given = d.given[0] >= 0
    cdef Chances seen, kept, chances
    cdef const Quadrature* first_range = NULL
    cdef vec sums[SUMS]
    cdef vec whole[SUMS]
    cdef vec log_age, onset, stay, chance, inverse, by_root, by_second, by_later
    cdef double error = 1e-9
    if not lump(v, r, r.outcome, rows, room, &seen):
        return False
    kept = seen
    if given and not lump(v, r, d.given, rows, room, &kept):
        return False
    log_age = log_of_time(fetch(d.end, rows))
    set_covariates(p, d.z, r.n_steps, rows)
    onset = vexp(v.onset.level + v.a * log_age)
    if not given and all_zero(seen.second + seen.later):
        loglik[0] = vlog(seen.root) - onset
        if slopes:
            credit_power_law(v.onset, -onset, log_age, splat(0.0))
            collect_scores(p, scores)
        return True

    stay = vexp(v.stay.level + v.b * log_age)
    if not integrate(v, onset, stay, slopes, sums, &first_range):
        return False
    chances.root, chances.second = vexp(-onset), onset * sums[VALUE]
    chances.later = chance_of_leaving(onset, chances.root) - chances.second
    if first_range != NULL and not is_precise(&seen, &chances, error):
        # The same rule on everyone who had the onset makes nearly the same error.
        sum_nodes(first_range, onset, splat(0.0), 1, whole)
        chances.later, error = onset * (whole[VALUE] - sums[VALUE]), 1e-13
    if not is_precise(&seen, &chances, error) or not is_precise(&kept, &chances, error):
        return False
    chance = weigh(&seen, &chances)
    loglik[0] = vlog(chance / weigh(&kept, &chances) if given else chance)
    if not slopes:
        return True

    inverse = reciprocal(chance)
    by_root, by_second, by_later = seen.root * inverse, seen.second * inverse, seen.later * inverse
    if given:
        inverse = reciprocal(weigh(&kept, &chances))
        by_root, by_second = by_root - kept.root * inverse, by_second - kept.second * inverse
        by_later -= kept.later * inverse
    by_second = (by_second - by_later) * onset
    if error < 1e-9:
        sum_nodes(first_range, onset, splat(0.0), SUMS, whole)
        credit_onset(v, whole, onset, log_age, by_later * onset)
    else:
        by_root -= by_later
    credit_power_law(v.onset, -by_root * onset * chances.root, log_age, splat(0.0))
    credit_onset(v, sums, onset, log_age, by_second)
    by_second *= -stay
    credit_power_law(v.stay, by_second * sums[REST], log_age, by_second * sums[REST_LOG])
    collect_scores(p, scores)
    return True


cdef inline void credit_power_law(
    Hazard* hazard, vec by_log_total, vec log_age, vec by_power
) noexcept nogil:
    hazard.by_level += by_log_total
    if not hazard.constant:
        hazard.by_value[0] += by_log_total * log_age + by_power


cdef inline void credit_onset(
    const OneVisit* v, const vec* sums, vec onset, vec log_age, vec by_sum
) noexcept nogil:
    credit_power_law(
        v.onset,
        by_sum * (sums[VALUE] - onset * sums[POWER]),
        log_age,
        by_sum * (sums[VALUE] * (1 / v.a) + sums[LOG] - onset * sums[POWER_LOG]),
    )
