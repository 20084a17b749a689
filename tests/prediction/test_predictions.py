"""Predictions against msm, the cirrhosis paper, algebra and simulation; and their intervals."""

import inspect
import math
import warnings
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, special

import fastmsm as fm
from fastmsm.prediction.propagation import MarkovProcess

Z95 = 1.959963984540054
BAND = ["estimate", "se", "lower", "upper"]

ILLNESS = fm.Model(
    {"W>I": "weibull", "W>D": "gompertz", "I>W": "exponential", "I>D": fm.Piecewise([60])},
    covariates={"W>I": "x + C(arm)"},
)
ILLNESS_PARAMS = {
    "W>I.rate": 2e-4,
    "W>I.shape": 2.2,
    "W>D.rate": 2e-4,
    "W>D.shape": 0.07,
    "I>W.rate": 0.1,
    "I>D.rate[0]": 0.03,
    "I>D.rate[1]": 0.15,
    "W>I:x": 0.4,
    "W>I:C(arm)[T.b]": -0.5,
}
SOMEONE = {"x": 0.5, "arm": "b"}


def fitted(case):
    return cases.fit_ignoring_dropped_rows(*case[:2])


@pytest.fixture(scope="module")
def cirrhosis():
    return fitted(cases.cirrhosis("constant"))


@pytest.fixture(scope="module")
def colorectal():
    return fitted(cases.colorectal())


def test_cav_as_msm_predicts_it():
    known = cases.reference("panel")["cav"]
    model, params = fm.Model(cases.CAV_MOVES), known["params"]
    matrix = model.transition_matrix(params, 10)
    assert list(matrix.index) == list(matrix.columns) == ["1", "2", "3", "4"]
    assert matrix.to_numpy() == approx(np.array(known["transition_matrix_10"]), abs=1e-6)
    assert list(model.sojourn(params).estimate) == approx(known["mean_sojourn"], abs=1e-5)
    time = model.time_in_states(params, 10).estimate
    assert list(time) == approx(known["time_in_states_from_1_by_10"], abs=1e-5)
    for _, row in model.next_state(params).iterrows():
        expected = known["next_state"][int(row["from"]) - 1][int(row["to"]) - 1]
        assert row.estimate == approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["constant", "linear", "published intensities, linear"])
@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_cirrhosis_paths_to_their_printed_digits(name, engine):
    model, _, known = cases.cirrhosis(name)
    found = model.path_probabilities(known["params"], 1, engine=engine)
    assert list(found.index) == list(known["path_probabilities_at_1"])
    for path, printed in known["path_probabilities_at_1"].items():
        assert found[path] == approx(printed, abs=0.7 * 10 ** (math.floor(math.log10(printed)) - 6))


@pytest.mark.parametrize("case", cases.reference("occupancy"), ids=lambda case: case["case"])
def test_occupancy_on_hard_parameters(case):
    model = fm.Model.progressive(len(case["p"]), case["family"])
    params = {
        f"{r}>{r + 1}.rate": rate for r, rate in enumerate([case["rate"], *case["later_rates"]], 1)
    }
    params |= {} if case["family"] == "exponential" else {"1>2.shape": case["shape"]}
    assert list(model.occupancy(params, case["age"]).estimate) == approx(case["p"], rel=1e-7, abs=0)


@pytest.mark.parametrize("truncated_at", ["entry", "every"])
def test_mean_sojourn_of_the_screening_trial(truncated_at):
    case = cases.screening(truncated_at)
    (row,) = fitted(case).sojourn(states=2).itertuples()
    rate, error = case[2]["params"]["2>3.rate"], case[2]["se"]["2>3.rate"]
    assert row.estimate == approx(case[2]["mean_sojourn_2"], rel=1e-5)
    limits = np.exp(Z95 * error / rate * np.array([-1, 1])) / rate
    assert [row.lower, row.upper] == approx(limits, rel=1e-3)


def test_a_prediction_across_a_cut_uses_both_rates():
    model = fm.Model({"1>2": fm.Piecewise([5]), "2>1": "exponential"})
    params = {"1>2.rate[0]": 0.1, "1>2.rate[1]": 0.7, "2>1.rate": 0.2}
    early, late = (np.array([[-rate, rate], [0.2, -0.2]]) for rate in (0.1, 0.7))
    expected = linalg.expm(2 * early) @ linalg.expm(3 * late)
    assert model.transition_matrix(params, 8, start=3).to_numpy() == approx(expected, rel=1e-10)
    hazards = model.hazards(params, [-1, 5, 5.001]).query("transition == '1>2'")
    assert list(hazards.estimate) == approx([0.1, 0.1, 0.7])


