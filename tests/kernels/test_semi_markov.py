"""The kernels for clocks that restart, against algebra, the Markov kernels and nested integrals."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from cases import reference as known
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_tools import laid_out
from restarting_tools import chains_of, random_chain, random_model
from scipy import stats

import fastmsm as fm
from fastmsm._kernels import compiled, semi_markov
from fastmsm._kernels.interface import Ending, Order
from fastmsm.likelihood.layouts import with_propagator
from fastmsm.model.families import FAMILIES
from fastmsm.reference import semi_markov as nested

BUILDS = {name: partial(semi_markov.Kernel, instruction_set=name) for name in compiled.available()}
ENGINES = {**BUILDS, "reference": nested.Kernel}
SMOOTH = [name for name in FAMILIES if name not in ("piecewise", "spline")]
quick = settings(max_examples=40, derandomize=True, deadline=None)


def occupancy(kernel, model, params, ages):
    layout, phi = laid_out(model, params)
    ages = np.array(ages, float)
    initial = np.eye(layout.n_states)[np.zeros(len(ages), int)]
    values, missed = kernel(layout).propagate(
        phi, initial, 0 * ages, ages, np.empty((0, len(ages)))
    )
    assert not missed
    return values


def in_a_row(family, n_moves):
    return fm.Model({f"{r}>{r + 1}": family for r in range(1, n_moves + 1)}, reset=True)


def gamma_params(rate, shapes):
    rates = {f"{r}>{r + 1}.rate": rate for r in range(1, len(shapes) + 1)}
    return rates | {f"{r}>{r + 1}.shape": shape for r, shape in enumerate(shapes, 1)}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", range(4))
def test_occupancy_is_the_reference_value(engine, case):
    case = known("semimarkov")["occupancy"][case]
    n_ages = 1 if engine == "reference" else None
    model = fm.Model(case["transitions"], reset=case["reset"])
    found = occupancy(ENGINES[engine], model, case["params"], case["ages"][:n_ages])
    order = [model.states.index(state) for state in case["states"]]
    np.testing.assert_allclose(found[:, order], case["occupancy"][:n_ages], rtol=1e-8)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(
    "shapes",
    [(0.05, 0.05, 0.05), (0.1, 7, 0.3), (400, 900, 2), (0.5, 1000), (0.4, 2, 0.7, 3, 1, 0.2, 5)],
)
def test_gamma_stays_of_one_rate_add_up_to_a_gamma(build, shapes):
    """Shapes run from a hazard that is all but a point mass at entry to a peak 3% wide."""
    ages = np.array([0.5, 1, 1.2]) * sum(shapes) / 3
    found = occupancy(BUILDS[build], in_a_row("gamma", len(shapes)), gamma_params(3, shapes), ages)
    sums = stats.gamma(np.cumsum(shapes), scale=1 / 3)
    passed = np.c_[np.ones(3), sums.cdf(ages[:, None]), np.zeros(3)]
    waiting = np.c_[np.zeros(3), sums.sf(ages[:, None]), np.ones(3)]
    exact = np.where(passed[:, :-1] < 0.5, -np.diff(passed), np.diff(waiting))
    np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-250)


def test_a_hazard_too_steep_at_entry_is_missed_not_guessed():
    layout, phi = laid_out(in_a_row("gamma", 2), gamma_params(1, [0.01, 1.5]))
    chain = chains_of([[0, 1, 0]], [1, 0, 0], [0, 1])
    score = semi_markov.Kernel(layout).score(chain, phi[None], Order.GRADIENT)
    assert score.missed[0] == 1
    assert score.loglik[0] == -np.inf


@pytest.mark.parametrize("ending", [Ending.VISIT, Ending.MOVE])
def test_a_narrow_peak_is_found_behind_a_likelier_route(ending):
    """Two coarse grids agree, as neither sees the route through state 2."""
    moves = {"1>2": "exponential", "1>3": "exponential", "2>3": "lognormal", "3>4": "exponential"}
    params = {"1>2.rate": 0.5, "1>3.rate": 0.5, "2>3.meanlog": np.log(0.47), "2>3.sdlog": 0.006}
    layout, phi = laid_out(fm.Model(moves, reset=True), params | {"3>4.rate": 1e-12})
    chain = chains_of([[0, 0, 1, 0]], [1, 0, 0, 0], [0, 1], [ending])
    found = semi_markov.Kernel(layout).contributions(chain, phi, Order.VALUE)
    later = stats.lognorm(0.006, scale=0.47).expect(np.exp, lb=0.4, ub=0.55)
    density = 0.5 * np.exp(-1) * (1 + later)
    assert not found.missed
    assert np.exp(found.loglik[0]) == pytest.approx(
        density if ending == Ending.MOVE else 1 - density, rel=1e-8
    )


@quick
@given(st.integers(0, 2**32))
def test_constant_hazards_give_the_markov_answer_on_either_clock(seed):
    rng = np.random.default_rng(seed)
    layout, phi = random_model(rng, ["weibull"], shapes=(1, 1), most_states=7)
    chain = random_chain(rng, layout.n_states, most_steps=12)
    markov = with_propagator(replace(layout, restarts=layout.restarts & False))
    exact = compiled.Kernel(markov).contributions(replace(chain, entered=None), phi, Order.VALUE)
    found = semi_markov.Kernel(layout).contributions(chain, phi, Order.VALUE)
    assert not found.missed
    assert found.loglik == pytest.approx(exact.loglik, abs=2e-8)


@pytest.mark.parametrize(
    ("families", "most_states", "seeds"),
    [
        (SMOOTH, 3, range(40)),
        (SMOOTH, 4, range(40, 46)),
        (["piecewise", "weibull"], 3, range(25)),
        (["spline", "piecewise"], 3, range(8)),
    ],
)
def test_the_engines_agree(families, most_states, seeds):
    possible = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        layout, phi = random_model(rng, families, most_states=most_states)
        chain = random_chain(rng, layout.n_states)
        exact = nested.Kernel(layout).contributions(chain, phi, Order.VALUE)
        possible += np.isfinite(exact.loglik[0])
        for build in BUILDS.values():
            found = build(layout).contributions(chain, phi, Order.VALUE)
            assert not found.missed + exact.missed, seed
            assert found.loglik == pytest.approx(exact.loglik, abs=1e-8), seed
    assert possible > 0.8 * len(seeds)


def differences(kernel, chains, phi, step=1e-4):
    shifts = step * np.eye(len(phi))
    near, far = (
        kernel.score(chains, phi + k * shifts, Order.VALUE).loglik
        - kernel.score(chains, phi - k * shifts, Order.VALUE).loglik
        for k in (1, 2)
    )
    return (8 * near - far) / (12 * step)


@quick
@given(st.integers(0, 2**32), st.sampled_from(list(BUILDS)), st.booleans())
def test_the_gradient_is_that_of_the_value(seed, build, with_breaks):
    rng = np.random.default_rng(seed)
    families, most_states = (["piecewise", "spline", "gamma"], 3) if with_breaks else (SMOOTH, 5)
    layout, phi = random_model(rng, families, most_states=most_states)
    chain, kernel = random_chain(rng, layout.n_states), BUILDS[build](layout)
    score = kernel.score(chain, phi[None], Order.GRADIENT)
    assert not score.missed
    if np.isfinite(score.loglik[0]):
        exact = differences(kernel, chain, phi)
        np.testing.assert_allclose(score.gradient[0], exact, rtol=1e-4, atol=1e-4)


def test_a_long_history_of_doubtful_readings_is_the_markov_one():
    """Most cohorts are passed over here, and the chance of the whole history underflows."""
    layout, phi = laid_out(in_a_row("weibull", 3), gamma_params(0.02, [1, 1, 1]))
    readings = np.where(np.eye(4), 0.2, 0.01)[
        np.repeat([0, 1, 0, 1, 2, 3], [90, 80, 3, 90, 150, 90])
    ]
    chain = chains_of(readings, [1, 0, 0, 0], np.arange(len(readings) + 1))
    markov = with_propagator(replace(layout, restarts=layout.restarts & False))
    exact = compiled.Kernel(markov).contributions(chain, phi, Order.GRADIENT)
    found = semi_markov.Kernel(layout).contributions(chain, phi, Order.GRADIENT)
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-8)
    rates = layout.rate_index
    np.testing.assert_allclose(found.scores[0, rates], exact.scores[0, rates], atol=1e-7)


def test_dated_moves_round_a_cycle_are_a_product_of_densities():
    model = fm.Model({"1>2": "weibull", "2>1": "gamma"}, reset=True)
    layout, phi = laid_out(model, gamma_params(0.7, [0.6]) | {"2>1.rate": 2, "2>1.shape": 3})
    layout = replace(layout, n_states=3, target=np.full(2, 2, np.int32))
    times = [1, 1.5, 3, 3.2, 5]
    rows = np.eye(3)[[1, 0, 1, 1]]
    chain = chains_of(rows, [1, 0, 0], times, [Ending.EITHER] * 4, entered=0.25)
    first, second = stats.weibull_min(0.6, scale=0.7 ** (-1 / 0.6)), stats.gamma(3, scale=0.5)
    _, *stays = (b - a for a, b in pairwise(times))
    exact = first.logpdf([1.25, stays[1]]).sum() - first.logsf(0.75)
    exact += second.logpdf(stays[0]) + second.logsf(stays[2])
    for kernel in ENGINES.values():
        assert kernel(layout).contributions(chain, phi, Order.VALUE).loglik == pytest.approx(exact)


@quick
@given(st.integers(0, 2**32), st.sampled_from(list(BUILDS)), st.booleans())
def test_the_shortcut_for_one_visit_gives_the_same_numbers(seed, build, sampled):
    rng, n = np.random.default_rng(seed), 48
    a, b = np.exp(rng.uniform(np.log(0.15), np.log(8), 2))
    onset = "weibull" if rng.random() < 0.8 else "exponential"
    model = fm.Model({"1>2": onset, "2>3": "weibull"}, reset=["2>3"], covariates="z")
    params = {"1>2.rate": np.exp(rng.uniform(-8, 2)), "2>3.rate": np.exp(rng.uniform(-8, 12))}
    params |= {"1>2:z": 0.3, "2>3:z": rng.choice([0, 2]), "2>3.shape": b}
    layout, phi = laid_out(model, params | ({"1>2.shape": a} if onset == "weibull" else {}))
    kept, number = np.array([0.1, 1, 0.5]) if sampled else np.ones(3), np.arange(n, dtype=np.int32)
    one = chains_of(np.diag(kept), [1, 0, 0], range(4), given=[kept] * 3)
    chains = replace(
        one.with_steps(number * 3 // n, offsets=np.arange(n + 1, dtype=np.int32)),
        first=one.first.repeat(n),
        weight=np.ones(n),
        start=np.zeros(n),
        end=rng.uniform(0.4, 1, n),
        given=np.full(n, 3 if sampled else -1, np.int32),
        z=rng.normal(size=(1, n)),
    )
    kernel = BUILDS[build](layout)
    found = kernel.contributions(chains, phi, Order.GRADIENT)
    long_way = kernel.contributions(
        replace(chains, entered=np.full(n, -1e-300)), phi, Order.GRADIENT
    )
    assert not found.missed + long_way.missed
    np.testing.assert_allclose(found.loglik, long_way.loglik, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.scores, long_way.scores, rtol=1e-5, atol=1e-6)
