"""The hidden states of chains, given everything that was recorded along them.

Chain c has the steps `offsets[c]` to `offsets[c + 1] - 1`, and `first[c]` holds the log chance of
each state before them. `links[step, r, s]` is the log chance, from r, of ending the step in s with
what was recorded. All sums are in logs, so a state can fall any way behind and still recover.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, log


cdef inline int best_origin(const double* before, const double* link, int k, int s) noexcept nogil:
    cdef int r, best = 0
    for r in range(1, k):
        if before[r] + link[r * k + s] > before[best] + link[best * k + s]:
            best = r
    return best


cdef inline double arrival(const double* before, const double* link, int k, int s) noexcept nogil:
    """The log of the sum over all origins."""
    cdef int r = best_origin(before, link, k, s)
    cdef double total = 0, top = before[r] + link[r * k + s]
    if top == -INFINITY:
        return top
    for r in range(k):
        total += exp(before[r] + link[r * k + s] - top)
    return top + log(total)


cdef inline int largest(const double* values, int k) noexcept nogil:
    cdef int s, best = 0
    for s in range(1, k):
        if values[s] > values[best]:
            best = s
    return best


cdef inline void normalise(double* chances, int k) noexcept nogil:
    cdef double total = 0
    cdef int s
    for s in range(k):
        total += chances[s]
    for s in range(k):
        chances[s] = chances[s] / total if total > 0 else NAN


def forward(const int[::1] offsets, const double[:, ::1] first, const double[:, :, ::1] links):
    cdef Py_ssize_t chain, step
    cdef int s, k = links.shape[1]
    cdef const double* before
    result = np.empty((links.shape[0], k))
    cdef double[:, ::1] logs = result
    with nogil:
        for chain in range(first.shape[0]):
            before = &first[chain, 0]
            for step in range(offsets[chain], offsets[chain + 1]):
                for s in range(k):
                    logs[step, s] = arrival(before, &links[step, 0, 0], k, s)
                before = &logs[step, 0]
    return result


def smooth(const int[::1] offsets, const double[:, ::1] first, const double[:, :, ::1] links):
    cdef Py_ssize_t chain, step, last
    cdef int r, s, k = links.shape[1]
    cdef const double* before
    cdef double top
    result = np.zeros((links.shape[0], k))
    cdef double[:, ::1] chances = result, logs = forward(offsets, first, links)
    with nogil:
        for chain in range(first.shape[0]):
            last = offsets[chain + 1] - 1
            before = &logs[last, 0]
            top = before[largest(before, k)]
            for s in range(k):
                chances[last, s] = exp(before[s] - top)
            normalise(&chances[last, 0], k)
            for step in range(last, offsets[chain], -1):
                for s in range(k):
                    for r in range(k if chances[step, s] > 0 else 0):
                        chances[step - 1, r] += chances[step, s] * exp(
                            logs[step - 1, r] + links[step, r, s] - logs[step, s]
                        )
                normalise(&chances[step - 1, 0], k)
    return result


def likeliest(const int[::1] offsets, const double[:, ::1] first, const double[:, :, ::1] links):
    cdef Py_ssize_t chain, step, last
    cdef int r, s, k = links.shape[1]
    cdef const double* before
    result = np.full(links.shape[0], -1, np.int32)
    cdef int[::1] state = result
    cdef double[:, ::1] best = np.empty((links.shape[0], k))
    with nogil:
        for chain in range(first.shape[0]):
            before, last = &first[chain, 0], offsets[chain + 1] - 1
            for step in range(offsets[chain], last + 1):
                for s in range(k):
                    r = best_origin(before, &links[step, 0, 0], k, s)
                    best[step, s] = before[r] + links[step, r, s]
                before = &best[step, 0]
            if not before[largest(before, k)] > -INFINITY:
                continue
            state[last] = largest(before, k)
            for step in range(last, offsets[chain], -1):
                state[step - 1] = best_origin(
                    &best[step - 1, 0], &links[step, 0, 0], k, state[step]
                )
    return result
