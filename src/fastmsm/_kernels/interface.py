"""What a kernel is given and what it returns. The compiled and reference engines both follow it.

Every study is reduced to *chains*. A chain starts from a vector over states and takes one or more
*steps*. A step carries the vector from one time to another, may then make an exactly timed move,
and is weighed against what was recorded. One examination, one path and one pair of visits are
chains of one step; a history with hidden states is a longer chain.

`phi` is the kernel's parameter vector: logs of rates, shapes, covariate effects and probabilities,
at the positions that the `Layout` and the `Chains` name.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.chains import Chains as Chains
from fastmsm.model.declarations import Link
from fastmsm.model.families import Family

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Positions = NDArray[np.intp]
Flags = NDArray[np.bool_]


class Propagator(IntEnum):
    """How P(s, t) is found between two cuts. `interval.pxd` has the same numbers."""

    CONSTANT = 0  # exp(Q (t - s))
    CLOCK = 1  # generators at all times commute: exp of the cumulative hazards
    CONVOLUTION = 2  # only moves out of `Layout.root` vary, and nothing enters it
    KOLMOGOROV = 3
    SEMI_MARKOV = 4  # some hazard `restarts`; it has kernels of its own


class Ending(IntEnum):
    """What happens at the end of a step. These are bit flags."""

    VISIT = 1  # the state is looked at
    MOVE = 2  # a move is made: the vector is multiplied by the off-diagonal hazards
    EITHER = 3  # the sum of the two


class Order(IntEnum):
    """How much `Kernel.score` works out."""

    VALUE = 0
    GRADIENT = 1
    INFORMATION = 2


BY_HAZARD = (
    *("opens", "closes", "predictor", "restarts", "shares"),
    *("slots", "slot_predictors", "slot_columns"),
)


@dataclass(frozen=True, eq=False)
class Layout:
    """A graph and its hazards.

    A hazard is smooth and acts on (`opens`, `closes`], so a rate that steps is several hazards.
    Several edges may use one hazard, as in a tree of paths. Effect j adds
    `phi[effect_index[j]] * z[effect_column[j]]` to the predictor `effect_predictor[j]`. Its
    exponential multiplies a hazard, or a value that `is_positive`. To any other value it is added.
    """

    n_states: int
    n_phi: int
    # By edge.
    source: Ints
    target: Ints  # where an unseen move leads
    landing: Ints  # where an exactly timed move leads
    hazard: Ints
    # By hazard.
    families: tuple[Family, ...]
    opens: Floats
    closes: Floats
    predictor: Ints  # the one that multiplies it, numbered as the model's transition
    restarts: Flags  # it runs on the time since its source was entered
    # Hazards x 3, for a hazard that is multiplied by a share: the place in phi of a probability or
    # -1, the predictor on its logit or -1, and 1 for that probability or -1 for the rest.
    shares: Ints
    # Hazards x width: for each of the family's values, and -1 where there is none.
    slots: Ints  # its place in phi
    slot_predictors: Ints
    slot_columns: Ints  # its row of z, in a family that `is_known`
    # By effect.
    effect_index: Ints
    effect_column: Ints
    effect_predictor: Ints
    propagator: Propagator = Propagator.KOLMOGOROV
    root: int = 0  # see Propagator.CONVOLUTION
    tolerance: float = 1e-8  # relative, on probabilities. A looser one may be quicker.
    divided: Any = None  # the parameters, if states have unseen parts: see `likelihood.sub_states`

    @property
    def n_hazards(self) -> int:
        return len(self.families)

    def with_hazards(self, which: Sequence[int]) -> Layout:
        """With these of its hazards, in this order. The edges are the caller's to renumber."""
        chosen: dict[str, Any] = {name: getattr(self, name)[list(which)] for name in BY_HAZARD}
        return replace(self, families=tuple(self.families[h] for h in which), **chosen)

    @property
    def rate_index(self) -> Ints:
        return self.slots[:, 0]

    def flags(self, name: str) -> Flags:
        """By hazard: a flag of its family."""
        return np.array([getattr(family, name) for family in self.families], dtype=bool)

    @cached_property
    def is_positive(self) -> Flags:
        """Hazards x width: the values that are above 0, and that phi does not hold as logs."""
        found = np.zeros(self.slots.shape, dtype=bool)
        for row, family in zip(found, self.families, strict=True):
            row[1 : 1 + len(family.shapes)] = [p.link is Link.LOG for p in family.shapes]
        return found

    def terms(self, hazard: int) -> list[tuple[int, int, int]]:
        """Each parameter that a hazard depends on: its place in phi, the value that it moves (-1
        for the multiplier), and its row of z (-1 unless it is an effect)."""
        found = [(slot, j, -1) for j, slot in enumerate(self.slots[hazard].tolist()) if slot >= 0]
        if not self.effect_index.size:
            return found
        multiplier = -1 if self.families[hazard].is_known else self.predictor[hazard]
        for j, predictor in enumerate([multiplier, *self.slot_predictors[hazard]], -1):
            for effect in (self.effect_predictor == predictor).nonzero()[0]:
                found.append((int(self.effect_index[effect]), j, int(self.effect_column[effect])))
        return found

    def shaping_slots(self, hazard: int) -> list[int]:
        """Those places in phi, without that of a rate that merely multiplies the hazard."""
        return [slot for slot, *_ in self.terms(hazard)][self.families[hazard].rate_is_factor :]

    @cached_property
    def cuts(self) -> Floats:
        """The times at which some hazard opens or closes on the study's clock, in order."""
        ends = {*self.opens[~self.restarts].tolist(), *self.closes[~self.restarts].tolist()}
        return np.array(sorted(ends - {-np.inf, np.inf}), dtype=float)


