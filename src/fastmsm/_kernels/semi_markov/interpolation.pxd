# The log of a density between the nodes of its grid, by polynomials in the nodes' numbers.
#
# Logs keep the error relative, and are straight lines at a singular end.
from libc.math cimport floor, sqrt
from libc.stdint cimport intptr_t

from fastmsm._kernels.lanes cimport (
    LANES,
    clear,
    gather,
    if_less,
    lane,
    load,
    splat,
    vabs,
    vec,
    vlog,
)
from fastmsm._kernels.semi_markov.arena cimport Arena, lend_zeros, vectors_in
from fastmsm._kernels.semi_markov.tanh_sinh cimport STENCIL, Grid, Rule
from fastmsm._kernels.workspace cimport Workspace, take


cdef enum:
    BAND = STENCIL + LANES
    MOST_BANDS = 2048  # in a table: any more would not stay in the cache
    TABLES = 48


cdef struct Stencil:
    vec weight[STENCIL]
    intptr_t at[LANES]  # of the first node


cdef struct Band:
    # A stencil whose lanes read the same nodes.
    vec weight[BAND]
    int at


cdef struct Table:
    # For each node y of an inner rule and each vector of a grid's nodes x: the band at x y.
    Grid grid
    int inner_high
    int room
    Band* bands


cdef struct Tables:
    # Subjects share them, since they are in fractions of a piece.
    Table kept[TABLES]
    int oldest


cdef inline double* lend_curve(Arena* arena, const Grid* grid, int width) except NULL nogil:
    """`width` zeros for each node of a grid and its margins, indexed as the rule is."""
    cdef int margin = grid.rule.margin, size = grid.count + 2 * margin + LANES
    return lend_zeros(arena, width * size) + width * (grid.low + margin)


cdef inline double steps_beyond(const Grid* grid, int k) noexcept nogil:
    """How far node k is below the first, in log x, in units of the first gap."""
    cdef const double* log_x = grid.rule.log_x
    return (log_x[-grid.low] - log_x[k]) / (log_x[1 - grid.low] - log_x[-grid.low])


cdef inline void extend(const Grid* grid, double* curve) noexcept nogil:
    """Fill the margins of a log density: a power law on the left, a constant on the right."""
    cdef double first = curve[-grid.low], fall = first - curve[1 - grid.low]
    cdef int k
    for k in range(1, grid.rule.margin + 1):
        curve[-grid.low - k] = first + fall * steps_beyond(grid, -grid.low - k)
        curve[grid.high + k] = curve[grid.high]


cdef inline void pull_back_margins(const Grid* grid, vec* by_curve) noexcept nogil:
    """The adjoint of `extend`."""
    cdef vec by_fall
    cdef int k
    for k in range(1, grid.rule.margin + 1):
        by_fall = by_curve[-grid.low - k] * steps_beyond(grid, -grid.low - k)
        by_curve[-grid.low] += by_curve[-grid.low - k] + by_fall
        by_curve[1 - grid.low] -= by_fall
        by_curve[grid.high] += by_curve[grid.high + k]


