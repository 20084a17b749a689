"""The manual: its examples run and print what it shows, its links lead somewhere, and its
reference is complete."""

import re
from urllib.parse import unquote

import manual
import matplotlib
import pytest
from manual import PAGES, ROOT

import fastmsm as fm

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    text = page.read_text("utf-8")
    if "import dask" in text:
        pytest.importorskip("dask.dataframe")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    try:
        for example, printed in manual.outdated(page):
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


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(
        re.findall(r"^\.\. (?:auto\w+|data):: (?:fastmsm\.)?([\w.]+)(?:\(\))?$", text, re.M)
    )
    public = {*fm.__all__, *(f"datasets.{name}" for name in fm.datasets.__all__)} - {"datasets"}
    assert listed == public


def test_all_that_the_reference_shows_has_a_docstring():
    things = {name: getattr(fm, name) for name in fm.__all__ if name != "__version__"}
    for owner in (fm.Model, fm.Fit):
        things |= {f"{owner.__name__}.{k}": v for k, v in vars(owner).items() if k[0] != "_"}
    assert [name for name, thing in things.items() if not thing.__doc__] == []
