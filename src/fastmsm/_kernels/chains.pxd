# The log-likelihood of a batch of chains, one to a lane, and its gradient by the adjoint.
# chains.py gives the sums. Vectors are rescaled at each step, so that their sums don't underflow.
from libc.stdint cimport intptr_t
from libc.string cimport memset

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
    if_positive,
    lane,
    load,
    reciprocal,
    set_run,
    splat,
    vec,
    vlog,
    vmin,
)
from fastmsm._kernels.process cimport Need, Process, collect_scores, hazards_at, set_covariates
from fastmsm._kernels.records cimport (
    Record,
    add_own_entries,
    all_alike,
    credit_entries,
    credit_first,
    credit_row,
    doubles,
    first_factors,
    ints,
    is_constant,
    read_record,
    read_table,
    row_factors,
)
from fastmsm._kernels.tally cimport Tally, close_node, open_node
from fastmsm._kernels.workspace cimport Workspace, take, take_vecs


cdef enum:  # interface.Ending
    VISIT = 1
    MOVE = 2


cdef struct Data:
    # chains.Chains.
    Record* record
    Py_ssize_t n_chains
    Py_ssize_t n_steps
    const int* offsets
    const int* first
    const double* weight
    const double* start
    const double* end
    const int* outcome
    const int* given
    const int* ending
    const double* z
    int longest  # of any chains yet


cdef struct Batch:
    vec weight
    vec loglik
    vec* scores
    int n_phi
    Rows chains  # spare lanes have weight 0
    int longest
    vec* rows  # the vector before each step
    vec surprise  # the sum of the logs of the steps' chances, of those under 1

    # The step in hand. A lane whose chain is over stands still and sees nothing.
    vec live
    vec visits
    vec moves
    vec is_given
    vec chance  # of the outcome, over the exponential of `log_scale`
    vec log_scale
    vec chance_given
    Rows steps
    bint any_moves
    bint any_given
    vec* seen  # the factor
    vec* kept  # table[given]
    vec* arrived  # p
    vec* ended  # q
    vec* column
    vec* scratch
    vec* square  # states x (states + 3), for log_chains.pxd
    Point* at_end


cdef inline int init_batch(Batch* b, Workspace* space, const Process* p, int n_phi) except -1:
    cdef int k = p.n_states
    b.n_phi, b.scores = n_phi, take_vecs(space, n_phi)
    b.seen, b.kept, b.arrived = take_vecs(space, k), take_vecs(space, k), take_vecs(space, k)
    b.ended, b.column, b.scratch = take_vecs(space, k), take_vecs(space, k), take_vecs(space, k)
    b.square = take_vecs(space, k * (k + 3))
    b.at_end = <Point*> take(space, p.n_hazards * sizeof(Point))
    return 0


cdef inline object read_chains(Data* d, Batch* b, Workspace* space, object chains, int k):
    """Returns what the caller must keep alive. `d` starts as zeros, and the caller sets its z."""
    cdef Py_ssize_t i, n = len(chains.first), steps = len(chains.start)
    cdef int longest = 1
    if d.record == NULL:
        d.record = <Record*> memset(take(space, sizeof(Record)), 0, sizeof(Record))
    table = read_record(d.record, space, chains, k)
    d.n_chains, d.n_steps, d.weight = n, steps, doubles(chains.weight, n)
    d.offsets, d.first, d.outcome = d.record.offsets, d.record.first, d.record.outcome
    d.start, d.end = doubles(chains.start, steps), doubles(chains.end, steps)
    d.given, d.ending = ints(chains.given, steps), ints(chains.ending, steps)
    for i in range(n if steps > n else 0):
        longest = max(longest, d.offsets[i + 1] - d.offsets[i])
    if longest > d.longest:
        b.rows, d.longest = take_vecs(space, 2 * longest * k), 2 * longest
    return table


cdef inline void set_weights(Batch* b, const Data* d, Py_ssize_t first) noexcept nogil:
    cdef int i
    set_run(&b.chains, first, d.n_chains)
    b.longest, b.weight = 1, fetch(d.weight, &b.chains)
    for i in range(min(d.n_chains - first, LANES), LANES):
        (<double*> &b.weight)[i] = 0


