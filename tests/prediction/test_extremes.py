"""Expected times at the extremes of every shape and clock, against mpmath."""

import math
import warnings

import mpmath as mp
import numpy as np
import pytest
from pytest import approx

import fastmsm as fm

INF = math.inf
mp.mp.dps = 40


def weibull(scale, shape):
    @mp.workdps(100)  # a mean may be 1e64 times its scale
    def up_to(t):  # the integral of survival from t on
        return scale / mp.mpf(shape) * mp.gammainc(1 / mp.mpf(shape), (mp.mpf(t) / scale) ** shape)

    values = {"rate": mp.mpf(scale) ** -shape, "shape": shape}
    return "weibull", values, lambda t: mp.exp(-((mp.mpf(t) / scale) ** shape)), up_to


def gompertz(scale, steepness):
    shape = mp.mpf(steepness) / scale
    a = mp.exp(-steepness)

    def up_to(t):
        return mp.exp(a) * mp.e1(a * mp.exp(shape * t)) / shape

    values = {"rate": a * shape, "shape": shape}
    return "gompertz", values, lambda t: mp.exp(-a * mp.expm1(shape * t)), up_to


def loglogistic(scale, shape):
    k = mp.mpf(shape)

    def survival(t):
        return 1 / (1 + (mp.mpf(t) / scale) ** k)

    def up_to(t):
        if t < scale:  # survival would round to 1
            return scale * mp.pi / k / mp.sin(mp.pi / k) - t * mp.hyp2f1(
                1, 1 / k, 1 + 1 / k, -((mp.mpf(t) / scale) ** k)
            )
        return scale / k * mp.betainc(1 - 1 / k, 1 / k, 0, survival(t))

    return "loglogistic", {"rate": mp.mpf(scale) ** -k, "shape": shape}, survival, up_to


def gamma(scale, shape):
    rate = mp.mpf(shape) / scale

    def survival(t, more=0):
        return mp.gammainc(shape + more, rate * t, regularized=True)

    def up_to(t):
        return scale * survival(t, 1) - t * survival(t)

    return "gamma", {"rate": rate, "shape": shape}, survival, up_to


def lognormal(scale, spread):
    def survival(t, shift=0):
        return mp.ncdf(shift - mp.log(mp.mpf(t) / scale) / spread) if t else mp.mpf(1)

    def up_to(t):
        return scale * mp.exp(mp.mpf(spread) ** 2 / 2) * survival(t, spread) - t * survival(t)

    return "lognormal", {"meanlog": mp.log(scale), "sdlog": spread}, survival, up_to


LAWS = [
    *((weibull, shape) for shape in (0.02, 0.3, 1.7, 12, 40, 300)),
    *((gompertz, steepness) for steepness in (1e-6, 3, 17, 100, 600)),
    *((loglogistic, shape) for shape in (1.02, 3, 40, 300)),
    *((gamma, shape) for shape in (0.01, 2.5, 300, 1e4)),
    *((lognormal, spread) for spread in (0.003, 0.1, 1, 6)),
]


def cases():
    """Each law on each clock where its rate is a float."""
    for law, shape in LAWS:
        for scale in (1e-6, 1, 100, 3e7):
            if 1e-300 < law(scale, shape)[1].get("rate", 1) < 1e300:
                yield pytest.param(law, shape, scale, id=f"{law.__name__}-{shape}-{scale}")


def named(move, values):
    return {f"{move}.{name}": float(value) for name, value in values.items()}


@pytest.mark.parametrize(("law", "shape", "scale"), list(cases()))
def test_time_before_and_after_one_move(law, shape, scale):
    """The stay in 2 has a constant rate, so the time there is what enters it over that rate."""
    family, values, survival, up_to = law(scale, shape)
    model = fm.Model({"1>2": family, "2>3": "exponential"})
    params = named("1>2", values) | {"2>3.rate": 20 / scale}
    for start in scale * np.array([0, 1e-9, 0.5, 0.995]):
        ends = scale * np.array([1, 1.01, 2.5, 1e9, INF])
        left = [
            up_to(t)
            if t < INF and survival(min(t, 1.5 * scale)) > 1e-300 < survival(min(t, 1e3 * scale))
            else 0
            for t in ends
        ]
        whole = up_to(start)
        first = [float((whole - later) / survival(start)) for later in left]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            table = model.time_in_states(params, ends, start)
            last = model.occupancy(params, ends, start).estimate.to_numpy()[-5:]
            entries = model.expected_entries(params, ends, start).estimate.to_numpy()[-5:]
        time = table.estimate.to_numpy().reshape(3, -1)
        assert time[0] == approx(first, rel=1e-8, abs=0)
        assert time[1] == approx(last * scale / 20, rel=2e-8, abs=0)
        assert time.sum(axis=0) == approx(ends - start, rel=1e-8, abs=0)
        assert entries == approx(last, rel=2e-8, abs=0)


