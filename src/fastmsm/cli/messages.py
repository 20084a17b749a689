"""Advice and notes in the command line's own terms: flags, where the library names keywords."""

from __future__ import annotations

import re
from collections.abc import Iterable

from fastmsm.cli import terminal
from fastmsm.cli.settings import SECTIONS, Settings
from fastmsm.errors import listing


def remark_idle(settings: Settings, section: str, keys: Iterable[str], why: str) -> None:
    """Name those of the keys that were given, since they have no effect."""
    given = [SECTIONS[section][key].flag for key in keys if key in settings[section]]
    if given:
        terminal.remark(f"Note: {listing(given, 30)} had no effect, since {why}.")


def in_flags(message: str) -> str:
    """Advice to ask for other intervals, as it is done here."""
    message = re.sub(r'Look at its profile, fit\.profile\(".*?"\), and report', "Report", message)
    message = message.replace("replicates=fit.posterior()", "fit --intervals posterior")
    return re.sub(
        r'(?:fit\.posterior\(\), or )?(?:fit\.)?conf_int\(method="(\w+)"\)',
        r"--intervals \1",
        message,
    )


def naming_flags(message: str) -> str:
    """The library's messages name its keywords, such as born_in=. This adds their flags."""
    message = in_flags(message)
    flags = {
        k: s.flag
        for name in ("predict", "screening", "study", "fit", "results", "model")
        for k, s in SECTIONS[name].items()
    }
    flags |= {"start": "--start or --from", "mortality": "--mortality", "history": "--patients"}
    named = dict.fromkeys(re.findall(r"\b(\w+)=(?!{)", message))
    meant = [f"{key}= is {flags[key]}" for key in named if flags.get(key, "") not in message]
    return f"{message} (Here, {' and '.join(meant)}.)" if meant else message
