"""Draws models, parameters and clocks for the stress study, out to the documented limits."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import fastmsm as fm
from fastmsm.model.declarations import Link
from fastmsm.model.families import FAMILIES, family_named

EXTREME = 0.25  # the share of cases whose shapes and rates may be anywhere within their limits


@dataclass(frozen=True)
class Case:
    """A model with its parameters, for one person from `start` to `end`."""

    moves: dict  # each one's family
    params: dict
    start: float
    end: float
    person: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)  # of Model

    @cached_property
    def model(self):
        return fm.Model(self.moves, **self.options)

    def ask(self, quantity, *arguments, **options):
        """A prediction's estimates, from `start`."""
        options = {"start": self.start, "covariates": self.person or None, "threads": 1} | options
        found = getattr(self.model, quantity)(self.params, *arguments, **options)
        return np.asarray(found.get("estimate", found), dtype=float)

    def with_more(self, params, **options):
        covariates = self.options.get("covariates", {}) | options.pop("covariates", {})
        options = self.options | options | {"covariates": covariates}
        return replace(self, params=self.params | params, options=options)

    def __str__(self):
        moves = {move: family.spec for move, family in self.moves.items()}
        moves = {
            m: spec["family"] if len(spec) == 1 else self.moves[m] for m, spec in moves.items()
        }
        options = "".join(f", {name}={value!r}" for name, value in self.options.items() if value)
        return (
            f"model = fm.Model({moves}{options})\nparams = {self.params}\n"
            f"start, end, person = {self.start!r}, {self.end!r}, {self.person}"
        )


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_case(
    rng, least_states=2, most_states=6, memory=True, extreme=EXTREME, gathered=(0.03, 10)
):
    """`gathered` is the range of each move's cumulative hazard over the interval."""
    is_extreme = rng.random() < extreme
    length = log_uniform(rng, *((1e-3, 1e4) if is_extreme else (0.3, 100)))
    start = length * log_uniform(rng, *((1e-6, 1e3) if is_extreme else (0.05, 10)))
    start *= rng.random() < 0.5
    has_memory = memory and rng.random() < 0.3
    restarts = has_memory and rng.random() < 0.7
    pairs = _graph(
        rng,
        int(rng.integers(least_states, most_states + 1)),
        cycles=not restarts and rng.random() < 0.4,
    )
    moves, params, reset = {}, {}, []
    for source, target in pairs:
        move = f"{source}>{target}"
        reset += [move] * (restarts and source > 1 and rng.random() < 0.8)
        span = (0.0, length) if move in reset else (start, start + length)
        total = log_uniform(rng, *((1e-8, 300) if is_extreme else gathered))
        moves[move], values = _hazard(rng, *span, total, is_extreme)
        params |= {f"{move}.{name}": value for name, value in values.items()}
    case = Case(moves, params, start, start + length, options={"reset": reset})
    if has_memory and not restarts:
        case = _with_sub_states(rng, case, int(rng.choice([source for source, _ in pairs])))
    if rng.random() < 0.1:
        case = _with_background(rng, case)
    return _with_covariate(rng, case) if rng.random() < 0.35 else case


def _graph(rng, k, cycles):
    """A row of states, with moves that skip some or lead back. The last is absorbing."""
    pairs = [(r, r + 1) for r in range(1, k)]
    others = [(r, s) for r in range(1, k) for s in range(1, k + 1) if s > r + 1 or cycles & (s < r)]
    return pairs + [pair for pair in others if rng.random() < 1 / k]


def _hazard(rng, start, end, total, is_extreme):
    """Any family, with parameters under which its hazard adds up to `total` over the interval."""
    while True:
        family = _family(rng, start, end)
        shapes = [_shape(rng, p, end, is_extreme) for p in family.shapes]
        level = _level(family, shapes, start, end - start, total)
        if abs(level) < 690:  # a rate is given as a float
            break
    is_rate = family.level.kind == "rate"
    levels = [level + rng.normal() * (i > 0) for i in range(len(family.windows))]
    values = [*(np.exp(levels) if is_rate else levels), *shapes]
    return family, {p.name: float(v) for p, v in zip(family.parameters, values, strict=True)}


def _family(rng, start, end):
    name = str(rng.choice(sorted(FAMILIES))) if rng.random() < 0.75 else "exponential"
    try:
        return family_named(name)
    except fm.ModelError:  # it needs cuts or knots
        times = np.sort(rng.uniform(start, end + 0.3 * (end - start), rng.integers(2, 5)))
        return family_named(":".join([name, *map(repr, times.tolist())]))


def _shape(rng, parameter, end, is_extreme):
    if parameter.link is Link.LOG:
        return log_uniform(rng, *(parameter.limits if is_extreme else (0.4, 4)))
    if parameter.slope_of == "time":
        return float(rng.normal(0, 20 if is_extreme else 1.5) / end)
    if parameter.name.endswith("]"):  # a spline's: the slope in log time, and then its bends
        return log_uniform(rng, 0.5, 3) if parameter.start else float(rng.normal(0, 0.2))
    value = parameter.start + rng.normal() * (log_uniform(rng, 1e-9, 10) if is_extreme else 1)
    return float(np.clip(value, *(parameter.limits or (-np.inf, np.inf))))


@np.errstate(all="ignore")
def _level(family, shapes, start, length, total):
    def excess(level):
        found = family.log_cumulative(np.array([start]), np.array([length]), level, *shapes)
        return float(np.nan_to_num(found[0] - np.log(total), nan=0, posinf=1e9, neginf=-1e9))

    for reach in (30.0, 700.0):
        if excess(-reach) * excess(reach) < 0:
            return brentq(excess, -reach, reach, xtol=1e-4)
    return np.inf


def _with_sub_states(rng, case, state):
    if rng.random() < 0.5:
        return case.with_more({f"{state}.stayers": rng.uniform(0.05, 0.9)}, stayers=[state])
    params = {f"{state}.phase[1].rate": log_uniform(rng, 0.1, 10) / (case.end - case.start)}
    for move, family in case.moves.items():
        for name in (f"{move}.{level}" for level in family.windows if move.startswith(f"{state}>")):
            change, value = rng.normal(0, 0.5), case.params[name]
            is_rate = family.level.kind == "rate"
            params[f"{name}[phase 2]"] = float(
                value * np.exp(change) if is_rate else value + change
            )
    return case.with_more(params, phases={state: 2})


def _with_covariate(rng, case):
    move = str(rng.choice(list(case.moves)))
    shapes = [p.name for p in case.moves[move].shapes if p.link is Link.LOG]
    key = f"{move}.{shapes[0]}" if shapes and rng.random() < 0.4 else move
    effect = float(rng.normal(0, 0.7 if key == move else 0.1))
    case = case.with_more({f"{key}:x": effect}, covariates={key: "x"})
    return replace(case, person={"x": float(rng.normal())})


def _with_background(rng, case):
    ages = np.sort(np.append(0, rng.uniform(case.start, case.end, 4)))
    rates = rng.exponential(0.5 / (case.end - case.start), len(ages)).clip(0, 1)
    table = fm.LifeTable(pd.DataFrame({"age": ages, "rate": rates}), rate="rate", age="age")
    return case.with_more({}, background={list(case.moves)[-1]: table})
