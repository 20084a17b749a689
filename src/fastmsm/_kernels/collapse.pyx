"""Hashes of rows: to find equal ones, so that each is worked out once, and to tell data apart."""

import numpy as np

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef uint64_t ODD = 0x9E3779B97F4A7C15ULL  # Fibonacci hashing: 2 ** 64 over the golden ratio


def mix_in(uint64_t[::1] hashes, const double[:] column):
    cdef Py_ssize_t row
    cdef uint64_t mixed = 0
    cdef double value
    if column.shape[0] != hashes.shape[0]:
        raise ValueError(f"expected {hashes.shape[0]} numbers, not {column.shape[0]}")
    with nogil:
        for row in range(hashes.shape[0]):
            value = column[row] + 0.0  # -0.0 becomes 0.0
            memcpy(&mixed, &value, 8)
            mixed ^= hashes[row]
            mixed = (mixed ^ (mixed >> 32)) * ODD
            hashes[row] = (mixed ^ (mixed >> 32)) * ODD


def distinct_rows(const uint64_t[:, ::1] columns):
    cdef Py_ssize_t row, other, column, slot, count = 0
    cdef Py_ssize_t n_columns = columns.shape[0], n_rows = columns.shape[1]
    cdef int shift = 64 - int(2 * n_rows + 1).bit_length()
    cdef uint64_t mixed
    first_rows, groups = np.empty(n_rows, np.intp), np.empty(n_rows, np.intp)
    cdef Py_ssize_t[::1] first = first_rows, group = groups
    cdef int[::1] slots = np.full(1 << (64 - shift), -1, np.int32)
    with nogil:
        for row in range(n_rows):
            mixed = 0
            for column in range(n_columns):
                mixed = (mixed ^ (mixed >> 29) ^ columns[column, row]) * ODD
            slot = ((mixed ^ (mixed >> 32)) * ODD) >> shift
            while slots[slot] >= 0:
                other, column = first[slots[slot]], 0
                while column < n_columns and columns[column, row] == columns[column, other]:
                    column += 1
                if column == n_columns:
                    break
                slot = (slot + 1) & (slots.shape[0] - 1)
            if slots[slot] < 0:
                slots[slot], first[count] = count, row
                count += 1
            group[row] = slots[slot]
    return first_rows[:count], groups
