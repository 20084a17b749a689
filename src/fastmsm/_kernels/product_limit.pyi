from fastmsm._kernels.interface import Floats, Positions

def product_limit(
    shares: Floats,
    covariance: Floats,
    offsets: Positions,
    source: Positions,
    target: Positions,
    moved: Floats,
    at_risk: Floats,
    stops: Positions,
) -> tuple[Floats, Floats]:
    """stops x states: the shares and their variances after each rising number of steps.

    Step i has the distinct moves from `offsets[i]` up to `offsets[i + 1]`. `moved` and `at_risk`
    are 2 x moves: sums of weights, and of their squares. `shares` and `covariance` are changed.
    """
