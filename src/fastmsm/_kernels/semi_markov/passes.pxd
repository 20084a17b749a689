# The log-likelihood of one chain on finer and finer grids, and its gradient on the last of them.
from libc.math cimport INFINITY, exp, fabs, isfinite, log

from fastmsm._kernels.lanes cimport LANES, Rows, lane, load, set_run, splat, vec
from fastmsm._kernels.process cimport Process, collect_scores
from fastmsm._kernels.records cimport (
    Record,
    credit_entries,
    credit_first,
    credit_row,
    first_factors,
    row_factors,
)
from fastmsm._kernels.semi_markov.arena cimport (
    Arena,
    lend,
    lend_cleared,
    lend_doubles,
    lend_zeros,
    vectors_in,
)
from fastmsm._kernels.semi_markov.cohorts cimport Cohorts, Passage, Piece
from fastmsm._kernels.semi_markov.crossing cimport (
    Crossing,
    cross,
    init_crossing,
    pull_back_crossing,
)
from fastmsm._kernels.semi_markov.endings cimport come_back, ended_in, go_on, make_moves
from fastmsm._kernels.semi_markov.history cimport (
    ALLOWED,
    MOVE,
    USEFUL,
    VISIT,
    History,
    lay_out,
    only,
    use_covariates,
)
from fastmsm._kernels.semi_markov.tanh_sinh cimport DEEPEST, LEVELS, Rule, init_rule
from fastmsm._kernels.workspace cimport Workspace, must_stop, take_vecs


cdef struct Steps:
    # The rest of interface.Chains, beside the `Record`.
    Py_ssize_t n_chains
    const double* weight
    const double* start
    const double* end
    const double* entered
    const int* given
    const int* ending
    const double* z


cdef struct Passes:
    Crossing crossing
    History history
    Record record
    Steps steps
    Rule rules[LEVELS]
    int n_rules  # made so far
    double tolerance
    double* logs  # by step, then state: of the densities of what was measured
    Piece* pieces  # and a last one, that holds only the final cohorts
    int n_pieces
    bint underflowed  # some state's chance did, where later records may have made up for it
    bint missed
    vec* by_state


cdef inline int init_passes(
    Passes* w, Workspace* space, Process* p, object plan, double tolerance
) except -1:
    init_crossing(&w.crossing, space, p, plan)
    w.n_rules, w.tolerance, w.by_state = 0, tolerance, take_vecs(space, p.n_states)
    return 0


cdef inline const Rule* rule_at(Passes* w, int level) except NULL nogil:
    while w.n_rules <= level:
        with gil:
            init_rule(&w.rules[w.n_rules], w.crossing.arena.space, w.n_rules)
        w.n_rules += 1
    return &w.rules[level]


cdef inline int read_chain(Passes* w, Py_ssize_t chain) except -1 nogil:
    cdef History* h = &w.history
    cdef Record* r = &w.record
    cdef Arena* arena = &w.crossing.arena
    cdef Rows rows = only(chain)
    cdef Py_ssize_t first = r.offsets[chain]
    cdef int v, i, j, s, k = r.n_states
    arena.used = 0
    h.first_step, h.n_steps = first, r.offsets[chain + 1] - first
    h.z, h.n_rows = w.steps.z, r.n_steps
    h.start, h.end, h.ending = w.steps.start + first, w.steps.end + first, w.steps.ending + first
    h.entered, h.first = w.steps.entered[first], lend_doubles(arena, k)
    h.seen, w.logs = lend_doubles(arena, h.n_steps * k), lend_zeros(arena, h.n_steps * k)
    h.given = <const double**> lend(arena, h.n_steps * sizeof(double*))
    first_factors(r, &rows, w.by_state)
    for s in range(k):
        h.first[s] = lane(w.by_state[s], 0)
    for v in range(vectors_in(h.n_steps)):
        i = v * LANES
        set_run(&rows, first + i, first + h.n_steps)
        row_factors(r, &rows, w.by_state)
        for j in range(min(LANES, h.n_steps - i)):
            h.given[i + j] = NULL
            if w.steps.given[first + i + j] >= 0:
                h.given[i + j] = r.table + <Py_ssize_t> w.steps.given[first + i + j] * k
            for s in range(k):
                h.seen[(i + j) * k + s] = lane(w.by_state[s], j)
                if r.measures.count:
                    h.seen[(i + j) * k + s] = lane(r.factors[s], j)
                    w.logs[(i + j) * k + s] = lane(r.logs[s], j)
    lay_out(h, &w.crossing.exits, arena)
    return 0


