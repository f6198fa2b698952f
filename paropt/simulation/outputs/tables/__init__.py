"""Reads a cell, a row or a column from a table in a program's output.

Such a table has no markup. It stands among other text, may be printed again for each time step,
and may run over several pages. The reader goes down the file and asks these questions:

- ``layout``: How does a line split into cells, and what do the rows of one table have in common?
- ``boundaries``: Does a table begin at this line? Does it go on, even after a page break?
- ``header``: Which column does a name stand over?
- ``reader``: Which table does the ``Output`` mean, and what is its value? Start reading here.

Where an answer is in doubt, the evaluation fails with the reason, so that no wrong number is read.
"""
