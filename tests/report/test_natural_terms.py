"""What tables and reports show in place of raw parameters, and the pictures of newer models."""

import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx

import fastmsm as fm
from fastmsm.results.effect_names import column_labels
from fastmsm.results.summary import interval_text

pytestmark = pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def stays(lengths, moved=1, **columns):
    table = pd.DataFrame({"start": 0, "stop": lengths, "from": 1, "to": 2, "status": moved})
    return fm.Episodes(table.assign(subject=table.index, **columns))


def test_a_median_and_a_ratio_stand_beside_the_parameters():
    """Eight moves in each arm, in 16 and in 32 units of time."""
    fit = fm.Model(["1>2"], "C(arm)").fit(stays([2] * 8 + [4] * 8, arm=["A"] * 8 + ["B"] * 8))
    shown, reach = repr(fit), math.exp(1.959964 / 8**0.5)
    median = 2 * math.log(2)
    assert f"median {median:.3g} ({median / reach:.3g} to {median * reach:.3g})" in shown
    assert re.search(r"\n1>2:arm: B vs A +-0.6931\d .* HR 0.500 \(0.188 to 1.33\)", shown)
    assert "for arm = A" in shown and "arm: B vs A" in repr(fit.hazard_ratios())
    assert list(fit.summary().index) == list(fit.params.index) == ["1>2.rate", "1>2:C(arm)[T.B]"]
    assert pickle.loads(pickle.dumps(fit.summary())).equals(fit.summary())


def test_an_effect_that_runs_off_has_no_number(tmp_path):
    fit = fm.Model(["1>2"], "x").fit(stays([2] * 16, [1] * 8 + [0] * 8, x=["a"] * 8 + ["b"] * 8))
    fit.report(tmp_path / "a.html")
    runaway = f"{fit.params['1>2:x[T.b]']:.3g}"[:3]
    for shown in (repr(fit), repr(fit.hazard_ratios())):
        assert re.search(r"\n1>2:x: b vs a( +–)+ +not determined", shown) and "[T." not in shown
    page = (tmp_path / "a.html").read_text("utf-8")
    assert f">{runaway}" not in page and "[T." not in page and "x[T.b]" in fit.warnings[0]


def test_what_rests_on_an_undetermined_effect_has_no_number_but_keeps_a_bound(tmp_path):
    """With 8 moves against none in equal times, 8 log(1 + ratio) reaches 1.92 at the limit."""
    fit = fm.Model(["1>2"], "x").fit(stays([2] * 16, [1] * 8 + [0] * 8, x=["a"] * 8 + ["b"] * 8))
    limit = math.exp(1.959964**2 / 2 / 8) - 1
    assert re.search(rf" – +0 +{limit:.5f} +– +not det", repr(fit.hazard_ratios(0.95, "profile")))
    for table in (fm.pool([fit, fit]), fm.pool([fit, fit]).hazard_ratios(), fit.bootstrap(20)):
        assert re.search(r"\n1>2:x: b vs a +– .*not determined", repr(table))
    fit.report(tmp_path / "a.html", {"x": "b"})
    sojourn = (tmp_path / "a.html").read_text("utf-8").partition("Mean sojourn")[2]
    assert "not determined" in sojourn.partition("</table>")[0] and "e+1" not in sojourn[:2000]
    fit.export(tmp_path / "a.csv")
    ratios = pd.read_csv(tmp_path / "a-hazard_ratios.csv")
    assert ratios["hazard_ratio"].isna().all() and list(ratios["note"]) == ["not determined"]


def test_a_report_gives_the_shares_at_round_times(tmp_path):
    fit = fm.Model(["1>2"]).fit(stays([1, 3, 4, 8]))  # a rate of 1/4
    fit.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert re.findall(r">At time (\d+)<", page) == ["2", "4", "6", "8"]
    assert all(f">{100 * math.exp(-time / 4):.1f} (" in page for time in (2, 4, 6, 8))


@pytest.mark.filterwarnings("ignore::fastmsm.ConvergenceWarning")  # the chains are short
def test_a_posterior_serves_the_tables_of_predictions(tmp_path):
    pytest.importorskip("nutpie")
    fit = fm.Model(["1>2"]).fit(stays([1, 3, 4, 8]))
    posterior = fit.posterior(100, chains=2, tune=100)
    stays_drawn, posterior.warnings = np.sort(1 / posterior.params["1>2.rate"]), ["Poorly mixed."]
    fit.report(tmp_path / "a.html", method="posterior")
    above, _, sojourn = (tmp_path / "a.html").read_text("utf-8").partition("Mean sojourn")
    assert "<li>Poorly mixed." in above
    shown = re.findall(r'"number">([\d.]+)<', sojourn)
    assert stays_drawn[-7] < float(shown[3]) < stays_drawn[-4]  # 5 of the 200 lie beyond it
    assert float(shown[3]) != approx(fit.sojourn()["upper"][0], rel=1e-3)