cdef inline int make_pieces(Passes* w) except -1 nogil:
    """Empty, but for the cohorts that the chain starts with."""
    cdef const History* h = &w.history
    cdef Arena* arena = &w.crossing.arena
    cdef int i, s, step = 0, cut = 0, k = w.record.n_states
    cdef Passage* passages
    cdef Cohorts* first
    cdef Piece* piece
    w.n_pieces = h.n_steps + h.n_cuts
    w.pieces = <Piece*> lend_cleared(arena, (w.n_pieces + 1) * sizeof(Piece))
    passages = <Passage*> lend_cleared(arena, (w.n_pieces + 1) * k * sizeof(Passage))
    w.pieces[w.n_pieces].passages = passages + w.n_pieces * k
    for i in range(w.n_pieces):
        piece = &w.pieces[i]
        piece.passages, piece.step = passages + i * k, step
        piece.start = h.start[step] if i == 0 or w.pieces[i - 1].ends_step else h.cuts[cut - 1]
        if cut < h.n_cuts and h.cuts[cut] < h.end[step]:
            piece.end, piece.visits = h.cuts[cut], True
            cut += 1
        else:
            piece.end, piece.ends_step = h.end[step], True
            piece.visits, piece.moves = h.ending[step] & VISIT, h.ending[step] & MOVE
            step += 1
    for s in range(k):
        if h.first[s] != 0 and h.known[s] & USEFUL:
            first = &passages[s].before
            first.count, first.stay, first.mass = 1, lend_doubles(arena, 1), lend_doubles(arena, 1)
            first.stay[0], first.mass[0] = h.start[0] - h.entered, h.first[s]
    return 0


cdef inline double weigh_record(Passes* w, Piece* piece, double* headroom) noexcept nogil:
    """Set each `factor`, and return the step's term of the log-likelihood.

    Once a state is lost to underflow, `headroom` is how much better than the others it would still
    have to explain the later records, in logs, for that to show.
    """
    cdef int s, k = w.record.n_states
    cdef const unsigned char* known = w.history.known + piece.step * k
    cdef const double* logs = w.logs + piece.step * k
    cdef const double* seen = w.history.seen + piece.step * k
    cdef const double* given = w.history.given[piece.step]
    cdef double top = -INFINITY, best = -INFINITY, chance = 0, term
    cdef Passage* g
    for s in range(k):
        if known[s] & ALLOWED:
            best = max(best, logs[s])
            top = max(top, logs[s]) if ended_in(piece, s) != 0 else top
    for s in range(k):
        g = &piece.passages[s]
        if known[s] & ALLOWED and ended_in(piece, s) != 0:
            g.factor = seen[s] if logs[s] == top else seen[s] * exp(logs[s] - top)
            chance += g.factor * ended_in(piece, s)
        if given != NULL:
            piece.kept += given[s] * g.total
    if w.crossing.integrated and chance < 1e-270:  # the floors under densities would show
        return -INFINITY
    term = log(chance) + top
    headroom[0] -= best - term
    w.underflowed |= headroom[0] < 0 and isfinite(term)
    for s in range(k):
        g = &piece.passages[s]
        g.factor /= chance
        if known[s] & ALLOWED and ended_in(piece, s) > 0 and g.factor * ended_in(piece, s) < 1e-280:
            headroom[0] = min(headroom[0], 620.0)
    return term - log(piece.kept) if given != NULL else term


cdef inline double forward(Passes* w, const Rule* rule) except? -1 nogil:
    cdef Crossing* c = &w.crossing
    cdef const unsigned char* known
    cdef double loglik = 0, headroom = INFINITY
    cdef int i, s, k = w.record.n_states
    cdef Piece* piece
    c.rule, c.negligible = rule, 1e-2 * exp(-rule.depth)
    c.integrated, c.imbalance, c.least_power, w.underflowed = False, 0, 1, False
    make_pieces(w)
    for i in range(w.n_pieces):
        piece = &w.pieces[i]
        known = w.history.known + piece.step * k
        use_covariates(&w.history, &c.exits, piece.step)
        cross(c, piece, known)
        if piece.moves:
            make_moves(c, piece, False)
        if piece.ends_step:
            loglik += weigh_record(w, piece, &headroom)
        if not isfinite(loglik) or must_stop(c.arena.space, 500):
            return -INFINITY
        for s in range(k):
            if not piece.ends_step and known[s] & USEFUL:
                piece.passages[s].factor = 1
            go_on(c, piece, s, &w.pieces[i + 1].passages[s].before)
    return loglik


