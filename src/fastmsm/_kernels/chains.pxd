# The log-likelihood of a batch of chains, one to a lane, and its gradient by the adjoint.
# interface.Chains gives the sums. Vectors are rescaled at each step, so nothing underflows.
from libc.stdint cimport intptr_t

from fastmsm._kernels.hazards cimport Point, credit_flows
from fastmsm._kernels.interval cimport Interval, backward, forward
from fastmsm._kernels.lanes cimport (
    LANES,
    Rows,
    all_zero,
    clear,
    copy,
    dot,
    fetch,
    gather,
    if_positive,
    load,
    reciprocal,
    set_run,
    splat,
    vec,
    vlog,
)
from fastmsm._kernels.process cimport Need, Process, collect_scores, hazards_at, set_covariates
from fastmsm._kernels.tally cimport Tally, close_node, open_node
from fastmsm._kernels.workspace cimport Workspace, take, take_vecs


cdef enum:  # interface.Ending
    VISIT = 1
    MOVE = 2


cdef struct Data:
    # interface.Chains, with the entries added to the table.
    Py_ssize_t n_chains
    Py_ssize_t n_steps
    Py_ssize_t n_entries
    const double* table
    const int* entries
    const int* offsets
    const int* first
    const double* weight
    const double* start
    const double* end
    const int* outcome
    const int* given
    const int* ending
    const double* z


cdef struct Batch:
    vec weight
    vec loglik
    vec* scores
    int n_phi
    Rows chains  # spare lanes have weight 0
    int longest
    vec* rows  # the vector before each step; the caller makes the room

    # The step in hand. A lane whose chain is over stands still and sees nothing.
    vec live
    vec visits
    vec moves
    vec is_given
    vec chance  # of the outcome
    vec chance_given
    Rows steps
    bint any_moves
    bint any_given
    vec* seen  # table[outcome]
    vec* kept  # table[given]
    vec* arrived  # p
    vec* ended  # q
    vec* column
    vec* scratch
    Point* at_end


cdef inline int init_batch(Batch* b, Workspace* space, const Process* p, int n_phi) except -1:
    cdef int k = p.n_states
    b.n_phi, b.scores = n_phi, take_vecs(space, n_phi)
    b.seen, b.kept, b.arrived = take_vecs(space, k), take_vecs(space, k), take_vecs(space, k)
    b.ended, b.column, b.scratch = take_vecs(space, k), take_vecs(space, k), take_vecs(space, k)
    b.at_end = <Point*> take(space, p.n_hazards * sizeof(Point))
    return 0


cdef inline vec lanes_with(const int* codes, const Rows* rows, int code) noexcept nogil:
    cdef double equal[LANES]
    cdef int i
    for i in range(LANES):
        equal[i] = codes[rows.at[i]] == code
    return load(equal)


cdef inline bint all_alike(const int* values) noexcept nogil:
    cdef int i, differences = 0
    for i in range(LANES):
        differences |= values[i] ^ values[0]
    return differences == 0


cdef inline void read_table(
    const Data* d, int k, const int* codes, const Rows* rows, vec* out
) noexcept nogil:
    """Each lane's row of the table, or row 0 for a negative code."""
    cdef intptr_t cells[LANES]
    cdef int i
    if rows.in_a_run and all_alike(codes + rows.at[0]):  # as packing makes most batches
        for i in range(k):
            out[i] = splat(d.table[<intptr_t> max(codes[rows.at[0]], 0) * k + i])
        return
    for i in range(LANES):
        cells[i] = <intptr_t> max(codes[rows.at[i]], 0) * k
    for i in range(k):
        out[i] = gather(d.table + i, cells)


cdef inline void set_weights(Batch* b, const Data* d, Py_ssize_t first) noexcept nogil:
    cdef int i
    set_run(&b.chains, first, d.n_chains)
    b.longest, b.weight = 1, fetch(d.weight, &b.chains)
    for i in range(min(d.n_chains - first, LANES), LANES):
        (<double*> &b.weight)[i] = 0


