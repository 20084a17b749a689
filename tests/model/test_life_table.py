"""Background hazards, against sums over the table's cells that are worked out here."""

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
    drawn = model.simulate(params, 20_000, 14, covariates=person, seed=1)
    assert_allclose(np.bincount(drawn.state)[1:] / 20_000, expected, atol=0.01)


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


def test_someone_who_is_not_in_the_table_is_named():
    data = pd.DataFrame({"subject": [7, 7, 1008, 1008], "time": [0, 1] * 2, "state": [1, 2] * 2})
    data = data.assign(sex=["F", "F", "X", "X"], age=50, dx=1990)
    with pytest.raises(fm.DataError, match=r"1008.*no rows for sex 'X'"):
        illness_death(*MODELS[0])[0].fit(fm.Panel(data))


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


def test_rates_per_thousand_are_noticed():
    with pytest.warns(fm.DataWarning, match="per 1,000"):
        fm.LifeTable(ROWS.assign(h=1000 * ROWS.h), **OPTIONS)
    with pytest.raises(fm.ModelError, match="year and year_at_0 go together"):
        fm.LifeTable(ROWS, "h", "a", "y", "sex")
