"""``Output`` describes where a program writes a number or a vector."""

from __future__ import annotations

import numbers
import os
import re
from dataclasses import dataclass

from paropt.errors import InputError

_WAYS = ("after", "regex", "json")
_TABLE_KEYS = ("table", "row", "column")


@dataclass(frozen=True)
class Output:
    """Says where a number or a vector stands in the output of a ``Command``.

    Give ``after``, ``regex`` or ``json``, or any of ``table``, ``row`` and ``column``. With none of
    them, the value is the last number in the file. With several matches, the last one counts.

    Args:
        file: A path in the evaluation's folder. By default, standard output.
        after: The label just before the number. Spacing may differ, and ``=`` or ``:`` may follow.
        regex: A pattern whose first group, or group named ``value``, is the number.
        json: A key, or a path of keys and indices such as ``"results.modes[0].hz"``. A list gives a
            vector, and so does ``"modes[*].hz"``.
        decimal: ``","`` for a program that prints decimal commas.
        table: Plain text in a line above the table. By default, it is the file's last table.
        row: From 1, or from -1 at the end. With none, the whole column is read, as a vector.
        column: A name in the header, or a number like ``row``. With none, the whole row is read.
    """

    file: str | os.PathLike[str] | None = None
    after: str | None = None
    regex: str | re.Pattern[str] | None = None
    json: str | None = None
    decimal: str = "."
    table: str | None = None
    row: int | None = None
    column: int | str | None = None

    def __post_init__(self) -> None:
        ways = [way for way in _WAYS if getattr(self, way) is not None]
        given = ways + [key for key in _TABLE_KEYS if getattr(self, key) is not None][:1]
        if len(given) > 1:
            advice = "Keep one of them." if ways[1:] else "A table is found by table= alone."
            raise InputError(f"An output has both {given[0]} and {given[1]}. {advice}")
        self._check_position("row", "a whole number")
        if not (isinstance(self.column, str) and self.column.strip()):
            self._check_position("column", "a name in the header, or a whole number")
        if isinstance(self.table, str) and "\n" in self.table:
            raise InputError(f"An output has table={self.table!r}. Give text from one line.")
        for name in ("file", "table", *ways):
            value = getattr(self, name)
            text = os.fspath(value) if isinstance(value, os.PathLike) else value
            text = text.pattern if name == "regex" and isinstance(text, re.Pattern) else text
            if value is not None and not (isinstance(text, str) and text.strip()):
                raise InputError(f"An output has {name}={value!r}. Give some text.")
        if self.decimal not in (".", ","):
            raise InputError(f'An output has decimal={self.decimal!r}. Give "." or ",".')
        if self.file is not None:
            file = os.path.normpath(self.file).replace(os.sep, "/")
            if os.path.isabs(file) or file.split("/")[0] in (".", ".."):
                raise InputError(
                    f"The output file {os.fspath(self.file)} is outside the evaluation's own "
                    "folder, where workers would overwrite each other. Give a relative path in it."
                )
            object.__setattr__(self, "file", file)
        if isinstance(self.regex, str):
            try:
                re.compile(self.regex)
            except re.error as error:
                raise InputError(f"The regex {self.regex!r} is not valid: {error}.") from None

    def _check_position(self, key: str, kind: str) -> None:
        """Checks that ``row`` or ``column`` is a whole number other than 0, if it is given."""
        if (position := getattr(self, key)) is None:
            return
        if (
            isinstance(position, bool)
            or not isinstance(position, numbers.Integral)
            or position == 0
        ):
            raise InputError(
                f"An output has {key}={position!r}. Give {kind}: 1 is the first, and -1 the last."
            )
        object.__setattr__(self, key, int(position))

    @property
    def way(self) -> str:
        """How the value is found. This is the key of its reader in ``outputs.reading.READERS``."""
        if any(getattr(self, key) is not None for key in _TABLE_KEYS):
            return "table"
        return next((way for way in _WAYS if getattr(self, way) is not None), "last")

    def fingerprint(self) -> list[object]:
        """Returns the fields that a resumed run compares with the stored run.

        Fields that earlier releases lack are listed only if they are used, so that their runs still
        resume.
        """
        regex = getattr(self.regex, "pattern", self.regex)
        table = [self.table, self.row, self.column] if self.way == "table" else []
        return [self.file, self.after, regex, self.json, self.decimal, *table]
