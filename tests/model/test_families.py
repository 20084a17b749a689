"""Every family against its definition in mpmath: in NumPy, in each engine, and as it is sampled."""

import mpmath as mp
import numpy as np
import pytest
from kernel_tools import BUILDS, ENGINES, laid_out
from numpy.testing import assert_allclose

import fastmsm as fm
from fastmsm.model.families import FAMILIES, family_named
from fastmsm.model.rates import Rates


def minus_log(left, gone):
    """-log S, from functions for S and for 1 - S."""
    return -mp.log1p(-gone()) if gone() < 0.5 else -mp.log(left())


def of_gamma(shape, x, upper=True):
    tails = [
        lambda: mp.gammainc(shape, x, mp.inf, regularized=True),
        lambda: mp.gammainc(shape, 0, x, regularized=True) if x < shape else 1 - tails[0](),
    ]
    return minus_log(*tails) if upper else minus_log(*tails[::-1])


def of_normal(w):
    return minus_log(lambda: mp.ncdf(-w), lambda: mp.ncdf(w))


# By family: the cumulative hazard from time 0, and values out to the limits of the search.
LAWS = {
    "exponential": (lambda t, rate: rate * t, [(0.3,)]),
    "linear": (lambda t, rate: rate * t**2 / 2, [(0.3,)]),
    "gompertz": (lambda t, a, b: a * mp.expm1(b * t) / b, [(0.1, 0.8), (2, -1.5), (1, 1e-9)]),
    "weibull": (lambda t, a, b: a * t**b, [(0.3, 0.01), (0.3, 1.7), (1e-30, 60)]),
    "loglogistic": (lambda t, a, b: mp.log1p(a * t**b), [(0.3, 0.05), (2, 1.7), (1e-9, 60)]),
    "gamma": (lambda t, a, b: of_gamma(b, a * t), [(0.3, 0.02), (2, 1.7), (40, 60), (900, 3)]),
    "lognormal": (
        lambda t, mean, sd: of_normal((mp.log(t) - mean) / sd),
        [(0.5, 0.8), (-3, 0.1), (0.4, 0.15), (4, 30)],
    ),
}
CASES = [(name, values) for name, (_, some) in LAWS.items() for values in some]
TIMES = np.array([0.02, 0.4, 1.3, 1.7, 6.0])
each_case = pytest.mark.parametrize(("name", "values"), CASES, ids=str)


def one_move(name, values):
    family = family_named(name)
    names = [f"1>2.{p.name}" for p in family.parameters]
    return laid_out(fm.Model({"1>2": family}), dict(zip(names, values, strict=True)))


def exact_hazard(name, t, values):
    return mp.diff(lambda u: LAWS[name][0](u, *values), mp.mpf(t))


def test_no_family_is_left_out():
    assert {name.split(":")[0] for name in LAWS} == set(FAMILIES) - {"piecewise"}


@each_case
@mp.workdps(60)
def test_hazards_and_their_slopes(name, values):
    (layout, phi), values = one_move(name, values), list(map(mp.mpf, values))
    expected = np.array([float(exact_hazard(name, t, values)) for t in TIMES])
    slopes = np.zeros((len(values), len(TIMES)))
    for (j, i), _ in np.ndenumerate(slopes):
        step = mp.mpf(10) ** -15
        up, down = (
            exact_hazard(name, TIMES[i], [*values[:j], values[j] + shift, *values[j + 1 :]])
            for shift in (step * (abs(values[j]) or 1), -step * (abs(values[j]) or 1))
        )
        by_log = mp.log(up / down) / (2 * step) if expected[i] > 1e-290 else 0
        is_rate = layout.families[0].parameters[j].kind == "rate"
        slopes[j, i] = by_log if is_rate else by_log / (abs(values[j]) or 1)
    for engine, kernel in ENGINES.items():
        found = kernel(layout).hazards(phi, TIMES, np.empty((0, len(TIMES))))
        assert_allclose(found.value[:, 0], expected, 1e-10, 1e-290, err_msg=engine)
        by_phi = np.where(expected > 1e-290, found.slopes[:, :, 0], 0)
        rtol = 1e-8 if engine in BUILDS else 1e-6  # the reference takes differences
        assert_allclose(by_phi, slopes, rtol, rtol * 0.01, err_msg=engine)


@each_case
@mp.workdps(60)
def test_cumulative_hazards_and_their_inverse(name, values):
    (layout, phi), law = one_move(name, values), LAWS[name][0]
    start = np.array([0, 0, 0.4, 1.3, 1.3, 1.7])
    end = np.array([0.02, 1.3, 1.7, 1.3 + 1e-9, 1.31, 6.0])
    totals = [
        [law(mp.mpf(t), *map(mp.mpf, values)) if t else 0 for t in pair]
        for pair in zip(start, end, strict=True)
    ]
    expected = np.array([float(after - before) for before, after in totals])
    z = np.empty((0, len(start)))
    rates = Rates.of(layout, phi, z)
    assert_allclose(rates.cumulative_hazards(start, end)[:, 0], expected, 1e-10, 1e-290)
    for kernel in ENGINES.values():
        found, missed = kernel(layout).matrices(phi, start, end, z)
        assert not missed
        assert_allclose(found[:, 0, 0], np.exp(-expected), 1e-8, 1e-290)
        assert_allclose(found[:, 0, 1], -np.expm1(-expected), 1e-8, 1e-13)
    drawn = (expected > 1e-6) & (expected < 30)
    assert_allclose(rates.advance(0, start, expected)[drawn], end[drawn], 1e-8)


@pytest.mark.parametrize("name", [*LAWS, "piecewise:5:10"])
def test_a_family_is_rebuilt_from_what_is_saved(name):
    family = family_named(name)
    assert family_named(family.spec) == family
    assert (family == family_named("piecewise:5")) is False
