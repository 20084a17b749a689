"""Differences, ratios, averages and paths of covariates, by algebra."""

import inspect
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import fastmsm as fm
from fastmsm.prediction.methods import PREDICTIONS

Z95 = 1.959963984540054
MODEL = fm.Model(["1>2"], "x")
PARAMS = {"1>2.rate": 0.02, "1>2:x": 0.5}


@pytest.fixture(scope="module")
def fit():
    rows = MODEL.simulate(PARAMS, 800, covariates={"x": np.arange(800) % 3})
    return MODEL.fit(fm.CrossSection(rows))


def delta(fit, function):
    """A function of the rate and the effect, and its standard error, by the complex step."""
    at = fit.params.to_numpy()
    slopes = np.array([function(*(at + 1e-30j * step)).imag / 1e-30 for step in np.eye(2)])
    return function(*at), math.sqrt(slopes @ fit.cov.to_numpy() @ slopes)


def test_a_difference_and_a_ratio_count_the_covariance(fit):
    table = fit.sojourn(0, {"x": 2}, versus={"x": 0}).set_index("contrast")
    value, se = delta(fit, lambda rate, b: (np.exp(-2 * b) - 1) / rate)
    expected = [value, se, value - Z95 * se, value + Z95 * se]
    assert table.loc["difference"].iloc[1:].tolist() == approx(expected, rel=1e-5)
    ratios = fit.hazard_ratios().iloc[0][["hazard_ratio", "upper", "lower"]] ** -2
    assert table.loc["ratio", ["estimate", "lower", "upper"]].tolist() == approx(list(ratios))


def test_an_average_over_a_population_and_its_contrast(fit):
    people = pd.DataFrame({"x": [0, 1, 1, 2], "n": [3, 1, 1, 5]})

    def alive(rate, b, x=people.x.to_numpy(), weights=None):  # noqa: B008
        return np.average(np.exp(-rate * 30 * np.exp(b * x)), weights=weights)

    for average, weights in ((True, None), ("n", people.n), ([0, 1, 0, 0], [0, 1, 0, 0])):
        (row,) = fit.survival(30, 0, people, average=average).itertuples()
        expected = delta(fit, lambda *at, w=weights: alive(*at, weights=w))
        assert (row.estimate, row.se) == approx(expected, rel=1e-5)
    gap = fit.survival(30, 0, people, average=True, versus={"x": 0}).iloc[0]
    expected = delta(fit, lambda *at: alive(*at) - alive(*at, x=np.zeros(1)))
    assert (gap.estimate, gap.se) == approx(expected, rel=1e-5)
    own_times = fit.survival("n", 0, people, average=True, level=None)
    assert list(own_times) == ["estimate", "se", "lower", "upper"]


def test_each_person_is_compared_with_their_own_twin():
    people = pd.DataFrame({"x": [0.0, 1, 2]}, index=list("abc"))
    table = MODEL.survival(PARAMS, [10, 20], 0, people, versus=people.iloc[::-1])
    assert list(table)[:3] == ["person", "contrast", "time"]
    for row in table.itertuples():
        x = people.x[row.person]
        own, other = (math.exp(-0.02 * row.time * math.exp(0.5 * v)) for v in (x, 2 - x))
        assert row.estimate == approx(own - other if row.contrast == "difference" else own / other)


def test_a_reference_level_may_appear_only_in_versus():
    model, params = fm.Model(["1>2"], "arm"), {"1>2.rate": 0.1, "1>2:arm[T.b]": 0.7}
    found = model.hazard_ratios_over_time(params, [1], {"arm": "b"}, versus={"arm": "a"})
    assert list(found.estimate) == approx([math.exp(0.7)])


def test_percentiles_of_a_contrast(fit):
    draws = fit.bootstrap(39)
    gaps = np.sort((np.exp(-draws.params["1>2:x"]) - 1) / draws.params["1>2.rate"])
    row = fit.sojourn(0, {"x": 1}, versus={"x": 0}, replicates=draws).iloc[0]
    assert [row.lower, row.upper] == approx([gaps[0], gaps[-1]])


def test_what_is_undefined_is_nan_and_no_missed_integral(fit):
    table = fit.occupancy(0, 0, {"x": 1}, versus={"x": 0})
    assert list(table.estimate) == approx([0, 1, 0, math.nan], nan_ok=True)
    assert fit.time_in_states(covariates={"x": 1}, versus={"x": 0}).estimate[2:].isna().all()


