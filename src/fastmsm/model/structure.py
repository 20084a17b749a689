"""A model's description: its states, moves, hazard families, formulas and misreadings."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fastmsm._kernels.interface import Flags
from fastmsm.errors import ModelError, listing, suggestion
from fastmsm.graphs import reachable
from fastmsm.labels import as_label, find_label, states_along
from fastmsm.model.arguments import (
    as_life_table,
    as_mapping,
    checked_formula,
    ends_of,
    one_or_many,
    ordered_states,
    shared_groups,
    with_family,
)
from fastmsm.model.covariates import Formulas
from fastmsm.model.declarations import Parameter
from fastmsm.model.families import Family, family_named
from fastmsm.model.life_table import LifeTable
from fastmsm.model.limits import MOST_PARAMETERS, MOST_PHASES
from fastmsm.model.records.declared import record_parameters
from fastmsm.model.records.outcomes import Outcome, outcome_named
from fastmsm.model.sub_states import phase_parameters, stayer_parameters


@dataclass(frozen=True)
class Transition:
    """One move. `source` and `target` are positions in the model's states."""

    name: str
    source: int
    target: int
    family: Family
    formula: str | None = None  # it multiplies the hazard
    reset: bool = False  # the family runs on the time since the source was entered
    background: LifeTable | None = None  # a known hazard, to which the family's is added

    @property
    def restarts(self) -> bool:
        """Whether the time of entry to the source makes a difference to it."""
        return self.reset and self.family != Family()


