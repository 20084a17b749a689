# Where people will be, how long they spend there and how often they move, on any graph.
#
# People are carried over ever longer pieces, as for a likelihood with no records. On a cycle the
# arrivals of a piece send to one another, and are swept round until they settle. Results at the
# times asked for are interpolated, so those times cost no pieces.
from libc.math cimport INFINITY, exp, fabs, log
from libc.string cimport memcpy, memset

from fastmsm._kernels.lanes cimport LANES, lane, lane_sum, load, splat, vabs, vec, vexp, vlog
from fastmsm._kernels.process cimport Process
from fastmsm._kernels.semi_markov.arena cimport (
    Arena,
    lend,
    lend_cleared,
    lend_doubles,
    lend_zeros,
    store,
)
from fastmsm._kernels.semi_markov.cohorts cimport Cohorts, Passage, Piece, Wave, carry
from fastmsm._kernels.semi_markov.crossing cimport Crossing, enter_state, is_new, place_nodes
from fastmsm._kernels.semi_markov.exits cimport Exits, State, least_power
from fastmsm._kernels.semi_markov.history cimport (
    ENTERED,
    LEFT,
    LIVE,
    SMOOTH,
    History,
    cut_at_ages,
    cut_at_kinks,
    use_covariates,
)
from fastmsm._kernels.semi_markov.interpolation cimport (
    Stencil,
    extend,
    interpolate,
    lend_curve,
    set_stencil,
)
from fastmsm._kernels.semi_markov.passes cimport Passes, rule_at
from fastmsm._kernels.semi_markov.sending cimport edge_at, find_flows, flow_at
from fastmsm._kernels.semi_markov.tanh_sinh cimport DEEPEST, Grid, set_grid
from fastmsm._kernels.workspace cimport must_stop, take


cdef enum:
    MOST_SWEEPS = 300
    EASY_SWEEPS = 60  # with fewer, the next piece may be longer
    MOST_WORK = 300000000  # pairs of nodes: a second or two


cdef struct Forecast:
    # A *curve* is the mass in a state, or the density of the moves along an edge.
    Crossing* crossing
    Arena spare  # the cohorts move between this and the crossing's, which is then emptied
    Arena lasting  # for the whole forecast
    bint has_cycle
    int n_curves
    Cohorts* held  # by state
    double living  # the mass in them
    double work
    double* once  # by curve: its integral so far
    double* twice  # and the integral of that
    # The piece in hand.
    Piece piece
    double** curves  # by node. Those of edges are times the nodes' weights.


cdef inline int init_forecast(Forecast* f, Passes* w, bint has_cycle) except -1:
    """`f` starts as zeros."""
    cdef const Process* p = w.crossing.exits.process
    f.crossing, f.has_cycle, f.n_curves = &w.crossing, has_cycle, p.n_states + p.n_edges
    f.spare.space = f.lasting.space = w.crossing.arena.space
    f.held = <Cohorts*> take(f.spare.space, p.n_states * sizeof(Cohorts))
    return 0


cdef inline double** lend_curves(Forecast* f) except NULL nogil:
    cdef double** curves = <double**> lend(&f.crossing.arena, f.n_curves * sizeof(double*))
    cdef int j
    for j in range(f.n_curves):
        curves[j] = lend_zeros(&f.crossing.arena, f.piece.grid.count)
    return curves


cdef inline int open_next(Forecast* f, double start, double end) except -1 nogil:
    cdef Crossing* c = f.crossing
    cdef Exits* x = &c.exits
    cdef double left = 1, length = end - start
    cdef Passage* g
    cdef int s
    f.piece.start, f.piece.end = start, end
    f.piece.passages = <Passage*> lend_cleared(&c.arena, x.process.n_states * sizeof(Passage))
    for s in range(x.process.n_states):
        g = &f.piece.passages[s]
        g.before, g.sends, g.power = f.held[s], True, least_power(x, &x.states[s].stay, length)
        c.least_power = min(c.least_power, g.power)
        if is_new(g, length):
            left = min(left, g.power)
        if start <= 1e-3 * length:
            left = min(left, least_power(x, &x.states[s].age, length))
    c.least_power = min(c.least_power, left)
    set_grid(&f.piece.grid, c.rule, left, 1)
    return place_nodes(c, &f.piece)


