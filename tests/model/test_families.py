"""Every family against its definition in mpmath: in NumPy, in each engine, and as it is sampled."""

from itertools import pairwise
from pathlib import Path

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
    return -mp.log1p(-few) if (few := gone()) < 0.5 else -mp.log(left())


def of_gamma(shape, x, upper=True):
    tails = [
        lambda: mp.gammainc(shape, x, mp.inf, regularized=True),
        lambda: mp.gammainc(shape, 0, x, regularized=True) if x < shape else 1 - tails[0](),
    ]
    return minus_log(*tails) if upper else minus_log(*tails[::-1])


def of_normal(w):
    return minus_log(lambda: mp.ncdf(-w), lambda: mp.ncdf(w))


def of_prentice(t, mu, sigma, q):
    w = (mp.log(t) - mu) / sigma
    if abs(q) > 0.01:
        return of_gamma(q**-2, mp.exp(q * w) / q**2, q > 0)
    # To second order in q, which leaves out 1e-16 here.
    shift = q * (w**2 + 2) / 6 + q**2 * (w**3 - w) / 36
    return of_normal(w + shift)


def of_spline(t, *gamma):
    """The sum of the rises of exp(spline), on the knots 0.1, 1 and 4."""
    low, knot, high = mp.log("0.1"), mp.mpf(0), mp.log(4)
    share = (high - knot) / (high - low)

    def level(x):
        cubes = [max(x - k, 0) ** 3 for k in (knot, low, high)]
        inner = cubes[0] - share * cubes[1] - (1 - share) * cubes[2]
        return mp.exp(gamma[0] + gamma[1] * x + gamma[2] * inner)

    a, b = 3 * gamma[2], -3 * gamma[2] * share
    roots = [
        (b * low + sign * mp.sqrt((b * low) ** 2 - first * (b * low**2 + gamma[1]))) / first
        for first in (b, a + b)
        for sign in (1, -1)
    ]
    x = mp.log(t)
    stops = sorted(min(mp.re(stop), x) for stop in [*roots, low, x])
    rises = (max(level(b) - level(a), 0) for a, b in pairwise(stops))
    return sum(rises) + (level(stops[0]) if gamma[1] > 0 else 0)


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
    "gengamma": (
        of_prentice,
        [
            (0.5, 0.8, q)
            for q in (-12, -1.3, -0.151, -0.149, -0.02, 0, 1e-7, 0.099, 0.149, 0.16, 2, 9)
        ]
        + [(-3, 0.3, 0.14), (3, 0.3, -0.14), (-3, 0.1, -0.14), (1, 8, 0.6)],
    ),
    "spline:0.1:1:4": (
        of_spline,
        [(-1, 1.5, 0.05), (-1, 0.6, -0.1), (0, 1, 0.19), (0, -0.5, -0.3)],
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
    step, law = mp.mpf(10) ** -12, LAWS[name][0]
    return (law(t + step, *values) - law(t - step, *values)) / (2 * step)


def test_no_family_is_left_out():
    assert {name.split(":")[0] for name in LAWS} == set(FAMILIES) - {"piecewise"}


@each_case
@mp.workdps(50)
def test_hazards_and_their_slopes(name, values):
    (layout, phi), values = one_move(name, values), list(map(mp.mpf, values))
    expected = np.array([float(exact_hazard(name, t, values)) for t in TIMES])
    slopes = np.zeros((len(values), len(TIMES)))
    for (j, i), _ in np.ndenumerate(slopes):
        step = mp.mpf(10) ** -8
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
@mp.workdps(50)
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
        rounding = 1e-15 * end / (end - start)  # of the two times, as docs/limits.md allows
        assert np.isclose(found[:, 0, 1], -np.expm1(-expected), 1e-8 + rounding, 1e-13).all()
    drawn = (expected > 1e-6) & (expected < 30) & (rates.log_hazards(end)[:, 0] > -np.inf)
    assert_allclose(rates.advance(0, start, expected)[drawn], end[drawn], 1e-8)


@pytest.mark.parametrize("name", [*LAWS, "piecewise:5:10"])
def test_a_family_is_rebuilt_from_what_is_saved(name):
    family = family_named(name)
    assert family_named(family.spec) == family
    assert (family == family_named("piecewise:5")) is False


# The others' names are also words for other things: a matrix exponential, the gamma function.
@pytest.mark.parametrize("name", sorted(FAMILIES.keys() - {"exponential", "linear", "gamma"}))
def test_few_source_files_name_a_family(name):
    sources = Path(fm.__file__).parent.rglob("*.p[yx]*")
    texts = {path: path.read_text("utf-8") for path in sources if path.suffix != ".pyc"}
    naming = [path for path, text in texts.items() if name in text.lower().replace("-", "")]
    assert 1 <= len(naming) <= 4, naming
