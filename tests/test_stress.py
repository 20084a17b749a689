"""A quick slice of the stress study in benchmarks/."""

from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

import fastmsm as fm


@pytest.fixture
def stress(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module("stress")


def test_no_case_is_wrong_in_silence(stress):
    verdicts = [stress.run_case(number) for number in range(150)]
    assert [words for _, verdict, words in verdicts if verdict in ("WRONG", "CRASHED")] == []
    right = Counter(name for name, verdict, _ in verdicts if verdict == "right")
    assert right.keys() == stress.CHECKS.keys() and right.total() > 120


def test_an_error_in_the_seventh_digit_is_noticed(stress, monkeypatch):
    true = fm.Model.time_in_states

    def a_little_long(*arguments, **options):
        table = true(*arguments, **options)
        return table.assign(estimate=table.estimate * (1 + 3e-7))

    monkeypatch.setattr(fm.Model, "time_in_states", a_little_long)
    assert stress.run_case(2, "times_add_up")[1] == "WRONG"