cdef inline void open_batch(Batch* b, const Data* d, int k, Py_ssize_t first) noexcept nogil:
    cdef int i
    set_weights(b, d, first)
    if d.n_steps > d.n_chains:
        for i in range(LANES):
            b.longest = max(b.longest, d.offsets[b.chains.at[i] + 1] - d.offsets[b.chains.at[i]])
    read_table(d, k, d.first, &b.chains, b.rows)


cdef inline void find_steps(Batch* b, const Data* d, int depth) noexcept nogil:
    cdef double flags[4][LANES]
    cdef intptr_t step = d.offsets[b.chains.at[0]]
    cdef bint live
    cdef int i
    set_run(&b.steps, step, d.n_steps)
    b.steps.in_a_run = b.longest == 1 and b.chains.in_a_run
    if b.steps.in_a_run and all_alike(d.ending + step) and all_alike(d.given + step):
        b.live, b.is_given = splat(1.0), splat(d.given[step] >= 0)
        b.visits, b.moves = splat(d.ending[step] & VISIT != 0), splat(d.ending[step] & MOVE != 0)
        return
    for i in range(LANES):
        step = d.offsets[b.chains.at[i]] + depth
        live = step < d.offsets[b.chains.at[i] + 1]
        step = step if live else step - depth
        b.steps.at[i] = step
        flags[0][i] = live
        flags[1][i] = not live or d.ending[step] & VISIT != 0
        flags[2][i] = live and d.ending[step] & MOVE != 0
        flags[3][i] = live and d.given[step] >= 0
    b.live, b.visits = load(flags[0]), load(flags[1])
    b.moves, b.is_given = load(flags[2]), load(flags[3])


cdef inline void load_step(Batch* b, const Data* d, Process* p, int depth) noexcept nogil:
    cdef int j, k = p.n_states
    find_steps(b, d, depth)
    set_covariates(p, d.z, d.n_steps, &b.steps)
    b.any_moves, b.any_given = not all_zero(b.moves), not all_zero(b.is_given)
    read_table(d, k, d.outcome, &b.steps, b.seen)
    for j in range(k if depth else 0):
        b.seen[j] = if_positive(b.live, b.seen[j], splat(1.0))
    if b.any_given:
        read_table(d, k, d.given, &b.steps, b.kept)


cdef inline void pull_through_ending(
    const Batch* b, const Process* p, const vec* column, vec* out
) noexcept nogil:
    cdef int j, e
    for j in range(p.n_states):
        out[j] = b.visits * column[j]
    for e in range(p.n_edges):
        out[p.source[e]] += b.at_end[p.hazard_of[e]].flow * column[p.landing[e]]


cdef inline void take_step(
    Batch* b, const Data* d, Interval* v, int depth, bint slopes
) noexcept nogil:
    cdef Process* p = &v.process
    cdef int j, e, k = p.n_states
    cdef vec start, end
    cdef Need need
    load_step(b, d, p, depth)
    start, end = fetch(d.start, &b.steps), fetch(d.end, &b.steps)
    need.weights, need.every_state = b.seen, b.any_given
    if b.any_moves:
        hazards_at(p, if_positive(b.moves, end, splat(1.0)), slopes, b.at_end)
        for j in range(p.n_hazards):
            b.at_end[j].flow = if_positive(b.moves, b.at_end[j].flow, splat(0.0))
        pull_through_ending(b, p, b.seen, b.scratch)
        need.weights = b.scratch
    if depth < b.longest - 1:  # later records may turn any state into the one that matters
        need.weights, need.every_state = NULL, True
    forward(v, start, if_positive(b.live, end, start), &need, slopes, b.rows + depth * k, b.arrived)
    for j in range(k):
        b.ended[j] = b.visits * b.arrived[j]
    if b.any_moves:
        for e in range(p.n_edges):
            b.ended[p.landing[e]] += b.arrived[p.source[e]] * b.at_end[p.hazard_of[e]].flow
    b.chance = dot(b.ended, b.seen, k)
    if b.any_given:
        b.chance_given = if_positive(b.is_given, dot(b.arrived, b.kept, k), splat(1.0))


