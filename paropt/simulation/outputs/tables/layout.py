"""Splits lines into cells, and describes what the rows of one table have in common.

``split`` looks at one line alone, and gives a ``Row``. It works on the line's *shape*, in which
every digit is a 9 and every sign a minus. That is why the patterns here have 9 for a digit. Most
rows of a table share a few shapes, so the analysis of a shape is cached.

A ``Layout`` is made from a table's first rows. It knows the number of columns and their places, and
can therefore split a later row that has a blank field, or whose numbers touch.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from paropt.errors import EvaluationError
from paropt.simulation.outputs.numerals import numerals, spaced_numeral
from paropt.text.formatting import counted

# One line -----------------------------------------------------------------------------------------

Span: TypeAlias = tuple[int, int]

NUMBER, UNCLEAR, WORDS, EMPTY = "n?we"
"""The four kinds of cell, as letters.

``NaN`` and ``****`` are of the kind ``NUMBER``, and fail when their value is needed. ``-`` and
``5%`` are ``UNCLEAR``.
"""

SPACES = ""
"""The separator of a row whose cells stand between blanks, or touch."""

COMMENT = re.compile(r"\s*(?:#+|%+|!|//)")
_BARS = "|\u2502\u2503\u2551"
_SHAPE = str.maketrans("012345678+\u2212" + _BARS, "999999999--" + "|" * len(_BARS))

_DIGITS = str.maketrans("012345678+", "999999999-")
_LONGEST_CACHED = 500  # characters
_SPECIAL = r"\*{3,}|-?(?i:nan(?:\(\w*\))?|inf(?:inity)?)"
_NUMBER = re.compile(rf"-?[.,]?9[9.,]*(?:[EeDdQq][- ]?9+|(?<=[9.])-999)?|{_SPECIAL}|-?9\.#\w+")
_TOKEN = re.compile(r"(?:9[ED] (?=99(?![9.]))|[^\s|])+")
# This finds each of several numbers that Fortran has printed with no blank between them.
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

_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]*\.?[0-9]+(?:[Ee][-+]?\d\d?)?")


class Row(NamedTuple):
    """A line that has been split into cells. It may still turn out to be a header or prose."""

    line: str
    separator: str
    spans: tuple[Span, ...]
    """The start and the end of each cell in the line."""

    kinds: str
    """One letter for each cell, which gives its kind."""

    words: int
    """The number of words. Between blanks, several words in a row make only one cell."""

    @property
    def cells(self) -> list[str]:
        return [self.line[start:end] for start, end in self.spans]

    @property
    def numbers(self) -> int:
        return self.kinds.count(NUMBER)

    @property
    def pattern(self) -> str:
        """The kinds, with unclear and empty cells as numbers. The rows of a table share it."""
        return self.kinds.replace(UNCLEAR, NUMBER).replace(EMPTY, NUMBER)


def split(line: str, decimal: str, separator: str | None = None) -> Row:
    """Splits a line at the separator, which is detected if it is not given.

    A tab is never detected here, because only the header can show that tabs are more than blanks.
    """
    analyse = _cached_analysis if len(line) <= _LONGEST_CACHED else _analyse
    return Row(line, *analyse(line.translate(_SHAPE), decimal, separator))


def _analyse(
    shape: str, decimal: str, separator: str | None
) -> tuple[str, tuple[Span, ...], str, int]:
    """Returns the fields of a ``Row``, other than its line, for a line of this shape."""
    if separator is None:
        separator = _separator_of(shape, decimal)
    if separator != SPACES:
        spans = _delimited_spans(shape, separator)
        kinds = "".join(_kind(shape[start:end]) for start, end in spans)
        return separator, tuple(spans), kinds, kinds.count(WORDS)
    spans, found, words = [], [""], 0
    for start, end in _blank_separated_spans(shape):
        kind = _kind(shape[start:end])
        words += kind == WORDS
        is_mark = kind == UNCLEAR and "9" not in shape[start:end]
        if found[-1] == WORDS and (kind == WORDS or (is_mark and end - start > 1)):
            spans[-1] = (spans[-1][0], end)
        else:
            spans.append((start, end))
            found.append(kind)
    return separator, tuple(spans), "".join(found), words


_cached_analysis = functools.lru_cache(2**12)(_analyse)


def _separator_of(shape: str, decimal: str) -> str:
    """Detects a semicolon, a bar or a comma as the separator. Otherwise it is ``SPACES``."""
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


def _delimited_spans(shape: str, separator: str) -> list[Span]:
    """Finds the cells between separators, without blanks, quotes or an outer frame of bars."""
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


def _blank_separated_spans(shape: str) -> Iterator[Span]:
    """Finds the words and numbers between blanks, and parts the numbers that touch."""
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
    """Whether the line is a horizontal rule: it is not blank, and has no letter or digit."""
    return bool(line.strip()) and not re.search(r"[^\W_]", line)


def value_of(cell: str, decimal: str) -> float:
    """Reads a cell, and raises ``EvaluationError`` unless it is one finite number."""
    if decimal == "." and len(cell) < 100 and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)  # This shortcut is only for speed. Such a number cannot overflow.
    if spaced := spaced_numeral(cell, decimal):
        return spaced.value()
    found = list(numerals(cell, decimal))
    if len(found) != 1 or cell[: found[0].start].strip("+-") or cell[found[0].end :][:1] == "/":
        raise EvaluationError(f"{cell[:60]!r} is not a number." if cell else "it is empty.")
    return found[0].value()


# The rows of one table ----------------------------------------------------------------------------


class Layout:
    """The separator and the columns of a table, as a ``sample`` of its first rows shows them.

    ``first`` is the first of the rows with the most cells, and ``width`` is the number of its
    cells.
    """

    def __init__(self, sample: Sequence[Row], decimal: str) -> None:
        self.decimal, self.separator = decimal, sample[0].separator
        if self.separator == SPACES:
            sample = [_split_equal_fields(row, decimal) for row in sample]
            if not all(map(_ends_in_a_remark, sample)):
                sample = [_without_remark(row) for row in sample]
        self.first = max(sample, key=lambda row: len(row.kinds))
        self.width, self.pattern = len(self.first.kinds), self.first.pattern
        self._full = [row for row in sample if len(row.kinds) == self.width]
        self._edges = self._right_edges() if self.separator == SPACES else None
        self.ends_in_separator = self.width > 1 and all(r.kinds[-1] == EMPTY for r in self._full)

    def _right_edges(self) -> list[int] | None:
        """Returns 0 and the end of each column, or ``None`` if the columns are not fixed.

        The columns are fixed if the numbers in each one all end at the same place.
        """
        ends = [{end for _, end in c} for c in zip(*(r.spans for r in self._full), strict=True)]
        is_fixed = all(len(e) == 1 or k == WORDS for e, k in zip(ends, self.pattern, strict=True))
        is_padded = self.first.line.startswith(" ") or "  " in self.first.line or self._full[1:]
        return [0, *map(max, ends)] if is_fixed and is_padded else None

    def spans(self) -> list[Span] | None:
        """Returns where each column stands on the page, or ``None`` if the rows do not line up."""
        shown = [
            [
                (_page_column(row.line, start), _page_column(row.line, end))
                for start, end in row.spans
            ]
            for row in self._full
        ]
        spans = [(min(c)[0], max(end for _, end in c)) for c in zip(*shown, strict=True)]
        is_padded = any(re.search(r"^ |  |\t", row.line) for row in self._full)
        are_apart = all(left[1] <= right[0] for left, right in itertools.pairwise(spans))
        return spans if is_padded and are_apart else None

    def split(self, line: str) -> Row:
        return split(line, self.decimal, self.separator)

    def cells(self, row: Row) -> list[str]:
        """Returns one cell for each column, or raises ``EvaluationError`` if that fails."""
        if len(row.kinds) != self.width and self.separator == SPACES:
            row = _without_remark(row)
            lacks_its_remark = _ends_in_a_remark(self.first) and row.pattern == self.pattern[:-1]
            if lacks_its_remark:
                return [*row.cells, ""]
        if len(row.kinds) == self.width:
            return row.cells
        if self.ends_in_separator and len(row.kinds) == self.width - 1:
            return [*row.cells, ""]
        if (
            self._edges
            and len(row.kinds) < self.width
            and (cut := _fixed_fields(row.line, self._edges))
        ):
            return cut
        cause = "is cut short, or its columns run together"
        raise EvaluationError(
            f"it has {counted(len(row.kinds), 'cell')}, and another has {self.width}. "
            f"The table {cause if len(row.kinds) < self.width else 'is ragged'}."
        )

    def stops_within_a_number(self, last: str, above: Sequence[str]) -> bool:
        """Whether the file was cut off within the last number of the line ``last``.

        That shows in a broken exponent, or in fewer digits than the lines ``above`` have in a fixed
        format.
        """
        cell = self.split(last).cells[-1]
        if re.fullmatch(r"[-+]?(\d*[.,]?\d*[EeDd][-+]?)?", cell) and cell:
            return True
        ending = _shape_of_ending(cell)
        others = {_shape_of_ending(self.split(line).cells[-1]) for line in above}
        if len(set(map(len, others))) != 1 or len(ending) >= len(other := others.pop()):
            return False
        has_fixed_decimals = re.search(r"[.,]\d+0\b|[.,]\d{3,}[-+EeDd]", " ".join(above))
        has_fixed_fields = self._edges is not None and "  " in above[-1]
        is_a_start = other.startswith(re.sub("[-EeDd].*", "", ending))
        return is_a_start and bool(has_fixed_decimals or has_fixed_fields)


def _shape_of_ending(cell: str) -> str:
    """Returns the shape of a number from its decimal mark on."""
    return cell.translate(_DIGITS).lstrip("-9")


def _page_column(line: str, position: int) -> int:
    """Converts a position in the line to a column on the page, where tabs are expanded."""
    return len(line[:position].expandtabs()) if "\t" in line else position


def _ends_in_a_remark(row: Row) -> bool:
    """Whether a remark such as ``*`` or ``<- best`` follows the row's numbers."""
    return len(_without_remark(row).kinds) < len(row.kinds)


