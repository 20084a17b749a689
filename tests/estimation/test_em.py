"""E-M: its steps by algebra, its maxima against Newton's, and its rescue of Newton."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import FITS, cirrhosis, colorectal, fit_ignoring_dropped_rows, screening
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from unseen_cases import DESIGNS

import fastmsm as fm
from fastmsm.estimation.m_step import EMMap
from fastmsm.estimation.newton import maximise
from fastmsm.estimation.space import Space
from fastmsm.estimation.starts import start_point
from fastmsm.likelihood import e_step
from fastmsm.likelihood.binding import bind


def assert_reaches_newton(model, study, **options):
    newton = fit_ignoring_dropped_rows(model, study, **(options | {"engine": "compiled"}))
    em = fit_ignoring_dropped_rows(model, study, method="em", **options)
    assert em.converged
    assert em.loglik == pytest.approx(newton.loglik, abs=1e-6)
    assert set(em.history.method[1:]) <= {"em", "accelerated em"}
    assert (np.diff(em.history.loglik) >= 0).all()
    assert em.history.loglik.iloc[-1] == em.loglik
    assert (em.on_bound, em.unidentified) == (newton.on_bound, newton.unidentified)
    np.testing.assert_allclose(em.se, newton.se, rtol=1e-3)
    return em


def plain_step(model, study, params, **limits):
    objective = bind(study, model, "compiled", 1)
    parameters = objective.parameters
    step = EMMap(objective, Space.of(parameters, objective.moments, **limits))
    return parameters.as_mapping(step(parameters.read(params)).x)


@pytest.mark.parametrize(("build", "name"), FITS)
def test_every_reference_fit_is_reached(build, name):
    model, study, _ = build(name)
    assert len(assert_reaches_newton(model, study).history) < 60


@pytest.mark.parametrize("design", DESIGNS)
def test_every_kind_of_model_and_study_is_reached(design):
    assert_reaches_newton(*DESIGNS[design](400)[:2])


@pytest.mark.parametrize("design", DESIGNS)
def test_a_plain_step_climbs_and_stays_at_the_top(design):
    model, study, params = DESIGNS[design](400)
    assert model.loglik(study, plain_step(model, study, params)) > model.loglik(study, params)
    top = model.fit(study).params
    assert plain_step(model, study, top) == pytest.approx(top.to_dict(), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("case", [cirrhosis("linear"), screening("every")], ids=["paths", "panel"])
def test_the_reference_engine(case):
    assert_reaches_newton(*case[:2], engine="reference")


def test_the_reference_engine_regresses_alike():
    model, study, params = DESIGNS["exact deaths"](8)
    steps = []
    for engine in ("compiled", "reference"):
        objective = bind(study, model, engine, 1)
        step = EMMap(objective, Space.of(objective.parameters, objective.moments))
        steps.append(step(objective.parameters.read(params)))
    for compiled, reference in zip(*steps, strict=True):
        np.testing.assert_allclose(compiled, reference, rtol=1e-4, atol=1e-6)


def test_a_step_under_sampling_by_algebra():
    # Each of the 10 people stands for 1 / P(sampled) people. Those lost were all well.
    rate, data = 0.3, pd.DataFrame({"age": [2], "well": [6], "ill": [4]})
    study = fm.CrossSection(data, "age", ["well", "ill"], sampling=[0.25, 1])
    stay = np.exp(-2 * rate)
    lost = 10 * 0.75 * stay / (1 - 0.75 * stay)
    at_risk = 2 * (6 + lost) + 4 * (1 / rate - 2 * stay / (1 - stay))
    step = plain_step(fm.Model(["1>2"]), study, {"1>2.rate": rate})
    assert step["1>2.rate"] == pytest.approx(4 / at_risk, rel=1e-10)


def test_a_step_for_misread_and_initial_probabilities_by_algebra():
    data = pd.DataFrame({"subject": range(10), "time": 0.0, "state": [1] * 7 + [2] * 3})
    later = data.assign(time=1.0, state=9, sure=True)  # rows that say nothing
    data = pd.concat([data.assign(sure=False), later])
    study = fm.Panel(data, initial="estimate", censored={9: [1, 2]}, confirmed="sure")
    model = fm.Model(["1>2"], misread=["2>1"])
    step = plain_step(model, study, {"1>2.rate": 1, "2>1.misread": 0.2, "2.initial": 0.5})
    missed = 7 * 0.1 / 0.6
    assert step == pytest.approx(
        {"1>2.rate": 1, "2>1.misread": missed / (missed + 3), "2.initial": (missed + 3) / 10}
    )


@pytest.mark.parametrize("family", ["exponential", "linear", "weibull"])
def test_with_nothing_unseen_one_step_reaches_the_top(family):
    times = np.array([0.4, 1.1, 1.3, 2.0, 2.9, 3.5])
    data = pd.DataFrame({"subject": np.tile(range(6), 2), "time": [0] * 6 + [*times]})
    study = fm.Panel(data.assign(state=[1] * 6 + [2] * 6), exact=True)
    expected = {"1>2.rate": 6 / (times.sum() if family == "exponential" else times @ times / 2)}
    if family == "weibull":
        logs = np.log(times)
        shape = optimize.brentq(lambda g: 1 / g + logs.mean() - np.average(logs, 0, times**g), 1, 5)
        expected = {"1>2.rate": 6 / (times**shape).sum(), "1>2.shape": shape}
    step = plain_step(fm.Model({"1>2": family}), study, dict.fromkeys(expected, 1.0))
    assert step == pytest.approx(expected, rel=1e-4 if family == "weibull" else 1e-9)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("weibull", {"bounds": {"1>2.shape": (None, 1.2), "2>3:sex": (0, 1)}}),
        ("weibull", {"bounds": {"1>2.rate": (0.2, 1)}, "start": {"1>2.shape": 2.5}}),
        ("weibull", {"fixed": {"1>2.shape": 2, "1>2:z": 0.5, "2>3.rate": 0.2}}),
        ("gamma", {"fixed": {"1>2.shape": 2, "1>2:z": 0.5}}),
        ("piecewise and shared", {"bounds": {"2>1.rate": (0, 0.1)}, "fixed": {"2>3.rate": 0.3}}),
        (
            "hidden",
            {
                "bounds": {"2>1.misread": (0, 0.05), "1>2.misread": (0, 0.03)},
                "fixed": {"3>2.misread": 0.08},
            },
        ),
        ("hidden", {"fixed": {"2>1.misread": 0.2, "3>2.misread": 0, "2.initial": 0.3}}),
        ("paths", {"fixed": {"1>3.rate": 0.1, "1>2.rate": 0.3}}),
    ],
    ids=str,
)
def test_start_bounds_and_fixed_values_are_kept(design, options):
    model, study, _ = DESIGNS[design](400)
    fit = assert_reaches_newton(model, study, **options)
    history = fit.history
    assert set(fit.on_bound) == set(options.get("bounds", ()))
    for name, value in options.get("start", {}).items():
        assert history[name][0] == pytest.approx(value)
    for name, value in options.get("fixed", {}).items():
        np.testing.assert_allclose(history[name], value)
    for name, (low, high) in options.get("bounds", {}).items():
        assert history[name].between((low or 0) - 1e-15, high + 1e-15).all()


def test_collinear_covariates_and_a_move_that_nobody_makes():
    truth = fm.Model(["1>2", "2>3"], "z")
    params = {"1>2.rate": 0.3, "2>3.rate": 0.2, "1>2:z": 0.5, "2>3:z": 0}
    z = {"z": lambda rng, n: rng.normal(size=n)}
    data = truth.simulate(params, 200, covariates=z, visits=[0, 1, 3], exact=True)
    model = fm.Model(["1>2", "2>3", "1>3"], {"1>2": "z + twice"})
    with pytest.warns(fm.IdentifiabilityWarning):
        fit = assert_reaches_newton(model, fm.Panel(data.assign(twice=2e6 * data.z), exact=True))
    assert set(fit.unidentified) == {"1>3.rate", "1>2:z", "1>2:twice"}


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-9, 0), st.floats(0.3, 4), st.floats(-6, 2))
def test_the_history_never_falls_from_any_start(log_rate, shape, log_progression):
    model, study, known = colorectal("weibull, printed fractions")
    start = {"1>2.rate": np.exp(log_rate), "1>2.shape": shape, "2>3.rate": np.exp(log_progression)}
    fit = model.fit(study, method="em", start=start)
    assert (np.diff(fit.history.loglik) >= 0).all()
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-5)


def test_a_cohort_whose_nodes_are_not_kept_reaches_the_top_too(monkeypatch):
    monkeypatch.setattr(e_step, "NODE_BYTES", 50_000)
    monkeypatch.setattr(e_step, "_SLICE", 200)
    monkeypatch.setattr(e_step.EStep, "regressed_at", None)  # it must not be needed
    assert_reaches_newton(*DESIGNS["weibull"](400)[:2])


@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_units_of_time_covariates_and_weights_change_no_estimate(weight):
    model = fm.Model.progressive(3, "gompertz", {"2>3": "z"})
    params = {"1>2.rate": 0.1, "1>2.shape": 0.2, "2>3.rate": 0.3, "2>3:z": 0.4}
    data = model.simulate(params, 300, (1, 8), {"z": lambda rng, n: rng.normal(size=n)})
    known = model.fit(fm.CrossSection(data, "age", state="state")).params
    data = data.assign(age=365 * data.age, z=1e6 * data.z, n=weight)
    fit = model.fit(fm.CrossSection(data, "age", state="state", weight="n"), method="em")
    np.testing.assert_allclose(fit.params * [365, 365, 365, 1e6], known, rtol=1e-4)


def test_threads_change_nothing():
    model, study, _ = DESIGNS["linear"](32_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        one, two = (model.fit(study, "em", threads=n, max_iter=2).history for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_stopping_early_warns():
    model, study, _ = screening()
    with pytest.warns(fm.ConvergenceWarning, match="still climbing after 3 iterations"):
        fit = model.fit(study, method="em", max_iter=3)
    assert not fit.converged
    assert len(fit.history) == 4


def test_em_gets_newton_out_of_a_stall(monkeypatch):
    # Few are still in state 1 at entry. Newton's steps drive that share to 0, where it is stuck.
    model = fm.Model(["1>2", "2>3"], misread=["1>2", "2>1", "2>3", "3>2"])
    params = {"1>2.rate": 0.3, "2>3.rate": 0.2, "2>1.misread": 0.3}
    params |= dict.fromkeys(["1>2.misread", "2>3.misread", "3>2.misread"], 0.1)
    data = model.simulate(params, 60, 8, visits=[0, 1, 2, 3], seed=5)
    study = fm.Panel(data, initial="estimate")
    objective = bind(study, model, "compiled", 1)
    space = Space.of(objective.parameters, objective.moments)
    alone = maximise(objective, space, start_point(space, objective.moments))
    assert alone.failure

    with pytest.warns(fm.IdentifiabilityWarning):
        by_pivot = model.fit(study)
    monkeypatch.setattr("fastmsm.estimation.search.past_the_wall", lambda *_: None)
    with pytest.warns(fm.IdentifiabilityWarning):
        fit = model.fit(study)
    methods = list(fit.history.method)
    assert by_pivot.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert fit.converged
    assert fit.loglik > alone.loglik + 0.5
    assert methods[len(alone.history)] == "em"
    assert "newton" in methods[len(alone.history) :]


def test_a_transform_is_refused():
    study = fm.CrossSection(fm.datasets.colorectal(), "AGE", ["S1", "S2", "S3"], transform=abs)
    with pytest.raises(fm.ModelError, match=r'transform=.*Use method="newton"'):
        fm.Model.progressive(3).fit(study, method="em")
