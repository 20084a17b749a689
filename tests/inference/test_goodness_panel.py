"""Pearson's test and prevalence for panels, against sums done by hand and against simulation."""

import itertools

import cases
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import linalg, stats

import fastmsm as fm
from fastmsm.inference.goodness import pearson

RATES = {"1>2.rate": 0.2, "2>1.rate": 0.15, "1>3.rate": 0.05, "2>3.rate": 0.2}
MISREAD = {"1>2.misread": 0.05, "2>1.misread": 0.15}
MOVES = ["1>2", "2>1", "1>3", "2>3"]
Q = np.array([[-0.25, 0.2, 0.05], [0.15, -0.35, 0.2], [0, 0, 0]])


def uneven(rng, n):
    return np.pad(rng.uniform(0.5, 2.5, (n, 5)).cumsum(1), [(0, 0), (1, 0)])


def followed(n=300, seed=0, visits=uneven):
    return fm.Model(MOVES).simulate(RATES, n, visits=visits, exact=[3], seed=seed)


def by_hand(data, reading):
    """from x to: expected counts, by a plain filter over each subject."""
    expected = np.zeros((3, 3))
    for _, rows in data.groupby("subject"):
        state = np.eye(3)[rows["state"].iloc[0] - 1]
        for (s, a), (t, b) in itertools.pairwise(zip(rows["time"], rows["state"], strict=True)):
            state = state @ linalg.expm(Q * (t - s))
            expected[a - 1, 2] -= np.log(1 - state[2])
            if b != 3:
                expected[a - 1, :2] += (state @ reading)[:2] / (1 - state[2])
                state = state * reading[:, b - 1] / (state @ reading[:, b - 1])
    return expected[:2].ravel()


def test_visits_and_exact_deaths_by_hand():
    data = followed(60)
    fit = fm.Model(MOVES).fit(fm.Panel(data, exact=[3]), fixed=RATES)
    table = fit.goodness_of_fit(replicates=0).table
    pairs = data.assign(before=data.groupby("subject")["state"].shift()).dropna()
    assert list(table["observed"]) == list(pairs.groupby(["before", "state"]).size())
    assert list(table["expected"]) == pytest.approx(by_hand(data, np.eye(3)))


def test_misread_states_are_forecast_from_the_filter():
    model = fm.Model(MOVES, misread=["1>2", "2>1"])
    data = model.simulate(RATES | MISREAD, 60, visits=uneven, exact=[3], seed=1)
    data["sure"] = data["time"] == 0
    fit = model.fit(fm.Panel(data, exact=[3], confirmed="sure"), fixed=RATES | MISREAD)
    reading = np.array([[0.95, 0.05, 0], [0.15, 0.85, 0], [0, 0, 1]])
    expected = fit.goodness_of_fit(replicates=0).table["expected"]
    assert list(expected) == pytest.approx(by_hand(data, reading))


def test_timed_moves_expect_their_cumulative_hazards_in_each_band():
    model = fm.Model({"1>2": "weibull", "1>3": "exponential"})
    truth = {"1>2.rate": 0.2, "1>2.shape": 0.7, "1>3.rate": 0.1}
    data = model.simulate(truth, 400, visits=[0, 6], exact=True, seed=2)
    table = model.fit(fm.Panel(data, exact=True), fixed=truth).goodness_of_fit({"time": [2]}).table
    last = data.groupby("subject").last()
    early, whole = np.minimum(last["time"], 2), last["time"]
    first = np.array([0.2 * (early**0.7).sum(), 0.1 * early.sum()])
    both = np.array([0.2 * (whole**0.7).sum(), 0.1 * whole.sum()])
    assert list(table["expected"]) == pytest.approx([*first, *(both - first)], rel=1e-3)
    moved = last[last["state"] > 1]
    assert list(table["observed"]) == list(moved.groupby([moved["time"] > 2, "state"]).size())


