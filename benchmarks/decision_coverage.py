"""Do the intervals of overdiagnosis, and of a difference in expected time, cover the truth?

python benchmarks/decision_coverage.py [REPLICATES]

The trials' counts and the true difference come from SciPy's matrix exponential. The true
overdiagnosis is `screening_outcomes` at the true parameters, which the tests hold to algebra.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import expm

import fastmsm as fm

AGES = np.arange(110)
MORTALITY = fm.LifeTable(
    pd.DataFrame({"age": AGES, "hazard": 3e-5 * np.exp(0.092 * AGES)}), rate="hazard", age="age"
)
SCREENS = np.arange(50, 71, 2)


def trial(rng, truth, women):
    """Five rounds, two years apart. The hidden states are progressive and indolent disease."""
    onset, surfacing, missed = (truth[p] for p in ("1>2.rate", "2>3.rate", "2>1.misread"))
    indolent = truth.get("2.stayers", 0)
    q = np.zeros((4, 4))
    q[0, :3], q[1, [1, 3]] = onset * np.array([-1, 1 - indolent, indolent]), [-surfacing, surfacing]
    mix, rows = expm(50 * q)[0], []
    for age in range(50, 60, 2):
        mix = np.append(mix[:3], 0) / mix[:3].sum()
        found, mix = mix[1:3].sum() * (1 - missed), mix * [1, missed, missed, 0] @ expm(2 * q)
        detected, interval, rest = rng.multinomial(women, [found, mix[3], mix[:3].sum()])
        rows.append((age, women, detected, interval))
        women = rest
    table = pd.DataFrame(rows, columns=["time", "screened", "detected", "interval"])
    return fm.Rounds(table, follow=2)


def overdiagnosis(women, indolent=0.0):
    model = fm.Model.progressive(3, misread=["2>1"], stayers=[2] if indolent else None)
    truth = {"1>2.rate": 0.003, "2>3.rate": 0.3, "2>1.misread": 0.2}
    truth |= {"2.stayers": indolent} if indolent else {}

    def replicate(rng):
        fit = model.fit(trial(rng, truth, women), threads=1)
        return fit.screening_outcomes(SCREENS, MORTALITY).set_index("quantity").loc["overdiagnosed"]

    true = model.screening_outcomes(truth, SCREENS, MORTALITY).set_index("quantity")
    return true.estimate["overdiagnosed"], replicate


def years_well(people):
    """What treatment adds to the years spent well in the next ten, where illness can remit."""
    model = fm.Model(["1>2", "2>1", "1>3", "2>3"], covariates={"1>2": "treated", "2>3": "treated"})
    truth = {"1>2.rate": 0.25, "2>1.rate": 0.15, "1>3.rate": 0.03, "2>3.rate": 0.2}
    truth |= {"1>2:treated": -0.5, "2>3:treated": -0.2}

    def exact(treated):
        onset, death = 0.25 * np.exp(-0.5 * treated), 0.2 * np.exp(-0.2 * treated)
        q = np.array([[-onset - 0.03, onset], [0.15, -0.15 - death]])
        return np.linalg.solve(q, expm(10 * q) - np.eye(2))[0, 0]

    def replicate(rng):
        arms = {"treated": np.arange(people) % 2}
        rows = model.simulate(truth, people, visits=range(6), covariates=arms, exact=[3], seed=rng)
        fit = model.fit(fm.Panel(rows, exact=[3]), threads=1)
        table = fit.time_in_states(10, covariates={"treated": 1}, versus={"treated": 0})
        return table.query("state == '1' and contrast == 'difference'").iloc[0]

    return exact(1) - exact(0), replicate


DESIGNS = {
    "overdiagnosis, a trial of 50,000": lambda: overdiagnosis(50_000),
    "overdiagnosis, a programme of a million, 15% indolent": lambda: overdiagnosis(10**6, 0.15),
    "difference in years well, 400 people": lambda: years_well(400),
}


def main(replicates=1000):
    warnings.simplefilter("ignore", fm.IdentifiabilityWarning)  # a missing interval is a miss
    print("| quantity | truth | mean estimate | coverage of 95% intervals |\n|---|--:|--:|--:|")
    for seed, (name, design) in enumerate(DESIGNS.items()):
        truth, replicate = design()
        found = pd.DataFrame(replicate(np.random.default_rng([seed, i])) for i in range(replicates))
        covered = ((found.lower <= truth) & (truth <= found.upper)).mean()
        print(f"| {name} | {truth:.3g} | {found.estimate.mean():.3g} | {covered:.1%} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
