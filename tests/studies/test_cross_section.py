"""Each form of cross-section against the closed forms of a three-state model."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import PRINTED_FRACTIONS, colorectal

import fastmsm as fm

MODEL = fm.Model.progressive(3)
PARAMS = {"1>2.rate": 0.02, "2>3.rate": 0.05}
COUNTS = ["S1", "S2", "S3"]
DATA = pd.DataFrame(
    {"age": [70, 30, 55.5], "S1": [2, 9, 4], "S2": [3, 0, 1], "S3": [5, 1, 0], "U": [1, 2, 0]}
)
N = DATA[COUNTS].to_numpy()
WELL = np.exp(-0.02 * DATA.age.to_numpy())
HIDDEN = 0.02 / 0.03 * (WELL - np.exp(-0.05 * DATA.age.to_numpy()))
P = np.column_stack([WELL, HIDDEN, 1 - WELL - HIDDEN])


def loglik(data=DATA, model=MODEL, params=PARAMS, **options):
    study = fm.CrossSection(
        data, **({"counts": COUNTS} if "state" not in options else {}) | options
    )
    compiled = model.loglik(study, params)
    assert model.loglik(study, params, engine="reference") == pytest.approx(compiled, abs=1e-9)
    return pytest.approx(compiled, abs=1e-10)


def shares(values):
    return values / values.sum(axis=1, keepdims=True)


def test_counts_people_and_weights_are_one_likelihood():
    expected = (N * np.log(P)).sum()
    long = DATA.melt("age", COUNTS, "state", "n").replace({"S1": 1, "S2": "2", "S3": 3.0})
    assert loglik() == expected
    assert loglik(counts={3: "S3", "1": "s1", 2.0: "S2"}) == expected
    assert loglik(pl.DataFrame(DATA.to_dict("list"))) == expected
    assert loglik(long, state="state", weight="n") == expected
    assert loglik(long.loc[long.index.repeat(long.n)], state="state") == expected


def test_sampling_fractions_as_numbers_or_columns():
    assert loglik(sampling=[0.1, 0.5, 1]) == (N * np.log(shares(P * [0.1, 0.5, 1]))).sum()
    by_row = np.array([[0.1, 0.5, 1], [0.3, 0.5, 1], [0.9, 0.5, 1]])
    found = loglik(DATA.assign(f=by_row[:, 0]), sampling={3: 1, 1: "f", 2: 0.5})
    assert found == (N * np.log(shares(P * by_row))).sum()


def test_truncation():
    expected = (N[:, :2] * np.log(shares(P[:, :2]))).sum()
    assert loglik(DATA.assign(S3=0), truncated=[3]) == expected
    assert loglik(counts=COUNTS[:2], truncated=3) == expected
    assert loglik(DATA.assign(S3=0), sampling=[1, 1, 0]) == expected


@pytest.mark.parametrize(
    "options",
    [
        {"censored": {"U": [2, 3]}},
        {"censored": {"U": [2, 3]}, "counts": [*COUNTS, "U"]},
        {"censored": {99: [2, 3]}, "counts": [*COUNTS, "U"]},
        {"censored": {99: [2, 3]}, "counts": {1: "S1", 2: "S2", 3: "S3", 99: "U"}},
    ],
)
def test_people_in_one_of_several_states(options):
    sampled = shares(P * [0.2, 0.5, 1])
    expected = (N * np.log(sampled)).sum() + DATA.U @ np.log(1 - sampled[:, 0])
    assert loglik(sampling=[0.2, 0.5, 1], **options) == expected


def test_misread_states_with_truncation():
    model = fm.Model.progressive(3, misread=["2>1"])
    read = shares(P[:, :2]) @ [[1, 0], [0.25, 0.75]]
    found = loglik(DATA.assign(S3=0), model, PARAMS | {"2>1.misread": 0.25}, truncated=[3])
    assert found == (N[:, :2] * np.log(read)).sum()


def test_a_transform_may_merge_states_and_use_the_order_of_rows():
    missed = np.array([0.1, 0.2, 0.3])

    def positive_or_not(p):
        found = (1 - missed) * (p[:, 1] + p[:, 2])
        return np.column_stack([1 - found, found])

    expected = (N[:, :2] * np.log(positive_or_not(P))).sum()
    assert loglik(counts=["S1", "S2"], transform=positive_or_not) == expected


def test_a_transform_that_samples_gives_the_reference_fit():
    model, _, known = colorectal()
    study = fm.CrossSection(
        fm.datasets.colorectal(), "AGE", COUNTS, transform=lambda p: shares(p * PRINTED_FRACTIONS)
    )
    fit = model.fit(study)
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    assert dict(fit.se) == pytest.approx(known["se"], rel=1e-3)


def test_age_zero_in_the_first_state_adds_nothing():
    model, study, known = colorectal()
    newborn = pd.DataFrame({"AGE": [0], "S1": [5], "S2": [0], "S3": [0], "XN": [5]})
    study = colorectal(data=pd.concat([fm.datasets.colorectal(), newborn]))[1]
    assert model.fit(study).loglik == pytest.approx(known["loglik"], abs=1e-6)


def test_later_changes_to_the_frame_do_not_reach_the_study():
    data = DATA.astype(float)
    study = fm.CrossSection(data, counts=COUNTS)
    data.loc[0, ["age", "S1"]] = 1
    assert MODEL.loglik(study, PARAMS) == pytest.approx((N * np.log(P)).sum())


def test_rows_with_a_missing_state_are_told():
    data = pd.DataFrame({"age": [30, 40, 50], "state": [1, None, 1], "unused": [None, 1, None]})
    with pytest.warns(fm.DataWarning, match=r"1 row is left out.*row 1"):
        assert MODEL.loglik(fm.CrossSection(data), PARAMS) == pytest.approx(-0.02 * 80)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"age": [70, -1, 5]}, {}, "row 1: the age.*negative"),
        ({"age": [70, 1, None]}, {}, "row 2: the age.*missing"),
        ({"age": [0, 1, 2]}, {}, "row 0: state 2.*age 0"),
        ({"S2": [3, -1, 1]}, {}, "row 1: the count in 'S2' is negative"),
        ({"S2": [3, None, 1]}, {}, "row 1: the count in 'S2' is missing"),
        ({"XN": [10, 11, 5]}, {"total": "XN"}, "row 1: .*add up to 10, but 'XN' is 11"),
        ({}, {"age": "years"}, "no column 'years'"),
        ({}, {"counts": ["S1", "S2"]}, "2 columns.*3 states"),
        ({}, {"counts": ["S1", "S2", "S2"]}, "twice"),
        ({}, {"counts": {1: "S1", 2: "S2", 7: "S3"}}, "no state '7'"),
        ({}, {"counts": {1: "S1", 2: "S2"}}, "no column for state 3"),
        ({}, {"counts": {1: "S1", 2: "S2"}, "sampling": [1, 0.5, 0.5]}, "no column for state 3"),
        ({}, {"counts": None}, "either counts"),
        ({}, {"sampling": [0.1, 1.5, 1]}, "1.5"),
        ({}, {"sampling": [0.1, np.nan, 1]}, "nan"),
        ({}, {"sampling": [0.1, 0.2]}, "each of the model's 3 states"),
        ({"f": [0.1, 2, 1]}, {"sampling": ["f", 1, 1]}, "row 1: .*over 1"),
        ({}, {"sampling": [1, 0, 1]}, "rows 0, 2: state 2 is counted"),
        ({}, {"truncated": [3]}, "rows 0, 1: state 3 is counted, but it is truncated"),
        ({}, {"truncated": [4]}, "no state '4'"),
        ({}, {"born_in": 2}, "state 1 is counted, but the model has no route"),
        ({"s": [1, 2, 8]}, {"counts": None, "state": "s"}, "row 2: '8'"),
        ({}, {"transform": lambda p: p[:, :2]}, r"shape \(3, 2\)"),
        ({}, {"transform": lambda p: p * 0.5}, "row 0: .*add up to 1"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises((fm.DataError, fm.ModelError), match=message):
        MODEL.fit(fm.CrossSection(DATA.assign(**change), **{"counts": COUNTS} | options))


def test_an_error_in_a_file_names_its_line(tmp_path):
    path = tmp_path / "screening.csv"
    DATA.assign(age=[70, -30, 55]).to_csv(path, index=False)
    with pytest.raises(fm.DataError, match=r"screening\.csv, line 3: the age"):
        fm.CrossSection(path, counts=COUNTS)


def test_a_frame_is_not_a_study():
    with pytest.raises(fm.DataError, match="CrossSection"):
        MODEL.fit(DATA)


def test_fits_through_different_transforms_are_not_compared():
    model = fm.Model(["1>2"])
    data = model.simulate({"1>2.rate": 0.2}, 300, ages=(1, 9), seed=0)
    fits = [
        model.fit(fm.CrossSection(data, transform=lambda p, e=e: (1 - 2 * e) * p + e))
        for e in (0.01, 0.01, 0.05)
    ]
    assert len(fm.compare(*fits[:2])) == 2
    with pytest.warns(fm.DataWarning, match="differ in kind .transform"):
        fm.compare(*fits[1:])
