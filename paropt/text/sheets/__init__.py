"""Reads a table of the user's, as a spreadsheet, a script or an instrument saved it.

``rows`` cuts text into cells, ``layout`` finds the table among them, ``names`` matches its header,
and ``numerals`` reads one cell. ``workbooks`` turns a workbook into such text, and ``times`` reads
a column of dates. What the columns mean is the caller's affair.
"""

from paropt.text.sheets.rows import Row
from paropt.text.sheets.sheet import Sheet

__all__ = ["Row", "Sheet"]
