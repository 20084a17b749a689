# The log density of a measurement, and its derivatives. model/records/outcomes.py has their twins.
from libc.math cimport M_PI, log

from fastmsm._kernels.lanes cimport if_less, if_positive, reciprocal, splat, vabs, vec, vlog, vlog1p


cdef enum:  # Outcome.number
    NORMAL_VALUES
    LOGNORMAL_VALUES
    POISSON_COUNTS
    BINOMIAL_COUNTS
    GAMMA_VALUES
    NEGATIVE_BINOMIAL_COUNTS
    BETA_VALUES
    CATEGORIES


cdef enum:
    SHIFT = 10  # from here on, Stirling's series as far as it is taken below errs by under 1e-15


cdef struct Value:
    # A parameter of a record, under each lane's covariates.
    vec value
    vec linked  # its log, if it is logged
    vec slope  # of the log-likelihood, by `linked`
    double base  # `linked` without the effects
    double by_phi  # the derivative of `base`
    bint varies


cdef struct LogGamma:
    vec value
    vec slope


cdef inline void credit(Value* v, vec weight, vec slope) noexcept nogil:
    """A lane of weight 0 may hold anything."""
    v.slope += if_positive(vabs(weight), weight * slope, splat(0.0))


cdef inline LogGamma stirling_tail(vec x) noexcept nogil:
    """What log Gamma(x) has besides (x - 1/2) log x - x + log(2 pi) / 2."""
    cdef vec u = reciprocal(x), s = u * u
    cdef LogGamma out
    out.value = 1.0 / 1680 - s * (1.0 / 1188 - s * (691.0 / 360360))
    out.value = u * (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * out.value)))
    out.slope = 1.0 / 240 - s * (1.0 / 132 - s * (691.0 / 32760))
    out.slope = -s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * out.slope)))
    return out


cdef inline LogGamma log_gamma(vec x) noexcept nogil:
    cdef vec product = splat(1.0), slope = splat(0.0), small = if_less(x, splat(SHIFT), x, product)
    cdef vec far = if_less(x, splat(SHIFT), x + <double> SHIFT, x), log_far = vlog(far)
    cdef LogGamma out = stirling_tail(far)
    cdef int i
    for i in range(SHIFT):
        slope = slope * (small + <double> i) + product
        product *= small + <double> i
    out.value += (far - 0.5) * log_far - far + 0.5 * log(2 * M_PI)
    out.value -= if_less(x, splat(SHIFT), vlog(product), splat(0.0))
    out.slope += log_far - 0.5 * reciprocal(far)
    out.slope -= if_less(x, splat(SHIFT), slope / product, splat(0.0))
    return out


cdef inline LogGamma log_rising(vec x, vec n) noexcept nogil:
    """log Gamma(x + n) - log Gamma(x), without the cancellation at a large x."""
    cdef vec low = x + <double> SHIFT, high = low + n, growth = vlog1p(n / low), ratio = splat(1.0)
    cdef LogGamma out = stirling_tail(high), below = stirling_tail(low)
    cdef int i
    out.value += (low - 0.5) * growth + n * (vlog(high) - 1.0) - below.value
    out.slope += growth + 0.5 * n / (low * high) - below.slope
    for i in range(SHIFT):
        low, high = x + <double> i, x + <double> i + n
        ratio *= low / high
        out.slope += n / (low * high)
    out.value += vlog(ratio)
    return out


cdef inline vec times_log(vec count, vec log_chance) noexcept nogil:
    """0 for a count of 0, even of the impossible."""
    return if_positive(count, count * log_chance, splat(0.0))


cdef inline vec normal(vec y, Value* v, vec weight) noexcept nogil:
    """mean, sd."""
    cdef vec precision = reciprocal(v[1].value), z = (y - v[0].value) * precision
    credit(&v[0], weight, z * precision)
    credit(&v[1], weight, z * z - 1.0)
    return -0.5 * z * z - v[1].linked - 0.5 * log(2 * M_PI)


cdef inline vec poisson(vec y, Value* v, vec weight) noexcept nogil:
    """mean."""
    credit(&v[0], weight, y - v[0].value)
    return times_log(y, v[0].linked) - v[0].value


