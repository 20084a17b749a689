"""The errors and warnings that fastmsm raises, and the pieces their messages share."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


class DataError(ValueError):
    """The data can't be used as they are."""


class ModelError(ValueError):
    """The model, or a parameter or option given with it, can't be used as it is."""


class DataWarning(UserWarning):
    """Some rows were left out, or reading the data took an assumption."""


class ConvergenceWarning(UserWarning):
    """A fit stopped short of the maximum, or an integral missed its tolerance."""


class IdentifiabilityWarning(UserWarning):
    """The data can't determine some parameters."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line however deep in the package we are."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    frame, level = sys._getframe(), 1
    inner = ("fastmsm", "functools", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collects what `warn` is given on this thread, for a worker to send back to the user."""
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items with commas, counting those past `most` instead of naming them."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, if one is near, and lists them all."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    if not by_folded:
        return "There are none to choose from."
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    hint = f"Did you mean {by_folded[near[0]]!r}? " if near else ""
    return f"{hint}Choose from: {listing(by_folded.values(), 20)}."
