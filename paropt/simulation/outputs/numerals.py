"""Finds the numbers in a line that a simulator printed, and refuses those with two readings.

What looks like one number is always taken whole, so ``3,14`` is never a 3 and a 14.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from paropt.errors import EvaluationError

_LETTER = r"[^\W\d_]"
_TOKEN = re.compile(
    rf"""
      (?P<overflow> \*{{3,}} )
    | (?P<special> (?i: nan[qs]? | inf(?:inity)? ) (?!{_LETTER}|_) | \u221e )
    | (?P<run> [-+]* (?:(?<!\.)\.)? [0-9]
        (?: [0-9] | \.(?!\.) | [,:/'_\u2019\u00a0\u2009\u202f](?=[0-9]) | [-+](?=\.?[0-9])
          | [EeDdQq][-+]?(?=[0-9]) | [ED][ ](?=[0-9]{{2}}(?![0-9.])) )* )
    | (?<=[\w)]) (?:\^|\*\*) -?[0-9]+                       # the power in m^2
    | [^\W\d]\w* (?:-[0-9]+(?![0-9.,]))? (?P<glued> (?:\.[0-9]+)+ )?  # x1, ngspice-39; v1.2
    """,
    re.VERBOSE,
)
# Fortran writes D or Q for E, a blank for +, and no letter before three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[EeDdQq]([-+ ]?\d+))?|([-+]?\d*\.\d*)([-+]\d{3})"
)
_LOCAL = re.compile(
    r"[-+]?(\d+(,\d+)+|\d{1,3}(\.\d{3})+,\d+|\d{1,3}(,\d\d)*(,\d{3})+\.\d+)([EeDd]?[-+]?\d+)?"
)
_COLUMN = re.compile(r"[-+]?\d*\.\d+([EeDdQq][-+]?\d+|[-+]\d{3}(?![\d.]))?")
_TAIL = re.compile(
    r"""
      (?P<scale> (?:[pnu\u00b5\u03bcmkMG]|[Mm]eg|MEG) \b )
    | [EeDd][-+]?(?!\w) | [ ][EeD][-+]\d+ | [ ]?[x*\u00d7\u00b7][ ]?10\S* | x[0-9A-Fa-f]+ | \#\w+
    | -(?!\S) | (?:\^|\*\*)-?\d+
    """,
    re.VERBOSE,
)
# One number with spaces in it, or several: 1 234.5, and XFOIL's 0.500 e 6.
_SPACED = re.compile(
    r"""(?<![\w.,]) [-+\u2212]?
        (?: (?P<groups> [1-9]\d{0,2} (?:[ ]\d{3})+ (?:[.,]\d+)? )
          | (?:\d+[.,]?\d*|[.,]\d+) (?:[ ]{1,2}[Ee][ ]{0,2}|[Ee][ ]{1,2}) [-+]?[ ]?\d{1,3} )
        (?![\d]|[.,]\d|[EeDd][-+]?\d)""",
    re.VERBOSE,
)
_SIGNS = {0x2212: "-", 0x2013: "-"}
_AS_POINT = {".": _SIGNS, ",": {**_SIGNS, ord(","): ".", ord("."): ","}}

_COMMA = (
    "has a comma, which may mark decimals, thousands or columns. Give the output "
    'decimal="," for a decimal comma, or a regex that spells out the separators'
)
_SCALE = "ends in a scale or a unit. For a unit, give a regex that has it outside the group"
_SPACES = (
    "has spaces, and may be one number or several. Give a regex whose group takes all of it, "
    "or one that spells out the space beside the number"
)
_UNCLEAR = "is not clearly one number. Say where the value stands with after= or regex="


class Numeral(NamedTuple):
    """Something that stands where a number would."""

    start: int
    end: int
    text: str
    reading: float | str
    """The value, or why there is none."""

    def value(self) -> float:
        if isinstance(self.reading, str):
            raise EvaluationError(f"{self.text[:60]!r} {self.reading}.")
        return self.reading


def numerals(text: str, decimal: str = ".") -> Iterator[Numeral]:
    """In order. ``decimal`` is the character that marks decimals."""
    for start, end, reading in _readings(text.translate(_AS_POINT[decimal])):
        if reading is _COMMA and decimal == ",":
            reading = 'has a point, although the output has decimal=","'
        yield Numeral(start, end, text[start:end], reading)


def whole(numeral: Numeral, text: str) -> Numeral:
    """The numeral as it is, unless it may be only a part of a number with spaces in it."""
    for found in _SPACED.finditer(text, max(0, numeral.start - 40), numeral.end + 40):
        start, end = found.span()
        overlaps = start < numeral.end and numeral.start < end
        if not overlaps or (numeral.start <= start and end <= numeral.end):
            continue
        before, after = text[:start].rstrip()[-1:], text[end:].lstrip(" ")[:1]
        stands_as_one = before in ("=", ":") or after.isalpha() or " 0" in found[0]
        follows_a_count = found["groups"] and numeral.start > start and not stands_as_one
        if not follows_a_count:  # as in "step 5 123.4"
            return Numeral(start, end, found[0], _SPACES)
    return numeral


def joined(text: str, decimal: str) -> Numeral | None:
    """For text that is known to be one number: that number, if it has spaces in it."""
    if not _SPACED.fullmatch(text.strip()):
        return None
    return next(numerals(text.replace(" ", ""), decimal))._replace(text=text)


def _readings(text: str) -> Iterator[tuple[int, int, float | str]]:
    position = 0
    while token := _TOKEN.search(text, position):
        position = token.end()
        if token.lastgroup == "overflow":
            yield *token.span(), "is a value that overflowed its field"
        elif token.lastgroup == "special":
            yield *token.span(), "is not a finite number"
        elif token.lastgroup == "glued":
            yield *token.span(), _UNCLEAR
        elif token.lastgroup == "run":
            if tail := _TAIL.match(text, position):
                position = tail.end()
                yield token.start(), position, _SCALE if tail["scale"] else _UNCLEAR
                continue
            start = token.start()
            for piece in _pieces(token[0].removesuffix(".")):
                start = text.index(piece, start)
                yield start, start + len(piece), _reading(piece)
                start += len(piece)


def _pieces(run: str) -> list[str]:
    """Splits what can only be several numbers: ``1.5,2.5``, or columns that touch, ``1.5-2.5``."""
    if "," in run:
        return [run] if "." not in run or _LOCAL.fullmatch(run) else run.split(",")
    columns = [found[0] for found in _COLUMN.finditer(run)]
    are_signed = all(column[0] in "-+" for column in columns[1:])
    return columns if are_signed and "".join(columns) == run else [run]


def _reading(piece: str) -> float | str:
    found = _NUMBER.fullmatch(piece)
    if found is None:
        return _COMMA if "," in piece else _UNCLEAR
    value = float(f"{found[1] or found[3]}e{(found[2] or found[4] or '0').strip()}")
    return value if math.isfinite(value) else "is too large for a float"
