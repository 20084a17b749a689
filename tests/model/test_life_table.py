"""Background hazards, against sums over the table's cells that are worked out here."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import fastmsm as fm

ENGINES = ["compiled", "reference"]
AGES, YEARS = [50, 55, 61, 70], [1990, 1994, 2000]


def rate(sex, age, year):
    age, year = (
        max([50] + [a for a in AGES if a <= age]),
        max([1990] + [y for y in YEARS if y <= year]),
    )
    return 0.01 * (age - 48) * (1 + (sex == "M")) / (year - 1988) ** 0.5


ROWS = pd.DataFrame(
    [(*cell, rate(*cell)) for cell in product("FM", AGES, YEARS)], columns=["sex", "a", "y", "h"]
)
OPTIONS = {"rate": "h", "age": "a", "year": "y", "by": "sex", "age_at_0": "age", "year_at_0": "dx"}
TABLE = fm.LifeTable(ROWS.sample(frac=1, random_state=0), **OPTIONS)
PEOPLE = [
    ("M", 48.5, 1988.25),
    ("F", 53, 1993),
    ("M", 66.75, 1999.5),
    ("F", 80, 2010),
    ("F", 60, 1992),
]
RATES = {"1>2.rate": 0.1, "1>3.rate": 0.02, "2>3.rate": 0.3}


def chances(sex, age, year, end):
    """By quarters of a year, within which nobody here changes cell."""
    row = np.eye(3)[0]
    for t in np.arange(0, end, 0.25):
        known = rate(sex, age + t, year + t)
        generator = [[-0.12 - known, 0.1, 0.02 + known], [0, -0.3 - known, 0.3 + known], [0, 0, 0]]
        row = row @ expm(0.25 * np.array(generator))
    return row


def illness_death(*families):
    moves = dict(zip(["1>2", "1>3", "2>3"], families, strict=True))
    shapes = {f"{move}.shape": 1 for move, family in moves.items() if family == "weibull"}
    return fm.Model(moves, background={"1>3": TABLE, "2>3": TABLE}), RATES | shapes


# One for each propagator.
MODELS = [["exponential"] * 3, ["weibull", "exponential", "exponential"], ["weibull"] * 3]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("families", MODELS, ids="-".join)
def test_the_likelihood_keeps_the_backgrounds_own_terms(families, engine):
    model, params = illness_death(*families)
    rows, expected = [], 0
    for subject, (person, state, end) in enumerate(
        zip(PEOPLE, [2, 3, 1, 3, 3], [14, 2, 9, 3, 7.5], strict=True)
    ):
        rows += [(subject, 0, 1, *person), (subject, end, state, *person)]
        found, known = chances(*person, end), rate(person[0], person[1] + end, person[2] + end)
        expected += np.log(
            found[state - 1] if state < 3 else found[:2] @ [0.02 + known, 0.3 + known]
        )
    data = pd.DataFrame(rows, columns=["subject", "time", "state", "sex", "age", "dx"])
    assert model.loglik(fm.Panel(data, exact=[3]), params, engine) == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_with_every_move_seen_and_covariates_on_the_excess_alone(engine):
    model = fm.Model({"1>2": "exponential"}, covariates="x", background={"1>2": TABLE})
    data = pd.DataFrame({"subject": 1, "time": [0, 2], "state": [1, 2], "x": 1.0})
    study = fm.Panel(data.assign(sex="F", age=53, dx=1993), exact=True)
    known = rate("F", 53, 1993) + rate("F", 54, 1994)
    expected = np.log(0.2 + rate("F", 55, 1995)) - 0.4 - known  # a birthday starts the next row
    found = model.loglik(study, {"1>2.rate": 0.1, "1>2:x": np.log(2)}, engine)
    assert found == pytest.approx(expected, 1e-12)


@pytest.mark.parametrize("families", MODELS, ids="-".join)
def test_predictions_and_simulation(families):
    model, params = illness_death(*families)
    person = dict(zip(["sex", "age", "dx"], PEOPLE[0], strict=True))
    expected = chances(*PEOPLE[0], 14)
    assert_allclose(model.occupancy(params, 14, covariates=person).estimate, expected, 1e-8)
    drawn = model.simulate(params, 20_000, covariates=person, visits=[0, 14], seed=1)
    assert_allclose(np.bincount(drawn.state[drawn.time > 0])[1:] / 20_000, expected, atol=0.01)


def test_many_people_at_many_times():
    model, params = illness_death(*MODELS[2])
    people = [("M", 48 + i / 4, 1988.25) for i in range(30)]
    table, times = pd.DataFrame(people, columns=["sex", "age", "dx"]), [0, 1.5, 9, 4, 6, np.inf]
    found = model.occupancy(params, times, covariates=table).estimate.to_numpy().reshape(30, 3, -1)
    for i in (0, 11, 29):
        expected = [*(chances(*people[i], time) for time in times[:-1]), [0, 0, 1]]
        assert_allclose(found[i].T, expected, 1e-8, 1e-12)


def test_cumulative_rates_of_people_in_any_order():
    rng = np.random.default_rng(0)
    who, start = np.sort(rng.integers(0, 5, 60))[::-1], rng.integers(-8, 60, 60) / 4
    length = rng.choice([0.25, 1, 7.5, 30], 60)
    sex, age, year = (np.array(column)[who] for column in zip(*PEOPLE, strict=True))
    expected = [
        sum(rate(s, a + t, y + t) for t in np.arange(t0, t0 + span, 0.25)) / 4
        for s, a, y, t0, span in zip(sex, age, year, start, length, strict=True)
    ]
    values = 1.0 * (sex == "M"), age, year
    assert_allclose(np.exp(TABLE.family.log_cumulative(start, length, *values)), expected, 1e-13)
    tiny = TABLE.family.log_cumulative(start, np.full(60, 1e-20), *values)
    assert_allclose(tiny, np.log(1e-20) + TABLE.family.log_hazard(start, *values), 1e-13)


def test_life_expectancy_runs_past_the_tables_end():
    table = fm.LifeTable(pd.DataFrame({"age": [0, 10], "rate": [0.0, 0.2]}))
    model = fm.Model(["1>2"], background={"1>2": table})
    assert model.life_expectancy({"1>2.rate": 0}).estimate.iloc[0] == pytest.approx(15, 1e-8)
    assert_allclose(np.concatenate(table.by_age({})), [10, 0, 0.2])


@pytest.mark.parametrize("method", ["newton", "em"])
def test_a_fit_finds_the_excess_and_is_saved_whole(method, tmp_path):
    model, params = illness_death(*MODELS[1])
    rng, n = np.random.default_rng(0), 600
    people = {"sex": rng.choice(["F", "M"], n), "age": rng.uniform(45, 60, n), "dx": 1995.5}
    data = model.simulate(params, n, covariates=people, visits=[0, 2, 4, 6], exact=[3], seed=2)
    fit = model.fit(fm.Panel(data, exact=[3]), method=method)
    assert (abs(fit.params - pd.Series(params)) < 3.5 * fit.se).all()
    fit.save(tmp_path / "fit.json")
    person = {"sex": "M", "age": 50, "dx": 1991}
    again = fm.load(tmp_path / "fit.json").occupancy(9, covariates=person)
    assert_allclose(again.estimate, fit.occupancy(9, covariates=person).estimate, 1e-12)


def test_a_cross_section_finds_the_excess():
    table = fm.LifeTable(ROWS, "h", "a", "y", "sex", year_at_0="born")
    model, rng = (
        fm.Model(["1>2", "1>3", "2>3"], background={"1>3": table}),
        np.random.default_rng(0),
    )
    people = {"sex": rng.choice(["F", "M"], 20_000), "born": rng.choice([1930, 1945], 20_000)}
    truth = pd.Series(RATES) / 20
    data = model.simulate(truth, 20_000, rng.integers(20, 80, 20_000), people, seed=1)
    fit = model.fit(fm.CrossSection(data))
    assert (abs(fit.params - truth) < 3.5 * fit.se).all()
    assert (fit.se < 0.5 * truth).all()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("sex", "X", "no rows for sex 'X'"), ("sex", None, "'sex' is m"), ("dx", None, "'dx' is m")],
)
def test_someone_who_is_not_in_the_table_is_named(column, value, message):
    data = pd.DataFrame({"subject": [7, 7, 1008, 1008], "time": [0, 1] * 2, "state": [1, 2] * 2})
    data = data.assign(sex="F", age=50, dx=1990.0, start=0, to=2, status=1, **{"from": 1})
    data.loc[2:, column] = value
    people = data[1::2]
    for study in (
        fm.Panel(data),
        fm.Episodes(people, stop="time"),
        fm.EventTimes(people, 0, {2: ("status", "time")}, subject="subject"),
    ):
        with pytest.raises(fm.DataError, match=rf"subject 1008.*{message}"):
            fm.Model(["1>2"], background={"1>2": TABLE}).fit(study)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("time = time * 365", {}, "mean age is"),
        ("age = age", {"age_at_0": None}, "give age_at_0="),
        ("dx = dx - 1900", {}, "Check 'dx'"),
        ("age = age + 40", {}, None),  # the table's ends hold beyond it
    ],
)
def test_a_study_in_other_units_than_the_table_is_noticed(change, options, message):
    data = pd.DataFrame({"time": np.linspace(0.1, 3, 40), "status": 1, "age": 55, "dx": 1995})
    study = fm.EventTimes(data.assign(sex="F").eval(change), 0, {2: ("status", "time")})
    model = fm.Model(["1>2"], background={"1>2": fm.LifeTable(ROWS, **OPTIONS | options)})
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(study)
    said = [str(w.message) for w in caught if w.category is fm.DataWarning]
    assert [message in text for text in said] == ([True] if message else [])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.drop(index=4), "no rate for sex F, a 55, y 1994"),
        (ROWS.iloc[:-1], "no rate for sex M, a 70, y 2000"),
        (pd.concat([ROWS, ROWS[3:4]], ignore_index=True), "rows 3, 24.* several rates"),
        (ROWS.assign(h=-ROWS.h), "negative"),
        (ROWS.assign(h=ROWS.h.where(ROWS.index != 2)), "row 2: 'h' is missing"),
    ],
)
def test_a_faulty_table_is_refused(rows, message):
    with pytest.raises(fm.DataError, match=message):
        fm.LifeTable(rows, **OPTIONS)


def test_true_and_false_are_the_groups_1_and_0():
    table = fm.LifeTable(pd.DataFrame({"age": 0, "male": [1, 0], "rate": [0.2, 0.1]}), by="male")
    assert [table.by_age({"male": flag})[1][0] for flag in (True, False)] == pytest.approx(
        [0.2, 0.1]
    )


def test_rates_per_thousand_are_noticed():
    with pytest.warns(fm.DataWarning, match="per 1,000"):
        fm.LifeTable(ROWS.assign(h=1000 * ROWS.h), **OPTIONS)
    with pytest.raises(fm.ModelError, match="year and year_at_0 go together"):
        fm.LifeTable(ROWS, "h", "a", "y", "sex")
