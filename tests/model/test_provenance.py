"""Estimates keep their meaning when they are handed on, against a closed form."""

import json

import numpy as np
import pandas as pd
import pytest

import fastmsm as fm

RNG = np.random.default_rng(5)
PEOPLE = pd.DataFrame({"bmi": RNG.normal(26, 4, 500), "site": RNG.choice(list("abc"), 500)})
PEOPLE["age"], PEOPLE["state"] = 1.0, 1 + (RNG.random(500) < 0.3 + 0.02 * (PEOPLE.bmi - 26))
HEAVY = PEOPLE[PEOPLE.bmi > 27]
FORMS = [lambda p: p, dict, pd.Series.to_dict, lambda p: json.loads(json.dumps(dict(p)))]


def loglik(people, hazard):
    return np.where(people.state == 1, -hazard, np.log(-np.expm1(-hazard))).sum()


@pytest.mark.parametrize("form", FORMS)
def test_a_centre_follows_the_estimates(form):
    model = fm.Model(["1>2"], "center(bmi)")
    params = model.fit(fm.CrossSection(PEOPLE)).params
    model.fit(fm.CrossSection(PEOPLE[:100]))
    rate, effect = params
    hazard = rate * np.exp(effect * (HEAVY.bmi - PEOPLE.bmi.mean()))
    study, expected = fm.CrossSection(HEAVY), pytest.approx(loglik(HEAVY, hazard))
    assert model.loglik(study, form(params)) == expected
    assert model.fit(study, fixed=form(params)).loglik == expected
    found = model.survival(form(params), [1], covariates=HEAVY[["bmi"]]).estimate
    np.testing.assert_allclose(found, np.exp(-hazard))


def test_a_reference_level_follows_a_fixed_effect():
    model, later = fm.Model(["1>2"], "site"), PEOPLE[PEOPLE.site != "a"]
    params = model.fit(fm.CrossSection(PEOPLE)).params
    hazard = params["1>2.rate"] * np.exp(params["1>2:site[T." + later.site + "]"].to_numpy())
    assert model.fit(fm.CrossSection(later), fixed=dict(params)).loglik == pytest.approx(
        loglik(later, hazard)
    )


def test_a_fixed_rate_leaves_room_for_a_new_level():
    model = fm.Model(["1>2"], "site")
    params = model.fit(fm.CrossSection(PEOPLE[PEOPLE.site != "c"])).params
    assert "1>2:site[T.c]" in model.fit(fm.CrossSection(PEOPLE), fixed=params[:1]).params


def test_values_of_unknown_origin_are_warned_of():
    model, study = fm.Model(["1>2"], "center(bmi)"), fm.CrossSection(PEOPLE)
    params = {"1>2.rate": 0.3, "1>2:center(bmi)": 0.1}
    for call in (
        lambda: model.loglik(study, params),
        lambda: model.fit(study, fixed={"1>2.rate": 0.3}),
        lambda: model.simulate(params, 500, covariates=PEOPLE[["bmi"]]),
    ):
        with pytest.warns(fm.DataWarning, match=r"center\(bmi\)"):
            call()
    model.fit(study, start=params, fixed={"1>2:center(bmi)": 0.1})
    model.loglik(study, params | {"1>2:center(bmi)": 0})


def test_estimates_are_a_plain_series(tmp_path):
    params = fm.Model(["1>2"], "scale(bmi) + site").fit(fm.CrossSection(PEOPLE)).params
    params.to_frame().to_parquet(tmp_path / "p.parquet")
    back = pd.read_parquet(tmp_path / "p.parquet").estimate
    model, study = fm.Model(["1>2"], "scale(bmi) + site"), fm.CrossSection(HEAVY)
    assert model.loglik(study, back) == model.loglik(study, params)
    assert len(pd.concat([params, params * 2])) == 8


@pytest.mark.filterwarnings("ignore:.*1>2.rate")
@pytest.mark.parametrize("form", [lambda p: p, dict])
@pytest.mark.parametrize("origin", [-2e4, 2e4, 1e5])
def test_a_rate_that_no_float_holds_still_predicts(form, origin, tmp_path):
    near = fm.Model(["1>2"], "bmi").fit(fm.CrossSection(PEOPLE))
    study = fm.CrossSection(PEOPLE.assign(bmi=PEOPLE.bmi + origin))
    far = fm.Model(["1>2"], "bmi").fit(study)
    assert far.params["1>2.rate"] in (0, np.inf)
    far.save(tmp_path / "far.json")
    expected = near.life_expectancy(covariates={"bmi": 30}).estimate[0]
    for fit in far, fm.load(tmp_path / "far.json"):
        found = fit.model.life_expectancy(form(fit.params), covariates={"bmi": 30 + origin})
        assert found.estimate[0] == pytest.approx(expected, rel=1e-6)
        assert fit.model.loglik(study, form(fit.params)) == pytest.approx(near.loglik)


def test_a_mixture_of_two_fits_has_neither_ones_centre():
    model, study = fm.Model(["1>2"], "scale(bmi)"), fm.CrossSection(HEAVY)
    mixed = model.fit(study).params.copy()
    mixed.update(model.fit(fm.CrossSection(PEOPLE)).params[1:])
    with pytest.warns(fm.DataWarning, match=r"scale\(bmi\)"):
        model.loglik(study, mixed)


@pytest.mark.parametrize(
    ("family", "others"),
    [("exponential", {"1>2:year": 0.7}), ("weibull", {"1>2:year": 0, "1>2.shape": 87})],
)
def test_a_rate_that_was_lost_in_writing_is_not_0_in_silence(family, others):
    model, person = fm.Model({"1>2": family}, "year"), {"year": 2011}
    with pytest.warns(fm.DataWarning, match="1>2.rate is 0.*too small for a float"):
        model.survival({"1>2.rate": 0} | others, 3, covariates=person)
    mild = {name: value / 50 for name, value in others.items()}
    assert model.survival({"1>2.rate": 0} | mild, 3, covariates=person).estimate[0] == 1
