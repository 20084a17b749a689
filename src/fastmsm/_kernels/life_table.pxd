# The known hazard of a life table, looked up for each lane in turn.
#
# Its values are the group, and the age and year at time 0. Its constants are the numbers of groups,
# rows and columns, the ages and the years at which rates change, and the rates.
from libc.math cimport INFINITY, NAN

from fastmsm._kernels.hazards cimport Hazard, Nodes, Point
from fastmsm._kernels.lanes cimport LANES, lane, load, vec, vexp


cdef struct Cell:
    double rate
    double until


cdef inline int place_among(const double* cuts, int count, double value) noexcept nogil:
    """How many cuts are at most `value`. One that rounding puts a moment ahead counts."""
    cdef int middle, low = 0
    value += 1e-10
    while low < count:
        middle = (low + count) // 2
        if cuts[middle] <= value:
            low = middle + 1
        else:
            count = middle
    return low


cdef inline Cell look_up(const Hazard* hazard, int i, double time) noexcept nogil:
    cdef const double* table = hazard.constants
    cdef int n_rows = <int> table[1], n_columns = <int> table[2]
    cdef const double* ages = table + 3
    cdef const double* years = ages + n_rows - 1
    cdef double group = lane(hazard.value[0], i), age = lane(hazard.value[1], i)
    cdef double year = lane(hazard.value[2], i)
    cdef int row = place_among(ages, n_rows - 1, age + time)
    cdef int column = place_among(years, n_columns - 1, year + time)
    cdef Cell cell
    cell.rate, cell.until = NAN, INFINITY
    if 0 <= group < table[0] and group == <int> group:
        cell.rate = years[n_columns - 1 + (<Py_ssize_t> group * n_rows + row) * n_columns + column]
    if row < n_rows - 1:
        cell.until = ages[row] - age
    if column < n_columns - 1:
        cell.until = min(cell.until, years[column] - year)
    if not cell.until > time:  # the times are too large to tell the rows apart
        cell.rate, cell.until = NAN, INFINITY
    return cell


cdef inline vec next_row(Hazard* hazard, vec time) noexcept nogil:
    cdef double found[LANES]
    cdef int i
    for i in range(LANES):
        found[i] = look_up(hazard, i, lane(time, i)).until
    return load(found)


cdef inline vec known_rate(const Hazard* hazard, vec time) noexcept nogil:
    cdef double found[LANES]
    cdef int i
    for i in range(LANES):
        found[i] = look_up(hazard, i, lane(time, i)).rate
    return vexp(hazard.level) * load(found)


cdef inline void life_table(
    Hazard* hazard, const Nodes* nodes, bint totals, bint slopes, Point* out
) noexcept nogil:
    cdef double gathered[LANES]
    cdef double now, end, sign
    cdef Cell cell
    cdef int i, node
    for node in range(nodes.count):
        out[node].flow = known_rate(hazard, nodes.at[node].time) * nodes.at[node].weight
        for i in range(LANES):
            now, end, gathered[i] = lane(nodes.origin, i), lane(nodes.at[node].time, i), 0
            now, end, sign = min(now, end), max(now, end), 1 if now <= end else -1
            while totals and now < end:
                cell = look_up(hazard, i, now)
                gathered[i] += sign * cell.rate * (min(cell.until, end) - now)
                now = cell.until
        out[node].total = vexp(hazard.level) * load(gathered)
