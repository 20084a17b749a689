"""Episodes and EventTimes give the likelihood that algebra does, and name whoever is at fault."""

import numpy as np
import pandas as pd
import pytest
from cases import peer_data, reference
from numpy import exp, log

import fastmsm as fm

MODEL = fm.Model(["1>2", "1>3", "2>3"])
A, B, C = 0.3, 0.1, 0.5
RATES = {"1>2.rate": A, "1>3.rate": B, "2>3.rate": C}
COLUMNS = ["subject", "start", "stop", "from", "to", "status"]


def stays(*rows, **more):
    return pd.DataFrame(rows, columns=COLUMNS).assign(**more)


def ill(t):
    """The chance of being in state 2, a time t after being in state 1."""
    return A * (exp(-(A + B) * t) - exp(-C * t)) / (C - A - B)


def well(t):
    return exp(-(A + B) * t)


AT_RISK = stays(
    ("a", 1, 3, 1, 2, 1), ("a", 1, 3, 1, 3, 0), ("a", 3, 4, 2, 3, 1), ("b", 0, 2, 1, 2, 0),
    ("b", 0, 2, 1, 3, 0), ("c", 2, 5, 2, 3, 0),
)  # fmt: skip
EXPECTED = log(well(2) * A * exp(-C) * C * well(2) * exp(-3 * C))


def test_a_row_for_each_move_at_risk_or_for_each_stay_in_any_order():
    single = AT_RISK.iloc[[0, 2, 3, 5]]
    blank = single.assign(to=single.to.where(single.status == 1)).drop(columns="status")
    for study in map(fm.Episodes, (AT_RISK, AT_RISK[::-1], single)):
        assert MODEL.loglik(study, RATES) == pytest.approx(EXPECTED, rel=1e-12)
    assert MODEL.loglik(fm.Episodes(blank, status=None), RATES) == pytest.approx(
        EXPECTED, rel=1e-12
    )
    with pytest.raises(fm.DataError, match="status=None"):
        fm.Episodes(blank)


def test_delayed_entry_changing_covariates_weights_and_dates():
    rows = stays((1, 2, 3, 1, 2, 0), (1, 3, 5, 1, 2, 1), x=[0, 1], w=3)
    model = fm.Model({"1>2": "weibull"}, "x")
    params = {"1>2.rate": A, "1>2.shape": 2, "1>2:x": log(2)}
    expected = 3 * (-A * (9 - 4) - 2 * A * (25 - 9) + log(2 * A * 2 * 5))
    assert model.loglik(fm.Episodes(rows, weight="w"), params) == pytest.approx(expected, rel=1e-12)
    born = pd.Timestamp("2001-02-03")
    rows = rows.assign(born=born, **{c: born + pd.to_timedelta(rows[c], "D") for c in COLUMNS[1:3]})
    study = fm.Episodes(rows, weight="w", unit="days", origin="born")
    assert model.loglik(study, params) == pytest.approx(expected, rel=1e-12)


def test_stays_of_length_0_follow_one_another():
    rows = stays((1, 2, 2, 2, 1, 1), (1, 2, 2, 3, 2, 1), (1, 0, 2, 4, 3, 1), (1, 2, 2, 1, 2, 0))
    model = fm.Model(["4>3", "3>2", "2>1"])
    found = model.loglik(fm.Episodes(rows), {"4>3.rate": A, "3>2.rate": B, "2>1.rate": C})
    assert found == pytest.approx(-2 * A + log(A * B * C), rel=1e-12)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((7, 1.5, 4, 2, 3, 1), "rows 0, 1: subject 7 has stays that overlap"),
        ((7, 2.5, 4, 2, 3, 1), "rows 0, 1: subject 7 has a gap between stays, from 2 to 2.5"),
        ((7, 2, 4, 1, 3, 1), "subject 7 starts a stay in 1, but the one before ended in 2"),
        ((7, 0, 2, 1, 3, 1), "rows 0, 1: subject 7 makes two moves at once, to 2 and 3"),
        ((7, 2, 1, 2, 3, 1), "row 1: subject 7 has a stay that stops before it starts"),
        ((7, 0, 3, 2, 3, 1), "For clocks that restart, use reset="),
        ((7, 2, 4, 2, 2, 1), "row 1: subject 7 has 'status' 1, but no other state"),
        ((7, 2, 4, 2, 3, None), "row 1: the status in 'status' is missing"),
        ((7, 2, None, 2, 3, 1), "row 1: the value in 'stop' is missing"),
        ((7, 2, 4, 2, 9, 1), "row 1: '9' is not a state of the model"),
        ((7, 2, 4, 2, 1, 1), "row 1: subject 7 goes from 2 to 1"),
    ],
)
def test_faulty_stays_are_named(second, message):
    with pytest.raises(fm.DataError, match=message):
        MODEL.loglik(fm.Episodes(stays((7, 0, 2, 1, 2, 1), second)), RATES)