cdef inline void open_batch(Batch* b, const Data* d, Py_ssize_t first) noexcept nogil:
    cdef int i
    set_weights(b, d, first)
    if d.n_steps > d.n_chains:
        for i in range(LANES):
            b.longest = max(b.longest, d.offsets[b.chains.at[i] + 1] - d.offsets[b.chains.at[i]])
    first_factors(d.record, &b.chains, b.rows)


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
    b.log_scale = row_factors(d.record, &b.steps, b.seen)
    for j in range(k if depth else 0):
        b.seen[j] = if_positive(b.live, b.seen[j], splat(1.0))
    if b.any_given:
        read_table(d.record, d.given, &b.steps, b.kept)
        add_own_entries(d.record, d.given, &b.steps, b.kept)


cdef inline void pull_through_ending(
    const Batch* b, const Process* p, const vec* column, vec* out
) noexcept nogil:
    cdef int j, e
    for j in range(p.n_states):
        out[j] = b.visits * column[j]
    for e in range(p.n_edges):
        out[p.source[e]] += b.at_end[p.hazard_of[e]].flow * column[p.landing[e]]


cdef inline void carry(
    Batch* b, const Data* d, Interval* v, const vec* row, bint is_last, bint slopes
) noexcept nogil:
    """Take a vector through the step that is loaded."""
    cdef Process* p = &v.process
    cdef int j, e, k = p.n_states
    cdef vec start, end
    cdef Need need
    start, end = fetch(d.start, &b.steps), fetch(d.end, &b.steps)
    need.weights, need.every_state = b.seen, b.any_given
    if b.any_moves:
        hazards_at(p, if_positive(b.moves, end, splat(1.0)), slopes, b.at_end)
        for j in range(p.n_hazards):
            b.at_end[j].flow = if_positive(b.moves, b.at_end[j].flow, splat(0.0))
        pull_through_ending(b, p, b.seen, b.scratch)
        need.weights = b.scratch
    if not is_last:  # later records may turn any state into the one that matters
        need.weights, need.every_state = NULL, True
    forward(v, start, if_positive(b.live, end, start), &need, slopes, row, b.arrived)
    for j in range(k):
        b.ended[j] = b.visits * b.arrived[j]
    if b.any_moves:
        for e in range(p.n_edges):
            b.ended[p.landing[e]] += b.arrived[p.source[e]] * b.at_end[p.hazard_of[e]].flow
    b.chance = dot(b.ended, b.seen, k)
    if b.any_given:
        b.chance_given = if_positive(b.is_given, dot(b.arrived, b.kept, k), splat(1.0))


cdef inline void take_step(
    Batch* b, const Data* d, Interval* v, int depth, bint slopes
) noexcept nogil:
    load_step(b, d, &v.process, depth)
    carry(b, d, v, b.rows + depth * v.process.n_states, depth == b.longest - 1, slopes)


cdef inline void run_forward(Batch* b, const Data* d, Interval* v, bint slopes) noexcept nogil:
    cdef int j, depth, k = v.process.n_states
    cdef vec inverse, term
    b.loglik = b.surprise = splat(0.0)
    for depth in range(b.longest):
        take_step(b, d, v, depth, slopes and depth == b.longest - 1)
        term = b.live * vlog(b.chance / b.chance_given if b.any_given else b.chance)
        b.loglik += term + if_positive(b.live, b.log_scale, splat(0.0))
        b.surprise += vmin(term, splat(0.0))
        if depth < b.longest - 1:
            inverse = if_positive(b.chance, reciprocal(b.chance), splat(0.0))
            for j in range(k):
                b.rows[(depth + 1) * k + j] = b.ended[j] * b.seen[j] * inverse


cdef inline void tally_states(
    double* out, const Rows* rows, vec weight, const vec* chances, const vec* slopes, int k
) noexcept nogil:
    """A chance times the log-likelihood's slope by it is that state's chance given all the data."""
    cdef int i, j
    for i in range(LANES):
        for j in range(k if lane(weight, i) != 0 else 0):
            out[rows.at[i] * k + j] = lane(weight * chances[j] * slopes[j], i)


cdef inline void credit_given(Batch* b, const Data* d, vec inverse) noexcept nogil:
    """For a step whose chance was divided by 1 / `inverse`. `credit_row` must follow."""
    if not is_constant(d.record):
        credit_entries(d.record, d.given, &b.steps, -inverse, b.arrived, b.scores)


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
        if tally != NULL:
            tally_states(tally.step_state, &b.steps, tally.weight, b.seen, b.scratch, k)
        if b.any_given:
            credit_given(b, d, b.is_given / b.chance_given)
        credit_row(d.record, &b.steps, b.live, b.scratch, b.scores)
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
    if tally != NULL:
        tally_states(tally.first_state, &b.chains, b.weight, b.rows, b.column, k)
    credit_first(d.record, &b.chains, b.column, b.scores)
