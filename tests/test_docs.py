"""The manual: its examples run and print what it shows, its links lead somewhere, and its
reference is complete."""

import inspect
import math
import re
from urllib.parse import unquote

import manual
import matplotlib
import pytest
from manual import PAGES, ROOT

import fastmsm as fm
from fastmsm.prediction.methods import PREDICTIONS

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# Reachable, because the package's own modules use them, but no part of what is promised.
INTERNAL = {
    "model": {"transitions", "formulas", "shared", "misread", "effect", "reach"}
    | {"move_name", "state_index"},
    "fit": {"solution", "facts"},
    "boot": {"x"},
    "test": {"of"},
}


@each_page
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    text = page.read_text("utf-8")
    if "import dask" in text:
        pytest.importorskip("dask.dataframe")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    names = {"__name__": "__main__"}
    try:
        for example in manual.examples_in(text):
            if page.name == "cli.md" and example.language != "python":
                continue  # tests/cli runs these
            printed = manual.run(example, page, names)
            if example.shown is not None and not manual.agrees(example.shown, printed):
                pytest.fail(f"{page.name}, line {example.line}, now prints:\n{printed}")
    finally:
        pyplot.close("all")


def test_examples_and_their_output_are_found():
    text = "```python\na\n```\n\n```text\nb\n```\n```py\nc\n```\n```sh\nls\nfastmsm d \\\n e\n```\n"
    first, second = manual.examples_in(text + "Words.\n```text\nf\n```\n")
    assert first == (1, "python", "a\n", "b\n")
    assert (manual.commands_in(second.source), second.shown) == ([["d", "e"]], None)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("rate  0.038 4.6884e-05", "rate 0.039\n4.6886e-05", True),
        ("in 6 iterations", "in 7 iterations", True),
        ("a\n...\nd\n...", "a b c d e", True),
        ("rate 0.038", "rate 0.040", False),
        ("rate 2.0", "rate 2.04", False),
        ("rate 0.038", "rate -0.038", False),
        ("4.6884e-05", "4.6884e-06", False),
        ("-16841.3316", "-16841.9316", False),
        ("399 people", "398 people", False),
        ("1>2.rate", "1>3.rate", False),
        ("a", "a b", False),
        ("a\n...\nd", "a d e", False),
        ("", "a", False),
    ],
)
def test_only_small_differences_in_output_are_allowed(shown, printed, same):
    assert manual.agrees(shown, printed) is same


def prose_of(page):
    return manual.FENCE.sub("", page.read_text("utf-8"))


def links_in(page):
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    links = re.findall(r'(?:\]\(|src="|href=")([^\s)"]+)', prose)
    return [unquote(link) for link in links if not re.match(r"\w+:", link)]


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_and_images_resolve(page):
    broken = []
    for link in links_in(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors_in(target)):
            broken.append(link)
    assert broken == []


@pytest.fixture(scope="module")
def public():
    """Every public thing, under the name that docs/api.md gives it."""
    model, truth = fm.Model(["1>2"]), {"1>2.rate": 0.02}
    fit = model.fit(fm.CrossSection(model.simulate(truth, 200)))
    owners = {
        "model": model,
        "fit": fit,
        "boot": fit.bootstrap(2),
        "test": fit.goodness_of_fit(replicates=0),
        "result": fm.simulation_study(model, truth, {"n": 200}, 2),
    }
    found = {f"fm.{name}": getattr(fm, name) for name in fm.__all__ if name != "datasets"}
    found |= {f"fm.datasets.{name}": getattr(fm.datasets, name) for name in fm.datasets.__all__}
    for owner, thing in owners.items():
        names = {name for name in dir(thing) if name[0] != "_"} - INTERNAL.get(owner, set())
        if thing is model:
            names -= set(PREDICTIONS)  # listed once, under the fit
        found |= {f"{owner}.{name}": getattr(thing, name) for name in names}
    found["fm.Model.progressive"] = found.pop("model.progressive")
    return found


def reference_entries():
    """Each name in docs/api.md, with its arguments as written there, or else ""."""
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    pattern = r"`((?:fm|model|fit|boot|test|result)\.[\w.]+)(\(.*?\))?`"
    return dict(sorted(re.findall(pattern, text)))


def test_the_reference_lists_every_public_name_and_no_other(public):
    assert sorted(reference_entries()) == sorted(public)


def test_the_reference_gives_every_argument_and_default(public):
    def outline(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    for name, arguments in reference_entries().items():
        thing = public[name]
        unmade = thing is fm.Fit or (inspect.isclass(thing) and issubclass(thing, Exception))
        if callable(thing) and not unmade:
            assert arguments, f"{name} has no arguments in the reference"
            function = eval(f"lambda {arguments[1:-1]}: None", {"inf": math.inf})
            assert outline(function) == outline(thing), name
