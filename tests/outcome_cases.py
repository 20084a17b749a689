"""Models with measurements, and their likelihood worked out row by row without fastmsm."""

import warnings

import numpy as np
import pandas as pd
from cases import peer_data, reference
from mpmath import mp
from scipy.linalg import expm

import fastmsm as fm


def _beta(y, mean, precision):
    a, b = mean * precision, (1 - mean) * precision
    return y ** (a - 1) * (1 - y) ** (b - 1) / mp.beta(a, b)


def _negative_binomial(y, mean, size):
    return mp.binomial(y + size - 1, y) * (mean / (size + mean)) ** y * (1 + mean / size) ** -size


# Each: the argument of `outcomes=`, the density, and each parameter's values in two states.
DISTRIBUTIONS = {
    "normal": ("normal", mp.npdf, {"mean": (10, 15), "sd": (2, 3)}),
    "lognormal": (
        "lognormal",
        lambda y, meanlog, sdlog: mp.npdf(mp.log(y), meanlog, sdlog) / y,
        {"meanlog": (0, 1.5), "sdlog": (0.5, 0.7)},
    ),
    "gamma": (
        "gamma",
        lambda y, m, a: (a / m) ** a * y ** (a - 1) * mp.exp(-a * y / m) / mp.gamma(a),
        {"mean": (2, 8), "shape": (3, 6)},
    ),
    "beta": ("beta", _beta, {"mean": (0.25, 0.7), "precision": (8, 12)}),
    "poisson": ("poisson", lambda y, m: m**y * mp.exp(-m) / mp.factorial(y), {"mean": (1.5, 6)}),
    "negative binomial": (
        "negative binomial",
        _negative_binomial,
        {"mean": (2, 15), "size": (2, 5)},
    ),
    "binomial": (
        fm.Binomial(trials=10),
        lambda y, p: mp.binomial(10, y) * p**y * (1 - p) ** (10 - y),
        {"prob": (0.2, 0.65)},
    ),
    "categorical": (
        fm.Categorical(["low", "mid", "high"]),
        lambda y, mid, high: {"low": 1 - mid - high, "mid": mid, "high": high}[y],
        {"prob[mid]": (0.2, 0.3), "prob[high]": (0.05, 0.6)},
    ),
}
RATES = {"1>2.rate": 0.3, "2>1.rate": 0.15}


def two_states(name, n=200, visits=6, seed=1, **options):
    """A model, its true parameters, and data drawn from it."""
    outcome, _, values = DISTRIBUTIONS[name]
    model = fm.Model(["1>2", "2>1"], outcomes={"y": outcome}, **options)
    params = RATES | {f"y[{r + 1}].{p}": own[r] for p, own in values.items() for r in range(2)}
    plain = fm.Model(["1>2", "2>1"], outcomes={"y": outcome})
    return model, params, plain.simulate(params, n, visits=np.arange(visits), seed=seed)


def hidden(data, **options):
    return fm.Panel(data, state=None, **({"initial": {1: 1}} | options))


def generator(params, k):
    rates = np.zeros((k, k))
    for name, value in params.items():
        if name.endswith(".rate"):
            rates[int(name[0]) - 1, int(name[2]) - 1] = value
    return rates - np.diag(rates.sum(axis=1))


def joint_by_hand(rates, rows, first, log_factor):
    """rows x states: the log chance of one subject's rows so far, and of each state."""
    found, before = [], rows["time"].iloc[0]
    with np.errstate(divide="ignore"):
        logs = np.log(np.array(first(rows.iloc[0]) if callable(first) else first, float))
        for _, row in rows.iterrows():
            moves = np.log(np.maximum(expm(rates * (row["time"] - before)), 0))
            logs = np.logaddexp.reduce(logs[:, None] + moves, axis=0) + log_factor(row)
            found.append(logs)
            before = row["time"]
    return np.array(found)


def loglik_by_hand(rates, data, first, log_factor):
    ends = (
        joint_by_hand(rates, rows, first, log_factor)[-1] for _, rows in data.groupby("subject")
    )
    return sum(np.logaddexp.reduce(logs) for logs in ends)


def log_factor_of(name, params, k=2):
    """A function of a row that has the column y."""
    _, density, values = DISTRIBUTIONS[name]

    def log_factor(row):
        if pd.isna(row["y"]):
            return np.zeros(k)
        with mp.workdps(40):
            y = row["y"] if isinstance(row["y"], str) else mp.mpf(float(row["y"]))
            by_state = ([mp.mpf(params[f"y[{r + 1}].{p}"]) for p in values] for r in range(k))
            return np.array([float(mp.log(density(y, *own))) for own in by_state])

    return log_factor


def reference_case(name):
    """The model, the study's maker and the known answers of a case of fits-outcomes.json."""
    known = reference("fits-outcomes")[name]
    data, options = peer_data(known["data"].removesuffix(".csv")), dict(known["model"])
    for column, expression in known.get("columns", {}).items():
        data[column] = data.eval(expression)
    options["outcomes"] = {
        column: kind if isinstance(kind, str) else fm.Binomial(**kind["Binomial"])
        for column, kind in options.get("outcomes", {}).items()
    }
    return options, data, known


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call(*arguments, **options)
