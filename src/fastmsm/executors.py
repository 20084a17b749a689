"""Runs many like tasks here, on a `concurrent.futures.Executor` or on a Dask client.

Results keep the tasks' order and each replicate has a seed of its own, so they don't depend on
where they ran.
"""

from __future__ import annotations

import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

from fastmsm.errors import ModelError
from fastmsm.progress import Progress

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# Small batches balance the load, move a progress bar and stop soon after Ctrl-C.
_LARGEST_BATCH = 8
_WAITING = 3  # batches for each worker that are sent ahead
_UNKNOWN_WORKERS = 64
_PIECE = 4_000_000  # bytes; Dask warns of a task that carries over 10 MB
_unpacked: dict[str, Callable[[Any], Any]] = {}  # in a worker: the latest job, by its token


def map_tasks(
    run: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Sequence[Task],
    executor: Any = None,
    description: str = "Working",
) -> list[Result]:
    """`run(shared, task)` for each task. `shared` travels to each worker about once.

    An error in a task, or Ctrl-C, cancels the tasks that have not begun.
    """
    job = partial(run, shared)
    with Progress(description, len(tasks)) as progress:
        if executor is not None:
            return _gather(_Dispatcher(executor, job), tasks, progress)
        results = []
        for task in tasks:
            results.append(job(task))
            progress.advance()
        return results


def replicate_seeds(seed: Any, n: int) -> list[np.random.SeedSequence]:
    """A seed for each of n replicates. Asking for more leaves the first ones as they were."""
    if isinstance(n, bool) or not (hasattr(n, "__index__") and n >= 1):
        raise ModelError(f"The number of replicates must be a whole number from 1 up, not {n!r}.")
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**63, size=2)
    elif isinstance(seed, np.random.SeedSequence):  # spawning from it would change it
        seed = seed.generate_state(4)
    try:
        return np.random.SeedSequence(seed).spawn(n)
    except (TypeError, ValueError):
        raise ModelError(f"seed must be a whole number from 0 up, or None, not {seed!r}.") from None


class _Dispatcher:
    """Sends batches of one job's tasks to an executor."""

    def __init__(self, executor: Any, job: Callable[[Any], Any]) -> None:
        self.executor, self.job, self.stop = executor, job, threading.Event()
        self.is_dask = hasattr(executor, "scatter") and hasattr(executor, "nthreads")
        if not (self.is_dask or isinstance(executor, Executor)):
            raise ModelError(
                "executor must be None, a concurrent.futures.Executor such as "
                f"ProcessPoolExecutor(), or a Dask client, not {executor!r}."
            )
        self.workers = getattr(executor, "_max_workers", None) or _UNKNOWN_WORKERS
        if isinstance(executor, ThreadPoolExecutor):
            return
        self.token, self.parcel = uuid.uuid4().hex, _packed(job)
        self.held: Any = None
        if self.is_dask:
            # An adaptive cluster grows only if there are tasks waiting.
            self.workers = max(sum(executor.nthreads().values()), self.workers)

    def _on_cluster(self) -> Any:
        """The job as a task's result, which unlike scattered data outlives any worker."""
        if self.held is None or self.held.cancelled():
            submit = partial(self.executor.submit, pure=False)
            starts = range(0, len(self.parcel), _PIECE)
            pieces = [submit(bytes, self.parcel[first : first + _PIECE]) for first in starts]
            self.held = submit(b"".join, pieces)
        return self.held

    def submit(self, batch: Sequence[Any], with_job: bool) -> Any:
        if isinstance(self.executor, ThreadPoolExecutor):
            return self.executor.submit(lambda: [self.stop.is_set() or self.job(t) for t in batch])
        if self.is_dask:
            return self.executor.submit(
                _run_batch, self.token, self._on_cluster(), batch, pure=False
            )
        parcel = self.parcel if with_job else None
        return self.executor.submit(_run_batch, self.token, parcel, batch)


def _packed(job: Callable[[Any], Any]) -> Any:
    import cloudpickle  # unlike pickle, it carries lambdas and a notebook's functions

    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        raise ModelError(
            f"The work can't be sent to other processes ({error}). "
            "Use a ThreadPoolExecutor, or no executor."
        ) from None


def _run_batch(token: str, parcel: bytes | None, batch: Sequence[Any]) -> list[Any] | None:
    """In a worker. None asks for the batch again, with the job."""
    job = _unpacked.get(token)
    if job is None:
        if parcel is None:
            return None
        _unpacked.clear()
        job = _unpacked[token] = pickle.loads(parcel)
    return [job(task) for task in batch]


def _gather(dispatcher: _Dispatcher, tasks: Sequence[Any], progress: Progress) -> list[Any]:
    ahead = _WAITING * dispatcher.workers
    size = min(1 + len(tasks) // (4 * ahead), _LARGEST_BATCH)
    batches = [tasks[first : first + size] for first in range(0, len(tasks), size)]
    futures: dict[int, Any] = {}
    results: dict[int, list[Any]] = {}
    finished: SimpleQueue[int] = SimpleQueue()

    def send(i: int, with_job: bool) -> None:
        futures[i] = dispatcher.submit(batches[i], with_job)
        futures[i].add_done_callback(lambda _: finished.put(i))

    try:
        while len(results) < len(batches):
            for i in range(len(results) + len(futures), min(len(results) + ahead, len(batches))):
                send(i, with_job=i < dispatcher.workers)
            try:
                i = finished.get(timeout=0.25)  # on Windows, an endless wait is deaf to Ctrl-C
            except Empty:
                progress.advance(0)
                continue
            outcome = futures.pop(i).result()
            if outcome is None:
                send(i, with_job=True)
            else:
                results[i] = outcome
                progress.advance(len(outcome))
    finally:
        dispatcher.stop.set()
        for future in futures.values():
            future.cancel()
    return [result for i in range(len(batches)) for result in results[i]]
