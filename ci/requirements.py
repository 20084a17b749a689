"""Prints requirements from pyproject.toml, one a line, for pip.

build    what building needs
oldest   everything that building and users need, pinned to the lowest version declared
"""

import re
import sys
import tomllib
from pathlib import Path

DEVELOPMENT_EXTRAS = {"test", "lint", "docs"}


def oldest(settings: dict) -> list[str]:
    project = settings["project"]
    declared = settings["build-system"]["requires"] + project["dependencies"]
    for extra, requirements in project["optional-dependencies"].items():
        if extra not in DEVELOPMENT_EXTRAS:
            declared += requirements
    pins = set()
    for requirement in declared:
        if requirement.startswith(f"{project['name']}["):
            continue
        floor = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if floor is None:
            sys.exit(f"pyproject.toml gives no lowest version for {requirement!r}.")
        pins.add(f"{floor[1]}=={floor[2]}")
    return sorted(pins)


if __name__ == "__main__":
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    match sys.argv[1:]:
        case ["build"]:
            print(*settings["build-system"]["requires"], sep="\n")
        case ["oldest"]:
            print(*oldest(settings), sep="\n")
        case _:
            sys.exit(__doc__)
