"""`fastmsm example`."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from fastmsm import datasets
from fastmsm.cli import terminal
from fastmsm.cli.analysis import model_of
from fastmsm.cli.commands.fit import run_fit
from fastmsm.cli.outputs import Export, Json, Report, Save
from fastmsm.cli.presenting import Presentation
from fastmsm.cli.spec import read_spec
from fastmsm.errors import DataError, ModelError, suggestion
from fastmsm.io import write_tables, write_whole

EXAMPLES = ["colorectal", "cirrhosis --report cirrhosis.html", "visits --write my-study"]

_SPECS = Path(__file__).parents[1] / "examples"


def _visits() -> pd.DataFrame:
    """Simulated from the spec's own model and values."""
    settings, n, rng = read_spec(_SPECS / "visits.toml"), 800, np.random.default_rng(1)
    people = {"smoker": rng.integers(0, 2, n), "bmi": rng.normal(26, 4, n).round(1)}
    visits = np.cumsum(rng.uniform(0.7, 1.3, (n, 9)).round(2), axis=1)
    data = model_of(settings).simulate(
        settings[""]["params"],
        n,
        covariates=people,
        seed=rng,
        visits=visits - visits[:, :1],
        exact=["Dead"],
    )
    return data.rename(columns={"subject": "id", "time": "years"}).round({"years": 4})


def _rounds() -> pd.DataFrame:
    """Made-up counts, of the size that a trial of mammography would give."""
    counts = [(20000, 170, 18), (18000, 68, 14), (17500, 55, 13), (17000, 50, 11), (16000, 47, 12)]
    ages = pd.Index(range(50, 55), name="age")
    return pd.DataFrame(counts, ages, ["women", "detected", "interval"]).reset_index()


_DATA = {
    "colorectal": datasets.colorectal,
    "cirrhosis": datasets.cirrhosis,
    "visits": _visits,
    "rounds": _rounds,
}


def example(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"{', '.join(_DATA)}.")],
    write: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep its data and spec there, as a starting point."),
    ] = None,
    json: Json = False,
    report: Report = None,
    save: Save = None,
    export: Export = None,
) -> None:
    """Fit an example of each kind of study.

    colorectal: people examined once, counted by age (Wu, Yen and Chen 2004).

    cirrhosis: counts of paths, with competing risks (Grover et al. 2013).

    visits: simulated people, seen about once a year, with covariates.

    rounds: made-up counts from five rounds of screening.
    """
    name = name.lower()
    if name not in _DATA:
        raise ModelError(f"There is no example {name!r}. {suggestion(name, _DATA)}")
    with TemporaryDirectory() as scratch:
        presentation = Presentation(read_spec(_SPECS / f"{name}.toml"), json, save, report, export)
        spec = _write_out(name, write.expanduser() if write else Path(scratch))
        if write:
            terminal.remark(f"Wrote {spec} and its data. To run it: fastmsm fit --spec {spec}")
        presentation.settings[""]["spec"] = spec
        run_fit(spec.with_suffix(".csv"), presentation)


def _write_out(name: str, folder: Path) -> Path:
    """A file of the same name is never replaced: it may be the user's own by now."""
    data, spec = folder / f"{name}.csv", folder / f"{name}.toml"
    for file in (data, spec):
        if file.exists():
            raise DataError(f"{file} exists already. Choose another folder, or remove it.")
    folder.mkdir(parents=True, exist_ok=True)
    write_tables(data, _DATA[name]())
    write_whole(spec, (_SPECS / spec.name).read_bytes())
    return spec