@pytest.mark.parametrize("family", ["exponential", "gompertz"])
def test_a_path_of_covariates(family):
    model = fm.Model({"1>2": family}, "x")
    params, changes = (
        PARAMS | ({"1>2.shape": 0} if family == "gompertz" else {}),
        {30: {"x": 0}, 10: {"x": 2}},
    )
    a, b, c = 0.02 * np.exp([0.5, 1, 0])
    options = {"covariates": {"x": 1}, "changes": changes}
    alive = np.exp(-np.array([2 * a, 5 * a, 5 * a + 20 * b, 5 * a + 20 * b + 10 * c]))
    assert list(model.survival(params, [7, 10, 30, 40], 5, **options).estimate) == approx(alive)
    assert model.transition_matrix(params, 40, 5, **options).iloc[0, 0] == approx(alive[3])
    mean = (1 - alive[1]) / a + (alive[1] - alive[2]) / b + alive[2] / c
    assert list(model.sojourn(params, 5, **options).estimate) == approx([mean], rel=1e-8)
    assert list(model.sojourn(params, 35, **options).estimate) == approx([1 / c], rel=1e-8)
    assert list(model.hazards(params, [10, 11, 31], **options).estimate) == approx([a, b, c])
    gain = model.sojourn(params, 5, versus={"changes": None}, **options).estimate[0]
    assert gain == approx(mean - 1 / a, rel=1e-7)
    median = model.sojourn_quantiles(params, 0.5, 5, **options).estimate[0]
    assert median == approx(5 + (math.log(2) - 5 * a) / b, rel=1e-8)
    weighted = model.expected_entries(params, 30, 5, discount=0.1, **options).estimate[1]
    early = math.exp(-5 * (a + 0.1))
    late = early * b / (b + 0.1) * -math.expm1(-20 * (b + 0.1))
    assert weighted == approx(a / (a + 0.1) * (1 - early) + late, rel=1e-8)


def test_other_states_and_starts_can_be_compared():
    model, params = fm.Model(["1>2", "2>3"]), {"1>2.rate": 0.1, "2>3.rate": 0.5}
    lost = model.life_expectancy(params, from_state=2, versus={"from_state": 1})
    assert list(lost.estimate) == approx([-10, 2 / 12])
    for predict in model.life_expectancy, model.sojourn:
        with pytest.raises(fm.ModelError, match="from_state"):
            predict(params, versus={"from_state": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"versus": {"y": 1}}, "no covariate 'y'"),
        ({"versus": {}}, "no other value"),
        ({"changes": {"x": 1}}, "must map times"),
        ({"changes": [5]}, "must map times"),
        ({"average": [1, -1]}, "a weight from 0 up"),
        ({"average": [1, 1, 1]}, "each of the 2 people"),
        ({"entered": 1}, "no later than the start"),
        ({"versus": {"x": [1, 2, 3]}}, "different lengths"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((fm.ModelError, fm.DataError), match=message):
        MODEL.survival(PARAMS, 5, 0, {"x": [0, 1]}, **options)


@pytest.mark.parametrize("name", PREDICTIONS)
def test_help_names_the_true_arguments(name):
    own, given = (inspect.signature(getattr(c, name)).parameters for c in (fm.Fit, fm.Model))
    assert list(given) == ["self", "params", *list(own)[1:]]
    assert {"entered", "changes", "average", "engine"} <= set(own)
    explained = getattr(fm.Model, name).__doc__.split("---\n")[1].split("\n")
    assert {line for line in explained if line and line[0] != " "} == set(given) - {"self"}


@pytest.mark.parametrize("options", [{}, {"average": True}, {"from_state": [1, 1, 1]}])
def test_people_who_are_all_alike_each_have_their_rows(options):
    people = pd.DataFrame({"unused": [4, 5, 6]})
    table = fm.Model(["1>2"]).survival({"1>2.rate": 0.5}, [1, 3], covariates=people, **options)
    copies = 1 if "average" in options else 3
    np.testing.assert_allclose(table.estimate, np.exp([-0.5, -1.5] * copies), rtol=1e-12)


def test_replicates_of_another_model_are_refused():
    study = fm.CrossSection(fm.datasets.colorectal(), "AGE", ["S1", "S2", "S3"])
    one, other = (fm.Model.progressive(3, onset).fit(study) for onset in ("weibull", "gamma"))
    with pytest.raises(fm.ModelError, match=r"replicates are of Model\(1>2: gamma"):
        one.occupancy(60, replicates=other.bootstrap(40))
