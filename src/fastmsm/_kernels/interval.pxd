# A row vector over any interval: split it at the cuts, and hand each piece to a propagator.
from libc.math cimport INFINITY

from fastmsm._kernels.convolution cimport (
    Convolution,
    convolution_backward,
    convolution_forward,
    init_convolution,
)
from fastmsm._kernels.exponential cimport (
    Exponential,
    exponential_backward,
    exponential_forward,
    init_exponential,
    set_generator,
    whole_matrix,
)
from fastmsm._kernels.hazards cimport next_break
from fastmsm._kernels.kolmogorov cimport (
    Kolmogorov,
    init_kolmogorov,
    kolmogorov_backward,
    kolmogorov_forward,
    set_purpose,
)
from fastmsm._kernels.lanes cimport clear, copy, if_less, largest, splat, vec, vmax, vmin
from fastmsm._kernels.life_table cimport known_rate
from fastmsm._kernels.process cimport Need, Process, Span, init_process, set_phi
from fastmsm._kernels.tally cimport Tally
from fastmsm._kernels.workspace cimport Workspace, take, take_doubles, take_vecs


cdef enum:  # interface.Propagator
    CONSTANT
    CLOCK
    CONVOLUTION
    KOLMOGOROV
    SEMI_MARKOV


cdef struct Piece:
    Span span
    int number
    vec* row  # at its start


cdef struct Interval:
    Process process
    Exponential exponential
    Convolution convolution
    Kolmogorov kolmogorov
    int chosen  # the layout's propagator
    int method  # the one in force
    int used  # the one that took the latest piece
    int n_cuts
    bint has_breaks  # where some hazard is not smooth, which may differ by lane
    double* bounds  # the cuts, between -inf and inf
    Piece* pieces  # those of the latest interval
    int n_pieces
    vec* scratch
    int missed


cdef inline int init_interval(Interval* v, Workspace* space, object layout, object plan) except -1:
    cdef Process* p = &v.process
    cdef int i, most = (len(plan.cuts) + 1) * (plan.most_breaks + 1)
    cdef vec* rows
    init_process(p, space, layout, plan)
    v.chosen, v.n_cuts, v.has_breaks = layout.propagator, len(plan.cuts), plan.most_breaks > 0
    if v.chosen == CONSTANT or v.chosen == CLOCK:
        init_exponential(&v.exponential, space, p)
    if v.chosen == CONVOLUTION:
        init_convolution(&v.convolution, space, p, layout.root, plan.gauss_rule)
    if v.chosen != CONSTANT:
        init_kolmogorov(&v.kolmogorov, space, p, plan, layout.tolerance)
    v.bounds = take_doubles(space, [-INFINITY, *plan.cuts, INFINITY])
    v.pieces, rows = <Piece*> take(space, most * sizeof(Piece)), take_vecs(space, most * p.n_states)
    for i in range(most):
        v.pieces[i].row = rows + i * p.n_states
    v.scratch = take_vecs(space, 2 * p.n_states)
    return 0


cdef inline void begin(Interval* v, const double* phi, bint tallying) noexcept nogil:
    """Take new parameters. Only collocation knows when the moves under varying hazards happen."""
    set_phi(&v.process, phi)
    v.method = KOLMOGOROV if tallying and v.chosen != CONSTANT else v.chosen
    v.missed = 0
    set_purpose(&v.kolmogorov, &v.process, tallying)
    v.convolution.grids_fit = False


cdef inline void split(Interval* v, vec start, vec end) noexcept nogil:
    cdef vec low, high, stop
    cdef double latest
    cdef int i, h
    v.n_pieces = 0
    for i in range(v.n_cuts + 1):
        low, stop = vmax(start, splat(v.bounds[i])), vmin(end, splat(v.bounds[i + 1]))
        while True:
            high = stop
            for h in range(v.process.n_hazards if v.has_breaks else 0):
                high = vmin(high, next_break(&v.process.hazards[h], low))
            latest = largest(if_less(low, high, high, splat(-INFINITY)))
            if latest == -INFINITY:
                break
            v.pieces[v.n_pieces].number = i
            v.pieces[v.n_pieces].span.start = if_less(low, high, low, splat(latest))
            v.pieces[v.n_pieces].span.end = if_less(low, high, high, splat(latest))
            v.n_pieces, low = v.n_pieces + 1, high
            if not v.has_breaks:
                break


