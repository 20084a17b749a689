# Memory for one history's working, handed out without the GIL and taken back all at once.
from libc.string cimport memset

from fastmsm._kernels.lanes cimport LANES, vec
from fastmsm._kernels.workspace cimport Workspace, take


cdef struct Arena:
    Workspace* space
    char* block  # the largest so far; the smaller ones live on in the workspace
    size_t size
    size_t used


cdef inline void* lend(Arena* arena, size_t size) except NULL nogil:
    size = (size + 63) & ~(<size_t> 63)
    if arena.used + size >= arena.size:
        with gil:
            arena.block = <char*> take(arena.space, 2 * (arena.size + size) + 65536)
        arena.size, arena.used = 2 * (arena.size + size) + 65536, 0
    arena.used += size
    return arena.block + arena.used - size


cdef inline void* lend_cleared(Arena* arena, size_t size) except NULL nogil:
    return memset(lend(arena, size), 0, size)


cdef inline double* lend_doubles(Arena* arena, int count) except NULL nogil:
    """Followed by a vector of zeros, so that loops over vectors may overrun."""
    cdef double* out = <double*> lend(arena, (count + LANES) * sizeof(double))
    memset(out + count, 0, LANES * sizeof(double))
    return out


cdef inline double* lend_zeros(Arena* arena, int count) except NULL nogil:
    return <double*> lend_cleared(arena, (count + LANES) * sizeof(double))


cdef inline void store(double* out, vec value) noexcept nogil:
    (<vec*> out)[0] = value


cdef inline int vectors_in(int count) noexcept nogil:
    return (count + LANES - 1) // LANES
