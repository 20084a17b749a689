"""Pearson's test for cross-sections and paths, against the references, algebra and simulation."""

import math

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import fastmsm as fm
from fastmsm.inference.goodness.limit import upper_tail

WEIBULL = {"1>2.rate": 5e-5, "1>2.shape": 2.3, "2>3.rate": 0.04}


def fitted(build, *arguments):
    model, study, _ = build(*arguments)
    return model.fit(study)


def examined(n=1500, seed=1):
    data = fm.Model.progressive(3, "weibull").simulate(WEIBULL, n, seed=seed)
    rng = np.random.default_rng(seed + 100)
    return data.assign(sex=rng.choice(["f", "m"], n), bmi=rng.normal(25, 4, n))


def weibull_fit(data, covariates=None, errors="model", **options):
    model = fm.Model.progressive(3, "weibull", covariates)
    return model.fit(fm.CrossSection(data, **options), errors=errors)


@pytest.mark.parametrize("df", [1, 2, 7, 60, 2000])
@pytest.mark.parametrize("p", [1 - 1e-9, 0.99, 0.5, 0.3, 0.05, 1e-8, 1e-100])
def test_equal_weights_give_a_plain_chi_squared(df, p):
    assert upper_tail(np.full(df, 0.3), 0.3 * stats.chi2.isf(p, df)) == pytest.approx(p, rel=1e-8)


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-6, 0.9), st.floats(1e-4, 300))
def test_pairs_of_weights_give_a_sum_of_exponentials(small, value):
    exact = (math.exp(-value / 2) - small * math.exp(-value / 2 / small)) / (1 - small)
    assert upper_tail(np.array([1, 1, small, small]), value) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("name", cases.reference("colorectal"))
def test_colorectal_counts_and_statistic(name):
    model, study, known = cases.colorectal(name)
    fit = model.fit(study)
    macro, default = fit.goodness_of_fit(rule="macro"), fit.goodness_of_fit(replicates=0)
    assert list(macro.table.index) == ["1", "2", "3"]
    assert list(macro.table["observed"]) == [205, 94, 100]
    assert list(macro.table["expected"]) == pytest.approx(known["expected"], abs=1e-4)
    assert macro.statistic == default.statistic == pytest.approx(known["chi2"], rel=1e-4)
    assert macro.df == 3 - len(known["params"])
    if macro.df:
        assert macro.p_value == pytest.approx(stats.chi2.sf(known["chi2"], 1), rel=1e-4)
        return
    for test in (macro, default):
        assert math.isnan(test.p_value)
        assert "can't be tested" in test.notes[0]
        assert 'by="age"' in test.notes[0]
        assert "no p-value" in repr(test)


def test_the_default_rejects_the_exponential_onset_that_the_macro_passes():
    """The likelihood ratio against the Weibull is 12.0 on 1 df."""
    fit = fitted(cases.colorectal, "exponential, printed fractions")
    assert 1e-4 < fit.goodness_of_fit().p_value < 1e-3
    test = fit.goodness_of_fit(replicates=99)
    assert (test.method, test.p_value) == ("bootstrap", 0.01)
    assert fit.goodness_of_fit(rule="macro").p_value > 0.6


def test_sparse_cells_are_left_to_the_bootstrap():
    """Nothing is estimated, so the exact p-value is a binomial tail."""
    data = pd.DataFrame({"age": [1], "well": [49], "ill": [1]})
    study = fm.CrossSection(data, counts=["well", "ill"])
    fit = fm.Model.progressive(2).fit(study, fixed={"1>2.rate": 0.005})
    test, limit = fit.goodness_of_fit(), fit.goodness_of_fit(replicates=0)
    assert test.method == "bootstrap"
    assert test.p_value == pytest.approx(1 - math.exp(-0.25), abs=0.06)
    assert limit.p_value < 0.14
    assert "rough" in limit.notes[0]


def test_the_weight_of_a_two_state_test_is_as_algebra_gives():
    model = fm.Model.progressive(2)
    data = model.simulate({"1>2.rate": 0.03}, 50_000, ages=(1, 90), seed=3)
    fit = model.fit(fm.CrossSection(data))
    age = data["age"].to_numpy()
    well = np.exp(-fit.params.iloc[0] * age)
    variance, slope = well * (1 - well), age * well
    left = variance.sum() - slope.sum() ** 2 / (slope**2 / variance).sum()
    excess = (data["state"] == 1).sum() - well.sum()
    test = fit.goodness_of_fit()
    assert (test.df, test.method) == (1, "weighted chi-squared")
    assert test.p_value == pytest.approx(stats.chi2.sf(excess**2 / left, 1), rel=1e-3)


