"""What writing and reading a saved fit agree on."""

from __future__ import annotations

import hashlib
import json
import platform
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from fastmsm._version import __version__
from fastmsm.estimation.solution import Solution
from fastmsm.model.parameters import Parameters
from fastmsm.results.data_summary import DataSummary
from fastmsm.studies.base import DataFacts

NAME = "fastmsm fit"
# Readers ignore keys that they don't know. Raise this only if that would give a wrong answer.
VERSION = 2
FLAGS = ("fixed", "on_bound", "unidentified")


class Saved(NamedTuple):
    """All that a file holds."""

    solution: Solution
    facts: DataFacts
    warnings: list[str]
    data_summary: DataSummary | None
    versions: dict[str, str]  # of the software that made the fit


def software_versions() -> dict[str, str]:
    return {
        "fastmsm": __version__,
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "pandas": pd.__version__,
    }


def checksum(content: dict[str, Any]) -> str:
    """Of all but the checksum itself, whatever the layout, order of keys or spelling of numbers."""
    rest = {key: value for key, value in content.items() if key != "checksum"}
    uniform = json.loads(json.dumps(rest), parse_int=float)
    text = json.dumps(uniform, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def scales_of(parameters: Parameters) -> list[str]:
    """By slot: the scale of the working values and of their covariance."""
    scales = np.select(
        [parameters.is_logged, parameters.is_probability], ["log", "logit"], "identity"
    )
    return [str(scale) for scale in scales]
