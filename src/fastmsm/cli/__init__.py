"""The `fastmsm` command."""

from fastmsm.cli.app import main

__all__ = ["main"]
