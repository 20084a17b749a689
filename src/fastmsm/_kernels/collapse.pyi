import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.interface import Positions

def distinct_rows(columns: NDArray[np.uint64]) -> tuple[Positions, Positions]:
    """For columns x rows: the first row of each kind, and each row's kind. Bits are compared."""

def mix_in(hashes: NDArray[np.uint64], column: NDArray[np.float64]) -> None:
    """Change each hash by its row's number. Saved fits hold sums of these, so it never changes."""