def _without_remark(row: Row) -> Row:
    count = len(row.kinds)
    while count > 1 and row.kinds[count - 1] in (WORDS, UNCLEAR):
        start, end = row.spans[count - 1]
        if row.kinds[count - 1] == UNCLEAR and re.search(r"\d|^-+$", row.line[start:end]):
            break
        count -= 1
    return row._replace(spans=row.spans[:count], kinds=row.kinds[:count])


def _fixed_fields(line: str, edges: Sequence[int]) -> list[str] | None:
    """Cuts a line at the edges of fixed columns, or returns ``None`` if it does not fit them.

    Each field must be blank, hold one word, or hold one item that ends at the edge.
    """
    fields = [line[start:end] for start, end in itertools.pairwise(edges)]
    is_whole = len(line.rstrip()) == edges[-1] and fields[0].strip()
    if is_whole and all(re.fullmatch(r" *(?:\S*|[A-Za-z]+ +)", field) for field in fields):
        return [field.strip() for field in fields]
    return None


def _split_equal_fields(row: Row, decimal: str) -> Row:
    """Splits a row like ``1000.002000.00``, if all of it is fields of one width and one format."""
    line = row.line.rstrip()
    count = line.count(decimal)
    if count <= len(row.kinds) or len(line) % count:
        return row
    size, point = len(line) // count, re.escape(decimal)
    fields = [line[start : start + size] for start in range(0, len(line), size)]
    numbers = [re.fullmatch(rf" *(-?(?:0|[1-9]\d*)?{point}\d+)", field) for field in fields]
    if not all(numbers) or len({field.index(decimal) for field in fields}) > 1:
        return row
    spans = tuple((i * size + n.start(1), (i + 1) * size) for i, n in enumerate(numbers) if n)
    return row._replace(spans=spans, kinds=NUMBER * count)