class Score(NamedTuple):
    """Weighted sums over chains, for each of several parameter vectors."""

    loglik: Floats  # points; -inf where some chain is impossible
    gradient: Floats  # points x phi; zeros at Order.VALUE
    information: Floats  # phi x phi: the sum of outer products of scores, at the first point
    missed: Ints  # points: how many integrals missed their tolerance


class Contributions(NamedTuple):
    """Each chain's own terms, unweighted."""

    loglik: Floats  # chains
    scores: Floats  # chains x phi
    missed: int


class Expectation(NamedTuple):
    """The E-step, with the chains' weights applied.

    Each step has one or more *nodes*. Up to a constant, the expected log-likelihood of the full
    histories is the sum over nodes and hazards of `moves * log(r) - load * r`, where r is the
    hazard at `node_time` under new parameters over that under `phi`.
    """

    moves: Floats  # steps x hazards
    time: Floats  # steps x states
    counts: Floats  # phi: how often the event behind each probability of `entries` happened
    states: Floats  # steps x states: the chance of each at the step's end
    first_states: Floats  # chains x states
    node_step: Ints
    node_time: Floats
    node_moves: Floats  # nodes x hazards
    node_load: Floats  # nodes x hazards: time at risk times the hazard
    missed: int


class Probabilities(NamedTuple):
    """Probabilities, and how many of the integrals behind them missed their tolerance."""

    values: Floats
    missed: int


class Hazards(NamedTuple):
    """Hazards (0 outside their windows), and the derivatives of their logs by `Layout.slots`."""

    value: Floats  # rows x hazards
    slopes: Floats  # width x rows x hazards


class Kernel(Protocol):
    """One layout's computations. An instance serves one thread at a time.

    `poll` is called every so often during long work, which ends if it raises.
    """

    def __init__(self, layout: Layout, poll: Callable[[], None] | None = None) -> None: ...

    def score(self, chains: Chains, points: Floats, order: Order) -> Score:
        """Sum over the chains at each row of `points`. Chains of weight 0 add nothing."""

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        """Each chain's log-likelihood and, from Order.GRADIENT on, its gradient."""

    def expect(self, chains: Chains, phi: Floats, nodes: bool) -> Expectation:
        """The E-step, counting the people whom `given` kept out. Nodes only if asked for."""

    def propagate(
        self, phi: Floats, initial: Floats, start: Floats, end: Floats, z: Floats
    ) -> Probabilities:
        """`initial[i] @ P(start[i], end[i])` under the covariates `z[:, i]`: rows x states."""

    def matrices(self, phi: Floats, start: Floats, end: Floats, z: Floats) -> Probabilities:
        """P(start[i], end[i]) under the covariates `z[:, i]`: rows x states x states."""

    def hazards(self, phi: Floats, time: Floats, z: Floats) -> Hazards:
        """Every hazard at `time[i]` under the covariates `z[:, i]`."""
