"""The propagator for clocks that restart, on a graph whose unseen moves make no cycle.

The density of the time of entry to each state is carried forward on nodes that all the states
share, so the cost is linear in the states and in the visits. The lanes hold nodes, not subjects:
histories differ in which states they leave in doubt, and each is refined on its own.

| `.pxd` | its job |
| --- | --- |
| `tanh_sinh`, `exits` | the nodes; the hazards out of a state |
| `cohorts`, `sending`, `crossing` | who stays, who moves, and all states through a piece |
| `history`, `endings`, `passes` | the pieces; records and dated moves; refinement and the adjoint |
| `interpolation`, `forecast` | a density between its nodes; predictions, on cycles too |
| `power_laws`, `one_visit` | the same numbers sooner: for power laws; for people seen once |
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from types import ModuleType

from fastmsm._kernels import compiled
from fastmsm._kernels.by_chains import ChainKernel, markov_twin
from fastmsm._kernels.interface import Chains, Contributions, Floats, Layout, Order, Score
from fastmsm._kernels.semi_markov.plan import StayPlan


def build_for(instruction_set: str = compiled.INSTRUCTION_SET) -> ModuleType:
    """The compiled module."""
    return import_module(f"fastmsm._kernels.entry_times_{instruction_set}")


class Kernel(ChainKernel):
    """See `interface.Kernel`."""

    def __init__(
        self,
        layout: Layout,
        poll: Callable[[], None] | None = None,
        instruction_set: str = compiled.INSTRUCTION_SET,
    ) -> None:
        super().__init__(layout, compiled.Kernel(markov_twin(layout), poll))
        self._sums = build_for(instruction_set).Sums(layout, StayPlan(layout), poll)

    def score(self, chains: Chains, points: Floats, order: Order) -> Score:
        return Score(*self._sums.score(chains, points, order))

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        return Contributions(*self._sums.contributions(chains, phi, order))
