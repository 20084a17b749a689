"""The value of each factor of a formula, such as `I(bmi > 25)`, from a table's columns.

formulaic would run the factor as Python. There a column can hide a function or be hidden by one,
the second `center(age)` in a term learns its mean again, and `True + True` is `True`. So its
transforms and contrasts are called from here, and it is handed the results.
"""

from __future__ import annotations

import ast
import operator
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from fastmsm.model.formulas import LEARNED, Formula

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
    ast.NotIn: lambda values, listed: ~np.isin(values, listed),
}
# What gives a condition when it is given conditions. To all else they are the numbers 0 and 1.
_LOGICAL = (ast.Mult, ast.BitAnd, ast.BitOr, ast.Invert)
_KEEPS_CONDITIONS = {"C", "I", "np.where", "np.minimum", "np.maximum", "np.abs", "np.square"}


@dataclass
class FactorValues:
    """Works out a formula's factors. If `learning`, its transforms add to `constants`."""

    formula: Formula
    columns: dict[str, Any]
    constants: dict[str, Any]
    learning: bool
    sums_are_or: bool  # see `Coding`

    def __getitem__(self, factor: str) -> Any:
        tree = self.formula.trees.get(factor)
        return self.columns[factor] if tree is None else self._value(tree)

    def _value(self, node: ast.AST) -> Any:
        if node in self.formula.column_at:
            return self.columns[self.formula.column_at[node]]
        match node:
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.UnaryOp(op, operand):
                return self._operate(op, self._value(operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operate(op, self._value(left), self._value(right))
            case ast.Call():
                return self._call(node)
        return _named(node)

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        is_logical = isinstance(op, _LOGICAL) or (self.sums_are_or and isinstance(op, ast.Add))
        if all(map(_is_condition, operands)) and not is_logical:
            operands = tuple(1 * operand for operand in operands)
        elif isinstance(op, _LOGICAL[1:]) and not all(map(_is_condition, operands)):
            raise TypeError("&, | and ~ take conditions in brackets, as in (x > 0) & (age > 65).")
        return _OPERATORS[type(op)](*operands)

    def _call(self, call: ast.Call) -> Any:
        name, arguments = ast.unparse(call.func), [self._value(a) for a in call.args]
        options = {str(keyword.arg): self._value(keyword.value) for keyword in call.keywords}
        if arguments and name not in _KEEPS_CONDITIONS and np.ndim(arguments[0]):
            arguments[0] = 1.0 * arguments[0] if _is_condition(arguments[0]) else arguments[0]
        if name in LEARNED:
            key = self._key(call)
            if not (self.learning or key in self.constants):
                raise ValueError(f"the constants of {key} were not kept. Fit again.")
            options["_state"] = self.constants.setdefault(key, {})
        result = _named(call.func)(*arguments, **options)
        if name == "poly" and self.learning and len(np.unique(arguments[0])) <= result.shape[1]:
            raise ValueError(f"{key} has too few different values for its degree. Lower that.")
        return result

    def _key(self, call: ast.Call) -> str:
        """The call as formulaic spells it, which is how saved fits name its constants."""
        spelled = {name: _identifier(name) for name in self.formula.variables}
        text = ast.unparse(call)
        for stand_in, name in self.formula.quoted.items():
            is_clear = list(spelled.values()).count(spelled[name]) == 1
            text = text.replace(stand_in, spelled[name] if is_clear else f"`{name}`")
        return text


def _named(node: ast.AST) -> Any:
    """The function or the contrast that a checked formula names."""
    from formulaic.transforms import TRANSFORMS

    first, *rest = ast.unparse(node).split(".")
    return reduce(getattr, rest, TRANSFORMS[first])


def _identifier(name: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", name)


def _is_condition(values: Any) -> bool:
    return isinstance(values, bool) or getattr(values, "dtype", None) == np.dtype(bool)
