"""`fastmsm example`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from fastmsm.cli.commands.fit import run_fit
from fastmsm.cli.spec import read_spec
from fastmsm.errors import ModelError, suggestion

_HERE = Path(__file__).parents[1]


def example(
    name: Annotated[str, typer.Argument(help="colorectal or cirrhosis.")],
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fit an example."""
    if name not in ("colorectal", "cirrhosis"):
        raise ModelError(
            f"There is no example {name!r}. {suggestion(name, ['colorectal', 'cirrhosis'])}"
        )
    settings = read_spec(_HERE / "examples" / f"{name}.toml")
    run_fit(_HERE.parent / "datasets" / f"{name}.csv", settings, json)