def test_hazards_by_formula():
    table = ILLNESS.hazards(ILLNESS_PARAMS, 70, SOMEONE)
    onset = 2e-4 * 2.2 * 70**1.2 * math.exp(0.2 - 0.5)
    assert list(table.estimate) == approx([onset, 2e-4 * math.exp(4.9), 0.1, 0.15], rel=1e-10)


def test_predictions_agree_with_simulation():
    n, options = 40_000, {"covariates": SOMEONE}
    seen = ILLNESS.simulate(ILLNESS_PARAMS, n, visits=[0, 300], exact=True, seed=3, **options)
    seen["state"] = seen.state.astype(str)
    seen["stay"] = -seen.groupby("subject").time.diff(-1)

    def check(table, by_person):
        assert table.estimate.item() == approx(by_person.mean(), abs=4 * by_person.std() / n**0.5)

    def per_person(values):
        return values.groupby(seen.subject).sum()

    death = seen[seen.state == "D"].groupby("subject").time.min()
    assert len(death) == n
    check(ILLNESS.life_expectancy(ILLNESS_PARAMS, from_state="W", **options), death)
    check(
        ILLNESS.life_expectancy(ILLNESS_PARAMS, from_state="W", t=65, **options), death.clip(0, 65)
    )
    check(ILLNESS.survival(ILLNESS_PARAMS, 65, **options), death > 65)
    ill = per_person(seen.stay * (seen.state == "I"))
    check(ILLNESS.time_in_states(ILLNESS_PARAMS, **options).query("state == 'I'"), ill)
    ever = per_person((seen.state == "I") & (seen.time <= 65)) > 0
    check(ILLNESS.cumulative_incidence(ILLNESS_PARAMS, 65, states="I", **options), ever)
    check(ILLNESS.survival(ILLNESS_PARAMS, 65, until="I", **options), ~ever & (death > 65))
    first_stay = seen.groupby("subject").stay.first()
    check(ILLNESS.sojourn(ILLNESS_PARAMS, states="W", **options), first_stay)
    check(ILLNESS.life_expectancy(ILLNESS_PARAMS, until="I", **options), first_stay)
    check(ILLNESS.next_state(ILLNESS_PARAMS, **options).query("to == 'I'"), ill > 0)
    paths = seen[seen.time <= 65].groupby("subject").state.sum()
    table = ILLNESS.path_probabilities_over_time(ILLNESS_PARAMS, 65, max_moves=3, **options)
    check(table.query("path == 'W>I>W>D'"), paths == "WIWD")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 5), st.booleans())
def test_identities_on_random_graphs(seed, k, recovery):
    rng = np.random.default_rng(seed)
    families = ["exponential", "weibull", "gompertz", "linear", "gamma", "loglogistic"]
    pairs = [(r, s) for r in range(k) for s in range(k) if s > r or (recovery and s < r < k - 1)]
    moves = {f"{r}>{s}": rng.choice(families) for r, s in pairs if s == r + 1 or rng.random() < 0.5}
    model, params = fm.Model(moves), {}
    for name, family in moves.items():
        params[f"{name}.rate"] = 10 ** rng.uniform(-2.5, 0.5)
        if family not in ("exponential", "linear"):
            params[f"{name}.shape"] = rng.uniform(0.4, 2.5) - 2 * (family == "gompertz")
    s, t, u = rng.choice([0, 0.7]), 1.5, 4
    whole = model.transition_matrix(params, u, s)
    parts = [model.transition_matrix(params, b, a).to_numpy() for a, b in [(s, t), (t, u)]]
    assert parts[0] @ parts[1] == approx(whole.to_numpy(), abs=1e-8)
    early, late = (
        model.time_in_states(params, b, a, from_state=mix).estimate.to_numpy()
        for a, b, mix in [(s, t, 0), (t, u, dict(enumerate(parts[0][0])))]
    )
    time = model.time_in_states(params, u, s).estimate.to_numpy()
    assert time == approx(early + late, abs=1e-8)
    assert time.sum() == approx(u - s, abs=1e-8)
    if not recovery:
        ended = (
            model.path_probabilities(params, u, s).groupby(lambda path: (path[0], path[-1])).sum()
        )
        assert list(ended) == approx([whole.loc[pair] for pair in ended.index], abs=1e-8)
        rest = model.time_in_states(params, start=t, from_state=dict(enumerate(parts[0][0])))
        total = model.time_in_states(params, start=s).estimate
        assert list(total) == approx(list(early + rest.estimate), rel=1e-7)


