# Who is in a state, by when they entered it, and how they get through one piece of time.
#
# A cohort entered at one time: a known one, or a node of the grid of some piece. A *share* is the
# derivative of the log-likelihood by the log of a mass, and a *worth* that by the mass itself.
from libc.math cimport exp, log, pi

from fastmsm._kernels.hazards cimport Node, log_of_time
from fastmsm._kernels.lanes cimport (
    LANES,
    if_less,
    if_positive,
    lane_sum,
    load,
    splat,
    vec,
    vexp,
    vlog,
)
from fastmsm._kernels.semi_markov.arena cimport Arena, lend, lend_doubles, store, vectors_in
from fastmsm._kernels.semi_markov.exits cimport Clock, Exits, credit_stays, evaluate_stays
from fastmsm._kernels.semi_markov.tanh_sinh cimport Grid


cdef enum:
    BLOCK = 16  # vectors of cohorts evaluated at once


cdef struct Wave:
    # The cohorts that entered on one piece's grid.
    int first
    Grid grid
    double end
    double length
    Wave* older


cdef struct Cohorts:
    int count
    double* stay  # so far
    double* mass
    double* share
    Wave* waves  # the newest


cdef struct Passage:
    # One state, through one piece.
    Cohorts before
    Cohorts after  # those from before, then the arrivals
    double* arrived  # by node, or NULL if no move that matters leads here
    double* worth  # of the arrivals
    bint sends  # to some state's arrivals
    double power  # of its exits from a new stay: see `least_power`
    double* gathered  # by cohort of `after`: the hazard that tells it from its neighbours
    # For those that send, by cohort of `after`.
    double* level  # log mass, with the hazard already gathered on the way added back
    double* gone  # the mass that leaves during the piece
    double* by_level
    double total  # of `after`
    double total_gone
    double rounding  # in that
    # An absorbing state takes in mass at no particular time.
    double drained
    double drained_worth
    # At the piece's end.
    double moved_in  # by exactly timed moves
    double moved_worth
    double factor  # of the record, over the chance of it; 0 where the state no longer matters


cdef struct Piece:
    double start
    double end
    Py_ssize_t step
    bint ends_step
    bint visits
    bint moves
    Grid grid
    int n_vectors  # 0 without a grid
    # By node. Spare lanes have weight 0.
    double* since_start
    double* until_end
    double* weight
    Passage* passages  # by state
    double kept  # the chance of being in the data, or 0 if there is no `given`


cdef struct Ages:
    # A state's cumulative hazard on the study's clock, from the start of a piece.
    vec* total  # by vector of nodes, then at the end
    vec* by_total


cdef inline vec chance_of_leaving(vec gathered, vec stays) noexcept nogil:
    """1 - stays, by its series where that would cancel."""
    cdef vec series = splat(1.0)
    cdef int n
    for n in range(8, 1, -1):
        series = 1.0 - series * (gathered * (1.0 / n))
    return if_less(gathered, splat(0.05), gathered * series, 1.0 - stays)


cdef inline void set_time(Node* node, vec time, bint singular) noexcept nogil:
    """A node for cumulative hazards only."""
    node.time, node.log_time = time, log_of_time(time) if singular else splat(0.0)
    node.weight = node.weight_over_time = splat(0.0)


cdef inline int gather_hazard(
    Exits* x, const Clock* clock, const Piece* piece, const Passage* g, bint arrivals, int first,
    bint slopes
) noexcept nogil:
    """Evaluate the stay's exits for a block of vectors of cohorts, and return how many.

    The nodes are their stays at the piece's end, then, unless they are arrivals, at its start.
    """
    cdef int count = piece.n_vectors if arrivals else vectors_in(g.before.count)
    cdef int i, n = min(count - first, BLOCK)
    cdef vec stay
    for i in range(n if clock.count else 0):
        if arrivals:
            stay = load(piece.until_end + (first + i) * LANES)
        else:
            stay = load(g.before.stay + (first + i) * LANES)
            set_time(x.nodes + n + i, stay, clock.singular)
            stay += piece.end - piece.start
        set_time(x.nodes + i, stay, clock.singular)
    evaluate_stays(x, clock, n if arrivals else 2 * n, slopes)
    return n


cdef inline vec hazard_ahead(
    const Exits* x, const Piece* piece, const Ages* ages, bint arrivals, int v, int n
) noexcept nogil:
    """Up to the piece's end, for vector v of the cohorts, in a block of n."""
    if arrivals:
        return x.total[v % BLOCK] + (ages.total[piece.n_vectors] - ages.total[v])
    return (x.total[v % BLOCK] - x.total[n + v % BLOCK]) + ages.total[piece.n_vectors]