cdef inline void run_forward(Batch* b, const Data* d, Interval* v, bint slopes) noexcept nogil:
    cdef int j, depth, k = v.process.n_states
    cdef vec inverse
    b.loglik = splat(0.0)
    for depth in range(b.longest):
        take_step(b, d, v, depth, slopes and depth == b.longest - 1)
        b.loglik += b.live * vlog(b.chance / b.chance_given if b.any_given else b.chance)
        if depth < b.longest - 1:
            inverse = if_positive(b.chance, reciprocal(b.chance), splat(0.0))
            for j in range(k):
                b.rows[(depth + 1) * k + j] = b.ended[j] * b.seen[j] * inverse


cdef inline void credit_entries(
    Batch* b, const Data* d, const int* codes, const Rows* rows, vec live, const vec* by_entry
) noexcept nogil:
    cdef const int* entry
    cdef Py_ssize_t i
    cdef int row = -1
    cdef vec here = splat(0.0)
    for i in range(d.n_entries):
        entry = d.entries + 3 * i
        if entry[1] != row:
            row = entry[1]
            here = live * lanes_with(codes, rows, row)
        b.scores[entry[0]] += here * by_entry[entry[2]]


cdef inline void pull_through_move(
    Batch* b, const Data* d, Process* p, Tally* tally
) noexcept nogil:
    cdef vec made
    cdef int e, h
    if tally != NULL:
        open_node(tally)
    for e in range(p.n_edges):
        h = p.hazard_of[e]
        made = b.arrived[p.source[e]] * b.at_end[h].flow * b.column[p.landing[e]]
        credit_flows(&p.hazards[h], &b.at_end[h], &made, 1)
        if tally != NULL:
            tally.moves[h] += made
    if tally != NULL:
        close_node(tally, fetch(d.end, &b.steps))
    pull_through_ending(b, p, b.column, b.scratch)
    copy(b.scratch, b.column, p.n_states)


cdef inline void run_backward(Batch* b, const Data* d, Interval* v, Tally* tally) noexcept nogil:
    """Set `scores`, straight after `run_forward`."""
    cdef Process* p = &v.process
    cdef int j, depth, k = p.n_states
    cdef vec inverse, lost = splat(0.0)
    clear(b.scores, b.n_phi)
    for j in range(k):
        b.column[j] = splat(1.0)
    for depth in range(b.longest - 1, -1, -1):
        if depth < b.longest - 1:
            take_step(b, d, v, depth, True)
        if tally != NULL:
            tally.weight, tally.steps = b.weight * b.live, b.steps.at
        inverse = reciprocal(b.chance)
        for j in range(k):
            b.scratch[j] = b.ended[j] * b.column[j] * inverse
            b.column[j] *= b.seen[j] * inverse
        credit_entries(b, d, d.outcome, &b.steps, b.live, b.scratch)
        if b.any_moves:
            pull_through_move(b, d, p, tally)
        if b.any_given:
            inverse = b.is_given / b.chance_given
            # Rows of P sum to 1, so a constant changes no gradient. This one makes the column
            # count the people who were kept out.
            lost = inverse if tally != NULL else splat(0.0)
            for j in range(k):
                b.column[j] += lost - inverse * b.kept[j]
        backward(v, b.column, tally)
        collect_scores(p, b.scores)
        if b.any_given and depth > 0:
            # A ratio is blind to the scale of its row, which the step before must see.
            for j in range(k):
                b.column[j] += b.is_given - lost
    credit_entries(b, d, d.first, &b.chains, splat(1.0), b.column)
