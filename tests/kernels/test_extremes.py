"""Hazards so large that the kernels cap them, and so steep that a rule could step over them."""

from itertools import product

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from kernel_tools import BUILDS, ENGINES, laid_out, matrices, one_step
from numpy.testing import assert_allclose

import fastmsm as fm
from fastmsm._kernels.interface import Ending, Order
from fastmsm.likelihood.binding import bind
from fastmsm.model.rates import Rates

HUGE = [1e30, 1e45, 1e70, 1e120, 1e240]


def brief_stays(size):
    """Models in which 2 is left at once, by a hazard of about `size` at time 2."""
    yield {"1>2": "exponential", "2>3": "exponential"}, {"2>3.rate": size}
    yield {"1>2": "exponential", "2>3": "gompertz"}, {"2>3.rate": 1, "2>3.shape": np.log(size) / 2}
    yield {"1>2": "exponential", "2>3": "weibull"}, {"2>3.rate": size, "2>3.shape": 0.7}
    yield {"1>2": "weibull", "2>3": "exponential"}, {"1>2.shape": 1, "2>3.rate": size}
    yield {"1>2": "gompertz", "2>3": "gompertz"}, {"1>2.shape": 0, "2>3.rate": size}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("size", HUGE)
def test_a_dated_entry_through_a_state_left_at_once(engine, size):
    # Its density is that of leaving 1, and the stay's parameters make no difference to it.
    for moves, params in brief_stays(size):
        shared = [["1>2.shape", "2>3.shape"]] * (moves["1>2"] == "gompertz")
        layout, phi = laid_out(fm.Model(moves, shared=shared), {"1>2.rate": 0.5} | params)
        order = Order.GRADIENT if engine in BUILDS else Order.VALUE
        found = ENGINES[engine](layout).score(
            one_step(3, 0, 2, 0, 2, Ending.MOVE), phi[None], order
        )
        if engine in BUILDS or not found.missed[0]:
            assert not found.missed[0]
            assert_allclose(found.loglik, np.log(0.5) - 1, 1e-8)
            assert_allclose(found.gradient[0, layout.rate_index], 0, atol=1e-7)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_density_too_large_to_hold_is_a_miss(engine):
    chains = one_step(3, 0, 2, 0, 2, Ending.MOVE)
    for family, params in [("gompertz", {"2>3.shape": 400}), ("exponential", {"2>3.rate": 1e305})]:
        model = fm.Model({"1>2": "exponential", "2>3": family})
        layout, phi = laid_out(model, {"1>2.rate": 0.5, "2>3.rate": 1} | params)
        assert ENGINES[engine](layout).score(chains, phi[None], Order.VALUE).missed[0]


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("family", ["exponential", "linear"])
@pytest.mark.parametrize("size", HUGE)
def test_a_state_left_at_once_keeps_its_chance_and_its_routes(build, family, size):
    model = fm.Model({"1>2": "exponential", "2>3": family, "2>4": family, "2>5": family})
    params = {"1>2.rate": 0.5, "2>3.rate": size, "2>4.rate": 3 * size, "2>5.rate": 4}
    stays, gone = np.exp(-0.5), -np.expm1(-0.5)
    expected = [stays, stays / (8 * size), gone / 4, 3 * gone / 4, gone / size]
    assert_allclose(matrices(BUILDS[build], model, params, 0, 1)[0, 0], expected, 1e-8)


@pytest.mark.parametrize("build", BUILDS)
def test_circling_among_capped_states_is_a_miss(build):
    params = {"1>2.rate": 1e120, "2>1.rate": 1e90, "2>3.rate": 1}
    layout, phi = laid_out(fm.Model(["1>2", "2>1", "2>3"]), params)
    assert BUILDS[build](layout).matrices(phi, np.zeros(1), np.ones(1), np.empty((0, 1))).missed


# Between the two times, each does all its work where the first nodes of a rule are not.
HIDDEN = {
    "dies away": ("gompertz", {"rate": 1e300, "shape": -680}, 1, 30),
    "dies away from 0": ("gompertz", {"rate": 1e5, "shape": -1e5}, 0, 3),
    "rises at the end": ("lognormal", {"meanlog": np.log(2.9997), "sdlog": 2e-5}, 2.9, 3),
    "rises at the start": ("loglogistic", {"rate": 1.02**-600, "shape": 600}, 1, 3),
    "a power at the end": ("weibull", {"rate": 1, "shape": 2e5}, 0, 1),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("later", ["exponential", "linear"])
@pytest.mark.parametrize("case", HIDDEN)
def test_no_rule_steps_over_a_sharp_hazard(engine, later, case):
    family, values, start, end = HIDDEN[case]
    model = fm.Model({"1>2": family, "2>3": later}, covariates={"1>2": "z"})
    params = {f"1>2.{name}": value for name, value in values.items()}
    layout, phi = laid_out(model, params | {"1>2:z": -6, "2>3.rate": 0.01})
    times = np.array([start], float), np.array([end], float)
    found, missed = ENGINES[engine](layout).matrices(phi, *times, np.ones((1, 1)))
    gathered = Rates.of(layout, phi, np.ones((1, 1))).cumulative_hazards(*times)[0]
    assert not missed
    assert_allclose(found[0, 0, 1:].sum(), -np.expm1(-gathered[0]), 1e-8)


@pytest.mark.parametrize(
    ("engine", "horizon"), [*product(BUILDS, [130, 250, 5000]), ("reference", 130)]
)
def test_the_time_before_a_steep_hazard(engine, horizon):
    steep = {
        "weibull": (100.0**-40, 40, 100 * mp.gamma(1 + 1 / 40)),
        "gompertz": (0.2 * np.exp(-17), 0.2, mp.exp(mp.exp(-17)) * mp.e1(mp.exp(-17)) / 0.2),
    }
    for family, (rate, shape, mean) in steep.items():
        layout, phi = laid_out(fm.Model({"1>2": family}), {"1>2.rate": rate, "1>2.shape": shape})
        found = ENGINES[engine](layout).expect(one_step(2, 0, None, 0, horizon), phi, False)
        if engine in BUILDS or not found.missed:
            assert not found.missed
            assert_allclose(found.time[0], [float(mean), horizon - float(mean)], 1e-8)


def test_a_hazard_that_overflows_for_some_people_leaves_a_gradient():
    """They fall ill at once, so only their stay counts: exp(-rate * age), by algebra."""
    people = pd.DataFrame({"age": np.linspace(40, 80, 16), "state": 2, "z": np.linspace(1, 30, 16)})
    objective = bind(
        fm.CrossSection(people), fm.Model.progressive(3, "weibull", {"1>2": "z"}), "compiled", 1
    )
    values = {"1>2.rate": 1, "1>2.shape": 2, "1>2:z": 100, "2>3.rate": 0.01}
    score = objective.score(objective.parameters.read(values)[None], Order.GRADIENT)
    slopes = dict(zip(objective.parameters.names, score.gradient[0], strict=True))
    assert score.loglik[0] == pytest.approx(-0.01 * people.age.sum())
    assert slopes == pytest.approx(
        dict.fromkeys(values, 0) | {"2>3.rate": score.loglik[0]}, abs=1e-7
    )
