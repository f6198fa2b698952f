"""Reads numbers as spreadsheets write them, with a decimal point or comma and grouped digits."""

from __future__ import annotations

import math
import re

_SPELLINGS = str.maketrans("\u2212\xa0\u202f\u2009\u2019dD", "-   'ee")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?!.*[eE])"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_BY_DECIMAL_MARK = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# What a program writes, and no grouping of digits can look like.
_ORDINARY = re.compile(r"[+-]?(?:0\.\d+|\d+\.(?:\d\d?|\d{4,})|\d+\.\d+[eE][+-]?\d+)")
_NO_VALUE = re.compile(r"|[-\u2013\u2014]+|[+-]?nan|#?n/?a|#nv|null|none", re.IGNORECASE)

TIME = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.]\d\d|[A-Za-z\d],? (?:19|20)\d\d\b")
"""It finds a date or a clock time in a cell. Such a cell is data, although it is no number."""


def is_empty(cell: str) -> bool:
    """Nothing, or what people and programs write for nothing."""
    return bool(_NO_VALUE.fullmatch(cell))


def readings(cell: str) -> dict[str, float]:
    """What the cell means under each decimal mark that it can have. ``1.234`` can have either."""
    if _ORDINARY.fullmatch(cell):
        found = {".": float(cell)}
    else:
        cell = cell.translate(_SPELLINGS).removeprefix("'")
        found = {
            mark: float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
            for mark, pattern in _BY_DECIMAL_MARK.items()
            if pattern.fullmatch(cell)
        }
    return found if all(map(math.isfinite, found.values())) else {}


def decimal_mark(shown: set[str], delimiter: str, cell: str) -> str | None:
    """For a cell with two readings: the mark that the other cells show, or else the usual one."""
    if shown:
        return min(shown) if len(shown) == 1 else None
    usual = "," if delimiter == ";" else "."
    return usual if usual in cell else None
