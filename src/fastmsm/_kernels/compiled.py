"""Chooses the build of the kernels that suits this processor. FASTMSM_ISA forces one."""

from __future__ import annotations

import os
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from fastmsm._kernels import cpu, interface


def available() -> list[str]:
    """The instruction sets that were built and that this machine runs, slowest first."""
    return [name for name in cpu.supported() if find_spec(f"fastmsm._kernels.core_{name}")]


def build_for(name: str) -> ModuleType:
    """The compiled module for one instruction set."""
    if name not in available():
        raise ImportError(
            f"FASTMSM_ISA is {name!r}, but this machine and this build offer "
            f"{', '.join(available())}. Set it to one of those, or unset it."
        )
    return import_module(f"fastmsm._kernels.core_{name}")


INSTRUCTION_SET = os.environ.get("FASTMSM_ISA", "").strip().lower() or available()[-1]
Kernel: type[interface.Kernel] = build_for(INSTRUCTION_SET).Kernel
