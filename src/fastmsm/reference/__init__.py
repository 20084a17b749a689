"""The kernel interface in plain NumPy and SciPy, written to be read.

It shares no code with the compiled engine, so each checks the other, and it is the peer that the
benchmarks are measured against.
"""

from fastmsm.reference.kernel import Kernel

__all__ = ["Kernel"]
