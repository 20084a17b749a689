"""Files and data frames in, tables out."""

from fastmsm.io.decoding import decode_text
from fastmsm.io.reading import read_table
from fastmsm.io.table import Table, load_table, open_table
from fastmsm.io.writing import write_tables, write_whole

__all__ = [
    "Table",
    "decode_text",
    "load_table",
    "open_table",
    "read_table",
    "write_tables",
    "write_whole",
]