def test_a_table_gives_what_each_person_gets_alone():
    rng, n = np.random.default_rng(0), 20_000
    people = pd.DataFrame(
        {
            "x": rng.normal(size=n).round(1),
            "arm": rng.choice(["a", "b"], n),
            "age": rng.integers(30, 80, n),
            "now": rng.choice(["W", "I"], n),
        },
        index=np.arange(n)[::-1] + 100,
    )
    table = ILLNESS.occupancy(ILLNESS_PARAMS, people.age + 10, "age", people, from_state="now")
    assert list(table.columns) == ["person", "state", "time", *BAND]
    matrices = ILLNESS.transition_matrix(ILLNESS_PARAMS, people.age.to_numpy() + 10, "age", people)
    for name, row in people.iloc[[0, 1, 9000, -1]].iterrows():
        alone = ILLNESS.transition_matrix(ILLNESS_PARAMS, row.age + 10, row.age, row)
        assert matrices.loc[name].to_numpy() == approx(alone.to_numpy(), abs=1e-9)
        own = table[table.person == name]
        assert list(own.estimate) == approx(list(alone.loc[row.now]), abs=1e-9)
        assert list(own.time) == [row.age + 10] * 3
    one = ILLNESS.occupancy(
        ILLNESS_PARAMS, people.age + 10, "age", people, from_state="now", threads=1
    )
    assert one.equals(table)


def test_tidy_rows_keep_the_order_of_the_times(cirrhosis):
    table = cirrhosis.transition_probabilities([2, 0, 1])
    assert list(table.columns) == ["from", "to", "time", *BAND]
    for row in table.itertuples():
        assert row.estimate == approx(cirrhosis.transition_matrix(row.time).loc[row[1], row.to])
    assert list(table.time[:3]) == [2, 0, 1]


def test_fit_and_model_share_every_prediction(cirrhosis):
    model = cirrhosis.model
    assert list(model.sojourn(params=cirrhosis.params).estimate) == approx(
        list(cirrhosis.sojourn().estimate), rel=1e-12
    )
    assert list(inspect.signature(model.transition_matrix).parameters)[:4] == [
        *("params", "t", "start", "covariates")
    ]
    assert model.sojourn(cirrhosis.params)[BAND[1:]].isna().all(axis=None)
    assert cirrhosis.sojourn(level=None)[BAND[1:]].isna().all(axis=None)


def test_delta_intervals_by_algebra(cirrhosis):
    names = ["HCC>DLD.rate", "HCC>DCR.rate"]
    rate, error = cirrhosis.params[names].sum(), cirrhosis.cov.loc[names, names].sum().sum() ** 0.5
    reach = special.ndtri(0.95) * np.array([-1, 1])
    stay = cirrhosis.sojourn(states="HCC", level=0.9).iloc[0]
    assert stay.se == approx(error / rate**2, rel=1e-5)
    assert [stay.lower, stay.upper] == approx(np.exp(reach * error / rate) / rate, rel=1e-5)
    alive, p = cirrhosis.survival(2, from_state="HCC", level=0.9).iloc[0], math.exp(-2 * rate)
    assert alive.se == approx(2 * p * error, rel=1e-5)
    limits = special.expit(special.logit(p) + reach * 2 * error / (1 - p))
    assert [alive.lower, alive.upper] == approx(limits, rel=1e-5)
    hazards = cirrhosis.hazards(1)[["lower", "upper"]].to_numpy()
    assert hazards == approx(cirrhosis.conf_int().to_numpy(), rel=1e-6)


