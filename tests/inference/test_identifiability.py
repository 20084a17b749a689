"""What the data can't determine is named with its cause, and the rest keep valid errors."""

import warnings

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastmsm as fm

RATES = {"1>2.rate": 0.2, "2>3.rate": 0.3}


def visits(n=400, seed=1):
    data = fm.Model.progressive(3).simulate(RATES, n, visits=[0, 1, 2, 4], seed=seed)
    return data.assign(sex=data.subject % 2, year=2000 + data.subject % 7)


def flagged(model, study, *phrases, **options):
    with pytest.warns(fm.IdentifiabilityWarning) as caught:
        fit = model.fit(study, **options)
    (message,) = (str(warning.message) for warning in caught)
    for phrase in (*phrases, *fit.unidentified):
        assert phrase in message
    assert fit.converged
    assert fit.se[fit.unidentified].isna().all()
    return fit


def assert_rest_agree(fit, plain):
    rest = fit.params.index.drop(fit.unidentified)
    assert len(rest)
    np.testing.assert_allclose(fit.params[rest], plain.params[rest], rtol=1e-4)
    np.testing.assert_allclose(fit.se[rest], plain.se[rest], rtol=1e-3)


@pytest.mark.parametrize(("build", "name"), cases.FITS)
def test_well_determined_fits_have_nothing_to_be_told(build, name):
    fit = cases.fit_ignoring_dropped_rows(*build(name)[:2])
    assert fit.warnings == fit.unidentified == []


def test_a_rate_that_goes_to_zero():
    study = fm.Panel(visits())
    fit = flagged(
        fm.Model(["1>2", "2>1", "2>3"]), study, "2>1.rate goes to 0", "Drop the transition"
    )
    assert fit.unidentified == ["2>1.rate"]
    assert_rest_agree(fit, fm.Model.progressive(3).fit(study))


def test_a_rate_that_goes_to_infinity():
    study = fm.Panel(visits().replace({"state": {2: 3}}))
    fit = flagged(fm.Model.progressive(3), study, "2>3.rate goes to infinity")
    assert fit.unidentified == ["2>3.rate"]
    assert_rest_agree(fit, fm.Model.progressive(3).fit(study, fixed={"2>3.rate": 1e7}))


def test_a_piece_in_which_nobody_is_at_risk():
    study, model = fm.Panel(visits()), fm.Model({"1>2": fm.Piecewise([1, 9]), "2>3": "exponential"})
    fit = flagged(model, study, "say nothing on 1>2.rate[2]", "fewer cuts")
    assert fit.unidentified == ["1>2.rate[2]"]
    assert_rest_agree(fit, model.fit(study, fixed={"1>2.rate[2]": 1}))


@pytest.mark.parametrize("scale", [1, 1e5])
def test_a_flat_ridge(scale):
    counts = pd.DataFrame({"age": [50], "a": [60 * scale], "b": [40 * scale]})
    study, model = fm.CrossSection(counts, counts=["a", "b"]), fm.Model.progressive(2, "weibull")
    assert flagged(model, study, "flat ridge").unidentified == ["1>2.rate", "1>2.shape"]
    cut = flagged(model, study, "flat ridge", bounds={"1>2.shape": (2, 3)})
    assert cut.unidentified == ["1>2.rate", "1>2.shape"]


@pytest.mark.parametrize(
    ("formula", "phrase", "lost"),
    [
        ("sex + three", "three is constant", ["1>2.rate", "1>2:three"]),
        ("sex + zero", "zero is constant", ["1>2:zero"]),
        ("sex + year + twice", "year, twice are collinear", ["1>2:year", "1>2:twice"]),
    ],
)
def test_constant_and_collinear_covariates(formula, phrase, lost):
    study = fm.Panel(visits().assign(three=3, zero=0, twice=lambda d: 2 * d.year))
    fit = flagged(fm.Model.progressive(3, covariates={"1>2": formula}), study, phrase)
    assert fit.unidentified == lost
    fewer = {"1>2": formula.rpartition(" + ")[0]}
    assert_rest_agree(fit, fm.Model.progressive(3, covariates=fewer).fit(study))


