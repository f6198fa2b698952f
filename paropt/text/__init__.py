"""Reads the text that users give, and writes text for them. Nothing here knows about a run.

- ``decoding`` reads files and turns their bytes into text.
- ``sheets`` reads tables of data from CSV files and workbooks.
- ``arguments`` checks the numbers that users give as arguments.
- ``formatting`` and ``tables`` write numbers, names and small tables for people to read.
- ``vectors`` stores numbers and vectors in JSON without losing digits.
"""
