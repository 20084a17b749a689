"""A formula's factors become its columns of numbers, unless those would be too many."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, listing
from fastmsm.model.factor_values import FactorValues
from fastmsm.model.limits import MOST_PARAMETERS

Categories = dict[str, list[Any]]  # by factor


class DesignColumns(NamedTuple):
    columns: dict[str, Floats]
    categories: Categories


def design_columns(values: FactorValues, categories: Categories, n_rows: int) -> DesignColumns:
    """`categories` settles the levels of some factors."""
    import formulaic
    from formulaic.parser.types import Factor, Term

    def looked_up(factor: Any) -> Any:
        return Factor(factor.expr, eval_method="lookup") if factor.expr in factors else factor

    parsed = values.formula.parsed
    try:
        with np.errstate(all="ignore"):
            factors = {name: _as_column(values[name], n_rows) for name in values.formula.factors}
            levels = {name: _levels(name, value, categories) for name, value in factors.items()}
            _refuse_too_many(values, factors, levels)
            spec = formulaic.ModelSpec(
                formula=[Term(map(looked_up, term.factors)) for term in parsed],
                output="numpy",
                na_action=formulaic.materializers.NAAction.IGNORE,
                encoder_state={
                    name: (Factor.Kind.CATEGORICAL, {"categories": list(known)})
                    for name, known in categories.items()
                },
            )
            matrix: Any = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=factors)
    except ModelError:
        raise
    except (formulaic.errors.FormulaicError, ValueError, TypeError, ArithmeticError) as error:
        text = values.formula.text
        raise ModelError(f"The formula {text!r} fails on these data: {error}") from None
    columns = dict(zip(matrix.model_spec.column_names, np.asarray(matrix).T, strict=True))
    columns.pop("Intercept", None)  # the parameter itself is the intercept
    found = {
        name: pd.Index(state["categories"]).tolist()
        for name, (_, state) in matrix.model_spec.encoder_state.items()
        if "categories" in state
    }
    return DesignColumns(columns, found)


def redundant(columns: dict[str, Floats], bases: list[str]) -> list[str]:
    """The columns of these bases that the constant and the other columns already span."""
    suspects = [name for name in columns if any(f"{basis}[" in name for basis in bases)]
    order = [*(name for name in columns if name not in suspects), *reversed(suspects)]
    if not suspects:
        return []
    spanned, found = np.empty((0, len(columns[order[0]]))), []
    for name in order:
        column = columns[name] - columns[name].mean()
        size = np.linalg.norm(columns[name])
        for _ in range(2):  # once leaves the rounding of a nearly spanned column
            column = column - (spanned @ column) @ spanned
        if (left := np.linalg.norm(column)) > 1e-9 * size:
            spanned = np.vstack([spanned, column / left])
        elif name in suspects:
            found.append(name)
    return found


def _as_column(value: Any, n_rows: int) -> Any:
    if np.isscalar(value):
        return np.full(n_rows, value)
    is_text = type(value) is np.ndarray and value.dtype.kind in "UO"
    return pd.Series(value, dtype=object) if is_text else value


def _levels(name: str, value: Any, categories: Categories) -> int:
    """How many a factor has, or 0 if it is numbers. An unknown one is an error."""
    marked = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    plain = getattr(value, "__wrapped__", value)
    is_text = isinstance(plain, pd.Series) and plain.dtype.kind == "O"
    if not (is_text or getattr(marked, "value", "") == "categorical"):
        return 0
    present = pd.unique(plain)
    if unknown := [level for level in present if level not in categories.get(name, present)]:
        known = listing(categories[name])
        raise ValueError(f"{name} has no level {listing(unknown)}. Its levels are {known}.")
    return len(categories.get(name, present))


def _refuse_too_many(values: FactorValues, factors: dict[str, Any], levels: dict[str, int]) -> None:
    """A term brings a block of columns for each subset of its categorical factors."""
    widths = {name: levels[name] - 1 if levels[name] else _width(v) for name, v in factors.items()}
    blocks: dict[frozenset[str], int] = {frozenset(): 0}
    for term in values.formula.parsed:
        own = {factor.expr for factor in term.factors} & factors.keys()
        crossed = [name for name in own if levels[name] > 1]
        for size in range(len(crossed) + 1):
            for left_out in combinations(crossed, size):
                block = frozenset(own.difference(left_out))
                blocks.setdefault(block, math.prod(max(widths[name], 1) for name in block))
                if sum(blocks.values()) > MOST_PARAMETERS:
                    raise ModelError(
                        f"The formula {values.formula.text!r} makes over {MOST_PARAMETERS} "
                        "parameters, the limit. Drop interactions, or group levels."
                    )


def _width(value: Any) -> int:
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])
