"""A formula gives the columns that it says, against the same columns worked out beforehand."""

import numpy as np
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm.io import Table
from fastmsm.model.covariates import learn_coding

RNG = np.random.default_rng(3)
PEOPLE = pd.DataFrame(
    {"age": RNG.uniform(40, 80, 600), "x": RNG.integers(0, 2, 600), "bmi": RNG.normal(26, 4, 600)}
).assign(state=lambda p: 1 + (RNG.random(600) < 0.2 + 0.2 * p.x + 0.01 * (p.bmi - 26)))
X, AGE, BMI = (PEOPLE[name].to_numpy() for name in ("x", "age", "bmi"))


def columns(formula, people=PEOPLE):
    return learn_coding([formula], Table(people))[1]


def fit(formula, people=PEOPLE):
    return fm.Model(["1>2"], formula).fit(fm.CrossSection(people))


@pytest.mark.parametrize(
    "name", ["Treatment", "Sum", "Diff", "Poly", "Helmert", "C", "I", "np", "log", "scale", "contr"]
)
def test_a_column_may_have_the_name_of_a_function(name):
    people = PEOPLE.rename(columns={"x": name})
    np.testing.assert_array_equal(columns(f"C({name})", people), [X])
    np.testing.assert_array_equal(columns(f"I(2 * {name})", people), [2 * X])
    np.testing.assert_array_equal(columns(f"C({name}, Treatment(1))", people), [1 - X])
    np.testing.assert_array_equal(columns(f"C({name}, contr.sum)", people), [1 - 2 * X])
    found = columns(f"{name} + np.log(age) + log(bmi) + scale({name})", people)
    np.testing.assert_allclose(found, [X, np.log(AGE), np.log(BMI), (X - X.mean()) / X.std(ddof=1)])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I((x > 0) + (age > 65))", 1 * (X > 0) + (AGE > 65)),
        ("I((x > 0) - (age > 65))", 1 * (X > 0) - (AGE > 65)),
        ("I(-(x > 0) + (x > 0) * (age > 65))", (X > 0) * (1 * (AGE > 65) - 1)),
        ("I((x > 0) + (age > 65) + (bmi > 30) >= 2)", 1 * X + (AGE > 65) + (BMI > 30) >= 2),
        ("I(((x > 0) | (age > 65)) & ~(bmi > 30))", ((X > 0) | (AGE > 65)) & (BMI <= 30)),
        ("np.exp(x > 0)", np.exp(X)),
        ("I(x in [1, 5])", X),
        ("np.where(age > 60, 'old', 'young')", AGE <= 60),
    ],
)
def test_conditions_are_zero_and_one(formula, expected):
    np.testing.assert_array_equal(columns(formula), [expected])


@pytest.mark.parametrize(
    "formula",
    [
        "I(center(age) * center(age))",
        "I(scale(age) + scale(age) ** 2)",
        "center(center(age) * center(age))",
        "I(center(`a b`) * center(a_b))",
        "I(center(`a b`) * a_b) + bs(`a b`, df=4)",
    ],
)
def test_every_transform_keeps_its_constants(formula):
    people = PEOPLE.assign(**{"a b": AGE, "a_b": BMI})
    coding, z = learn_coding([formula], Table(people))
    np.testing.assert_allclose(coding.encode(Table(people[5:6])), z[:, 5:6], rtol=1e-13)


def test_names_that_look_alike_have_their_own_centres():
    found = columns("I(center(`a b`) * center(a_b))", PEOPLE.assign(**{"a b": AGE, "a_b": BMI}))
    np.testing.assert_allclose(found, [(AGE - AGE.mean()) * (BMI - BMI.mean())])


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("cr(bmi, df=4)", "cr(bmi, df=3, constraints='center')"),
        ("cr(bmi, df=3) * x", "cr(bmi, df=2, constraints='center') * x"),
        ("cc(bmi, df=3)", "cc(bmi, df=2, constraints='center')"),
        ("cr(bmi, df=3) + bmi", "cr(bmi, df=2, constraints='center')"),
        ("bs(bmi, df=2, degree=1, include_intercept=True)", "bmi"),
    ],
)
def test_a_basis_may_span_the_constant(formula, same):
    found, expected = fit(formula), fit(same)
    assert (found.unidentified, found.n_parameters) == ([], expected.n_parameters)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "*".join(f"v{i}" for i in range(40)),
        f"({'+'.join(f'v{i}' for i in range(40))}) ** 12",
        ":".join(f"C(v{i})" for i in range(40)),
        "C(age):C(bmi):C(x)",
        "poly(age, 50):poly(bmi, 50)",
    ],
)
def test_too_many_columns_are_refused_before_they_are_made(formula):
    people = PEOPLE.assign(**{f"v{i}": np.roll(X, i) for i in range(40)})
    with pytest.raises(fm.ModelError, match="2000"):
        fit(formula, people)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(x > 0 & age > 65)", r"\(x > 0\) & \(age > 65\)"),
        ("I(x & age)", "in brackets"),
        ("poly(x, 2)", "too few different values"),
    ],
)
def test_what_would_mislead_is_refused(formula, message):
    with pytest.raises(fm.ModelError, match=message):
        fit(formula)


