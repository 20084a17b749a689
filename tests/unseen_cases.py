"""Simulated studies that between them reach every part of the E-step and the M-step.

Each takes a number of people, and gives a model, a study and the true parameters.
"""

from functools import partial

import numpy as np
import pandas as pd

import fastmsm as fm

COVARIATES = {"z": lambda rng, n: rng.normal(size=n), "sex": lambda rng, n: np.arange(n) % 2}
ONSETS = {
    "weibull": {"1>2.rate": 0.05, "1>2.shape": 1.8},
    "loglogistic": {"1>2.rate": 0.05, "1>2.shape": 2.5},
    "gamma": {"1>2.rate": 0.5, "1>2.shape": 2.0},
    "gompertz": {"1>2.rate": 0.4, "1>2.shape": -0.15},
    "linear": {"1>2.rate": 0.08},
}
ILLNESS_DEATH = {"1>2.rate": 0.3, "2>1.rate": 0.2, "1>3.rate": 0.08, "2>3.rate": 0.25}
MOVES = ["1>2", "2>1", "1>3", "2>3"]


def cross_section(onset, effect, n):
    model = fm.Model.progressive(3, onset, {"1>2": "z", "2>3": "sex"}, effect=effect)
    params = ONSETS[onset] | {"2>3.rate": 0.3, "1>2:z": 0.4, "2>3:sex": -0.5}
    sampling = [0.4, 0.9, 0.7]
    data = model.simulate(params, n, (0.5, 8), COVARIATES, sampling=sampling)
    return model, fm.CrossSection(data, "age", state="state", sampling=sampling), params


def paths(n):
    model = fm.Model({"1>2": "weibull", "2>1": "exponential", "1>3": "linear", "2>3": "linear"})
    params = ILLNESS_DEATH | {"1>2.shape": 0.8}
    counts = {"1": [60, 30, 9], "1>2": [21, 19, 6], "1>3": [4, 9, 20], "1>2>1": [2, 5, 4]}
    counts |= {"1>2>3": [2, 11, 33], "1>2>1>2": [0, 1, 1]}
    rows = [
        (path, end, c) for path in counts for end, c in zip([1, 2, 4], counts[path], strict=True)
    ]
    return model, fm.Paths(pd.DataFrame(rows, columns=["path", "end", "count"]), end="end"), params


def _panel(model, params, n, exact=(), ages=None, truncated=(), **options):
    visits = [0, 1, 2.5, 3, 5]
    z = {name: draw for name, draw in COVARIATES.items() if name in model.formulas}
    data = model.simulate(
        params, n, ages, z or None, visits=visits, exact=exact, truncated=truncated
    )
    if options.get("truncated_at") == "every":
        data = data[data.state != 3]
    if not options:
        data = data[data.duplicated("subject", keep=False)]
        truncated = ()
    return model, fm.Panel(data, exact=exact, truncated=truncated, **options), params


def piecewise(n):
    families = dict.fromkeys(MOVES, "exponential") | {"1>2": fm.Piecewise([1, 2.75])}
    shared = [["1>2.rate[0]", "2>3.rate"], ["1>2:sex", "1>3:sex"]]
    model = fm.Model(families, {"1>2": "sex", "1>3": "sex"}, shared)
    params = {name: rate for name, rate in ILLNESS_DEATH.items() if name != "1>2.rate"}
    params |= {"1>2.rate[0]": 0.25, "1>2.rate[1]": 0.5, "1>2.rate[2]": 0.2}
    return _panel(model, params | {"1>2:sex": 0.5, "1>3:sex": 0.5}, n, exact=[3])


def varying(exact, n):
    families = dict(zip(MOVES, ["weibull", "exponential", "gompertz", "linear"], strict=True))
    params = ILLNESS_DEATH | {"1>2.shape": 1.3, "1>3.shape": 0.1, "2>3.rate": 0.08, "2>3:z": 0.3}
    return _panel(fm.Model(families, {"2>3": "z"}), params, n, exact, (0, 2), [3])


def hidden(shared, n):
    model = fm.Model(["1>2", "2>3"], misread=["1>2", "2>1", "2>3", "3>2"], shared=shared)
    params = {"1>2.rate": 0.25, "2>3.rate": 0.15}
    params |= dict.fromkeys([f"{move}.misread" for move in ("1>2", "2>1", "2>3", "3>2")], 0.08)
    model, study, _ = _panel(model, params, n, ages=3, initial="estimate")
    return model, study, params | {"2.initial": 0.4, "3.initial": 0.1}


def truncated_mix(n):
    model = fm.Model(["1>2", "2>3"], misread=["1>2", "2>1"])
    params = {"1>2.rate": 0.25, "2>3.rate": 0.15, "1>2.misread": 0.1, "2>1.misread": 0.2}
    data = model.simulate(params, n, 3, visits=[0, 1, 2, 4], truncated=[3])
    study = fm.Panel(data, initial="estimate", truncated=[3])
    return model, study, params | {"2.initial": 0.4}


def screening(truncated_at, n):
    model = fm.Model.progressive(3, misread=["2>1"])
    params = {"1>2.rate": 0.15, "2>3.rate": 0.4, "2>1.misread": 0.2}
    return _panel(model, params, n, (), (1, 6), [3], born_in=1, truncated_at=truncated_at)


DESIGNS = {
    **{onset: partial(cross_section, onset, "hazard") for onset in ONSETS},
    "gamma, on the scale": partial(cross_section, "gamma", "scale"),
    "paths": paths,
    "piecewise and shared": piecewise,
    "exact deaths": partial(varying, [3]),
    "exact moves": partial(varying, True),
    "hidden": partial(hidden, []),
    "hidden, shared in a set": partial(hidden, [["2>1.misread", "2>3.misread"]]),
    "hidden, shared by like sets": partial(hidden, [["1>2.misread", "3>2.misread"]]),
    "hidden, shared by unlike sets": partial(hidden, [["1>2.misread", "2>1.misread"]]),
    "hidden and truncated": truncated_mix,
    "screening": partial(screening, "entry"),
    "screening without interval cases": partial(screening, "every"),
}
