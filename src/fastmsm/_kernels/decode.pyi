from fastmsm._kernels.interface import Floats, Ints

def forward(offsets: Ints, first: Floats, links: Floats) -> Floats:
    """steps x states: the log chance of the records so far and each state after each step."""

def smooth(offsets: Ints, first: Floats, links: Floats) -> Floats:
    """steps x states: the chance of each state after each step. NaN in an impossible chain."""

def likeliest(offsets: Ints, first: Floats, links: Floats) -> Ints:
    """The state after each step on the likeliest route. -1 in an impossible chain."""
