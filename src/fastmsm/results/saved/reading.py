"""JSON becomes a fit. A file is only data: its formulas meet the same check as typed ones."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm._version import __version__
from fastmsm.errors import DataError, listing
from fastmsm.estimation.newton import Iteration
from fastmsm.estimation.solution import Solution
from fastmsm.io.source import FilePath, read_bytes
from fastmsm.model.covariates import Coding
from fastmsm.model.parameters import Parameters
from fastmsm.model.structure import Structure
from fastmsm.results.data_summary import Overview
from fastmsm.results.saved.format import FLAGS, NAME, VERSION, Saved, checksum, scales_of, untagged
from fastmsm.studies.base import DataFacts
from fastmsm.type_checks import has_shape

_NUMBER = float | str | None  # "inf" and "-inf" are text, and NaN is null
_LEVELS = dict[str, list[str | float | bool]]
_ENTRY = dict[str, object]
_COUNTED = (["state", "count"], ["path", "count"], ["from", "to", "count"])


def read_fit(path: FilePath, model_class: type[Structure]) -> Saved:
    """What a file holds, or a DataError that says what is wrong with it."""
    name = Path(path).name
    content = _checked_json(read_bytes(path), name)
    try:
        model = _model(_get(content, "model", _ENTRY), model_class)
        coding = _coding(_get(content, "coding", _ENTRY), model)
        initial = _get(content, "initial_states", list[str])
        parameters = Parameters(model, coding, [model.state_index(s, "initial") for s in initial])
        overview = _get(content, "overview", _ENTRY | None)
        saved = Saved(
            _solution(content, parameters),
            _facts(_get(content, "data", _ENTRY)),
            _get(content, "warnings", list[str]),
            None if overview is None else _overview(overview, model),
            _get(content, "software", dict[str, str]),
        )
        if content.get("checksum") != checksum(content):
            raise ValueError("It has changed since it was saved: its checksum is wrong.")
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise _damaged(name, str(error)) from None
    return saved


def _damaged(name: str, cause: str) -> DataError:
    return DataError(f"{name} is damaged. {cause.rstrip('.')}. Use another copy, or fit again.")


def _checked_json(data: bytes, name: str) -> dict[str, Any]:
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        if NAME.encode() in data[:200] or not data.strip():
            raise _damaged(name, f"It is cut short, or is no longer JSON ({error})") from None
        content = None
    if not isinstance(content, dict) or content.get("format") != NAME:
        raise DataError(
            f"{name} is not a saved fit. Make one with fit.save(path), or fastmsm fit --save."
        )
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise _damaged(name, f"Its version is {version!r}")
    if version > VERSION:
        raise DataError(
            f"{name} is in version {version} of the saved format, which is newer than fastmsm "
            f"{__version__} can read (up to {VERSION}). Upgrade fastmsm."
        )
    return content


def _get(entry: dict[str, Any], key: str, shape: Any) -> Any:
    if not has_shape(entry.get(key), shape):
        raise ValueError(f"Its {key!r} is {'of the wrong kind' if key in entry else 'missing'}")
    return entry.get(key)


def _numbers(entry: dict[str, Any], key: str, *lengths: int) -> Floats:
    """An array with these lengths, of which the first may be -1 for any."""
    shape: Any = _NUMBER
    for _ in lengths:
        shape = list[shape]
    given = _get(entry, key, shape)
    rows = given if len(lengths) == 2 else []
    if (lengths and lengths[0] not in (-1, len(given))) or any(len(r) != lengths[1] for r in rows):
        raise ValueError(f"Its {key!r} does not match its parameters")
    return np.array(given, dtype=float).reshape(lengths)


def _model(entry: dict[str, Any], model_class: type[Structure]) -> Structure:
    families, formulas = {}, {}
    for move in _get(entry, "transitions", list[_ENTRY]):
        name = f"{_get(move, 'from', str)}>{_get(move, 'to', str)}"
        families[name] = {key: move[key] for key in move.keys() - {"from", "to", "covariates"}}
        formulas[name] = _get(move, "covariates", str | None)
    misread = _get(entry, "misread", list[_ENTRY])
    return model_class(
        families,
        formulas,
        _get(entry, "shared", list[list[str]]),
        [f"{_get(pair, 'true', str)}>{_get(pair, 'recorded', str)}" for pair in misread],
        _get(entry, "states", list[str]),
        _get(entry, "effect", str),
    )


def _coding(entry: dict[str, Any], model: Structure) -> Coding:
    coding = Coding(model.formulas, _get(entry, "levels", _LEVELS))
    formulas = _get(entry, "formulas", dict[str, _ENTRY])
    for text in dict.fromkeys(filter(None, model.formulas)):
        learned = _get(formulas, text, _ENTRY)
        constants = _get(learned, "constants", dict[str, _ENTRY])
        coding.names[text] = _get(learned, "columns", list[str])
        coding.categories[text] = _get(learned, "categories", _LEVELS)
        coding.constants[text] = {call: untagged(state) for call, state in constants.items()}
    return coding


def _solution(content: dict[str, Any], parameters: Parameters) -> Solution:
    listed, size = _get(content, "parameters", list[_ENTRY]), parameters.size
    slots = [parameters.find(_get(entry, "name", str), "parameters").slot for entry in listed]
    if sorted(slots) != list(range(size)):
        names = listing(parameters.names_of(np.bincount(slots, minlength=size) != 1))
        raise ValueError(f"It must list {names} once")
    order = np.argsort(slots)
    listed = [listed[i] for i in order]
    x = np.array([_numbers(entry, "working") for entry in listed])
    estimates = np.array([_numbers(entry, "estimate") for entry in listed])
    scales = [_get(entry, "scale", str) for entry in listed]
    agree = np.allclose(parameters.to_values(x), estimates, rtol=1e-12, atol=1e-300)
    if not agree or scales != scales_of(parameters):
        raise ValueError("Its estimates disagree with their working values")
    history = [
        Iteration(
            _get(row, "method", str),
            float(_numbers(row, "loglik")),
            _numbers(row, "working", size)[order],
        )
        for row in _get(content, "history", list[_ENTRY])
    ]
    if not history:
        raise ValueError("Its 'history' is empty")
    flags: Any = {flag: np.array([_get(e, flag, bool) for e in listed]) for flag in FLAGS}
    return Solution(
        parameters=parameters,
        x=x,
        loglik=float(_get(content, "loglik", float | str)),
        failure=_get(content, "failure", str | None) or "",
        history=history,
        covariance=_numbers(content, "covariance", size, size)[np.ix_(order, order)],
        flat=_numbers(content, "flat_directions", -1, size).T[order],
        **flags,
    )


def _facts(entry: dict[str, Any]) -> DataFacts:
    if not _get(entry, "people", float) > 0:
        raise ValueError("It counts no people")
    return DataFacts(
        kind=_get(entry, "study", str),
        n_people=float(entry["people"]),
        n_rows=_get(entry, "rows", int),
        source=_get(entry, "source", str | None),
        notes=tuple(_get(entry, "notes", list[str])),
        dropped=tuple(_get(entry, "dropped", list[str])),
        fingerprint=float(_get(entry, "fingerprint", float)),
        weighting=_get(entry, "weighting", str | None) or "counts",
        errors=_get(entry, "errors", str | None) or "model",
    )


def _overview(entry: dict[str, Any], model: Structure) -> Overview:
    counts = _get(entry, "counts", dict[str, list[str] | list[float]])
    columns = next((names for names in _COUNTED if set(names) == set(counts)), None)
    if columns is None:
        raise ValueError("Its 'counts' are of the wrong kind")
    first, last = _get(entry, "times", tuple[float, float])
    return Overview(
        counts=pd.DataFrame(counts)[columns],
        first_state=model.states[model.state_index(_get(entry, "first_state", str), "overview")],
        start=float(_get(entry, "start", float)),
        times=(float(first), float(last)),
        typical=_get(entry, "typical", dict[str, str | float]),
        design=_get(entry, "design", list[str] | None) or [],
    )
