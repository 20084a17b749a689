"""The parameters of what is recorded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fastmsm.model.declarations import Link, Parameter
from fastmsm.model.records.outcomes import Outcome


def record_parameters(
    states: Sequence[str],
    misread: Sequence[tuple[int, int]],
    initial: Sequence[int],
    outcomes: Mapping[str, Outcome] | None = None,
) -> list[Parameter]:
    """The right reading, and the first of the states in `initial`, take what the others leave."""
    wrong = Parameter("", "misread", Link.LOGIT, group="misread")
    first = Parameter("", "initial", Link.LOGIT, among="initial", group="initial")
    listed = [
        replace(wrong, name=f"{states[r]}>{states[s]}.misread", among=f"misread {r}")
        for r, s in misread
    ]
    listed += [replace(first, name=f"{states[r]}.initial") for r in initial[1:]]
    for column, outcome in (outcomes or {}).items():
        for r in range(len(states)) if outcome.states is None else outcome.states:
            listed += _of_state(column, outcome, states[r])
    return listed


def _of_state(column: str, outcome: Outcome, state: str) -> list[Parameter]:
    return [
        replace(
            p,
            name=f"{column}[{state}].{p.name}",
            among=f"{column}[{state}]" if p.link is Link.LOGIT else "",
            group=f"{column}.{p.name.partition('[')[0]}",
        )
        for p in outcome.parameters
    ]
