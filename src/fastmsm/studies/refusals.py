"""Models that a design can't be fitted by, whatever its rows."""

from __future__ import annotations

from fastmsm.errors import ModelError
from fastmsm.model.structure import Structure


def refuse_idle_formulas(model: Structure, estimates_initial: bool = False) -> None:
    """A formula on the first state would otherwise be passed over in silence."""
    keys = [key for key, text in model.covariates.items() if text and key.endswith("initial")]
    if keys and not estimates_initial:
        raise ModelError(
            f'covariates: the formula on {keys[0]!r} needs a Panel with initial="estimate". '
            "Give that, or drop the formula."
        )


def refuse_outcomes(model: Structure, kind: str) -> None:
    """For designs that have no measurements, and no doubt about the first state."""
    refuse_idle_formulas(model)
    if model.outcomes:
        raise ModelError(
            f"A model with outcomes= can't be fitted to {kind} data. Use a Panel with a row for "
            "each person, and born_in=."
        )


def refuse_unseen_restarts(model: Structure) -> None:
    """For designs in which moves go unseen."""
    looping = [m for m in model.transitions if model.reach[m.target, m.source]]
    restarted = [m for m in model.transitions if m.restarts]
    if looping and restarted:
        raise ModelError(
            f"reset= needs every move to be dated where the graph has a cycle, as it has through "
            f"{looping[0].name}. Give the stay hidden phases instead, as in "
            f"phases={{{model.states[restarted[0].source]!r}: 2}}."
        )
