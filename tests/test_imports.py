"""The package loads little, and its imports follow the flow of data."""

import ast
import graphlib
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import fastmsm

PACKAGE = Path(fastmsm.__file__).parent

# A part may import from earlier rows only.
FLOW = [
    {"_version", "errors", "labels", "graphs"},
    {"progress", "type_checks"},
    {"model.declarations"},
    {"model.families"},
    {"_kernels", "io", "executors"},
    {"model", "datasets"},
    {"reference"},
    {"studies"},
    {"likelihood"},
    {"simulation", "distributed"},
    {"studies.cross_section", "studies.paths", "studies.panel"},
    {"estimation"},
    {"inference"},
    {"prediction"},
    {"results"},
    {"report.plots"},
    {"results.goodness"},
    {"report"},
    {"results.fit"},
    {"results.compare", "results.pooling"},
    {"api"},
    {"simulation.study"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {part: rank for rank, parts in enumerate(FLOW) for part in parts}

ON_DEMAND = {
    *("dask", "distributed"),
    *("matplotlib", "rich", "typer", "jinja2", "formulaic"),
    *("openpyxl", "python_calamine", "pyreadstat", "rdata", "polars", "narwhals"),
    *("nutpie", "arviz"),
}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def part_of(module):
    names = [*module.split("."), "__init__"]
    return inner if (inner := ".".join(names[1:3])) in RANK else names[1]


@cache
def imports():
    """Each module's imports, those inside functions and for type checking too."""
    paths = {name_of(path): path for path in PACKAGE.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                within = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {inner if inner in paths else node.module for inner in within}
    return found


def own_imports():
    return {name: used & set(imports()) for name, used in imports().items()}


def test_every_part_has_a_place_in_the_flow():
    assert {part_of(name) for name in imports()} - set(RANK) == set()


def test_imports_follow_the_flow():
    against = [
        f"{name} imports {other}"
        for name, used in own_imports().items()
        for other in used
        if part_of(other) != part_of(name) and RANK[part_of(other)] >= RANK[part_of(name)]
    ]
    assert len(own_imports()["fastmsm.api"]) > 5
    assert against == []


def test_there_are_no_cycles():
    try:
        graphlib.TopologicalSorter(own_imports()).prepare()
    except graphlib.CycleError as error:
        pytest.fail(f"These import each other: {error.args[1]}")


def loaded_by(code):
    listing = "; import sys; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code + listing], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return set(run.stdout.split())


def test_import_and_a_plain_fit_load_no_dask_plotting_or_file_readers():
    loaded = loaded_by(
        "import fastmsm as fm, pandas as pd; "
        "data = pd.DataFrame({'age': [1, 2, 3, 4], 'state': [1, 2, 1, 2]}); "
        "fm.Model.progressive(2).fit(fm.CrossSection(data)).summary()"
    )
    assert "fastmsm.api" in loaded
    assert loaded & (ON_DEMAND | {"pyarrow.parquet", "fastmsm.reference", "fastmsm.cli"}) == set()
