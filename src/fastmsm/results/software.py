"""The versions that a methods section and a saved fit record."""

from __future__ import annotations

import platform

import numpy as np
import pandas as pd
import scipy

from fastmsm._version import __version__


def software_versions() -> dict[str, str]:
    return {
        "fastmsm": __version__,
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "pandas": pd.__version__,
    }
