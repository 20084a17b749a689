"""Settings become a study, a model and a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer

from fastmsm.api import Model
from fastmsm.cli import spelling as spell
from fastmsm.cli.messages import remark_idle
from fastmsm.cli.settings import SECTIONS, STUDIES, Settings, kinds_taking
from fastmsm.errors import DataError, ModelError, listing, suggestion
from fastmsm.io import Table, open_table
from fastmsm.labels import as_label, find_label
from fastmsm.model.arguments import one_or_many
from fastmsm.model.families import Family, family_named
from fastmsm.model.life_table import LifeTable
from fastmsm.model.structure import Structure
from fastmsm.results.fit import Fit
from fastmsm.studies.base import Study
from fastmsm.studies.partitioned import is_partitioned

Data = Annotated[
    Path | None,
    typer.Argument(metavar="[DATA]", help="CSV, Excel, SAS, Stata, SPSS, R or Parquet."),
]


def data_file(given: Path | None, settings: Settings) -> Path:
    """The file that was named on the command line, or else in the spec."""
    path: Path | None = given or settings[""].get("data")
    if path is None:
        raise DataError('Name the file of data, or give data = "..." at the top of the spec.')
    return path


def study_of(path: Path, settings: Settings) -> Study:
    table = None if is_partitioned(path) else open_table(path, **settings["file"])
    if table is None:
        remark_idle(settings, "file", settings["file"], "the data are in Parquet files")
    options = dict(settings["study"])
    named = options.pop("kind", "panel" if settings["model"].get("outcomes") else None)
    kind = _kind(named, list(options), table)
    for key in options.keys() & {"sampling", "initial", "start", "end", "follow"}:
        options[key] = spell.number_or_name(options[key])
    for key in options.keys() & {"count", "state", "status", "interval"}:
        if options[key] == "none" and not (table and table.has("none")):
            options[key] = None
    if settings["model"].get("outcomes") and table and not table.has("state"):
        options.setdefault("state", None)
    return STUDIES[kind][0](path if table is None else table, **options)


def _kind(named: str | None, keys: Sequence[str], table: Table | None) -> str:
    kinds = list(STUDIES)
    if named is not None:
        kinds = [
            k for k in kinds if k.replace("-", "") == "".join(filter(str.isalpha, named.lower()))
        ]
        if not kinds:
            raise ModelError(f"There is no kind of study {named!r}. {suggestion(named, STUDIES)}")
    for key in keys:
        taking, flag = kinds_taking(key), SECTIONS["study"][key].flag
        if not set(kinds) & set(taking):
            raise ModelError(
                f"{key} ({flag}) is for a {' or '.join(taking)} study, but the "
                f"other settings describe a {' or '.join(kinds)} study. Drop one or the other."
            )
        kinds = [kind for kind in kinds if kind in taking]
    if len(kinds) > 1:
        for kind, (_, columns) in STUDIES.items():
            if kind in kinds and all(c in keys or (table and table.has(c)) for c in columns):
                return kind
        raise DataError(
            "Say what the columns mean: --age with --counts or --state for people examined once; "
            "--path and --count for counts of paths; --subject, --time and --state for repeated "
            "visits; --from, --stop, --from-state and --to-state for stays; --events for a row of "
            "event times each; --screened and --detected for rounds of screening."
            + (f" The columns are: {listing(table.frame.columns, 20)}." if table else "")
        )
    return kinds[0]


def model_of(settings: Settings, study: Study | None = None) -> Model:
    """A study whose moves are plain to see needs no other word of its model."""
    given = settings["model"]
    moves = transitions_of(given, study)
    if not moves:
        raise ModelError(
            "Say which moves the model has, as in --transitions 1-2,2-1,1-3,2-3 or --progressive 3."
            + (" fastmsm check shows those in the data." if study else "")
        )
    seen = None if given.keys() & {"transitions", "progressive", "states"} else _moves_seen(study)
    graph = Structure(moves, states=seen.states if seen else given.get("states"))
    chosen = _families(graph, given)
    terms = _by_name(graph, given.get("covariates", {}))
    everywhere = terms.pop(spell.EVERY, [])
    terms |= {move: everywhere + terms.get(move, []) for move in chosen}
    reset = given.get("reset", [])
    phases = {state: spell.number_or_name(n) for state, n in given.get("phases", {}).items()}
    background = [spell.move(name) for name in given.get("background", [])]
    return Model(
        chosen,
        {key: " + ".join(_quoted(t, study) for t in listed) for key, listed in terms.items()},
        [[spell.parameter(n, graph.states) for n in group] for group in given.get("shared", [])],
        [spell.move(name) for name in given.get("misread", [])],
        graph.states,
        reset=reset if isinstance(reset, bool) else [spell.move(name) for name in reset],
        phases={state: int(n) if n in range(1000) else n for state, n in phases.items()},
        background=dict.fromkeys(background, life_table_of(settings, bool(background))),
        **{key: given[key] for key in ("effect", "stayers", "outcomes") if key in given},
    )


def life_table_of(settings: Settings, needed: bool) -> LifeTable | None:
    """That of [mortality]. It is read only where it is `needed`."""
    options = dict(settings["mortality"])
    if not needed:
        return None
    if "table" not in options:
        raise ModelError("Name the life table, as in --mortality life-table.csv.")
    table = open_table(options.pop("table"))
    if "rate" not in options and table.has("hazard") and not table.has("rate"):
        options["rate"] = "hazard"
    return LifeTable(table, **options)


def screening_of(settings: Settings) -> dict[str, Any]:
    """The arguments of `screening_outcomes`. A life table that is the model's own is not one."""
    options = dict(settings["screening"])
    if "screens" in options:
        options["screens"] = spell.schedules(options["screens"])
    if settings["mortality"] and not settings["model"].get("background"):
        options["mortality"] = life_table_of(settings, True)
    return options


