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
    int row
    int column


cdef inline bint has_come(double cut, double value) noexcept nogil:
    return cut <= value + 1e-10  # so has one that rounding puts a moment ahead


cdef inline int place_among(const double* cuts, int count, double value) noexcept nogil:
    """How many cuts have come."""
    cdef int middle, low = 0
    while low < count:
        middle = (low + count) // 2
        if has_come(cuts[middle], value):
            low = middle + 1
        else:
            count = middle
    return low


cdef inline Cell look_up(const Hazard* hazard, int i, double time) noexcept nogil:
    cdef const double* table = hazard.constants
    cdef int n_rows = <int> table[1], n_columns = <int> table[2]
    cdef Cell cell
    cell.row = place_among(table + 3, n_rows - 1, lane(hazard.value[1], i) + time)
    cell.column = place_among(table + 2 + n_rows, n_columns - 1, lane(hazard.value[2], i) + time)
    move_on(hazard, i, time, &cell)
    return cell


cdef inline void move_on(const Hazard* hazard, int i, double time, Cell* cell) noexcept nogil:
    """From a cell to the one at `time`, which is the same or soon after."""
    cdef const double* table = hazard.constants
    cdef int n_rows = <int> table[1], n_columns = <int> table[2]
    cdef const double* ages = table + 3
    cdef const double* years = ages + n_rows - 1
    cdef const double* rates = years + n_columns - 1
    cdef double group = lane(hazard.value[0], i), age = lane(hazard.value[1], i)
    cdef double year = lane(hazard.value[2], i)
    while cell.row < n_rows - 1 and has_come(ages[cell.row], age + time):
        cell.row += 1
    while cell.column < n_columns - 1 and has_come(years[cell.column], year + time):
        cell.column += 1
    cell.rate, cell.until = NAN, INFINITY
    if 0 <= group < table[0] and group == <int> group:
        cell.rate = rates[(<Py_ssize_t> group * n_rows + cell.row) * n_columns + cell.column]
    if cell.row < n_rows - 1:
        cell.until = ages[cell.row] - age
    if cell.column < n_columns - 1:
        cell.until = min(cell.until, years[cell.column] - year)
    if not cell.until > time:  # the times are too large to tell the rows apart
        cell.rate, cell.until = NAN, INFINITY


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
    cdef double rates[LANES]
    cdef double gathered[LANES]
    cdef double now, end, sign
    cdef vec factor = vexp(hazard.level)
    cdef Cell cell
    cdef int i, node
    for node in range(nodes.count):
        for i in range(LANES):
            end, gathered[i] = lane(nodes.at[node].time, i), 0
            now = lane(nodes.origin, i) if totals else end
            now, end, sign = min(now, end), max(now, end), 1 if now <= end else -1
            cell = look_up(hazard, i, now)
            rates[i] = cell.rate
            while now < end:
                gathered[i] += sign * cell.rate * (min(cell.until, end) - now)
                now = min(cell.until, end)
                move_on(hazard, i, now, &cell)
            rates[i] = cell.rate if sign > 0 else rates[i]
        out[node].flow = factor * load(rates) * nodes.at[node].weight
        out[node].total = factor * load(gathered)
