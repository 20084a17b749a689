"""The distributions that a measurement can have in each true state.

A new one is a class here, a line of `OUTCOMES`, and a function in `_kernels/densities.pxd`.
`values` has a row for each parameter; a probability is followed by what it leaves.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import DataError, ModelError, listing, suggestion
from fastmsm.io import Table
from fastmsm.labels import as_label, find_label
from fastmsm.model.declarations import Link, Parameter

# Past these a distribution is a spike or, for counts, a Poisson one, to the digits that are kept.
_CONCENTRATION = (1e-4, 1e7)
_LEAST_RATIO = 1e-4  # where a maximum is at 0, a step goes this far towards it
_RARE = 1e-10  # an estimate from no events: zero itself has no log


def _declared(name: str, link: Link, limits: tuple[float, float] | None = None) -> Parameter:
    return Parameter(name, "outcome", link, limits=limits)


def _stats() -> Any:
    return import_module("scipy.stats")  # slow to load, and no fit by Newton's method needs it


def _moments(y: Floats, weight: Floats) -> tuple[float, float]:
    mean = float(weight @ y / weight.sum())
    return mean, float(weight @ (y - mean) ** 2 / weight.sum())


def _concentration(top: float, bottom: float) -> float:
    return float(np.clip(top / bottom if bottom > 0 else np.inf, *_CONCENTRATION))


class Outcome(ABC):
    """One column's distribution. `states` have it; None until a study or `params` says which."""

    name: ClassVar[str]
    number: ClassVar[int]  # in `densities.pxd`
    is_discrete: ClassVar[bool] = False
    has_closed_form: ClassVar[bool] = True  # `maximum` holds
    parameters: tuple[Parameter, ...]
    allowed = "a finite number"
    constant = 0.0
    states: tuple[int, ...] | None = None

    @property
    def size(self) -> int:
        """The number of rows of `values`."""
        return len(self.parameters) + any(p.link is Link.LOGIT for p in self.parameters)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that it was made with."""
        return {}

    @property
    def spec(self) -> dict[str, Any]:
        """What `outcome_named` makes it again from."""
        states = {} if self.states is None else {"states": list(self.states)}
        return {"distribution": self.name, **self.settings, **states}

    def in_states(self, states: Iterable[int]) -> Self:
        other = copy.copy(self)
        other.states = tuple(map(int, states))
        return other

    def read(self, table: Table, column: str, rows: Flags) -> Floats:
        """By row of the table: NaN where it is missing, and outside `rows`."""
        y = np.where(rows, table.numbers(column), np.nan)
        with np.errstate(invalid="ignore"):
            allowed = np.isfinite(y) & self.allows(y) & ((y == np.rint(y)) | (not self.is_discrete))
        bad = np.flatnonzero(~allowed & ~np.isnan(y))
        if bad.size:
            more = f" {len(bad) - 1} more rows are like it." if len(bad) > 1 else ""
            raise DataError(
                f"{table.place(bad[0])}: {column!r} is {y[bad[0]]:g}, but a {self} outcome is "
                f"{self.allowed}.{more} Correct it, leave it blank, or take another distribution."
            )
        return y

    def written(self, y: Floats) -> Any:
        """What `read` would make these from."""
        return y

    def allows(self, y: Floats) -> Any:
        return True

    def position(self, y: Floats) -> Floats:
        """A scale on which the states are about equally spread."""
        return y

    def unbounded(self, y: Floats) -> Floats:
        """A scale on which no tail is heavy, and none is cut short."""
        return self.position(y)

    @abstractmethod
    def law(self, values: Floats) -> Any:
        """As a distribution of SciPy's."""

    def log_density(self, y: Floats, values: Floats) -> Floats:
        law = self.law(values)
        return np.asarray(law.logpmf(y) if self.is_discrete else law.logpdf(y))

    def below(self, y: Floats, values: Floats) -> Floats:
        """The chance of y or less."""
        return np.asarray(self.law(values).cdf(y))

    def above(self, y: Floats, values: Floats) -> Floats:
        """The chance of more than y."""
        return np.asarray(self.law(values).sf(y))

    def mean(self, values: Floats) -> Floats:
        return np.asarray(self.law(values).mean())

    def draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(self.law(values).rvs(values.shape[1], random_state=rng), dtype=float)

    @abstractmethod
    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        """The derivatives of the log density by each value's log, or itself if it has no link."""

    @abstractmethod
    def information(self, values: Floats) -> Sequence[Any]:
        """About how much the log density curves in each of those."""

    def spread(self, values: Floats) -> float:
        """About the standard deviation of one measurement, on the first parameter's link."""
        with np.errstate(all="ignore"):
            first, *others = self.information(values)
            link = self.parameters[0].link
            if link is Link.LOGIT:  # of the log odds, from that of the logs of both chances
                first = first * values[1] ** 2 + others[0] * values[0] ** 2
            # A rare count would have one without end.
            return float(np.maximum(first, 0.25 * (link is not Link.IDENTITY)) ** -0.5)

    @abstractmethod
    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        """The parameters of a weighted sample."""

    def maximum(self, values: Floats, scores: Floats, information: Floats) -> Floats:
        """The weighted likelihood's, from the weighted sums of `scores` and `information`."""
        return values * np.maximum(1 + scores / information, _LEAST_RATIO)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outcome) and self.spec == other.spec

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return self.name + (settings and f"({settings})")


