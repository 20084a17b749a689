"""Describing a model: states, names, covariates and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm.io import load_table
from fastmsm.model.covariates import learn_coding

PEOPLE = pd.DataFrame(
    {
        "age": 1.0,
        "state": [1, 1, 2, 1, 2, 2, 1, 2],
        "region": ["north"] * 3 + ["east"] * 3 + ["south"] * 2,
        "grade": [10.0] * 3 + [2.0] * 3 + [11.0] * 2,
        "body mass": np.arange(20.0, 28.0),
    }
)
# At one age, each level's hazard is -log(share still well).
NORTH, EAST, SOUTH = -np.log([2 / 3, 1 / 3, 1 / 2])


def fit(formula, data=PEOPLE):
    return fm.Model(["1>2"], covariates=formula).fit(fm.CrossSection(data))


def test_the_order_of_states():
    assert list(fm.Model(["10>2", "2>1.0"]).states) == ["1", "2", "10"]
    assert list(fm.Model(["Well > Ill", "Well>Dead"]).states) == ["Well", "Ill", "Dead"]
    assert list(fm.Model(["1>2", "2>3"], states=[3, "1", 2.0]).states) == ["3", "1", "2"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("region", {"rate": EAST, "region[T.north]": NORTH, "region[T.south]": SOUTH}),
        ("C(grade)", {"rate": EAST, "C(grade)[T.10]": NORTH, "C(grade)[T.11]": SOUTH}),
        (
            "C(grade, Treatment(10))",
            {
                "rate": NORTH,
                "C(grade, Treatment(10))[T.2]": EAST,
                "C(grade, Treatment(10))[T.11]": SOUTH,
            },
        ),
    ],
)
def test_levels_give_hazard_ratios(formula, expected):
    expected = dict(expected)
    base, result = expected.pop("rate"), fit(formula)
    assert result.params["1>2.rate"] == pytest.approx(base)
    ratios = {f"1>2:{name}": hazard / base for name, hazard in expected.items()}
    assert dict(result.hazard_ratios().hazard_ratio) == pytest.approx(ratios)


def test_a_categorical_keeps_its_own_order_and_loses_unused_levels():
    levels = pd.Categorical(PEOPLE.region, ["west", "south", "north", "east"])
    assert fit("region", PEOPLE.assign(region=levels)).params["1>2.rate"] == pytest.approx(SOUTH)


@pytest.mark.parametrize("formula", ["center(`body mass`)", "I(`body mass` - 23.5)"])
def test_transforms(formula):
    plain = fit("mass", PEOPLE.assign(mass=PEOPLE["body mass"] - 23.5))
    np.testing.assert_allclose(fit(formula).params, plain.params, 1e-6)


@pytest.mark.parametrize(
    "formula", ["b + `a a`", "0 + `a a` + b", "b + `a a` - b", "b * `a a`", "1"]
)
def test_a_plain_sum_is_coded_as_formulaic_codes_it(formula):
    table = load_table(pd.DataFrame({"a a": [1, 2, 4], "b": [0.5, 0, 3]}))
    coding, z = learn_coding([formula], table)
    np.testing.assert_array_equal(coding.encode(table), z)  # which always goes through formulaic


def test_a_covariate_called_intercept_is_not_lost_in_silence():
    with pytest.raises(fm.ModelError, match="called Intercept"):
        fit("Intercept + region", PEOPLE.assign(Intercept=range(8)))


def test_a_fits_coding_follows_its_params_to_other_data():
    data = PEOPLE.assign(state=[1, 2, 1, 2, 1, 2, 1, 2])
    result = fit("center(`body mass`) + region", data)
    halves = [fm.CrossSection(data[rows]) for rows in (slice(4), slice(4, None))]
    total = sum(result.model.loglik(half, result.params) for half in halves)
    assert total == pytest.approx(result.loglik)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("regoin", {}, "no column 'regoin'.*region"),
        ("z", {"z": [0, 1, 0, 1, "?", 1, 0, 1]}, r"row 4: '\?'.*C\(z\)"),
        ("np.log(z)", {"z": [1, 2, 0, 1, 2, 3, 1, 2]}, "row 2: np.log"),
        ("z", {"z": [1, 2, np.inf, 1, 2, 3, 1, 2]}, "row 2"),
    ],
)
def test_bad_covariates_are_named(formula, change, message):
    with pytest.raises(fm.DataError, match=message):
        fit(formula, PEOPLE.assign(**change))


def test_levels_that_differ_only_in_case_are_told():
    with pytest.warns(fm.DataWarning, match="'North', 'north'"):
        fit("region", PEOPLE.replace("south", "North"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": []}, "at least one"),
        ({"transitions": ["1-2"]}, "'1-2' is not a move"),
        ({"transitions": ["CD4 >500>AIDS"]}, 'name can.t hold ">"'),
        ({"transitions": ["1>1"]}, "'1>1'"),
        ({"transitions": ["1>2", "1.0>2"]}, "twice"),
        ({"transitions": {"1>2": "wiebull"}}, "Did you mean 'weibull'"),
        ({"transitions": [f"{r}>{r + 1}" for r in range(5000)]}, "limit is 200"),
        ({"covariates": {"2>1": "z"}}, "no transition '2>1'"),
        ({"covariates": "a + ("}, "Can't read"),
        ({"covariates": "y ~ a"}, "covariates only"),
        ({"covariates": "I(open('x'))"}, r"can't use open\(\)"),
        ({"covariates": "I(z.__class__)"}, "can't use"),
        ({"covariates": "I(z * (9**999) ** 999)"}, "can't use"),
        ({"covariates": "poly(z, 10**9)"}, "can't use"),
        ({"covariates": "bs(z, df=1000000)"}, "can't use"),
        ({"covariates": "scale(z == '\"')"}, "can't use"),
        ({"misread": ["1>9"]}, "no state '9'"),
        ({"states": [1, 2]}, "no state '3'"),
        ({"shared": ["1>2.rate", "2>3.rate"]}, "groups of two or more"),
        ({"effect": "odds"}, "odds"),
    ],
)
def test_bad_models_are_named(arguments, message):
    with pytest.raises(fm.ModelError, match=message):
        fm.Model(**{"transitions": ["1>2", "2>3"]} | arguments)


@pytest.mark.parametrize("cuts", [[], [5, 5], [10, 5], [np.nan], [np.inf], "five"])
def test_bad_cuts(cuts):
    with pytest.raises(fm.ModelError, match="increasing"):
        fm.Piecewise(cuts)


@pytest.mark.parametrize(
    ("shared", "params", "message"),
    [
        ([["1>2.rate", "2>3.rat"]], {}, "no parameter '2>3.rat'"),
        ([["1>2.rate", "1>2.shape"]], {}, "not of one kind"),
        ([["1>2.rate", "2>3.rate"]], {"1>2.rate": 1, "2>3.rate": 2}, "shared"),
        ([], {"1>2.rate": 1}, r"no value for 1>2\.shape, 2>3\.rate"),
    ],
)
def test_bad_parameters_are_named(shared, params, message):
    with pytest.raises(fm.ModelError, match=message):
        fm.Model.progressive(3, "weibull", shared=shared).loglik(fm.CrossSection(PEOPLE), params)


def test_too_many_parameters_are_refused():
    data = pd.DataFrame({"age": 1, "state": 1, "site": [f"site {n}" for n in range(300)]})
    with pytest.raises(fm.ModelError, match="limit is 2000"):
        fm.Model.progressive(10, covariates="site").fit(fm.CrossSection(data))


def test_models_studies_and_fits_can_be_pickled():
    model, study = fm.Model(["1>2"], covariates="region"), fm.CrossSection(PEOPLE)
    first = model.fit(study)
    model, study, copy = pickle.loads(pickle.dumps((model, study, first)))
    pd.testing.assert_series_equal(model.fit(study).params, copy.params)
