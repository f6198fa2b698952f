"""Reads a cell, a row or a column of a table, as programs print them.

``search`` picks the table in a file. ``walk`` tells rows from the text between them, ``cells``
splits one line, and ``layout`` holds what the rows of a run share. ``table`` gathers the rows,
``pages`` decides whether a run goes on with the one before, and ``header`` finds a named column.
"""

from paropt.simulation.outputs.tables.search import read_table

__all__ = ["read_table"]