class Normal(Outcome):
    name, number = "normal", 0
    parameters = (_declared("mean", Link.IDENTITY), _declared("sd", Link.LOG))

    def law(self, values: Floats) -> Any:
        return _stats().norm(*values)

    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        z = (self.position(y) - values[0]) / values[1]
        return z / values[1], z**2 - 1

    def information(self, values: Floats) -> Sequence[Any]:
        return values[1] ** -2, 2

    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        mean, variance = _moments(self.position(y), weight)
        return mean, variance**0.5

    def maximum(self, values: Floats, scores: Floats, information: Floats) -> Floats:
        shift, growth = scores / information
        variance = max(values[1] ** 2 * (1 + 2 * growth) - shift**2, _LEAST_RATIO * values[1] ** 2)
        return np.array([values[0] + shift, variance**0.5])


class _Positive(Outcome):
    allowed = "above 0"

    def allows(self, y: Floats) -> Any:
        return y > 0

    def position(self, y: Floats) -> Floats:
        return np.log(y)


class LogNormal(_Positive, Normal):
    name, number = "lognormal", 1
    parameters = (_declared("meanlog", Link.IDENTITY), _declared("sdlog", Link.LOG))

    def law(self, values: Floats) -> Any:
        return _stats().lognorm(values[1], scale=np.exp(values[0]))


class Gamma(_Positive):
    name, number, has_closed_form = "gamma", 4, False
    parameters = (_declared("mean", Link.LOG), _declared("shape", Link.LOG, _CONCENTRATION))

    def law(self, values: Floats) -> Any:
        return _stats().gamma(values[1], scale=values[0] / values[1])

    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        ratio, shape = y / values[0], values[1]
        by_shape = np.log(shape * ratio) + 1 - ratio - special.digamma(shape)
        return shape * (ratio - 1), shape * by_shape

    def information(self, values: Floats) -> Sequence[Any]:
        return values[1], values[1] ** 2 * special.polygamma(1, values[1]) - values[1]

    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        mean, variance = _moments(y, weight)
        return mean, _concentration(mean**2, variance)


class _Count(Outcome):
    is_discrete, allowed = True, "a whole number from 0 up"

    def allows(self, y: Floats) -> Any:
        return y >= 0

    def position(self, y: Floats) -> Floats:
        return np.sqrt(y)


class Poisson(_Count):
    name, number = "poisson", 2
    parameters = (_declared("mean", Link.LOG),)

    def law(self, values: Floats) -> Any:
        return _stats().poisson(values[0])

    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        return (y - values[0],)

    def information(self, values: Floats) -> Sequence[Any]:
        return (values[0],)

    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        return (max(_moments(y, weight)[0], _RARE),)


