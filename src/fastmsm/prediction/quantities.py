"""Each thing that can be predicted, as a function of phi.

Most are occupancy or expected time on an altered graph: the first exit from a state is where people
end up once all other moves are dropped, and a path is a state of the tree of paths.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Layout
from fastmsm.likelihood.chains import path_groups
from fastmsm.likelihood.layouts import Edge, layout_of, path_layout
from fastmsm.model.parameters import Parameters
from fastmsm.prediction import expected_time
from fastmsm.prediction.propagation import Course, People
from fastmsm.studies.paths.study import Path


class Amounts(NamedTuple):
    """Predictions, each rows x items.

    `rest` is what a value lacks of its upper limit, and inf if it has none. It is found by adding
    the other parts, since subtracting would leave nothing of it where the value is near its limit.
    """

    value: Floats
    rest: Floats

    @classmethod
    def unlimited(cls, value: Floats) -> Amounts:
        return cls(value, np.full(value.shape, np.inf))

    @classmethod
    def parts(cls, value: Floats) -> Amounts:
        """From parts that add up to the limit along the last axis."""
        rest = np.zeros(value.shape)
        rest[..., 1:] += np.cumsum(value[..., :-1], axis=-1)
        rest[..., :-1] += np.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]
        return cls(value.reshape(len(value), -1), rest.reshape(len(value), -1))

    @classmethod
    def chances(cls, value: Floats) -> Amounts:
        """As `parts`, with no rounding error left to carry a probability over 1."""
        return cls.parts(value / value.sum(axis=-1, keepdims=True))

    @classmethod
    def beside(cls, several: Sequence[Amounts]) -> Amounts:
        return cls(*map(np.hstack, zip(*several, strict=True)))

    def items(self, which: Sequence[int]) -> Amounts:
        return Amounts(self.value[:, which], self.rest[:, which])


Quantity = Callable[[Floats], Amounts]


@dataclass(frozen=True, eq=False)
class Quantities:
    """What can be predicted of some people. Graphs are laid out once, for every later phi."""

    parameters: Parameters
    people: People
    engine: str = "compiled"
    threads: int = 1

    @property
    def _n_states(self) -> int:
        return len(self.parameters.model.states)

    def _on(self, layout: Layout) -> Course:
        return Course(layout, self.engine, self.threads)

    def _course(self, stopped: Flags | None = None) -> Course:
        """The model's graph, without the moves out of the `stopped` states."""
        edges = [
            Edge(i, move.source, move.target)
            for i, move in enumerate(self.parameters.model.transitions)
            if stopped is None or not stopped[move.source]
        ]
        return self._on(layout_of(self.parameters, self._n_states, edges))

    def _exits(self, state: int) -> Course:
        """State 0 is the given one, and each move out of it leads to a state of its own."""
        moves = [i for i, m in enumerate(self.parameters.model.transitions) if m.source == state]
        edges = [Edge(i, 0, place) for place, i in enumerate(moves, 1)]
        return self._on(layout_of(self.parameters, len(moves) + 1, edges))

    def occupancy(self) -> Quantity:
        """An item for each state."""
        course = self._course()
        return lambda phi: Amounts.chances(expected_time.occupancy(course, phi, self.people))

    def matrices(self) -> Quantity:
        """An item for each pair of states, row after row."""
        course, people, k = self._course(), self.people, self._n_states

        def matrices(phi: Floats) -> Amounts:
            if np.isfinite(people.end).all():
                return Amounts.chances(course.matrices(phi, people))
            rows = [expected_time.occupancy(course, phi, people.all_in(r, k)) for r in range(k)]
            return Amounts.chances(np.stack(rows, axis=1))

        return matrices

    def reached(self, groups: Sequence[Flags]) -> Quantity:
        """For each group of states, the chance of having been in it by the end."""
        whole = self._course()
        is_left = whole.reach.sum(axis=1) > 1
        courses = [self._course(group) if (group & is_left).any() else whole for group in groups]

        def reached(phi: Floats) -> Amounts:
            found = {c: expected_time.occupancy(c, phi, self.people) for c in set(courses)}
            split = [found[c] @ np.array([g, ~g]).T for c, g in zip(courses, groups, strict=True)]
            return Amounts.beside([Amounts.chances(pair).items([0]) for pair in split])

        return reached

    def survival(self, ends: Flags) -> Quantity:
        """One item: the chance of having entered none of `ends`."""
        reached = self.reached([ends])
        return lambda phi: Amounts(*reversed(reached(phi)))

    def time_in_states(self) -> Quantity:
        """An item for each state."""
        course, endless = self._course(), np.isinf(self.people.end)[:, None]

        def time_in_states(phi: Floats) -> Amounts:
            value, rest = Amounts.parts(expected_time.time_in_states(course, phi, self.people))
            return Amounts(value, np.where(endless, np.inf, rest))

        return time_in_states

    def time_before(self, ends: Flags, origins: Sequence[int] | None) -> Quantity:
        """The time until one of `ends` is entered, from each origin or from people's own states."""
        course, people = self._course(ends), self.people
        groups = [people] if origins is None else [people.all_in(r, len(ends)) for r in origins]
        return lambda phi: Amounts.beside([_time_outside(course, phi, g, ends) for g in groups])

    def sojourn(self, states: Sequence[int]) -> Quantity:
        """For each state, the time until it is first left."""
        courses = [self._exits(state) for state in states]

        def stay(course: Course, phi: Floats) -> Amounts:
            k = course.layout.n_states
            return _time_outside(course, phi, self.people.all_in(0, k), np.arange(k) > 0)

        return lambda phi: Amounts.beside([stay(course, phi) for course in courses])

    def next_state(self, states: Sequence[int]) -> Quantity:
        """For each move out of each state, the chance that it is the first to be made."""
        courses = [self._exits(state) for state in states]

        def first_move(course: Course, phi: Floats) -> Amounts:
            k = course.layout.n_states
            final = expected_time.occupancy(course, phi, self.people.all_in(0, k))
            return Amounts.chances(final).items(range(1, k))

        return lambda phi: Amounts.beside([first_move(course, phi) for course in courses])

    def hazards(self) -> Quantity:
        """An item for each transition, at the end."""
        course = self._course()
        firsts = np.unique(course.layout.predictor, return_index=True)[1]
        return lambda phi: Amounts.unlimited(
            np.add.reduceat(course.hazards(phi, self.people), firsts, axis=1)
        )

    def paths(self, paths: Sequence[Path]) -> Quantity:
        """An item for each path, given its first state. Those from one state come together."""
        trees = []
        for origin in dict.fromkeys(path[0] for path in paths):
            own = [path for path in paths if path[0] == origin]
            for group in path_groups(own):
                layout, nodes = path_layout(self.parameters, own[group.start : group.stop])
                people = self.people.all_in(nodes[origin,], layout.n_states)
                trees.append((self._on(layout), people, [nodes[own[i]] for i in group]))
        return lambda phi: Amounts.beside(
            [
                Amounts.chances(expected_time.occupancy(course, phi, people)).items(ends)
                for course, people, ends in trees
            ]
        )

    def screening(self, state: int) -> Quantity:
        """Two items: the state's sojourn, and the chance that it is recorded as itself."""
        sojourn, parameters = self.sojourn([state]), self.parameters
        wrong = [parameters.misread_slot(*m) for m in parameters.model.misread if m[0] == state]

        def screening(phi: Floats) -> Amounts:
            readings = np.maximum(phi[[parameters.misread_slot(state, state), *wrong]], 0)
            right = Amounts.chances(np.tile(readings, (len(self.people), 1))).items([0])
            return Amounts.beside([sojourn(phi), right])

        return screening


def _time_outside(course: Course, phi: Floats, people: People, ends: Flags) -> Amounts:
    time = expected_time.time_in_states(course, phi, people)
    lost = np.where(np.isinf(people.end), np.inf, time[:, ends].sum(axis=1))
    return Amounts(time[:, ~ends].sum(axis=1, keepdims=True), lost[:, None])