def test_intervals_stay_in_range_and_tight_near_its_ends(colorectal):
    table = colorectal.occupancy([0, 1e-9, 1, 50, 400, math.inf])
    assert ((table.lower >= 0) & (table.lower <= table.estimate)).all()
    assert ((table.estimate <= table.upper) & (table.upper <= 1)).all()
    assert table.query("state == '1' and time < 1").lower.min() > 1 - 1e-12
    assert (colorectal.time_in_states([1, 300]).eval("upper <= time + 1e-9")).all()


def test_bootstrap_percentiles(cirrhosis):
    solution = cirrhosis.solution
    xs = np.random.default_rng(1).multivariate_normal(solution.x, solution.covariance, 150)
    stays = 1 / np.exp(xs[:, 3:]).sum(axis=1)
    expected = [stays.std(ddof=1), *np.quantile(stays, [0.025, 0.975], method="weibull")]
    for replicates in (xs, pd.DataFrame(np.exp(xs), columns=cirrhosis.params.index)):
        row = cirrhosis.sojourn(states="HCC", replicates=replicates).iloc[0]
        assert list(row[BAND[1:]]) == approx(expected)
    boot = cirrhosis.bootstrap(40)
    hazards = cirrhosis.hazards(1, replicates=boot).iloc[0]
    assert [hazards.lower, hazards.upper] == approx(list(boot.conf_int().iloc[0]), rel=1e-3)


def test_a_loaded_fit_predicts_the_same(colorectal, tmp_path):
    colorectal.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        fm.load(tmp_path / "fit.json").sojourn(40), colorectal.sojourn(40)
    )


def test_what_the_data_leave_open_has_no_interval():
    model = fm.Model.progressive(3, covariates={"1>2": "a + b"})
    data = fm.Model.progressive(3, covariates={"1>2": "a"}).simulate(
        {"1>2.rate": 0.02, "2>3.rate": 0.1, "1>2:a": 0.5}, 600, covariates={"a": np.arange(600) % 2}
    )
    with pytest.warns(fm.IdentifiabilityWarning):
        fit = model.fit(fm.CrossSection(data.assign(b=data.a)))
    plain = fm.Model.progressive(3, covariates={"1>2": "a"}).fit(fm.CrossSection(data))
    expected = plain.sojourn(0, {"a": 1})[BAND].to_numpy()
    assert fit.sojourn(0, {"a": 1, "b": 1})[BAND].to_numpy() == approx(expected, rel=1e-3)
    with pytest.warns(fm.IdentifiabilityWarning, match="1>2:a, 1>2:b"):
        table = fit.sojourn(0, {"a": 1, "b": 0})
    assert list(table.lower.isna()) == list(table.upper.isna()) == [True, False]


def test_a_bound_and_a_failed_fit_are_warned_of(cirrhosis):
    model, study, _ = cases.cirrhosis("constant")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bounded = model.fit(study, bounds={"Cirrhosis>DLD.rate": (None, 0.2)})
    with pytest.warns(fm.IdentifiabilityWarning, match="a bound stopped"):
        bounded.sojourn()
    assert bounded.sojourn(states="HCC").se.item() > 0
    failed = fm.Fit(replace(cirrhosis.solution, failure="it stalled"), cirrhosis.facts)
    with pytest.warns(fm.ConvergenceWarning, match="did not converge"):
        failed.transition_matrix(1)


def test_a_mean_that_may_be_infinite_has_no_upper_limit():
    model = fm.Model.progressive(2, "gompertz")
    data = pd.DataFrame({"age": [20, 60], "well": [67, 27], "ill": [33, 73]})
    fit = model.fit(fm.CrossSection(data, counts=["well", "ill"]))
    lower, upper = fit.conf_int().loc["1>2.shape"]
    assert lower < 0 < fit.params["1>2.shape"] < upper
    row = fit.sojourn().iloc[0]
    assert 0 < row.lower < row.estimate < row.upper == math.inf


