"""Bootstraps and sandwich errors, against the algebra of a proportion."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm.inference import bootstrap

MODEL = fm.Model(["1>2"])


def rate_error(ill, weight, heads=1):
    """At age 1 the rate is -log(1 - p), and p is a weighted mean."""
    heads = heads * np.ones(len(ill))
    p, n = np.average(ill, weights=weight * heads), heads.sum()
    variance = (heads * (weight * (ill - p)) ** 2).sum() / (weight * heads).sum() ** 2 * n / (n - 1)
    return variance**0.5 / (1 - p)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    ill = rng.random(500) < 0.3
    return pd.DataFrame({"age": 1, "ill": ill, "state": 1 + ill, "w": rng.choice([10, 200], 500)})


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_errors_of_counts_and_the_same_results_on_threads(kind):
    fit = MODEL.fit(
        fm.CrossSection(pd.DataFrame({"age": [1], "a": 700, "b": 300}), counts=["a", "b"])
    )
    found = fit.bootstrap(400, kind, seed=1)
    assert found.se.iloc[0] == pytest.approx((0.3 / 0.7 / 1000) ** 0.5, rel=0.1)
    np.testing.assert_allclose(fit.conf_int(method="bootstrap"), fit.conf_int(), rtol=0.03)
    assert f"{kind} bootstrap, 400 replicates" in repr(fit.summary(method="bootstrap"))
    risk = fit.occupancy([1], replicates=found).iloc[1]
    assert risk.se == pytest.approx((0.3 * 0.7 / 1000) ** 0.5, rel=0.1)
    with ThreadPoolExecutor(2) as pool:
        assert fit.bootstrap(30, kind, 1, pool).params.equals(found.params[:30])


def test_survey_weights_and_frequencies_differ(survey):
    study = fm.CrossSection(survey, weight="w")
    fit = MODEL.fit(study, errors="sandwich")
    expected = rate_error(survey.ill, survey.w)
    assert fit.se.iloc[0] == pytest.approx(expected, rel=1e-5)
    assert "sandwich (robust) ones, for 500 people with survey weights" in repr(fit)
    assert fit.bootstrap(300).se.iloc[0] == pytest.approx(expected, rel=0.12)
    np.testing.assert_allclose(fit.conf_int(method="profile"), fit.conf_int(), rtol=0.01)
    counted = MODEL.fit(study, errors="sandwich", weights="frequency")
    assert counted.se.iloc[0] == pytest.approx(rate_error(survey.ill, 1, survey.w), rel=1e-5)
    with pytest.raises(fm.ModelError, match='kind="subject"'):
        fit.bootstrap(10, "parametric")


def test_a_sandwich_is_the_same_for_counts_rows_subjects_and_any_scale_of_weights(survey):
    expected = pytest.approx(rate_error(survey.ill, survey.w), rel=1e-5)
    counts = pd.crosstab(survey.w, survey.state).add_prefix("n").reset_index().assign(age=1)
    people = survey.assign(subject=range(500), time=1)
    for study in (
        fm.CrossSection(counts, counts=["n1", "n2"], weight="w"),
        fm.CrossSection(survey.assign(w=survey.w / survey.w.sum()), weight="w"),
        fm.Panel(pd.concat([people, people.assign(time=0, state=1)]), weight="w"),
    ):
        assert MODEL.fit(study, errors="sandwich").se.iloc[0] == expected


def test_fractional_weights_get_a_remark_that_survives_saving(survey, tmp_path):
    study = fm.CrossSection(survey.assign(w=survey.w / 7), weight="w")
    assert 'errors="sandwich"' in MODEL.fit(study).summary().remarks[-1]
    fit = MODEL.fit(study, errors="sandwich")
    assert not fit.warnings
    fit.save(tmp_path / "fit.json")
    assert fm.load(tmp_path / "fit.json").facts.weighting == "survey"
    with pytest.raises(fm.ModelError, match="errors must be"):
        MODEL.fit(study, errors="robust")


def test_sampling_by_state_keeps_the_doubt_of_the_population_behind_it():
    # 1,000 of 10,000 were ill. All that varies is that share, whatever was then sampled.
    counts = pd.DataFrame({"age": [1], "a": 180, "b": 200})
    fit = MODEL.fit(fm.CrossSection(counts, counts=["a", "b"], sampling=[180 / 9000, 200 / 1000]))
    assert fit.bootstrap(300, "subject").se.iloc[0] == pytest.approx(
        (0.1 / 0.9 / 1e4) ** 0.5, rel=0.12
    )


def test_paths_keep_their_starting_states():
    paths = pd.DataFrame({"path": ["1", "1>2", "3"], "count": [1, 1, 998]})
    with pytest.warns(fm.IdentifiabilityWarning, match="one person"):
        fit = fm.Model(["1>2", "3>2"]).fit(fm.Paths(paths), fixed={"3>2.rate": 0})
    found = fit.bootstrap(60, "subject")
    assert set((-np.expm1(-found.params["1>2.rate"])).round(3)) == {0, 0.5, 1}
    assert found.conf_int().loc["1>2.rate"].tolist() == [0, np.inf]
    assert 15 < found.undetermined["1>2.rate"] < 45
    assert np.isnan(found.se["1>2.rate"])


def test_a_rate_that_is_small_in_some_replicates_keeps_its_upper_limit():
    model, study, _ = cases.panel("cav")
    fit = model.fit(study)
    lower, upper = fit.bootstrap(80, "subject").conf_int().loc["2>4.rate"]
    assert lower < 0.005
    assert upper == pytest.approx(
        fit.conf_int(method="profile", parameters="2>4.rate").upper.iloc[0], rel=0.3
    )


def test_failed_replicates_are_counted_and_warned_of(monkeypatch):
    model, study, _ = cases.colorectal()
    fit = model.fit(study)
    refit, failures = bootstrap.Search.maximum, iter(["", "stuck"] * 5)
    monkeypatch.setattr(
        bootstrap.Search, "maximum", lambda *a: replace(refit(*a), failure=next(failures))
    )
    with pytest.warns(fm.ConvergenceWarning, match="5 of 10"):
        found = fit.bootstrap(10)
    assert found.n_failed == found.params.iloc[:, 0].isna().sum() == 5
    assert found.conf_int().notna().all(axis=None)