cdef inline vec binomial(vec y, double trials, Value* v, vec weight) noexcept nogil:
    """prob, 1 - prob."""
    credit(&v[0], weight, y)
    credit(&v[1], weight, trials - y)
    return times_log(y, v[0].linked) + times_log(trials - y, v[1].linked)


cdef inline vec gamma(vec y, Value* v, vec weight) noexcept nogil:
    """mean, shape."""
    cdef vec shape = v[1].value, ratio = y / v[0].value, log_y = vlog(y)
    cdef vec kernel = v[1].linked + log_y - v[0].linked - ratio
    cdef LogGamma g = log_gamma(shape)
    credit(&v[0], weight, shape * (ratio - 1.0))
    credit(&v[1], weight, shape * (kernel + 1.0 - g.slope))
    return shape * kernel - g.value - log_y


cdef inline vec negative_binomial(vec y, Value* v, vec weight) noexcept nogil:
    """mean, size."""
    cdef vec mean = v[0].value, size = v[1].value, growth = vlog1p(mean / size)
    cdef vec by_mean = size * (y - mean) / (size + mean)
    cdef LogGamma rising = log_rising(size, y)
    credit(&v[0], weight, by_mean)
    credit(&v[1], weight, size * (rising.slope - growth) - by_mean)
    rising.value -= size * growth
    return rising.value + times_log(y, v[0].linked - v[1].linked - growth)


cdef inline vec beta(vec y, Value* v, vec weight) noexcept nogil:
    """mean, 1 - mean, precision."""
    cdef vec a = v[0].value * v[2].value, b = v[1].value * v[2].value
    cdef vec log_y = vlog(y), log_rest = vlog1p(-y)
    cdef LogGamma of_a = log_gamma(a), of_b = log_gamma(b), of_sum = log_gamma(v[2].value)
    cdef vec by_a = a * (log_y - of_a.slope), by_b = b * (log_rest - of_b.slope)
    credit(&v[0], weight, by_a)
    credit(&v[1], weight, by_b)
    credit(&v[2], weight, by_a + by_b + v[2].value * of_sum.slope)
    return of_sum.value - of_a.value - of_b.value + (a - 1.0) * log_y + (b - 1.0) * log_rest


cdef inline vec categorical(vec y, int n_levels, Value* v, vec weight) noexcept nogil:
    """The chance of each level, with that of level 0 last."""
    cdef vec here, total = splat(0.0)
    cdef int j
    for j in range(n_levels):
        here = if_less(vabs(y - <double> ((j + 1) % n_levels)), splat(0.5), splat(1.0), splat(0.0))
        credit(&v[j], weight, here)
        total += times_log(here, v[j].linked)
    return total


cdef inline vec log_base(int number, vec y, double constant) noexcept nogil:
    """The part of a log density that has no parameter, and so is the same in every state."""
    if number == LOGNORMAL_VALUES:
        return -vlog(y)
    if number == POISSON_COUNTS or number == NEGATIVE_BINOMIAL_COUNTS:
        return -log_gamma(y + 1.0).value
    if number == BINOMIAL_COUNTS:
        return log_rising(constant - y + 1.0, y).value - log_gamma(y + 1.0).value
    return splat(0.0)


cdef inline vec log_density(
    int number, vec y, double constant, Value* v, vec weight
) noexcept nogil:
    """Without `log_base`. Also adds `weight` times its derivatives to the slopes of the values."""
    if number == NORMAL_VALUES:
        return normal(y, v, weight)
    if number == LOGNORMAL_VALUES:
        return normal(vlog(y), v, weight)
    if number == POISSON_COUNTS:
        return poisson(y, v, weight)
    if number == BINOMIAL_COUNTS:
        return binomial(y, constant, v, weight)
    if number == GAMMA_VALUES:
        return gamma(y, v, weight)
    if number == NEGATIVE_BINOMIAL_COUNTS:
        return negative_binomial(y, v, weight)
    if number == BETA_VALUES:
        return beta(y, v, weight)
    return categorical(y, <int> constant, v, weight)