cdef inline void cross_piece(
    Interval* v, int i, const Need* need, bint slopes, vec* out
) noexcept nogil:
    cdef Process* p = &v.process
    cdef Piece* piece = &v.pieces[i]
    cdef Need everything
    cdef bint done = False
    cdef int h
    if i < v.n_pieces - 1:
        everything.weights, everything.every_state = NULL, True
        need = &everything
    if v.n_cuts:
        for h in range(p.n_hazards):
            p.hazards[h].active = p.hazards[h].opens <= v.bounds[piece.number] < p.hazards[h].closes
    for h in range(p.n_hazards if v.has_breaks else 0):
        if p.hazards[h].constant and p.hazards[h].breaks != NULL:
            p.hazards[h].factor = known_rate(&p.hazards[h], piece.span.start)
    v.used = v.method
    if v.method == CONSTANT or v.method == CLOCK:
        done = exponential_forward(&v.exponential, p, &piece.span, slopes, piece.row, out)
    elif v.method == CONVOLUTION:
        done = convolution_forward(&v.convolution, p, &piece.span, need, slopes, piece.row, out)
    if not done and v.method != CONSTANT:
        v.used = KOLMOGOROV
        done = kolmogorov_forward(&v.kolmogorov, p, &piece.span, need, slopes, piece.row, out)
    v.missed += not done


cdef inline void forward(
    Interval* v, vec start, vec end, const Need* need, bint slopes, const vec* row, vec* out
) noexcept nogil:
    """out = row P(start, end). With `slopes`, `backward` may follow."""
    cdef int i, k = v.process.n_states
    split(v, start, end)
    copy(row, out, k)
    for i in range(v.n_pieces):
        copy(out, v.pieces[i].row, k)
        cross_piece(v, i, need, slopes and i == v.n_pieces - 1, out)


cdef inline void backward(Interval* v, vec* column, Tally* tally) noexcept nogil:
    """Add the gradient of row P column to the hazards, and replace `column` by P column."""
    cdef Process* p = &v.process
    cdef Piece* piece
    cdef int i
    for i in range(v.n_pieces - 1, -1, -1):
        piece = &v.pieces[i]
        if i < v.n_pieces - 1:  # the propagators remember one piece only
            cross_piece(v, i, NULL, True, v.scratch)
        if v.used == KOLMOGOROV:
            kolmogorov_backward(&v.kolmogorov, p, &piece.span, column, v.scratch, tally)
        elif v.used == CONVOLUTION:
            convolution_backward(&v.convolution, p, piece.row, column, v.scratch)
        else:
            exponential_backward(
                &v.exponential, p, &piece.span, piece.row, column, v.scratch, tally
            )
        copy(v.scratch, column, p.n_states)


cdef inline const vec* matrix(Interval* v, vec start, vec end, vec* room) noexcept nogil:
    """All of P(start, end), in `room` or elsewhere."""
    cdef Process* p = &v.process
    cdef Need need
    cdef double bound
    cdef int r, k = p.n_states
    split(v, start, end)
    if not (v.n_cuts or v.has_breaks) and v.n_pieces == 1 and v.method <= CLOCK:
        bound = set_generator(&v.exponential, p, &v.pieces[0].span, False)
        if not v.exponential.slowed:
            return whole_matrix(&v.exponential, p, bound)
    need.weights, need.every_state = NULL, True
    for r in range(k):
        clear(v.scratch, k)
        v.scratch[r] = splat(1.0)
        forward(v, start, end, &need, False, v.scratch, room + r * k)
    return room