@pytest.mark.parametrize("x", [[1, 0, 0, 1, 1, 0], list("abbaab"), [1, None, 0, 1, 1, 0]])
def test_a_covariate_that_differs_between_the_rows_of_a_stay_is_refused(x):
    with pytest.raises(fm.DataError, match="rows 0, 1: subject a has two values of 'x'"):
        fm.Model(["1>2", "1>3", "2>3"], "x").fit(fm.Episodes(AT_RISK.assign(x=x)))


DATED = {2: ("ill", "onset"), 3: ("dead", "t")}
BETWEEN = {2: ("ill", "left", "onset"), 3: ("dead", "t")}


def person(events, ill, left, onset, dead, t):
    row = {"e": 1, "ill": ill, "left": left, "onset": onset, "dead": dead, "t": t}
    return fm.EventTimes(pd.DataFrame([row], dtype=float), "e", events)


@pytest.mark.parametrize(
    ("events", "row", "likelihood"),
    [
        (DATED, (1, None, 3, 1, 4), well(2) * A * exp(-C) * C),
        (DATED, (1, None, 3, 0, 4), well(2) * A * exp(-C)),
        (DATED, (1, None, 3, 1, 3), well(2) * A * C),
        (DATED, (0, None, 4, 1, 4), well(3) * B),
        (DATED, (0, None, 9, 1, 4), well(3) * B),
        (DATED, (0, None, None, 0, 4), well(3)),
        (DATED, (0, None, 2, 1, 4), well(1) * (well(2) * B + ill(2) * C)),
        (DATED, (0, None, 2, 0, 4), well(1) * (well(2) + ill(2))),
        (BETWEEN, (1, 2, 4, 1, 5), well(1) * ill(2) * exp(-C) * C),
        (BETWEEN, (1, 1, 4, 0, 5), ill(3) * exp(-C)),
        (BETWEEN, (1, 2, 4, 1, 4), well(1) * ill(2) * C),
        (BETWEEN, (1, 3, 3, 0, 4), well(2) * A * exp(-C)),
        (BETWEEN, (0, 2, None, 1, 4), well(1) * (well(2) * B + ill(2) * C)),
        (BETWEEN, (0, 2, 2, 0, 4), well(1) * (well(2) + ill(2))),
        (BETWEEN, (0, 4, 4, 1, 4), well(3) * B),
        (BETWEEN, (0, 1, 1, 0, 4), well(3) + ill(3)),
    ],
)
def test_each_kind_of_history_by_algebra(events, row, likelihood):
    assert MODEL.loglik(person(events, *row), RATES) == pytest.approx(log(likelihood), rel=1e-9)


def test_people_are_counted_by_their_events():
    rows = [(1, 1, 2, 1, 3, 2), (0, 2, None, 1, 3, 5), (1, 0, 2, 0, 4, 1), (0, 1, None, 0, 4, 3)]
    people = pd.DataFrame([*rows, rows[0]], columns=["ill", "l", "r", "dead", "t", "n"])
    study = fm.EventTimes(people, 0, {2: ("ill", "l", "r"), 3: ("dead", "t")}, weight="n")
    counts, _ = study.check(fm.Model(["1>2", "1>3", "2>3"])).counts()
    assert dict(counts.to_numpy()) == {"1": 3, "1>2": 1, "1>2>3": 4, "1>3": 5}


def test_a_state_without_columns_is_never_seen():
    found = MODEL.loglik(person({3: ("dead", "t")}, 0, 0, 0, 1, 4), RATES)
    assert found == pytest.approx(log(well(3) * B + ill(3) * C), rel=1e-9)


