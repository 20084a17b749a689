"""One hazard's part of the M-step: a Poisson regression of expected moves on the E-step's nodes."""

import numpy as np

from libc.math cimport log


def poisson_sums(
    hazards,
    Py_ssize_t hazard,
    const double[::1] before,
    const double[::1] moves,
    const double[::1] load,
    const double[:, ::1] z,
    const int[:, ::1] terms,
):
    cdef const double[:, :] value = hazards.value
    cdef const double[:, :, :] slopes = hazards.slopes
    cdef Py_ssize_t node, i, j, size = terms.shape[0]
    cdef double ratio, expected, weighted, gain = 0
    gradient_out, information_out = np.zeros(size), np.zeros((size, size))
    cdef double[::1] gradient = gradient_out, slope = np.empty(size)
    cdef double[:, ::1] information = information_out
    with nogil:
        for node in range(before.shape[0]):
            if not before[node] > 0 or (moves[node] == 0 and load[node] == 0):
                continue
            ratio = value[node, hazard] / before[node]
            expected = load[node] * ratio
            gain += load[node] - expected
            if ratio != 1 and moves[node] != 0:
                gain += moves[node] * log(ratio)
            for i in range(size):
                slope[i] = slopes[terms[i, 0], node, hazard] if terms[i, 0] >= 0 else 1
                slope[i] *= z[terms[i, 1], node] if terms[i, 1] >= 0 else 1
                gradient[i] += (moves[node] - expected) * slope[i]
                weighted = expected * slope[i]
                for j in range(i + 1):
                    information[i, j] += weighted * slope[j]
        for i in range(size):
            for j in range(i):
                information[j, i] = information[i, j]
    return gain, gradient_out, information_out
