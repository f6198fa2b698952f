"""Reads the value that an ``Output`` describes from the files that a program has written.

- ``reading`` picks the reader for an ``Output``, and has the readers for running text.
- ``json_values`` and ``tables`` have the readers for JSON and for tables.
- ``scan`` reads a file of any size in bounded memory, and ``numerals`` finds the numbers in a line.

A reader is a function that takes a path and an ``Output``. It returns the value and the text in
which the value stood. If the value is missing or in doubt, it raises ``EvaluationError`` with a
reason that can follow "The output cannot be read from FILE:". To add a reader, list it in
``reading.READERS``, and give ``Output`` its key, also in ``way`` and ``fingerprint``.
"""
