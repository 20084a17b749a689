"""Bytes to text. Unicode is recognised; a code page can't be, so assuming one is reported."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from fastmsm.errors import DataError, DataWarning, warn
from fastmsm.io.source import FilePath, option, read_bytes

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# From "surrogateescape" to cp1252. Its five gaps get letters, so that unequal labels stay unequal.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(0x100 + byte)
    for byte in range(0x80, 0x100)
}
_ESCAPED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")


def decode_text(path: FilePath, encoding: str | None = None) -> str:
    """A text file's content, without a byte-order mark and with "\\n" for every line end."""
    name = Path(path).name
    text, doubtful = decode(read_bytes(path), name, encoding)
    if doubtful:
        warn_of_code_page(name, text, doubtful[0])
    return text


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, list[int]]:
    """The text, and the numbers of the lines in which a code page had to be assumed."""
    encoding = _marked_encoding(data) or encoding
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(
            f"There is no encoding {encoding!r}. Usual ones are utf-8, cp1252, cp1250, cp1251, "
            "gbk, big5, cp932 and cp949."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise DataError(
                f"{name}, line {line} is not valid {encoding}. Give another encoding "
                "(--encoding), or save the file again as UTF-8."
            ) from None
        text, assumed = data.decode("utf-8", "surrogateescape"), True
    if len(_CONTROL.findall(text, 0, 4096)) > 2 + min(len(text), 4096) // 100:
        raise DataError(f"{name} is not text, nor another kind of file that can be read here.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Padding, byte-order marks (joined files have several) and DOS's end-of-file mark.
    text = text.replace("\0", "").replace("\ufeff", "").removesuffix("\x1a")
    if not assumed:
        return text, []
    doubtful = [n for n, line in enumerate(text.split("\n"), start=1) if _ESCAPED.search(line)]
    return _ESCAPED.sub(lambda found: _WESTERN[ord(found[0])], text), doubtful


def warn_of_code_page(name: str, text: str, line: int) -> None:
    """Show how a line that is not UTF-8 came out, so that the user can judge it."""
    words = re.findall(r"[^\s,;]+", text.split("\n", line)[line - 1])
    shown = next((word for word in words if not word.isascii()), "")
    warn(
        f"{name}, line {line} is not UTF-8, so it is read as Western European (cp1252): "
        f"{shown!r}. If that looks wrong, name the code page, as in "
        f"{option('encoding', 'cp1251')}. Naming cp1252 stops this warning.",
        DataWarning,
    )


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 4 > 4 * min(even, odd):  # UTF-16 without a mark
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
