"""Phases and stayers, against the larger Markov model written out with SciPy's `expm`."""

import warnings

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.linalg import expm

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import bind

ENGINES = pytest.mark.parametrize("engine", ["compiled", "reference"])
RECOVERY = fm.Model(["1>2", "2>1", "2>3"], {"2.stayers": "x"}, phases={1: 2}, stayers=[2])
TRUTH = {
    "1>2.rate": 0.1,
    "1>2.rate[phase 2]": 0.9,
    "1.phase[1].rate": 0.7,
    "2>1.rate": 0.5,
    "2>3.rate": 0.4,
    "2.stayers": 0.15,
    "2.stayers:x": 0.8,
}
STATE_OF = np.array([1, 1, 2, 2, 3])  # two phases, then movers and stayers


def written_out(params, x):
    """The generator, the part of it that is seen, and each state's entry."""
    stays = special.expit(special.logit(params["2.stayers"]) + params["2.stayers:x"] * x)
    entry = {1: np.eye(5)[0], 2: np.array([0, 0, 1 - stays, stays, 0]), 3: np.eye(5)[4]}
    seen = np.zeros((5, 5))
    seen[0], seen[1] = params["1>2.rate"] * entry[2], params["1>2.rate[phase 2]"] * entry[2]
    seen[2] = params["2>1.rate"] * entry[1] + params["2>3.rate"] * entry[3]
    moves = seen.copy()
    moves[0, 1] = params["1.phase[1].rate"]
    return moves - np.diag(moves.sum(axis=1)), seen, entry


def loglik(params, rows, exact):
    total = 0.0
    for _, own in rows.groupby("subject"):
        generator, seen, entry = written_out(params, own.x.iloc[0])
        if exact is True:
            generator = generator - seen
        states, vector = own.state.to_numpy(int), entry[int(own.state.iloc[0])]
        for gap, before, state in zip(np.diff(own.time), states, states[1:], strict=False):
            vector = vector @ expm(generator * gap)
            if state != before and (exact is True or state in exact):
                vector = vector @ seen
            vector = vector * (state == STATE_OF)
        total += np.log(vector.sum())
    return total


def visits(n, exact, seed=0):
    people = {"x": np.arange(n) % 2}
    rows = RECOVERY.simulate(TRUTH, n, None, people, seed, visits=range(9), exact=exact)
    return rows.astype({"state": int})


@ENGINES
@pytest.mark.parametrize("exact", [[], [3], True])
@pytest.mark.parametrize("since", [0, 2])
def test_the_likelihood_is_that_of_the_larger_model(engine, exact, since):
    rows = (
        visits(30, exact).query(f"time >= {since}").groupby("subject").filter(lambda r: len(r) > 1)
    )
    rows = rows[rows.groupby("subject").state.transform("first") < 3]
    found = RECOVERY.loglik(fm.Panel(rows, exact=exact), TRUTH, engine)
    assert found == pytest.approx(loglik(TRUTH, rows, exact), rel=1e-10)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(-7, 3), min_size=5, max_size=5), st.floats(-12, 12))
def test_the_gradient_is_the_slope(log_rates, logit):
    rows = visits(12, [3])
    objective = bind(fm.Panel(rows, exact=[3]), RECOVERY, "compiled", 1)
    params = dict(zip(TRUTH, [*np.exp(log_rates), special.expit(logit), 0.5], strict=True))
    x = objective.parameters.read(params)
    steps = 1e-5 * np.eye(len(x))
    slopes = [(objective.loglik(x + h) - objective.loglik(x - h)) / 2e-5 for h in steps]
    found = objective.score(x[None], Order.GRADIENT).gradient[0]
    np.testing.assert_allclose(found, slopes, rtol=1e-5, atol=1e-5)


def test_predictions_are_by_the_users_states():
    generator, _, entry = written_out(TRUTH, 1)
    for state in (1, 2):
        found = RECOVERY.occupancy(TRUTH, [3], covariates={"x": 1}, from_state=state).estimate
        expected = np.bincount(STATE_OF, entry[state] @ expm(3 * generator))[1:]
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    stays = RECOVERY.sojourn(TRUTH, covariates={"x": 1}).estimate
    assert list(stays) == pytest.approx([1 / 0.8 + 0.7 / 0.8 / 0.9, np.inf])


@pytest.mark.parametrize("exact", [[3], True])
def test_a_fit_finds_the_truth_and_can_be_saved(exact, tmp_path):
    fit = RECOVERY.fit(fm.Panel(visits(4000, exact), exact=exact))
    assert (
        fit.converged
        and (abs(fit.params - pd.Series(TRUTH)[fit.params.index]) < 3.5 * fit.se).all()
    )
    objective, x = fit._problem.objective, fit.solution.x
    slopes = objective.score(x + 1e-6 * np.eye(len(x)), Order.GRADIENT).gradient
    np.testing.assert_allclose(fit.solution.covariance @ slopes / -1e-6, np.eye(len(x)), atol=0.02)
    fit.save(tmp_path / "fit.json")
    both = (f.survival([5], covariates={"x": 0}) for f in (fit, fm.load(tmp_path / "fit.json")))
    pd.testing.assert_frame_equal(*both)


@ENGINES
def test_a_cured_share_is_a_mixture(engine):
    model = fm.Model({"1>2": "weibull"}, {"1.stayers": "x"}, stayers=[1])
    params = {"1>2.rate": 0.3, "1>2.shape": 1.5, "1.stayers": 0.2, "1.stayers:x": -1}
    people = pd.DataFrame({"age": [1, 2, 3, 4.0], "state": [1, 2, 1, 2], "x": [0, 0, 1, 2]})
    cured = special.expit(special.logit(0.2) - people.x)
    ill = (1 - cured) * -np.expm1(-0.3 * people.age**1.5)
    expected = np.log(np.where(people.state == 2, ill, 1 - ill)).sum()
    assert model.loglik(fm.CrossSection(people), params, engine) == pytest.approx(expected)


def test_two_phases_meet_msm():
    known = cases.reference("fits-outcomes")["two_phase"]
    fit = fm.Model(**known["model"]).fit(fm.Panel(cases.peer_data("phases"), exact=[3]))
    assert fit.loglik > known["loglik"] - 1e-3 and fit.n_parameters == known["n_parameters"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phases": {3: 2}}, "nobody leaves state 3"),
        ({"phases": {1: 2.5}}, "whole number"),
        ({"phases": [1]}, "mapping"),
        ({"stayers": [9]}, "no state '9'"),
        ({"phases": {1: 2}, "reset": ["1>2"]}, "phases.*reset"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(fm.ModelError, match=message):
        fm.Model.progressive(3, "weibull", **arguments)


def test_em_is_refused_by_name():
    with pytest.raises(fm.ModelError, match="phases"):
        RECOVERY.fit(fm.Panel(visits(50, [3]), exact=[3]), method="em")


def test_phases_that_a_first_climb_loses_are_found_again():
    """From the usual start the second phase of state 2 is lost, 20 below the top."""
    model, rng = fm.Model(["1>2", "2>1"], phases={1: 2, 2: 2}), np.random.default_rng(17)
    truth = {p.name: np.exp(rng.normal(-1.1, 0.9)) for p in model.hazard_parameters}
    study = fm.Panel(model.simulate(truth, 500, visits=range(9), seed=17))
    with warnings.catch_warnings(action="ignore"):
        found, top = (model.fit(study, start=start).loglik for start in (None, truth))
    assert found == pytest.approx(top, abs=1e-4)
    assert found > model.loglik(study, truth)