@pytest.mark.parametrize(
    ("events", "row", "message"),
    [
        (DATED, (1, None, 5, 1, 4), "subject 1 has a visit or an event after death"),
        (DATED, (1, None, 0.5, 1, 4), "subject 1 had entered 2 by the start"),
        (DATED, (1, None, None, 1, 4), "row 0: the time in 'onset' is missing"),
        (BETWEEN, (1, 3, 2, 1, 4), "subject 1 has 'onset' before 'left'"),
        (BETWEEN, (0, 5, 5, 1, 4), "subject 1 has a visit or an event after death"),
        (BETWEEN, (0, 0, 0, 0, 0.5), "subject 1 leaves follow-up before it starts"),
    ],
)
def test_faulty_event_times_are_named(events, row, message):
    with pytest.raises(fm.DataError, match=message):
        MODEL.loglik(person(events, *row), RATES)


def test_a_state_that_was_not_entered_is_left_out_of_the_routes():
    """State 3 is reached with or without 2."""
    model = fm.Model(["1>2", "2>3", "1>3", "3>4"])
    rows = pd.DataFrame({"no": [0], "yes": 1, "zero": 0, "a": 2.0, "b": 3.0})
    events = {2: ("no", "b", "b"), 3: ("yes", "a"), 4: ("no", "b")}
    found = model.loglik(fm.EventTimes(rows, 0, events), RATES | {"3>4.rate": 0.7})
    assert found == pytest.approx(log(well(2) * B) - 0.7, rel=1e-9)
    with pytest.raises(fm.DataError, match="subject 1 passed through a state between two visits"):
        model.fit(fm.EventTimes(rows, 0, events | {2: ("yes", "zero", "b")}))


def test_two_events_on_one_day_fit_and_say_how_they_were_ordered():
    data = peer_data("mgus2_wide")
    study = fm.EventTimes(data, events={3: ("death", "futime"), 2: ("pstat", "ptime")})
    fit = MODEL.fit(study)
    after = data[data.pstat == 1]
    assert fit.params["2>3.rate"] == pytest.approx(
        after.death.sum() / (after.futime - after.ptime).sum()
    )
    assert fit.params["1>2.rate"] == pytest.approx(len(after) / data.ptime.sum())
    assert "2 then 3 (9)" in repr(fit.summary())


def test_a_stay_on_a_restarting_clock_is_given_some_length():
    model = fm.Model({"1>2": "exponential", "2>3": "weibull"}, reset=True)
    rows = stays((1, 0, 2, 1, 2, 1), (1, 2, 2, 2, 3, 1), (2, 0, 1, 1, 2, 0))
    found = model.loglik(fm.Episodes(rows), {"1>2.rate": A, "2>3.rate": C, "2>3.shape": 2})
    assert found == pytest.approx(log(A) - 2.5 * A + log(2 * C * 0.5) - C * 0.25, rel=1e-9)


@pytest.mark.parametrize("name", ["bosms3.weibull", "mgus2.gompertz.age", "paq1000"])
def test_reference_fits(name):
    case = reference("fits-hazards")[name]
    ((kind, options),) = case["study"].items()
    fit = fm.Model(**case["model"]).fit(getattr(fm, kind)(peer_data(case["data"][:-4]), **options))
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)


def test_episodes_are_the_panel_that_they_stand_for(tmp_path):
    panel = MODEL.simulate(RATES, 300, visits=[0, 3], exact=True)
    ends = panel.groupby("subject").shift(-1).rename(columns={"time": "stop", "state": "to"})
    rows = panel.rename(columns={"time": "start", "state": "from"}).join(ends).dropna()
    rows.to_csv(tmp_path / "stays.csv", index=False)
    fit = MODEL.fit(fm.Episodes(tmp_path / "stays.csv", status=None))
    same = MODEL.fit(fm.Panel(panel, exact=True))
    np.testing.assert_allclose(fit.params, same.params, rtol=1e-9)
    assert f"Episodes: 300 people in {len(rows)} rows of stays.csv" in repr(fit)
    assert fit.goodness_of_fit().statistic == pytest.approx(same.goodness_of_fit().statistic)
