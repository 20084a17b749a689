"""The content of a file in an earlier version of the format, as the present version has it."""

from __future__ import annotations

from fastmsm.model.parameters import LOG_OF_ZERO
from fastmsm.type_checks import Entry, field_of

_ZERO = ("log", -1e4)  # how version 1 wrote a rate of 0


def migrated(content: Entry) -> Entry:
    return _from_version_1(content) if content["version"] == 1 else content


def _from_version_1(content: Entry) -> Entry:
    coding = field_of(content, "coding", Entry) | {"redundant": [], "sums_are_or": True}
    model = field_of(content, "model", Entry)
    moves = [move | {"reset": False} for move in field_of(model, "transitions", list[Entry])]
    model = model | {"covariates": {}, "phases": {}, "stayers": [], "outcomes": {}}
    parameters = [
        entry | {"working": LOG_OF_ZERO}
        if (entry.get("scale"), entry.get("working")) == _ZERO
        else entry
        for entry in field_of(content, "parameters", list[Entry])
    ]
    model |= {"transitions": moves}
    return content | {"coding": coding, "model": model, "parameters": parameters}
