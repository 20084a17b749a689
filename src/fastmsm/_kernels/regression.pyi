from fastmsm._kernels.interface import Floats, Hazards, Ints

def poisson_sums(
    hazards: Hazards,
    hazard: int,
    before: Floats,
    moves: Floats,
    load: Floats,
    z: Floats,
    columns: Ints,
) -> tuple[float, Floats, Floats]:
    """The sum over nodes of `moves * log(r) - load * (r - 1)`, its gradient and its information.

    r is the hazard over `before`. The derivatives are by the log rate, the shape, and then the
    effect of each of z's `columns`.
    """
