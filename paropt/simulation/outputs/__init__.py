"""The readers behind ``Output``, one for each way of finding a value.

A reader is a function from a path and an ``Output`` to a value and the text that shows it. It
raises ``EvaluationError`` with the reason if the value is missing or in doubt. To add one, write
it here, list it in ``reading.READERS``, and give ``Output`` its key (in ``way`` and
``fingerprint`` too). ``scan`` reads a file of any size, and ``numerals`` the numbers in a line.
"""
