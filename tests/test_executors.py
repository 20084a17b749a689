"""Tasks give the same results wherever they run, and progress shows only where it is wanted."""

import io
import multiprocessing
import sys
import threading
import types
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cases
import numpy as np
import pytest

import fastmsm as fm
from fastmsm import progress
from fastmsm.executors import map_tasks, replicate_seeds


def test_results_keep_their_order_and_values_on_threads_and_processes():
    seeds = replicate_seeds(3, 70)
    expected = [5 + np.random.default_rng(s).random() for s in np.random.SeedSequence(3).spawn(70)]
    draw = lambda shift, seed: shift + np.random.default_rng(seed).random()  # noqa: E731
    assert map_tasks(draw, 5, seeds) == expected
    for pool in ThreadPoolExecutor(3), ProcessPoolExecutor(2, multiprocessing.get_context("spawn")):
        with pool:
            assert map_tasks(draw, 5, seeds, pool) == expected
            assert map_tasks(draw, 5, [], pool) == []


class Inline(Executor):
    """One worker, which counts the bytes that it is sent."""

    _max_workers, received = 1, 0

    def submit(self, call, *arguments):
        self.received += sum(len(a) for a in arguments if isinstance(a, bytes))
        future = Future()
        future.set_result(call(*arguments))
        return future


def test_shared_data_are_not_sent_for_each_task():
    pool, data = Inline(), np.arange(100_000.0)
    assert map_tasks(np.take, data, range(200), pool) == list(range(200))
    assert pool.received < 1.1 * data.nbytes


def test_an_interruption_cancels_the_tasks_that_have_not_begun():
    begun = []

    def run(_, task):
        begun.append(task)
        if task == 0:
            raise KeyboardInterrupt
        threading.Event().wait(0.01)

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        map_tasks(run, None, range(2000), pool)
    assert len(begun) <= 24  # what was sent ahead


def test_bad_arguments_are_explained():
    with pytest.raises(fm.ModelError, match="ProcessPoolExecutor"):
        map_tasks(max, 0, [1], 4)
    with pytest.raises(fm.ModelError, match="can't be sent"):
        map_tasks(max, threading.Lock(), [1], Inline())
    with pytest.raises(fm.ModelError, match="replicates"):
        replicate_seeds(0, 0)
    with pytest.raises(fm.ModelError, match="seed"):
        replicate_seeds(-1, 5)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "shown"),
    [(Terminal, 0, True), (Terminal, 1e6, False), (io.StringIO, 0, False)],
)
def test_progress_shows_only_for_long_work_on_a_terminal(monkeypatch, stream, delay, shown):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    model, study, _ = cases.colorectal()
    model.fit(study)
    written = sys.stderr.getvalue()
    assert "Fitting: step 1, loglik" in written if shown else not written


def test_a_notebook_gets_one_line_that_is_rewritten_and_cleared(monkeypatch):
    lines = []
    handle = types.SimpleNamespace(update=lambda data, raw: lines.append(data["text/plain"]))
    shell = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=1))
    display = types.SimpleNamespace(display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_PAUSE", 0)
    map_tasks(lambda *_: map_tasks(max, 0, [1], description="Inner"), 0, [1, 2], None, "Outer")
    assert [line.split(",")[0] for line in lines] == ["Outer: 1 of 2", "Outer: 2 of 2", ""]