def test_deaths_are_banded_by_the_time_since_the_last_visit():
    """Banding a death by the length of its own interval would crowd them into the short ones."""
    fit = fm.Model(MOVES).fit(fm.Panel(followed(6000), exact=[3]))
    test = fit.goodness_of_fit("interval")
    assert len(test.table) > 30
    assert test.table["residual"].abs().max() < 3.5
    assert test.p_value > 0.01


def test_regular_visits_give_the_textbook_test():
    model = fm.Model.progressive(3)
    data = model.simulate({"1>2.rate": 0.3, "2>3.rate": 0.4}, 500, visits=1.1 * np.arange(4))
    fit = model.fit(fm.Panel(data))
    for by in ("state", "interval"):
        test = fit.goodness_of_fit(by)
        assert (len(test.table), test.df, test.method) == (5, 1, "chi-squared")
        assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))


def test_screening_rounds_are_conditional_on_truncation():
    model, study, known = cases.screening("entry")
    table = model.fit(study).goodness_of_fit(replicates=0).table
    onset, progress = known["params"].values()
    q = np.array([[-onset, onset, 0], [0, -progress, progress], [0, 0, 0]])
    first, later = linalg.expm(50 * q)[0, :2], linalg.expm(q)[0]
    assert list(table["observed"]) == [2598, 31, 572, 3, 0]
    expected = [*(2629 * first / first.sum()), *(575 * later)]
    assert list(table["expected"]) == pytest.approx(expected, rel=1e-4)
    model, study, _ = cases.screening("every")
    assert np.isnan(model.fit(study).goodness_of_fit().p_value)


def test_a_code_for_alive_adds_time_at_risk_but_no_visit():
    data = followed()
    last = data.groupby("subject").tail(1)
    alive = last[last["state"] < 3].assign(state=99, time=lambda d: d["time"] + 1)
    plain, more = (
        fm.Model(MOVES)
        .fit(fm.Panel(d, exact=[3], censored={99: [1, 2]}), fixed=RATES)
        .goodness_of_fit()
        .table
        for d in (data, pd.concat([data, alive]))
    )
    assert list(more["observed"]) == list(plain["observed"])
    hazard = -np.log(1 - linalg.expm(Q)[:2, 2]) * last["state"].value_counts()[[1, 2]].to_numpy()
    added = [0, 0, hazard[0], 0, 0, hazard[1]]
    assert list(more["expected"] - plain["expected"]) == pytest.approx(added, abs=1e-9)


def test_frequency_weights_are_repeated_subjects():
    data = followed(150)
    twice = pd.concat([data, data[data["subject"] > 75].assign(subject=lambda d: -d["subject"])])
    weighted = fm.Panel(data.assign(n=1 + (data["subject"] > 75)), exact=[3], weight="n")
    one, other = (
        fm.Model(MOVES).fit(study).goodness_of_fit({"time": [2, 4]})
        for study in (weighted, fm.Panel(twice, exact=[3]))
    )
    assert (one.statistic, one.p_value) == pytest.approx((other.statistic, other.p_value), 1e-4)


def test_the_models_covariance_and_the_subjects_own_agree(monkeypatch):
    fit = fm.Model(MOVES).fit(fm.Panel(followed(4000, seed=4), exact=[3]))
    own = fit.goodness_of_fit("time")
    monkeypatch.setattr(pearson, "_MOST_SLOPES", 0)
    other = fit.goodness_of_fit("time")
    assert other.p_value != own.p_value
    assert (other.df, other.p_value) == pytest.approx((own.df, own.p_value), rel=0.03)


def test_a_column_named_age_is_not_the_clock():
    data = followed().assign(age=lambda d: 1000 + d["subject"])
    table = fm.Model(MOVES).fit(fm.Panel(data, exact=[3])).goodness_of_fit("age").table
    assert float(table.index[0][1].removeprefix("<= ")) > 1000