def test_a_median_names_only_the_covariates_of_the_moves():
    model = fm.Model(["1>2"], {"1>2": "x", "2>1.misread": "w"}, misread=["2>1"])
    params = {"1>2.rate": 0.3, "1>2:x": 0, "2>1.misread": 0.2, "2>1.misread:w": 0}
    people = {"x": np.arange(300) % 3 == 0, "w": np.arange(300) % 2}
    data = model.simulate(params, 300, covariates=people, visits=range(6), seed=0)
    shown = repr(model.fit(fm.Panel(data, born_in=1)))
    assert "(for x = " in shown and "w = " not in shown


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("g", ["g: b vs a:1"]),
        ("C(g, Treatment('b'))", ["g: a:1 vs b"]),
        ("C(k) + I(x - 1)", ["k: 2 vs 1", "k: 3 vs 1", "(x - 1)"]),
        ("g * x", ["g: b vs a:1", "x", "(g: b vs a:1) × x"]),
    ],
)
def test_effects_are_named_in_words(formula, labels):
    rng = np.random.default_rng(0)
    study = stays(rng.exponential(size=60), g=["a:1", "b"] * 30, k=[1, 2, 3] * 20, x=rng.random(60))
    coding = study.check(fm.Model(["1>2"], formula)).coding
    assert list(column_labels(coding).values()) == labels


def test_other_contrasts_are_not_called_one_level_against_another():
    study = stays(np.arange(1, 7), k=[1, 2, 3] * 2)
    labels = column_labels(study.check(fm.Model(["1>2"], "C(k, Sum)")).coding)
    assert list(labels) == list(labels.values())


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((1.0421, 1.0218, 1.0621), "1.042 (1.022 to 1.062)"),
        ((12345.6, 9000, 20000), "12346 (9000 to 20000)"),
        ((2, np.nan, np.nan), "2.00"),
    ],
)
def test_an_interval_in_figures(numbers, text):
    assert interval_text(*numbers) == text


def test_a_ratio_over_time(tmp_path):
    """Weibull shapes of 2 and 1 have the ratio 2 t."""
    model = fm.Model({"1>2": "weibull"}, {"1>2.shape": "x"})
    params = {"1>2.rate": 0.1, "1>2.shape": 1, "1>2.shape:x": math.log(2)}
    ax = model.plot(params, "ratios", covariates={"x": 1}, versus={"x": 0}, times=5)
    times, ratios = ax.lines[0].get_xydata().T
    assert ratios == approx(2 * times) and "For x = 1, against x = 0" in ax.get_title("left")
    x = np.arange(200) % 2
    lengths = (np.random.default_rng(0).exponential(10, 200)) ** (1 / (1 + x))
    model.fit(stays(lengths, x=x)).report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "over time, for x: 1 vs 0" in page and "Not shown" not in page and ">HR " not in page


def test_aalen_johansen_lies_over_the_occupancy():
    ax = fm.Model(["1>2"]).fit(stays([1, 2, 3, 4], [1, 1, 0, 1])).plot()
    steps = [line.get_xydata().T for line in ax.lines if line.get_drawstyle() == "steps-post"]
    assert np.interp([0.5, 1.5, 3.5], *steps[0]) == approx([1, 0.75, 0.5])
    assert len(steps) == 2 and "Aalen-Johansen" in ax.get_title("left")


def test_a_mean_over_many_restarting_clocks_has_bands_on_request():
    rng = np.random.default_rng(0)
    study = stays(rng.weibull(2, 30), x=rng.random(30))
    fit = fm.Model({"1>2": "weibull"}, "x", reset=True).fit(study)
    quick, whole = (fit.plot(times=[0.5, 1], bands=bands) for bands in (None, True))
    assert "Bands" not in quick.get_title("left") and "Bands" in whole.get_title("left")
    assert quick.lines[0].get_ydata() == approx(whole.lines[0].get_ydata())


def test_a_restarting_hazard_is_drawn_on_the_time_since_entry():
    model = fm.Model({"1>2": "exponential", "2>3": "linear"}, reset=True)
    params = {"1>2.rate": 0.1, "2>3.rate": 0.5}
    ax = model.plot(params, "hazards", transitions="2>3", times=4)
    times, hazards = ax.lines[0].get_xydata().T
    assert hazards == approx(times / 2) and ax.get_xlabel() == "Time since entering the state"
    ax = model.plot(params, "hazards", start=10, times=14)
    assert ax.lines[1].get_ydata()[-1] == approx(2) and "entered the state at 10" in ax.get_title(
        "left"
    )
