"""The designs of the calibration study: a true model, a way to draw a study, and a wrong model.

All data come from `Model.simulate`, which draws event times and shares no code with the likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

import fastmsm as fm

Rng = np.random.Generator


@dataclass(frozen=True)
class Design:
    name: str
    about: str
    model: fm.Model
    truth: dict[str, float]
    draw: Callable[[fm.Model, dict[str, float], Rng], Any]
    by: Any  # the cells of the test
    wrong: fm.Model  # with another family for one move
    profiled: tuple[str, ...] = ()  # parameters whose profile intervals are tried too
    fit_options: dict[str, Any] = field(default_factory=dict)
    sampled: bool = False  # whether the posterior's intervals are tried too

    def study(self, rng: Rng) -> Any:
        return self.draw(self.model, self.truth, rng)


def uneven_visits(count: int, shortest: float, longest: float) -> Callable[[Rng, int], Any]:
    def draw(rng: Rng, n: int) -> Any:
        return np.pad(rng.uniform(shortest, longest, (n, count - 1)).cumsum(1), [(0, 0), (1, 0)])

    return draw


def coin(rng: Rng, n: int) -> Any:
    return rng.integers(2, size=n)


FRACTIONS = np.array([205 / 6522, 200 / 1755, 100 / 744])
_TABLE = fm.datasets.colorectal()
COLORECTAL_AGES = np.repeat(_TABLE["AGE"].to_numpy(float), _TABLE["XN"])


def colorectal(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.CrossSection:
    """At each of the 399 ages, people are drawn until one is sampled."""
    state = np.zeros(len(COLORECTAL_AGES), int)
    while (left := np.flatnonzero(state == 0)).size:
        place = np.repeat(left, 16)
        drawn = model.simulate(truth, len(place), COLORECTAL_AGES[place], seed=rng)["state"]
        kept = rng.random(len(place)) < (FRACTIONS / FRACTIONS.max())[drawn - 1]
        state[place[kept]] = drawn[kept]
    data = pd.DataFrame({"age": COLORECTAL_AGES, "state": state})
    return fm.CrossSection(data, sampling=list(FRACTIONS))


def covariates(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.CrossSection:
    columns = {"sex": coin, "bmi": lambda rng, n: rng.normal(size=n)}
    return fm.CrossSection(model.simulate(truth, 2000, covariates=columns, seed=rng))


def censored(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.CrossSection:
    data = model.simulate(truth, 800, seed=rng)
    unstaged = (data["state"] > 1) & (rng.random(len(data)) < data["age"] / 150)
    return fm.CrossSection(data.assign(state=data["state"].mask(unstaged, 9)), censored={9: [2, 3]})


def survey(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.CrossSection:
    """The healthy and the young are sampled less often, and weighted up."""
    data = model.simulate(truth, 2400, seed=rng)
    chance = np.where(data["state"] == 1, 0.3, 0.7) * np.where(data["age"] < 50, 0.7, 1)
    return fm.CrossSection(data.assign(w=1 / chance)[rng.random(len(data)) < chance], weight="w")


def paths(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Paths:
    """Those alive at the start of each of three years, followed through it."""
    data = model.simulate(truth, 500, visits=[0, 1, 2, 3], exact=True, seed=rng)
    time, state = data["time"].to_numpy(), data["state"].to_numpy(object)
    opens = np.flatnonzero(time % 1 == 0)
    opens = np.union1d(opens, [len(time)])
    taken = [
        (">".join(state[a:b]), time[a], time[a] + 1)
        for a, b in pairwise(opens)
        if time[a] < 3 and state[a] not in ("DLD", "DCR")
    ]
    table = pd.DataFrame(taken, columns=["path", "start", "end"]).value_counts().reset_index()
    return fm.Paths(table, start="start", end="end")


def deaths(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Panel:
    data = model.simulate(truth, 300, visits=uneven_visits(6, 0.5, 2.5), exact=[3], seed=rng)
    return fm.Panel(data, exact=[3])


def ageing(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Panel:
    visits = uneven_visits(4, 2, 6)
    data = model.simulate(truth, 500, (40, 70), visits=visits, truncated=[3], seed=rng)
    return fm.Panel(data)


def watched(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Panel:
    data = model.simulate(truth, 200, visits=uneven_visits(2, 3, 9), exact=True, seed=rng)
    return fm.Panel(data, exact=True)


def misread(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Panel:
    data = model.simulate(truth, 500, visits=np.arange(1, 8), exact=[3], seed=rng)
    return fm.Panel(data, exact=[3], born_in=1)


def screening(n: int, model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Panel:
    """Three rounds, two years apart. Whoever screens positive is treated, and leaves."""
    ages = 50 + 5 * rng.integers(5, size=n)
    data = model.simulate(truth, n, ages, visits=[0, 2, 4], exact=[3], truncated=[3], seed=rng)
    subject, time, state = (data[name].to_numpy() for name in ("subject", "time", "state"))
    ends = np.flatnonzero((state > 1) | (np.diff(subject, append=0) != 0))
    ends = ends[np.diff(subject[ends], prepend=0) != 0]
    # A history is told by its entry and its end, so like ones are entered once, with a count.
    kind = ages[subject[ends] - 1] + 100 * state[ends] + 1j * time[ends]
    _, example, count = np.unique(kind, return_index=True, return_counts=True)
    people, until = np.zeros((2, n + 1))
    people[subject[ends[example]]], until[subject[ends]] = count, time[ends]
    kept = (people[subject] > 0) & (time <= until[subject])
    data = data[kept].assign(n=people[subject[kept]])
    return fm.Panel(data, exact=[3], born_in=1, truncated=[3], weight="n")


def examined(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.CrossSection:
    data = model.simulate(truth, 10_000, rng.integers(1, 16, 10_000), seed=rng)
    counts = pd.crosstab(data["age"], data["state"]).add_prefix("in ").reset_index()
    return fm.CrossSection(counts, counts=["in 1", "in 2", "in 3"])


def stays(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Panel:
    data = model.simulate(truth, 250, visits=np.arange(6), exact=[3], seed=rng)
    return fm.Panel(data, exact=[3])


def measured(model: fm.Model, truth: dict[str, float], rng: Rng) -> fm.Panel:
    data = model.simulate(truth, 200, visits=np.arange(6), seed=rng)
    return fm.Panel(data, state=None, initial={1: 1})


def _with_onset(family: str, *others: str, onset: str = "1>2", **options: Any) -> fm.Model:
    return fm.Model({onset: family} | dict.fromkeys(others, "exponential"), **options)


_LIVER = ["Cirrhosis>DLD", "Cirrhosis>DCR", "HCC>DLD", "HCC>DCR"]
_WEIBULL = {"1>2.rate": 5e-5, "1>2.shape": 2.3, "2>3.rate": 0.04}
_OUTCOMES = {"marker": "normal", "count": "poisson"}
_SCREENING = {"1>2.rate": 0.012, "2>3.rate": 0.3, "2>1.misread": 0.2}

DESIGNS = [
    Design(
        "colorectal",
        "the paper's 399 ages, sampling fractions and Weibull estimates",
        fm.Model.progressive(3, "weibull"),
        {"1>2.rate": 4.688e-5, "1>2.shape": 2.1206, "2>3.rate": 0.03842},
        colorectal,
        "age",
        fm.Model.progressive(3),
        profiled=("1>2.shape",),
    ),
    Design(
        "covariates",
        "2,000 people seen once; Weibull onset; sex on both moves and a continuous covariate",
        fm.Model.progressive(3, "weibull", {"1>2": "sex + bmi", "2>3": "sex"}),
        _WEIBULL | {"1>2:sex": 0.6, "1>2:bmi": 0.3, "2>3:sex": 0.1},
        covariates,
        ["age", "sex"],
        fm.Model.progressive(3, covariates={"1>2": "sex + bmi", "2>3": "sex"}),
    ),
    Design(
        "censored",
        "800 people seen once; about 40% of cases are not staged, more among the old",
        fm.Model.progressive(3, "weibull"),
        _WEIBULL,
        censored,
        "age",
        fm.Model.progressive(3),
    ),
    Design(
        "survey",
        "about 950 people sampled by state and age, with survey weights and sandwich errors",
        fm.Model.progressive(3, "weibull"),
        _WEIBULL,
        survey,
        "age",
        fm.Model.progressive(3),
        fit_options={"errors": "sandwich"},
    ),
    Design(
        "paths",
        "the cirrhosis graph, 500 people, yearly paths for three years; linear onset of HCC",
        _with_onset("linear", *_LIVER, onset="Cirrhosis>HCC"),
        {"Cirrhosis>HCC.rate": 0.25}
        | {f"{move}.rate": rate for move, rate in zip(_LIVER, [0.2, 0.06, 0.6, 0.25], strict=True)},
        paths,
        "state",
        _with_onset("exponential", *_LIVER, onset="Cirrhosis>HCC"),
    ),
    Design(
        "deaths",
        "300 people, six uneven visits; illness with recovery; deaths timed exactly",
        fm.Model(["1>2", "2>1", "1>3", "2>3"]),
        {"1>2.rate": 0.2, "2>1.rate": 0.15, "1>3.rate": 0.05, "2>3.rate": 0.2},
        deaths,
        ["time", "interval"],
        _with_onset("linear", "2>1", "1>3", "2>3"),
    ),
    Design(
        "ageing",
        "500 people who enter alive at 40 to 70, four uneven visits; Weibull onset by age",
        _with_onset("weibull", "1>3", "2>3"),
        {"1>2.rate": 4e-8, "1>2.shape": 4.0, "1>3.rate": 0.008, "2>3.rate": 0.05},
        ageing,
        "time",
        fm.Model(["1>2", "1>3", "2>3"]),
    ),
    Design(
        "watched",
        "200 people whose every move is timed; Weibull onset",
        _with_onset("weibull", "1>3", "2>3"),
        {"1>2.rate": 0.08, "1>2.shape": 1.6, "1>3.rate": 0.06, "2>3.rate": 0.25},
        watched,
        "time",
        fm.Model(["1>2", "1>3", "2>3"]),
    ),
    Design(
        "misread",
        "500 people, seven yearly visits; two states misread for each other; deaths timed exactly",
        fm.Model(["1>2", "1>3", "2>3"], misread=["1>2", "2>1"]),
        {"1>2.rate": 0.15, "1>3.rate": 0.04, "2>3.rate": 0.15}
        | {"1>2.misread": 0.06, "2>1.misread": 0.15},
        misread,
        "time",
        _with_onset("linear", "1>3", "2>3", misread=["1>2", "2>1"]),
    ),
    Design(
        "screening",
        "about 14,000 screened from 50 to 70, three rounds, sensitivity 0.8, cases between screens",
        fm.Model.progressive(3, misread=["2>1"]),
        _SCREENING,
        partial(screening, 28_000),
        "time",
        fm.Model.progressive(3, "linear", misread=["2>1"]),
    ),
    Design(
        "few-screened",
        "the same with about 2,000 screened, too few to tell sensitivity from sojourn time",
        fm.Model.progressive(3, misread=["2>1"]),
        _SCREENING,
        partial(screening, 4000),
        "time",
        fm.Model.progressive(3, "linear", misread=["2>1"]),
        profiled=tuple(_SCREENING),
        sampled=True,
    ),
    Design(
        "reset-once",
        "10,000 people seen once at 1 to 15; Weibull onset, then a Weibull stay on its own clock",
        fm.Model({"1>2": "weibull", "2>3": "weibull"}, reset=["2>3"]),
        {"1>2.rate": 0.02, "1>2.shape": 1.8, "2>3.rate": 0.04, "2>3.shape": 2.0},
        examined,
        "age",
        fm.Model.progressive(3, "weibull"),
    ),
    Design(
        "reset-visits",
        "250 people, six yearly visits; dated deaths, Weibull in the time since an unseen onset",
        fm.Model({"1>2": "exponential", "1>3": "exponential", "2>3": "weibull"}, reset=["2>3"]),
        {"1>2.rate": 0.25, "1>3.rate": 0.05, "2>3.rate": 0.12, "2>3.shape": 1.8},
        stays,
        "time",
        fm.Model(["1>2", "1>3", "2>3"]),
    ),
    Design(
        "outcomes",
        "200 people, six yearly visits; two states seen only through a marker and a count",
        fm.Model(["1>2", "2>1"], outcomes=_OUTCOMES),
        {"1>2.rate": 0.3, "2>1.rate": 0.15, "count[1].mean": 1, "count[2].mean": 4}
        | {"marker[1].mean": 10, "marker[1].sd": 2, "marker[2].mean": 14, "marker[2].sd": 3},
        measured,
        "time",
        _with_onset("linear", "2>1", outcomes=_OUTCOMES),
    ),
]
