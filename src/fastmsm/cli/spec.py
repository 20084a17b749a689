"""Read a spec: an analysis in TOML. It holds only names and numbers, never code."""

from __future__ import annotations

import datetime as dt
import re
import tomllib
from pathlib import Path
from typing import Any

from fastmsm.cli.settings import SECTIONS, Settings
from fastmsm.errors import ModelError, suggestion
from fastmsm.io import decode_text
from fastmsm.type_checks import has_shape

_BY_PARAMETER = {("fit", key) for key in ("start", "bounds", "fixed", "priors")} | {("", "params")}
_TABLES = [section for section in SECTIONS if section]


def read_spec(path: Path) -> Settings:
    """The checked settings. Files that it names are relative to its own folder."""
    content = _parse(decode_text(path), path.name)
    tables = {name: content.pop(name, {}) for name in _TABLES}
    data = content.pop("data", None)
    settings = {}
    for section, given in (tables | {"": content}).items():
        if not isinstance(given, dict):
            raise ModelError(f"{path.name}: {section} must be a table, headed [{section}].")
        settings[section] = {k: _checked(path.name, section, k, v) for k, v in given.items()}
    if data is not None:
        if not isinstance(data, str):
            raise ModelError(f'{path.name}: data must name a file, as in data = "visits.csv".')
        settings[""]["data"] = path.parent / Path(data).expanduser()
    if "table" in settings["mortality"]:
        settings["mortality"]["table"] = (
            path.parent / Path(settings["mortality"]["table"]).expanduser()
        )
    return settings


def _parse(text: str, name: str) -> dict[str, Any]:
    # What is copied from a web page or a chat brings hard spaces and fences along.
    text = re.sub(r"(?m)^```\w* *$", "", re.sub("[\xa0\u202f\u3000]", " ", text))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = 'Put text, and keys such as "1>2", in straight quotes.'
        if re.search("[“”‘’„«»]", line):
            hint = 'That line has curly quotes. Retype them as ".'
        elif "\\" in line:
            hint = "Write a path with / in place of each backslash."
        elif "overwrite" in str(error) or "twice" in str(error):
            hint = "Give each key and each table once."
        shown = f": {line[:100]}" if line else "."
        raise ModelError(f"{name} is not valid TOML. {error}{shown}\n{hint}") from None


def _checked(name: str, section: str, key: str, value: Any) -> Any:
    known = SECTIONS[section]
    where = f"{name}, [{section}]" if section else name
    if key not in known:
        homes = [
            other for other in SECTIONS if key in SECTIONS[other] or (key, other) == ("data", "")
        ]
        hint = suggestion(key, known if section else [*_TABLES, "data", *known])
        if homes:
            hint = f"Move it under [{homes[0]}]." if homes[0] else "Move it above the first table."
        raise ModelError(f"{where}: there is no key {key!r}. {hint}")
    if isinstance(value, dt.date):
        value = value.isoformat()
    if (section, key) in _BY_PARAMETER and isinstance(value, dict):
        value = _flat(value)
    if not has_shape(value, known[key].shape):
        raise ModelError(
            f"{where}: {key} can't be {value!r}. Write it as in {key} = {known[key].example}."
        )
    return value


def _flat(values: dict[str, Any]) -> dict[str, Any]:
    """TOML reads the key 1-2.rate as a table within a table."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{inner}": item for inner, item in _flat(value).items()}
        else:
            flat[name] = value
    return flat
