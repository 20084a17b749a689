"""Give a command a flag for each setting, and merge what was typed with a spec."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from fastmsm.cli import spelling as spell
from fastmsm.cli import terminal
from fastmsm.cli.settings import SECTIONS, Setting, Settings, kinds_taking
from fastmsm.cli.spec import read_spec
from fastmsm.errors import ModelError, listing

Command = Callable[..., None]

_PANELS = {
    "model": "Model",
    "": "Model",
    "mortality": "Life table",
    "fit": "Estimation",
    "results": "Results",
    "screening": "Screening",
    "predict": "Prediction",
    "file": "Reading the file",
}
_SPEC = typer.Option(
    metavar="FILE", help="A TOML file with any of the settings. Flags override it."
)


def with_settings(*names: str) -> Callable[[Command], Command]:
    """Replace a command's `settings` with --spec and flags: a "section", or one "section.key"."""
    entries = [
        (section, setting)
        for section, _, key in (name.partition(".") for name in names)
        for setting in SECTIONS[section].values()
        if key in ("", setting.key)
    ]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(spec: Path | None, **given: Any) -> None:
            settings: Settings = read_spec(spec) if spec else {name: {} for name in SECTIONS}
            if unused := _unused(settings, entries, command):
                terminal.remark(f"Note: {command.__name__} does not use {unused} of {spec}.")
            settings[""]["spec"] = spec
            for section, setting in entries:
                typed = given.pop(f"{section}_{setting.key}", None)
                if typed is not None and typed != []:
                    _override(settings[section], setting, typed)
            command(settings=settings, **given)

        signature = inspect.signature(command, eval_str=True)
        parameters = [p for p in signature.parameters.values() if p.name != "settings"]
        parameters.append(_keyword("spec", Annotated[Path | None, _SPEC]))
        by_flag: dict[
            str, inspect.Parameter
        ] = {}  # a later key of the same flag is for specs alone
        for section, setting in entries:
            by_flag.setdefault(setting.flag, _flag(section, setting))
        parameters += by_flag.values()
        run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


def _unused(settings: Settings, entries: list[tuple[str, Setting]], command: Command) -> str:
    """Drop and name what a spec holds for other commands."""
    taken = {(section, setting.key) for section, setting in entries}
    taken |= {("", name) for name in inspect.signature(command).parameters}
    unused = []
    for section, given in settings.items():
        others = [key for key in given if (section, key) not in taken]
        is_whole = section and others and len(others) == len(given)
        unused += [f"[{section}]"] if is_whole else others
        settings[section] = {key: value for key, value in given.items() if key not in others}
    return listing(unused, 30)


def _override(section: dict[str, Any], setting: Setting, typed: Any) -> None:
    try:
        value = setting.read(typed) if setting.read else typed
    except ModelError as error:
        raise ModelError(f"{setting.flag}: {error}") from None
    by_name = setting.read is spell.pairs  # the spec's other names stand
    section[setting.key] = section.get(setting.key, {}) | value if by_name else value


def _flag(section: str, setting: Setting) -> inspect.Parameter:
    kind: Any = setting.shape if setting.shape in (int, float, bool) else str
    study = f"Study: {', '.join(kinds_taking(setting.key)) or 'any'}"
    option = typer.Option(
        f"{setting.flag}/--no-{setting.flag[2:]}" if kind is bool else setting.flag,
        metavar=setting.metavar,
        help=setting.help,
        show_default=False,
        rich_help_panel=_PANELS.get(section, study),
    )
    taken = list[str] | None if setting.read else kind | None
    return _keyword(f"{section}_{setting.key}", Annotated[taken, option])


def _keyword(name: str, annotation: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)