def wide(prevalence, column):
    return prevalence.pivot(index="time", columns="state", values=column).to_numpy()


def test_prevalence_at_common_visits_is_the_count_and_the_occupancy():
    data = followed(2000, visits=[0, 1, 2, 4])
    table = fm.Model(MOVES).fit(fm.Panel(data, exact=[3]), fixed=RATES).prevalence()
    assert list(table["time"].unique()) == [0, 1, 2, 4]
    for i, time in enumerate([0, 1, 2, 4]):
        last = data[data["time"] <= time].groupby("subject")["state"].last()
        assert wide(table, "observed")[i] == pytest.approx(np.bincount(last, minlength=4)[1:])
        occupancy = linalg.expm(Q * time)[0]
        assert wide(table, "expected_share")[i] == pytest.approx(occupancy, abs=5e-4)
        assert wide(table, "followed")[i, 0] == data[data["time"] >= time]["subject"].nunique()


def test_observed_deaths_are_kaplan_meiers():
    model, rng = fm.Model(["1>2"]), np.random.default_rng(0)
    visits = np.column_stack([np.zeros(200), rng.uniform(1, 9, 200)])
    data = model.simulate({"1>2.rate": 0.2}, 200, visits=visits, exact=[2], seed=1)
    last = data.groupby("subject").last()
    curve = stats.ecdf(stats.CensoredData.right_censored(last["time"], last["state"] == 1))
    table = model.fit(fm.Panel(data, exact=[2])).prevalence([1, 3, 6])
    assert wide(table, "observed_share")[:, 0] == pytest.approx(curve.sf.evaluate([1, 3, 6]))


@pytest.mark.parametrize("exact", [[3], []])
def test_prevalence_agrees_despite_late_entry_drop_out_and_misreading(exact):
    moves = {"1>2": "weibull", "1>3": "exponential", "2>3": "exponential"}
    truth = {"1>2.rate": 0.02, "1>2.shape": 2, "1>3.rate": 0.03, "2>3.rate": 0.2} | MISREAD
    model = fm.Model(moves, misread=["1>2", "2>1"])
    data = model.simulate(truth, 12_000, (0, 4), visits=uneven, exact=exact, truncated=[3], seed=6)
    leaves = pd.Series(np.random.default_rng(1).random(len(data)) < 0.4) & (data["state"] == 2)
    data = data[leaves.groupby(data["subject"]).cumsum() == leaves]
    study = fm.Panel(data, exact=exact, born_in=1, truncated=[3])

    def gap(fit):
        table = fit.prevalence([2, 4, 6, 8, 10])
        return abs(table["observed_share"] - table["expected_share"]).max()

    assert gap(model.fit(study, fixed=truth)) < 0.012
    assert gap(model.fit(study, fixed=truth | {"2>3.rate": 0.14})) > 0.04


def test_prevalence_outside_the_data_and_of_other_studies():
    fit = fm.Model(MOVES).fit(fm.Panel(followed(), exact=[3]))
    table = fit.prevalence([100, -1, 3])
    assert table["observed_share"].isna().tolist() == [True] * 6 + [False] * 3
    assert fit.prevalence(-1)["observed"].sum() == 0
    with pytest.raises(fm.ModelError, match="finite numbers"):
        fit.prevalence(["soon"])
    model, study, _ = cases.colorectal()
    with pytest.raises(fm.ModelError, match="for a Panel"):
        model.fit(study).prevalence()


def test_the_prevalence_plot_shows_the_table():
    fit, ax = fm.Model(MOVES).fit(fm.Panel(followed(), exact=[3])), Figure().subplots()
    assert fit.plot("prevalence", ax, times=[1, 5]) is ax
    table = fit.prevalence([1, 5])
    assert list(ax.lines[2].get_ydata()) == list(wide(table, "expected_share")[:, 1])
    assert list(ax.lines[3].get_ydata()) == list(wide(table, "observed_share")[:, 1])
