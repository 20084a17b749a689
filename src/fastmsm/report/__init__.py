"""A fit as one page of HTML that needs no other file."""

from fastmsm.report.page import write_report

__all__ = ["write_report"]
