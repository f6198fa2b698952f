"""Reads a cell, a row or a column of a table, as programs print them.

``search`` picks one of the tables that ``walk`` finds in a file. ``cells`` splits one line,
``rows`` tells rows from text, and ``layout`` holds what they share. ``table`` gathers them,
``pages`` decides whether a run goes on with the one before, and ``header`` finds a named column.
"""

from paropt.simulation.outputs.tables.search import read_table

__all__ = ["read_table"]
