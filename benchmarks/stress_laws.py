"""Each family's cumulative hazard in mpmath, written from its textbook definition."""

from itertools import pairwise

import mpmath as mp

mp.mp.dps = 40


def _from_tails(lower, upper):
    """From whichever of the two chances has the digits."""
    return -mp.log1p(-lower()) if upper > 0.5 else -mp.log(upper)


def _gamma(shape, x, upper_is_survival=True):
    def tail(is_upper):
        if shape > 1e4:  # mpmath's series would not converge
            raise NotImplementedError
        return mp.gammainc(shape, *((x, mp.inf) if is_upper else (0, x)), regularized=True)

    return _from_tails(lambda: tail(not upper_is_survival), tail(upper_is_survival))


def _normal(w):
    return _from_tails(lambda: mp.ncdf(w), mp.ncdf(-w))


def _gengamma(t, p, _):
    w, q = (mp.log(t) - p["mu"]) / p["sigma"], p["q"]
    if abs(q * w) > 500:
        raise NotImplementedError
    return _gamma(q**-2, mp.exp(q * w) / q**2, q > 0) if q else _normal(w)


def _piecewise(t, p, family):
    edges = [0, *family.cuts, mp.inf]
    return sum(p[f"rate[{i}]"] * max(min(t, edges[i + 1]) - edges[i], 0) for i in range(len(p)))


def _spline(t, p, family):
    """Royston and Parmar's basis. Where log H would fall, fastmsm holds it level: no law here."""
    first, *inner, last = (mp.log(knot) for knot in family.knots)
    shares = [(last - knot) / (last - first) for knot in inner]

    def bends(x, power):
        low, high = (max(x - knot, 0) ** power for knot in (first, last))
        terms = (max(x - k, 0) ** power - a * low - (1 - a) * high for k, a in zip(inner, shares))  # noqa: B905
        return sum(p[f"gamma[{j}]"] * term for j, term in enumerate(terms, start=2))

    if any(p["gamma[1]"] + 3 * bends(x, 2) < 0.05 for x in mp.linspace(first, last, 12)):
        raise NotImplementedError
    return mp.exp(p["gamma[0]"] + p["gamma[1]"] * mp.log(t) + bends(mp.log(t), 3))


LAWS = {
    "exponential": lambda t, p, _: p["rate"] * t,
    "linear": lambda t, p, _: p["rate"] * t**2 / 2,
    "weibull": lambda t, p, _: p["rate"] * t ** p["shape"],
    "gompertz": lambda t, p, _: p["rate"] * mp.expm1(p["shape"] * t) / p["shape"],
    "loglogistic": lambda t, p, _: mp.log1p(p["rate"] * t ** p["shape"]),
    "gamma": lambda t, p, _: _gamma(p["shape"], p["rate"] * t),
    "lognormal": lambda t, p, _: _normal((mp.log(t) - p["meanlog"]) / p["sdlog"]),
    "gengamma": _gengamma,
    "piecewise": _piecewise,
    "spline": _spline,
}


def _gengamma_mean(p):
    k, r = p["q"] ** -2, p["sigma"] / p["q"]
    return mp.exp(p["mu"]) * k**-r * mp.rf(k, r) if k + r > 0 else mp.inf


def _gompertz_mean(p):
    a = p["rate"] / p["shape"]
    return mp.exp(a) * mp.e1(a) / p["shape"] if a > 0 else mp.inf


MEANS = {
    "exponential": lambda p: 1 / p["rate"],
    "linear": lambda p: mp.sqrt(mp.pi / 2 / p["rate"]),
    "weibull": lambda p: p["rate"] ** (-1 / p["shape"]) * mp.gamma(1 + 1 / p["shape"]),
    "gompertz": _gompertz_mean,
    "loglogistic": lambda p: (
        p["rate"] ** (-1 / p["shape"]) / mp.sincpi(1 / p["shape"]) if p["shape"] > 1 else mp.inf
    ),
    "gamma": lambda p: p["shape"] / p["rate"],
    "lognormal": lambda p: mp.exp(p["meanlog"] + p["sdlog"] ** 2 / 2),
    "gengamma": _gengamma_mean,
}


def mean_wait(case, move):
    """From time 0, were it the only move. NotImplementedError if there is no closed form."""
    family = case.moves[move]
    if family.name not in MEANS:
        raise NotImplementedError
    values = {p.name: mp.mpf(case.params[f"{move}.{p.name}"]) for p in family.parameters}
    return MEANS[family.name](values)


POSITIVE = {"sdlog", "sigma", "shape"}  # a formula acts on their logs, except for Gompertz's shape


def steps_of_life_table(case):
    """The times at which the case's person passes from one of its rows to another."""
    table, person = case.life_table, case.person
    if table is None:
        return []
    ages = table.age - person.get("age0", 0)
    return sorted({*ages, *(table.year - person["year0"] if "year" in table else ())})


def _background(case):
    table, person = case.life_table, case.person
    edges = [mp.mpf(0), *(t for t in steps_of_life_table(case) if t > 0), mp.inf]

    def rate(t):
        rows = table[table.sex == person["sex"]] if "sex" in table else table
        for axis in rows.columns.intersection(["age", "year"]):
            reached = rows[axis][rows[axis] <= person.get(f"{axis}0", 0) + t]
            rows = rows[rows[axis] == (reached.max() if len(reached) else rows[axis].min())]
        return rows.rate.item()

    spans = [(a, b, rate(float(a + min(b, 2 * a + 1)) / 2)) for a, b in pairwise(edges)]
    return lambda t: sum(rate * (min(t, b) - a) for a, b, rate in spans if t > a)


def cumulative_hazard(case, move):
    """As a function of time, for the case's person. NotImplementedError if there is no law."""
    family, x = case.moves[move], case.person.get("x", 0)
    known = _background(case) if move in case.options.get("background", ()) else lambda t: 0

    def effect(key):
        return mp.mpf(case.params.get(f"{key}:x", 0)) * x

    def value(name):
        own, change = case.params[f"{move}.{name}"], effect(f"{move}.{name}")
        is_positive = name in POSITIVE and family.name != "gompertz"
        return own * mp.exp(change) if is_positive else own + change

    law, values = LAWS[family.name], {p.name: value(p.name) for p in family.parameters}
    return lambda t: t and known(t) + mp.exp(effect(move)) * law(mp.mpf(t), values, family)
