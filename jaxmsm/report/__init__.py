"""A fit as one web page."""

from jaxmsm.report.page import write_report

__all__ = ["write_report"]
