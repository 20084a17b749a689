"""One number that tells data sets apart, and from which no row can be recovered.

It is the weighted sum of a hash of each unit, so it ignores the order of rows and whether like
people are counted or listed, and those of partitions add up.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.collapse import mix_in
from fastmsm._kernels.interface import Floats

Hashes = NDArray[np.uint64]


def label_hashes(labels: Iterable[str]) -> Hashes:
    """The same on every machine and in every run."""
    digests = (hashlib.blake2b(s.casefold().encode(), digest_size=8).digest() for s in labels)
    return np.frombuffer(b"".join(digests), "<u8")


def mixed(hashes: Hashes, *columns: NDArray[Any]) -> Hashes:
    """`hashes`, changed in place by each column of numbers."""
    for column in columns:
        values = np.asarray(column, float)
        is_whole = values.shape == hashes.shape
        mix_in(hashes, values if is_whole else np.broadcast_to(values, hashes.shape))
    return hashes


def fingerprint_of(hashes: Hashes, weight: Floats) -> float:
    """From each unit's hash."""
    return float((hashes.view(np.int64) * weight).sum()) / 2**64 + float(weight.sum()) / 2


def are_alike(first: float, second: float) -> bool:
    """Whether two fingerprints differ by no more than the order of their sums can make them."""
    return math.isclose(first, second, rel_tol=1e-13)
