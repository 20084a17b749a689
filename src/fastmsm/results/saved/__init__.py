"""A fit as versioned JSON. docs/results.md describes the format, which every release must read."""

from fastmsm.results.saved.format import Saved
from fastmsm.results.saved.reading import read_fit
from fastmsm.results.saved.writing import write_fit

__all__ = ["Saved", "read_fit", "write_fit"]
