"""Reads a sheet: a table of data that a spreadsheet, a script or an instrument has saved.

- ``cells`` splits text into cells, and reads one cell as a number or as a column's name.
- ``layout`` finds the table in the text: its delimiter, its header and its first row.
- ``sheet`` has the class ``Sheet``, which opens a file and gives its columns as numbers.

The caller decides what the columns mean. A table in a simulator's log is read by
``paropt.simulation.outputs.tables`` instead. That reader must find one table among many in a file
of any size, and is told the decimal mark. This one has a single table, and infers the mark.
"""

from paropt.text.sheets.cells import Row, exact, is_empty, loose, readings, without_unit
from paropt.text.sheets.sheet import Sheet

__all__ = ["Row", "Sheet", "exact", "is_empty", "loose", "readings", "without_unit"]