cdef inline double chain_loglik(Passes* w, Py_ssize_t chain) except? -1 nogil:
    """Sets `missed`.

    The log of the error grows by 40% with each level. So a change of 4 times the tolerance, which
    is the error of the coarser level, leaves the finer well inside it. Two levels could agree by
    chance, or by both missing a peak: the change before and the imbalance guard against that.
    """
    cdef Crossing* c = &w.crossing
    cdef double loglik, before = 0, change = 0, change_before = 0
    cdef const char* block
    cdef size_t used
    cdef int level
    read_chain(w, chain)
    block, used, w.missed = c.arena.block, c.arena.used, False
    for level in range(LEVELS):
        c.arena.used = used if c.arena.block == block else 0
        loglik = forward(w, rule_at(w, level))
        if not c.integrated or c.arena.space.interrupted:
            w.missed = w.underflowed
            return loglik
        if c.least_power * DEEPEST < -log(0.1 * w.tolerance) or c.imbalance != c.imbalance:
            break
        if level:
            # A chance of 0 is underflow here, or lies nearer an end than a coarse grid reaches.
            change = 0 if loglik == before and level > 8 else fabs(loglik - before)
            if (
                change <= 4 * w.tolerance
                and change_before <= 1e3 * w.tolerance
                and c.imbalance <= 10 * w.tolerance
            ):
                w.missed = w.underflowed
                return loglik
        before, change_before = loglik, change
    w.missed = True
    return loglik


cdef inline double total_share(const Cohorts* cohorts) noexcept nogil:
    cdef double total = 0
    cdef int j
    for j in range(cohorts.count):
        total += cohorts.share[j]
    return total


cdef inline int pull_back_record(Passes* w, int i, double* shares, vec* scores) except -1 nogil:
    """From the cohorts that piece i hands on, to its `after`. Puts each state's share in `shares`.

    With M the mass after a record and K that which `given` keeps, both without rescaling, the
    log-likelihood is the last log M, less log K - log M (of the step before) for each `given`.
    """
    cdef Crossing* c = &w.crossing
    cdef Piece* piece = &w.pieces[i]
    cdef const double* given = w.history.given[piece.step] if piece.ends_step else NULL
    cdef bint last = i == w.n_pieces - 1
    cdef bint counts = last or (piece.ends_step and w.history.given[piece.step + 1] != NULL)
    cdef int j, s
    cdef Cohorts* later
    cdef Passage* g
    cdef Rows rows
    for s in range(w.record.n_states):
        later, g = &w.pieces[i + 1].passages[s].before, &piece.passages[s]
        if last:
            later.share = lend_zeros(&c.arena, later.count)
        for j in range(later.count if counts else 0):
            later.share[j] += later.mass[j]
        if piece.ends_step:
            shares[s] = total_share(later)
        come_back(c, piece, s, later)
        if given != NULL:
            w.by_state[s] = splat(-g.total / (LANES * piece.kept))
            for j in range(g.after.count):
                g.after.share[j] -= g.after.mass[j] * (given[s] / piece.kept)
    if given != NULL:
        rows = only(w.history.first_step + piece.step)
        credit_entries(&w.record, w.steps.given, &rows, splat(1.0), w.by_state, scores)
    if piece.moves:
        make_moves(c, piece, True)
    return 0


cdef inline void credit_records(Passes* w, const double* shares, vec* scores) noexcept nogil:
    cdef const History* h = &w.history
    cdef double live[LANES]
    cdef double worth[LANES]
    cdef int v, i, j, s, k = w.record.n_states
    cdef Rows rows
    for v in range(vectors_in(h.n_steps)):
        i = v * LANES
        set_run(&rows, h.first_step + i, h.first_step + h.n_steps)
        row_factors(&w.record, &rows, w.by_state)
        for s in range(k):
            for j in range(LANES):
                live[j], worth[j] = i + j < h.n_steps, 0
                if live[j] and shares[(i + j) * k + s] != 0:
                    worth[j] = shares[(i + j) * k + s] / lane(w.by_state[s], j)
            w.by_state[s] = load(worth)
        credit_row(&w.record, &rows, load(live), w.by_state, scores)


cdef inline int chain_scores(Passes* w, Py_ssize_t chain, vec* scores) except -1 nogil:
    """Follows a finite `chain_loglik`. The gradient is added to `scores`, spread over the lanes."""
    cdef Crossing* c = &w.crossing
    cdef Process* p = c.exits.process
    cdef int i, s, k = p.n_states
    cdef double* shares = lend_doubles(&c.arena, w.history.n_steps * k)
    cdef const Cohorts* first
    cdef Rows rows = only(chain)
    for i in range(w.n_pieces - 1, -1, -1):
        use_covariates(&w.history, &c.exits, w.pieces[i].step)
        pull_back_record(w, i, shares + w.pieces[i].step * k, scores)
        pull_back_crossing(c, &w.pieces[i])
        if i == 0 or p.n_columns:
            collect_scores(p, scores)
    if w.record.entries.count or w.record.values.count:
        credit_records(w, shares, scores)
        for s in range(k):
            first = &w.pieces[0].passages[s].before
            w.by_state[s] = splat(first.share[0] / (LANES * first.mass[0]) if first.count else 0.0)
        credit_first(&w.record, &rows, w.by_state, scores)
    return 0