class NegativeBinomial(_Count):
    name, number, has_closed_form = "negative binomial", 5, False
    parameters = (_declared("mean", Link.LOG), _declared("size", Link.LOG, _CONCENTRATION))

    def law(self, values: Floats) -> Any:
        return _stats().nbinom(values[1], values[1] / values.sum(axis=0))

    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        mean, size = values
        by_mean = size * (y - mean) / (size + mean)
        by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size)
        return by_mean, size * by_size - by_mean

    def information(self, values: Floats) -> Sequence[Any]:
        excess = values[0] / values.sum(axis=0)  # the share of the variance beyond a Poisson's
        return values[1] * excess, excess**2 / 2

    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        mean, variance = _moments(y, weight)
        # A size that starts at its limit would be on a plateau.
        return max(mean, _RARE), _concentration(mean**2, max(variance - mean, mean / 5))


class Binomial(_Count):
    """An outcome that counts the successes in a fixed number of trials.

    Its parameter in each state is `prob`, the chance of each success.

    Parameters
    ----------
    trials
        The greatest count. With 1, the outcome is a yes or no.
    """

    name, number = "binomial", 3
    parameters = (_declared("prob", Link.LOGIT),)

    def __init__(self, trials: int) -> None:
        if not (isinstance(trials, int | float | np.number) and trials >= 1 and trials % 1 == 0):
            raise ModelError(f"trials must be a whole number, 1 or more, not {trials!r}.")
        self.trials, self.constant = int(trials), float(trials)
        self.allowed = f"a whole number from 0 to {self.trials}"

    @property
    def settings(self) -> dict[str, Any]:
        return {"trials": self.trials}

    def allows(self, y: Floats) -> Any:
        return (y >= 0) & (y <= self.trials)

    def position(self, y: Floats) -> Floats:
        return y

    def law(self, values: Floats) -> Any:
        return _stats().binom(self.trials, values[0])

    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        return y, self.trials - y

    def information(self, values: Floats) -> Sequence[Any]:
        return list(self.trials * values)

    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        return (float(np.clip(_moments(y, weight)[0] / self.trials, _RARE, 1 - _RARE)),)


class Beta(Outcome):
    name, number, has_closed_form = "beta", 6, False
    parameters = (_declared("mean", Link.LOGIT), _declared("precision", Link.LOG, _CONCENTRATION))
    allowed = "above 0 and below 1"

    def allows(self, y: Floats) -> Any:
        return (y > 0) & (y < 1)

    def unbounded(self, y: Floats) -> Floats:
        return np.asarray(special.logit(y))

    def law(self, values: Floats) -> Any:
        return _stats().beta(*values[:2] * values[2])

    def draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        return np.clip(super().draw(values, rng), 1e-300, np.nextafter(1, 0))

    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        a, b = values[:2] * values[2]
        by_a, by_b = a * (np.log(y) - special.digamma(a)), b * (np.log1p(-y) - special.digamma(b))
        return by_a, by_b, by_a + by_b + values[2] * special.digamma(values[2])

    def information(self, values: Floats) -> Sequence[Any]:
        a, b, both = (n**2 * special.polygamma(1, n) for n in (*values[:2] * values[2], values[2]))
        return a, b, a + b - both

    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        mean, variance = _moments(y, weight)
        return mean, _concentration(mean * (1 - mean) - variance, variance)


