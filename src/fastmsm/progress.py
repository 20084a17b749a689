"""Shows how long work is going, on a terminal or in a notebook, and nowhere else.

Nothing is loaded or drawn until the work has lasted a second, so short work pays one look at the
clock for each step.
"""

from __future__ import annotations

import sys
import threading
from importlib import import_module
from time import monotonic
from typing import Self

_DELAY = 1.0  # seconds before anything is shown
_PAUSE = 0.2  # seconds between drawings
_screen = threading.Lock()  # one display at a time


class Progress:
    """A context for work in steps. `total` is how many there are, if that is known."""

    def __init__(self, description: str, total: int | None = None) -> None:
        self.description, self.total, self.done = description, total, 0
        self._began = monotonic()
        self._due = self._began + _DELAY
        self._display: _Terminal | _Notebook | None = None
        self._has_screen = False

    def __enter__(self) -> Self:
        self._has_screen = _screen.acquire(blocking=False)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self._display:
                self._display.close()
        finally:
            if self._has_screen:
                _screen.release()

    def advance(self, steps: int = 1, note: str = "") -> None:
        """Count some steps as done. `note` is shown beside the count."""
        self.done += steps
        now = monotonic()
        if now < self._due or not self._has_screen:
            return
        self._display = self._display or _open_display(self.total)
        self._due = now + _PAUSE if self._display else float("inf")
        if self._display:
            self._display.draw(self._text(now - self._began, note), self.done)

    def _text(self, elapsed: float, note: str) -> str:
        if self.total is None or not self.done:
            parts = [f"step {self.done}", note, f"{elapsed:.0f} s"]
        else:
            left = elapsed * (self.total - self.done) / self.done
            parts = [f"{self.done} of {self.total}", note, f"about {left:.0f} s left"]
        return f"{self.description}: {', '.join(filter(None, parts))}"


def _open_display(total: int | None) -> _Terminal | _Notebook | None:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    return _Terminal(total) if sys.stderr and sys.stderr.isatty() else None


class _Terminal:
    def __init__(self, total: int | None) -> None:
        from rich import console, progress

        self.bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            console=console.Console(stderr=True),
            auto_refresh=False,  # a drawing thread could hang a forked worker
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self.task = self.bar.add_task("", total=total)
        self.bar.start()

    def draw(self, text: str, done: int) -> None:
        self.bar.update(self.task, description=text, completed=done, refresh=True)

    def close(self) -> None:
        self.bar.stop()


class _Notebook:
    """One line that is rewritten in place, which needs no widgets."""

    def __init__(self) -> None:
        display = import_module("IPython.display").display
        self.handle = display({"text/plain": ""}, raw=True, display_id=True)

    def draw(self, text: str, done: int) -> None:
        self.handle.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        self.draw("", 0)
