"""Smoothed states and likeliest histories, against a listing of every possible history."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from cases import cirrhosis, fit_ignoring_dropped_rows
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import fastmsm as fm
from fastmsm._kernels import decode
from fastmsm.inference import hidden_states
from fastmsm.reference import decode as reference_decode

RATES = {(0, 1): 0.4, (1, 0): 0.25, (0, 2): 0.05, (1, 2): 0.3}
EFFECT = 0.7  # of z, on 1>2
READ_AS = np.array([[0.85, 0.15, 0], [0.3, 0.7, 0], [0, 0, 1]])
PARAMS = {f"{r + 1}>{s + 1}.rate": rate for (r, s), rate in RATES.items()}
PARAMS |= {"1>2:z": EFFECT, "1>2.misread": 0.15, "2>1.misread": 0.3}
MODEL = fm.Model(["1>2", "2>1", "1>3", "2>3"], {"1>2": "z"}, misread=["1>2", "2>1"])
MEANINGS = {1: [0], 2: [1], 3: [2], 99: [0, 1], 98: [1, 2]}


def generator(z):
    q = np.zeros((3, 3))
    for move, rate in RATES.items():
        q[move] = rate * np.exp(EFFECT * z * (move == (0, 1)))
    return q - np.diag(q.sum(axis=1))


def link(length, z, code, exact):
    q = generator(z)
    moves = q - np.diag(q.diagonal())
    if exact is True:
        return np.diag(np.exp(q.diagonal() * length)) @ (np.eye(3) + moves)
    return expm(q * length) @ (moves if code in exact else np.eye(3))


def every_history(rows, born_in=None, initial=None, exact=(), truncated=(), truncated_at=""):
    """Each sequence of true states, and its chance given one subject's rows."""
    time, code, z, sure = (rows[name].to_numpy() for name in ("time", "state", "z", "sure"))
    seen = [
        (np.eye(3) if confirmed else READ_AS)[:, MEANINGS[recorded]].sum(axis=1)
        for recorded, confirmed in zip(code, sure, strict=True)
    ]
    for i in range(len(rows) if truncated_at == "every" else 1):
        seen[i][[state - 1 for state in truncated]] = 0
    first = np.array([1, 1, 1] if initial is None else initial)
    if born_in:
        first = link(time[0], z[0], code[0], exact)[born_in - 1]
    links = [link(time[i] - time[i - 1], z[i - 1], code[i], exact) for i in range(1, len(rows))]
    histories = np.array(list(product(range(3), repeat=len(rows))))
    chances = (first * seen[0])[histories[:, 0]]
    for i, matrix in enumerate(links, 1):
        chances = chances * (matrix * seen[i])[histories[:, i - 1], histories[:, i]]
    return histories, chances / chances.sum()


