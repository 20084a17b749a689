"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from fastmsm.errors import DataError, DataWarning, listing, suggestion, warn
from fastmsm.io import layout
from fastmsm.io.source import Options, Rows, option
from fastmsm.labels import find_label

_ERROR_CELL = re.compile(
    rb'<(?:\w+:)?c\b(?=[^>]* t="e")([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.DOTALL
)


def read_workbook(path: Path, options: Options) -> Rows:
    """The table on the sheet that the user names, or on the only sheet that has one."""
    import python_calamine as calamine

    # From a stream, the kind of workbook is told by its content and not by its suffix.
    with path.open("rb") as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
    about = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    if options.sheet is not None:
        names = [choose([s.name for s in about], options.sheet, path.name, "sheet")]
    else:
        names = [s.name for s in about if s.visible == calamine.SheetVisibleEnum.Visible]
    sheets = {name: book.get_sheet_by_name(name) for name in names}
    pages = {}
    for name, sheet in sheets.items():
        grid = sheet.to_python(skip_empty_area=False) if sheet.start else []
        shown = f"{path.name}, sheet {name!r}" if len(about) > 1 else path.name
        pages[name] = layout.Page(grid, range(1, len(grid) + 1), shown, "row")
    name = choose(_with_tables(pages), None, path.name, "sheet")
    page = pages[name]
    _restore_errors(page, path, name)
    head = layout.find_head(page, options.header)
    end = layout.find_end(page, head)
    merged = sheets[name].merged_cell_ranges or ()
    spans = [(top, bottom, c) for (top, c), (bottom, _) in merged if head.start <= top < bottom]
    _fill_down(page, [span for span in spans if span[0] < end])
    return layout.cut_table(page, head, end)


def choose(names: list[str], wanted: str | None, file: str, kind: str) -> str:
    """Which of a file's sheets or data frames to read."""
    if wanted is not None:
        found = find_label(wanted, [" ".join(name.split()) for name in names])
        if found is None:
            raise DataError(f"{file} has no {kind} {wanted!r}. {suggestion(wanted, names)}")
        return names[found]
    if not names:
        raise DataError(f"{file} has no {kind} with data.")
    if len(names) > 1:
        raise DataError(
            f"{file} has more than one {kind} with data: {listing(map(repr, names))}. "
            f"Name one, as in {option('sheet', names[0])}."
        )
    return names[0]


def _with_tables(pages: Mapping[str, layout.Page]) -> list[str]:
    """The sheets that could hold a study, unlike a cover or a page of notes."""

    def rows_of_data(page: layout.Page) -> int:
        rows = (page.filled(i).values() for i in range(min(len(page.rows), layout.SAMPLE)))
        return sum(len(row) > 1 and any(map(layout.is_value, row)) for row in rows)

    for least in (2, 1):
        if names := [name for name, page in pages.items() if rows_of_data(page) >= least]:
            return names
    return [name for name, page in pages.items() if page.rows]


def _restore_errors(page: layout.Page, path: Path, sheet: str) -> None:
    """calamine gives #DIV/0! and its like as empty cells, so they are sought in the sheet's XML."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        about = next(s.attrib for s in book.iterfind(".//{*}sheet") if s.get("name") == sheet)
        link = next(value for key, value in about.items() if key.endswith("}id"))
        part = next(r.attrib["Target"] for r in links if r.get("Id") == link)
        content = archive.read(part[1:] if part.startswith("/") else f"xl/{part}")
    for attributes, inner in _ERROR_CELL.findall(content) if b' t="e"' in content else ():
        at, value = re.search(rb' r="([A-Z]+)(\d+)"', attributes), re.search(rb"v>(#[^<]*)", inner)
        if at is None:
            raise DataError(f"{page.name} has a cell with an error, such as #DIV/0!. Correct it.")
        column = sum((letter - 64) * 26**k for k, letter in enumerate(at[1][::-1]))
        for row in page.rows[int(at[2]) - 1 : int(at[2])]:
            if value and column <= len(row):
                row[column - 1] = value[1].decode()


def _fill_down(page: layout.Page, spans: list[tuple[int, int, int]]) -> None:
    """A cell merged down over several rows, such as a subject's id, is stored in the first only."""
    for top, bottom, column in spans:
        for row in page.rows[top + 1 : bottom + 1]:
            row[column : column + 1] = page.rows[top][column : column + 1]
    if spans:
        warn(
            f"{page.place(min(spans)[0])}: a merged cell's value is repeated in each row that it "
            f"covers ({len(spans)} such cells). If it should count once, unmerge it.",
            DataWarning,
        )
