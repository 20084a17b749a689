# Stands for entry_times_baseline, _avx2 and _avx512, the builds of entry_times.pyx.
from collections.abc import Callable

from fastmsm._kernels.interface import Chains, Floats, Ints, Layout, Order
from fastmsm._kernels.semi_markov.plan import StayPlan

class Sums:
    def __init__(self, layout: Layout, plan: StayPlan, poll: Callable[[], None] | None) -> None: ...
    def score(
        self, chains: Chains, points: Floats, order: Order
    ) -> tuple[Floats, Floats, Floats, Ints]: ...
    def contributions(
        self, chains: Chains, phi: Floats, order: Order
    ) -> tuple[Floats, Floats, int]: ...

levels: int

class Forecasts:
    def __init__(self, layout: Layout, plan: StayPlan, poll: Callable[[], None] | None) -> None: ...
    def follow(
        self,
        phi: Floats,
        first: Floats,
        entered: float,
        edges: Floats,
        z: Floats,
        times: Floats,
        length: float,
        level: int,
    ) -> Floats: ...
