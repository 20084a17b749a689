"""The reference engine against mpmath, closed forms and its own identities."""

import json
from dataclasses import replace
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from fastmsm._kernels import compiled
from fastmsm._kernels.interface import Chains, Ending, Layout, Order, Propagator
from fastmsm.model.families import family_named
from fastmsm.reference import Kernel, onset

EXPONENTIAL, LINEAR, GOMPERTZ, WEIBULL, LOGLOGISTIC, GAMMA = map(
    family_named, ["exponential", "linear", "gompertz", "weibull", "loglogistic", "gamma"]
)
CONSTANT, CLOCK, CONVOLUTION, KOLMOGOROV, *_ = Propagator
OCCUPANCY = json.loads((Path(__file__).parent / "occupancy.json").read_text())


def ints(values):
    return np.array(values, dtype=np.int32)


def build(propagator, moves, effects=(), probabilities=(), **changes):
    """A kernel and its phi. A move is (source, target, formula, rate, shape, opens, closes), the
    last three optional. Effect j acts on move j, through the only covariate."""
    moves = [(*move, *(None, -np.inf, np.inf)[len(move) - 4 :]) for move in moves]
    source, target, formula, rate, shape, opens, closes = zip(*moves, strict=True)
    shaped = np.array([value is not None for value in shape])
    phi = [*np.log(rate), *(value for value in shape if value is not None)]
    layout = Layout(
        n_states=max(source + target) + 1,
        n_phi=len(phi) + len(effects) + len(probabilities),
        propagator=propagator,
        root=0,
        source=ints(source),
        target=ints(target),
        landing=ints(target),
        hazard=ints(range(len(moves))),
        families=formula,
        opens=np.array(opens, dtype=float),
        closes=np.array(closes, dtype=float),
        slots=ints([range(len(moves)), np.where(shaped, len(moves) + shaped.cumsum() - 1, -1)]).T,
        slot_predictors=ints([[-1, -1]] * len(moves)),
        slot_columns=ints([[-1, -1]] * len(moves)),
        restarts=np.zeros(len(moves), bool),
        shares=ints([[-1] * 3] * len(moves)),
        predictor=ints(range(len(moves))),
        effect_index=ints(len(phi) + np.arange(len(effects))),
        effect_column=ints([0] * len(effects)),
        effect_predictor=ints(range(len(effects))),
    )
    return Kernel(replace(layout, **changes)), np.array([*phi, *effects, *probabilities])


def chains_of(table, histories, entries=(), weight=None):
    """A history is its first row, then steps (start, end, outcome, given, ending, covariate)."""
    steps = [step for _, *steps in histories for step in steps]
    steps = [(*step, *(-1, Ending.VISIT, 0.0)[len(step) - 3 :]) for step in steps]
    start, end, outcome, given, ending, z = np.array(steps, dtype=float).T.copy()  # contiguous
    return Chains(
        table=np.array(table, dtype=float),
        entries=ints(entries).reshape(-1, 3),
        offsets=ints(np.cumsum([0, *(len(history) - 1 for history in histories)])),
        first=ints([history[0] for history in histories]),
        weight=np.ones(len(histories)) if weight is None else np.array(weight, dtype=float),
        start=start,
        end=end,
        outcome=ints(outcome),
        given=ints(given),
        ending=ints(ending),
        z=z[None],
    )


def matrix(kernel, phi, start, end, z=0.0):
    values, missed = kernel.matrices(
        phi, np.array([start * 1.0]), np.array([end * 1.0]), np.array([[z]])
    )
    assert missed == 0
    return values[0]


def progressive(formula, rate, shape, later, propagator=None):
    constant = formula == EXPONENTIAL
    moves = [(0, 1, formula, rate, None if constant else shape)]
    moves += [(i, i + 1, EXPONENTIAL, value) for i, value in enumerate(later, 1)]
    default = CONSTANT if constant else CONVOLUTION
    return build(default if propagator is None else propagator, moves)


def occupancy(kernel, phi, age):
    born = np.eye(kernel.layout.n_states)[:1]
    values, missed = kernel.propagate(
        phi, born, np.zeros(1), np.array([age * 1.0]), np.zeros((0, 1))
    )
    assert missed == 0
    return values[0]