def awkward_rows(last_codes, first_is_sure, seed=3):
    rng, rows = np.random.default_rng(seed), []
    for subject in "abcdefghijkl":
        n = rng.integers(2, 7)
        codes = [*rng.choice([1, 2], 1), *rng.choice([1, 1, 2, 2, 99], n - 2)]
        codes.append(rng.choice(last_codes))
        sure = rng.random(n) < 0.2
        sure[0] |= first_is_sure
        times = rng.uniform(0.2, 1.5, n).cumsum()
        rows += zip([subject] * n, times, codes, rng.normal(size=n), sure, strict=True)
    data = pd.DataFrame(rows, columns=["subject", "time", "state", "z", "sure"])
    return data.sample(frac=1, random_state=1).rename(index="row {}".format)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exact": [3]},
        {"exact": True},
        {"initial": [0.6, 0.3, 0.1], "exact": [3]},
        {"initial": [0.6, 0.4, 0], "exact": True},
        {"initial": "estimate"},
        {"born_in": 1, "exact": [3]},
        {"born_in": 2, "truncated": [3]},
        {"born_in": 1, "truncated": [3], "truncated_at": "every"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:With exact=True, the code")
def test_decoding_matches_a_listing_of_every_history(options, engine, monkeypatch):
    monkeypatch.setattr(hidden_states, "_CELLS", 100)  # several runs of chains
    last_codes = [1, 2, 98] if "truncated_at" in options else [1, 2, 3, 3, 98]
    data = awkward_rows(last_codes, not options.keys() & {"initial", "born_in"})
    study = fm.Panel(data, censored={99: [1, 2], 98: [2, 3]}, confirmed="sure", **options)
    fixed = PARAMS
    if options.get("initial") == "estimate":
        fixed, options = PARAMS | {"2.initial": 0.35}, {"initial": [0.65, 0.35, 0]}
    fit = MODEL.fit(study, fixed=fixed, engine=engine)
    smoothed, likeliest = fit.smoothed_states(), fit.viterbi()

    assert list(smoothed) == ["subject", "time", "recorded", "1", "2", "3"]
    for table in (smoothed, likeliest):
        assert table.index.equals(data.index)
        assert list(table.subject) == list(data.subject)
        assert list(table.time) == list(data.time)
        assert list(table.recorded) == list(data.state.astype(str))
    for _, rows in data.sort_values("time").groupby("subject"):
        histories, chances = every_history(rows, **options)
        expected = np.einsum("h,his->is", chances, np.eye(3)[histories])
        np.testing.assert_allclose(smoothed.loc[rows.index, ["1", "2", "3"]], expected, atol=1e-10)
        assert list(likeliest.state[rows.index].astype(int) - 1) == list(
            histories[chances.argmax()]
        )


def test_a_false_negative_under_a_weibull_onset_is_found_by_bayes_rule():
    model = fm.Model({"1>2": "weibull"}, misread=["2>1"])
    data = pd.DataFrame({"subject": 1, "time": [2.0, 3.0], "state": [1, 2]})
    fixed = {"1>2.rate": 0.1, "1>2.shape": 2, "2>1.misread": 0.25}
    fit = model.fit(fm.Panel(data, born_in=1), fixed=fixed)
    missed, later = (1 - np.exp(-0.4)) * 0.25, np.exp(-0.4) - np.exp(-0.9)
    np.testing.assert_allclose(fit.smoothed_states()["2"], [missed / (missed + later), 1])


def test_a_long_history_does_not_underflow():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": np.arange(20_000.0), "state": rng.choice([1, 2], 20_000)})
    data = data.assign(subject=1, z=0.0, sure=False)
    fit = MODEL.fit(fm.Panel(data, initial=[0.5, 0.5, 0]), fixed=PARAMS)
    assert fit.loglik < -10_000
    # The chain forgets: rows far away say nothing, so a short stretch gives the same answer.
    near = MODEL.fit(fm.Panel(data[9_950:10_050], initial=[0.5, 0.5, 0]), fixed=PARAMS)
    pd.testing.assert_frame_equal(
        fit.smoothed_states().loc[9_990:10_010], near.smoothed_states().loc[9_990:10_010]
    )
    assert fit.viterbi().loc[9_990:10_010].equals(near.viterbi().loc[9_990:10_010])


@pytest.mark.parametrize("engine", [decode, reference_decode])
def test_a_state_that_falls_far_behind_can_still_be_the_only_one_left(engine):
    links = np.tile([[-10.0, -10.0], [-np.inf, 0.0]], (500, 1, 1))
    links[-1, :, 1] = -np.inf
    arguments = np.array([0, 500], np.int32), np.array([[0.0, -np.inf]]), links
    np.testing.assert_allclose(engine.smooth(*arguments)[:, 0], 1)
    assert not engine.likeliest(*arguments).any()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 5), st.lists(st.integers(1, 6), min_size=1))
def test_the_engines_agree_even_on_impossible_chains(seed, k, lengths):
    rng = np.random.default_rng(seed)
    offsets = np.cumsum([0, *lengths], dtype=np.int32)
    links = 5 * rng.normal(size=(offsets[-1], k, k))
    links[rng.random(links.shape) < 0.4] = -np.inf
    arguments = offsets, rng.normal(size=(len(lengths), k)), links
    np.testing.assert_allclose(
        decode.smooth(*arguments), reference_decode.smooth(*arguments), atol=1e-12
    )
    np.testing.assert_equal(decode.likeliest(*arguments), reference_decode.likeliest(*arguments))


@pytest.mark.filterwarnings("ignore:The move Well>Ill rests on")
def test_known_states_come_back_as_they_are_without_the_rows_that_were_left_out():
    data = pd.DataFrame(
        {
            "subject": [2, 1, 3, 1, 2, 2],
            "time": [1, 2, 0, 0, 0, np.nan],
            "state": ["Well", "Ill", "Well", "Well", "Well", "Ill"],
        },
        index=[7, 7, 8, 9, 10, 11],
    )
    fit = fit_ignoring_dropped_rows(fm.Model(["Well>Ill"]), fm.Panel(data))
    assert list(fit.viterbi().index) == [7, 7, 9, 10]
    assert list(fit.viterbi().state) == ["Well", "Ill", "Well", "Well"]
    assert list(fit.smoothed_states().Ill) == [0, 1, 0, 0]


def test_other_studies_are_refused():
    model, study, _ = cirrhosis("constant")
    with pytest.raises(fm.ModelError, match=r"viterbi\(\) is for a Panel, not for Paths"):
        model.fit(study).viterbi()
