# Where the backward pass leaves the E-step: expected moves and time at risk, by step and by node.
from libc.stdint cimport intptr_t

from fastmsm._kernels.lanes cimport LANES, clear, lane, vabs, vec


cdef struct Tally:
    vec weight  # 0 in lanes with no step
    vec* moves  # by hazard, at the node in hand
    vec* load
    const intptr_t* steps
    int n_hazards
    int n_states
    double* step_moves
    double* step_time
    double* step_state
    double* first_state
    # Nodes past `capacity` are counted and not kept, so that the caller can ask again.
    Py_ssize_t capacity
    Py_ssize_t count
    int* node_step
    double* node_time
    double* node_moves
    double* node_load


cdef inline void open_node(Tally* tally) noexcept nogil:
    clear(tally.moves, tally.n_hazards)
    clear(tally.load, tally.n_hazards)


cdef inline void close_node(Tally* tally, vec time) noexcept nogil:
    cdef int i, h, m = tally.n_hazards
    cdef double weight, size
    for i in range(LANES):
        weight, size = lane(tally.weight, i), 0
        for h in range(m):
            size += lane(vabs(tally.moves[h]) + vabs(tally.load[h]), i)
        if weight == 0 or size == 0:
            continue
        for h in range(m):
            tally.step_moves[tally.steps[i] * m + h] += weight * lane(tally.moves[h], i)
        if tally.count < tally.capacity:
            tally.node_step[tally.count] = tally.steps[i]
            tally.node_time[tally.count] = lane(time, i)
            for h in range(m):
                tally.node_moves[tally.count * m + h] = weight * lane(tally.moves[h], i)
                tally.node_load[tally.count * m + h] = weight * lane(tally.load[h], i)
        tally.count += 1


cdef inline void add_time(Tally* tally, int state, vec time) noexcept nogil:
    cdef int i
    for i in range(LANES):
        if lane(tally.weight, i) != 0:
            tally.step_time[tally.steps[i] * tally.n_states + state] += lane(tally.weight * time, i)
