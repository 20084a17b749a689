"""What every prediction is: a function from phi to amounts, for some rows of people."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Floats


class Amounts(NamedTuple):
    """Predictions, each rows x items.

    `rest` is what a value lacks of its upper limit, and inf if it has none. It is found by adding
    the other parts, since subtracting would leave nothing of it where the value is near its limit.
    For a value of either sign, `rest` is minus the size of the terms that it is the sum of.
    A NaN with a `rest` of 0 is undefined, as 0 / 0 is; any other missed its tolerance.
    """

    value: Floats
    rest: Floats

    @classmethod
    def unlimited(cls, value: Floats) -> Amounts:
        return cls(value, np.full(value.shape, np.inf))

    @classmethod
    def ratios(cls, above: Floats, below: Floats) -> Amounts:
        with np.errstate(all="ignore"):
            return cls.unlimited(above / below)._undefined_unless_missed(above, below)

    @classmethod
    def sums(cls, terms: Floats) -> Amounts:
        """Of terms of either sign, along the last axis."""
        with np.errstate(invalid="ignore"):
            found = cls(terms.sum(axis=-1), -abs(terms).sum(axis=-1))
        return found._undefined_unless_missed(abs(terms).sum(axis=-1))

    def _undefined_unless_missed(self, *inputs: Floats) -> Amounts:
        undefined = np.isnan(self.value) & ~np.isnan(inputs).any(axis=0)
        return Amounts(self.value, np.where(undefined, 0, self.rest))

    @classmethod
    def parts(cls, value: Floats) -> Amounts:
        """From parts that add up to the limit along the last axis."""
        rest = np.zeros(value.shape)
        rest[..., 1:] += np.cumsum(value[..., :-1], axis=-1)
        rest[..., :-1] += np.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]
        return cls(value.reshape(len(value), -1), rest.reshape(len(value), -1))

    @classmethod
    def chances(cls, value: Floats) -> Amounts:
        """As `parts`, with no rounding error left to carry a probability over 1."""
        return cls.parts(value / value.sum(axis=-1, keepdims=True))

    @classmethod
    def beside(cls, several: Sequence[Amounts]) -> Amounts:
        return cls(*map(np.hstack, zip(*several, strict=True)))

    def items(self, which: Sequence[int]) -> Amounts:
        return Amounts(self.value[:, which], self.rest[:, which])


Quantity = Callable[[Floats], Amounts]
