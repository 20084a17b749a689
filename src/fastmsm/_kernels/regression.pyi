from fastmsm._kernels.interface import Floats, Hazards, Ints

def poisson_sums(
    hazards: Hazards,
    hazard: int,
    before: Floats,
    moves: Floats,
    load: Floats,
    z: Floats,
    terms: Ints,
) -> tuple[float, Floats, Floats]:
    """The sum over nodes of `moves * log(r) - load * (r - 1)`, its gradient and its information.

    r is the hazard over `before`. The derivative of its log by each of the `terms` is one of
    `hazards.slopes` times one of the rows of z. In either place, -1 stands for 1.
    """