class Categorical(Outcome):
    """An outcome that is one of a few levels, with a chance for each in each state.

    The chances are named `prob[level]`, and the first level takes what the others leave.

    Parameters
    ----------
    levels
        In order. By default, those in the data.
    """

    name, number, is_discrete = "categorical", 7, True

    def __init__(self, levels: Iterable[object] | None = None) -> None:
        given = [levels] if isinstance(levels, str | int) else levels
        self.levels = [as_label(level) for level in (() if given is None else given)]
        if levels is not None and not 1 < len(self.levels) == len(set(self.levels)):
            raise ModelError(
                f"A categorical outcome needs two or more different levels, not {self.levels}."
            )
        self.constant = len(self.levels)
        named = self.levels[1:] or [""]
        self.parameters = tuple(_declared(f"prob[{level}]", Link.LOGIT) for level in named)

    @property
    def settings(self) -> dict[str, Any]:
        return {"levels": self.levels} if self.levels else {}

    def read(self, table: Table, column: str, rows: Flags) -> Floats:
        codes, labels = table.labels(column)
        found = [find_label(label, self.levels) for label in labels]
        place = np.array([np.nan if i is None else i for i in found] + [np.nan])
        y = np.where(rows, place[codes], np.nan)
        bad = np.flatnonzero(rows & (codes >= 0) & np.isnan(y))
        if bad.size:
            raise DataError(
                f"{table.place(bad[0])}: {column!r} is {labels[codes[bad[0]]]!r}, which is none of "
                f"its levels ({listing(self.levels)}). Correct it, or add the level."
            )
        return y

    def written(self, y: Floats) -> Any:
        levels = np.array([*self.levels, None], dtype=object)
        return levels[np.nan_to_num(y, nan=-1).astype(int)]

    def law(self, values: Floats) -> Floats:
        """levels x rows: the chances, in the order of the levels."""
        return np.roll(values, 1, axis=0)

    def log_density(self, y: Floats, values: Floats) -> Floats:
        return np.asarray(np.log((self.law(values) * (self._ranks == y)).sum(axis=0)))

    def below(self, y: Floats, values: Floats) -> Floats:
        return np.asarray((self.law(values) * (self._ranks <= y)).sum(axis=0))

    def above(self, y: Floats, values: Floats) -> Floats:
        return np.asarray((self.law(values) * (self._ranks > y)).sum(axis=0))

    def mean(self, values: Floats) -> Floats:
        return np.full(values.shape[1], np.nan)  # levels have none

    def draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        passed = self.law(values).cumsum(axis=0)[:-1] <= rng.random(values.shape[1])
        return np.asarray(passed.sum(axis=0), dtype=float)

    def scores(self, y: Floats, values: Floats) -> Sequence[Any]:
        return list(np.roll(self._ranks == y, -1, axis=0) * 1.0)

    def information(self, values: Floats) -> Sequence[Any]:
        return list(values)

    def estimate(self, y: Floats, weight: Floats) -> Sequence[float]:
        counts = np.maximum((self._ranks == y) @ weight, _RARE * weight.sum())
        return list(counts[1:] / counts.sum())

    @property
    def _ranks(self) -> Floats:
        return np.arange(len(self.levels), dtype=float)[:, None]


OUTCOMES: dict[str, type[Outcome]] = {
    kind.name: kind
    for kind in (Normal, LogNormal, Gamma, Beta, Poisson, NegativeBinomial, Binomial, Categorical)
}
_ALSO = {"negbin": "negativebinomial", "nbinom": "negativebinomial", "gaussian": "normal"}


def outcome_named(given: object) -> Outcome:
    """From a name, a text such as "binomial:10" or "categorical:low:high", or a `spec`."""
    if isinstance(given, Outcome):
        return given
    settings: dict[str, Any] = (
        dict(given) if isinstance(given, Mapping) else {"distribution": given}
    )
    name, *arguments = str(settings.pop("distribution", "")).split(":")
    states, squeezed = settings.pop("states", None), "".join(filter(str.isalpha, name.lower()))
    kind = {n.replace(" ", ""): k for n, k in OUTCOMES.items()}.get(_ALSO.get(squeezed, squeezed))
    if kind is None:
        raise ModelError(f"outcomes: {given!r} is no distribution. {suggestion(name, OUTCOMES)}")
    if arguments and kind is Binomial:
        settings["trials"] = int(arguments[0]) if "".join(arguments).isdigit() else arguments[0]
    elif arguments:
        settings["levels"] = arguments
    try:
        outcome = kind(**settings)
    except TypeError:
        needs = "its trials, as in fm.Binomial(trials=10)" if kind is Binomial else "no settings"
        raise ModelError(f"outcomes: a {kind.name} outcome takes {needs}, not {given!r}.") from None
    return outcome if states is None else outcome.in_states(states)
