"""Fits of each kind of hazard: against flexsurv and SmoothHazard, and against a simulated truth."""

import warnings

import numpy as np
import pytest
from hazard_cases import CASES, data_of, model_of, study_of
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastmsm as fm
from fastmsm.inference.nesting import nesting


@pytest.mark.parametrize("name", CASES)
def test_the_peers_fits_are_met_with_no_start(name):
    case = CASES[name]
    with warnings.catch_warnings():
        if "loglik_at_least" in case:  # one move's q has no finite estimate
            warnings.simplefilter("ignore")
        fit = model_of(name).fit(study_of(name, data_of(name)), threads=1)
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    assert fit.loglik > case.get("loglik_at_least", -np.inf) - 1e-3
    for parameter, (estimate, error) in case["estimates"].items():
        assert fit.params[parameter] == pytest.approx(estimate, abs=0.02 * error)
        assert fit.se[parameter] == pytest.approx(error, rel=0.02)
    if occupancy := case.get("occupancy"):
        found = fit.occupancy(occupancy["times"], covariates=occupancy["covariates"])
        assert_allclose(found.estimate, np.ravel(occupancy["values"], "F"), atol=2e-4)


SPLINE = fm.Spline([1, 4, 10])
TRUTHS = {
    "lognormal": ("lognormal", {"meanlog": 1.7, "sdlog": 0.7}, "meanlog"),
    "gengamma": ("gengamma", {"mu": 1.8, "sigma": 0.6, "q": 1.6}, "sigma"),
    "gengamma near 0": ("gengamma", {"mu": 1.6, "sigma": 0.6, "q": -0.05}, "mu"),
    "spline": (SPLINE, {"gamma[0]": -3, "gamma[1]": 2.2, "gamma[2]": 0.25}, "gamma[1]"),
    "weibull": ("weibull", {"rate": 0.03, "shape": 1.8}, "shape"),
}


@pytest.mark.parametrize("design", ["panel", "cross-section"])
@pytest.mark.parametrize("name", TRUTHS)
def test_a_simulated_truth_is_recovered(name, design):
    family, values, moved = TRUTHS[name]
    model = fm.Model({"1>2": family, "2>3": "exponential"}, covariates={f"1>2.{moved}": "x"})
    truth = {f"1>2.{key}": value for key, value in values.items()}
    truth |= {"2>3.rate": 0.2, f"1>2.{moved}:x": 0.2}
    rng = np.random.default_rng(3)
    if design == "panel":
        draws = {"covariates": {"x": rng.integers(0, 2, 4000)}, "visits": [0, 1, 2, 4, 6, 9, 12]}
        study = fm.Panel(model.simulate(truth, 4000, seed=1, exact=[], **draws))
    else:
        ages, x = rng.integers(1, 30, 40_000) / 2, rng.integers(0, 2, 40_000)
        study = fm.CrossSection(model.simulate(truth, 40_000, ages, covariates={"x": x}, seed=1))
    fit = model.fit(study, threads=1)
    assert fit.converged
    assert stats.chi2.sf(2 * (fit.loglik - model.loglik(study, truth)), len(truth)) > 1e-3
    for key, value in truth.items():
        assert abs(fit.params[key] - value) < 3.5 * fit.se[key]
        assert fit.se[key] < 0.25


@pytest.mark.parametrize("design", ["panel", "cross-section"])
def test_a_spline_with_its_own_knots_follows_a_hazard_that_rises_and_falls(design):
    law, truth = fm.Model({"1>2": "lognormal"}), {"1>2.meanlog": 1.5, "1>2.sdlog": 0.8}
    if design == "panel":
        study = fm.Panel(law.simulate(truth, 5000, visits=[0, 1, 2, 3, 5, 8, 12], seed=1))
    else:
        study = fm.CrossSection(law.simulate(truth, 20_000, np.arange(20_000) % 12 + 1, seed=1))
    found = fm.Model({"1>2": fm.Spline(df=3)}).fit(study).survival([2, 4, 9])
    expected = stats.lognorm(0.8, scale=np.exp(1.5)).sf([2, 4, 9])
    assert (abs(found.estimate - expected) < 3.5 * found.se).all()
    assert (found.se < 0.01).all()


def stays(n=500, seed=0):
    model, rng = fm.Model({"1>2": "gamma"}), np.random.default_rng(seed)
    rows = model.simulate(
        {"1>2.rate": 0.5, "1>2.shape": 2}, n, visits=[0, 8], exact=True, seed=seed
    )
    return fm.Panel(rows.assign(x=rng.normal(size=n + 1)[rows.subject]), exact=True), rows