def exact_log_survival(formula, rate, shape, t):
    if formula == GAMMA:
        if rate * t < shape:
            return mp.log1p(-mp.gammainc(shape, 0, rate * t, regularized=True))
        return mp.log(mp.gammainc(shape, rate * t, regularized=True))
    if formula == GOMPERTZ:
        return -rate * (mp.expm1(shape * t) / shape if shape else t)
    if formula in (EXPONENTIAL, LINEAR):
        return -rate * (t if formula == EXPONENTIAL else t * t / 2)
    return -rate * t**shape if formula == WEIBULL else -mp.log1p(rate * t**shape)


def exact_density(formula, rate, shape, t):
    if formula == GAMMA:
        return rate**shape * t ** (shape - 1) * mp.exp(-rate * t) / mp.gamma(shape)
    shape = 1 if formula == EXPONENTIAL else shape
    survival = mp.exp(exact_log_survival(formula, rate, shape, t))
    return rate * shape * t ** (shape - 1) * survival ** (2 if formula == LOGLOGISTIC else 1)


def exact_occupancy(formula, rate, shape, later, age):
    """Bateman's sum, with ties parted by 1e-14 and digits to spare, under a tanh-sinh rule."""
    with mp.workdps(60 + 22 * len(later)):
        rate, shape, age = mp.mpf(rate), mp.mpf(shape), mp.mpf(age)
        exits = [value * (1 + i * mp.mpf("1e-14")) for i, value in enumerate(later)] + [mp.mpf(0)]
        sizes = [
            [
                mp.fprod(exits[:j]) / mp.fprod(exits[n] - exits[m] for n in range(j + 1) if n != m)
                for m in range(j + 1)
            ]
            for j in range(len(exits))
        ]

        def terms(x):
            odds = mp.exp(mp.pi * mp.sinh(x))
            time, rest = age * odds / (1 + odds), age / (1 + odds)
            weight = exact_density(formula, rate, shape, time) * time * rest / age
            modes = [mp.exp(-value * rest) for value in exits]
            return [abs(mp.fdot(row, modes)) * weight * mp.pi * mp.cosh(x) for row in sizes]

        step, found, previous = 1 / 16, {x / 16: terms(x / 16) for x in range(-104, 60)}, None
        while True:
            total = [step * mp.fsum(column) for column in zip(*found.values(), strict=True)]
            if previous and all(
                abs(a - b) < 1e-11 * a + mp.mpf("1e-270")
                for a, b in zip(total, previous, strict=True)
            ):
                stayed = mp.exp(exact_log_survival(formula, rate, shape, age))
                return np.array([stayed, *total], dtype=float)
            step, previous = step / 2, total
            of_weight = [
                x
                for x, row in found.items()
                if any(a > 1e-18 * b for a, b in zip(row, total, strict=True))
            ]
            fresh = {x + side * step for x in of_weight for side in (-3, -1, 1, 3)}
            found |= {x: terms(x) for x in fresh}


def random_progressive(seed, most_states=8):
    random = np.random.default_rng(seed)

    def spread(low, high, size=None):
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    later = spread(1e-4, 500, random.integers(0, most_states - 1))
    for i in range(1, len(later)):
        if random.random() < 0.4:
            later[i] = later[random.integers(i)] * (1 + random.choice([0, 1e-10, 1e-6, 1e-3]))
    age = random.uniform(1, 100) if random.random() < 0.8 else spread(0.01, 1)
    formula = (WEIBULL, LOGLOGISTIC, GAMMA, EXPONENTIAL)[seed % 4]
    return formula, spread(1e-4, 500), spread(0.2, 15), later.tolist(), age


@pytest.mark.parametrize("case", OCCUPANCY, ids=lambda case: f"{case['case']} at {case['age']}")
def test_occupancy_meets_the_reference_values(case):
    model = (family_named(case["family"]), case["rate"], case["shape"], case["later_rates"])
    assert_allclose(occupancy(*progressive(*model), case["age"]), case["p"], rtol=1e-8)
    by_equation = occupancy(*progressive(*model, KOLMOGOROV), case["age"])
    assert_allclose(by_equation, case["p"], rtol=1e-9, atol=1e-17)


@pytest.mark.parametrize(
    "case",
    [
        *map(random_progressive, range(8)),
        (WEIBULL, 500, 15, [500, 1e-4, 3], 100),  # a cumulative hazard of 5e32
        (WEIBULL, 0.002, 3, [6, 6], 70),  # a narrow peak between two tails
        (LOGLOGISTIC, 500, 15, [2], 100),
        (GAMMA, 500, 0.2, [5, 1e-4], 100),  # the survival underflows
    ],
)
def test_hard_progressive_cases_match_mpmath(case):
    found = occupancy(*progressive(*case[:4]), case[4])
    assert_allclose(found, exact_occupancy(*case), rtol=1e-8, atol=1e-258)