cdef inline double add_curves(Forecast* f, int s, Passage* g, double** base) except? -1 nogil:
    """Make a state's curves `base` and what these cohorts add. Returns the change in its moves."""
    cdef Crossing* c = f.crossing
    cdef const State* state = &c.exits.states[s]
    cdef const char* block = c.arena.block
    cdef size_t used = c.arena.used
    cdef int i, j, curve
    cdef vec value, change = splat(0.0)
    enter_state(c, &f.piece, s, False)
    c.sending.passage = g
    carry(&c.exits, &c.arena, &state.stay, &f.piece, g, &c.ages)
    find_flows(&c.sending, c.negligible)
    for i in range(f.piece.n_vectors):
        store(f.curves[s] + i * LANES, load(base[s] + i * LANES) + c.sending.present[i])
        for j in range(state.stay.count + state.age.count):
            curve = c.exits.process.n_states + edge_at(state, j)
            value = load(base[curve] + i * LANES) + flow_at(&c.sending, j, i)
            change += vabs(value - load(f.curves[curve] + i * LANES))
            store(f.curves[curve] + i * LANES, value)
    f.work += <double> g.after.count * f.piece.grid.count
    c.arena.used = used if c.arena.block == block else 0
    return lane_sum(change)


cdef inline bint gather_arrivals(Forecast* f, int s, double* arrived) noexcept nogil:
    cdef const Process* p = f.crossing.exits.process
    cdef bint any_came = False
    cdef int i, j
    for i in range(f.piece.grid.count):
        arrived[i] = 0
        for j in range(p.first_in[s], p.first_in[s + 1]):
            arrived[i] += f.curves[p.n_states + p.edge_in[j]][i]
        any_came |= arrived[i] != 0
    return any_came


cdef inline int find_curves(Forecast* f) except -1 nogil:
    """Returns the number of sweeps, which is MOST_SWEEPS if they did not settle."""
    cdef Crossing* c = f.crossing
    cdef double** from_old = lend_curves(f)
    cdef double* arrived = lend_zeros(&c.arena, f.piece.grid.count)
    cdef int i, s, sweep, k = c.exits.process.n_states
    cdef double change
    cdef Passage some
    f.curves = from_old
    for s in range(k):
        if f.held[s].count:
            some = f.piece.passages[s]
            add_curves(f, s, &some, from_old)
    f.curves = lend_curves(f)
    for i in range(f.n_curves):
        memcpy(f.curves[i], from_old[i], f.piece.grid.count * sizeof(double))
    for sweep in range(1, MOST_SWEEPS):
        change = 0
        for i in range(k):
            s = c.exits.order[i]
            if not c.exits.states[s].absorbing and gather_arrivals(f, s, arrived):
                memset(&some, 0, sizeof(Passage))
                some.arrived, some.sends, some.power = arrived, True, f.piece.passages[s].power
                change += add_curves(f, s, &some, from_old)
        if not f.has_cycle or change <= 1e-13 * f.living:
            return sweep
        if not change < 1e6 * f.living:
            break
    return MOST_SWEEPS


cdef inline double find_survivors(Forecast* f) except? -1 nogil:
    """Set each passage's `after`, and return the mass in them."""
    cdef Crossing* c = f.crossing
    cdef double living = 0
    cdef double* arrived
    cdef Passage* g
    cdef int s
    for s in range(c.exits.process.n_states):
        if not c.exits.states[s].absorbing:
            g, arrived = &f.piece.passages[s], lend_zeros(&c.arena, f.piece.grid.count)
            g.sends, g.arrived = False, arrived if gather_arrivals(f, s, arrived) else NULL
            enter_state(c, &f.piece, s, False)
            carry(&c.exits, &c.arena, &c.exits.states[s].stay, &f.piece, g, &c.ages)
            living += g.total
    return living


cdef inline double least_kept(const Forecast* f) noexcept nogil:
    """The least share of its mass that a state has at the piece's end, of those that hold many."""
    cdef const Cohorts* held
    cdef double mass, least = 1
    cdef int j, s
    for s in range(f.crossing.exits.process.n_states):
        held, mass = &f.held[s], 0
        for j in range(held.count):
            mass += held.mass[j]
        if mass > 1e-12 * f.living:
            least = min(f.piece.passages[s].total / mass, least)
    return least


