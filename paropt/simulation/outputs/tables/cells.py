"""Splits one line into cells, and tells what kind each is. It knows of no other line."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from paropt.errors import EvaluationError
from paropt.simulation.outputs.numerals import joined, numerals

Span: TypeAlias = tuple[int, int]

NUMBER, UNCLEAR, WORDS, EMPTY = "n?we"
"""The kinds of cell. ``NaN`` and ``****`` are numbers that will fail; ``-`` and ``5%`` unclear."""

SPACES = ""
"""The separator of a row whose cells stand between blanks, or touch."""

COMMENT = re.compile(r"\s*(?:#+|%+|!|//)")
_BARS = "|\u2502\u2503\u2551"
_SHAPE = str.maketrans("012345678+\u2212" + _BARS, "999999999--" + "|" * len(_BARS))
_LONGEST_CACHED = 500  # characters
_SPECIAL = r"\*{3,}|-?(?i:nan(?:\(\w*\))?|inf(?:inity)?)"
_NUMBER = re.compile(rf"-?[.,]?9[9.,]*(?:[EeDdQq][- ]?9+|(?<=[9.])-999)?|{_SPECIAL}|-?9\.#\w+")
_TOKEN = re.compile(r"(?:9[ED] (?=99(?![9.]))|[^\s|])+")
_TOUCHING = re.compile(
    rf"""{_SPECIAL}
      | -? (?:9+[.,]9*|[.,]9+)
        (?: [EeDdQq]-9{{2,3}}?(?=9[.,]9+[EeDdQq]) | [EeDdQq]-?9{{1,3}}(?![9.,]) | -999(?![9.,]) )?
      | ^-?9+(?=[-*])""",
    re.VERBOSE,
)
_BLANKS_BETWEEN_NUMBERS = re.compile(
    r"(?<![^\s,|])-?\.?9[9.]*(?:[EeDd]-?9+)?[ \t]+-?\.?9|\w(?:  +|\t)-?9+,9"
)
_VECTOR = re.compile(r"\(+[-.9eE]+ [-.9eE ()]+\)")  # OpenFOAM's (1 0 0)
_LETTER = re.compile(r"[^\W\d_]")


class Row(NamedTuple):
    """Any line, taken as a row."""

    line: str
    separator: str
    spans: tuple[Span, ...]
    kinds: str
    words: int
    """Words that follow each other make one cell, and each counts here."""

    @property
    def cells(self) -> list[str]:
        return [self.line[start:end] for start, end in self.spans]

    @property
    def numbers(self) -> int:
        return self.kinds.count(NUMBER)

    @property
    def pattern(self) -> str:
        """Its kinds, with every cell that is not words as a number."""
        return self.kinds.replace(UNCLEAR, NUMBER).replace(EMPTY, NUMBER)


def split(line: str, decimal: str, separator: str | None = None) -> Row:
    """With no ``separator``, the line's own is used. Only a header can show that it is a tab."""
    # Lines that differ only in their digits are split alike, and most of a table's lines do.
    analyse = _cached if len(line) <= _LONGEST_CACHED else _analyse
    return Row(line, *analyse(line.translate(_SHAPE), decimal, separator))


def _analyse(
    shape: str, decimal: str, separator: str | None
) -> tuple[str, tuple[Span, ...], str, int]:
    if separator is None:
        separator = _separator_of(shape, decimal)
    if separator != SPACES:
        spans = _between(shape, separator)
        kinds = "".join(_kind(shape[start:end]) for start, end in spans)
        return separator, tuple(spans), kinds, kinds.count(WORDS)
    spans, found, words = [], [""], 0
    for start, end in _tokens(shape):
        kind = _kind(shape[start:end])
        words += kind == WORDS
        is_mark = kind == UNCLEAR and "9" not in shape[start:end]
        if found[-1] == WORDS and (kind == WORDS or (is_mark and end - start > 1)):
            spans[-1] = (spans[-1][0], end)
        else:
            spans.append((start, end))
            found.append(kind)
    return separator, tuple(spans), "".join(found), words


_cached = functools.lru_cache(2**12)(_analyse)


def _separator_of(shape: str, decimal: str) -> str:
    bare = re.sub(r'"[^"]*"', '""', shape)
    if ";" in bare and NUMBER in _analyse(shape, decimal, ";")[2]:
        return ";"
    for separator in "|" + "," * (decimal == "." or bare != shape or ", " in bare):
        # In "1,5  2,5" and "1 | 2 3", blanks stand between numbers as well.
        is_mixed = _BLANKS_BETWEEN_NUMBERS.search(bare)
        splits_numbers = separator == decimal and re.search(r"9,9", bare)
        if separator in bare and not is_mixed and not splits_numbers:
            return separator
    return SPACES


def _between(shape: str, separator: str) -> list[Span]:
    """Without the blanks and the quotes around a cell, and without a frame of bars."""
    mark, blank = re.escape(separator), "[^\\S\t]" if separator == "\t" else r"\s"
    cell = rf'{blank}*+(?:"((?:[^"]|"")*+)"{blank}*+(?={mark}|$)|([^{mark}]*+))({mark}?)'
    spans = []
    for found in re.finditer(cell, shape):
        start, end = found.span(1 if found[1] is not None else 2)
        spans.append((start, start + len(shape[start:end].rstrip())))
        if not found[3]:
            break
    if separator == "|":
        spans = spans[shape.lstrip()[:1] == "|" : -1 if shape.rstrip()[-1:] == "|" else None]
    return spans


def _tokens(shape: str) -> Iterator[Span]:
    shape = _VECTOR.sub(lambda found: re.sub("[()]", " ", found[0]), shape)
    for token in _TOKEN.finditer(shape):
        text, start = token[0].rstrip(","), token.start()
        pieces = [] if _NUMBER.fullmatch(text) else _TOUCHING.findall(text)
        if "".join(pieces) != text or not all(map(_are_apart, pieces, pieces[1:])):
            pieces = [text]
        for piece in filter(None, pieces):
            yield start, start + len(piece)
            start += len(piece)


def _are_apart(left: str, right: str) -> bool:
    """Whether two numbers that touch have a sure border: a sign, stars or an exponent's end."""
    return right[0] in "-*" or left[-1] == "*" or bool(_LETTER.search(left))


def _kind(shape: str) -> str:
    if not shape:
        return EMPTY
    if _NUMBER.fullmatch(shape):
        return NUMBER
    is_numeral = re.match(r"[-.(]*9", shape) and not re.search(r"\s[^\W\d]", shape)
    return WORDS if _LETTER.search(shape) and not is_numeral else UNCLEAR


def is_rule(line: str) -> bool:
    """A line of dashes, stars or a frame. A blank line is none."""
    return bool(line.strip()) and not re.search(r"[^\W_]", line)


def value_of(cell: str, decimal: str) -> float:
    """Raises ``EvaluationError`` unless it is one finite number."""
    if spaced := joined(cell, decimal):
        return spaced.value()
    found = list(numerals(cell, decimal))
    if len(found) != 1 or cell[: found[0].start].strip("+-") or cell[found[0].end :][:1] == "/":
        raise EvaluationError(f"{cell[:60]!r} is not a number." if cell else "it is empty.")
    return found[0].value()