def test_a_bare_power_is_warned_of():
    for formula in "age + age**2", "log(age)^2", "age * age", "x + center(age):center(age)":
        with pytest.warns(fm.DataWarning, match=r"I\(age \*\* 2\)"):
            fm.Model(["1>2"], formula)
    fm.Model(["1>2"], "(age + x)**2 + I(np.log(age) ** 2) + `m^2` + {bmi**2}")
    fm.Model(["1>2"], "x:x2 + log(x):log(age) + I(age * age) + `a b`:`a c` + age:page")


def test_a_bare_multiplier_is_warned_of():
    with pytest.warns(fm.DataWarning, match=r"I\(10 \* age\)"):
        fm.Model(["1>2"], "x + 10:age")


def test_a_new_level_of_a_computed_factor_is_refused():
    with pytest.raises(fm.ModelError, match="no level 9"):
        fit("C(np.floor(age / 10))").survival([1], covariates={"age": 95})


@pytest.mark.parametrize("blank", ["-", "?", "--"])
def test_a_mark_for_missing_is_not_a_level_in_silence(blank):
    people = PEOPLE.assign(sex=np.where(AGE < 45, blank, np.where(X, "F", "M")))
    with pytest.warns(fm.DataWarning, match="If it means missing"):
        fit("sex", people)


@pytest.mark.parametrize("slip", ["female", "Female.", "Ｆｅｍａｌｅ", "Fe male"])
def test_a_level_spelled_in_two_ways_is_warned_of(slip):
    with pytest.warns(fm.DataWarning, match="differ only in letter case"):
        fit("sex", PEOPLE.assign(sex=np.where(AGE < 45, slip, np.where(X, "Female", "Male"))))


def test_minus_is_a_level_beside_plus():
    assert fit("er", PEOPLE.assign(er=np.where(X, "+", "-"))).loglik == pytest.approx(
        fit("x").loglik
    )


@pytest.mark.parametrize("formula", ["class", "C(class)", "C(`class`)", "(I(class * 1) + class)"])
def test_a_column_may_have_the_name_of_a_keyword(formula):
    assert (columns(formula, PEOPLE.rename(columns={"x": "class"})) == X).all()


@pytest.mark.parametrize(
    ("name", "code"), [("x", 9), ("bmi", 999), ("bmi", -99), ("bmi", 99.9), ("age", 999)]
)
def test_a_code_for_not_known_is_not_a_number_in_silence(name, code):
    people = PEOPLE.assign(**{name: PEOPLE[name].mask(AGE < 45, code)})
    with pytest.warns(fm.DataWarning, match=f"'{code}.*'{name}'.*not known"):
        fit(None if name == "age" else name, people)


def test_nines_within_reach_of_the_other_values_are_values():
    fit("x + bmi + n", PEOPLE.assign(x=2 * X - 1, bmi=(BMI * 4).clip(0, 99), n=AGE // 4 % 10))
    few = pd.DataFrame({"age": 1, "state": [1, 2, 1, 2], "z": [-1, 0.3, 0.4, 0.5]})
    fm.Model(["1>2"], "z").loglik(fm.CrossSection(few), {"1>2.rate": 1, "1>2:z": 1})


def test_dates_are_not_levels():
    days = pd.Timestamp("2010-01-01") + pd.to_timedelta(AGE.round(1) * 10, "D")
    with pytest.raises(fm.DataError, match="'day' holds dates"):
        fit("day", PEOPLE.assign(day=days.strftime("%Y-%m-%d")))
