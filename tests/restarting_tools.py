"""Random models with clocks that restart, and random chains to try the kernels on."""

from itertools import combinations

import numpy as np
from kernel_tools import laid_out, log_uniform

import fastmsm as fm
from fastmsm._kernels.interface import Chains, Ending
from fastmsm.model.families.spline import Spline


def chains_of(rows, first, times, endings=None, given=None, z=None, entered=None):
    """One chain. `rows` and `given` have a vector over the states for each step."""
    n = len(rows)
    given = [None] * n if given is None else given
    kept = [np.ones(len(first)) if row is None else row for row in given]
    times = np.array(times, float)
    return Chains(
        table=np.array([*rows, *kept, first], float),
        entries=np.empty((0, 3), np.int32),
        offsets=np.array([0, n], np.int32),
        first=np.array([2 * n], np.int32),
        weight=np.ones(1),
        start=times[:-1],
        end=times[1:],
        outcome=np.arange(n, dtype=np.int32),
        given=np.array([-1 if row is None else n + i for i, row in enumerate(given)], np.int32),
        ending=np.array([Ending.VISIT] * n if endings is None else endings, np.int32),
        z=np.array([np.zeros(n) if z is None else z], float),
        entered=None if entered is None else np.full(n, float(entered)),
    )


def random_hazard(rng, families, shapes):
    """A family, and values under which a stay lasts from about a third of a unit to ten."""
    family, scale = str(rng.choice(families)), log_uniform(rng, 0.3, 10)
    shape = log_uniform(rng, *shapes)
    if family == "piecewise":
        cuts = np.sort(rng.uniform(0.1, 3, 2)).tolist()
        family = fm.Piecewise(cuts)
        return family, {name: log_uniform(rng, 0.1, 2) for name in family.windows}
    if family == "spline":
        gammas = [-np.log(scale), rng.uniform(0.7, 1.5), rng.uniform(-0.03, 0.01)]
        return Spline(knots=[0.2, 1, 4]), {f"gamma[{i}]": g for i, g in enumerate(gammas)}
    return family, {
        "exponential": {"rate": 1 / scale},
        "linear": {"rate": scale**-2},
        "gompertz": {"rate": 1 / scale, "shape": rng.uniform(-0.5, 0.5)},
        "weibull": {"rate": scale**-shape, "shape": shape},
        "loglogistic": {"rate": scale**-shape, "shape": shape},
        "gamma": {"rate": shape / scale, "shape": shape},
        "lognormal": {"meanlog": np.log(scale), "sdlog": 1 / shape},
        "gengamma": {"mu": np.log(scale), "sigma": 1 / shape, "q": rng.uniform(-1, 1)},
    }[family]


def random_model(rng, families, shapes=(0.3, 5), most_states=4):
    """The layout and phi of a graph with no cycle, a mix of clocks, and a covariate."""
    k = int(rng.integers(3, most_states + 1))
    moves, params = {}, {}
    for r, s in combinations(range(1, k + 1), 2):
        if s == r + 1 or rng.random() < 0.5:
            moves[f"{r}>{s}"], values = random_hazard(rng, families, shapes)
            params |= {f"{r}>{s}.{name}": value for name, value in values.items()}
    reset = [move for move in moves if move == "2>3" or rng.random() < 0.6]
    moved = [move for move in moves if rng.random() < 0.3]
    params |= {f"{move}:z": rng.normal(0, 0.5) for move in moved}
    model = fm.Model(moves, reset=reset, covariates=dict.fromkeys(moved, "z"))
    return laid_out(model, params)


def random_chain(rng, k, most_steps=3):
    """With doubtful readings, dated moves, truncation, changing covariates and a late start."""
    n = int(rng.integers(1, most_steps + 1))
    times = np.cumsum([rng.choice([0, rng.uniform(0, 2)]), *log_uniform(rng, 0.1, 4, n)])
    states = np.sort(rng.integers(0, k, n))
    rows = np.eye(k)[states] + (rng.random((n, k)) < 0.3) * rng.random((n, k))
    endings = np.full(n, Ending.VISIT)
    for step in np.flatnonzero(np.diff(states, prepend=0)):
        endings[step] = rng.choice([Ending.VISIT, Ending.MOVE, Ending.EITHER])
    given = [rng.uniform(0.1, 1, k) if rng.random() < 0.15 else None for _ in range(n)]
    first = np.eye(k)[0] + (rng.random() < 0.2) * rng.random(k)
    entered = times[0] - rng.choice([0, rng.uniform(0, 1)])
    return chains_of(rows, first, times, endings, given, rng.normal(size=n), entered)
