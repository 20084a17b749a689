"""`fastmsm simulate`."""

from __future__ import annotations

import sys
from typing import Annotated, Any, cast

import typer

from fastmsm.api import Model
from fastmsm.cli import spelling as spell
from fastmsm.cli import terminal
from fastmsm.cli.flags import with_settings
from fastmsm.cli.messages import remark_idle
from fastmsm.cli.outputs import Out, check_out, files_read
from fastmsm.cli.prediction_inputs import People, SavedFit, people_of, predictor_of
from fastmsm.cli.settings import Settings, kinds_taking
from fastmsm.errors import ModelError
from fastmsm.io import Table, write_tables
from fastmsm.io.writing import delimited
from fastmsm.studies.base import by_state

EXAMPLES = [
    "fit.json -n 5000 --ages 40..80 --out cohort.csv",
    "--transitions 1-2,1-3,2-3 --params 1-2.rate=0.1,1-3.rate=0.02,2-3.rate=0.3 "
    "--visits 0..10 --exact 3",
]

_OF_STUDY = ("exact", "sampling", "truncated", "born_in")


@with_settings(
    "results.at", "model", "mortality", "", *(f"study.{key}" for key in _OF_STUDY), "file"
)
def simulate(
    settings: Settings,
    saved: SavedFit = None,
    n: Annotated[
        int | None,
        typer.Option("-n", "--n", metavar="N", help="How many people: 1000, or all in --people."),
    ] = None,
    ages: Annotated[
        str | None,
        typer.Option(
            metavar="LOW..HIGH",
            help="A range (20..85), one age, or a column of --people. Visits count from it.",
        ),
    ] = None,
    visits: Annotated[
        str | None,
        typer.Option(metavar="TIMES", help="Follow people at these times, as in 0..10:2."),
    ] = None,
    people: People = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the random numbers.")] = 0,
    out: Out = None,
) -> None:
    """Simulate people examined once, or seen at visits.

    Without --out, CSV is printed.
    """
    check_out(out, saved, people, *files_read(settings))
    predictor = predictor_of(saved, settings)
    if not settings["model"].get("background"):
        remark_idle(settings, "mortality", settings["mortality"], "there is no --background")
    model, params = cast(Model, predictor.model), predictor.params
    covariates = people_of(model, people, settings)
    options = dict(settings["study"])
    if "sampling" in options:
        fractions = by_state(model, options["sampling"], "sampling")
        options["sampling"] = [spell.number(fraction, "sampling") for fraction in fractions]
    if not visits and any("cross-section" not in kinds_taking(key) for key in settings["study"]):
        raise ModelError("The study is of repeated visits. Give their times, as in --visits 0..10.")
    data = model.simulate(
        params,
        n if n is not None else len(covariates) if isinstance(covariates, Table) else 1000,
        _ages(ages, covariates),
        covariates,
        seed,
        visits=spell.times(visits, "--visits") if visits else None,
        **options,
    )
    if out:
        terminal.remark_written(*write_tables(out, data))
    else:
        sys.stdout.buffer.write(delimited(data, ","))


def _ages(given: str | None, covariates: object) -> Any:
    if given is None:
        return None
    if isinstance(covariates, Table) and covariates.has(given):
        return covariates.numbers(given)
    ends = given.replace(",", "..")
    return spell.limits(ends, "--ages") if ".." in ends else spell.number(given, "--ages")
