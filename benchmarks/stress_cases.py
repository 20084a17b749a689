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
    life_table: pd.DataFrame | None = None  # behind `options["background"]`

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

    @property
    def features(self):
        """What the case has, so that a study can say what it covered."""
        keys = self.options.get("covariates", ())
        formulas = {"formula on a parameter" if "." in key else "formula on a move" for key in keys}
        options = {name for name, value in self.options.items() if value} - {"covariates"}
        cycle = {"cycle" for move in self.moves if move[0] > move[2]}
        return {family.name for family in self.moves.values()} | formulas | options | cycle

    def __str__(self):
        moves = {move: family.spec for move, family in self.moves.items()}
        moves = {
            m: spec["family"] if len(spec) == 1 else self.moves[m] for m, spec in moves.items()
        }
        options = "".join(f", {name}={value!r}" for name, value in self.options.items() if value)
        return (
            f"model = fm.Model({moves}{options})\nparams = {self.params}\n"
            f"start, end, person = {self.start!r}, {self.end!r}, {self.person}"
        ) + ("" if self.life_table is None else f"\ntable = {self.life_table.to_dict('list')}")


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_case(
    rng,
    least_states=2,
    most_states=6,
    memory=True,
    plain=False,
    extreme=EXTREME,
    gathered=(0.03, 10),
):
    """`gathered` is the range of each move's cumulative hazard over the interval.

    A `plain` case has no memory, life table or formula.
    """
    is_extreme = rng.random() < extreme
    length = log_uniform(rng, *((1e-3, 1e4) if is_extreme else (0.3, 100)))
    start = length * log_uniform(rng, *((1e-6, 1e3) if is_extreme else (0.05, 10)))
    start *= rng.random() < 0.5
    has_memory = memory and not plain and rng.random() < 0.35
    restarts = has_memory and rng.random() < 0.55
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
    if plain:
        return case
    if has_memory and not restarts:
        case = with_sub_states(rng, case, int(rng.choice([source for source, _ in pairs])))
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


def with_sub_states(rng, case, state):
    if rng.random() < 0.5:
        return case.with_more({f"{state}.stayers": rng.uniform(0.05, 0.9)}, stayers=[state])
    count, length = int(rng.choice([2, 2, 3])), case.end - case.start
    params = {
        f"{state}.phase[{j}].rate": log_uniform(rng, 0.1, 10) / length for j in range(1, count)
    }
    for move, family in case.moves.items():
        for name in (f"{move}.{level}" for level in family.windows if move.startswith(f"{state}>")):
            for phase in range(2, count + 1):
                change, value = rng.normal(0, 0.5), case.params[name]
                params[f"{name}[phase {phase}]"] = float(
                    value * np.exp(change) if family.level.kind == "rate" else value + change
                )
    return case.with_more(params, phases={state: count})


def _with_covariate(rng, case):
    """On a move's hazard, on one of its parameters, or on a share of stayers."""
    move = str(rng.choice(list(case.moves)))
    family, sizes = case.moves[move], {}
    for p in [family.level, *family.shapes][family.level.kind == "rate" :]:
        sizes[f"{move}.{p.name}"] = 0.3 / case.end if p.slope_of == "time" else 0.1
    sizes |= {f"{state}.stayers": 0.7 for state in case.options.get("stayers", ())}
    key = str(rng.choice(list(sizes))) if sizes and rng.random() < 0.55 else move
    effect = float(rng.normal(0, sizes.get(key, 0.7)))
    case = case.with_more({f"{key}:x": effect}, covariates={key: "x"})
    return replace(case, person=case.person | {"x": float(rng.normal())})


def _with_background(rng, case):
    """A life table by age, or by age, year and sex for someone who was not 0 at time 0."""
    length, columns, person = case.end - case.start, {}, {}
    axes = {"age": np.sort(np.append(0, rng.uniform(case.start, case.end, 4)))}
    if rng.random() < 0.5:
        person = {"sex": int(rng.integers(2)), "age0": rng.uniform(0, length), "year0": 1990.5}
        axes["age"] += rng.uniform(0, length)
        axes |= {"year": np.sort(1990 + rng.uniform(case.start, case.end, 3)), "sex": [0, 1]}
        columns = {"year": "year", "by": "sex", "age_at_0": "age0", "year_at_0": "year0"}
    table = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    table["rate"] = rng.exponential(0.5 / length, len(table)).clip(0, 1)
    move = str(rng.choice([move for move in case.moves if move[2] == list(case.model.states)[-1]]))
    case = case.with_more({}, background={move: fm.LifeTable(table, **columns)})
    return replace(case, life_table=table, person=person)
