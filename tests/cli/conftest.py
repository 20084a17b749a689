"""Runs the command line in this process, in an empty folder."""

import json
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest

import fastmsm as fm
from fastmsm.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """`run("fit ...")` checks the exit code too. The two published tables are in the folder."""
    monkeypatch.chdir(tmp_path)
    fm.datasets.colorectal().to_csv("colorectal.csv", index=False)
    fm.datasets.cirrhosis().to_csv("cirrhosis.csv", index=False)

    def run(line, code=0, spec=None):
        if spec is not None:
            Path("spec.toml").write_text(spec, "utf-8")
            line += " --spec spec.toml"
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        outcome = Outcome(stopped.value.code, *capsys.readouterr())
        assert outcome.code == code, outcome.err
        return outcome

    return run