def random_model(rng):
    """Any families on any graph with a way out, with scales up to a hundred apart."""
    k, scale = rng.integers(2, 5), 10 ** rng.uniform(-3, 4)
    pairs = [(r, s) for r in range(k) for s in range(k + 1) if r != s]
    moves, params = {}, {}
    for r, s in pairs:
        if s == r + 1 or rng.random() < (0.4 if s > r else 0.2):
            law, low, high = [
                (weibull, 0.4, 30),
                (gompertz, 0.1, 40),
                (gamma, 0.3, 200),
                (lognormal, 0.03, 1.5),
                (loglogistic, 6, 30),
            ][rng.integers(5)]
            shape = low * (high / low) ** rng.random()
            moves[f"{r}>{s}"], values, *_ = law(scale * 10 ** rng.uniform(-1, 1), shape)
            params |= named(f"{r}>{s}", values)
    return fm.Model(moves), params, scale


def check_flows(seed):
    """Moves in less moves out are the change in occupancy, and discounted time follows from it."""
    rng = np.random.default_rng(seed)
    model, params, scale = random_model(rng)
    start, k, rate = scale * rng.choice([0, 0.05]), len(model.states), rng.choice([0, 0.3]) / scale
    ends = np.array([0.3 * scale, 4 * scale, INF])
    given = {"start": start, "discount": rate}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        there = model.occupancy(params, ends, start).estimate.to_numpy().reshape(k, 3)
        time = model.time_in_states(params, ends, **given).estimate.to_numpy().reshape(k, 3)
        net, gross = np.zeros((2, k, 3))
        for move in model.transitions:
            made = model.expected_value(params, ends, moves={move.name: 1}, **given).estimate
            net[move.target] += made
            net[move.source] -= made
            gross[[move.source, move.target]] += made.to_numpy()
    left = there * np.exp(-rate * (ends - start)) + rate * time if rate else there
    with np.errstate(invalid="ignore"):  # where moves are endless
        error = abs(left - np.eye(k)[0][:, None] - net) / (1 + gross)
    assert told or not np.isnan(error[np.isfinite(gross)]).any()
    assert not (error > 2e-8).any()
    return bool(told)


def test_flows_balance_on_random_graphs():
    assert sum(map(check_flows, [1, 2, 3, 6, 9, 11])) == 0


def test_round_trips_are_endless_however_slowly_they_add_up():
    """Both hazards are 1 / (1 + t), so the count grows as log t; or they die away, and it ends."""
    both = dict.fromkeys(["1>2.rate", "2>1.rate"], 1.0)
    for family, shape, total in ("loglogistic", 1, INF), ("gompertz", -1e-7, 1e7):
        model = fm.Model({"1>2": family, "2>1": family})
        found = model.expected_entries(both | {"1>2.shape": shape, "2>1.shape": shape}).estimate
        assert found.sum() == approx(total, rel=1e-7)


@pytest.mark.parametrize("key", ["2>3", "2>3.shape", "1>3.shape"])
def test_a_stay_with_stayers_takes_each_effect_in_its_own_place(key):
    model = fm.Model(dict.fromkeys(["1>2", "2>3", "1>3"], "weibull"), {key: "x"}, stayers=[1])
    params = {f"{m.name}.{name}": 1.0 for m in model.transitions for name in ("rate", "shape")}
    params |= {"1.stayers": 0.25, f"{key}:x": np.log(2)}
    first = model.next_state(params, covariates={"x": 1}).estimate[0]
    shape = 2 if key == "1>3.shape" else 1
    assert first == approx(0.75 * float(mp.quad(lambda t: mp.exp(-t - t**shape), [0, 5, 50])))
