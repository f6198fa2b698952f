"""A run as one HTML page, with no script and nothing to fetch."""

from paropt.report.page import render

__all__ = ["render"]