def test_knots_go_at_quantiles_of_the_moves_and_stay_with_the_fit(tmp_path):
    study, rows = stays()
    fit = fm.Model({"1>2": fm.Spline(df=3)}).fit(study)
    expected = np.quantile(rows.time[rows.state == 2], [0, 1 / 3, 2 / 3, 1])
    assert_allclose(fit.model.transitions[0].family.knots, expected, 1e-4)
    fit.save(tmp_path / "fit.json")
    assert_allclose(fm.load(tmp_path / "fit.json").occupancy(3).estimate, fit.occupancy(3).estimate)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(fm.ModelError, match="has no knots until it is fitted"),
    ):
        fm.Model({"1>2": fm.Spline(df=1)}).occupancy({"1>2.gamma[0]": 0, "1>2.gamma[1]": 1}, 3)


@given(st.lists(st.tuples(st.integers(1, 12), st.integers(1, 40)), min_size=2), st.integers(1, 4))
@settings(derandomize=True, max_examples=60, deadline=None)
def test_knots_are_the_usual_quantiles_unless_ties_join_them(rows, df):
    times, counts = np.array(rows).T
    assume(len(set(times)) > df)
    knots = fm.Spline(df=df).placed(1.0 * times, 1.0 * counts).knots
    expected = np.exp(np.quantile(np.log(times).repeat(counts), np.linspace(0, 1, df + 1)))
    assert (knots[0], knots[-1], len(knots)) == (times.min(), times.max(), df + 1)
    if (np.diff(expected) > 1e-6).all():
        assert_allclose(knots, expected, 1e-12)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_a_spline_that_would_fall_has_no_negative_hazard(engine):
    model = fm.Model({"1>2": SPLINE, "1>3": SPLINE, "2>3": "weibull"})
    params = {f"{m}.gamma[{i}]": v for m in ("1>2", "1>3") for i, v in enumerate([-1, 1, 0.6])}
    params |= {"2>3.rate": 0.1, "2>3.shape": 1.3}
    times = np.linspace(0.5, 12, 8)
    hazards = model.hazards(params, times, engine=engine).estimate.to_numpy()
    assert hazards.min() == 0 < hazards[0]
    well = model.occupancy(params, times, engine=engine).estimate.to_numpy()[: len(times)]
    assert (np.diff(well) < 1e-9).all()
    assert well[-1] == pytest.approx(well[-3], 1e-8)


@pytest.mark.parametrize(
    "arguments", [{}, {"knots": [1]}, {"knots": [0, 1]}, {"knots": [2, 1]}, {"df": 0}, {"df": 2.5}]
)
def test_a_spline_that_makes_no_sense_is_refused(arguments):
    with pytest.raises(fm.ModelError, match="Spline"):
        fm.Spline(**arguments)


def solved(family, study=stays()[0], **options):  # noqa: B008
    fixed = options.pop("fixed", None)
    return fm.Model({"1>2": family}, **options).fit(study, fixed=fixed).solution


X = {"covariates": "x"}


@pytest.mark.parametrize(
    ("small", "inner", "large", "outer", "is_nested"),
    [
        ("lognormal", {}, "gengamma", {}, True),
        ("gamma", X, "gengamma", X, True),
        ("weibull", X, "gengamma", X, True),
        ("weibull", X, SPLINE, X, True),
        (SPLINE, {}, fm.Spline([1, 2, 4, 10]), {}, True),
        (SPLINE, {}, fm.Spline([1, 2, 5, 10]), {}, False),
        ("loglogistic", {}, "gengamma", {}, False),
        ("exponential", {}, "lognormal", {}, False),
        ("weibull", {}, "gengamma", {"fixed": {"1>2.q": 0.5}}, False),
        ("lognormal", {"covariates": {"1>2.meanlog": "x"}}, "gengamma", X, False),
        (
            "lognormal",
            {"covariates": {"1>2.meanlog": "x"}},
            "gengamma",
            {"covariates": {"1>2.mu": "x"}},
            True,
        ),
        (
            "weibull",
            {"covariates": {"1>2.shape": "x"}},
            SPLINE,
            {"covariates": {"1>2.gamma[1]": "x"}},
            False,
        ),
        ("weibull", X, "weibull", {"covariates": {"1>2": "x", "1>2.shape": "x"}}, True),
        ("exponential", {}, "weibull", {"reset": True}, True),
        ("weibull", {}, "gengamma", {"reset": True}, False),
    ],
    ids=str,
)
def test_what_each_family_nests(small, inner, large, outer, is_nested):
    found = nesting(solved(small, **inner), solved(large, **outer))
    assert found == ((0, 0) if is_nested else None)
