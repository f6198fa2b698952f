"""Finds the numbers in a line that a simulator printed.

Whatever looks like one number is taken as a whole, so ``3,14`` is never a 3 and a 14. If it could
be read in two ways, it is still found, as a ``Numeral`` that holds the reason in place of a value.
The error is raised only if that numeral is the one which the output needs.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from paropt.errors import EvaluationError

_LETTER = r"[^\W\d_]"
# Words are matched too, so that the digits in a name are skipped. A ``run`` is a stretch of digits,
# signs and separators, which may hold several numbers.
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
# This matches one number that has a decimal comma, or commas between groups of digits.
_WITH_COMMAS = re.compile(
    r"[-+]?(\d+(,\d+)+|\d{1,3}(\.\d{3})+,\d+|\d{1,3}(,\d\d)*(,\d{3})+\.\d+)([EeDd]?[-+]?\d+)?"
)
_TOUCHING_NUMBER = re.compile(r"[-+]?\d*\.\d+([EeDdQq][-+]?\d+|[-+]\d{3}(?![\d.]))?")
# What follows a number may change its value: a scale as in 4.7k, a power, or a broken exponent.
_DOUBTFUL_SUFFIX = re.compile(
    r"""
      (?P<scale> (?:[pnu\u00b5\u03bcmkMG]|[Mm]eg|MEG) \b )
    | [EeDd][-+]?(?!\w) | [ ][EeD][-+]\d+ | [ ]?[x*\u00d7\u00b7][ ]?10\S* | x[0-9A-Fa-f]+ | \#\w+
    | -(?!\S) | (?:\^|\*\*)-?\d+
    """,
    re.VERBOSE,
)
# This may be one number with spaces in it, or several numbers: 1 234.5, or XFOIL's 0.500 e 6.
_SPACED = re.compile(
    r"""(?<![\w.,]) [-+\u2212]?
        (?: (?P<groups> [1-9]\d{0,2} (?:[ ]\d{3})+ (?:[.,]\d+)? )
          | (?:\d+[.,]?\d*|[.,]\d+) (?:[ ]{1,2}[Ee][ ]{0,2}|[Ee][ ]{1,2}) [-+]?[ ]?\d{1,3} )
        (?![\d]|[.,]\d|[EeDd][-+]?\d)""",
    re.VERBOSE,
)
_SIGNS = {0x2212: "-", 0x2013: "-"}
_AS_POINT = {".": _SIGNS, ",": {**_SIGNS, ord(","): ".", ord("."): ","}}

# Each of these reasons continues a sentence that begins with the numeral.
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
    """A piece of text that stands where a number would, with its place in the line."""

    start: int
    end: int
    text: str
    reading: float | str
    """The value, or the reason why the text has no sure value."""

    def value(self, line: str | None = None) -> float:
        """Returns the value, or raises ``EvaluationError`` with the reason and the ``line``."""
        if isinstance(self.reading, str):
            place = "" if line is None else f"\nThe line is {line!r}."
            raise EvaluationError(f"{self.text[:60]!r} {self.reading}.{place}")
        return self.reading


def numerals(text: str, decimal: str = ".") -> Iterator[Numeral]:
    """Yields the numerals in the text from left to right. ``decimal`` is the decimal mark."""
    for start, end, reading in _find_numerals(text.translate(_AS_POINT[decimal])):
        if reading is _COMMA and decimal == ",":
            reading = 'has a point, although the output has decimal=","'
        yield Numeral(start, end, text[start:end], reading)


def refuse_if_partial(numeral: Numeral, text: str) -> Numeral:
    """Returns the numeral, or one without a value if it may be part of a number with spaces.

    For example, the 234.5 in "mass = 1 234.5" is refused.
    """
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


def spaced_numeral(text: str, decimal: str) -> Numeral | None:
    """Reads text that is known to be one number, if it has spaces in it. Else returns ``None``."""
    if not _SPACED.fullmatch(text.strip()):
        return None
    return next(numerals(text.replace(" ", ""), decimal))._replace(text=text)


def _find_numerals(text: str) -> Iterator[tuple[int, int, float | str]]:
    """Yields the start, the end and the reading of each numeral in text with decimal points."""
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
            if tail := _DOUBTFUL_SUFFIX.match(text, position):
                position = tail.end()
                yield token.start(), position, _SCALE if tail["scale"] else _UNCLEAR
                continue
            start = token.start()
            for piece in _split_run(token[0].removesuffix(".")):
                start = text.index(piece, start)
                yield start, start + len(piece), _value_or_reason(piece)
                start += len(piece)


def _split_run(run: str) -> list[str]:
    """Splits a run that can only be several numbers, such as ``1.5,2.5`` or ``1.5-2.5``."""
    if "," in run:
        return [run] if "." not in run or _WITH_COMMAS.fullmatch(run) else run.split(",")
    columns = [found[0] for found in _TOUCHING_NUMBER.finditer(run)]
    are_signed = all(column[0] in "-+" for column in columns[1:])
    return columns if are_signed and "".join(columns) == run else [run]


def _value_or_reason(piece: str) -> float | str:
    found = _NUMBER.fullmatch(piece)
    if found is None:
        return _COMMA if "," in piece else _UNCLEAR
    value = float(f"{found[1] or found[3]}e{(found[2] or found[4] or '0').strip()}")
    return value if math.isfinite(value) else "is too large for a float"
