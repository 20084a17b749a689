"""Predictions under clocks that restart, against Markov twins, algebra and the likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from cases import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_tools import laid_out
from restarting_tools import chains_of, random_model
from scipy import special, stats

import fastmsm as fm
from fastmsm._kernels import semi_markov
from fastmsm._kernels.interface import Order
from fastmsm.model.families import FAMILIES
from fastmsm.prediction import long_run, restarting
from fastmsm.prediction.propagation import MarkovProcess, People

KINDS = ["occupancy", "time", "moves"]


def people_of(initial, start, ends, entered=None, z=0.0, changes=()):
    ends = np.array(ends, float)
    each = np.ones(len(ends))
    return People(
        np.outer(each, initial),
        start * each,
        ends,
        z * each[None],
        None if entered is None else entered * each,
        tuple((time * each, value * each[None]) for time, value in changes),
    )


def solve(what, model, params, people):
    return restarting.solve(what, *laid_out(model, params), people, "compiled", 1)


@pytest.mark.parametrize("case", reference("semimarkov")["occupancy"])
def test_occupancy_is_the_reference_value(case):
    model = fm.Model(case["transitions"], reset=case["reset"])
    people = people_of(np.eye(len(model.states))[0], 0, case["ages"])
    found = solve("occupancy", model, case["params"], people)
    order = [model.states.index(state) for state in case["states"]]
    np.testing.assert_allclose(found[:, order], case["occupancy"], rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("what", KINDS)
@pytest.mark.parametrize("death", [None, "exponential", "gompertz", "piecewise"])
def test_a_gamma_stay_of_shape_two_on_a_cycle_is_two_exponential_states(what, death):
    """Someone who has been in state 2 for 1.5 is in its second half with odds of rate * 1.5."""
    family = fm.Piecewise([4, 9]) if death == "piecewise" else death
    dying = {"exponential": {"rate": 0.05}, "gompertz": {"rate": 0.01, "shape": 0.09}}
    dying["piecewise"] = {name: 0.03 * i for i, name in enumerate(fm.Piecewise([4, 9]).windows, 1)}

    def with_death(moves, params, states, **options):
        moves |= {f"{r}>9": family for r in states if death}
        params |= {f"{r}>9.{k}": v for r in states for k, v in dying.get(death, {}).items()}
        return fm.Model(moves, **options), params

    params = {"1>2.rate": 0.4, "2>1.rate": 0.8, "2>1.shape": 2}
    ours = with_death({"1>2": "exponential", "2>1": "gamma"}, params, [1, 2], reset=["2>1"])
    params = {"1>2.rate": 0.4, "2>3.rate": 0.8, "3>1.rate": 0.8}
    twin = with_death(dict.fromkeys(["1>2", "2>3", "3>1"], "exponential"), params, [1, 2, 3])
    ends, k = [2, 2.001, 3, 20, 90, np.inf], 2 + bool(death)
    found = solve(what, *ours, people_of([0.3, 0.7, 0][:k], 2, ends, entered=0.5))

    layout, phi = laid_out(*twin)
    people = people_of([0.3, 0.7 / 2.2, 0.7 * 1.2 / 2.2, 0][: k + 1], 2, ends)
    method = {"occupancy": long_run.occupancy, "time": long_run.time_in_states}.get(what)
    exact = (method or long_run.moves)(MarkovProcess(layout, "compiled", 1), phi, people)
    if what == "moves":
        own = laid_out(*ours)[0]
        found, exact = (
            np.array([values[:, a.hazard[a.target == r]].sum(axis=1) for r in targets])
            for values, a, targets in (
                (found, own, [0, 1, 2][:k]),
                (exact, layout, [0, 1, 3][:k]),
            )
        )
    else:
        exact = np.add.reduceat(exact, [0, 1, 3][:k], axis=1)
    np.testing.assert_allclose(found, exact, rtol=2e-8, atol=1e-12)


@pytest.mark.parametrize("shapes", [(0.3, 0.2), (40, 25)])
def test_renewals_are_sums_of_gamma_distributions(shapes):
    model = fm.Model({"1>2": "gamma", "2>1": "gamma"}, reset=True)
    params = {"1>2.rate": 1, "2>1.rate": 1, "1>2.shape": shapes[0], "2>1.shape": shapes[1]}
    ends = sum(shapes) * np.array([0.01, 0.6, 1, 3.3])
    rounds = sum(shapes) * np.arange(400)[:, None]
    out, back = (special.gammainc(rounds + a, ends).sum(axis=0) for a in np.cumsum(shapes))
    people = people_of([1, 0], 0, ends)
    found = solve("moves", model, params, people)
    np.testing.assert_allclose(found, np.c_[out, back], rtol=1e-8, atol=1e-12)
    found = solve("occupancy", model, params, people)
    np.testing.assert_allclose(found[:, 1], out - back, rtol=1e-8, atol=1e-12)


def test_totals_with_no_end_follow_from_the_means_of_the_stays():
    forever = people_of([1, 0, 0], 0, [np.inf])
    model = fm.Model({"1>2": "weibull", "2>3": "loglogistic"}, reset=["2>3"])
    params = {"1>2.rate": 1e-4, "1>2.shape": 2.5, "2>3.rate": 0.5, "2>3.shape": 1.1}
    onset = stats.weibull_min(2.5, scale=1e4**0.4).mean()
    stay = stats.fisk(1.1, scale=2 ** (1 / 1.1)).mean()
    np.testing.assert_allclose(
        solve("time", model, params, forever)[0], [onset, stay, np.inf], 1e-8
    )
    assert np.isinf(solve("time", model, params | {"2>3.shape": 0.9}, forever)[0, 1])
    cured = fm.Model({"1>2": "weibull", "2>3": "gompertz"}, reset=["2>3"])
    found = solve("occupancy", cured, params | {"2>3.shape": -0.25}, forever)
    np.testing.assert_allclose(found[0], [0, np.exp(-2), -np.expm1(-2)], 1e-8, 1e-14)


def test_a_cure_is_found_when_a_change_of_covariates_rules_out_the_algebra():
    model = fm.Model({"1>2": "weibull", "2>3": "gompertz"}, reset=True, covariates={"1>2": "z"})
    params = {"1>2.rate": 0.1, "1>2.shape": 1.5, "1>2:z": 1, "2>3.rate": 0.5, "2>3.shape": -0.25}
    forever = people_of([1, 0, 0], 0, [np.inf], changes=[(2, 1)])
    found = solve("occupancy", model, params, forever)
    np.testing.assert_allclose(found[0], [0, np.exp(-2), -np.expm1(-2)], 1e-8, 1e-13)
    assert np.isinf(solve("time", model, params, forever)[0]).tolist() == [False, True, True]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_occupancy_under_changing_covariates_is_the_likelihood_of_one_visit(seed):
    rng = np.random.default_rng(seed)
    layout, phi = random_model(rng, list(FAMILIES), most_states=4)
    k, times, z = layout.n_states, np.cumsum(rng.uniform(0.1, 3, 3)), rng.normal(size=2)
    first, entered = rng.dirichlet(np.ones(k)), times[0] - rng.choice([0, 0.7])
    people = people_of(first, times[0], times[2:], entered, z[0], [(times[1], z[1])])
    found = restarting.solve("occupancy", layout, phi, people, "compiled", 1)[0]
    kernel = semi_markov.Kernel(replace(layout, tolerance=1e-9))
    for state in range(k):
        chain = chains_of([np.ones(k), np.eye(k)[state]], first, times, z=z, entered=entered)
        exact = np.exp(kernel.contributions(chain, phi, Order.VALUE).loglik[0])
        assert found[state] == pytest.approx(exact, rel=2e-8, abs=1e-12)


def gamma_and_phases(to):
    """A gamma stay of shape 2 beside deaths on age, and the same as two phases."""
    moves = {"1>2": "weibull", "1>4": "gompertz", "2>4": "gompertz"}
    params = {"1>2.rate": 0.3, "1>2.shape": 1.2, "1>2:z": 0.4, "1>4.rate": 0.02, "2>4.rate": 0.04}
    params |= {"1>4.shape": 0.07, "2>4.shape": 0.07}
    ours = fm.Model(moves | {to: "gamma"}, {"1>2": "z"}, reset=[to])
    twin = fm.Model(moves | {to: "exponential"}, {"1>2": "z"}, phases={2: 2})
    phases = {f"{to}.rate": 1e-200, f"{to}.rate[phase 2]": 0.8, "2.phase[1].rate": 0.8}
    phases["2>4.rate[phase 2]"] = 0.04
    return (ours, params | {f"{to}.rate": 0.8, f"{to}.shape": 2}), (twin, params | phases)


@pytest.mark.parametrize("to", ["2>3", "2>1"], ids=["no cycle", "cycle"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("transition_probabilities", {"times": [4, 9]}),
        ("survival", {"times": [4, 9], "from_state": 2}),
        ("cumulative_incidence", {"times": [4, np.inf], "states": [1, 4], "from_state": 2}),
        ("expected_entries", {"t": 12, "from_state": 2}),
        ("life_expectancy", {"discount": 0.03}),
        ("expected_value", {"states": {1: 1, 2: 0.5}, "moves": {"1>2": -3}, "discount": 0.03}),
        ("next_state", {}),
        ("sojourn", {}),
        ("sojourn_quantiles", {"q": [0.1, 0.5]}),
        ("time_to_state", {"q": 0.2, "from_state": 2}),
        ("path_probabilities_over_time", {"times": [8], "max_moves": 3, "from_state": 2}),
    ],
)
def test_each_prediction_from_time_already_spent_is_that_of_two_phases(to, name, options):
    person = {"start": 3, "entered": 1.2, "covariates": {"z": 1}, "changes": {5: {"z": -1}}}
    found, exact = (getattr(m, name)(p, **person, **options) for m, p in gamma_and_phases(to))
    np.testing.assert_allclose(found.estimate, exact.estimate, rtol=2e-8, atol=1e-12)
