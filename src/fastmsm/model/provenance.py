"""What a fit's estimates mean beyond their values, and how that follows them when handed on.

An effect of `center(age)` is tied to the mean of the data that it was fitted to, and a rate may be
too small or too large for a float. `fit.params` holds such facts as JSON in its `attrs`. A dict
can't, so a model also remembers its fits, and knows their estimates by their last digits.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from fastmsm.errors import DataWarning, listing, warn
from fastmsm.model.coding_format import coding_from_plain
from fastmsm.model.covariates import Coding, Formulas, texts_of
from fastmsm.model.families import family_named
from fastmsm.model.structure import Structure

Model = TypeVar("Model", bound=Structure)

KEY = "fastmsm"  # in `attrs`


class Provenance(NamedTuple):
    coding: Coding | None = None  # None if it is not known, or is of other formulas
    logs: Mapping[str, float] = {}  # of the given rates that a float can't hold
    families: Mapping[str, Any] = {}  # by move: the settings that were taken from the data


def fits_a_float(value: float) -> bool:
    """Whether a positive number has kept all its digits."""
    return sys.float_info.min <= value <= sys.float_info.max


def provenance_of(model: Structure, params: Any) -> Provenance:
    """What is known of the fit that these values came from."""
    if not hasattr(params, "items"):
        return Provenance()
    given = {(name, value) for name, value in params.items() if isinstance(value, float)}
    matches = [(own, text) for estimates, text in list(model.fitted) if (own := estimates & given)]
    recognised = set().union(*(own for own, _ in matches))
    texts = {text for own, text in matches if own == recognised}
    if matches and not texts:  # a mixture of several fits, of which `attrs` knows one at most
        texts = {text for _, text in matches}
        if len(texts) > 1:
            return Provenance()
    text = texts.pop() if len(texts) == 1 else getattr(params, "attrs", {}).get(KEY)
    if not isinstance(text, str):
        return Provenance()
    coding, content = _parsed(text, model.formulas)
    logs = {
        name: log
        for name, (shown, log) in content["logs"].items()
        if params.get(name) == float(shown)
    }
    return Provenance(coding, logs, content["families"])


def with_own_knots(model: Model, params: Any, where: str) -> Model:
    """The model with the knots that these values were fitted with, where it leaves them open."""
    moves = [move for move in model.transitions if move.family.needs_times]
    known = provenance_of(model, params).families if moves else {}
    given = [str(name) for name in getattr(params, "keys", list)()]
    moves = [move for move in moves if any(name.startswith(f"{move.name}.") for name in given)]
    if unknown := [move.name for move in moves if move.name not in known]:
        warn(
            f"{where}: the knots of {listing(unknown)} are placed by the data at hand, so these "
            "coefficients may not mean what they did elsewhere. Use fit.model, or give the knots.",
            DataWarning,
        )
    placed = {move.name: family_named(known[move.name]) for move in moves if move.name in known}
    return model.with_families(placed) if placed else model


@lru_cache(maxsize=16)  # the same coding each time, so that a study can reuse its arrays
def _parsed(text: str, formulas: Formulas) -> tuple[Coding | None, dict[str, Any]]:
    content = json.loads(text)
    if not (formulas and content["coding"]["formulas"].keys() >= set(texts_of(formulas))):
        return None, content
    return coding_from_plain(content["coding"], formulas), content
