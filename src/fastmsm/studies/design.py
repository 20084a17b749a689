"""What a kind of study tells the rest of the package, through the methods of its `Records`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from fastmsm._kernels.interface import Chains, Flags, Floats, Ints, Layout

BIRTH = "(time 0)"  # in a table of moves: the state before a first record


class Design(NamedTuple):
    """How a kind of study is spoken of and shown. The defaults are for one that is not known."""

    people: str = "in one study"
    counted: str = ""  # the caption of its counts
    clock: str = "time"
    plot: str = "occupancy"  # of `Fit.plot()`
    beside_data: tuple[str, str] = ("occupancy", "Fitted and observed shares of the states.")
    cells: str = "state"  # what the report's χ² is by
    finer: tuple[str, ...] = ("time", "interval")  # what else χ² can be by
    macro_modes: bool = False  # the macro's χ² is by every categorical covariate
    follows_people: bool = False


DESIGNS: dict[str, Design] = {}  # by kind; each design's `Records` enters its own


@dataclass(frozen=True, eq=False)
class Strand:
    """Chains in the study's own order that share a layout."""

    layout: Layout
    chains: Chains
    unit: Ints  # by chain
    states: list[int]  # the model's state behind each of the layout's first states


class Shares(NamedTuple):
    """Observed shares, by group of ages and then by state. Without them, `notes` says why."""

    notes: list[str]
    shown: Flags  # the states that they are shares of
    age: Floats | None = None
    observed: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    expected: Floats | None = None  # for the same people, where the curves don't show that
