"""A fit becomes JSON, by the names of its states and parameters."""

from __future__ import annotations

import json
from typing import Any

from fastmsm.estimation.solution import Solution
from fastmsm.io import write_whole
from fastmsm.io.source import FilePath
from fastmsm.model.coding_format import coding_as_plain
from fastmsm.model.structure import Structure
from fastmsm.results.display import plain
from fastmsm.results.saved.format import FLAGS, NAME, VERSION, Saved, checksum, scales_of
from fastmsm.studies.base import DataFacts


def write_fit(path: FilePath, saved: Saved) -> None:
    """Write the file whole or not at all."""
    parameters, totals = saved.solution.parameters, saved.data_summary
    content = plain(
        {
            "format": NAME,
            "version": VERSION,
            "software": saved.versions,
            "model": _model(parameters.model),
            "coding": coding_as_plain(parameters.coding),
            "initial_states": [parameters.model.states[r] for r in parameters.initial],
            **_solution(saved.solution),
            "warnings": saved.warnings,
            "data": _facts(saved.facts),
            "overview": totals and vars(totals) | {"counts": totals.counts.to_dict("list")},
        }
    )
    content["checksum"] = checksum(content)
    write_whole(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def _model(model: Structure) -> dict[str, Any]:
    states, moves = model.states, {move.name for move in model.transitions}
    return {
        "states": states,
        "transitions": [
            {
                "from": states[move.source],
                "to": states[move.target],
                **move.family.spec,
                "covariates": move.formula,
                "reset": move.reset,
                "background": None if move.background is None else move.background.spec,
            }
            for move in model.transitions
        ],
        "covariates": {key: text for key, text in model.covariates.items() if key not in moves},
        "phases": {states[r]: count for r, count in model.phases.items()},
        "stayers": [states[r] for r in model.stayers],
        "outcomes": {column: outcome.spec for column, outcome in model.outcomes.items()},
        "effect": model.effect,
        "shared": model.shared,
        "misread": [{"true": states[r], "recorded": states[s]} for r, s in model.misread],
    }


def _solution(solution: Solution) -> dict[str, Any]:
    parameters = solution.parameters
    values, scales = parameters.to_values(solution.x), scales_of(parameters)
    return {
        "loglik": solution.loglik,
        "failure": solution.failure or None,
        "parameters": [
            {
                "name": parameter.name,
                "estimate": values[slot],
                "scale": scales[slot],
                "working": solution.x[slot],
                **{flag: getattr(solution, flag)[slot] for flag in FLAGS},
            }
            for slot, parameter in enumerate(parameters.by_slot)
        ],
        "priors": solution.priors and solution.priors.ranges,
        "covariance": solution.covariance,
        "flat_directions": solution.flat.T,
        "history": [
            {"method": row.method, "loglik": row.loglik, "working": row.x}
            for row in solution.history
        ],
    }


def _facts(facts: DataFacts) -> dict[str, Any]:
    return {
        "study": facts.kind,
        "people": facts.n_people,
        "rows": facts.n_rows,
        "source": facts.source,
        "notes": facts.notes,
        "dropped": facts.dropped_in_numbers,
        "fingerprint": facts.fingerprint,
        "weighting": facts.weighting,
        "errors": facts.errors,
        "conventions": dict(facts.conventions),
        "doubts": facts.doubts,
    }
