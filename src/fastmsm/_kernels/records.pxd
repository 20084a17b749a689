# The factor of a row given each true state, and its gradient. chains.py says what the arrays are.
from libc.math cimport INFINITY, log
from libc.stdint cimport intptr_t

from fastmsm._kernels.densities cimport Value, log_base, log_density
from fastmsm._kernels.lanes cimport (
    LANES,
    Rows,
    clear,
    fetch,
    gather,
    if_less,
    if_positive,
    load,
    reciprocal,
    splat,
    vabs,
    vec,
    vexp,
    vlog,
    vmax,
    vmin,
)
from fastmsm._kernels.workspace cimport Workspace, take, take_vecs


cdef enum:
    # A state's density is raised to this, in logs and against the likeliest state's, so that it is
    # not taken for impossible. Where that could matter, see log_chains.pxd.
    LEAST_LOG = -400


cdef struct List:
    const int* items
    Py_ssize_t count


cdef struct Record:
    int n_states
    Py_ssize_t n_steps
    const double* given_table
    double* table  # with `entries` added
    List entries
    const int* offsets
    const int* first
    const int* outcome
    const double* phi

    # Chains.terms.
    const double* y
    List values
    List effects
    List mixes
    List own_entries
    List measures
    const double* constants

    # The rows in hand.
    Value* at
    vec* logs  # by state: of the densities
    vec* densities  # as they enter the factor
    vec* factors
    Py_ssize_t room  # of `at`; it must start at 0


cdef inline const double* doubles(object array, Py_ssize_t size) except? NULL:
    """The data of a contiguous array that must have `size` items. The caller keeps it alive."""
    if array.size != size or not array.flags.c_contiguous:
        raise ValueError(f"expected {size} contiguous numbers, not an array of {array.shape}")
    cdef const double[::1] flat = array.reshape(-1)
    return &flat[0] if size else NULL


cdef inline const int* ints(object array, Py_ssize_t size) except? NULL:
    if array.size != size or not array.flags.c_contiguous:
        raise ValueError(f"expected {size} contiguous integers, not an array of {array.shape}")
    cdef const int[::1] flat = array.reshape(-1)
    return &flat[0] if size else NULL


cdef inline int read_list(List* out, object array, int width) except -1:
    out.count = len(array)
    out.items = ints(array, width * out.count) if out.count else NULL
    return 0


cdef inline object read_record(Record* r, Workspace* space, object chains, int n_states):
    """Returns what the caller must keep alive. `r` starts as zeros, and keeps its `space`."""
    terms = chains.terms
    r.n_states, r.n_steps = n_states, len(chains.start)
    read_list(&r.entries, chains.entries, 3)
    table = chains.table.copy() if r.entries.count else chains.table
    r.given_table = doubles(chains.table, len(table) * n_states)
    r.table = <double*> (doubles(table, table.size) if r.entries.count else r.given_table)
    r.offsets = ints(chains.offsets, len(chains.first) + 1)
    r.first, r.outcome = ints(chains.first, len(chains.first)), ints(chains.outcome, r.n_steps)
    r.values.count = r.effects.count = r.mixes.count = r.own_entries.count = r.measures.count = 0
    if terms is None:
        return table
    if len(chains.y) < terms.n_columns:
        raise ValueError(f"expected {terms.n_columns} columns of records, not {len(chains.y)}")
    r.y = doubles(chains.y, len(chains.y) * r.n_steps)
    read_list(&r.values, terms.values, 2)
    read_list(&r.effects, terms.effects, 3)
    read_list(&r.mixes, terms.mixes, 2)
    read_list(&r.own_entries, terms.entries, 3)
    read_list(&r.measures, terms.measures, 4)
    r.constants = doubles(terms.constants, r.measures.count)
    if r.values.count > r.room:
        r.room, r.at = r.values.count, <Value*> take(space, r.values.count * sizeof(Value))
        r.logs, r.densities = take_vecs(space, n_states), take_vecs(space, n_states)
        r.factors = take_vecs(space, n_states)
    return table


cdef inline bint is_constant(const Record* r) noexcept nogil:
    """Whether no parameter has a part in any factor."""
    return r.entries.count == 0 and r.values.count == 0


