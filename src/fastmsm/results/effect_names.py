"""Covariates' effects in a reader's words: `pdiag: IHD vs IDC` for `C(pdiag)[T.IHD]`."""

from __future__ import annotations

import re

from fastmsm.labels import as_label
from fastmsm.model.covariates import Coding
from fastmsm.model.parameters import Parameters

_FACTOR = re.compile(r"C\(`?(.*?)`?(?:,.*)?\)")


def parameter_labels(parameters: Parameters) -> dict[str, str]:
    """By name. Only an effect's label differs from its name, and no two labels are alike."""
    words = column_labels(parameters.coding)
    return {
        name: f"{p.acts_on}:{words[p.column]}" if p.column else name
        for name, p in parameters.by_name.items()
    }


def with_labels_in(message: str, parameters: Parameters) -> str:
    """The message with the effects of levels named in words."""
    for name, label in sorted(parameter_labels(parameters).items(), key=lambda n: -len(n[0])):
        message = message.replace(name, f"“{label}”") if "[T." in name else message
    for formula in parameters.coding.categories.values():
        for factor, levels in formula.items():
            for level in levels:
                words = f"{_variable(factor)} is {as_label(level)}"
                message = message.replace(f"{factor}[T.{level}] is 1", words)
    return message


def column_labels(coding: Coding) -> dict[str, str]:
    """By column of the coding."""
    labels = {}
    for formula, columns in coding.names.items():
        seen = "\n".join(columns)
        words = {}
        for factor, levels in coding.categories.get(formula, {}).items():
            name = _variable(factor)
            # Other contrasts, such as sums, are not of one level against another.
            if re.search(r"\b(Sum|Poly|Helmert|Diff|sum|poly|helmert|diff)\b", factor[len(name) :]):
                continue
            references = [level for level in levels if f"{factor}[T.{level}]" not in seen]
            for level in levels:
                words[f"{factor}[{level}]"] = f"{name} = {as_label(level)}"
                if len(references) == 1:
                    against = f"{as_label(level)} vs {as_label(references[0])}"
                    words[f"{factor}[T.{level}]"] = f"{name}: {against}"
        terms = "|".join([*map(re.escape, sorted(words, key=len, reverse=True)), "[^:]+"])
        for column in columns:
            shown = [words.get(term) or _bare(term) for term in re.findall(terms, column)]
            if len(shown) > 1:
                shown = [f"({term})" if " vs " in term else term for term in shown]
            labels[column] = " × ".join(shown)
    every = list(labels.values())
    return {
        column: label if every.count(label) == 1 else column for column, label in labels.items()
    }


def _variable(factor: str) -> str:
    return found[1] if (found := _FACTOR.fullmatch(factor)) else factor


def _bare(term: str) -> str:
    return term[1:] if term.startswith("I(") else term