def test_twenty_tied_states_are_poisson():
    rate, age = 0.01, 5
    poisson = [mp.exp(-rate * age) * (rate * age) ** n / mp.factorial(n) for n in range(19)]
    for formula in (EXPONENTIAL, WEIBULL, GAMMA):
        found = occupancy(*progressive(formula, rate, 1.0, [rate] * 18), age)
        assert_allclose(found[:19], np.array(poisson, dtype=float), rtol=1e-9)


def test_stiff_cycles_keep_their_small_entries():
    moves = [(0, 1, 1e6), (1, 0, 3e5), (1, 2, 1e-3), (2, 3, 1e-9), (2, 1, 2.0), (3, 4, 1e-7)]
    kernel, phi = build(CONSTANT, [(i, j, EXPONENTIAL, rate) for i, j, rate in moves])
    with mp.workdps(80):
        generator = mp.zeros(5)
        for i, j, rate in moves:
            generator[i, j] += rate
            generator[i, i] -= rate
        exact = np.array(mp.expm(generator * 70).tolist(), dtype=float)
    assert_allclose(matrix(kernel, phi, -20, 50), exact, rtol=1e-12)


SHAPES = [
    (EXPONENTIAL, None),
    (LINEAR, None),
    (GOMPERTZ, 0.0),
    (GOMPERTZ, -0.3),
    (GOMPERTZ, 0.05),
    (WEIBULL, 0.4),
    (LOGLOGISTIC, 3.0),
    (GAMMA, 0.3),
    (GAMMA, 6.0),
]