def _quoted(term: str, study: Study | None) -> str:
    """A column such as "Body mass" needs backticks in a formula, and a shell would run those."""
    is_column = isinstance(study, Study) and study.table.has(term)
    return f"`{term}`" if is_column and not term.isidentifier() else term


def _families(graph: Structure, given: Mapping[str, Any]) -> dict[str, Family]:
    """`onset`, and `family` by transition, come before what is said of them all."""
    listed = given.get("transitions")
    general = _by_name(graph, listed if isinstance(listed, dict) else {})
    families = _by_name(graph, given.get("family", {}))
    names = [move.name for move in graph.transitions]
    for key in families.keys() - {*names, spell.EVERY}:
        raise ModelError(f"family: the model has no transition {key!r}. {suggestion(key, names)}")
    exits = [move for move in graph.transitions if move.source == 0]
    onsets = [move for move in exits if graph.states[move.target] not in graph.absorbing] or exits
    chosen = {}
    for move in graph.transitions:
        onset = one_or_many(given.get("onset") if move in onsets else None)
        named = onset + families.get(move.name, [])
        named = named or families.get(spell.EVERY, []) + general.get(move.name, [])
        if len(set(map(family_named, named))) > 1:
            raise ModelError(f"{move.name} is given the families {listing(named)}. Keep one.")
        chosen[move.name] = family_named(named[0]) if named else Family()
    if "onset" in given and not onsets:
        raise ModelError(
            f"onset is for leaving the first state, but nobody leaves {graph.states[0]}."
        )
    return chosen


def transitions_of(given: Mapping[str, Any], study: Study | None) -> list[str]:
    if "transitions" in given:
        if "progressive" in given:
            raise ModelError("Give transitions or progressive, not both.")
        return [spell.move(name) for name in given["transitions"]]
    states = given.get("states")
    if states is not None and len(states) < 2:
        raise ModelError("states lists their names. For their number, give progressive.")
    if "progressive" in given:
        numbered = Model.progressive(given["progressive"]).states
        if states is not None and len(states) != len(numbered):
            raise ModelError(f"progressive is {len(numbered)}, but states lists {len(states)}.")
        states = states or numbered
    seen = None if "progressive" in given else _moves_seen(study)
    if seen and (names := seen.states if states is None else _renamed(seen.states, states)):
        return [f"{names[move.source]}>{names[move.target]}" for move in seen.transitions]
    if states is None and isinstance(study, Study):
        states = study.states_implied()
    return [f"{a}>{b}" for a, b in pairwise(states or [])]


def _renamed(seen: Sequence[str], states: Sequence[Any]) -> list[str] | None:
    """The states seen, if `states` only orders them or names the first, which events leave out."""
    others = [name for name in map(as_label, states) if find_label(name, seen[1:]) is None]
    return [*others, *seen[1:]] if len(others) == 1 and len(states) == len(seen) else None


def _moves_seen(study: Study | None) -> Structure | None:
    return study.moves_seen() if isinstance(study, Study) else None  # partitions are not read here


def _by_name(graph: Structure, given: Any) -> dict[str, list[str]]:
    """Lists by the own names of transitions or parameters, and under EVERY."""
    found: dict[str, list[str]] = {}
    for key, value in (given if isinstance(given, dict) else {spell.EVERY: given}).items():
        name = spell.parameter(f"{key}.", graph.states)[:-1]
        found.setdefault(name, []).extend(filter(None, one_or_many(value)))
    return found


def values_of(given: Mapping[str, Any], model: Structure, where: str) -> dict[str, Any]:
    """Numbers, or ranges for bounds and priors, by the parameters' own names."""
    read = spell.limits if where in ("bounds", "priors") else spell.number
    return {spell.parameter(n, model.states): read(v, f"{where}, {n}") for n, v in given.items()}


def fit_of(model: Model, study: Study, settings: Settings) -> Fit:
    options = dict(settings["fit"])
    for key in options.keys() & {"start", "bounds", "fixed", "priors"}:
        options[key] = values_of(options[key], model, key)
    return model.fit(study, **options)
