"""What a covariate formula may say, and which columns it reads.

Formulas also come from saved fits and spec files, so each is held to a small language of columns,
arithmetic and named transforms.
"""

from __future__ import annotations

import ast
import math
import re
from dataclasses import dataclass, field
from functools import lru_cache
from keyword import kwlist
from typing import Any

from fastmsm.errors import DataWarning, ModelError, warn
from fastmsm.model.limits import MOST_PARAMETERS

LEARNED = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
_MATHS = ["log", "log10", "log2", "exp", "exp2"]
_NUMPY = [*_MATHS, "log1p", "sqrt", "abs", "square", "minimum", "maximum", "clip", "where"]
_NUMPY += ["floor", "ceil", "sin", "cos", "tanh", "digitize"]
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Poly", "Diff"}
_CONTRASTS |= {f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "poly", "diff")}
_FUNCTIONS = {"C", "I", "Q", *LEARNED, *_MATHS, *(f"np.{name}" for name in _NUMPY)}
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Load),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)
_OPERATORS_IN_WORDS = {"True", "False", "None", "and", "or", "not", "in", "is", "if", "else", "for"}
_MOST_TERMS = 10 * MOST_PARAMETERS  # many are repeats, as in (a + b + c) ** 3
_MOST_POSITIONAL = {"np.where": 3, "np.clip": 3, "np.minimum": 2, "np.maximum": 2, "np.digitize": 2}


@dataclass
class Formula:
    """A checked formula."""

    text: str
    parsed: Any  # formulaic's own
    variables: list[str] = field(default_factory=list)
    bare: dict[str, str] = field(default_factory=dict)  # factor -> column, for `x` and `C(x)`
    categorical: set[str] = field(default_factory=set)  # columns inside C()
    learned_calls: set[str] = field(default_factory=set)  # that take constants from the data
    factors: list[str] = field(default_factory=list)
    trees: dict[str, ast.AST] = field(default_factory=dict)  # by factor, unless it is a column
    column_at: dict[ast.AST, str] = field(default_factory=dict)
    quoted: dict[str, str] = field(default_factory=dict)  # stand-ins for `names in backticks`

    @property
    def learns(self) -> bool:
        return bool(self.learned_calls)

    @property
    def spanning_bases(self) -> list[str]:
        """The factors whose columns may add up to 1."""
        return [factor for factor in self.trees if re.match(r"c[rsc]\(", factor)]

    @property
    def is_sum_of_columns(self) -> bool:
        """As in "age + bmi": the terms are the variables, in order."""
        terms = [[factor.expr for factor in term.factors] for term in self.parsed if term.degree]
        return terms == [[name] for name in self.variables]


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Check a formula without running any of it."""
    import formulaic  # slow to load, and many models have no covariates

    try:
        body = _with_keywords_quoted(text.strip().removeprefix("~"))
        if _most_terms(formulaic.parser.DefaultFormulaParser().get_ast(body)) > _MOST_TERMS:
            raise ModelError(
                f"The formula {text!r} has too many terms: a model has at most {MOST_PARAMETERS} "
                "parameters. Drop interactions."
            )
        parsed = formulaic.Formula(body)
    except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
        problem = re.sub(r"\x1b\[[0-9;]*m|⧛|⧚", "", str(error)).splitlines()[0]
        raise ModelError(
            f"Can't read the formula {text!r}: {problem} Write it as in 'sex + C(region)', "
            "with `backticks` around names that hold spaces."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ModelError(f"The formula {text!r} must list covariates only, as in 'sex + bmi'.")
    formula = Formula(text, parsed)
    for factor in dict.fromkeys(factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            formula.variables.append(factor.expr)
            formula.bare[factor.expr] = factor.expr
        elif factor.eval_method.value == "python":
            _Checker(formula, factor.expr).check()
        formula.factors += [factor.expr] * (factor.eval_method.value != "literal")
    formula.variables = list(dict.fromkeys(formula.variables))
    if "Intercept" in formula.bare:  # it would be dropped with formulaic's column of that name
        raise ModelError(f"In {text!r}, a covariate can't be called Intercept. Rename the column.")
    return formula


def _with_keywords_quoted(body: str) -> str:
    """A column called `class` is no name to Python, which reads what is inside a call."""
    names = "|".join(sorted(set(kwlist) - _OPERATORS_IN_WORDS))
    parts, inside = [], [False]
    for part in re.findall(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[\w.]+\(?|.", body, flags=re.DOTALL):
        if part[-1] in "({":
            inside.append(inside[-1] or part != "(")
        elif part in ")}" and len(inside) > 1:
            inside.pop()
        is_keyword = inside[-1] and re.fullmatch(f"(`?)({names})\\1", part)
        parts.append(f"Q({part.strip('`')!r})" if is_keyword else part)
    return "".join(parts)


def warn_of_bare_arithmetic(text: str) -> None:
    """In a formula, `age**2` and `age * age` are interactions of age with itself, so just age."""
    stand_ins: dict[str, str] = {}

    def named(factor: re.Match[str]) -> str:
        return stand_ins.setdefault(factor[0].replace(" ", ""), f"factor_{len(stand_ins)}_")

    outside = re.sub(r"`[^`]*`", named, text)
    while (simpler := re.sub(r"[\w.]+\([^()]*\)|\{[^{}]*\}", named, outside)) != outside:
        outside = simpler
    if number := re.search(r"(?<![\w.])([\d.]+)\s*:|:\s*([\d.]+)(?![\w.])", outside):
        warn(
            f"In the formula {text!r}, a number rescales an effect but not its name. Write it "
            f"inside I(), as in I({number[1] or number[2]} * age).",
            DataWarning,
        )
    if re.search(r"\w\s*(\*\*|\^)|(?<![\w.])([\w.]+)\s*[*:]\s*\2(?![\w.])", outside):
        warn(
            f"In the formula {text!r}, a power of one covariate is just that covariate, as in R. "
            "For a square, write I(age ** 2).",
            DataWarning,
        )


def _most_terms(node: Any) -> float:
    """How many terms formulaic would go through to expand a formula, before it does."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    if max(sizes, default=0) > _MOST_TERMS:
        return math.inf
    match node.operator.symbol:
        case ":":
            return math.prod(sizes)
        case "*":
            return math.prod(sizes) + sum(sizes)
        case "**" | "^":
            power = getattr(node.args[1], "token", "")
            return sizes[0] ** int(power) if power.isdigit() and int(power) < 50 else math.inf
    return sum(sizes)


