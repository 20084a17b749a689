"""The page around the sections: its title, warnings and key figures."""

from __future__ import annotations

import threading
from importlib.resources import files

from fastmsm._version import __version__
from fastmsm.errors import ConvergenceWarning, IdentifiabilityWarning, held_warnings, listing, warn
from fastmsm.io import write_whole
from fastmsm.io.source import FilePath
from fastmsm.report.markup import Html, paragraph, tag
from fastmsm.report.sections import SECTIONS
from fastmsm.report.standard_tables import StandardTables
from fastmsm.results.display import p_text

# matplotlib's settings belong to the whole process, and its text is not safe on threads.
_ONE_AT_A_TIME = threading.Lock()
# The policy forbids scripts and fetches, whatever a label might hold.
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
)


def write_report(path: FilePath, standard: StandardTables, title: str | None = None) -> None:
    """Write the page whole or not at all."""
    with _ONE_AT_A_TIME, held_warnings() as caught:
        parts = {heading: section(standard) for heading, section in SECTIONS.items()}
    raised = {str(warning): type(warning) for warning in caught}
    doubts = (ConvergenceWarning, IdentifiabilityWarning)
    cautions = _cautions(standard, [text for text, kind in raised.items() if kind in doubts])
    facts = standard.saved.facts
    title = title or (
        f"Multi-state model of {facts.source}" if facts.source else "Multi-state model"
    )
    sections = (tag("section", tag("h2", name), *part) for name, part in parts.items() if part)
    body = tag(
        "main",
        tag("h1", title),
        paragraph(f"{facts.n_people:,.10g} people, {facts.design.people}", class_="lead"),
        cautions,
        _key_figures(standard),
        *sections,
        tag("footer", f"Written by fastmsm {__version__}."),
    )
    style = Html(files(__package__).joinpath("report.css").read_text("utf-8"))
    head = tag("head", _HEAD, tag("title", title), tag("style", style))
    write_whole(path, f"<!doctype html>\n{tag('html', head, tag('body', body), lang='en')}\n")
    for message, category in raised.items():
        warn(message, category)


def _cautions(standard: StandardTables, raised: list[str]) -> Html | None:
    solution, saved = standard.solution, standard.saved
    listed = [*saved.warnings, *saved.facts.dropped_in_numbers, *saved.facts.doubts, *raised]
    if standard.method == "posterior":  # it may have been drawn before the report
        listed += standard.fit._latest["posterior"].warnings
    bounded = solution.parameters.names_of(solution.on_bound & ~solution.unidentified)
    if bounded and not any("bound" in warning for warning in saved.warnings):
        listed.append(f"A bound stopped the estimate of {listing(bounded, 30)}.")
    if not listed:
        return None
    heading = "Warning: the fit did not converge" if solution.failure else "Warnings"
    items = (tag("li", text) for text in dict.fromkeys(map(standard.reworded, listed)))
    kind = "warnings grave" if solution.failure else "warnings"
    return tag("section", tag("h2", heading), tag("ul", *items), class_=kind, role="alert")


def _key_figures(standard: StandardTables) -> Html:
    fit = standard.fit
    figures = {
        "Converged": "No" if standard.solution.failure else "Yes",
        "Parameters": standard.solution.n_free,
        "Log-likelihood": f"{standard.solution.loglik:.3f}",
        "AIC": f"{fit.aic:.2f}",
        "BIC": f"{fit.bic:.2f}",
    }
    if (test := standard.test) and test.p_value >= 0:
        p_value = f"p = {p_text(test.p_value)}".replace("= <", "<")
        figures["Test of fit"] = f"Fails, {p_value}" if test.is_rejected else p_value
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", v)) for name, v in figures.items()))