@pytest.mark.parametrize("scales_rate", [False, True])
@pytest.mark.parametrize(("formula", "shape"), SHAPES)
def test_hazards_and_their_integrals_match_mpmath(formula, shape, scales_rate):
    rate, effect = 2.0, 0.4
    moves = [(0, 1, formula, rate, shape)]
    kernel, phi = build(CLOCK, moves, [effect])
    if scales_rate:
        on_rate = {"predictor": ints([1]), "slot_predictors": ints([[0, -1]])}
        kernel = Kernel(replace(kernel.layout, **on_rate))

    def cumulative(t, predictor=effect, log_rate=phi[0], shape=shape):
        inside, outside = (mp.exp(predictor), 1) if scales_rate else (1, mp.exp(predictor))
        return -outside * exact_log_survival(formula, inside * mp.exp(log_rate), shape, mp.mpf(t))

    def log_hazard(t, **changes):
        return mp.log(mp.diff(lambda u: cumulative(u, **changes), t))

    with mp.workdps(120):
        for start, end in [(0, 1e-3), (0.5, 2), (3, 3 + 1e-9), (400, 400.0001), (400, 401)]:
            moved = float(-mp.expm1(cumulative(start) - cumulative(end)))
            assert_allclose(matrix(kernel, phi, start, end, 1.0)[0, 1], moved, rtol=1e-10)
    with mp.workdps(30):
        for t in (0.01, 1.5, 40.0):
            exact = [
                mp.exp(log_hazard(t)),
                mp.diff(lambda x, t=t: log_hazard(t, log_rate=x), phi[0]),
                0 if shape is None else mp.diff(lambda x, t=t: log_hazard(t, shape=x), shape),
            ]
            found = np.append(*kernel.hazards(phi, np.array([t]), np.ones((1, 1))))
            assert_allclose(found[0], float(exact[0]), rtol=1e-8)
            # These are differences of a log, whose rounding is absolute.
            assert_allclose(found[1:], np.array(exact[1:], dtype=float), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("propagator", [CONVOLUTION, KOLMOGOROV])
@pytest.mark.parametrize("formula", [WEIBULL, LOGLOGISTIC, GAMMA])
def test_a_tiny_rate_meets_a_huge_factor(formula, propagator):
    # All three tend to a Weibull as the rate falls. Gamma's rate is squared, and halved by Γ(3).
    moves = [(0, 1, formula, 1.0, 2.0), (1, 2, EXPONENTIAL, 0.3)]
    kernel, phi = build(propagator, moves, [700.0])
    phi[0] = (np.log(0.02) - 700) / 2 if formula == GAMMA else np.log(0.01) - 700
    exact = exact_occupancy(WEIBULL, 0.01, 2, [0.3], 12)
    assert_allclose(matrix(kernel, phi, 0, 12, 1.0)[0], exact, rtol=1e-9)


# The root is 2. It has three exits, a cycle follows, and one later rate steps up at time 3.
TANGLE = [
    (2, 0, WEIBULL, 0.2, 0.6),
    (2, 1, GAMMA, 0.3, 2.5),
    (2, 4, GOMPERTZ, 0.02, -0.1),
    (0, 1, EXPONENTIAL, 0.5),
    (1, 3, EXPONENTIAL, 0.7),
    (3, 0, EXPONENTIAL, 0.9),
    (3, 4, EXPONENTIAL, 0.1, None, -np.inf, 3),
    (3, 4, EXPONENTIAL, 0.4, None, 3, np.inf),
]


@pytest.mark.parametrize(("start", "end"), [(0, 2), (0, 9), (1e-9, 3), (2.5, 30), (3, 3)])
def test_convolution_and_kolmogorov_agree(start, end):
    first, second = (
        matrix(*build(propagator, TANGLE, [0.3, -0.5, 0.2, 0.1], root=2), start, end, 1.5)
        for propagator in (CONVOLUTION, KOLMOGOROV)
    )
    assert_allclose(first, second, rtol=1e-9, atol=1e-18)
    assert_allclose(first.sum(axis=1), 1, rtol=1e-10)


@pytest.mark.parametrize("propagator", [CLOCK, KOLMOGOROV])
@pytest.mark.parametrize("shape", [0.2, 1.7])
def test_rates_a_million_times_apart_on_one_clock(propagator, shape):
    generator = np.array([[-1e3, 1e3, 0], [20, -20.001, 1e-3], [0, 0, 0]])
    moves = [(i, j, WEIBULL, generator[i, j], shape) for i, j in [(0, 1), (1, 0), (1, 2)]]
    found = matrix(*build(propagator, moves), 0, 8)
    assert_allclose(found, expm(generator * 8**shape), rtol=1e-10)


def test_a_piecewise_rate_uses_both_sides_of_its_cut():
    moves = [(0, 1, EXPONENTIAL, 0.1, None, -np.inf, 5), (0, 1, EXPONENTIAL, 0.4, None, 5, np.inf)]
    kernel, phi = build(CONSTANT, moves)
    assert_allclose(matrix(kernel, phi, -1, 7)[0, 0], np.exp(-0.6 - 0.8))
    assert_allclose(kernel.hazards(phi, np.array([5.0]), np.zeros((0, 1))).value, [[0.1, 0]])


def test_kolmogorov_resolves_a_tiny_likelihood():
    kernel, phi = build(KOLMOGOROV, [(0, 1, GOMPERTZ, 2.0, 0.1), (1, 2, LINEAR, 0.1)])
    chains = chains_of(np.eye(3), [[0, (0, 25, 0)]])
    assert_allclose(
        kernel.contributions(chains, phi, Order.VALUE).loglik,
        -20 * np.expm1(2.5),
        atol=1e-8,
        rtol=0,
    )


def test_exactly_timed_moves_have_the_textbook_score():
    moves = [(0, 1, WEIBULL, 0.1, 1.5), (0, 2, WEIBULL, 0.2, 1.5)]
    kernel, phi = build(CLOCK, moves, [1e-7], n_states=4, target=ints([3, 3]))
    t, z = 4.0, 2e6
    chains = chains_of(np.eye(4), [[0, (0, t, 1, -1, Ending.MOVE, z)]], weight=[3])
    first, second = 0.1 * np.exp(0.2) * t**1.5, 0.2 * t**1.5
    by_shapes = [1 / 1.5 + np.log(t) * (1 - first), -second * np.log(t)]
    exact = np.array([1 - first, -second, *by_shapes, z * (1 - first)])
    score = kernel.score(chains, phi[None], Order.INFORMATION)
    assert_allclose(score.loglik, 3 * (np.log(1.5 * first / t) - first - second))
    assert_allclose(score.gradient[0], 3 * exact, rtol=1e-9)
    assert_allclose(score.information, 3 * np.outer(exact, exact), rtol=1e-9)


def test_impossible_chains_count_only_if_they_have_weight():
    kernel, phi = build(CONSTANT, [(0, 1, EXPONENTIAL, 0.5)])
    histories = [[0, (0, 2, 0)], [1, (0, 2, 0)], [0, (0, 1, 1), (1, 2, 0), (2, 3, 0)]]
    ignored = kernel.score(
        chains_of(np.eye(2), histories, weight=[1, 0, 0]), phi[None], Order.GRADIENT
    )
    assert_allclose([ignored.loglik[0], ignored.gradient[0, 0]], -1)
    each = kernel.contributions(chains_of(np.eye(2), histories), phi, Order.GRADIENT)
    assert_allclose(each.loglik, [-1, -np.inf, -np.inf])
    nobody = kernel.score(
        chains_of(np.eye(2), histories, weight=[0, 0, 0]), phi[None], Order.INFORMATION
    )
    assert nobody.loglik[0] == 0


def test_a_long_chain_does_not_underflow():
    kernel, phi = build(CONSTANT, [(0, 1, EXPONENTIAL, 0.5), (1, 0, EXPONENTIAL, 0.5)])
    chains = chains_of([[1, 0], [0.1, 0.1]], [[0, *((t, t + 1, 1) for t in range(2000))]])
    assert_allclose(kernel.score(chains, phi[None], Order.VALUE).loglik, 2000 * np.log(0.1))


@pytest.mark.parametrize("misread", [0.0, 1e-200, 0.2])
def test_the_score_of_a_probability_may_be_taken_at_any_size(misread):
    kernel, phi = build(CONSTANT, [(0, 1, EXPONENTIAL, 0.5)], probabilities=[misread])
    chains = chains_of([[1, 0], [1, 0]], [[0, (0, 2, 1)]], entries=[(1, 1, 1)])
    stayed = np.exp(-1)
    exact = (1 - stayed) / (stayed + misread * (1 - stayed))
    assert_allclose(kernel.contributions(chains, phi, Order.GRADIENT).scores[0, 1], exact)


def hidden_study(propagator):
    """Misread states, an unknown first state, truncation, exact deaths and a cut, all at once."""
    onset, later = {
        CONSTANT: [(EXPONENTIAL, 0.2, None), (EXPONENTIAL, 0.3, None)],
        CONVOLUTION: [(GAMMA, 0.2, 0.6), (EXPONENTIAL, 0.3, None)],
        KOLMOGOROV: [(WEIBULL, 0.2, 1.0), (LOGLOGISTIC, 0.3, 0.7)],
    }[propagator]
    moves = [
        (0, 1, *onset),
        (1, 2, *later),
        (0, 2, EXPONENTIAL, 0.05, None, -np.inf, 2),
        (0, 2, EXPONENTIAL, 0.15, None, 2, np.inf),
    ]
    kernel, phi = build(propagator, moves, [0.3, -0.2], [0.1, 0.9, 0.7, 0.3])
    n = len(phi) - 4
    table = [*np.eye(3), [1, 0, 0], [0, 0, 0], [0, 0, 0], [1, 0.6, 0]]
    entries = [(n, 3, 1), (n + 1, 4, 1), (n + 2, 5, 0), (n + 3, 5, 1)]
    visit, move, either = Ending.VISIT, Ending.MOVE, Ending.EITHER
    histories = [
        [5, (0, 0, 3), (0, 1.5, 3, 6, visit, 1), (1.5, 3, 4, 6, visit, -1), (3, 4, 2, -1, move, 2)],
        [0, (0, 5, 1, 6, visit, 0.5)],
        [0, (0, 1, 0)],
        [0, (1, 2.5, 3), (2.5, 6, 2, -1, either, 1)],
    ]
    return kernel, phi, chains_of(table, histories, entries, weight=[1, 2.5, 0, 3])


@pytest.mark.parametrize("propagator", [CONSTANT, CONVOLUTION, KOLMOGOROV])
def test_the_e_step_has_the_gradient_of_the_likelihood(propagator):
    kernel, phi, chains = hidden_study(propagator)
    layout, found = kernel.layout, kernel.expect(chains, phi, True)
    z = chains.z[:, found.node_step]
    hazards, excess = kernel.hazards(phi, found.node_time, z), found.node_moves - found.node_load
    by_nodes = [
        *(excess * hazards.slopes[0]).sum(axis=0),
        *(excess * hazards.slopes[1]).sum(axis=0)[layout.slots[:, 1] >= 0],
        *(z @ excess)[0, :2],
        *found.counts[-4:] / phi[-4:],
    ]
    # Differences of the forward equation take a minute here, so the other engine gives those.
    peer = compiled.Kernel(layout) if propagator == KOLMOGOROV else kernel
    score = peer.score(chains, phi[None], Order.GRADIENT)
    assert found.missed == score.missed[0] == 0
    assert_allclose(by_nodes, score.gradient[0], rtol=1e-8, atol=1e-8)

    shifts = 1e-5 * np.eye(len(phi))[-4:]
    up, down = (peer.score(chains, phi + way * shifts, Order.VALUE).loglik for way in (1, -1))
    assert_allclose(score.gradient[0, -4:], (up - down) / 2e-5, rtol=1e-6)


def test_the_e_step_counts_the_people_kept_out():
    kernel, phi = build(CONSTANT, [(0, 1, EXPONENTIAL, 0.5)])
    found = kernel.expect(chains_of(np.eye(2), [[0, (0, 2, 0, 0)]], weight=[3]), phi, True)
    born = 3 * np.e  # for 3 to be left
    assert_allclose(found.moves, [[born - 3]])
    assert_allclose(found.time, [[(born - 3) / 0.5, 2 * born - (born - 3) / 0.5]])
    assert_allclose(found.node_load, [[born - 3]])


def test_the_e_step_finds_a_brief_stay():
    kernel, phi = progressive(WEIBULL, 0.02, 1.0, [400.0])
    found = kernel.expect(chains_of(np.eye(3), [[0, (0, 60, 1)]]), phi, False)
    assert found.missed == len(found.node_time) == 0
    assert_allclose(found.moves, [[1, 0]], rtol=1e-8)
    assert_allclose(found.time, [[60 - 1 / 399.98, 1 / 399.98, 0]], rtol=1e-8)


def test_only_the_integrals_that_are_needed_are_done(monkeypatch):
    calls, quad = [], onset.quad
    monkeypatch.setattr(onset, "quad", lambda *a, **k: calls.append(a[2]) or quad(*a, **k))
    kernel, phi = progressive(WEIBULL, 5e-5, 2.1, [0.04, 0.1])
    histories = [[0, (0, 50, 0)], [0, (0, 60, 2)], [0, (0, 60, 2)], [0, (0, 70, 3)]]
    kernel.score(chains_of(np.eye(4), histories), phi[None], Order.VALUE)
    assert calls == [60, 70]


def test_a_missed_tolerance_is_counted(monkeypatch):
    monkeypatch.setattr(onset, "TOLERANCE", 1e-30)
    monkeypatch.setattr(onset, "quad", lambda *_: (0, 1, {}, "The limit was reached."))
    kernel, phi = progressive(WEIBULL, 0.2, 0.3, [0.1])
    assert kernel.score(chains_of(np.eye(3), [[0, (0, 50, 1)]]), phi[None], Order.VALUE).missed == 1


@pytest.mark.parametrize("propagator", [CONSTANT, CONVOLUTION, KOLMOGOROV])
def test_polling_can_stop_the_work(propagator):
    def interrupt():
        raise KeyboardInterrupt

    kernel, phi, chains = hidden_study(propagator)
    with pytest.raises(KeyboardInterrupt):
        Kernel(kernel.layout, interrupt).score(chains, phi[None], Order.VALUE)


def test_the_e_step_times_someone_whom_no_hazard_touches():
    kernel, phi = build(CLOCK, [(0, 1, WEIBULL, 1e-12, 0.3)])
    found = kernel.expect(chains_of(np.eye(2), [[0, (0, 50, 0)]]), phi, True)
    assert_allclose(found.time, [[50, 0]], rtol=1e-9)
    assert_allclose(found.node_load.sum(), 1e-12 * 50**0.3, rtol=1e-9)


@pytest.mark.parametrize("rate", [0.3, 30.0, 3e5])
def test_the_e_step_sees_both_ends_of_a_round_trip(rate):
    kernel, phi = build(CONSTANT, [(0, 1, EXPONENTIAL, rate), (1, 0, EXPONENTIAL, rate)])
    found = kernel.expect(chains_of(np.eye(2), [[0, (0, 2, 0)]]), phi, False)
    # The number of moves is Poisson with mean 2 * rate, given that it is even.
    lead = np.tanh(2 * rate) / rate
    assert found.missed == 0
    assert_allclose(found.moves, rate * np.tanh(2 * rate), rtol=1e-9)
    assert_allclose(found.time, [[1 + lead / 2, 1 - lead / 2]], rtol=1e-9)