@functools.lru_cache
def plain_row_pattern(pattern: str, separator: str, decimal: str, column: int) -> re.Pattern[str]:
    """Builds the regex for the fast path, which reads ordinary rows without calling ``split``.

    ``pattern`` is the ``Row.pattern`` of the table. The regex has three groups: the line, its first
    cell, and its cell in ``column``.
    """
    point = re.escape(decimal)
    number = rf"[-+]?+(?:\d++{point}?+\d*+|{point}\d++)(?:[EeDd][-+]?+\d++|[-+]\d{{3}}(?![\d.,]))?+"
    if separator in (decimal, "|"):
        return re.compile("(?!)")  # This never matches, so each row takes the slow path.
    if separator == SPACES:
        word, edge = r"(?!(?i:nan|inf))[A-Za-z_][\w-]*+", r"[ \t]*+"
        between = rf"(?:[ \t]++|(?=-\d*+{point}))"
        cells = [word if kind == WORDS else number for kind in pattern]
    else:
        edge, between = " *+", f" *+{re.escape(separator)} *+"
        anything = rf'(?:"[^"\n]*+"|[^"\n{re.escape(separator)}]*+)'
        cells = [anything] * len(pattern)
        cells[0] = ("(?![#%!/])" if pattern[0] == WORDS else r'(?=["-]?\d)') + anything
        cells[column] = number
    cells[column] = f"({cells[column]})"
    cells[0] = f"({cells[0]})"
    runs = [(cell, len(list(same))) for cell, same in itertools.groupby(cells[1:])]
    rest = "".join(between + c if n == 1 else f"(?:{between}{c}){{{n}}}+" for c, n in runs)
    return re.compile(f"({edge}{cells[0]}{rest}{edge})\\n", re.ASCII)
