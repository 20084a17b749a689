"""Fits whose answers are known from elsewhere, with no start, scale or option given."""

from contextlib import nullcontext

import cases
import numpy as np
import pandas as pd
import pytest
from cases import fit_ignoring_dropped_rows, peer_data, reference

import fastmsm as fm

PANEL_FITS = [name for builder, name in cases.FITS if builder is cases.panel]


def assert_meets(fit, known, loglik=1e-6, share_of_se=1e-3):
    assert fit.converged
    assert fit.unidentified == []
    assert fit.loglik == pytest.approx(known["loglik"], abs=loglik)
    for name, value in known["params"].items():
        assert fit.params[name] == pytest.approx(value, abs=share_of_se * known["se"][name])
        assert fit.se[name] == pytest.approx(known["se"][name], rel=5e-3)


@pytest.mark.parametrize("name", reference("colorectal"))
def test_colorectal(name):
    model, study, known = cases.colorectal(name)
    assert_meets(model.fit(study), known)


@pytest.mark.parametrize("truncated_at", ["entry", "every"])
def test_screening(truncated_at):
    model, study, known = cases.screening(truncated_at)
    assert_meets(model.fit(study), known)


@pytest.mark.parametrize("name", ["constant", "linear"])
def test_cirrhosis_to_its_printed_digits(name):
    model, study, known = cases.cirrhosis(name)
    fit = model.fit(study)
    assert round(fit.loglik, 8) == known["loglik"]
    assert {n: float(f"{value:.8g}") for n, value in fit.params.items()} == known["params"]
    assert {n: float(f"{value:.5g}") for n, value in fit.se.items()} == known["se"]


def test_cirrhosis_at_the_published_intensities():
    model, study, known = cases.cirrhosis("published intensities, linear")
    assert round(model.loglik(study, known["params"]), 8) == known["loglik"]


@pytest.mark.parametrize("builder", [cases.colorectal, cases.cirrhosis, cases.screening])
def test_the_reference_engine_fits_too(builder):
    model, study, known = builder()
    assert_meets(model.fit(study, engine="reference"), known)


@pytest.mark.parametrize("name", PANEL_FITS)
def test_msm_and_nhm(name):
    model, study, known = cases.panel(name)
    fit = fit_ignoring_dropped_rows(model, study)
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(known["minus2loglik"], abs=1e-3)
    misread = {f"{move}.misread": p for move, p in known.get("read_as", {}).items()}
    for parameter, value in (known.get("params", {}) | misread).items():
        assert fit.params[parameter] == pytest.approx(value, abs=0.01 * fit.se[parameter])
    for parameter, value in known.get("se", {}).items():
        assert fit.se[parameter] == pytest.approx(value, rel=5e-3)


@pytest.mark.filterwarnings("ignore::fastmsm.DataWarning")
@pytest.mark.parametrize("name", PANEL_FITS)
def test_the_engines_agree_on_panels(name):
    model, study, _ = cases.panel(name)
    fit = model.fit(study)
    assert model.loglik(study, fit.params, "reference") == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize(("exact", "key"), [([4], "exact_death"), ((), "death_seen_at_visit")])
def test_cav_at_given_rates(engine, exact, key):
    known = reference("panel")["cav_at_given_rates"]
    study = fm.Panel(peer_data("cav"), "PTNUM", "years", "state", exact=exact)
    with nullcontext() if exact else pytest.warns(fm.DataWarning, match="as dates of death do"):
        loglik = fm.Model(cases.CAV_MOVES).loglik(study, known["params"], engine)
    assert -2 * loglik == pytest.approx(known[f"minus2loglik_{key}"], abs=1e-7)


def test_dropped_rows_are_told_in_a_warning_and_the_summary():
    model, study, _ = cases.panel("psor")
    with pytest.warns(fm.DataWarning, match="52 rows are left out.*34 subjects add nothing"):
        fit = model.fit(study)
    assert "52 rows" in str(fit.summary())
    assert fit.n_parameters == 6
    assert fit.aic == pytest.approx(1114.89946 + 12, abs=1e-3)


def test_the_summary_and_intervals():
    model, study, known = cases.colorectal()
    fit = model.fit(study)
    estimate, se = (pd.Series(known[key])[fit.params.index] for key in ("params", "se"))
    reach = 1.959964 * se
    np.testing.assert_allclose(fit.conf_int(method="wald")["upper"], estimate + reach, 1e-3)
    np.testing.assert_allclose(fit.conf_int()["lower"], estimate * np.exp(-reach / estimate), 1e-3)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov)), se, 1e-3)
    assert fit.bic == pytest.approx(3 * np.log(399) - 2 * known["loglik"])
    summary = fit.summary()
    assert isinstance(summary, pd.DataFrame)
    assert summary.loc["1>2.shape", "estimate"] == fit.params["1>2.shape"]
    assert "1 = S1, 2 = S2, 3 = S3" in str(summary)
    assert fit.history.loglik.iloc[-1] == fit.loglik
    assert (fit.history.loglik.diff().dropna() > -1e-9).all()
