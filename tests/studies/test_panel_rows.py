"""What a row means: dated entries, codes, rows at one time and obstype, against algebra."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import peer_data
from hypothesis import given, settings
from hypothesis import strategies as st
from panel_algebra import (
    ERRORS,
    MISREAD,
    MODEL,
    MOVES,
    NO_ILLNESS,
    OFF,
    PARAMS,
    STAY,
    E,
    P,
    Q,
    chance,
    history,
)

import fastmsm as fm


def test_no_entry_to_a_dated_state_goes_unrecorded():
    assert chance(history([0, 4], [1, 3]), exact=[2, 3]) == np.exp(-0.35 * 4) * 0.05
    data = history([0, 1, 2, 4, 5], [1, 2, 2, 1, 3])
    ill = np.exp(-0.35) * 0.3 * np.exp(-0.5) * P(2, NO_ILLNESS)[1, 0]
    assert chance(data, exact=[2, 3]) == ill * np.exp(-0.35) * 0.05
    assert chance(data, exact=[2]) == ill * P(1, NO_ILLNESS)[0, 2]


def test_a_code_for_alive_neither_hides_a_dated_entry_nor_makes_one():
    options = {"exact": [2, 3], "censored": {9: [1, 2]}}
    assert chance(history([0, 2], [1, 9]), **options) == np.exp(-0.7)
    assert chance(history([0, 1, 2], [2, 9, 2]), **options) == np.exp(-1)
    assert chance(history([0, 1, 2], [1, 9, 2]), **options) == np.exp(-0.7) * 0.3


def test_entries_are_dated_from_birth_unless_people_entered_late():
    options = {"exact": [2, 3], "born_in": 1}
    assert chance(history([2], [2]), **options) == np.exp(-0.7) * 0.3
    prevalent = P(2)[0, 1] / P(2)[0, :2].sum()
    assert chance(history([2, 3], [2, 2]), truncated=[3], **options) == prevalent * np.exp(-0.5)


def test_a_relapse_needs_a_code_of_its_own():
    options = {"exact": [2, 3, 7], "censored": {7: [2]}}
    relapse = P(1, NO_ILLNESS)[1, 0] * 0.3
    assert chance(history([0, 1, 1, 2], [2, 7, 2, 2]), **options) == relapse * np.exp(-0.5)
    data = MODEL.simulate(PARAMS, 4000, visits=np.arange(5.0), exact=[2, 3], seed=0)
    assert "entered again" in told(data, exact=[2, 3])
    data.loc[(data.state == 2) & (data.time % 1 > 0), "state"] = 7
    fit = MODEL.fit(fm.Panel(data, **options))
    assert (abs(fit.params - pd.Series(PARAMS)) < 3 * fit.se).all()
    assert fit.goodness_of_fit(by="time").p_value > 0.01
    assert (abs(fit.bootstrap(8, seed=0).params.mean() - fit.params) < 1.2 * fit.se).all()


def test_a_dated_state_that_was_skipped_is_named():
    with pytest.raises(fm.DataError, match=r"subject 1 goes from 1 to 3, but no row dates .* 2"):
        fm.Model.progressive(3).fit(fm.Panel(history([0, 1], [1, 3]), exact=[2, 3]))


@pytest.mark.parametrize(
    ("exact", "state", "q"),
    [
        ([3], 3, Q),
        ([2, 3], 3, NO_ILLNESS),
        ([2, 3], 2, Q),
        (True, 3, np.where(np.arange(3) < 2, STAY, Q)),
    ],
)
def test_a_code_for_one_dated_state_means_by_then(exact, state, q):
    found = chance(history([0, 2], [1, 9]), exact=exact, censored={9: [state]})
    assert found == P(2, q)[0, state - 1]


def test_dead_by_then_may_be_said_again():
    options = {"exact": [3], "censored": {9: [3]}}
    assert chance(history([0, 2, 3], [1, 9, 9]), **options) == P(2)[0, 2]
    assert chance(history([0, 2, 3], [1, 3, 9]), **options) == P(2)[0] @ OFF[:, 2]
    with pytest.raises(fm.DataError, match="after death"):
        chance(history([0, 2, 3], [1, 9, 3]), **options)


def test_a_dated_death_of_unknown_cause():
    model, rates = fm.Model(["1>2", "1>3"]), {"1>2.rate": 0.1, "1>3.rate": 0.2}
    arguments, codes = (history([0, 2], [1, 9]), model, rates), {9: [2, 3]}
    assert chance(*arguments, exact=[2, 3, 9], censored=codes) == np.exp(-0.6) * 0.3
    with pytest.warns(fm.DataWarning, match="code 9 .*list it in exact="):
        assert chance(*arguments, exact=[2, 3], censored=codes) == np.exp(-0.6) * 0.3
    with pytest.warns(fm.DataWarning, match="exact=True, the code 9"):
        assert chance(*arguments, exact=True, censored=codes) == np.exp(-0.6) * 0.3


def test_under_misreading_a_code_is_a_set_of_readings_unless_confirmed():
    data = history([0, 1], [1, 9], first=[1, 0], both=1)
    arguments, codes = (data, MISREAD, ERRORS), {9: [2, 3]}
    assert chance(*arguments, censored=codes, confirmed="first") == P(1)[0] @ E[:, 1:].sum(axis=1)
    assert chance(*arguments, censored=codes, confirmed="both") == P(1)[0, 1:].sum()


@pytest.mark.parametrize("seed", range(4))
def test_rows_at_one_time_in_any_order(seed):
    def found(times, states, **options):
        return chance(history(times, states).sample(frac=1, random_state=seed), **options)

    alive = {"censored": {9: [1, 2]}}
    assert found([0, 2, 2], [1, 2, 3], exact=[3]) == P(2)[0, 1] * 0.4
    assert found([1, 1], [2, 3], exact=[3]) == 0.4
    assert found([1, 1], [2, 3], exact=True) == 0.4
    assert found([0, 0, 2, 2], [9, 1, 9, 2], **alive) == P(2)[0, 1]
    assert found([0, 2, 2], [1, 9, 3], exact=[3], **alive) == P(2)[0] @ OFF[:, 2]
    assert found([0, 2, 2], [1, 1, 9], exact=True, **alive) == np.exp(-0.7)
    for exact in True, [2, 3]:
        assert found([0, 2, 2], [1, 2, 3], exact=exact) == np.exp(-0.7) * 0.3 * 0.4


def test_moves_at_one_time_on_a_cycle_keep_their_order():
    data = history([0, 2, 2, 3], [1, 2, 1, 1])
    found = MODEL.loglik(fm.Panel(data, exact=True), PARAMS)
    assert found == pytest.approx(-0.35 * 3 + np.log(0.3 * 0.1))
    with pytest.warns(fm.DataWarning, match="either order"):
        MODEL.loglik(fm.Panel(data.iloc[[3, 1, 2, 0]], exact=True), PARAMS)


def test_each_reading_of_a_visit_is_a_factor():
    data = history([0, 2, 2, 2], [1, 1, 2, 2], known=[1, 0, 0, 0])
    assert chance(data, MISREAD, ERRORS, confirmed="known") == P(2)[0] @ (E[:, 0] * E[:, 1] ** 2)
    with pytest.warns(fm.DataWarning, match="separate readings.*always agree"):
        assert chance(data.drop(1), MISREAD, ERRORS, confirmed="known") == P(2)[0] @ E[:, 1] ** 2


def test_a_move_that_takes_no_time_must_be_one_that_the_model_has():
    study = fm.Panel(history([0, 0], [1, 3]), exact=[3])
    with pytest.raises(fm.DataError, match=r"one time.*no transition 1>3.*half a day"):
        fm.Model.progressive(3).fit(study)
    with pytest.raises(fm.DataError, match="moves 1>3 at time 0 of its weibull hazard"):
        fm.Model({"1>3": "weibull"}).fit(study)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([1e-6, 0.5, 20]), st.integers(0, 1), st.integers(1, 3)),
        min_size=1,
        max_size=5,
    )
)
def test_any_mix_of_obstypes(steps):
    gaps, states, kinds = map(np.array, zip((0, 0, 1), *steps, strict=True))
    expected = 1
    for gap, r, s, kind in zip(gaps[1:], states, states[1:], kinds[1:], strict=False):
        ends = {1: P(gap), 2: P(gap, STAY) @ (np.eye(3) + OFF), 3: P(gap) @ OFF}
        expected *= ends[kind][r, s]
    found = MODEL.loglik(
        fm.Panel(history(gaps.cumsum(), states + 1, kind=kinds), obstype="kind"), PARAMS
    )
    assert found == pytest.approx(np.log(expected), abs=1e-6)


def test_a_blank_obstype_is_left_to_exact():
    data = history([0, 1, 2], [1, 1, 3], kind=[None, 1, None])
    assert chance(data, obstype="kind", exact=[2, 3]) == P(1)[0, 0] * np.exp(-0.35) * 0.05
    with pytest.raises(fm.DataError, match="row 1: 'kind' must be 1"):
        fm.Panel(data.assign(kind=[1, 4, 1]), obstype="kind")


def test_obstype_against_msm():
    cases = json.loads((Path(__file__).parents[1] / "reference/fits-outcomes.json").read_text())
    case = cases.get("cases", cases)["obstype"]
    fit = fm.Model(**case["model"]).fit(fm.Panel(peer_data("obstype"), obstype="obstype"))
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    for name, (value, error) in case["estimates"].items():
        assert fit.params[name] == pytest.approx(value, abs=0.02 * error)
        assert fit.se[name] == pytest.approx(error, rel=0.02)


def test_covariates_carried_forward():
    model, params = fm.Model(MOVES, "z"), PARAMS | {f"{move}:z": np.log(2) for move in MOVES}
    data = pd.concat(
        [
            history(range(5), 1, z=[1, None, 2, None, None]),
            history([0, 1, 2], 1, 2, z=[0, None, None]),
        ]
    )
    expected = (P(2)[0, 0] * P(4)[0, 0] * P(1)[0, 0]) ** 2
    assert chance(data, model, params, carry_forward=True) == expected
    assert chance(data, model, params, carry_forward="z") == expected
    with pytest.warns(fm.DataWarning, match=r"carry_forward=\['z'\]"):
        model.loglik(fm.Panel(data), params)
    with pytest.raises(fm.ModelError, match="'state' is not one"):
        model.loglik(fm.Panel(data, carry_forward="state"), params)


def test_a_missing_covariate_hides_no_dated_entry():
    model, params = fm.Model(MOVES, "z"), PARAMS | {f"{move}:z": 0 for move in MOVES}
    data = history([0, 1, 2, 3], [1, 2, 2, 3], z=[0, None, 0, 0])
    with pytest.warns(fm.DataWarning, match="up to the next row"):
        assert (
            chance(data, model, params, exact=[2, 3])
            == np.exp(-0.35) * 0.3 * P(1, NO_ILLNESS)[1] @ OFF[:, 2]
        )


def test_a_study_is_frozen_and_keeps_its_own_copies():
    data, exact, codes = history([0.0, 1, 2], [1, 9, 3]), [3], {9: [1, 2]}
    study = fm.Panel(data, exact=exact, censored=codes)
    data.loc[2, "time"], exact[0], codes[9][0] = 50, 2, 3
    with pytest.raises(AttributeError, match="can't be changed"):
        study.exact = ()
    with pytest.raises(TypeError):
        study.censored[9] = [1]
    for each in study, study, pickle.loads(pickle.dumps(study)):
        assert MODEL.loglik(each, PARAMS) == pytest.approx(np.log(P(2)[0] @ OFF[:, 2]))


SCHEDULES = {
    "yearly": np.arange(6.0),
    "uneven": [0, 0.05, 1, 2, 5],
    "early": lambda rng, n: np.cumsum(rng.uniform(0.9, 1.1, (n, 5)) * [0, 0.1, 0.3, 1, 4], axis=1),
    "ragged": lambda rng, n: np.cumsum(rng.uniform(0.5, 1.5, (n, 5)), axis=1),
    "one": [0, 3],
}


def told(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        MODEL.loglik(fm.Panel(data, **options), PARAMS)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("n", [150, 5000])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_dated_deaths_without_exact_are_warned_of_and_found_ones_are_not(schedule, n):
    design = {"visits": SCHEDULES[schedule], "seed": n, "ages": (40, 60) if n > 200 else None}
    slow = {name: rate / (30 if n > 200 else 1) for name, rate in PARAMS.items()}
    dated, found = (MODEL.simulate(slow, n, exact=e, truncated=[3], **design) for e in ([3], ()))
    assert told(found) == told(dated, exact=[3]) == ""
    assert "exact=['3']" in told(dated) or schedule == "early"


@pytest.mark.parametrize("last", [1, 2, 4])
def test_deaths_traced_further_than_survival_are_warned_of(last):
    data = MODEL.simulate(PARAMS, 1000, visits=np.arange(7.0), exact=[3], seed=last)
    traced = data[(data.time <= last) | (data.state == 3)]
    assert "long after the last visit" in told(traced, exact=[3])
    alive = data[(data.time == 6) & (data.state < 3)].assign(state=9)
    assert told(pd.concat([traced, alive]), exact=[3], censored={9: [1, 2]}) == ""


def test_deaths_traced_past_the_last_of_ragged_visits_are_warned_of():
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, (400, 5)) * [0, 1, 1, 1, 1], axis=1)
    data = MODEL.simulate(PARAMS, 400, 0, visits=times, exact=[3], seed=1)
    assert told(data, exact=[3]) == ""
    traced = data[(data.groupby("subject").cumcount() < 4) | (data.state == 3)]
    assert "long after the last visit" in told(traced, exact=[3])


def test_follow_up_that_ends_early_at_random_is_not_taken_for_that():
    rng = np.random.default_rng(0)
    death, lost = rng.normal(10, 1, 9000), rng.exponential(3, 9000)
    ends = history(np.minimum(death, lost), np.where(death < lost, 3, 1), np.arange(9000))
    assert told(pd.concat([ends, ends.assign(time=0, state=1)]), exact=[3]) == ""


MEANT = {1: [1, 0, 0], 2: [0, 1, 0], 3: [0, 0, 1], 7: [0, 1, 0], 8: [0, 0, 1], 9: [1, 1, 0]}


def row_by_row(rows, exact, errors, mix):
    """The manual's table of what a row says, one matrix at a time."""
    vector, last = np.array(mix) * (errors @ MEANT[rows[0][1]]), rows[0][1]
    for gap, code, kind in rows[1:]:
        is_new = MEANT[code] != MEANT[last]
        q = NO_ILLNESS if 2 in exact and not kind and not (code == 7 and is_new) else Q
        link = (
            P(gap, q) @ OFF if kind == 3 or (not kind and code in exact and is_new) else P(gap, q)
        )
        if kind == 2:
            link = P(gap, STAY) @ (np.eye(3) + OFF)
        vector = (vector @ link) * (errors @ MEANT[code])
        last = last if code == 9 and 2 in exact else code
    return vector.sum()


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from([0.01, 1, 9]),
            st.sampled_from([1, 2, 9]),
            st.sampled_from([0, 0, 1, 2, 3]),
        ),
        min_size=1,
        max_size=4,
    ),
    last=st.sampled_from([1, 2, 3, 7, 8]),
    exact=st.sampled_from([(), (3,), (2,), (2, 3)]),
    misread=st.booleans(),
)
def test_a_history_is_right_or_else_impossible_and_refused(rows, last, exact, misread):
    rows, misread = [(0, 9, 0), *rows, (0.5, last, 0)], misread and 2 not in exact
    gaps, codes, kinds = map(np.array, zip(*rows, strict=True))
    data = history(gaps.cumsum(), codes, kind=np.where(kinds, kinds, np.nan))
    options = {"censored": {7: [2], 8: [3], 9: [1, 2]}, "initial": [0.6, 0.4, 0]}
    study = fm.Panel(data[::-1], exact=exact, obstype="kind", **options)
    model, params, errors = (MISREAD, ERRORS, E) if misread else (MODEL, PARAMS, np.eye(3))
    expected = row_by_row(rows, exact, errors, options["initial"])
    if expected < 1e-14:
        with pytest.raises(fm.DataError, match="subject 1"):
            model.loglik(study, params)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is read as no move")
            assert model.loglik(study, params) == pytest.approx(np.log(expected), abs=1e-7)


def test_a_life_table_reads_each_subjects_age_at_time_0():
    rates = pd.DataFrame({"age": [0, 51], "rate": [0.1, 0.3]})
    data, none = history([0, 2], [1, 1], age=[50, 52]), {"1>2.rate": 0}
    by_time = fm.Model(["1>2"], background={"1>2": fm.LifeTable(rates)})
    assert chance(data, by_time, none, time="age") == np.exp(-0.4)
    by_age = fm.Model(["1>2"], background={"1>2": fm.LifeTable(rates, age_at_0="age")})
    assert chance(data.assign(age=50), by_age, none) == np.exp(-0.4)
    with pytest.warns(fm.DataWarning, match="'age' as the value at time 0"):
        by_age.loglik(fm.Panel(data), none)


def test_first_states_alone_are_refused():
    with pytest.raises(fm.DataError, match="no row left that adds anything"):
        MODEL.fit(fm.Panel(history([0, 0], [1, 2], [1, 2]), initial=[0.5, 0.5, 0]))
