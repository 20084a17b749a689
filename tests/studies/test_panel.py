"""Each convention of `Panel`, against products of SciPy's matrix exponentials written out."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from cases import CAV_MOVES, peer_data
from panel_algebra import (
    ERRORS,
    MISREAD,
    MODEL,
    MOVES,
    PARAMS,
    E,
    P,
    Q,
    chance,
    history,
)

import fastmsm as fm

ALIVE = np.array([1, 1, 0])


def test_visits_and_exact_entries():
    data = history([1, 2.5, 3], [1, 2, 3])
    assert chance(data) == P(1.5)[0, 1] * P(0.5)[1, 2]
    assert chance(data, exact=[3]) == P(1.5)[0, 1] * P(0.5)[1, :2] @ Q[:2, 2]


def test_every_move_seen():
    data = history([0, 1, 1.5, 4], [1, 1, 2, 2])
    assert chance(data, exact=True) == np.exp(-0.35 * 1.5) * 0.3 * np.exp(-0.5 * 2.5)
    late = data.assign(time=data.time + 2)
    before = P(2)[0, 0] / P(2)[0].dot(ALIVE)
    expected = before * np.exp(-0.35 * 1.5) * 0.3 * np.exp(-0.5 * 2.5)
    assert chance(late, exact=True, born_in=1, truncated=[3]) == expected


def test_censored_codes_sum_over_their_states():
    data = history([0, 1, 3, 4], [1, "alive", 2, "alive"])
    expected = (P(1)[0] * ALIVE) @ P(2)[:, 1] * (P(1)[1] @ ALIVE)
    assert chance(data, censored={"alive": [1, 2]}) == expected


def test_covariates_hold_from_the_earlier_visit_and_the_last_needs_none():
    model = fm.Model(MOVES, "z")
    params = PARAMS | {f"{move}:z": np.log(2) for move in MOVES}
    data = history([1, 2, 4], [1, 2, 3], z=[1, 2, None])
    expected = P(2)[0, 1] * P(8)[1, :2] @ Q[:2, 2] * 4
    assert chance(data, model, params, exact=[3]) == expected
    assert chance(data, model, params, exact=[3], born_in=1) == P(2)[0, 0] * expected


def test_where_every_move_is_seen_a_missing_covariate_hides_none():
    model = fm.Model(MOVES, "z")
    params = PARAMS | {f"{move}:z": 0 for move in MOVES}
    data = history([0, 1, 2, 4], [1, 2, 1, 1], z=[0, None, 0, 0])
    with pytest.warns(fm.DataWarning, match="missing covariates"):
        assert chance(data, model, params, exact=True) == np.exp(-0.35 * 3) * 0.3


def test_weights_are_by_subject():
    data = pd.concat([history([0, 1], [1, 2], 1, w=2.5), history([0, 2], [2, 1], 2, w=0)])
    with pytest.warns(fm.DataWarning, match="1 subject adds nothing.*weight 0: 2"):
        assert chance(data, weight="w") == P(1)[0, 1] ** 2.5


def hidden_chance(first, times, records, confirmed=()):
    total = 0
    for states in product(range(3), repeat=len(times)):
        term = first[states[0]]
        for i, (state, record) in enumerate(zip(states, records, strict=True)):
            term *= (np.eye(3) if i in confirmed else E)[state, record - 1]
            term *= P(times[i] - times[i - 1])[states[i - 1], state] if i else 1
        total += term
    return total


def test_misread_states_against_every_true_history():
    times, records = [1, 2, 4, 4.5, 6], [1, 2, 1, 2, 2]
    data = history(times, records, sure=[1, 0, 0, 1, 0], late=[0, 0, 0, 1, 0])
    arguments = (data, MISREAD, ERRORS)
    assert chance(*arguments, confirmed="sure") == hidden_chance([1, 0, 0], times, records, (0, 3))
    mixed = hidden_chance([0.7, 0.3, 0], times, records, (3,))
    assert chance(*arguments, confirmed="late", initial={1: 0.7, 2: 0.3}) == mixed
    estimated = ERRORS | {"2.initial": 0.3}
    assert chance(data, MISREAD, estimated, confirmed="late", initial="estimate") == mixed
    assert chance(*arguments, born_in=1) == hidden_chance(P(1)[0], times, records)


def test_truncation_at_every_visit_conditions_on_the_earlier_records():
    entry = P(2)[0] * ALIVE / (P(2)[0] @ ALIVE)
    known = entry * E[:, 0]
    later = known / known.sum() @ P(1)
    expected = known.sum() * (later @ E[:, 1])
    arguments = (history([2, 3], [1, 2]), MISREAD, ERRORS)
    assert chance(*arguments, born_in=1, truncated=[3]) == expected
    every = chance(*arguments, born_in=1, truncated=[3], truncated_at="every")
    assert every == expected / (later @ ALIVE)


def test_a_long_history_does_not_underflow():
    # Readings that are coin tosses leave a likelihood of exactly 1/2 each.
    model = fm.Model(["1>2", "2>1"], misread=["1>2", "2>1"])
    params = {"1>2.rate": 1, "2>1.rate": 2, "1>2.misread": 0.5, "2>1.misread": 0.5}
    data = history(np.arange(5000), np.random.default_rng(0).integers(1, 3, 5000))
    loglik = model.loglik(fm.Panel(data, initial=[0.5, 0.5]), params)
    assert loglik == pytest.approx(5000 * np.log(0.5))


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_a_record_too_unlikely_to_work_out_is_warned_of(engine):
    model, study = fm.Model(["1>2", "2>3"]), fm.Panel(history([0, 1, 2], [1, 1, 2]))
    expected = -100 + np.log(100 / 99 * (np.exp(-1) - np.exp(-100)))
    assert model.loglik(study, {"1>2.rate": 100, "2>3.rate": 1}, engine) == pytest.approx(expected)
    with pytest.warns(fm.ConvergenceWarning, match="too unlikely to work out"):
        assert model.loglik(study, {"1>2.rate": 5000, "2>3.rate": 1}, engine) == -np.inf


def test_dates_with_a_unit_and_an_origin():
    dates = ["2020-01-01", "2020-01-15", "2020-02-05"]
    data = history(dates, [1, 2, 2], born="2019-12-25")
    expected = P(2)[0, 1] * P(3)[1, 1]
    assert chance(data, unit="weeks") == expected
    assert chance(data.assign(time=pd.to_datetime(dates)), unit="week") == expected
    assert chance(data, unit="weeks", origin="born", born_in=1) == P(1)[0, 0] * expected
    assert chance(data, unit="weeks", origin="2019-12-25", born_in=1) == P(1)[0, 0] * expected
    with pytest.raises(fm.DataError, match="unit="):
        fm.Panel(data)
    with pytest.raises(fm.DataError, match="origin="):
        fm.Panel(data, unit="years", born_in=1)


def test_what_is_left_out_is_counted():
    data = pd.concat(
        [history([0, 1, 1, None, 2], [1, 2, 2, 1, None]), history([3], [1], "lone")],
        ignore_index=True,
    )
    told = r"2 rows are left out for missing.*rows 4, 3.*repeating.*1 subject adds nothing.*lone"
    with pytest.warns(fm.DataWarning, match=told):
        assert chance(data) == P(1)[0, 1]


@pytest.mark.parametrize(
    ("times", "states", "options", "message"),
    [
        ([0, 1, 2], [1, 2, 1], {}, r"rows 3, 4: subject 7 goes from 2 to 1, but .* no route"),
        ([0, 1, 2], [2, 9, 1], {"censored": {9: [1, 2]}}, "subject 7 goes from 9 to 1"),
        ([0, 1], [1, 3], {"exact": True}, "subject 7 .*no transition 1>3"),
        ([0, 1, 2], [1, 3, 2], {}, "rows 3, 4: subject 7 has a visit after death"),
        ([0, 1, 2], [1, 3, 3], {"exact": [3]}, "subject 7 has a visit after death"),
        ([0, 1, 1], [1, 1, 2], {}, "rows 3, 4: subject 7 has two states at one time"),
        ([0, 1], [1, 5], {}, "row 3: '5'"),
        ([1, 2], [3, 3], {"truncated": [3]}, "row 2: subject 7 .*truncated"),
        ([1, 2], [1, 3], {"truncated": [3], "truncated_at": "every"}, "row 3: subject 7"),
        ([0, 2], [2, 2], {"born_in": 1}, "row 2: subject 7 starts in 2 at 0"),
        ([-1, 2], [1, 2], {"born_in": 1}, "row 2: the time is before 0"),
        ([0, 2], [9, 2], {"censored": {9: [1, 2]}}, "row 2: subject 7 .*initial="),
        ([0, 1], [1, 2], {"weight": "time"}, "weight of subject"),
        ([0, 1], [1, 2], {"exact": [8]}, "no state '8'"),
        ([0, 1], [1, 2], {"initial": [0.5, 0.2, 0]}, "add up to 1"),
        ([0, 1], [1, 2], {"truncated_at": "all"}, "truncated_at"),
    ],
)
def test_faults_name_the_subject_and_rows(times, states, options, message):
    data = pd.concat([history([0, 1], [1, 2]), history(times, states, 7)], ignore_index=True)
    with pytest.raises((fm.DataError, fm.ModelError), match=message):
        fm.Model.progressive(3).fit(fm.Panel(data, **options))


@pytest.mark.parametrize("first", [0, np.nan])
def test_gaps_given_as_times(first):
    data = peer_data("cav")
    data["years"] = data.groupby("PTNUM").years.diff().fillna(first)
    with pytest.warns(fm.DataWarning, match="look like gaps"):
        study = fm.Panel(data, "PTNUM", "years", exact=[4])
    with pytest.raises(fm.DataError, match=r"look like gaps.*subject 100002"):
        fm.Model(CAV_MOVES).fit(study)


def test_even_gaps_given_as_times():
    data = pd.concat([history([0, 1, 1, 1], [1, 1, 2, 2], n) for n in range(3)])
    with pytest.raises(fm.DataError, match="look like gaps"):
        MODEL.fit(fm.Panel(data))


@pytest.mark.parametrize("order", [["PTNUM", "state"], ["PTNUM", "noise"], ["state"], ["back"]])
def test_true_times_in_any_order_are_not_taken_for_gaps(order):
    data = peer_data("cav")
    data = data.assign(noise=np.random.default_rng(0).random(len(data)), back=-data.index)
    fit = fm.Model(CAV_MOVES).fit(fm.Panel(data.sort_values(order), "PTNUM", "years", exact=[4]))
    assert -2 * fit.loglik == pytest.approx(3968.79788, abs=1e-4)
