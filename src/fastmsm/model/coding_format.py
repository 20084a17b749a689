"""A coding of covariates as JSON, for saved fits and for estimates that are handed on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fastmsm.model.covariates import Coding, Formulas, texts_of
from fastmsm.type_checks import Entry, field_of

_LEVELS = dict[str, list[str | float | bool]]


def coding_as_plain(coding: Coding) -> Entry:
    return {
        "levels": coding.levels,
        "formulas": {
            text: {
                "columns": names,
                "categories": coding.categories.get(text, {}),
                "constants": {k: _tagged(v) for k, v in coding.constants.get(text, {}).items()},
            }
            for text, names in coding.names.items()
        },
        "redundant": coding.redundant,
        "sums_are_or": coding.sums_are_or,
    }


def coding_from_plain(entry: Entry, formulas: Formulas) -> Coding:
    """That of these formulas. A ValueError if one is missing."""
    coding = Coding(tuple(formulas), field_of(entry, "levels", _LEVELS))
    for text in texts_of(formulas):
        learned = field_of(field_of(entry, "formulas", dict[str, Entry]), text, Entry)
        constants = field_of(learned, "constants", dict[str, Entry])
        coding.names[text] = field_of(learned, "columns", list[str])
        coding.categories[text] = field_of(learned, "categories", _LEVELS)
        coding.constants[text] = {call: _untagged(state) for call, state in constants.items()}
    coding.redundant = field_of(entry, "redundant", list[str])
    coding.sums_are_or = field_of(entry, "sums_are_or", bool)
    return coding


def _tagged(value: Any) -> Any:
    """A transform's constants as JSON, with a tag on what JSON has no form for."""
    if isinstance(value, np.ndarray):
        return {"array": _tagged(value.tolist())}
    if isinstance(value, np.generic):
        return _tagged(value.item())
    if isinstance(value, dict):
        return {"mapping": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_tagged(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": str(value)}
    return value


def _untagged(value: Any) -> Any:
    match value:
        case {"array": items}:
            return np.array(_untagged(items), dtype=float)
        case {"mapping": pairs}:
            return {_untagged(key): _untagged(item) for key, item in pairs}
        case {"number": text}:
            return float(text)
        case list():
            return [_untagged(item) for item in value]
    return value
