"""Checks that a wheel holds its sdist's package files, the compiled modules, and nothing else."""

import sys
import tarfile
import zipfile

KERNEL_SOURCES = (".pyx", ".pxd", ".h")


def faults(wheel: str, sdist: str) -> list[str]:
    with zipfile.ZipFile(wheel) as archive:
        held = {n for n in archive.namelist() if ".dist-info/" not in n and not n.endswith("/")}
    with tarfile.open(sdist) as archive:
        paths = [member.name.split("/", 2) for member in archive if member.isfile()]
    sources = {path[2] for path in paths if path[1] == "src"}
    wanted = {name for name in sources if not name.endswith(KERNEL_SOURCES)}
    compiled = {name for name in held - sources if name.endswith((".so", ".pyd"))}
    return [
        *(f"{name} is missing" for name in sorted((wanted | {"fastmsm/py.typed"}) - held)),
        *(f"{name} does not belong" for name in sorted(held - wanted - compiled)),
    ]


if __name__ == "__main__":
    sys.exit("\n".join(faults(*sys.argv[1:])) or 0)
