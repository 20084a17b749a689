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
from fastmsm.estimation.priors import Priors
from fastmsm.estimation.solution import Solution
from fastmsm.io.source import FilePath, read_bytes
from fastmsm.model.coding_format import coding_from_plain
from fastmsm.model.covariates import variables_of
from fastmsm.model.parameters import Parameters
from fastmsm.model.structure import Structure
from fastmsm.results.data_summary import DataSummary
from fastmsm.results.saved.format import FLAGS, NAME, VERSION, Saved, checksum, scales_of
from fastmsm.results.saved.migrations import migrated
from fastmsm.studies.base import DataFacts
from fastmsm.type_checks import Entry, field_of

_NUMBER = float | str | None  # "inf" and "-inf" are text, and NaN is null
_OF_A_MOVE = {"from", "to", "covariates", "reset", "background"}  # the rest is its family's
_COUNTED = (
    ["state", "count"],
    ["path", "count"],
    ["from", "to", "count"],
    ["round", "outcome", "count"],
)


def read_fit(path: FilePath, model_class: type[Structure]) -> Saved:
    """What a file holds, or a DataError that says what is wrong with it."""
    name = Path(path).name
    content = _checked_json(read_bytes(path), name)
    try:
        is_intact = content.get("checksum") == checksum(content)
        content = migrated(content)
        model = _model(field_of(content, "model", Entry), model_class)
        coding = coding_from_plain(field_of(content, "coding", Entry), model.formulas)
        initial = field_of(content, "initial_states", list[str])
        parameters = Parameters(model, coding, [model.state_index(s, "initial") for s in initial])
        data_summary = field_of(content, "overview", Entry | None)
        saved = Saved(
            _solution(content, parameters),
            _facts(field_of(content, "data", Entry)),
            field_of(content, "warnings", list[str]),
            None if data_summary is None else _data_summary(data_summary, model),
            field_of(content, "software", dict[str, str]),
        )
        if not is_intact:
            raise ValueError("It has changed since it was saved: its checksum is wrong.")
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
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


def _numbers(entry: dict[str, Any], key: str, *lengths: int) -> Floats:
    """An array with these lengths, of which the first may be -1 for any."""
    shape: Any = _NUMBER
    for _ in lengths:
        shape = list[shape]
    given = field_of(entry, key, shape)
    rows = given if len(lengths) == 2 else []
    if (lengths and lengths[0] not in (-1, len(given))) or any(len(r) != lengths[1] for r in rows):
        raise ValueError(f"Its {key!r} does not match its parameters")
    return np.array(given, dtype=float).reshape(lengths)


def _model(entry: dict[str, Any], model_class: type[Structure]) -> Structure:
    moves = {
        f"{field_of(move, 'from', str)}>{field_of(move, 'to', str)}": move
        for move in field_of(entry, "transitions", list[Entry])
    }

    def by_move(key: str, shape: Any) -> dict[str, Any]:
        return {name: field_of(move, key, shape) for name, move in moves.items()}

    misread = field_of(entry, "misread", list[Entry])
    return model_class(
        {name: {k: move[k] for k in move.keys() - _OF_A_MOVE} for name, move in moves.items()},
        by_move("covariates", str | None) | field_of(entry, "covariates", dict[str, str | None]),
        field_of(entry, "shared", list[list[str]]),
        [f"{field_of(pair, 'true', str)}>{field_of(pair, 'recorded', str)}" for pair in misread],
        field_of(entry, "states", list[str]),
        field_of(entry, "effect", str),
        background={k: spec for k, spec in by_move("background", Entry | None).items() if spec},
        reset=[name for name, restarts in by_move("reset", bool).items() if restarts],
        phases=field_of(entry, "phases", dict[str, int]),
        stayers=field_of(entry, "stayers", list[str]),
        outcomes=field_of(entry, "outcomes", Entry),
    )


