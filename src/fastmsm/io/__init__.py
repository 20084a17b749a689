"""Files and data frames in, tables out."""

from fastmsm.io.table import Table, load_table

__all__ = ["Table", "load_table"]
