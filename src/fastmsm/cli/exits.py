"""Exit codes. Scripts rely on them."""

from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    FAILED = 1  # for a cause other than the input
    BAD_INPUT = 2  # the same as typer's, for an unknown flag
    NOT_CONVERGED = 3
    INTERRUPTED = 130
