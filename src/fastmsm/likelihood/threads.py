"""Runs kernel calls on threads, in a way that Ctrl-C can stop, and lends out kernels."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import TypeVar
from weakref import WeakKeyDictionary

from fastmsm._kernels.interface import Kernel, Layout, Propagator
from fastmsm.errors import ModelError
from fastmsm.likelihood.sub_state_kernel import SubStateKernel

Task = TypeVar("Task")
Result = TypeVar("Result")

ENGINES = {"compiled": "fastmsm._kernels.compiled", "reference": "fastmsm.reference"}

_idle: WeakKeyDictionary[Layout, dict[str, list[Kernel]]] = WeakKeyDictionary()
_worker = threading.local()


def thread_count(threads: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if threads is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not (hasattr(threads, "__index__") and threads >= 1):
        raise ModelError(f"threads must be a whole number from 1 up, or None, not {threads!r}.")
    return int(threads)


def check_engine(engine: str) -> str:
    if engine not in ENGINES:
        raise ModelError(f'engine must be "compiled" or "reference", not {engine!r}.')
    return engine


def twin(name: str, engine: str) -> ModuleType:
    """One of the small modules that both engines have. It is loaded when first asked for."""
    return import_module(f"fastmsm.{'_kernels' if engine == 'compiled' else 'reference'}.{name}")


@contextmanager
def kernel_for(layout: Layout, engine: str = "compiled") -> Iterator[Kernel]:
    """A kernel that no other thread is using. Compiled ones are kept for their scratch space."""
    if layout.divided is not None:
        yield SubStateKernel(layout, lambda wide: kernel_for(wide, engine))
        return
    idle = _idle.setdefault(layout, {}).setdefault(engine, [])
    try:
        kernel = idle.pop()
    except IndexError:
        has_memory = layout.propagator is Propagator.SEMI_MARKOV
        module = twin("semi_markov", engine) if has_memory else import_module(ENGINES[engine])
        kernel = module.Kernel(layout, _poll)
    yield kernel
    if engine == "compiled":  # a reference kernel holds its layout, which would then never go
        idle.append(kernel)


def _poll() -> None:
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def in_order(run: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
    """`run` on each task. The results keep the tasks' order, so sums don't depend on `threads`."""
    if threads == 1 or len(tasks) <= 1:
        return [run(task) for task in tasks]
    stop = threading.Event()
    # A pool lives for one call, so a forked child never inherits one.
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_worker, "stop", stop))
    try:
        futures = [pool.submit(run, task) for task in tasks]
        # A wait with no end sleeps through a notebook's interrupt, and through Ctrl-C on Windows.
        while wait(futures, timeout=0.1).not_done:
            pass
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
