"""Parameter values and covariates that a user gives, with no fit to say how they are coded."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import DataError, ModelError, listing, suggestion
from fastmsm.io import Table, load_table
from fastmsm.labels import as_label, as_number, find_label, in_natural_order
from fastmsm.model.covariates import (
    Formulas,
    learn_coding,
    levels_in,
    texts_of,
    typed_levels,
    variables_of,
)
from fastmsm.model.estimates import warn_if_relearned, warn_of_lost_rates
from fastmsm.model.formulas import parse_formula
from fastmsm.model.parameters import Parameters, Params
from fastmsm.model.provenance import provenance_of, with_own_knots
from fastmsm.model.records.measurements import first_states_named, settled_by_names
from fastmsm.model.structure import Structure

_OF_A_STUDY = re.compile(r"\.initial(:|$)")  # the chances of first states, and their effects


def refuse_unknown_covariates(model: Structure, given: Mapping[Any, object]) -> None:
    needed = variables_of(model.formulas)
    for name in given:
        if find_label(name, needed) is None:
            raise ModelError(f"The model has no covariate {name!r}. {suggestion(name, needed)}")


def covariate_table(
    model: Structure, covariates: object, formulas: Formulas | None = None
) -> Table:
    """A table from one person's mapping, a mapping of columns, a DataFrame or a file.

    It must have what these `formulas` read, which by default are all the model's.
    """
    needed = variables_of(model.formulas if formulas is None else formulas)
    if isinstance(covariates, pd.Series):  # one row of a table, which may have other columns
        covariates = covariates.to_frame().T.infer_objects()
    if covariates is None or isinstance(covariates, Mapping):
        given = dict(covariates or {})
        refuse_unknown_covariates(model, given)
        lengths = {len(value) for value in given.values() if np.ndim(value)}
        if len(lengths) > 1:
            raise DataError(f"The covariates have different lengths: {listing(sorted(lengths))}.")
        columns = {k: v.array if isinstance(v, pd.Series) else v for k, v in given.items()}
        covariates = pd.DataFrame(columns, index=range(max(lengths, default=1)))
    table = load_table(covariates)
    missing = [name for name in needed if not table.has(name)]
    if missing:
        raise ModelError(
            f"No value is given for the covariate {listing(missing)}, and none is assumed. "
            f"Give each, as in covariates={{{missing[0]!r}: ...}}."
        )
    if not len(table):
        raise DataError("The table of covariates has no rows.")
    return table


def read_given(
    model: Structure,
    params: Params,
    table: Table,
    is_sample: bool = False,
    formulas: Formulas | None = None,
) -> tuple[Parameters, Floats, Floats]:
    """The parameters, their x, and the table's z. Only a sample may set means and knots.

    With `formulas`, the other formulas' rows of z are 0.
    """
    model = settled_by_names(with_own_knots(model, params, "params"), params)
    formulas = model.formulas if formulas is None else formulas
    coding = known = provenance_of(model, params).coding
    if coding is not None:
        z = coding.encode(table, formulas)
    else:
        learning = [text for text in texts_of(formulas) if parse_formula(text).learns]
        if learning and not is_sample:
            raise ModelError(
                f"The formula {learning[0]!r} takes constants from the data it was fitted to. "
                "Predict from the fit or its params, or write them out, as in 'I(bmi - 25)'."
            )
        coding = learn_coding(formulas, table, _levels_named(formulas, params, table))[0]
        coding.formulas, coding.names = model.formulas, _columns_named(model, params) | coding.names
        z = coding.encode(table, formulas)
    names = list(getattr(params, "keys", list)())
    # The chances of first states belong to a study, unless they are asked for by their formula.
    asked = {model.formula_on(p) for p in model.possible_records if p.kind == "initial"}
    initial = first_states_named(model, names) if asked & set(formulas) else []
    parameters = Parameters(model, coding, initial)
    of_study = [name for name in names if _OF_A_STUDY.search(str(name)) and not initial]
    if isinstance(params, pd.Series):
        params = params.drop(of_study)
    elif of_study:
        params = {name: value for name, value in params.items() if name not in of_study}
    x = parameters.read(params)
    if known is None:
        warn_if_relearned(parameters, x, "params")
    warn_of_lost_rates(parameters, x, z)
    return parameters, x, z


def _columns_named(model: Structure, params: Params) -> dict[str, list[str]]:
    """By formula: its columns, as far as the names of the given effects show them."""
    names = [str(name) for name in getattr(params, "keys", list)()]
    columns: dict[str, list[str]] = {text: [] for text in texts_of(model.formulas)}
    for p in [*model.hazard_parameters, *model.possible_records]:
        own = [name[len(p.name) + 1 :] for name in names if name.startswith(f"{p.name}:")]
        if (text := model.formula_on(p)) and own:
            columns[text] = own
    return columns


def _levels_named(formulas: Formulas, params: Params, table: Table) -> dict[str, list[Any]]:
    """Each categorical variable's levels, from the names of its effects and from the table."""
    names = "\n".join(map(str, params.keys())) if hasattr(params, "keys") else ""
    levels = {}
    for text in texts_of(formulas):
        for factor, variable in parse_formula(text).bare.items():
            pattern = rf":{re.escape(factor)}\[(?:T\.)?(.*?)\](?=:|$)"
            named = list(dict.fromkeys(re.findall(pattern, names, flags=re.MULTILINE)))
            if named:
                levels[variable] = _with_reference(named, table, variable, factor)
    return levels


def _with_reference(named: list[str], table: Table, variable: str, factor: str) -> list[Any]:
    """The reference level has no effect to its name, so the table must show it, if it is needed."""
    others = [as_label(level) for level in levels_in(table, variable)]
    others = [label for label in others if find_label(label, named) is None]
    chosen = re.search(r"(?:reatment\((?:\w+=)?|levels=\[)(['\"]?)(.+?)\1[,)\]]", factor)
    declared = isinstance(table.frame[table.resolve(variable)].dtype, pd.CategoricalDtype)
    if chosen:
        reference = as_label(chosen[2])
    elif others and (declared or in_natural_order(named + others, True)[0] == others[0]):
        reference = others[0]
    else:  # nobody here has it; any other unnamed level is then an unknown one
        numbers = [as_number(label) for label in named]
        reference = "(reference)" if None in numbers else as_label(min(map(float, named)) - 1e9)
    return typed_levels(list(dict.fromkeys([reference, *named])))