class _Checker:
    def __init__(self, formula: Formula, factor: str) -> None:
        self.formula, self.factor = formula, factor
        self.quoted = formula.quoted

    def check(self) -> None:
        try:
            tree = ast.parse(re.sub(r"`([^`'\"\\]*)`", self._stand_in, self.factor), mode="eval")
        except SyntaxError:
            raise self._refusal(self.factor) from None
        # A backtick in a string would let formulaic and this check read the text differently.
        if any(name in str(c.value) for c in _constants(tree) for name in (*self.quoted, "`")):
            raise self._refusal(self.factor)
        self._visit(tree.body)
        call = self.formula.trees[self.factor] = tree.body
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "C" and call.args:
            column = self._column(call.args[0])
            if column is not None:
                self.formula.bare[self.factor] = column
                self.formula.categorical.add(column)

    def _stand_in(self, match: re.Match[str]) -> str:
        name = f"quoted_column_{len(self.quoted)}_"
        self.quoted[name] = match[1]
        return f" {name} " if match.start() else f"{name} "

    def _column(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name):
            return self.quoted.get(node.id, node.id)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and len(node.args) == 1:
            name = node.args[0]
            return str(name.value) if isinstance(name, ast.Constant) else None
        return None

    def _visit(self, node: ast.AST) -> None:
        column = self._column(node)
        children: list[ast.AST] = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            name, children = ast.unparse(node.func), [*node.args, *node.keywords]
            writes = name.startswith("np.") and (
                node.keywords or len(node.args) > _MOST_POSITIONAL.get(name, 1)
            )
            if name not in _FUNCTIONS or writes or (name == "Q" and column is None):
                raise self._refusal(f"{name}()")
            if name == "C":
                children = [*node.args[:1], *map(_past_contrast, children[1:])]
            if name in LEARNED and not _has_plain_arguments(node):
                raise self._refusal(ast.unparse(node))
            if name in LEARNED and not _is_written_out(node):
                self.formula.learned_calls.add(name)
        elif column is None and not (isinstance(node, _SYNTAX) and _is_modest(node)):
            raise self._refusal(ast.unparse(node) or self.factor)
        if column is not None:
            self.formula.variables.append(column)
            self.formula.column_at[node] = column
        for child in children:
            self._visit(child)

    def _refusal(self, part: str) -> ModelError:
        return ModelError(
            f"The formula {self.formula.text!r} can't use {part}. Work that out as a column of "
            "your data, or use arithmetic, comparisons such as (x > 0) & (age > 65), and these: "
            f"C, I, center, scale, poly, bs, cr, {', '.join(f'np.{name}' for name in _NUMPY)}."
        )


def _past_contrast(node: ast.AST) -> ast.AST:
    """What is left to check of a later argument of C(). Only there is `Sum` not a column."""
    given = node.value if isinstance(node, ast.keyword) and node.arg == "contrasts" else node
    if ast.unparse(getattr(given, "func", given)) not in _CONTRASTS:
        return node
    return ast.List([*getattr(given, "args", []), *getattr(given, "keywords", [])], ast.Load())


def _constants(tree: ast.AST) -> list[ast.Constant]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Constant)]


def _has_column(tree: ast.AST) -> bool:
    return any(isinstance(node, ast.Name) for node in ast.walk(tree))


def _is_modest(node: ast.AST) -> bool:
    """False for towers of powers and repeated lists, which could run without end, and for chains
    of comparisons, which is how `x > 0 & age > 65` would be read."""
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if not isinstance(node, ast.BinOp):
        return not isinstance(node, ast.Compare) or len(node.ops) == 1
    sides = (node.left, node.right)
    if any(isinstance(getattr(side, "value", side), ast.List | ast.Tuple | str) for side in sides):
        return False
    if not isinstance(node.op, ast.Pow):
        return True
    exponents = [c.value for c in _constants(node.right) if isinstance(c.value, int)]
    # A power of a power is safe only once a column has made it a float.
    raised = [node.right] if _has_column(node.left) else sides
    nested = any(isinstance(part, ast.Pow) for side in raised for part in ast.walk(side))
    return not nested and math.prod(max(abs(n), 2) for n in exponents) <= 1000


def _is_written_out(call: ast.Call) -> bool:
    """Whether the formula itself gives all that a transform would learn."""
    given = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    if ast.unparse(call.func) == "bs" and len(call.args) == 1 and "df" not in given:
        bounds = [given.get(bound, "None") for bound in ("lower_bound", "upper_bound")]
        return "None" not in bounds and not any(_has_column(k.value) for k in call.keywords)
    return given.get("raw") == "True"


def _has_plain_arguments(call: ast.Call) -> bool:
    """False for a huge degree, and for text that formulaic would paste into code unescaped."""
    sizes = [*call.args[1:2], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
    if ast.unparse(call.func) not in ("center", "scale", "standardize") and not all(
        isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value <= 100
        for size in sizes
    ):
        return False
    return not any(set(str(constant.value)) & set("\"'\\") for constant in _constants(call))