def test_screening_summary_by_algebra():
    model = fm.Model.progressive(3, misread=["2>1"])
    truth = {"1>2.rate": 0.02, "2>3.rate": 0.3, "2>1.misread": 0.2}
    data = model.simulate(truth, 4000, 50, visits=[0, 1, 2, 3], exact=[3], truncated=[3])
    fit = model.fit(fm.Panel(data, born_in=1, truncated=[3], exact=[3]))
    table = fit.screening_summary().set_index("quantity")
    names = ["2>3.rate", "2>1.misread"]
    (rate, misread), errors = fit.params[names], fit.se[names]
    assert list(table.estimate) == approx([1 / rate, 1 - misread])
    limits = fit.conf_int().loc[names, ["upper", "lower"]].to_numpy()
    assert table[["lower", "upper"]].to_numpy() == approx(np.array([1 / limits[0], 1 - limits[1]]))
    assert list(table.correlation) == approx([fit.cov.loc[*names] / errors.prod()] * 2, rel=1e-5)


def test_a_missed_tolerance_spoils_only_its_own_rows(monkeypatch):
    run = MarkovProcess._run

    def missing_at_age_7(self, call, phi, people):
        def missing(kernel, phi, rows):
            return call(kernel, phi, rows)[0], int((rows.end == 7).any())

        return run(self, missing, phi, people)

    monkeypatch.setattr(MarkovProcess, "_run", missing_at_age_7)
    with pytest.warns(fm.ConvergenceWarning, match="1 of the predictions"):
        table = fm.Model(["1>2"]).survival({"1>2.rate": 0.1}, range(500))
    expected = np.where(table.time == 7, np.nan, np.exp(-0.1 * table.time))
    assert list(table.estimate) == approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("occupancy", {"times": 5, "covariates": None}, "No value is given for the covariate x"),
        ("occupancy", {"times": 5, "covariates": SOMEONE | {"y": 1}}, "no covariate 'y'"),
        ("occupancy", {"times": 5, "covariates": {"x": math.nan, "arm": "b"}}, "'x' is missing"),
        ("occupancy", {"times": 10, "start": 50}, "before the start"),
        ("occupancy", {"times": [1, math.nan]}, "missing"),
        ("occupancy", {"times": []}, "empty"),
        ("occupancy", {"times": "soon"}, "neither a number nor a column"),
        ("occupancy", {"times": pd.Timestamp(2020, 1, 1)}, "must be in numbers"),
        ("occupancy", {"times": 5, "start": -1}, "starts at 0"),
        ("occupancy", {"times": 5, "from_state": "Q"}, "no state 'Q'"),
        ("occupancy", {"times": 5, "from_state": {"W": 0.5}}, "add up to 1"),
        ("occupancy", {"times": 5, "start": [0, 1], "from_state": list("WIW")}, "people differ"),
        ("occupancy", {"times": np.ones(10**5), "start": np.zeros(10**5)}, "over the limit"),
        ("occupancy", {"times": 5, "engine": "fast"}, "engine must be"),
        ("sojourn", {"start": math.inf}, "must be finite"),
        ("hazards", {"times": -1}, "starts at 0"),
        ("hazards", {"times": math.inf}, "finite times"),
        ("transition_matrix", {"t": [1, 2]}, "one time"),
        ("path_probabilities", {"t": 1}, "max_moves="),
        ("path_probabilities", {"t": 1, "max_moves": 1.5}, "whole number"),
        ("survival", {"times": 1, "until": ["W", "I"]}, "no state to be in"),
        ("screening_summary", {}, "no sensitivity"),
    ],
)
def test_bad_questions_are_refused(method, arguments, message):
    with pytest.raises((fm.ModelError, fm.DataError), match=message):
        getattr(ILLNESS, method)(ILLNESS_PARAMS, **{"covariates": SOMEONE} | arguments)


def test_a_misspelt_option_is_refused(cirrhosis):
    with pytest.raises(TypeError, match="Did you mean 'level'"):
        cirrhosis.sojourn(levle=0.9)


def test_too_many_paths_are_refused():
    model = fm.Model([f"{r}>{s}" for r in range(40) for s in range(r + 1, 40)])
    with pytest.raises(fm.ModelError, match="over 5000 paths"):
        model.path_probabilities({f"{m.name}.rate": 0.1 for m in model.transitions}, 1)


def test_paths_along_a_long_chain_are_poisson():
    model = fm.Model.progressive(70)
    params = {f"{move.name}.rate": 3.0 for move in model.transitions}
    found, moves = model.path_probabilities(params, 10, from_state=1), np.arange(69)
    poisson = np.exp(moves * math.log(30) - 30 - special.gammaln(moves + 1))
    assert found.to_numpy()[:-1] == approx(poisson, rel=1e-8)
