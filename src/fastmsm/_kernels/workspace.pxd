# A kernel's scratch memory, taken once and freed together, and its watch for Ctrl-C.
from libc.stdint cimport uintptr_t
from libc.stdlib cimport free, malloc

from fastmsm._kernels.lanes cimport vec


cdef struct Workspace:
    void* newest  # each allocation begins with the address of the one before
    double effort  # vector operations since the last poll, roughly
    bint interrupted
    void* owner
    bint (*poll)(void* owner) noexcept nogil


cdef inline void* take(Workspace* space, size_t size) except NULL:
    """Uninitialised memory that starts on a cache line."""
    cdef void** block = <void**> malloc(size + 64 + sizeof(void*))
    if block == NULL:
        raise MemoryError(f"no room for {size} bytes of scratch space")
    block[0] = space.newest
    space.newest = block
    return <void*> ((<uintptr_t> (block + 1) + 63) & ~(<uintptr_t> 63))


cdef inline vec* take_vecs(Workspace* space, size_t count) except NULL:
    return <vec*> take(space, count * sizeof(vec))


cdef inline int* take_ints(Workspace* space, object values) except NULL:
    cdef int* out = <int*> take(space, len(values) * sizeof(int))
    cdef Py_ssize_t i
    for i, value in enumerate(values):
        out[i] = value
    return out


cdef inline double* take_doubles(Workspace* space, object values) except NULL:
    cdef double* out = <double*> take(space, len(values) * sizeof(double))
    cdef Py_ssize_t i
    for i, value in enumerate(values):
        out[i] = value
    return out


cdef inline void release(Workspace* space) noexcept nogil:
    cdef void* block
    while space.newest != NULL:
        block = space.newest
        space.newest = (<void**> block)[0]
        free(block)


cdef inline bint must_stop(Workspace* space, double effort) noexcept nogil:
    """Count work done, and poll after some tens of milliseconds of it."""
    space.effort += effort
    if space.effort > 2e7 and not space.interrupted:
        space.effort = 0
        space.interrupted = space.poll(space.owner)
    return space.interrupted
