"""Fits that are slow by nature, against the release whose folder FASTMSM_RELEASE names.

python benchmarks/speed_hard_cases.py          # the data of seed 0
python benchmarks/speed_hard_cases.py 1 2 3    # of other seeds
"""

import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
from speed_peers import Row

import fastmsm as fm

RECOVERY = {"1>2": 0.15, "2>1": 0.2, "2>3": 0.2, "3>2": 0.1, "1>4": 0.02, "2>4": 0.05, "3>4": 0.2}
MISREAD = ["2>1", "3>2"]
# Each side fits in a process of its own, from the DataFrame to standard errors.
FIT = """
import pickle, sys, time, warnings, fastmsm as fm
warnings.simplefilter("ignore")
model, design, columns, data = pickle.load(sys.stdin.buffer)
times = []
while len(times) < 8 and sum(times) < 3:
    began = time.process_time()
    fit = fm.Model(**model).fit(getattr(fm, design)(data, **columns), threads=1)
    times.append(time.process_time() - began)
print(min(times), fit.loglik, int(fit.converged))
"""


def _visits(rng, n, rates, slope=0.0, visits=6, covariates=1, misread=0.0):
    """Uneven visits from an age of 50 to 75. Hazards rise as exp(slope × age); deaths are dated."""
    names = [f"x{i}" for i in range(covariates)]
    model = fm.Model(dict.fromkeys(rates, "gompertz"), " + ".join(names))
    truth = {f"{move}:{name}": rng.normal(0, 0.2) for move in rates for name in names}
    for move, rate in rates.items():
        truth |= {f"{move}.rate": rate * np.exp(-65 * slope), f"{move}.shape": slope}
    ages, gaps = rng.uniform(50, 75, n), rng.uniform(0.5, 2.5, (n, visits - 1))
    data = model.simulate(
        truth,
        n,
        ages,
        {name: rng.normal(size=n) for name in names},
        rng,
        visits=np.pad(gaps.cumsum(axis=1), [(0, 0), (1, 0)]),
        exact=[dead := len(model.states)],
        entered=ages,
    )
    is_slip = data["state"].between(2, dead - 1) & (rng.random(len(data)) < misread)
    return data.assign(state=data["state"] - is_slip, first=~data["subject"].duplicated())


def recovery(rng, family, n=1500, misread=()):
    data = _visits(rng, n, RECOVERY, slope=0.04, misread=0.1 * bool(misread))
    model = {"transitions": dict.fromkeys(RECOVERY, family), "covariates": "x0", "misread": misread}
    return model, "Panel", {"exact": [4], "confirmed": "first"}, data


def nine_states(rng):
    rates = {f"{r}>{r + 1}": 0.6 for r in range(1, 8)} | {f"{r + 1}>{r}": 0.2 for r in range(1, 7)}
    rates |= {f"{r}>9": 0.04 for r in range(2, 9)}
    model = {"transitions": list(rates), "covariates": "x0 + x1 + x2"}
    return model, "Panel", {"exact": [9]}, _visits(rng, 5000, rates, visits=8, covariates=3)


def separation(rng, n=400):
    """`risk` is positive in all who have left the first state, and negative in the rest."""
    state = rng.choice([1, 2, 3], n, p=[0.6, 0.3, 0.1])
    risk = rng.uniform(0.01, 3, n) * np.where(state > 1, 1, -1)
    data = pd.DataFrame({"age": rng.uniform(40, 80, n), "state": state, "risk": risk})
    model = {"transitions": {"1>2": "weibull", "2>3": "exponential"}, "covariates": "risk"}
    return model, "CrossSection", {}, data


JOBS = {
    "recovery, Gompertz hazards, 1,500 people": lambda rng: recovery(rng, "gompertz"),
    "the same, Weibull hazards and misreading": lambda rng: recovery(rng, "weibull", 1500, MISREAD),
    "nine states, 80 parameters, 5,000 people": nine_states,
    "separation by a covariate, 400 people": separation,
    "too rich a model, 23 parameters, 150 people": lambda rng: recovery(rng, "gamma", 150, MISREAD),
}


def _fit(job, **environment):
    command, given = [sys.executable, "-c", FIT], pickle.dumps(job)
    printed = subprocess.check_output(command, input=given, env=os.environ | environment)
    return map(float, printed.split())


def rows(seed=0):
    """Seconds of processor time. Our maximum must be as high as the release's, within 0.001."""
    if not (release := os.environ.get("FASTMSM_RELEASE")):
        print("FASTMSM_RELEASE is not set, so the hard fits are not timed.", file=sys.stderr)
        return
    for what, draw in JOBS.items():
        job = draw(np.random.default_rng(seed))
        ours, reached, _ = _fit(job)
        peer, best, is_maximum = _fit(job, PYTHONPATH=release)
        if not reached > best - 1e-3:
            shortfall = f"{what}: the log-likelihood is {reached}, and the release's {best}"
            if is_maximum:
                raise SystemExit(f"{shortfall}.")
            print(f"{shortfall}, where it did not converge. There is no ratio.", file=sys.stderr)
            continue
        yield Row(f"{what}, against the release", ours, peer)


if __name__ == "__main__":
    for seed in sys.argv[1:] or [0]:
        for row in rows(int(seed)):
            print(f"{row.what}: {row.ours:.3f} s, {row.ratio:.1f} times as fast", flush=True)
