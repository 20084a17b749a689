"""`fastmsm fit`."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

import typer

from fastmsm.cli.analysis import Data, data_file, fit_of, model_of, study_of
from fastmsm.cli.exits import Exit
from fastmsm.cli.flags import with_settings
from fastmsm.cli.outputs import Export, Json, Report, Save
from fastmsm.cli.presenting import Presentation
from fastmsm.cli.settings import Settings
from fastmsm.errors import held_warnings
from fastmsm.model.user_values import refuse_unknown_covariates
from fastmsm.results.effect_names import with_labels_in

EXAMPLES = [
    "screening.csv --age AGE --counts S1,S2,S3 "
    "--sampling 205/6522,200/1755,100/744 --report screening.html",
    "paths.xlsx --path path --count n --transitions Well-Ill,Well-Dead,Ill-Dead",
    "visits.csv --subject id --time years --state stage --transitions 1-2,2-1,1-3,2-3 "
    "--exact 3 --covariates 1-2=sex,bmi --save fit.json",
    "stays.csv --subject id --from Tstart --stop Tstop --covariates sex",
    "rounds.csv --screened women --misread 2-1 --screens 50..70:1 --screens 50..70:3 "
    "--report screening.html",
    "visits.csv --spec analysis.toml --json",
]


@with_settings("model", "study", "mortality", "fit", "results", "screening", "file")
def fit(
    settings: Settings,
    data: Data = None,
    json: Json = False,
    report: Report = None,
    save: Save = None,
    export: Export = None,
) -> None:
    """Fit a model to a file of data.

    Write the move from state 1 to state 2 as 1-2, which needs no quotes.
    """
    run_fit(data_file(data, settings), Presentation(settings, json, save, report, export))


def run_fit(data: Path, presentation: Presentation) -> None:
    settings = presentation.settings
    presentation.check(data)
    study = study_of(data, settings)
    model = model_of(settings, study)
    refuse_unknown_covariates(model, settings["results"].get("at", {}))
    with held_warnings() as raised:
        try:
            result = fit_of(model, study, settings)
        except BaseException:
            _give(raised)
            raise
    # On a terminal, those that the summary is about to give would show twice.
    is_shown = sys.stdout.isatty() and not presentation.json
    shown = " ".join([*result.warnings, *result.facts.dropped]) if is_shown else ""
    parameters = result.solution.parameters
    _give(type(w)(with_labels_in(str(w), parameters)) for w in raised if str(w) not in shown)
    presentation.present(result)
    if not result.converged:
        raise typer.Exit(Exit.NOT_CONVERGED)


def _give(raised: Iterable[Warning]) -> None:
    for warning in raised:
        warnings.warn(warning, stacklevel=2)
