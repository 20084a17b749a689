"""Hazard families. Each is one class, which `_kernels/formulas.pxd` matches by its name."""

from __future__ import annotations

import re
from collections.abc import Mapping

from fastmsm.errors import ModelError, suggestion
from fastmsm.model.families import accelerated  # noqa: F401  (a class lists itself in FAMILIES)
from fastmsm.model.families.base import FAMILIES, Family
from fastmsm.model.families.proportional import Piecewise
from fastmsm.model.families.spline import Spline

__all__ = ["FAMILIES", "Family", "Piecewise", "Spline", "family_named"]


def family_named(given: object) -> Family:
    """The family meant by a name, by a `Family.spec`, or by text such as "piecewise:5:10"."""
    if isinstance(given, Family):
        return given
    settings = dict(given) if isinstance(given, Mapping) else {"family": given}
    text = str(settings.pop("family", "")).strip()
    name, *words = re.split(r"[\s:,()\[\]]+", re.sub(r"\s*=\s*", "=", text).rstrip(")]"))
    key = re.sub("[-_]", "", name.lower())
    for kind in FAMILIES.values():
        if key in (kind.name, *kind.other_names):
            return kind.built(words, {k: v for k, v in settings.items() if v is not None})
    raise ModelError(
        f"There is no hazard family {text!r}. {suggestion(text, FAMILIES)} "
        'For rates that change at given times, use Piecewise([5, 10]) or "piecewise:5:10".'
    )