def test_cells_that_hold_all_the_data_give_the_textbook_test():
    data = examined().assign(age=lambda d: 30 + 20 * (d["age"] // 22 - 1).clip(0, 2))
    test = weibull_fit(data).goodness_of_fit({"age": [40, 60]})
    assert list(test.table.index.unique("age")) == ["<= 40", "(40, 60]", "> 60"]
    assert list(test.table["observed"]) == list(data.groupby(["age", "state"]).size())
    assert (test.df, test.method) == (9 - 3 - 3, "chi-squared")
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 3))


def test_one_age_and_as_many_parameters_as_free_cells_is_no_test():
    data = pd.DataFrame({"age": [50], "a": [60], "b": [30], "c": [10]})
    fit = fm.Model.progressive(3).fit(fm.CrossSection(data, counts=["a", "b", "c"]))
    assert math.isnan(fit.goodness_of_fit().p_value)


def test_the_macros_modes_are_states_by_covariate_groups():
    fit = weibull_fit(examined(), "sex")
    macro = fit.goodness_of_fit(rule="macro")
    assert (len(macro.table), macro.df) == (6, 1)
    assert macro.statistic == fit.goodness_of_fit(["state", "sex"], replicates=0).statistic
    assert len(fit.goodness_of_fit().table) == 3


@pytest.mark.parametrize(
    "by", ["age", "bmi", ["age", "sex"], ["age", "bmi"], ["sex", "bmi", "age"]]
)
@pytest.mark.parametrize("n", [250, 1500])
def test_chosen_bands_lose_nobody_and_are_not_sparse(by, n):
    data = examined(n)
    table = weibull_fit(data).goodness_of_fit(by).table
    assert table.index.is_unique
    assert list(table["observed"].groupby("state").sum()) == list(data.groupby("state").size())
    assert table["expected"].sum() == pytest.approx(n)
    assert table["expected"].min() >= 5
    assert len(table) > 3


def test_a_covariate_left_out_of_the_model_is_found():
    model = fm.Model.progressive(3, "weibull", {"1>2": "x"})
    x = np.random.default_rng(0).normal(size=2000)
    data = model.simulate(WEIBULL | {"1>2:x": 0.4}, 2000, covariates={"x": x}, seed=5)
    assert weibull_fit(data).goodness_of_fit("x").p_value < 1e-6
    assert weibull_fit(data, {"1>2": "x"}).goodness_of_fit("x").p_value > 0.01


def test_missing_values_of_a_grouping_column_are_a_group():
    data = examined()
    data.loc[:199, ["sex", "bmi"]] = None
    for by in ("sex", "bmi"):
        assert weibull_fit(data).goodness_of_fit(by).table["observed"]["missing"].sum() == 200


def test_the_state_column_under_its_own_name_is_the_state():
    fit = weibull_fit(examined().rename(columns={"state": "stage"}), state="stage")
    assert fit.goodness_of_fit(["stage", "age"]).p_value == fit.goodness_of_fit("age").p_value


def test_units_of_age_and_frequency_weights_change_nothing():
    data = examined().assign(age=lambda d: d["age"].round())
    counted = data.groupby(["age", "state"]).size().rename("n").reset_index()
    rows = weibull_fit(data).goodness_of_fit({"age": [40, 55, 70]})
    for other, scale in [(weibull_fit(counted, weight="n"), 1), (None, 365.25)]:
        other = other or weibull_fit(data.assign(age=data["age"] * scale))
        test = other.goodness_of_fit({"age": scale * np.array([40, 55, 70])})
        assert (test.statistic, test.p_value) == pytest.approx((rows.statistic, rows.p_value), 1e-3)


