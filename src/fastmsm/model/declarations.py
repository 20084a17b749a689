"""What a parameter is: a name, a link and a formula. Whatever needs one declares it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum


class Link(Enum):
    """The scale on which a formula's effects add. Its value is the parameter's range."""

    IDENTITY = (-math.inf, math.inf)
    LOG = (0.0, math.inf)
    LOGIT = (0.0, 1.0)


@dataclass(frozen=True)
class Parameter:
    """A family or a record gives the first group of fields, and `Parameters` the second.

    Only parameters alike in `kind`, `link` and `slope_of` can be shared. A "rate" may be 0, and
    reaches the kernels as its log; all others reach them as users see them.
    """

    name: str
    kind: str  # in the declarer's own word: "rate", "shape", "misread", "effect", ...
    link: Link = Link.IDENTITY
    start: float = field(default=math.nan, compare=False)  # NaN: it depends on the data
    limits: tuple[float, float] | None = None  # past these, the data have no finite estimate of it
    # "time" or "log time", if the log hazard is about linear in the parameter with that slope. It
    # is then searched as it is, which makes the ridge with its rate a straight one.
    slope_of: str = ""
    among: str = ""  # probabilities of one set leave a rest, and take multinomial logits
    group: str = ""  # a key of `covariates=` that stands for several parameters, as "initial" does

    transition: int = -1
    acts_on: str = ""  # of an effect: the parameter, or the move whose hazard it multiplies
    column: str = ""  # of an effect: its covariate
    slot: int = -1

    def but(self, **changes: object) -> Parameter:
        """`dataclasses.replace`, in a tenth of its time, which every small fit pays many times."""
        other = object.__new__(Parameter)
        vars(other).update(vars(self), **changes)
        return other

    @property
    def range(self) -> tuple[float, float]:
        return self.link.value

    @property
    def may_be_zero(self) -> bool:
        return self.link is not Link.LOG or self.kind == "rate"


def rate(name: str = "rate") -> Parameter:
    """The level of a hazard."""
    return Parameter(name, "rate", Link.LOG)