@pytest.mark.parametrize(
    ("level", "phrase", "lost"),
    [
        ("c", "no 1>2 events where g[T.c] is 1", ["1>2:g[T.c]"]),
        ("A1", "no 1>2 events at the reference level", ["1>2.rate", "1>2:g[T.a]", "1>2:g[T.b]"]),
    ],
)
def test_a_level_with_no_events(level, phrase, lost):
    data = visits().assign(g=lambda d: np.where(d.sex, "a", "b"))
    never = data.groupby("subject").state.transform("max").eq(1) & (data.subject < 60)
    model = fm.Model.progressive(3, covariates={"1>2": "g + year"})
    fit = flagged(model, fm.Panel(data.assign(g=data.g.mask(never, level))), phrase)
    assert fit.unidentified == lost
    assert_rest_agree(fit, model.fit(fm.Panel(data[~never])))


def test_a_shape_at_its_limit_takes_its_rate_with_it():
    ages = np.arange(30.0, 70)
    study = fm.CrossSection(pd.DataFrame({"age": ages, "state": 1 + (ages > 50)}))
    fit = flagged(
        fm.Model.progressive(2, "weibull"), study, "1>2.shape runs to its limit, infinity"
    )
    assert fit.unidentified == ["1>2.rate", "1>2.shape"]


def test_a_misreading_that_never_happens():
    study = fm.Panel(visits(), born_in=1)
    fit = flagged(fm.Model.progressive(3, misread=["1>2"]), study, "1>2.misread goes to 0")
    assert_rest_agree(fit, fm.Model.progressive(3).fit(study))


def test_an_estimate_on_a_bound_is_marked():
    model, study, _ = cases.colorectal()
    fit = model.fit(study, bounds={"2>3.rate": (None, 0.03)})
    assert (fit.on_bound, fit.unidentified) == (["2>3.rate"], [])
    assert fit.summary().note["2>3.rate"] == "on bound"


def hidden_middle(model, truth, n, seed, **design):
    data = model.simulate(truth, n, ages=(1, 80), seed=seed, **design)
    return fm.CrossSection(
        data.assign(state=data.state.where(data.state == 3, 9)), censored={9: [1, 2]}
    )


def test_rates_that_can_be_swapped_are_reported():
    model = fm.Model.progressive(3)
    study = hidden_middle(model, {"1>2.rate": 0.02, "2>3.rate": 0.1}, 4000, 0)
    fit = flagged(model, study, "second maximum (mode), just as high")
    first, second = fit.params
    assert f"1>2.rate = {second:.4g}, 2>3.rate = {first:.4g}" in fit.warnings[0]


def test_the_higher_mode_is_returned_unless_a_start_was_given():
    model = fm.Model.progressive(3, covariates={"1>2": "sex"})
    truth = {"1>2.rate": 0.1, "2>3.rate": 0.02, "1>2:sex": 1.0}
    study = hidden_middle(model, truth, 6000, 1, covariates={"sex": np.arange(6000) % 2})
    lesser = flagged(model, study, "HIGHER", start={"1>2.rate": 0.02, "2>3.rate": 0.2})
    fit = model.fit(study)
    assert fit.loglik > lesser.loglik + 3
    assert fit.params["1>2.rate"] > fit.params["2>3.rate"]
    assert fit.history.loglik.iloc[-1] == fit.loglik


def test_a_higher_mode_is_found_from_a_loosely_determined_one():
    model = fm.Model.progressive(3, covariates={"1>2": "sex"})
    truth, sex = (
        {"1>2.rate": 0.08, "2>3.rate": 0.02, "1>2:sex": 1},
        lambda r, n: r.integers(2, size=n),
    )
    study = hidden_middle(model, truth, 120, 0, covariates={"sex": sex})
    lesser = flagged(model, study, "HIGHER", start={"1>2.rate": 0.2, "2>3.rate": 0.02})
    assert flagged(model, study, "lower by").loglik > lesser.loglik + 0.3