class Structure:
    """What `Model` describes, without what it does. See `Model` for the arguments."""

    def __init__(
        self,
        transitions: Iterable[str] | Mapping[str, str | Family],
        covariates: str | Mapping[str, str | None] | None = None,
        shared: Iterable[Iterable[str]] = (),
        misread: Iterable[str] = (),
        states: Iterable[object] | None = None,
        effect: str = "hazard",
        *,
        background: Mapping[str, Any] | None = None,
        reset: Iterable[str] | bool = (),
        phases: Mapping[Any, int] | None = None,
        stayers: Iterable[object] = (),
        outcomes: Mapping[str, Any] | None = None,
    ) -> None:
        listed = transitions.items() if isinstance(transitions, Mapping) else transitions
        named = [with_family(move) for move in one_or_many(listed)]
        moves = [ends_of(name) for name, _ in named]
        self.states = ordered_states(moves, states)
        pairs = self._distinct_pairs([name for name, _ in named], "transition")
        if sum(len(family_named(family).windows) for _, family in named) > MOST_PARAMETERS:
            raise ModelError(f"The model has over {MOST_PARAMETERS} rates, the limit. Drop some.")
        self.transitions = tuple(
            Transition(self.move_name(*pair), *pair, family_named(family))
            for pair, (_, family) in zip(pairs, named, strict=True)
        )
        self.misread = tuple(self._distinct_pairs(one_or_many(misread), "misread"))
        self.shared = shared_groups(shared)
        if effect not in ("hazard", "scale"):
            raise ModelError(f'effect must be "hazard" or "scale", not {effect!r}.')
        self.effect = effect
        self.fitted: deque[tuple[frozenset[Any], str]] = deque(maxlen=64)  # see `provenance`
        self.phases = self._phases(as_mapping(phases, "phases", "{1: 2}"))
        self.stayers = tuple(sorted({self._left(s, "stayers") for s in one_or_many(stayers)}))
        measured = as_mapping(outcomes, "outcomes", '{"fev": "normal"}')
        self.outcomes = {str(column): outcome_named(kind) for column, kind in measured.items()}
        self.covariates = self._keyed_formulas(covariates)
        tables = as_mapping(background, "background", '{"1>3": fm.LifeTable(...)}')
        tables = {
            self._move(name, "background"): as_life_table(table) for name, table in tables.items()
        }
        restarted = [] if isinstance(reset, bool) else one_or_many(reset)
        restarted = [self._move(name, "reset") for name in restarted]
        self.transitions = tuple(
            replace(
                move,
                formula=self.covariates.get(move.name),
                reset=reset is True or move.name in restarted,
                background=tables.get(move.name),
            )
            for move in self.transitions
        )
        for move in self.transitions:
            if move.restarts and move.source in self.phases:
                raise ModelError(
                    f"State {self.states[move.source]} has phases, so {move.name} can't be in "
                    "reset too: each makes its hazard depend on the stay. Keep one."
                )

    def with_families(self, families: Mapping[str, Family]) -> Self:
        """The same model with other families for some moves, as when knots have been placed."""
        other = object.__new__(type(self))
        derived = [name for name, of in vars(Structure).items() if isinstance(of, cached_property)]
        vars(other).update({k: v for k, v in vars(self).items() if k not in derived})
        other.transitions = tuple(
            replace(move, family=families.get(move.name, move.family)) for move in self.transitions
        )
        return other

    def with_outcomes(self, outcomes: Mapping[str, Outcome]) -> Self:
        """The same model, with the states or levels of some outcomes settled."""
        other = self.with_families({})
        other.outcomes = self.outcomes | dict(outcomes)
        return other

    @cached_property
    def memoryless(self) -> Flags:
        """By state: whether what happens next is the same however long one has been there."""
        restarted = [move.source for move in self.transitions if move.restarts]
        remembering = {*restarted, *self.phases, *self.stayers}
        return np.array([r not in remembering for r in range(len(self.states))])

    @cached_property
    def is_markov(self) -> bool:
        return bool(self.memoryless.all())

    @cached_property
    def hazard_parameters(self) -> list[Parameter]:
        """What the families declare, under their full names, and then the sub-states'."""
        declared = [
            p.but(name=f"{move.name}.{p.name}", transition=i)
            for i, move in enumerate(self.transitions)
            for p in move.family.parameters
        ]
        return [*declared, *phase_parameters(self), *stayer_parameters(self)]

    def record_parameters(self, initial: Sequence[int] = ()) -> list[Parameter]:
        """Those of what is recorded. `initial` is as in `Parameters`."""
        return record_parameters(self.states, self.misread, initial, self.outcomes)

    def formula_on(self, parameter: Parameter) -> str | None:
        """The formula that acts on a parameter."""
        return self.covariates.get(parameter.name, self.covariates.get(parameter.group))

    @cached_property
    def formulas(self) -> Formulas:
        """All that reads covariates, once: every formula, and then every life table."""
        return tuple(dict.fromkeys([*filter(None, self.covariates.values()), *self.life_tables]))

    @property
    def life_tables(self) -> list[LifeTable]:
        return list(dict.fromkeys(m.background for m in self.transitions if m.background))

    @cached_property
    def record_formulas(self) -> tuple[str, ...]:
        """Those that act on what is recorded, and read each row's own covariates."""
        return tuple(dict.fromkeys(filter(None, map(self.formula_on, self.possible_records))))

    @cached_property
    def hazard_formulas(self) -> Formulas:
        """Those that act on the moves, and read the covariates of the row before."""
        texts = [m.formula for m in self.transitions] + [
            *map(self.formula_on, self.hazard_parameters)
        ]
        return tuple(dict.fromkeys([*filter(None, texts), *self.life_tables]))

    @property
    def possible_records(self) -> list[Parameter]:
        """The parameters of what is recorded, whichever first states a study has."""
        return self.record_parameters([0, *range(len(self.states))])

    @cached_property
    def reach(self) -> Flags:
        """[r, s] is true where someone in r can later be in s, or still be, if s is r."""
        return reachable(len(self.states), ((m.source, m.target) for m in self.transitions))

    @property
    def absorbing(self) -> list[str]:
        """The states that nobody leaves."""
        left = {move.source for move in self.transitions}
        return [state for r, state in enumerate(self.states) if r not in left]

    def move_name(self, source: int, target: int) -> str:
        return f"{self.states[source]}>{self.states[target]}"

    def state_index(self, label: object, where: str) -> int:
        """The position of a state that the user named in `where`."""
        found = find_label(label, self.states)
        if found is None:
            raise ModelError(
                f"{where}: the model has no state {as_label(label)!r}. "
                f"{suggestion(as_label(label), self.states)}"
            )
        return found

    def _pair(self, name: object, where: str) -> tuple[int, int]:
        source, target = (self.state_index(end, f"{where} {name!r}") for end in ends_of(name))
        return source, target

    def _move(self, name: object, where: str) -> str:
        move, known = self.move_name(*self._pair(name, where)), [m.name for m in self.transitions]
        if move not in known:
            raise ModelError(
                f"{where}: the model has no transition {name!r}. {suggestion(name, known)}"
            )
        return move

    def _left(self, label: object, where: str) -> int:
        state = self.state_index(label, where)
        if self.states[state] in self.absorbing:
            raise ModelError(f"{where}: nobody leaves state {self.states[state]}. Drop it there.")
        return state

    def _phases(self, given: Mapping[Any, Any]) -> dict[int, int]:
        for state, count in given.items():
            if not (hasattr(count, "__index__") and 1 <= count <= MOST_PHASES):
                raise ModelError(
                    f"phases: state {state} has {count!r}. Give a whole number up to {MOST_PHASES}."
                )
        phases = {self._left(state, "phases"): int(count) for state, count in given.items()}
        return {state: count for state, count in sorted(phases.items()) if count > 1}

    def _distinct_pairs(self, names: Iterable[object], where: str) -> list[tuple[int, int]]:
        pairs: dict[tuple[int, int], None] = {}
        for name in names:
            pair = self._pair(name, where)
            if pair in pairs:
                raise ModelError(f"The {where} {name!r} is given twice. Keep one.")
            pairs[pair] = None
        return list(pairs)

    def _keyed_formulas(self, covariates: object) -> dict[str, str | None]:
        """By the name of a move, a parameter or a group of parameters, in the model's order."""
        moves = [move.name for move in self.transitions]
        if not isinstance(covariates, Mapping):
            return dict.fromkeys(moves, checked_formula(covariates))
        later = set(phase_parameters(self))  # a move's formulas act in all its phases
        declared = [p for p in [*self.hazard_parameters, *self.possible_records] if p not in later]
        known = [*moves, *filter(None, (key for p in declared for key in (p.group, p.name)))]
        formulas = {}
        for given, formula in covariates.items():
            key = self._formula_key(given, known)
            if key in formulas:
                raise ModelError(f"covariates gives two formulas for {key}. Keep one.")
            formulas[key] = checked_formula(formula)
        return {key: formulas[key] for key in known if key in formulas}

    def _formula_key(self, given: object, known: list[str]) -> str:
        for key in known:
            if key.replace(" ", "") == ">".join(states_along(given)).replace(" ", ""):
                return key
        ends = [find_label(end, self.states) for end in states_along(given)]
        move = ">".join("" if r is None else self.states[r] for r in ends)
        if move not in known:
            raise ModelError(
                f"covariates: the model has no transition {given!r}, nor such a parameter. "
                + suggestion(given, known)
            )
        return move

    def __repr__(self) -> str:
        moves = (
            f"{m.name}: {m.family}" + (f" ~ {m.formula}" if m.formula else "")
            for m in self.transitions
        )
        misread = listing(self.move_name(*pair) for pair in self.misread)
        parts = {
            "misread": misread,
            "reset": listing(move.name for move in self.transitions if move.reset),
            "background on": listing(m.name for m in self.transitions if m.background is not None),
            "phases": listing(f"{self.states[r]}: {n}" for r, n in self.phases.items()),
            "stayers in": listing(self.states[r] for r in self.stayers),
            "outcomes": listing(f"{name}: {outcome}" for name, outcome in self.outcomes.items()),
        }
        names = [move.name for move in self.transitions]
        others = [f"{key} ~ {f}" for key, f in self.covariates.items() if f and key not in names]
        listed = [f"{what} {which}" for what, which in parts.items() if which]
        return f"Model({'; '.join([listing(moves, 30), *listed, *others])})"
