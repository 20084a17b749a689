"""The parameters of what is recorded."""

from __future__ import annotations

from collections.abc import Sequence

from fastmsm.model.declarations import Link, Parameter


def record_parameters(
    states: Sequence[str], misread: Sequence[tuple[int, int]], initial: Sequence[int]
) -> list[Parameter]:
    """The right reading, and the first of the states in `initial`, take what the others leave."""
    return [
        Parameter(f"{states[r]}>{states[s]}.misread", "misread", Link.LOGIT, among=f"misread {r}")
        for r, s in misread
    ] + [
        Parameter(f"{states[r]}.initial", "initial", Link.LOGIT, among="initial", group="initial")
        for r in initial[1:]
    ]
