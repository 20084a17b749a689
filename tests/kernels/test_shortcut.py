"""People seen once: the shortcut must give what the long way gives."""

from dataclasses import replace

import numpy as np
import pytest
from cases import reference
from kernel_tools import BUILDS, laid_out, log_uniform

import fastmsm as fm
from fastmsm._kernels.interface import Order, Propagator
from fastmsm.likelihood.chains import one_step_chains
from fastmsm.likelihood.packing import select

LATER_MOVES = [
    ["2>3"],
    ["2>3", "3>4"],
    ["2>3", "2>4", "3>5"],
    ["2>3", "3>4", "4>3"],
    ["2>3", "3>2"],  # a return to the second state, which the shortcut must leave alone
]


def seen_once(ages, z, found, kept=None, first=None):
    """Everyone has the same record: `found`, and `kept` if given, are by state."""
    n, k = len(ages), len(found)
    rows = [np.eye(k)[0] if first is None else first, found, found if kept is None else kept]
    chains = one_step_chains(
        np.array(rows, float),
        np.zeros(n, np.int32),
        np.ones(n),
        start=np.zeros(n),
        end=np.array(ages, float),
        outcome=np.ones(n, np.int32),
        given=np.full(n, -1 if kept is None else 2, np.int32),
        z=np.array([z], float),
    )
    return select(chains, np.arange(n))


def random_onset(rng, family):
    """Values under which the onset by 60 is anything from very rare to all but sure."""
    shape, total = log_uniform(rng, 0.2, 15), log_uniform(rng, 1e-8, 20)
    centre, spread = np.log(60) + rng.uniform(-2, 3) / shape, 1 / shape
    return {
        "weibull": {"rate": total / 60**shape, "shape": shape},
        "loglogistic": {"rate": total / 60**shape, "shape": shape},
        "gamma": {"rate": total ** (1 / max(shape, 1)) * shape / 60, "shape": shape},
        "gompertz": {"rate": total / 60 * np.exp(-shape), "shape": (shape - 1) / 60},
        "lognormal": {"meanlog": centre, "sdlog": spread},
        "gengamma": {"mu": centre, "sigma": spread, "q": rng.uniform(-1, 1.5)},
    }[family]


def random_case(rng, family):
    later, onset = LATER_MOVES[rng.integers(len(LATER_MOVES))], random_onset(rng, family)
    moved = ["1>2", *later, *(f"1>2.{name}" for name in onset if rng.random() < 0.1)]
    moves = {"1>2": family} | dict.fromkeys(later, "exponential")
    model = fm.Model(moves, dict.fromkeys(moved, "z"))
    params, k = {f"1>2.{name}": value for name, value in onset.items()}, len(model.states)
    params |= {f"{move}.rate": log_uniform(rng, 1e-7, 3) for move in later}
    params |= {f"{name}:z": rng.normal(0, 0.01 if "." in name else 0.2) for name in moved}
    state = np.arange(k)
    found = [state == 0, state == 1, state > 1, state > 0, state < 2, state == k - 1][
        rng.integers(6)
    ]
    fractions = rng.uniform(0.01, 1, k)[np.minimum(state, rng.choice([2, 2, k]))]
    kept = [None, fractions, fractions * found, np.where(found | (state == 0), 1, 0)][
        rng.integers(4)
    ]
    first = rng.dirichlet(np.ones(k)) if rng.random() < 0.1 else None
    ages, z = rng.uniform(50, 60, 11), rng.normal(size=11)
    return *laid_out(model, params), seen_once(
        ages, z, found * (1 if kept is None else kept), kept, first
    )


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(
    "family", ["weibull", "loglogistic", "gamma", "gompertz", "lognormal", "gengamma"]
)
def test_it_matches_the_forward_equation(build, family):
    rng = np.random.default_rng(0)
    for _ in range(400 if family == "weibull" else 100):
        layout, phi, chains = random_case(rng, family)
        found, expected = (
            BUILDS[build](way).contributions(chains, phi, Order.GRADIENT)
            for way in (layout, replace(layout, propagator=Propagator.KOLMOGOROV))
        )
        assert found.missed == expected.missed == 0
        np.testing.assert_allclose(found.loglik, expected.loglik, rtol=0, atol=1e-8)
        gaps = np.linalg.norm(found.scores - expected.scores, axis=1)
        assert (gaps < 1e-6 * np.linalg.norm(expected.scores, axis=1) + 1e-8).all()
        alone = BUILDS[build](layout).contributions(chains, phi, Order.VALUE)
        np.testing.assert_allclose(alone.loglik, found.loglik, rtol=0, atol=1e-12)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(
    "case",
    [case for case in reference("occupancy") if case["family"] != "exponential"],
    ids=lambda case: f"{case['case']}, {case['age']}",
)
def test_reference_values_as_likelihoods(build, case):
    rates, p = [case["rate"], *case["later_rates"]], np.array(case["p"])
    params = {f"{r}>{r + 1}.rate": rate for r, rate in enumerate(rates, 1)}
    model = fm.Model.progressive(len(p), case["family"])
    layout, phi = laid_out(model, params | {"1>2.shape": case["shape"]})
    for found in [*np.eye(len(p)), np.arange(len(p)) > 1]:
        if p @ found > 1e-250:
            chains = seen_once([case["age"]], [0], found)
            loglik = BUILDS[build](layout).contributions(chains, phi, Order.VALUE).loglik
            assert loglik[0] == pytest.approx(np.log(p @ found), rel=0, abs=1e-8)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("family", ["weibull", "loglogistic"])
def test_it_is_taken(build, family):
    """Only the shortcut has a log of survival that never went through `exp`."""
    params = {"1>2.rate": 1e-30, "1>2.shape": 2, "2>3.rate": 0.1}
    layout, phi = laid_out(fm.Model.progressive(3, family), params)
    chains = seen_once([0 if family == "weibull" else 1e-200, 10, 30], [0, 0, 0], [1, 0, 0])
    loglik = BUILDS[build](layout).contributions(chains, phi, Order.VALUE).loglik
    np.testing.assert_allclose(loglik, [0, -1e-28, -9e-28], rtol=1e-12)
