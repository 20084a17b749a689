"""Cases that come out wrong if one tolerance or guard of the Markov kernels is loosened."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from kernel_tools import BUILDS, laid_out, matrices, one_step
from numpy.testing import assert_allclose
from scipy import special, stats

import fastmsm as fm
from fastmsm._kernels.interface import Order

each_build = pytest.mark.parametrize("build", BUILDS)


def progressive(onset, values, later_rate):
    params = {f"1>2.{name}": value for name, value in values.items()}
    return fm.Model.progressive(3, onset), params | {"2>3.rate": later_rate}


@each_build
@pytest.mark.parametrize(
    ("onset", "values", "start", "moved"),
    [
        ("weibull", {"rate": 0.0034, "shape": 0.35}, 5.5e-12, None),
        ("gompertz", {"rate": 0.017, "shape": 300}, 0.12, 1),
        ("lognormal", {"meanlog": 0.076, "sdlog": 0.0026}, 2.7e-6, stats.norm.cdf(-0.076 / 0.0026)),
    ],
    ids=["just after a pole", "nobody stays", "next to nobody moves"],
)
def test_all_who_leave_the_first_state_are_found_later(build, onset, values, start, moved):
    moved = moved or -np.expm1(-values["rate"] * (1 - start ** values["shape"]))
    found = matrices(BUILDS[build], *progressive(onset, values, 0.031), start, 1)
    assert_allclose(found[0, 0, 1:].sum(), moved, 1e-8)


@each_build
def test_steps_from_time_0_start_early_enough(build):
    model = fm.Model({"1>2": "gompertz", "2>3": "loglogistic"})
    params = {"1>2.rate": 0.0023, "1>2.shape": -2.8, "2>3.rate": 0.18, "2>3.shape": 3.6}
    found = matrices(BUILDS[build], model, params, 0, 1)
    assert_allclose(found[0, 0, 1:].sum(), -np.expm1(0.0023 * np.expm1(-2.8) / 2.8), 1e-8)


def _lognormal_at_1(mean, sd, later_rate):
    """The chance of both moves by time 1."""

    def density(w):
        return -mp.npdf(w) * mp.expm1(later_rate * mp.expm1(mean + sd * w))

    return float(mp.quad(density, [-12, *(-mean / sd - np.array([3, 1e-3, 1e-4, 0]))]))


# People seen once at age 1, whose density lies between the nodes of the shortcut's rule.
UNSEEN = {
    "all leave at once": (
        ("weibull", {"rate": 1e15, "shape": 1}, 0.01),
        lambda: -np.expm1(-0.01),
    ),
    "a brief stay": (
        ("lognormal", {"meanlog": 0, "sdlog": 0.3}, 1e6),
        lambda: _lognormal_at_1(0, 0.3, 1e6),
    ),
    "a power at the end": (
        ("weibull", {"rate": 1, "shape": 1e6}, 1),
        lambda: float(mp.quad(lambda a: -mp.exp(-a) * mp.expm1(mp.expm1(mp.log(a) / 1e6)), [0, 1])),
    ),
    "a peak at the end": (
        ("lognormal", {"meanlog": -2e-4, "sdlog": 8e-5}, 1),
        lambda: _lognormal_at_1(-2e-4, 8e-5, 1),
    ),
}


@each_build
@pytest.mark.parametrize("case", UNSEEN)
def test_the_shortcut_leaves_what_its_nodes_would_miss(build, case):
    given, expected = UNSEEN[case]
    layout, phi = laid_out(*progressive(*given))
    found = BUILDS[build](layout).contributions(one_step(3, 0, 2, 0, 1), phi, Order.VALUE)
    assert not found.missed
    assert_allclose(np.exp(found.loglik), expected(), 1e-8)


@each_build
@pytest.mark.parametrize("shape", [0, 1e-12, 1e-7])
def test_the_slope_of_a_nearly_flat_gompertz_hazard(build, shape):
    layout, phi = laid_out(fm.Model({"1>2": "gompertz"}), {"1>2.rate": 1, "1>2.shape": shape})
    found = BUILDS[build](layout).contributions(one_step(2, 0, 0, 0, 2), phi, Order.GRADIENT)
    assert_allclose(found.scores[0, 1], -(2 + 8 / 3 * shape), 1e-11)


@each_build
@pytest.mark.parametrize("bend", [0.45, 0.6, 0.9])
def test_the_gradient_where_a_spline_starts_to_fall(build, bend):
    # Those who stay in 1 have a closed form, which knows nothing of the other move's propagator.
    spline, chains = fm.Spline([1, 4, 10]), one_step(3, 0, 0, 1.2, 9)
    params = {f"1>2.gamma[{i}]": value for i, value in enumerate([-1, 1, bend])}
    model = fm.Model({"1>2": spline, "2>3": "linear"})
    layout, phi = laid_out(model, params | {"2>3.rate": 0.01})
    found = BUILDS[build](layout).contributions(chains, phi, Order.GRADIENT).scores[0, :3]
    with np.errstate(all="ignore"):
        up, down = (
            np.exp(spline.log_cumulative(1.2, np.full(3, 7.8), *(phi[:3] + step * np.eye(3)).T))
            for step in (1e-6, -1e-6)
        )
    assert_allclose(found, (down - up) / 2e-6, 1e-6)


def test_birthdays_that_rounding_puts_a_moment_ahead():
    table = fm.LifeTable(pd.DataFrame({"age": [0, 0.9], "rate": [0.1, 0.3]}), age_at_0="age")
    model, ages = fm.Model(["1>2"], background={"1>2": table}), np.arange(1, 90) / 100
    assert (ages + (0.9 - ages) < 0.9).any()
    found = model.survival({"1>2.rate": 0}, 1, covariates=pd.DataFrame({"age": ages}))
    assert_allclose(found.estimate, np.exp(-0.1 * (0.9 - ages) - 0.3 * (0.1 + ages)), 1e-10)


def test_a_history_that_underflowed_comes_back():
    # After 200 readings of 2, being in 1 is too unlikely for a float; 400 of 1 then outweigh them.
    model, read = fm.Model(["1>2"], misread=["1>2", "2>1"]), np.repeat([1, 2, 1], [1, 200, 400])
    study = fm.Panel(
        pd.DataFrame({"subject": 1, "time": range(601), "state": read}), initial=[1, 0]
    )
    found = model.loglik(study, {"1>2.rate": 0.1, "1>2.misread": 0.01, "2>1.misread": 0.01})
    last = np.arange(601)  # the last row in state 1
    chances = -0.1 * last + np.where(last < 600, np.log(-np.expm1(-0.1)), 0)
    is_right = read == 1 + (last > last[:, None])
    expected = special.logsumexp(chances + np.log(np.where(is_right, 0.99, 0.01)).sum(axis=1))
    assert_allclose(found, expected, 1e-12)
