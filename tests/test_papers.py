"""The published figures that docs/validation.md sets beside ours: those we meet, and the rest."""

import math

import cases
import numpy as np
import pytest

import fastmsm as fm

TABLE_4 = {
    "Cirrhosis>HCC.rate": 0.60526,
    "Cirrhosis>DLD.rate": 0.26415,
    "Cirrhosis>DCR.rate": 0.0202,
    "HCC>DLD.rate": 0.5,
    "HCC>DCR.rate": 0.10526,
}
# The paper's P11, P12, Q13, Q14, Q15 and Q16.
PRINTED = {
    "Cirrhosis": 0.640149,
    "Cirrhosis>HCC": 0.208471,
    "Cirrhosis>HCC>DLD": 0.036499,
    "Cirrhosis>HCC>DCR": 0.007680,
    "Cirrhosis>DLD": 0.106612,
    "Cirrhosis>DCR": 0.008152,
}


def fitted(build, *arguments):
    model, study, _ = build(*arguments)
    return model.fit(study)


def test_the_colorectal_estimates_are_the_papers():
    params = fitted(cases.colorectal).params
    assert f"{params['1>2.rate']:.1e}" == "4.7e-05"
    assert f"{params['2>3.rate']:.3f}" == "0.038"
    assert f"{params['1>2.shape']:.2f}" == "2.12"


def test_the_papers_interval_for_the_shape_is_too_narrow():
    model, study, _ = cases.colorectal()
    fit = model.fit(study)
    assert list(fit.conf_int(method="wald").loc["1>2.shape"].round(2)) == [1.46, 2.79]
    correlation = fit.cov.loc["1>2.rate", "1>2.shape"] / fit.se["1>2.rate"] / fit.se["1>2.shape"]
    assert round(correlation, 3) == -0.998
    # At the ends of a 95% interval, the profile log-likelihood would be down by 1.92.
    for printed in (1.97, 2.27):
        assert round(fit.loglik - model.fit(study, fixed={"1>2.shape": printed}).loglik, 1) == 0.1


def test_the_table_holds_94_adenomas_and_the_fraction_200():
    assert list(fm.datasets.colorectal()[["S1", "S2", "S3"]].sum()) == [205, 94, 100]
    model, _, _ = cases.colorectal()
    fractions = [205 / 6522, 94 / 1755, 100 / 744]
    study = fm.CrossSection(fm.datasets.colorectal(), "AGE", ["S1", "S2", "S3"], sampling=fractions)
    params = model.fit(study).params
    assert [f"{value:.3g}" for value in params] == ["0.000218", "1.84", "0.0171"]


def test_the_published_cirrhosis_intensities_are_not_the_maximum():
    model, study, _ = cases.cirrhosis()
    fit = model.fit(study)
    assert round(model.loglik(study, TABLE_4), 2) == -369.91
    assert round(fit.loglik, 2) == -326.28
    assert list(fit.params.round(5)) == [0.23676, 0.55243, 0.04735, 1.41851, 0.31522]
    assert model.fit(study, start=TABLE_4).loglik == pytest.approx(fit.loglik, abs=1e-8)


def test_four_of_the_published_probabilities_follow_from_the_intensities():
    ours = cases.cirrhosis()[0].path_probabilities(TABLE_4, 1)[list(PRINTED)].to_numpy()
    gaps = abs(ours - list(PRINTED.values()))
    assert (gaps[4:] < 1e-6).all()
    assert (gaps[:2] < 1e-3).all()
    assert (gaps[2:4] > 1e-3).all()
    assert list(ours.round(6)) == [0.640949, 0.208437, 0.029615, 0.006234, 0.106612, 0.008153]
    assert ours[0] == pytest.approx(math.exp(-(0.60526 + 0.26415 + 0.0202) / 2))
    assert ours.sum() == pytest.approx(1)
    assert round(sum(PRINTED.values()), 4) == 1.0076


def test_the_published_p22_does_not_follow_from_the_rates_of_table_5():
    own = {"HCC>DLD": "began_in_hcc", "HCC>DCR": "began_in_hcc"}
    model = fm.Model(dict.fromkeys(cases.CIRRHOSIS_MOVES, "linear"), covariates=own)
    effects = {"HCC>DLD:began_in_hcc": math.log(0.66667 / 0.5), "HCC>DCR:began_in_hcc": 0}
    stays = model.path_probabilities(TABLE_4 | effects, 1, covariates={"began_in_hcc": 1})["HCC"]
    assert stays == pytest.approx(math.exp(-(0.66667 + 0.10526) / 2))
    assert round(stays, 4) == 0.6798  # the paper has 0.61402

    data = fm.datasets.cirrhosis()
    fit = model.fit(fm.Paths(data.assign(began_in_hcc=data["path"].str.startswith("HCC") * 1)))
    rates = (
        fit.params[["HCC>DLD.rate", "HCC>DCR.rate"]] * fit.hazard_ratios()["hazard_ratio"].values
    )
    assert list(rates) == pytest.approx(-2 * math.log(8 / 20) * np.array([10, 2]) / 12)


@pytest.mark.parametrize("name", [name for build, name in cases.FITS if build is cases.panel])
def test_the_table_of_msm_and_nhm(name):
    model, study, known = cases.panel(name)
    fit = cases.fit_ignoring_dropped_rows(model, study)
    assert -2 * fit.loglik == pytest.approx(known["minus2loglik"], abs=1e-5)
    misread = {f"{pair}.misread": chance for pair, chance in known.get("read_as", {}).items()}
    for parameter, value in (known.get("params", {}) | misread).items():
        assert abs(fit.params[parameter] - value) < 1e-3 * fit.se[parameter]
    for parameter, value in known.get("se", {}).items():
        assert fit.se[parameter] == pytest.approx(value, rel=1e-3)
