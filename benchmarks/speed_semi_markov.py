"""Clocks that restart: against the same work with no restart, and how the cost grows.

python benchmarks/speed_semi_markov.py
"""

import sys
import warnings

import numpy as np
from speed_cohorts import cohort, quickest
from speed_peers import Row, agree, cases, peer_data_folder

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import bind

EXAMINATIONS = 10**6
SUBJECTS = 1000


def _cav():
    case, data = cases.reference("fits-reset")["cav.weibull"], cases.peer_data("cav_smms")
    model, markov = fm.Model(**case["model"]), fm.Model(case["model"]["transitions"])

    def whole_fit(model):
        with warnings.catch_warnings(action="ignore"):  # of the second maximum
            return model.fit(fm.Panel(data, exact=[4]), threads=1)

    fit = whole_fit(model)
    agree(fit.loglik, case["loglik_at_least"], 1e-3)
    seconds = quickest(lambda: whole_fit(model).se, lambda: whole_fit(markov).se)
    yield Row(
        "cav, five restarting Weibull hazards: fit, over that with no restart", *seconds, True
    )

    ours, nested = (bind(fm.Panel(data, exact=[4]), model, e, 1) for e in ("compiled", "reference"))
    x = ours.parameters.read(fit.params)[None]
    agree(ours.score(x, Order.VALUE).loglik, nested.score(x, Order.VALUE).loglik, 1e-6)
    seconds = quickest(lambda: ours.score(x, Order.VALUE), rounds=30)
    peer = quickest(lambda: nested.score(x, Order.VALUE), rounds=1)
    yield Row("that log-likelihood, against nested integrals in the reference", seconds, peer)


def _examinations():
    markov, truth, _ = cohort(10)
    model = fm.Model({"1>2": "weibull", "2>3": "weibull"}, "z0", reset=["2>3"])
    truth |= {"2>3.rate": 0.008, "2>3.shape": 1.5}
    draws = {"z0": lambda rng, size: rng.normal(size=size)}
    data = model.simulate(truth, EXAMINATIONS, covariates=draws)

    def whole_fit(model):
        fit = model.fit(fm.CrossSection(data), threads=1)
        assert fit.converged
        return fit.se

    seconds = quickest(lambda: whole_fit(model), lambda: whole_fit(markov), rounds=2)
    yield Row("a million examinations, Weibull stay: fit, over an exponential stay", *seconds, True)


def rows():
    if peer_data_folder():
        yield from _cav()
    else:
        print("FASTMSM_PEER_DATA is not set, so cav is left out.", file=sys.stderr)
    yield from _examinations()
    yield from _growth()


def _gradient_seconds(k, n_visits, misread=False):
    """States in a row, with Weibull stays that together last about as long as the follow-up."""
    moves = {f"{r}>{r + 1}": "weibull" for r in range(1, k)}
    errors = [f"{r + a}>{r + 1 - a}" for r in range(1, k - 1) for a in (0, 1)] if misread else []
    model = fm.Model(moves, reset=True, misread=errors)
    truth = {f"{move}.misread": 0.05 for move in errors}
    for i, move in enumerate(moves):
        shape = (1.5, 0.8)[i % 2]
        truth |= {f"{move}.rate": (8 / (k - 1)) ** -shape, f"{move}.shape": shape}
    n = SUBJECTS // (10 if misread else 1)
    gaps = np.random.default_rng(0).uniform(5, 15, (n, n_visits)) / n_visits
    data = model.simulate(truth, n, visits=np.c_[np.zeros(n), gaps.cumsum(axis=1)])
    data["first"] = data.time == 0
    objective = bind(fm.Panel(data, confirmed="first"), model, "compiled", 1)
    x = objective.parameters.read(truth)[None]
    return quickest(lambda: objective.score(x, Order.GRADIENT)) / n


def _growth():
    """Seconds a subject for the log-likelihood with its gradient."""
    three = _gradient_seconds(3, 5)
    for k in range(4, 9):
        yield Row(f"{k} states in a row, over 3", _gradient_seconds(k, 5), three, True)
    for misread in (False, True):
        many, few = (_gradient_seconds(4, n_visits, misread) for n_visits in (50, 5))
        yield Row("50 visits, over 5" + ", where states may be misread" * misread, many, few, True)


if __name__ == "__main__":
    for row in rows():
        print(f"{row.what}: {row.ours:.4g} s, {row.peer:.4g} s, {row.ratio:.1f}x")
