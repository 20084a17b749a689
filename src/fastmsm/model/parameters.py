"""Parameter names, and the three scales that their values live on.

- *values* are what users see.
- *x* is what is searched: the values through their links, but see `Parameter.slope_of`.
- *phi* is what kernels take (see `_kernels.interface`).

Shared parameters have several names and one *slot*. All three scales are indexed by slot.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, listing, suggestion
from fastmsm.model.covariates import Coding
from fastmsm.model.declarations import Link, Parameter
from fastmsm.model.limits import MOST_PARAMETERS
from fastmsm.model.provenance import provenance_of
from fastmsm.model.structure import Structure

Params = Any  # a mapping or a pandas Series, by name

LOG_OF_ZERO = -1e6  # finite, so that a rate fixed at 0 makes no NaN
_LOGIT_OF_ONE = 1e4


class Parameters:
    """A model's parameters under one coding of its covariates.

    `initial` lists the states whose first-visit probabilities are estimated. The first of them
    takes what the others leave, and has no name.
    """

    def __init__(self, model: Structure, coding: Coding, initial: Sequence[int] = ()) -> None:
        self.model, self.coding, self.initial = model, coding, tuple(initial)
        self.by_name = {p.name: p for p in self._listed()}
        if len(self.by_name) > MOST_PARAMETERS:
            raise ModelError(
                f"The model has {len(self.by_name)} parameters, and the limit is "
                f"{MOST_PARAMETERS}. Drop covariates or levels from some transitions."
            )
        self._assign_slots()
        self.names = list(self.by_name)
        self.slots = np.array([p.slot for p in self.by_name.values()])  # by name
        first_named = {p.slot: p for p in reversed(self.by_name.values())}
        self.by_slot = [first_named[slot] for slot in range(len(first_named))]
        self.size = len(self.by_slot)
        self.is_rate = np.array([p.kind == "rate" for p in self.by_slot])
        self.is_logged = np.array([p.link is Link.LOG and not p.slope_of for p in self.by_slot])
        self.is_probability = np.array([p.link is Link.LOGIT for p in self.by_slot])
        self._logs_shapes = bool((self.is_logged & ~self.is_rate).any())
        self._needs_no_link = not (self._logs_shapes or self.is_probability.any())
        # Probabilities come in sets that leave a rest. phi ends with those rests.
        self.set_names = list(dict.fromkeys(p.among for p in self.by_name.values() if p.among))
        self.sets = np.zeros((len(self.set_names), self.size))
        for p in self.by_name.values():
            if p.among:
                self.sets[self.set_names.index(p.among), p.slot] += 1
        # sets x the most in any: their slots, and then -1.
        members = [[p.slot for p in self.by_name.values() if p.among == s] for s in self.set_names]
        self._members = np.array([*zip_longest(*members, fillvalue=-1)], dtype=np.intp).T
        self.n_phi = self.size + len(self.sets)

    def _listed(self) -> list[Parameter]:
        model, listed = self.model, list(self.model.hazard_parameters)
        for i, move in enumerate(model.transitions):
            listed += self._effects(move.name, move.formula, i)
        recorded = model.record_parameters(self.initial)
        for declared, new in ((model.hazard_parameters, []), (recorded, recorded)):
            listed += new
            for p in declared:
                listed += self._effects(p.name, model.formula_on(p), p.transition)
        return listed

    def _effects(self, target: str, formula: str | None, transition: int) -> list[Parameter]:
        if not formula:
            return []
        effect = Parameter("", "effect", start=0, transition=transition, acts_on=target)
        return [effect.but(name=f"{target}:{c}", column=c) for c in self.coding.names[formula]]

    def effects_on(self, target: str) -> list[Parameter]:
        """The effects that act on a parameter, or that multiply a move's hazard."""
        return [p for p in self.by_name.values() if p.acts_on == target]

    def _assign_slots(self) -> None:
        group_of = {name: [name] for name in self.by_name}
        for names in self.model.shared:
            members = [self.find(name, "shared") for name in names]
            if len({(p.kind, p.link, p.slope_of) for p in members}) > 1:
                raise ModelError(
                    f"shared: {listing(names)} are not of one kind, so they can't have one value. "
                    "Share rates with rates, effects with effects, and shapes within a family."
                )
            merged = [name for p in members for name in group_of[p.name]]
            group_of |= dict.fromkeys(merged, merged)
        slot_of: dict[str, int] = {}
        for name, parameter in self.by_name.items():
            slot = slot_of.setdefault(group_of[name][0], len(slot_of))
            self.by_name[name] = parameter.but(slot=slot)

    @cached_property
    def x_range(self) -> Floats:
        """2 x slots: the least and the greatest x."""
        return self.to_x(np.array([p.range for p in self.by_slot]).T)

    def find(self, name: object, where: str) -> Parameter:
        """The parameter that the user named in `where`, give or take spaces."""
        if name in self.by_name:
            return self.by_name[str(name)]
        squeezed = {known.replace(" ", ""): p for known, p in self.by_name.items()}
        if str(name).replace(" ", "") not in squeezed:
            raise ModelError(
                f"{where}: the model has no parameter {name!r}. {suggestion(name, self.by_name)}"
            )
        return squeezed[str(name).replace(" ", "")]

    def names_of(self, slots: Any) -> list[str]:
        """Every name of the slots where a mask is true."""
        return [name for name, slot in zip(self.names, self.slots, strict=True) if slots[slot]]

    def rest_slot(self, among: str) -> int:
        """The place in phi of what a set of probabilities leaves."""
        return self.size + self.set_names.index(among)

    def read_some(self, params: Params, where: str) -> Floats:
        """Checked values by slot, with NaN for those not given."""
        if params is not None and not hasattr(params, "items"):
            raise ModelError(f"{where} must map names to values, as in {{{self.names[0]!r}: 0.1}}.")
        values = np.full(self.size, np.nan)
        for name, given in () if params is None else params.items():
            parameter = self.find(name, where)
            value = _checked_value(parameter, given, where)
            if not (np.isnan(values[parameter.slot]) or values[parameter.slot] == value):
                twins = self.names_of(np.arange(self.size) == parameter.slot)
                raise ModelError(f"{where}: {listing(twins)} are shared. Give them one value.")
            values[parameter.slot] = value
        for members in self.sets:
            if members @ np.nan_to_num(values) > 1 + 1e-12:
                names = listing(self.names_of(members > 0))
                raise ModelError(f"{where}: {names} add up to more than 1. Lower them.")
        return values

    def read_x(self, params: Params, where: str) -> Floats:
        """x, with NaN for what is not given."""
        if params is None:
            return np.full(self.size, np.nan)
        logs = provenance_of(self.model, params).logs
        x = self.to_x(
            self.read_some({**params, **dict.fromkeys(logs, 1)} if logs else params, where)
        )
        x[[self.by_name[name].slot for name in logs]] = list(logs.values())
        return x

    def read_fixed(self, params: Params) -> Floats:
        """As `read_x`, with 0 for the effects that the others make needless."""
        x = self.read_x(params, "fixed")
        for p in self.by_name.values():
            if p.column in self.coding.redundant and np.isnan(x[p.slot]):
                x[p.slot] = 0
        return x

    def read(self, params: Params) -> Floats:
        """x, from a value for every parameter."""
        x = self.read_x(params, "params")
        if np.isnan(x).any():
            missing = listing(self.names_of(np.isnan(x)))
            raise ModelError(f"params has no value for {missing}. Give one for each.")
        return x

    def to_x(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            x = np.where(self.is_logged, np.maximum(np.log(values), LOG_OF_ZERO), values)
        if not self.is_probability.any():
            return x
        logits = np.clip(special.logit(values), -_LOGIT_OF_ONE, _LOGIT_OF_ONE)
        return np.where(self.is_probability, logits, x)

    def to_values(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = np.where(self.is_logged, np.exp(x), x)
        return np.where(self.is_probability, special.expit(x), values)

    def value_slopes(self, x: Floats) -> Floats:
        """The derivative of each value with respect to its x."""
        values = self.to_values(x)
        slopes = np.where(self.is_logged, values, 1.0)
        return np.where(self.is_probability, special.expit(x) * special.expit(-x), slopes)

    def to_phi(self, x: Floats) -> Floats:
        """phi for one x or a stack. A rest is negative where a set adds up to more than 1."""
        if self._needs_no_link:
            return np.ascontiguousarray(x)
        phi = np.where(self.is_rate, x, self.to_values(x))
        if not self.set_names:
            return np.ascontiguousarray(phi)
        # From what the largest lacks of 1, since a formula can make much of a rest of 1e-20.
        own = np.where(self._members < 0, -np.inf, x[..., self._members])
        own.sort()
        left = special.expit(-own[..., -1])
        rests = left - special.expit(own[..., :-1]).sum(axis=-1)
        rests[(rests > -1e-15) & (rests < 1e-15 * left)] = 0
        return np.ascontiguousarray(np.concatenate([phi, rests], axis=-1))

    def pull_back(self, x: Floats, by_phi: Floats) -> Floats:
        """Derivatives with respect to phi, along the last axis, become ones with respect to x."""
        if self._needs_no_link:
            return by_phi
        slopes = np.where(self.is_probability, special.expit(x) * special.expit(-x), 1.0)
        if self._logs_shapes:
            slopes = np.where(self.is_rate, 1.0, self.value_slopes(x))
        by_value: Floats = by_phi[..., : self.size] - by_phi[..., self.size :] @ self.sets
        return by_value * slopes

    def as_mapping(self, x: Floats) -> Mapping[str, float]:
        """The values by name."""
        return dict(zip(self.names, self.to_values(x)[self.slots].tolist(), strict=True))


def _checked_value(parameter: Parameter, given: Any, where: str) -> float:
    low, high = parameter.range
    try:
        value = float(given)
    except (TypeError, ValueError):
        value = math.nan
    needs_positive = not parameter.may_be_zero
    if not (math.isfinite(value) and low <= value <= high) or (needs_positive and value == 0):
        allowed = "above 0" if needs_positive else f"from {low:g} to {high:g}"
        raise ModelError(
            f"{where}: {parameter.name} is {given}, but must be a finite number {allowed}."
        )
    return value
