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
from fastmsm.model.families.proportional import Piecewise
from fastmsm.model.families.spline import Spline
from fastmsm.model.life_table import LifeTable
from fastmsm.model.records.outcomes import Binomial, Categorical
from fastmsm.results.compare import compare
from fastmsm.results.fit import Fit
from fastmsm.results.pooling import pool
from fastmsm.simulation.study.running import simulation_study
from fastmsm.studies.cross_section.study import CrossSection
from fastmsm.studies.panel.aalen_johansen import aalen_johansen
from fastmsm.studies.panel.episodes import Episodes
from fastmsm.studies.panel.event_times import EventTimes
from fastmsm.studies.panel.rounds import Rounds
from fastmsm.studies.panel.study import Panel
from fastmsm.studies.paths.study import Paths

__all__ = [
    "Binomial",
    "Categorical",
    "ConvergenceWarning",
    "CrossSection",
    "DataError",
    "DataWarning",
    "Episodes",
    "EventTimes",
    "Fit",
    "IdentifiabilityWarning",
    "LifeTable",
    "Model",
    "ModelError",
    "Panel",
    "Paths",
    "Piecewise",
    "Rounds",
    "Spline",
    "__version__",
    "aalen_johansen",
    "compare",
    "datasets",
    "load",
    "pool",
    "read_table",
    "simulation_study",
]
