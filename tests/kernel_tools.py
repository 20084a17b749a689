"""Direct calls to each engine's kernels, and random models to try them on."""

from dataclasses import replace
from itertools import product

import numpy as np

import fastmsm as fm
from fastmsm import reference
from fastmsm._kernels import compiled
from fastmsm._kernels.interface import Chains, Ending
from fastmsm.likelihood.layouts import state_layout
from fastmsm.model.covariates import Coding
from fastmsm.model.families import family_named
from fastmsm.model.parameters import Parameters

BUILDS = {name: compiled.build_for(name).Kernel for name in compiled.available()}
ENGINES = {**BUILDS, "reference": reference.Kernel}
FAMILIES = ["exponential", "weibull", "loglogistic", "gamma", "linear", "gompertz", "lognormal"]
FAMILIES += ["gengamma", "spline:0.3:0.9:1.4:2"]


def laid_out(model, params):
    """The layout and phi of a model whose only covariate, if any, is called z."""
    names = {formula: ["z"] for formula in model.formulas if formula}
    parameters = Parameters(model, Coding(model.formulas, names=names))
    return state_layout(parameters), parameters.to_phi(parameters.read(params))


def matrices(kernel, model, params, start, end, z=0.0, propagator=None):
    layout, phi = laid_out(model, params)
    layout = layout if propagator is None else replace(layout, propagator=propagator)
    start, end, z = (np.array(a, float) for a in np.broadcast_arrays(start, np.atleast_1d(end), z))
    values, missed = kernel(layout).matrices(phi, start, end, z[None])
    assert not missed
    return values


def occupancy(kernel, family, rate, shape, later_rates, ages):
    """P(state at each age) in the progressive model."""
    model = fm.Model.progressive(len(later_rates) + 2, onset=family)
    params = {f"{r}>{r + 1}.rate": q for r, q in enumerate([rate, *later_rates], 1)}
    layout, phi = laid_out(
        model, params | ({} if family == "exponential" else {"1>2.shape": shape})
    )
    ages = np.array(ages, float, ndmin=1)
    initial = np.eye(layout.n_states)[np.zeros(len(ages), int)]
    values, missed = kernel(layout).propagate(
        phi, initial, 0 * ages, ages, np.empty((0, len(ages)))
    )
    assert not missed
    return values


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_progressive(rng):
    """Arguments for `occupancy`, over the whole range that is promised."""
    later = log_uniform(rng, 1e-4, 500, rng.integers(0, 7))
    if len(later) > 1 and rng.random() < 0.4:
        later[rng.random(len(later)) < 0.7] = later[0] * (1 + rng.choice([0, 1e-9, 1e-4]))
    family, shape, age = (
        rng.choice(FAMILIES[:4]),
        log_uniform(rng, 0.2, 15),
        log_uniform(rng, 0.05, 100),
    )
    rate = log_uniform(rng, 1e-4, 500)
    if family in ("weibull", "loglogistic") and rng.random() < 0.5:  # a rate a year at this age
        rate = log_uniform(rng, 1e-3, 100) / age**shape
    return str(family), rate, shape, later.tolist(), age


def random_model(rng, structure, stiff=False):
    """A graph of 2 to 5 states, times of order 1, that calls for a given kind of propagator."""
    k = rng.integers(2, 6)
    pairs = [(r, s) for r, s in product(range(1, k + 1), repeat=2) if r != s]
    moves = [(r, s) for r, s in pairs if s == r + 1 or rng.random() < (0.4 if r < s else 0.2)]
    if structure == "onset":
        moves = [(r, s) for r, s in moves if s != 1]
    piecewise = fm.Piecewise(np.sort(rng.uniform(0.2, 2, rng.integers(1, 3))))
    steady, varying = ["exponential", "exponential", piecewise], FAMILIES[1:]
    one = rng.choice(["weibull", "linear", "gompertz"])
    choices = {
        "constant": lambda r: steady,
        "clock": lambda r: [one],
        "onset": lambda r: steady if r > 1 else varying + steady[1:],
        "general": lambda r: varying + steady[1:],
    }[structure]
    families = {f"{r}>{s}": choices(r)[rng.integers(len(choices(r)))] for r, s in moves}
    shares = structure == "clock" and one != "linear" and len(moves) > 1
    effect = rng.choice(["hazard", "scale"])
    formulas = {m: "z" for m, f in families.items() if effect == "hazard" or _has_rate(f)}
    if structure != "clock":
        names = [p.name for p in fm.Model(families).hazard_parameters]
        formulas |= {name: "z" for name in names if rng.random() < 0.2}
    model = fm.Model(
        families,
        covariates=formulas,
        shared=[[f"{move}.shape" for move in families]] if shares else [],
        effect=effect,
    )
    params, tied, draw = {}, rng.random() < 0.3, rng.random()
    for move in model.transitions:
        for rate in move.family.windows:
            drawn = log_uniform(rng, 1e-3, 1e3) if stiff else log_uniform(rng, 0.05, 2)
            params[f"{move.name}.{rate}"] = 0.5 if tied and not stiff else drawn
        draw = draw if shares else rng.random()
        family, level = move.family, f"{move.name}.{move.family.level.name}"
        if family.level.kind != "rate":
            params[level] = np.log(params[level]) * (1 if family.rate_is_factor else -1)
        for i, shape in enumerate(family.shapes):
            value = 2 * draw - 1 if family.name == "gompertz" else 0.3 * 10**draw
            params[f"{move.name}.{shape.name}"] = rng.normal() * rng.random() if i else value
    return model, params | {f"{key}:z": rng.normal(0, 0.5 - 0.3 * ("." in key)) for key in formulas}


def _has_rate(family):
    return family_named(family).level.kind != "location"


def one_step(n_states, first, last, start, end, ending=Ending.VISIT):
    """One chain from a state to another, or to any if `last` is None."""

    def ints(*values):
        return np.array(values, np.int32)

    return Chains(
        table=np.vstack([np.eye(n_states), np.ones(n_states)]),
        entries=np.empty((0, 3), np.int32),
        offsets=ints(0, 1),
        first=ints(first),
        weight=np.ones(1),
        start=np.array([start], float),
        end=np.array([end], float),
        outcome=ints(n_states if last is None else last),
        given=ints(-1),
        ending=ints(ending),
        z=np.empty((0, 1)),
    )
