"""Fast multi-state models of disease, fitted without tuning."""

from fastmsm import datasets, distributed  # noqa: F401 (it lets a model bind to partitions)
from fastmsm._version import __version__
from fastmsm.api import Model, load
from fastmsm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    ModelError,
)
from fastmsm.io import read_table
from fastmsm.model.families import Piecewise
from fastmsm.model.records.outcomes import Binomial, Categorical
from fastmsm.results.compare import compare
from fastmsm.results.fit import Fit
from fastmsm.results.pooling import pool
from fastmsm.simulation.study.running import simulation_study
from fastmsm.studies.cross_section.study import CrossSection
from fastmsm.studies.panel.study import Panel
from fastmsm.studies.paths.study import Paths

__all__ = [
    "Binomial",
    "Categorical",
    "ConvergenceWarning",
    "CrossSection",
    "DataError",
    "DataWarning",
    "Fit",
    "IdentifiabilityWarning",
    "Model",
    "ModelError",
    "Panel",
    "Paths",
    "Piecewise",
    "__version__",
    "compare",
    "datasets",
    "load",
    "pool",
    "read_table",
    "simulation_study",
]