def _solution(content: dict[str, Any], parameters: Parameters) -> Solution:
    listed, size = field_of(content, "parameters", list[Entry]), parameters.size
    slots = [parameters.find(field_of(entry, "name", str), "parameters").slot for entry in listed]
    if sorted(slots) != list(range(size)):
        names = listing(parameters.names_of(np.bincount(slots, minlength=size) != 1))
        raise ValueError(f"It must list {names} once")
    order = np.argsort(slots)
    listed = [listed[i] for i in order]
    x = np.array([_numbers(entry, "working") for entry in listed])
    estimates = np.array([_numbers(entry, "estimate") for entry in listed])
    scales = [field_of(entry, "scale", str) for entry in listed]
    agree = np.allclose(parameters.to_values(x), estimates, rtol=1e-12, atol=1e-300)
    if not agree or scales != scales_of(parameters):
        raise ValueError("Its estimates disagree with their working values")
    history = [
        Iteration(
            field_of(row, "method", str),
            float(_numbers(row, "loglik")),
            _numbers(row, "working", size)[order],
        )
        for row in field_of(content, "history", list[Entry])
    ]
    if not history:
        raise ValueError("Its 'history' is empty")
    flags: Any = {flag: np.array([field_of(e, flag, bool) for e in listed]) for flag in FLAGS}
    return Solution(
        parameters=parameters,
        x=x,
        loglik=float(field_of(content, "loglik", float | str)),
        failure=field_of(content, "failure", str | None) or "",
        history=history,
        covariance=_covariance(content, size)[np.ix_(order, order)],
        flat=_numbers(content, "flat_directions", -1, size).T[order],
        priors=Priors.of(parameters, field_of(content, "priors", dict[str, list[float]] | None)),
        **flags,
    )


def _covariance(content: dict[str, Any], size: int) -> Floats:
    covariance = _numbers(content, "covariance", size, size)
    errors = np.sqrt(abs(covariance.diagonal()))
    with np.errstate(all="ignore"):
        rounding = 1e-9 * errors.max(initial=0) ** 2  # a sandwich's sums can cancel
        too_large = abs(covariance) > 1.001 * np.outer(errors, errors) + rounding
    if (covariance.diagonal() < -rounding).any() or too_large.any():
        raise ValueError("Its 'covariance' is not one")
    return covariance


def _facts(entry: dict[str, Any]) -> DataFacts:
    if not field_of(entry, "people", float) > 0:
        raise ValueError("It counts no people")
    return DataFacts(
        kind=field_of(entry, "study", str),
        n_people=float(entry["people"]),
        n_rows=field_of(entry, "rows", int),
        source=field_of(entry, "source", str | None),
        notes=tuple(field_of(entry, "notes", list[str])),
        dropped=tuple(field_of(entry, "dropped", list[str])),
        fingerprint=float(field_of(entry, "fingerprint", float)),
        weighting=field_of(entry, "weighting", str | None) or "counts",
        errors=field_of(entry, "errors", str | None) or "model",
        conventions=tuple((field_of(entry, "conventions", dict[str, str] | None) or {}).items()),
        doubts=tuple(field_of(entry, "doubts", list[str] | None) or ()),
    )


def _data_summary(entry: dict[str, Any], model: Structure) -> DataSummary:
    counts = field_of(entry, "counts", dict[str, list[str] | list[float]])
    columns = next((names for names in _COUNTED if set(names) == set(counts)), None)
    if columns is None:
        raise ValueError("Its 'counts' are of the wrong kind")
    first, last = field_of(entry, "times", tuple[float, float])
    typical = field_of(entry, "typical", dict[str, str | float])
    in_order = [name for name in variables_of(model.formulas) if name in typical]
    return DataSummary(
        counts=pd.DataFrame(counts)[columns],
        first_state=model.states[
            model.state_index(field_of(entry, "first_state", str), "overview")
        ],
        start=float(field_of(entry, "start", float)),
        times=(float(first), float(last)),
        typical=dict.fromkeys(in_order) | typical,  # JSON need not keep the order of keys
        design=field_of(entry, "design", list[str] | None) or [],
    )
