"""Laws that transition probabilities obey on any graph, and agreement between the propagators."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_tools import BUILDS, ENGINES, laid_out, matrices, random_model

import fastmsm as fm
from fastmsm._kernels.interface import Propagator

STRUCTURES = ["constant", "clock", "onset", "general"]
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("structure", STRUCTURES)
@seeded
@given(seed=seeds, stiff=st.booleans())
def test_rows_sum_to_one_and_intervals_compose(build, structure, seed, stiff):
    rng = np.random.default_rng(seed)
    model, params = random_model(rng, structure, stiff)
    s, t, u = np.sort(rng.uniform(0, 3, (3, 5)), axis=0)
    s[:2], z = 0, rng.normal(size=5)
    first, second, whole = (
        matrices(BUILDS[build], model, params, a, b, z) for a, b in [(s, t), (t, u), (s, u)]
    )
    assert (whole >= 0).all()
    np.testing.assert_allclose(whole.sum(axis=2), 1, rtol=0, atol=1e-8)
    np.testing.assert_allclose(first @ second, whole, rtol=1e-8, atol=1e-250)


@pytest.mark.parametrize("structure", STRUCTURES[:3])
@seeded
@given(seed=seeds, stiff=st.booleans())
def test_propagators_that_both_apply_agree(structure, seed, stiff):
    rng = np.random.default_rng(seed)
    model, params = random_model(rng, structure, stiff)
    kernel, start, end = BUILDS[list(BUILDS)[-1]], [0, 0, 0.4, 1.9], [0.3, 2.5, 2.2, 2.0]
    others = [Propagator.KOLMOGOROV]
    if structure == "constant":
        others.append(Propagator.CLOCK)
        if all(move.target for move in model.transitions):
            others.append(Propagator.CONVOLUTION)
    chosen = matrices(kernel, model, params, start, end, 0.7)
    for other in others:
        found = matrices(kernel, model, params, start, end, 0.7, other)
        np.testing.assert_allclose(found, chosen, rtol=1e-8, atol=1e-250)


@pytest.mark.parametrize("structure", STRUCTURES)
@settings(seeded, max_examples=12)
@given(seed=seeds, stiff=st.booleans())
def test_the_engines_agree(structure, seed, stiff):
    model, params = random_model(np.random.default_rng(seed), structure, stiff)
    arguments = (model, params, [0, 0.4], [2.5, 1.2], [0.5, -1])
    expected = matrices(ENGINES["reference"], *arguments)
    for kernel in BUILDS.values():
        np.testing.assert_allclose(matrices(kernel, *arguments), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("propagator", [Propagator.CONSTANT, Propagator.KOLMOGOROV])
@pytest.mark.parametrize("fast", [1.0, 1e3, 1e6])
def test_a_fast_exchange_beside_a_slow_exit(build, propagator, fast):
    # Both living states die at one rate, so the exchange between them has a closed form.
    model = fm.Model({"1>2": "linear", "2>1": "linear", "1>3": "linear", "2>3": "linear"})
    params = {"1>2.rate": fast, "2>1.rate": 3 * fast, "1>3.rate": 1e-3, "2>3.rate": 1e-3}
    clock = 10.0**2 / 2
    if propagator is Propagator.CONSTANT:
        model, clock = fm.Model(["1>2", "2>1", "1>3", "2>3"]), 10.0
    alive, mixed = np.exp(-1e-3 * clock), -np.expm1(-4 * fast * clock)
    found = matrices(BUILDS[build], model, params, 0, 10, propagator=propagator)[0, 0]
    np.testing.assert_allclose(found, [alive * (1 - mixed / 4), alive * mixed / 4, 1 - alive], 1e-8)


@pytest.mark.parametrize("build", BUILDS)
def test_a_falling_gompertz_hazard_late_in_life(build):
    model = fm.Model({"1>2": "gompertz"})
    params = {"1>2.rate": np.exp(35.0), "1>2.shape": -0.5}
    expected = np.exp(-2 * (1 - np.exp(-1.5)))
    assert matrices(BUILDS[build], model, params, 70, 73)[0, 0, 0] == pytest.approx(expected, 1e-12)


TWO_WEIBULLS = {"1>2": "weibull", "2>3": "weibull"}
TWO_GAMMAS = {"1>2": "gamma", "2>3": "gamma"}
SHAPES, RATES = ["1>2.shape", "2>3.shape"], ["1>2.rate", "2>3.rate"]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (fm.Model({"1>2": fm.Piecewise([1]), "2>1": "exponential"}), Propagator.CONSTANT),
        (fm.Model({"1>2": "linear", "2>1": "linear"}), Propagator.CLOCK),
        (fm.Model(TWO_WEIBULLS, shared=[SHAPES]), Propagator.CLOCK),
        (fm.Model(TWO_GAMMAS, shared=[SHAPES, RATES], covariates="z"), Propagator.CLOCK),
        (fm.Model.progressive(4, "gamma"), Propagator.CONVOLUTION),
        (
            fm.Model({"b>c": "exponential", "a>b": "weibull", "a>c": "gamma"}),
            Propagator.CONVOLUTION,
        ),
        (fm.Model({"1>2": "weibull", "2>1": "exponential"}), Propagator.KOLMOGOROV),
        (fm.Model(TWO_WEIBULLS), Propagator.KOLMOGOROV),
        (fm.Model(TWO_GAMMAS, shared=[SHAPES]), Propagator.KOLMOGOROV),
        (
            fm.Model(TWO_GAMMAS, shared=[SHAPES, RATES], covariates="z", effect="scale"),
            Propagator.KOLMOGOROV,
        ),
    ],
    ids=str,
)
def test_the_structure_chooses_the_propagator(model, expected):
    params = {}
    for move in model.transitions:
        names = [*move.family.windows, *["shape"] * bool(move.family.shapes)]
        params |= {f"{move.name}.{name}": 1.0 for name in names}
        params |= {f"{move.name}:z": 0.0} if move.formula else {}
    assert laid_out(model, params)[0].propagator is expected


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(("shape", "start"), [(1.01, 6e-6), (1.4, 2e-7), (0.3, 1e-9), (3.4, 0.012)])
def test_a_start_just_after_a_kink(build, shape, start):
    model = fm.Model.progressive(4, "weibull")
    params = {"1>2.rate": 0.0016, "1>2.shape": shape, "2>3.rate": 33.6, "3>4.rate": 2.6}
    arguments = (model, params, start, 1.56)
    expected = matrices(ENGINES["reference"], *arguments)
    np.testing.assert_allclose(matrices(BUILDS[build], *arguments), expected, 1e-8)


@pytest.mark.parametrize("build", BUILDS)
def test_a_multiplier_that_would_hide_underflow_is_a_miss(build):
    model = fm.Model({"1>2": "loglogistic", "2>1": "exponential"}, covariates={"1>2": "z"})
    params = {"1>2.rate": 1e-305, "1>2.shape": 2, "1>2:z": 1, "2>1.rate": 1}
    layout, phi = laid_out(model, params)
    assert BUILDS[build](layout).matrices(phi, np.zeros(1), np.ones(1), np.array([[700.0]])).missed


@pytest.mark.parametrize("build", BUILDS)
def test_a_race_between_hazards_too_large_to_hold_is_a_miss(build):
    late = fm.Model({"a>b": "loglogistic", "b>c": "gompertz", "b>d": "gompertz"})
    params = {"b>c.rate": 1e-3, "b>c.shape": 0.08, "b>d.rate": 3e-3, "b>d.shape": 0.08}
    layout, phi = laid_out(late, params | {"a>b.rate": 0.01, "a>b.shape": 0.5})
    kernel, z = BUILDS[build](layout), np.empty((0, 1))
    values, missed = kernel.matrices(phi, np.zeros(1), np.array([1e3]), z)
    assert not missed
    assert values[0, 0, -1] == pytest.approx(3 * values[0, 0, -2], 1e-8)
    assert kernel.matrices(phi, np.zeros(1), np.array([1e4]), z).missed
    # Where everyone has gone before the hazards get so large, there is an answer.
    early = fm.Model({"b>c": "gompertz", "b>d": "gompertz"}, shared=[["b>c.shape", "b>d.shape"]])
    found = matrices(BUILDS[build], early, params, 0, 1e4)[0, 0]
    np.testing.assert_allclose(found, [0, 0.25, 0.75], 1e-8)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("tolerance", [1e-8, 1e-4])
@settings(seeded, max_examples=150)
@given(seed=seeds)
def test_the_power_series_meets_its_tolerance(build, tolerance, seed):
    # Beside a lane that starts from time 0, the same interval is taken by implicit steps.
    rng = np.random.default_rng(seed)
    layout, phi = laid_out(*random_model(rng, "general", rng.random() < 0.3))
    start = rng.uniform(0.1, 3)
    end, z = start * (1 + 10 ** rng.uniform(-2, 0.7)), np.full((1, 2), rng.normal())
    exact, asked = (replace(layout, tolerance=value) for value in (1e-10, tolerance))
    expected = BUILDS[build](exact).matrices(phi, np.array([start, 0]), np.array([end, 1e-9]), z)
    found = BUILDS[build](asked).matrices(phi, np.full(2, start), np.full(2, end), z)
    assert not found.missed
    np.testing.assert_allclose(found.values[0], expected.values[0], rtol=tolerance, atol=1e-250)