cdef inline int keep(Forecast* f, int s) except -1 nogil:
    """Copy a state's survivors to the spare arena, without the oldest if they are all but gone."""
    cdef const Passage* g = &f.piece.passages[s]
    cdef const Wave* wave = g.after.waves
    cdef Cohorts* out = &f.held[s]
    cdef Wave** link = &out.waves
    cdef int first = 0
    if f.crossing.exits.states[s].stay.count == 0:
        # On a cycle, the last few would keep the pieces short for those who have left it.
        out.count, out.waves = g.total > 1e-28 * f.living * f.has_cycle, NULL
        out.stay, out.mass = lend_zeros(&f.spare, 1), lend_zeros(&f.spare, 1)
        out.mass[0] = g.total
        return 0
    while first < g.after.count and g.after.mass[first] < 1e-28 * f.living:
        first += 1
    while wave != NULL and wave.first + wave.grid.count > first:
        first, wave = min(first, wave.first), wave.older
    out.count, out.waves, wave = g.after.count - first, NULL, g.after.waves
    out.stay, out.mass = lend_doubles(&f.spare, out.count), lend_doubles(&f.spare, out.count)
    memcpy(out.stay, g.after.stay + first, out.count * sizeof(double))
    memcpy(out.mass, g.after.mass + first, out.count * sizeof(double))
    while wave != NULL and wave.first >= first:
        link[0] = <Wave*> memcpy(lend(&f.spare, sizeof(Wave)), wave, sizeof(Wave))
        link[0].first, link[0].older = wave.first - first, NULL
        link, wave = &link[0].older, wave.older
    return 0


cdef inline double** log_curves(Forecast* f) except NULL nogil:
    """Ready for interpolation."""
    cdef const Grid* grid = &f.piece.grid
    cdef double** logs = <double**> lend(&f.crossing.arena, f.n_curves * sizeof(double*))
    cdef double log_length = log(f.piece.end - f.piece.start)
    cdef int j, k
    for j in range(f.n_curves):
        logs[j] = lend_curve(&f.crossing.arena, grid, 1)
        for k in range(-grid.low, grid.high + 1):
            logs[j][k] = log(f.curves[j][k + grid.low] + 1e-300)
            if j >= f.crossing.exits.process.n_states:
                logs[j][k] -= grid.rule.log_weight[k] + log_length
        extend(grid, logs[j])
    return logs


cdef inline void report(Forecast* f, double** logs, double time, double* out) noexcept nogil:
    """At a time in the piece: each curve, then each one's integral, then the integrals of those."""
    cdef const Piece* piece = &f.piece
    cdef double since = time - piece.start, until = piece.end - time
    cdef double share = since / (piece.end - piece.start)
    cdef int i, j, n = f.n_curves
    cdef vec back, odds, mass
    cdef Stencil stencil
    set_stencil(&stencil, &piece.grid, splat(log(since / until) if until > 0 else 1e9))
    for j in range(n):
        out[j] = lane(vexp(interpolate(&stencil, logs[j])), 0)
        out[n + j], out[2 * n + j] = f.once[j], f.twice[j] + f.once[j] * since
    for i in range(piece.n_vectors):
        back = share * load(piece.until_end + i * LANES)
        odds = share * load(piece.since_start + i * LANES) / (until + back)
        set_stencil(&stencil, &piece.grid, vlog(odds))
        for j in range(n):
            mass = vexp(interpolate(&stencil, logs[j])) * (share * load(piece.weight + i * LANES))
            out[n + j] += lane_sum(mass)
            out[2 * n + j] += lane_sum(mass * back)


cdef inline int close_piece(Forecast* f, double living) except -1 nogil:
    cdef Crossing* c = f.crossing
    cdef const Piece* piece = &f.piece
    cdef int i, j, k = c.exits.process.n_states
    cdef double mass
    for j in range(f.n_curves):
        f.twice[j] += f.once[j] * (piece.end - piece.start)
        for i in range(piece.grid.count):
            mass = f.curves[j][i] * (piece.weight[i] if j < k else 1.0)
            f.once[j] += mass
            f.twice[j] += mass * piece.until_end[i]
    f.living, f.spare.used = living, 0
    for j in range(k):
        keep(f, j)
    c.arena, f.spare = f.spare, c.arena
    return 0