def test_the_scale_of_survey_weights_changes_no_p_value():
    data = examined().assign(w=lambda d: np.where(d["sex"] == "f", 1, 3))
    tests = [
        weibull_fit(
            data.assign(w=data["w"] * scale), errors="sandwich", weight="w"
        ).goodness_of_fit("age")
        for scale in (1, 1000, 0.0137)
    ]
    assert [test.p_value for test in tests] == pytest.approx([tests[0].p_value] * 3, rel=1e-4)
    assert tests[1].statistic == pytest.approx(1000 * tests[0].statistic, rel=1e-4)


def test_a_transform_that_samples_is_tested_as_sampling_is():
    def sampled(p):
        return p * cases.PRINTED_FRACTIONS / (p @ cases.PRINTED_FRACTIONS)[:, None]

    study = fm.CrossSection(fm.datasets.colorectal(), "AGE", ["S1", "S2", "S3"], transform=sampled)
    own = fm.Model.progressive(3, "weibull").fit(study).goodness_of_fit("age")
    plain = fitted(cases.colorectal).goodness_of_fit("age")
    assert own.table.to_numpy() == pytest.approx(plain.table.to_numpy(), abs=1e-4)
    assert own.p_value == pytest.approx(plain.p_value, rel=1e-4)


def test_a_truncated_state_has_a_row_but_is_no_cell():
    data = examined(3000).query("state < 3")
    model = fm.Model.progressive(3, "weibull")
    fit = model.fit(
        fm.CrossSection(data, truncated=[3]), fixed={"1>2.shape": 2.3, "2>3.rate": 0.04}
    )
    test = fit.goodness_of_fit(rule="macro")
    assert list(test.table.loc["3"]) == [0, 0, 0]
    assert test.table["expected"].sum() == pytest.approx(len(data))
    assert test.df == 1


def test_misread_and_censored_states_by_hand():
    data = pd.DataFrame({"age": 10, "state": [1, 2, 3, 9], "n": [30, 20, 40, 10]})
    model = fm.Model(["1>2", "1>3"], misread=["2>1"])
    fixed = {"1>2.rate": 0.05, "1>3.rate": 0.05, "2>1.misread": 0.2}
    fit = model.fit(fm.CrossSection(data, weight="n", censored={9: [2, 3]}), fixed=fixed)
    table, each = fit.goodness_of_fit(replicates=0).table, (1 - math.exp(-1)) / 2
    chances = np.array([math.exp(-1) + 0.2 * each, 0.8 * each, each])
    assert list(table["expected"]) == pytest.approx(100 * chances)
    assert list(table["observed"]) == pytest.approx([30, 20 + 8 / 1.8, 40 + 10 / 1.8])


def test_the_bootstrap_is_seeded_and_agrees_with_the_limit():
    fit = fitted(cases.colorectal)
    first, again, other = (fit.goodness_of_fit("age", replicates=40, seed=s) for s in (1, 1, 2))
    assert first.p_value == again.p_value != other.p_value
    assert first.statistic == fit.goodness_of_fit("age").statistic
    assert (first.p_value + other.p_value) / 2 == pytest.approx(0.836, abs=0.12)


@pytest.mark.parametrize("name", ["constant", "linear"])
def test_cirrhosis(name):
    model, study, known = cases.cirrhosis(name)
    test = model.fit(study).goodness_of_fit()
    assert test.statistic == pytest.approx(known["chi2"], abs=5e-7)
    assert test.df == known["df"]
    assert test.p_value == pytest.approx(known["p_value"], abs=5e-6)
    for path, chance in known["path_probabilities_at_1"].items():
        people = 20 if path.startswith("HCC") else 310
        assert test.table["expected"][path] == pytest.approx(people * chance, rel=1e-6)
    assert "0.115186 on 2 df" in repr(test)
    assert "Cirrhosis&gt;HCC" in test._repr_html_()


@pytest.mark.filterwarnings("ignore:The move .* rests on")
def test_a_path_that_nobody_took_is_a_cell_whether_listed_or_not():
    data, model = fm.datasets.cirrhosis(), fm.Model(cases.CIRRHOSIS_MOVES)
    rare = data["path"] == "Cirrhosis>HCC>DCR"
    zero, absent = (
        model.fit(fm.Paths(table)).goodness_of_fit(replicates=0)
        for table in (data.assign(count=data["count"] * ~rare), data[~rare])
    )
    assert zero.table.equals(absent.table)
    assert zero.table["observed"]["Cirrhosis>HCC>DCR"] == 0
    assert (len(zero.table), zero.df) == (9, 2)