cdef inline void set_stencil(Stencil* stencil, const Grid* grid, vec logit) noexcept nogil:
    """Lagrange's weights at log(x / (1 - x)) = logit. Past the margins a curve is level."""
    cdef double parts[LANES]
    cdef vec size = vabs(logit), place, product
    cdef vec least = splat(STENCIL // 2 - grid.low - grid.rule.margin)
    cdef vec most = splat(grid.high + grid.rule.margin - STENCIL // 2)
    cdef double binomial = -1.0 / 1307674368000.0  # (STENCIL - 1)!
    cdef int i
    for i in range(LANES):
        parts[i] = sqrt(lane(size, i) * lane(size, i) + 1)
    place = vlog(size + load(parts)) * (1.0 / grid.rule.step)
    place = if_less(logit, splat(0.0), -place, place)
    place = if_less(least, place, if_less(place, most, place, most), least)  # NaN too
    for i in range(LANES):
        parts[i] = floor(lane(place, i))
        stencil.at[i] = <intptr_t> parts[i] - (STENCIL // 2 - 1)
    place = (place - load(parts)) + <double> (STENCIL // 2 - 1)
    product = splat(1.0)
    for i in range(STENCIL):
        stencil.weight[i] = product * binomial
        product *= place - <double> i
        binomial *= (i + 1.0 - STENCIL) / (i + 1.0)
    product = splat(1.0)
    for i in range(STENCIL - 1, -1, -1):
        stencil.weight[i] *= product
        product *= place - <double> i


cdef inline vec interpolate(const Stencil* stencil, const double* curve) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef int i
    for i in range(STENCIL):
        total += stencil.weight[i] * gather(curve + i, stencil.at)
    return total


cdef inline void spread(const Stencil* stencil, vec amount, vec* by_curve) noexcept nogil:
    """The adjoint of `interpolate`, to be summed over the lanes."""
    cdef int i, j
    for i in range(STENCIL):
        for j in range(LANES):
            (<double*> &by_curve[stencil.at[j] + i])[j] += lane(stencil.weight[i] * amount, j)


cdef inline void set_inner_stencil(Stencil* stencil, const Grid* grid, int m, int i) noexcept nogil:
    """At x y, for node y = m of the rule and vector i of the grid's x. Spare lanes repeat."""
    cdef const Rule* rule = grid.rule
    cdef intptr_t at[LANES]
    cdef int j
    for j in range(LANES):
        at[j] = min(i * LANES + j - grid.low, grid.high)
    set_stencil(
        stencil,
        grid,
        (gather(rule.log_x, at) + rule.log_x[m])
        - vlog(gather(rule.rest, at) + gather(rule.x, at) * rule.rest[m]),
    )


cdef inline void set_band(Band* band, const Stencil* stencil) noexcept nogil:
    """x y is never further from the next than x is, so the lanes start within LANES nodes."""
    cdef int i, j
    band.at = stencil.at[0]
    for j in range(LANES):
        band.at = min(band.at, stencil.at[j])
    clear(band.weight, BAND)
    for j in range(LANES):
        for i in range(STENCIL):
            (<double*> &band.weight[stencil.at[j] - band.at + i])[j] = lane(stencil.weight[i], j)


cdef inline const Band* bands_for(
    Tables* tables, Workspace* space, const Grid* grid, int inner_high
) except? NULL nogil:
    """NULL if there would be too many."""
    cdef int i, m, n = vectors_in(grid.count), count = n * (grid.low + inner_high + 1)
    cdef Stencil stencil
    cdef Table* table
    if count > MOST_BANDS:
        return NULL
    for i in range(TABLES):
        table = &tables.kept[i]
        if table.grid.rule == grid.rule and table.grid.low == grid.low:
            if table.grid.high == grid.high and table.inner_high >= inner_high:
                return table.bands
    table, tables.oldest = &tables.kept[tables.oldest], (tables.oldest + 1) % TABLES
    if count > table.room:
        with gil:
            table.bands = <Band*> take(space, 2 * count * sizeof(Band))
        table.room = 2 * count
    table.grid, table.inner_high = grid[0], inner_high
    for m in range(-grid.low, inner_high + 1):
        for i in range(n):
            set_inner_stencil(&stencil, grid, m, i)
            set_band(&table.bands[(m + grid.low) * n + i], &stencil)
    return table.bands


cdef inline vec interpolate_band(const Band* band, const double* curve) noexcept nogil:
    cdef vec even = splat(0.0), odd = splat(0.0)
    cdef int i
    curve += band.at
    for i in range(BAND // 2):
        even += band.weight[2 * i] * curve[2 * i]
        odd += band.weight[2 * i + 1] * curve[2 * i + 1]
    return even + odd


cdef inline void spread_band(const Band* band, vec amount, vec* by_curve) noexcept nogil:
    cdef int i
    by_curve += band.at
    for i in range(BAND):
        by_curve[i] += band.weight[i] * amount
