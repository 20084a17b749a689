"""Priors, each given as a 95% range: normal on the scale of its parameter's link."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.errors import ModelError
from fastmsm.model.declarations import Link, Parameter
from fastmsm.model.parameters import Parameters

_LINKS: dict[Link, Any] = {Link.IDENTITY: np.asarray, Link.LOG: np.log, Link.LOGIT: special.logit}


@dataclass(frozen=True, eq=False)
class Priors:
    """The arrays have an entry for each slot with a prior. Densities are on the links' scales."""

    ranges: dict[str, tuple[float, float]]  # by name, as the user gave them
    slots: Positions
    mean: Floats
    sd: Floats
    takes_log: Flags  # where x is a positive value itself, and not yet its log

    @classmethod
    def of(cls, parameters: Parameters, given: Any) -> Priors | None:
        """From the user's mapping. None if that has no entries."""
        if given is not None and not hasattr(given, "items"):
            raise ModelError(
                'priors must map names to 95% ranges, as in {"2>1.misread": (0.05, 0.4)}.'
            )
        ranges, by_slot = {}, dict[int, Parameter]()
        for name, pair in () if given is None else given.items():
            p = parameters.find(name, "priors")
            ranges[p.name] = _checked_range(p, pair)
            twin = by_slot.setdefault(p.slot, p)
            if ranges[twin.name] != ranges[p.name]:
                raise ModelError(f"priors: {twin.name} and {p.name} are shared. Give one range.")
        if not ranges:
            return None
        low, high = np.array([_LINKS[p.link](ranges[p.name]) for p in by_slot.values()]).T
        slots, sd = np.array(list(by_slot)), (high - low) / (2 * special.ndtri(0.975))
        positive = np.array([p.link is Link.LOG for p in by_slot.values()])
        return cls(ranges, slots, (low + high) / 2, sd, positive & ~parameters.is_logged[slots])

    @property
    def centres(self) -> Floats:
        """On the scale of x."""
        return np.exp(self.mean, out=self.mean.copy(), where=self.takes_log)

    def linked(self, x: Floats) -> Floats:
        own = x[..., self.slots]
        return np.asarray(np.log(own, out=own.copy(), where=self.takes_log))

    def log_density(self, x: Floats) -> Floats:
        """For one x or a stack. It is 0 at the centres."""
        return np.asarray(-(((self.linked(x) - self.mean) / self.sd) ** 2).sum(axis=-1) / 2)

    def gradient(self, x: Floats) -> Floats:
        """Of the log density, by slot."""
        gradient, by_link = np.zeros(x.shape), (self.mean - self.linked(x)) / self.sd**2
        gradient[..., self.slots] = by_link / np.where(self.takes_log, x[..., self.slots], 1)
        return gradient

    def precision(self, x: Floats) -> Floats:
        """By slot, on the scale of x: the information that the priors add."""
        precision = np.zeros(len(x))
        precision[self.slots] = (self.sd * np.where(self.takes_log, x[self.slots], 1)) ** -2
        return precision

    def redrawn(self, rng: np.random.Generator, truth: Floats | None = None) -> Priors:
        """As if the evidence behind them had been gathered again, under this x if one is given."""
        return replace(
            self, mean=rng.normal(self.mean if truth is None else self.linked(truth), self.sd)
        )


def _checked_range(parameter: Parameter, pair: Any) -> tuple[float, float]:
    least, most = parameter.range
    try:
        low, high = map(float, () if isinstance(pair, str) else pair)
    except (TypeError, ValueError):
        low = high = np.nan
    if not least < low < high < most:
        raise ModelError(
            f"priors: {parameter.name} has {pair!r}. Give a 95% range (lower, upper) that lies "
            f"strictly between {least:g} and {most:g}. For one known value, use fixed=."
        )
    return low, high
