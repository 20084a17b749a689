"""The Aalen-Johansen estimate against algebra, R's survival and mstate, and simulation."""

import numpy as np
import pandas as pd
import pytest
from cases import peer_data, reference
from numpy.testing import assert_allclose

import fastmsm as fm

COLUMNS = ["subject", "start", "stop", "from", "to", "status"]
MODEL = fm.Model(["1>2", "2>1", "1>3", "2>3"])
RATES = {"1>2.rate": 0.4, "2>1.rate": 0.3, "1>3.rate": 0.1, "2>3.rate": 0.5}


def episodes(*rows, **options):
    return fm.Episodes(pd.DataFrame(rows, columns=COLUMNS), **options)


def wide(table, column="estimate"):
    return table.pivot(index="time", columns="state", values=column).to_numpy()


def test_kaplan_meier_with_ties_censoring_and_delayed_entry():
    rows = [(0, 1, 1), (0, 1, 1), (0, 1, 0), (0, 3, 1), (1, 3, 0), (2, 4, 0)]
    study = episodes(*((i, a, b, 1, 2, d) for i, (a, b, d) in enumerate(rows)))
    table = fm.aalen_johansen(study, [0.5, 1, 3, 4, 4.5])
    assert list(table) == ["state", "time", "estimate", "se", "lower", "upper"]
    assert_allclose(wide(table)[:, 0], [1, 1 / 2, 1 / 3, 1 / 3, np.nan])
    greenwood = (2 / (4 * 2) + 1 / (3 * 2)) ** 0.5 / 3
    assert_allclose(wide(table, "se")[:3], np.outer([0, 0.25, greenwood], [1, 1]), atol=1e-15)
    assert_allclose(wide(fm.aalen_johansen(study, 3, start=1))[0], [2 / 3, 1 / 3])


def test_moves_at_one_time_take_turns():
    study = episodes(
        (1, 0, 2, 1, 2, 1), (1, 2, 2, 2, 3, 1), (2, 0, 1, 1, 2, 1), (2, 1, 5, 2, 3, 0),
        (3, 0, 5, 1, 2, 0), (4, 0, 0, 1, 3, 1), (5, 3, 3, 1, 3, 1),
    )  # fmt: skip
    expected = [[3 / 4, 0, 1 / 4], [1 / 4, 1 / 4, 1 / 2], [1 / 4, 1 / 4, 1 / 2]]
    assert_allclose(wide(fm.aalen_johansen(study, [0, 2, 4])), expected)


def test_without_censoring_it_is_the_shares_with_their_binomial_errors():
    data = pd.concat(
        MODEL.simulate(RATES, 100, visits=[0, 9], exact=True, born_in=s, seed=s).assign(
            subject=lambda d, s=s: d.subject + 1000 * s
        )
        for s in (1, 2)
    )
    table = fm.aalen_johansen(fm.Panel(data, exact=True), [0, 2])
    shares = data[data.time <= 2].groupby("subject").state.last().value_counts(normalize=True)
    assert_allclose(wide(table), [[0.5, 0.5, 0], shares.sort_index()], atol=1e-12)
    assert_allclose(table.se, (table.estimate * (1 - table.estimate) / 200) ** 0.5, atol=1e-9)


def test_weights_and_groups():
    data = MODEL.simulate(RATES, 60, ages=(0, 1), visits=[0, 4], exact=True)
    data = data[data.duplicated("subject", keep=False)]
    data = data.assign(arm=data.subject % 2, w=1 + data.subject % 3)
    copies = pd.concat(
        data[data.w > k].assign(subject=lambda d, k=k: d.subject + 100 * k) for k in range(3)
    )
    options = {"times": [2, 3], "start": 1}
    weighted = fm.aalen_johansen(fm.Panel(data, exact=True, weight="w"), by="arm", **options)
    alone = fm.aalen_johansen(fm.Panel(copies[copies.arm == 1], exact=True), **options)
    assert_allclose(weighted[weighted.arm == 1].iloc[:, 3:], alone.iloc[:, 2:], atol=1e-12)
    halved = fm.aalen_johansen(fm.Panel(data.assign(w=0.5), exact=True, weight="w"), **options)
    plain = fm.aalen_johansen(fm.Panel(data, exact=True), **options)
    assert_allclose(halved.iloc[:, 2:], plain.iloc[:, 2:], atol=1e-12)


def test_undated_moves_are_refused():
    with pytest.raises(fm.DataError, match="needs the date of every move"):
        fm.aalen_johansen(
            fm.Panel(MODEL.simulate(RATES, 50, visits=[0, 1, 2], exact=[3]), exact=[3]), 1
        )


def test_mgus2_as_in_r():
    known = reference("summaries")["aalen_johansen"]
    table = fm.aalen_johansen(fm.Episodes(peer_data("mgus2"), "id"), known["times"])
    assert_allclose(wide(table), known["occupancy"], rtol=1e-10)
    assert_allclose(wide(table, "se"), known["se_greenwood"], rtol=1e-9)
    events = {3: ("death", "futime"), 2: ("pstat", "ptime")}
    months = 12 * np.array(known["times"])
    table = fm.aalen_johansen(fm.EventTimes(peer_data("mgus2_wide"), events=events), months)
    assert_allclose(wide(table), known["occupancy"], rtol=1e-10)