cdef inline void carry_part(
    Exits* x, const Clock* clock, const Piece* piece, Passage* g, const Ages* ages, bint arrivals
) noexcept nogil:
    cdef int v, i, at, n = 0, first = g.before.count if arrivals else 0
    cdef const double* masses = g.arrived if arrivals else g.before.mass
    cdef vec mass, gathered, before, stays, gone, zero = splat(0.0)
    cdef vec total = zero, total_gone = zero, rounding = zero
    for v in range(piece.n_vectors if arrivals else vectors_in(g.before.count)):
        i, at = v % BLOCK, first + v * LANES
        if i == 0:
            n = gather_hazard(x, clock, piece, g, arrivals, v, False)
        before = ages.total[v] if arrivals else x.total[n + i]
        gathered = hazard_ahead(x, piece, ages, arrivals, v, n)
        mass, stays = load(masses + v * LANES), vexp(-gathered)
        store(g.after.mass + at, mass * stays)
        store(g.gathered + at, gathered if arrivals else x.total[i])
        total += mass * stays
        if arrivals:
            store(g.after.stay + at, load(piece.until_end + v * LANES))
        else:
            store(g.after.stay + at, load(g.before.stay + at) + (piece.end - piece.start))
        gone = mass * chance_of_leaving(gathered, stays)
        total_gone += gone
        if g.sends:
            store(g.level + at, vlog(mass + 1e-300) + before)
            store(g.gone + at, gone)
            rounding += mass * before
    g.total += lane_sum(total)
    g.total_gone += lane_sum(total_gone)
    g.rounding += 1e-13 * lane_sum(rounding)


cdef inline int carry(
    Exits* x, Arena* arena, const Clock* clock, const Piece* piece, Passage* g, const Ages* ages
) except -1 nogil:
    """Find `after`: all who stay to the piece's end."""
    cdef Cohorts* after = &g.after
    after.count, after.waves = g.before.count, g.before.waves
    if g.arrived != NULL:
        after.count += piece.grid.count
        after.waves = <Wave*> lend(arena, sizeof(Wave))
        after.waves.first, after.waves.older = g.before.count, g.before.waves
        after.waves.grid, after.waves.end = piece.grid, piece.end
        after.waves.length = piece.end - piece.start
    after.stay, after.mass = lend_doubles(arena, after.count), lend_doubles(arena, after.count)
    g.gathered = lend_doubles(arena, after.count)
    if g.sends:
        g.level, g.gone = lend_doubles(arena, after.count), lend_doubles(arena, after.count)
    carry_part(x, clock, piece, g, ages, False)
    if g.arrived != NULL:
        carry_part(x, clock, piece, g, ages, True)
    return 0


cdef inline double coarseness(const Passage* g, bint stays_matter) noexcept nogil:
    """The relative error to be feared from the spacing of the waves where most have just left.

    Two grids can agree by chance, as their errors swing with where the nodes fall. This is the
    size of the swing: that of the trapezoid rule on exp(-H), with equal steps in log H.
    """
    cdef const Wave* wave = g.after.waves
    cdef double error, worst = 0
    cdef int j, last
    while wave != NULL:
        j, last = wave.first, wave.first + wave.grid.count - 1
        if g.gathered[last] > 1:
            error = stays_matter and g.arrived != NULL and last == g.after.count - 1
        elif g.gathered[j] > 1:
            while g.gathered[j + 1] > 1:
                j += 1
            error = 50 * exp(-pi * pi / log(g.gathered[j] / g.gathered[j + 1]))
            if not stays_matter:
                error *= min(30 * g.after.mass[j + 1] / g.total_gone, 1.0)
            elif g.after.mass[j + 1] < 1e-3 * g.total:
                error *= 1e3 * g.after.mass[j + 1] / g.total
        else:
            error = 0
        worst, wave = max(error, worst), wave.older
    return worst


cdef inline void pull_back_part(
    Exits* x, const Clock* clock, const Piece* piece, Passage* g, Ages* ages, bint arrivals,
    double drained_worth
) noexcept nogil:
    """The adjoint of `carry_part`, and of the draining of `total_gone`."""
    cdef int v, i, at, n = 0, first = g.before.count if arrivals else 0
    cdef const double* masses = g.arrived if arrivals else g.before.mass
    cdef vec mass, gathered, stays, share, by_level, by_before, zero = splat(0.0)
    cdef vec by_total[2 * BLOCK]
    for v in range(piece.n_vectors if arrivals else vectors_in(g.before.count)):
        i, at = v % BLOCK, first + v * LANES
        if i == 0:
            n = gather_hazard(x, clock, piece, g, arrivals, v, True)
        mass = load(masses + v * LANES)
        share = if_positive(mass, load(g.after.share + at), zero)
        by_total[i] = -share
        if drained_worth != 0:
            gathered = hazard_ahead(x, piece, ages, arrivals, v, n)
            stays = vexp(-gathered)
            by_total[i] += drained_worth * mass * stays
            share += drained_worth * mass * chance_of_leaving(gathered, stays)
        by_level = if_positive(mass, load(g.by_level + at), zero) if g.sends else zero
        by_before = by_level - by_total[i]
        ages.by_total[piece.n_vectors] += by_total[i]
        share += by_level * (mass / (mass + 1e-300))
        if arrivals:
            ages.by_total[v] += by_before
            store(g.worth + v * LANES, share / (mass + 1e-300))
        else:
            by_total[n + i] = by_before
            store(g.before.share + at, share)
        if i == n - 1:
            credit_stays(x, clock, by_total, n if arrivals else 2 * n)
