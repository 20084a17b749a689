"""A hundred schedules of screening, with intervals, against a simulation of them.

The simulation is what users write today. It follows 100,000 people, which is good to about 10% for
overdiagnosis, and gives no intervals. Run: python benchmarks/speed_screening.py
"""

import time
import warnings

import numpy as np
import pandas as pd
from speed_cohorts import quickest
from speed_peers import Row

import fastmsm as fm

AGES = np.arange(110)
DEATHS = pd.DataFrame({"age": AGES, "hazard": 3e-5 * np.exp(0.092 * AGES)})
SCHEDULES = [
    np.arange(first, last + 1, gap)
    for first in range(40, 55, 3)
    for last in (65, 68, 70, 72, 74)
    for gap in (1, 2, 3, 4)
]
CONSTANT = {"1>2.rate": 0.004, "1>2.shape": 1, "2>3.rate": 0.3, "2>1.misread": 0.2}
RESTARTING = CONSTANT | {"2>3.rate": 0.08, "2>3.shape": 2}


def fitted(truth):
    stay = "weibull" if "2>3.shape" in truth else "exponential"
    model = fm.Model({"1>2": "weibull", "2>3": stay}, misread=["2>1"], reset=["2>3"])
    design = {"exact": [3], "truncated": [3]}
    rows = model.simulate(truth, 6000, np.arange(6000) % 5 * 5 + 45, visits=[0, 2, 4], **design)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(fm.Panel(rows, born_in=1, **design), threads=1)


def simulated(params, n=100_000):
    """Each schedule's chance of detection, and its standard error. The rest would cost as much."""
    rng = np.random.default_rng(0)
    onset, stay = (
        (rng.exponential(size=n) / params[f"{move}.rate"]) ** (1 / params.get(f"{move}.shape", 1))
        for move in ("1>2", "2>3")
    )
    death = np.interp(rng.exponential(size=n), np.cumsum([0, *DEATHS.hazard]), np.arange(111))
    gone, chances = np.minimum(onset + stay, death), []
    for schedule in SCHEDULES:
        found = np.zeros(n, bool)
        for age in schedule:
            hidden = np.flatnonzero((onset < age) & (age < gone))
            found[hidden[rng.random(len(hidden)) > params["2>1.misread"]]] = True
        chances.append(found.sum() / (gone > schedule[0]).sum())
    return np.array(chances), np.sqrt(np.array(chances) / (gone > 55).sum())


def rows():
    mortality = fm.LifeTable(DEATHS, rate="hazard", age="age")
    for name, truth in (("a constant stay", CONSTANT), ("a restarting Weibull stay", RESTARTING)):
        fit = fitted(truth)
        found = fit.screening_outcomes(SCHEDULES, mortality).query("quantity == 'screen-detected'")
        began = time.perf_counter()
        chances, errors = simulated(fit.params)
        peer = time.perf_counter() - began
        assert (abs(found.estimate - chances) < 5 * errors).all()
        ours = quickest(lambda fit=fit: fit.screening_outcomes(SCHEDULES, mortality))
        what = f"100 schedules with intervals, {name}, over one simulation without"
        yield Row(what, ours, peer, at_most=True)


if __name__ == "__main__":
    for row in rows():
        print(f"{row.what}: {row.ours:.2f} s against {row.peer:.2f} s")
