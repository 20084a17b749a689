"""A fit's estimates as users get them, and the checks when they hand them back."""

from __future__ import annotations

import json
import re

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import DataWarning, listing, warn
from fastmsm.model.coding_format import coding_as_plain
from fastmsm.model.covariates import Coding
from fastmsm.model.formulas import parse_formula
from fastmsm.model.parameters import LOG_OF_ZERO, Parameters
from fastmsm.model.provenance import KEY, fits_a_float
from fastmsm.type_checks import Entry

_LOG_OF_TOO_LARGE = 700.0
_LOG_OF_A_LONG_TIME = 12.0  # over 400 years, in days


def estimates_as_series(parameters: Parameters, x: Floats) -> pd.Series[float]:
    """By name, with their provenance if they need any."""
    index = pd.Index(parameters.names, name="parameter")
    estimates = pd.Series(parameters.to_values(x)[parameters.slots], index, name="estimate")
    if text := _provenance_text(parameters, x):
        estimates.attrs[KEY] = text
    return estimates


def remember(parameters: Parameters, x: Floats, fixed: Flags) -> None:
    """Let the model know these estimates again, in whatever form they come back."""
    if text := _provenance_text(parameters, x):
        values, own = parameters.as_mapping(x), parameters.names_of(~fixed)
        # A value on a bound is a round one, which anybody might type.
        marks = {
            (name, values[name]) for name in own if values[name] != float(f"{values[name]:.9g}")
        }
        parameters.model.fitted.append((frozenset(marks), text))


def _provenance_text(parameters: Parameters, x: Floats) -> str:
    coding, values = parameters.coding, parameters.to_values(x)
    logs = {
        p.name: (str(values[p.slot]), x[p.slot])
        for p in parameters.by_name.values()
        if p.kind == "rate" and x[p.slot] != LOG_OF_ZERO and not fits_a_float(values[p.slot])
    }
    families = {m.name: m.family.spec for m in parameters.model.transitions if m.family.breaks}
    learned = [*coding.categories.values(), *coding.constants.values()]
    if not (logs or families or any(learned)):
        return ""
    return json.dumps({"coding": coding_as_plain(coding), "logs": logs, "families": families})


def _tied(parameters: Parameters, x: Floats, columns: set[str]) -> list[str]:
    """The given parameters whose meaning hangs on how these columns are coded."""
    listed = parameters.by_name.values()
    effects = [p for p in listed if p.column in columns and x[p.slot] != 0]
    targets = {p.acts_on for p in effects}
    moves = {p.transition for p in effects if p.acts_on not in parameters.by_name}
    levels = [p for p in listed if p.transition in moves and p.kind not in ("shape", "effect")]
    tied = levels + [p for p in listed if p.name in targets]
    # A slope is the same about any centre.
    tied += [p for p in effects if not re.fullmatch(r"center\([^()]*\)", p.column)]
    return [p.name for p in tied if not np.isnan(x[p.slot]) and x[p.slot] != LOG_OF_ZERO]


def warn_if_relearned(parameters: Parameters, x: Floats, where: str) -> None:
    """For values of unknown provenance, with NaN where none is given."""
    for text, names in parameters.coding.names.items():
        calls = parse_formula(text).learned_calls
        columns = {name for name in names if any(f"{call}(" in name for call in calls)}
        if tied := _tied(parameters, x, columns):
            warn(
                f"{where}: the formula {text!r} takes its centre, scale or knots from these data, "
                f"so {listing(tied)} may not mean what they did elsewhere. Pass fit.params as it "
                "is, or write the constants out, as in 'I(age - 60)'.",
                DataWarning,
            )


def warn_of_lost_rates(parameters: Parameters, x: Floats, z: Floats) -> None:
    """A rate given as 0 beside a factor past a float's range was too small to write, not 0."""
    listed, columns = parameters.by_name.values(), parameters.coding.columns
    for level in (p for p in listed if p.kind == "rate" and x[p.slot] == LOG_OF_ZERO):
        own = [p for p in listed if p.transition == level.transition >= 0]
        effects = (p for p in own if p.column and p.acts_on not in parameters.by_name)
        factor = sum(x[p.slot] * z[columns.index(p.column)] for p in effects)
        shapes = [parameters.to_values(x)[p.slot] for p in own if p.slope_of == "log time"]
        if np.any(factor + _LOG_OF_A_LONG_TIME * sum(shapes) > _LOG_OF_TOO_LARGE):
            warn(
                f"params: {level.name} is 0, so that move never happens. If it is an estimate that "
                "was too small for a float, predict from the fit or from fit.params as it is.",
                DataWarning,
            )


def needs_own_coding(parameters: Parameters, x: Floats, own: Coding) -> bool:
    """Whether the given values, fitted under `own`, would mean something else here."""
    here, there = (coding_as_plain(coding)["formulas"] for coding in (parameters.coding, own))
    differing = [here[text] for text in here if not _keeps_meanings(here[text], there[text])]
    return bool(_tied(parameters, x, {name for entry in differing for name in entry["columns"]}))


def _keeps_meanings(here: Entry, there: Entry) -> bool:
    """Levels may come and go where each is set against the same first one."""
    if here["constants"] != there["constants"]:
        return False
    return all(
        levels == (others := there["categories"].get(factor, []))
        or (levels[:1] == others[:1] and any(f"{factor}[T." in name for name in here["columns"]))
        for factor, levels in here["categories"].items()
    )