cdef inline void set_record_phi(Record* r, const double* phi) noexcept nogil:
    cdef const int* item
    cdef Py_ssize_t i, j
    cdef double base
    cdef bint varies
    r.phi = phi
    for i in range(r.entries.count):
        item = r.entries.items + 3 * i
        r.table[item[1] * r.n_states + item[2]] = r.given_table[item[1] * r.n_states + item[2]]
    for i in range(r.entries.count):
        item = r.entries.items + 3 * i
        r.table[item[1] * r.n_states + item[2]] += phi[item[0]]
    for i in range(r.values.count):
        item = r.values.items + 2 * i
        base = phi[item[0]]
        r.at[i].base, r.at[i].by_phi, r.at[i].varies = base, 1, False
        if item[1]:
            r.at[i].base, r.at[i].by_phi = log(base), 1 / base if base > 0 else 0
        r.at[i].value, r.at[i].linked = splat(base), splat(r.at[i].base)
        r.at[i].slope = splat(0.0)
    for i in range(r.effects.count):
        r.at[r.effects.items[3 * i]].varies = True
    for i in range(r.mixes.count):
        item, varies = r.mixes.items + 2 * i, False
        for j in range(item[0], item[1]):
            varies |= r.at[j].varies
        for j in range(item[0], item[1]):
            r.at[j].varies = varies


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
    const Record* r, const int* codes, const Rows* rows, vec* out
) noexcept nogil:
    """Each lane's row of the table, or row 0 for a negative code."""
    cdef intptr_t cells[LANES]
    cdef int i, k = r.n_states
    if rows.in_a_run and all_alike(codes + rows.at[0]):  # as packing makes most batches
        for i in range(k):
            out[i] = splat(r.table[<intptr_t> max(codes[rows.at[0]], 0) * k + i])
        return
    for i in range(LANES):
        cells[i] = <intptr_t> max(codes[rows.at[i]], 0) * k
    for i in range(k):
        out[i] = gather(r.table + i, cells)


cdef inline vec column(const Record* r, int number, const Rows* steps) noexcept nogil:
    return fetch(r.y + number * r.n_steps, steps)


cdef inline void scale_to_one(Value* members, int count) noexcept nogil:
    cdef vec top = members[0].linked, total = splat(0.0), inverse
    cdef int j
    for j in range(1, count):
        top = vmax(top, members[j].linked)
    for j in range(count):
        members[j].value = vexp(members[j].linked - top)
        total += members[j].value
    inverse, total = reciprocal(total), vlog(total)
    for j in range(count):
        members[j].value *= inverse
        members[j].linked = members[j].linked - top - total


cdef inline void set_values(Record* r, const Rows* steps) noexcept nogil:
    cdef const int* item
    cdef Py_ssize_t i, mixed = 0
    if r.effects.count == 0:
        return
    for i in range(r.values.count):
        r.at[i].linked = splat(r.at[i].base)
    for i in range(r.effects.count):
        item = r.effects.items + 3 * i
        r.at[item[0]].linked += r.phi[item[1]] * column(r, item[2], steps)
    i = 0
    while i < r.values.count:
        item = r.mixes.items + 2 * mixed
        if mixed < r.mixes.count and item[0] == i:
            if r.at[i].varies:
                scale_to_one(r.at + i, item[1] - item[0])
            i, mixed = item[1], mixed + 1
            continue
        if r.at[i].varies:
            r.at[i].value = vexp(r.at[i].linked) if r.values.items[2 * i + 1] else r.at[i].linked
        i += 1


cdef inline void collect_values(Record* r, const Rows* steps, vec* scores) noexcept nogil:
    """Move the slopes that the values gathered to `scores`."""
    cdef const int* item
    cdef Py_ssize_t i, j
    cdef vec total
    for i in range(r.mixes.count):
        item, total = r.mixes.items + 2 * i, splat(0.0)
        for j in range(item[0], item[1]):
            total += r.at[j].slope
        for j in range(item[0], item[1]):
            r.at[j].slope -= total * r.at[j].value
    for i in range(r.effects.count):
        item = r.effects.items + 3 * i
        scores[item[1]] += r.at[item[0]].slope * column(r, item[2], steps)
    for i in range(r.values.count):
        scores[r.values.items[2 * i]] += r.at[i].slope * r.at[i].by_phi
        r.at[i].slope = splat(0.0)


cdef inline void add_own_entries(
    const Record* r, const int* codes, const Rows* rows, vec* out
) noexcept nogil:
    cdef const int* entry
    cdef Py_ssize_t i
    cdef int row = -1
    cdef vec here = splat(0.0)
    for i in range(r.own_entries.count):
        entry = r.own_entries.items + 3 * i
        if entry[1] != row:
            row, here = entry[1], lanes_with(codes, rows, entry[1])
        out[entry[2]] += here * r.at[entry[0]].value