def test_paths_merge_only_when_asked_and_only_within_a_start():
    fit = fitted(cases.cirrhosis)
    merged = fit.goodness_of_fit(min_expected=2)
    assert merged.table["observed"]["Cirrhosis>HCC>DCR or Cirrhosis>DCR"] == 8
    assert (len(merged.table), merged.df) == (8, 1)
    coarse = fit.goodness_of_fit(min_expected=5)
    assert coarse.table["observed"]["HCC or HCC>DCR"] == 10
    assert math.isnan(coarse.p_value)


def test_each_interval_of_paths_is_a_group():
    data = fm.datasets.cirrhosis()
    both = pd.concat([data.assign(start=0, end=1), data.assign(start=1, end=2)])
    fit = fm.Model(cases.CIRRHOSIS_MOVES).fit(fm.Paths(both, start="start", end="end"))
    test = fit.goodness_of_fit()
    assert test.df == 18 - 4 - 5
    assert test.statistic == pytest.approx(2 * 0.115186, rel=1e-5)
    assert fit.goodness_of_fit("interval").df == 2


def test_endless_paths_end_in_a_cell_for_the_rest():
    """With both rates 1, the number of moves is Poisson."""
    paths = [">".join("12"[i % 2] for i in range(moves + 1)) for moves in (0, 1, 2, 3, 4, 7)]
    study = fm.Paths(pd.DataFrame({"path": paths, "count": [35, 38, 19, 5, 2, 1]}))
    fit = fm.Model(["1>2", "2>1"]).fit(study, fixed={"1>2.rate": 1, "2>1.rate": 1})
    table = fit.goodness_of_fit(replicates=0).table
    expected = [*stats.poisson.pmf(range(5), 1), stats.poisson.sf(4, 1)]
    assert list(table["expected"]) == pytest.approx(100 * np.array(expected))
    assert table["observed"]["any other from 1"] == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"by": "agee"}, fm.DataError, "Did you mean 'AGE'"),
        ({"by": {"age": [60, 40]}}, fm.ModelError, "rising numbers"),
        ({"by": [[40, 60]]}, fm.ModelError, "names with cuts"),
        ({"rule": "sas"}, fm.ModelError, "calibrated, macro"),
        ({"min_expected": -1}, fm.ModelError, "min_expected"),
        ({"replicates": 2.5}, fm.ModelError, "whole number"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        fitted(cases.colorectal).goodness_of_fit(**options)


def test_a_fit_that_did_not_converge_has_no_p_value():
    model, study, _ = cases.colorectal()
    with pytest.warns(fm.ConvergenceWarning):
        fit = model.fit(study, max_iter=1)
    assert math.isnan(fit.goodness_of_fit("age").p_value)


@pytest.mark.parametrize("build", [cases.colorectal, cases.cirrhosis])
def test_the_plot_shows_every_residual(build):
    fit, ax = fitted(build), Figure().subplots()
    assert fit.plot("residuals", ax, by="age") is ax
    drawn = np.concatenate([line.get_xdata() for line in ax.lines[1:]])
    assert sorted(drawn) == sorted(fit.goodness_of_fit("age").table["residual"])


@pytest.mark.filterwarnings("ignore::fastmsm.errors.IdentifiabilityWarning")
@pytest.mark.parametrize("extra", ["a copy of a covariate", "a move that nobody made"])
def test_an_undetermined_parameter_takes_no_degree_of_freedom(extra):
    table = pd.DataFrame({"path": ["1", "1>2"] * 3, "count": [80, 20, 55, 45, 48, 52]})
    study = fm.Paths(table.assign(u=[0, 0, 1, 1, 2, 2], v=[0, 0, 2, 2, 4, 4]))
    plain = fm.Model(["1>2"], "u").fit(study).goodness_of_fit(by="u", replicates=0)
    rich = fm.Model(["1>2"], "u + v") if "copy" in extra else fm.Model(["1>2", "1>3"], {"1>2": "u"})
    test = rich.fit(study).goodness_of_fit(by="u", replicates=0)
    assert test.df == plain.df == 1
    assert test.p_value == pytest.approx(plain.p_value, rel=1e-3)
    assert "Only the 2 parameters" in " ".join(test.notes)
