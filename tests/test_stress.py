"""A quick slice of the stress study in benchmarks/."""

from importlib import import_module
from pathlib import Path

import pytest

import fastmsm as fm
from fastmsm.model.families import FAMILIES


@pytest.fixture
def stress(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module("stress")


def test_no_case_is_wrong_in_silence(stress):
    results = [stress.run_case(number) for number in range(900, 1050)]
    assert [r.words for r in results if r.verdict in stress.FAILURES] == []
    right = [r for r in results if r.verdict == "right"]
    assert {r.check for r in right} == stress.CHECKS.keys() and len(right) > 120
    features = {feature for r in right for feature in r.features.split(";")}
    others = {"formula on a parameter", "background", "reset", "phases", "stayers", "outcomes"}
    assert features >= {*FAMILIES, *others}


def test_an_error_in_the_seventh_digit_is_noticed(stress, monkeypatch):
    true = fm.Model.time_in_states

    def a_little_long(*arguments, **options):
        table = true(*arguments, **options)
        return table.assign(estimate=table.estimate * (1 + 3e-7))

    monkeypatch.setattr(fm.Model, "time_in_states", a_little_long)
    assert stress.run_case(2, "times_add_up").verdict == "WRONG"
