"""The commands put together, and what becomes of their errors and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from fastmsm._version import __version__
from fastmsm.cli import terminal
from fastmsm.cli.commands import check, compare, example, fit, pool, predict, report, simulate
from fastmsm.cli.exits import Exit
from fastmsm.cli.messages import naming_flags
from fastmsm.errors import DataError, ModelError


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


def _without_types(parameters: list[Any]) -> list[Any]:
    """Help would show <bool> beside a flag that takes no value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for _module in (example, check, fit, predict, simulate, compare, pool, report):
    _name = _module.__name__.rpartition(".")[2]
    _examples = "\n\n".join(f"fastmsm {_name} {line}" for line in _module.EXAMPLES)
    _add = app.command(cls=_Command, no_args_is_help=True, epilog=f"Examples:\n\n{_examples}")
    _add(getattr(_module, _name))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fastmsm {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Fit multi-state models of disease.

    Start with: fastmsm example colorectal
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit with one of the codes in `Exit`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning)
        warnings.showwarning = _show_warning
        try:
            try:
                app(arguments, prog_name="fastmsm")
            finally:
                sys.stdout.flush()
        except KeyboardInterrupt:
            sys.exit(Exit.INTERRUPTED)
        except BrokenPipeError:  # as under `head`; Python would complain again on its way out
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(Exit.FAILED)
        except (DataError, ModelError, OSError) as error:
            terminal.say(f"Error: {naming_flags(str(error))}", sys.stderr)
            sys.exit(Exit.BAD_INPUT)
        except MemoryError:
            terminal.say("Error: there is not enough memory for this.", sys.stderr)
            sys.exit(Exit.FAILED)
    sys.exit(Exit.DONE)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    terminal.remark(f"Warning: {naming_flags(str(message))}")
