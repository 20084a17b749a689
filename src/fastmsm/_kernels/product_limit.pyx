"""The Aalen-Johansen product, with Greenwood's covariance carried forward beside it."""

import numpy as np


def product_limit(
    double[::1] shares,
    double[:, ::1] covariance,
    const Py_ssize_t[::1] offsets,
    const Py_ssize_t[::1] source,
    const Py_ssize_t[::1] target,
    const double[:, ::1] moved,
    const double[:, ::1] at_risk,
    const Py_ssize_t[::1] stops,
):
    cdef Py_ssize_t k = shares.shape[0], step = 0, stop, first, last, a, b, s
    cdef double together, scale
    estimates_out, variances_out = np.empty((2, stops.shape[0], k))
    cdef double[:, ::1] estimates = estimates_out, variances = variances_out
    cdef double[::1] rate = np.empty(k * k), held = np.empty(k * k)
    with nogil:
        for stop in range(stops.shape[0]):
            while step < stops[stop]:
                first, last = offsets[step], offsets[step + 1]
                for a in range(first, last):
                    rate[a - first] = moved[0, a] / at_risk[0, a]
                for s in range(k):
                    _shift(&covariance[s, 0], 1, &source[first], &target[first],
                           &rate[0], &held[0], last - first)
                for s in range(k):
                    _shift(&covariance[0, s], k, &source[first], &target[first],
                           &rate[0], &held[0], last - first)
                for a in range(first, last):
                    scale = shares[source[a]] / at_risk[0, a]
                    for b in range(first, last):
                        if source[b] != source[a]:
                            continue
                        together = (
                            (moved[1, a] if a == b else 0)
                            - moved[1, a] * rate[b - first] - moved[1, b] * rate[a - first]
                            + at_risk[1, a] * rate[a - first] * rate[b - first]
                        ) * scale * scale
                        covariance[target[a], target[b]] += together
                        covariance[source[a], source[b]] += together
                        covariance[target[a], source[b]] -= together
                        covariance[source[a], target[b]] -= together
                _shift(&shares[0], 1, &source[first], &target[first],
                       &rate[0], &held[0], last - first)
                step += 1
            for s in range(k):
                estimates[stop, s], variances[stop, s] = shares[s], covariance[s, s]
    return estimates_out, variances_out


cdef inline void _shift(
    double* values,
    Py_ssize_t stride,
    const Py_ssize_t* source,
    const Py_ssize_t* target,
    const double* rate,
    double* held,
    Py_ssize_t n,
) noexcept nogil:
    """Multiplies a vector by I + dA, all of whose moves happen at once."""
    cdef Py_ssize_t a
    for a in range(n):
        held[a] = values[source[a] * stride] * rate[a]
    for a in range(n):
        values[source[a] * stride] -= held[a]
        values[target[a] * stride] += held[a]
