"""Hazard families. Each is one class, which `_kernels/formulas.pxd` matches by its name."""

from __future__ import annotations

import re
from collections.abc import Mapping
from importlib import import_module
from pkgutil import iter_modules

from fastmsm.errors import ModelError, suggestion
from fastmsm.model.families.base import FAMILIES, Family

__all__ = ["FAMILIES", "Family", "family_named"]

for _module in iter_modules(__path__):  # a class lists itself in FAMILIES
    import_module(f"{__name__}.{_module.name}")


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