cdef inline int advance(
    Forecast* f, double origin, double start, double end, double* length, const double* times,
    int n_times, double* out
) except -1 nogil:
    """Cross from `start` to `end`, between which nothing breaks, and report at the `times` passed.

    `length` is that of the next piece to try. Returns the number of reports; `work` is infinite if
    it stopped short.
    """
    cdef double stop, living, kept
    cdef double** logs
    cdef int j, sweeps, done = 0
    while start < end and f.living > 1e-30:
        stop = start + length[0] if start + 1.1 * length[0] < end else end
        if stop <= start or f.work > MOST_WORK or must_stop(f.spare.space, 1e4):
            f.work = INFINITY
            return done
        open_next(f, start, stop)
        sweeps = find_curves(f)
        living = find_survivors(f) if sweeps < MOST_SWEEPS else 0.0
        if f.crossing.least_power * DEEPEST < 20:
            f.work = INFINITY
            return done
        # A steep fall would take a fine grid, which all the other pieces would then pay for.
        kept = min(least_kept(f), living / f.living)
        if sweeps == MOST_SWEEPS or (
            not kept > 1e-7 and stop - start > 1e-3 * fabs(start - origin) > 0
        ):
            length[0] = (stop - start) / 3
            continue
        logs = log_curves(f) if done < n_times and times[done] <= stop else NULL
        while done < n_times and times[done] <= stop:
            report(f, logs, times[done], out + done * 3 * f.n_curves)
            done += 1
        if sweeps < EASY_SWEEPS and kept > 1e-3 and stop < end:
            length[0] = min(3 * length[0], 2 * (stop - origin))
        close_piece(f, living)
        start = stop
    while done < n_times and times[done] <= end:  # nobody is left
        for j in range(f.n_curves):
            out[done * 3 * f.n_curves + j] = 0
            out[(done * 3 + 1) * f.n_curves + j] = f.once[j]
            out[(done * 3 + 2) * f.n_curves + j] = f.twice[j] + f.once[j] * (times[done] - start)
        done += 1
    for j in range(f.n_curves):
        f.twice[j] += f.once[j] * (end - start)
    return done


cdef inline int set_out(Forecast* f, Passes* w) except -1 nogil:
    """Find the cuts, and the cohorts that start."""
    cdef History* h = &w.history
    cdef Exits* x = &w.crossing.exits
    cdef int i, s, k = x.process.n_states
    f.lasting.used = f.spare.used = w.crossing.arena.used = 0
    f.once, f.twice = lend_zeros(&f.lasting, f.n_curves), lend_zeros(&f.lasting, f.n_curves)
    h.ending = <int*> lend_cleared(&f.lasting, h.n_steps * sizeof(int))
    h.given = <const double**> lend_cleared(&f.lasting, h.n_steps * sizeof(double*))
    h.known = <unsigned char*> lend(&f.lasting, h.n_steps * k)
    for i in range(h.n_steps):
        for s in range(k):
            h.known[i * k + s] = LIVE | LEFT
            if x.process.first_in[s] < x.process.first_in[s + 1]:
                h.known[i * k + s] |= ENTERED
        cut_at_ages(h, x, &f.lasting, i)
    cut_at_kinks(h, x, &f.lasting, SMOOTH if f.has_cycle else 1, h.n_steps > 1)
    f.living = f.work = 0
    for s in range(k):
        f.held[s].count, f.held[s].waves = h.first[s] > 0 and not x.states[s].absorbing, NULL
        f.held[s].stay, f.held[s].mass = lend_zeros(&f.lasting, 1), lend_zeros(&f.lasting, 1)
        f.held[s].stay[0], f.held[s].mass[0] = h.start[0] - h.entered, h.first[s]
        f.living += f.held[s].count * h.first[s]
    return 0


cdef inline int look_ahead(
    Forecast* f, Passes* w, int level, double length, const double* times, int n_times, double* out
) except -1 nogil:
    """Report on `w.history`, whose steps differ only in their covariates."""
    cdef const History* h = &w.history
    cdef double end, start = h.start[0]
    cdef int step = 0, cut = 0, done = 0
    w.crossing.rule, w.crossing.least_power = rule_at(w, level), 1
    w.crossing.negligible = 1e-3 * exp(-w.crossing.rule.depth)
    set_out(f, w)
    while step < h.n_steps and f.work < INFINITY:
        use_covariates(h, &w.crossing.exits, step)
        if cut < h.n_cuts and h.cuts[cut] < h.end[step]:
            end, cut = h.cuts[cut], cut + 1
        else:
            end, step = h.end[step], step + 1
        done += advance(
            f, h.start[0], start, end, &length, times + done, n_times - done,
            out + done * 3 * f.n_curves,
        )
        start = end
    return 0
