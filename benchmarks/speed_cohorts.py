"""The simulated cohorts that speed is measured on, and the clock."""

import time

import numpy as np

import fastmsm as fm

# Each puts about half of the people past the first state, where a subject costs an integral.
ONSETS = {
    "exponential": {"1>2.rate": 0.015},
    "weibull": {"1>2.rate": 2e-4, "1>2.shape": 2.1},
    "loglogistic": {"1>2.rate": 1e-4, "1>2.shape": 2.4},
    "gamma": {"1>2.rate": 0.05, "1>2.shape": 2.6},
}


def cohort(n, onset="weibull", k=3, covariates=1):
    """A model, its truth and n people who all differ, in age and in covariates on every move."""
    names = [f"z{i}" for i in range(covariates)]
    model = fm.Model.progressive(k, onset, " + ".join(names))
    truth = ONSETS[onset] | {f"{r}>{r + 1}.rate": 0.02 * r for r in range(2, k)}
    truth |= {f"{r}>{r + 1}:{z}": 0.3 / covariates**0.5 for r in range(1, k) for z in names}
    draws = dict.fromkeys(names, lambda rng, size: rng.normal(size=size))
    return model, truth, model.simulate(truth, n, covariates=draws)


def nine_states(n=20_000):
    """A panel with recovery: 20 transitions, each with 3 covariates, and up to 6 visits."""
    moves = [f"{r}>{r + 1}" for r in range(1, 8)] + [f"{r + 1}>{r}" for r in range(1, 6)]
    moves += [f"{r}>9" for r in range(1, 9)]
    model, rng = fm.Model(moves, "a + b + c"), np.random.default_rng(0)
    truth = {f"{m}.rate": 0.04 if m.endswith("9") else rng.uniform(0.2, 0.5) for m in moves}
    truth |= {f"{move}:{z}": rng.normal(0, 0.2) for move in moves for z in "abc"}
    covariates = {"a": rng.normal(size=n), "b": rng.integers(0, 2, n), "c": rng.uniform(-1, 1, n)}
    visits = rng.uniform(1, 3, (n, 6)).cumsum(axis=1) - 1
    data = model.simulate(truth, n, covariates=covariates, visits=visits, exact=[9], truncated=[9])
    return model, truth, data


def quickest(*calls, rounds=5):
    """Each call's least time in seconds. They take turns, so that a busy spell hits all alike."""
    best = [np.inf] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            began = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - began)
    return best if len(calls) > 1 else best[0]