cdef inline void credit_entries(
    Record* r, const int* codes, const Rows* rows, vec live, const vec* by_entry, vec* scores
) noexcept nogil:
    cdef const int* entry
    cdef Py_ssize_t i
    cdef int row = -1
    cdef vec here = splat(0.0)
    for i in range(r.entries.count):
        entry = r.entries.items + 3 * i
        if entry[1] != row:
            row, here = entry[1], live * lanes_with(codes, rows, entry[1])
        scores[entry[0]] += here * by_entry[entry[2]]
    for i in range(r.own_entries.count):
        entry = r.own_entries.items + 3 * i
        if entry[1] != row:
            row, here = entry[1], live * lanes_with(codes, rows, entry[1])
        r.at[entry[0]].slope += here * by_entry[entry[2]] * r.at[entry[0]].value


cdef inline void measure(Record* r, const Rows* steps, const vec* weights) noexcept nogil:
    """Set `logs`, or with `weights` by state, credit the values with their weighted slopes."""
    cdef const int* item
    cdef Py_ssize_t i
    cdef vec y, found, zero = splat(0.0), weight = zero, base = zero, endless = splat(INFINITY)
    cdef int number = -1
    for i in range(r.measures.count):
        item = r.measures.items + 4 * i
        y = column(r, item[3], steps)
        if weights != NULL:
            weight = if_less(vabs(y), endless, weights[item[1]], zero)
        elif item[3] != number:
            number, base = item[3], log_base(item[0], y, r.constants[i])
        found = log_density(item[0], y, r.constants[i], r.at + item[2], weight)
        if weights == NULL:
            r.logs[item[1]] += if_less(vabs(y), endless, found + base, zero)


cdef inline vec row_factors(Record* r, const Rows* steps, vec* out) noexcept nogil:
    """Each state's factor, over the exponential of what is returned. None is above 1."""
    cdef vec top = splat(-INFINITY)
    cdef int j
    read_table(r, r.outcome, steps, out)
    if r.values.count == 0:
        return splat(0.0)
    set_values(r, steps)
    add_own_entries(r, r.outcome, steps, out)
    if r.measures.count == 0:
        return splat(0.0)
    clear(r.logs, r.n_states)
    measure(r, steps, NULL)
    for j in range(r.n_states):
        top = if_positive(out[j], vmax(r.logs[j], top), top)
    for j in range(r.n_states):
        r.densities[j] = vexp(vmin(vmax(r.logs[j] - top, splat(LEAST_LOG)), splat(0.0)))
        r.factors[j] = out[j]
        out[j] *= r.densities[j]
    return top


cdef inline void credit_row(
    Record* r, const Rows* steps, vec live, vec* by_factor, vec* scores
) noexcept nogil:
    """Follows `row_factors`. `by_factor` is by what that put out, and is overwritten."""
    cdef int j
    for j in range(r.n_states if r.measures.count else 0):
        by_factor[j] = if_positive(live, by_factor[j] * r.densities[j], splat(0.0))
    credit_entries(r, r.outcome, steps, live, by_factor, scores)
    if r.measures.count:
        for j in range(r.n_states):
            by_factor[j] *= r.factors[j]
        measure(r, steps, by_factor)
    if r.values.count:
        collect_values(r, steps, scores)


cdef inline Rows first_steps(const Record* r, const Rows* chains) noexcept nogil:
    cdef Rows steps
    cdef int i
    steps.in_a_run = False
    for i in range(LANES):
        steps.at[i] = r.offsets[chains.at[i]]
    return steps


cdef inline void first_factors(Record* r, const Rows* chains, vec* out) noexcept nogil:
    """The vectors that these chains start from."""
    cdef Rows steps
    read_table(r, r.first, chains, out)
    if r.own_entries.count:
        steps = first_steps(r, chains)
        set_values(r, &steps)
        add_own_entries(r, r.first, chains, out)


cdef inline void credit_first(
    Record* r, const Rows* chains, const vec* by_factor, vec* scores
) noexcept nogil:
    cdef Rows steps
    if r.own_entries.count:
        steps = first_steps(r, chains)
        set_values(r, &steps)
    credit_entries(r, r.first, chains, splat(1.0), by_factor, scores)
    if r.own_entries.count:
        collect_values(r, &steps, scores)
