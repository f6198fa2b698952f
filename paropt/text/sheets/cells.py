"""Splits the text of a sheet into cells, and reads one cell as a number or as a column's name.

Numbers may have a decimal point or a decimal comma, and grouped digits. Names may differ from the
wanted name in letter case and spacing, and may end in a unit. Nothing here looks at more than one
row: the decisions that need the whole table are made in ``layout`` and ``sheet``.
"""

from __future__ import annotations

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from paropt.text.formatting import plain, text_cell

# Splitting text into cells ------------------------------------------------------------------------

BLANKS = " "
"""As a delimiter, this stands for any run of spaces and tabs."""

ONE_COLUMN = ";"
"""The delimiter used for a table of one column. Unlike a comma, it leaves 0,5 in one piece."""

DELIMITERS = (ONE_COLUMN, "\t", "|", ",", BLANKS)
"""The delimiters in order of preference. The later ones occur inside cells more often."""

_PADDING = " \t\n\xa0\x1a\ufeff\0"
_BETWEEN_BLANKS = re.compile(r'"([^"]*)"|(?<=[ \t])[#%] .*|([^ \t\n\x1a]+)')
_COMMENT_MARK = re.compile(r"(?:#|%|//|!)(?:(?P<spaced>\s|$)|(?!\d|[A-Z/0]+[!?]?$))")


class Row(NamedTuple):
    line: int
    """The number of the line on which the row begins, counted from 1."""

    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether the row is a comment.

        A mark such as ``#`` does not always begin one: ``#N/A`` and ``#4`` are cells, and so is
        ``#first`` in a row that has numbers.
        """
        mark = _COMMENT_MARK.match(self.cells[0]) if self.cells else None
        if mark is None:
            return False
        return mark["spaced"] is not None or not any(map(readings, self.cells))


class QuotingError(Exception):
    """The quotation marks of a row are wrong. The arguments are the line number and the cause."""


def split(text: str, delimiter: str, first_line: int = 1, strict: bool = False) -> Iterator[Row]:
    """Yields every row from ``first_line`` on. With ``strict``, unpaired quotes are an error."""
    below = itertools.islice(lines(text), first_line - 1, None)
    if delimiter == BLANKS:
        yield from map(Row, itertools.count(first_line), map(_words, below))
        return
    reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, [cell.strip(_PADDING) for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise QuotingError(line, str(error)) from None


def lines(text: str) -> Iterator[str]:
    """Yields the lines with their line ends, without making a copy of the whole text."""
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _words(line: str) -> list[str]:
    """Splits a line at blanks, and drops a comment at its end. Quoted text is one cell."""
    found = _BETWEEN_BLANKS.finditer(line.lstrip(_PADDING))
    return [word[word.lastindex] for word in found if word.lastindex]


# A cell as a number -------------------------------------------------------------------------------

# This replaces typographic minus signs, spaces and apostrophes, and Fortran's exponent D.
_PLAIN_CHARACTERS = str.maketrans("\u2212\xa0\u202f\u2009\u2019dD", "-   'ee")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Builds the pattern of a number with this decimal mark and this thousands separator."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?!.*[eE])"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_BY_DECIMAL_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# Most numbers that programs write match this. Their point cannot be a thousands separator.
_ORDINARY = re.compile(r"[+-]?(?:0\.\d+|\d+\.(?:\d\d?|\d{4,})|\d+\.\d+[eE][+-]?\d+)")
_NO_VALUE = re.compile(r"|[-\u2013\u2014]+|[+-]?nan|#?n/?a|#nv|null|none", re.IGNORECASE)

TIME = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.]\d\d|[A-Za-z\d],? (?:19|20)\d\d\b")
"""Finds a date or a clock time in a cell. Such a cell is data, although it is not a number."""


def is_empty(cell: str) -> bool:
    """Whether the cell is blank, or has a usual mark for a missing value, such as ``-`` or NaN."""
    return bool(_NO_VALUE.fullmatch(cell))


def readings(cell: str) -> dict[str, float]:
    """Returns the cell's value under each decimal mark that it can have.

    ``1.5`` gives ``{".": 1.5}``, and ``1.234`` gives ``{".": 1.234, ",": 1234.0}``. The result is
    empty if the cell is not a finite number.
    """
    if _ORDINARY.fullmatch(cell):
        found = {".": float(cell)}
    else:
        cell = cell.translate(_PLAIN_CHARACTERS).removeprefix("'")
        found = {
            mark: float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
            for mark, pattern in _BY_DECIMAL_MARK.items()
            if pattern.fullmatch(cell)
        }
    return found if all(map(math.isfinite, found.values())) else {}


# A cell as the name of a column -------------------------------------------------------------------

# Outside brackets only a known unit is cut off, because a column L/D is not the column L.
_UNIT = (
    r"(?:[pnu\u03bcmckMG]?(?:m|g|s|A|V|W|N|J|K|Pa|Hz|[Oo]hm|\u03a9|mol|bar|rad)"
    r"|min|h|sec|deg|\u00b0[CF]?|%|dB|rpm|psi)(?:\^?-?\d)?"
)
_UNIT_AT_END = re.compile(
    rf"""(?<=\S) (?: \s? \( (?:[^()]|\([^()]*\))* \)
                   | \s? \[ (?!\d+\]) [^\[\]]* \] | \s \[1\]        # u[3] is an element of u
                   | (?: \s?[/,]\s? | \sin\s ) {_UNIT} (?:[/*\s\u00b7]?{_UNIT}){{0,3}} ) $""",
    re.VERBOSE,
)
# A cell with more characters than this is not searched for a unit.
_LONGEST_NAME = 200


def exact(name: str) -> str:
    """Returns a name as paropt's own CSV export spells it."""
    return text_cell(name.strip())


def loose(name: str) -> str:
    """Returns a spelling in which letter case, and spaces, hyphens or underscores, do not count."""
    return re.sub(r"(?<![ _-])[ _-]+(?=\w)", " ", _normalized(name).casefold()).strip()


def without_unit(cell: str) -> str:
    """Removes the unit from a name like ``t (s)``, ``t [s]``, ``t / s`` or ``t in s``."""
    return cell if len(cell) > _LONGEST_NAME else _UNIT_AT_END.sub("", _normalized(cell))


def loose_spellings(cells: Iterable[str]) -> set[str]:
    """Returns the ``loose`` spelling of each cell, both with and without its unit."""
    return {loose(spelling) for cell in cells for spelling in (cell, without_unit(cell))}


def _normalized(cell: str) -> str:
    """Evens out the spacing, and drops a leading comment mark or the export's apostrophe."""
    return " ".join(unicodedata.normalize("NFKC", plain(cell).strip().lstrip("'#%")).split())


SPELLINGS = (
    (exact, exact),
    (without_unit, str.strip),  # This comes before letter case is ignored, since T (K) is not t.
    (loose, loose),
    (lambda cell: loose(without_unit(cell)), loose),
)
"""The ways to compare a header's cell with a wanted name, from the strictest to the loosest.

Each is a pair of functions. The first is applied to the cell, and the second to the name.
"""