def test_swapped_labels():
    model = fm.Model(["1>2", "2>1"], misread=["1>2", "2>1"])
    truth = {"1>2.rate": 0.1, "2>1.rate": 0.3, "1>2.misread": 0.1, "2>1.misread": 0.15}
    study = fm.Panel(model.simulate(truth, 500, ages=2, visits=range(6)), initial="estimate")
    fit = model.fit(study)
    assert "set aside" in fit.warnings[0]
    swapped = flagged(model, study, "labels", start={"1>2.misread": 0.9, "2>1.misread": 0.9})
    assert swapped.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert swapped.params["1>2.rate"] == pytest.approx(fit.params["2>1.rate"], rel=1e-3)


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(5, 40))
def test_small_studies_never_give_a_hopeless_interval_in_silence(seed, n):
    model = fm.Model(["1>2", "2>1", "1>3", "2>3"])
    truth = {"1>2.rate": 0.2, "2>1.rate": 0.3, "1>3.rate": 0.02, "2>3.rate": 0.1}
    fit = model.fit(
        fm.Panel(model.simulate(truth, n, visits=[0, 1, 3], exact=[3], seed=seed), exact=[3])
    )
    limits = fit.conf_int().drop(fit.unidentified)
    assert (limits.upper / limits.lower < 1e9).all()
    assert bool(fit.warnings) >= bool(fit.unidentified)


@pytest.mark.parametrize("seed", [9, 22, 23])
def test_a_small_screening_study_is_not_left_on_the_mode_of_low_sensitivity(seed):
    model = fm.Model.progressive(3, misread=["2>1"])
    truth = {"1>2.rate": 0.012, "2>3.rate": 0.3, "2>1.misread": 0.2}
    data = model.simulate(truth, 4000, 60, seed=seed, visits=[0, 2, 4], exact=[3], truncated=[3])
    found = data["state"] == 2
    data = data[found.groupby(data["subject"]).cumsum() == found]
    study = fm.Panel(data, exact=[3], born_in=1, truncated=[3])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.IdentifiabilityWarning)
        assert model.fit(study).loglik > model.fit(study, start=truth).loglik - 1e-6


def test_a_covariate_with_a_threshold_is_said_to_separate():
    z = np.linspace(-2, 2, 40)
    study = fm.CrossSection(pd.DataFrame({"age": 1.0, "z": z, "state": 1 + (z > 0.3)}))
    with pytest.warns(fm.IdentifiabilityWarning, match="z separates those who make the move 1>2"):
        assert fm.Model(["1>2"], "z").fit(study).unidentified == ["1>2.rate", "1>2:z"]


@pytest.mark.parametrize("family", ["lognormal", "gengamma", fm.Spline(knots=[1, 2])])
def test_a_covariate_separates_a_move_that_has_no_rate(family):
    z = np.linspace(-2, 2, 40)
    people = pd.DataFrame({"age": np.tile([1, 1.3, 1.6, 2], 10), "z": z, "state": 1 + (z > 0)})
    with pytest.warns(fm.IdentifiabilityWarning, match="1>2:z goes to"):
        assert "1>2:z" in fm.Model({"1>2": family}, "z").fit(fm.CrossSection(people)).unidentified


def test_an_effect_that_runs_off_is_named_though_the_climb_is_cut_short():
    z = np.linspace(-2, 2, 400)
    study = fm.CrossSection(pd.DataFrame({"age": 1.0, "z": z, "state": 1 + (z > 0)}))
    with pytest.warns(fm.IdentifiabilityWarning), pytest.warns(fm.ConvergenceWarning):
        fit = fm.Model(["1>2"], "z").fit(study, start={"1>2:z": 60}, max_iter=1)
    assert "1>2:z" in fit.unidentified
