"""What the rows of one table share: their separator, their number of cells and their edges."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Sequence

from paropt.errors import EvaluationError
from paropt.simulation.outputs.tables.cells import (
    EMPTY,
    NUMBER,
    SPACES,
    UNCLEAR,
    WORDS,
    Row,
    Span,
    split,
)
from paropt.text.formatting import counted

_DIGITS = str.maketrans("012345678+", "999999999-")


class Layout:
    """It is taken from a table's first rows, and every later row must fit it."""

    def __init__(self, sample: Sequence[Row], decimal: str) -> None:
        self.decimal, self.separator = decimal, sample[0].separator
        if self.separator == SPACES:
            sample = _with_even_fields(sample, decimal)
            if not all(map(_ends_in_a_remark, sample)):
                sample = [_without_remark(row) for row in sample]
        self.first = max(sample, key=lambda row: len(row.kinds))
        self.width, self.pattern = len(self.first.kinds), self.first.pattern
        self._full = [row for row in sample if len(row.kinds) == self.width]
        self._edges = self._right_edges() if self.separator == SPACES else None
        self.ends_in_separator = self.width > 1 and all(r.kinds[-1] == EMPTY for r in self._full)

    def _right_edges(self) -> list[int] | None:
        """Where each column ends, if its numbers all end there. Words may be of any length."""
        ends = [{end for _, end in c} for c in zip(*(r.spans for r in self._full), strict=True)]
        is_fixed = all(len(e) == 1 or k == WORDS for e, k in zip(ends, self.pattern, strict=True))
        is_padded = self.first.line.startswith(" ") or "  " in self.first.line or self._full[1:]
        return [0, *map(max, ends)] if is_fixed and is_padded else None

    def spans(self) -> list[Span] | None:
        """Where each column stands on the page; ``None`` if the rows are not lined up."""
        shown = [
            [(_on_page(row.line, start), _on_page(row.line, end)) for start, end in row.spans]
            for row in self._full
        ]
        spans = [(min(c)[0], max(end for _, end in c)) for c in zip(*shown, strict=True)]
        is_padded = any(re.search(r"^ |  |\t", row.line) for row in self._full)
        are_apart = all(left[1] <= right[0] for left, right in itertools.pairwise(spans))
        return spans if is_padded and are_apart else None

    def split(self, line: str) -> Row:
        return split(line, self.decimal, self.separator)

    def cells(self, row: Row) -> list[str]:
        """One for each column. Raises ``EvaluationError`` if the row has more or fewer."""
        if len(row.kinds) != self.width and self.separator == SPACES:
            row = _without_remark(row)
            lacks_its_remark = _ends_in_a_remark(self.first) and row.pattern == self.pattern[:-1]
            if lacks_its_remark:
                return [*row.cells, ""]
        if len(row.kinds) == self.width:
            return row.cells
        if self.ends_in_separator and len(row.kinds) == self.width - 1:
            return [*row.cells, ""]
        if self._edges and len(row.kinds) < self.width and (cut := _cut(row.line, self._edges)):
            return cut
        cause = "is cut short, or its columns run together"
        raise EvaluationError(
            f"it has {counted(len(row.kinds), 'cell')}, and another has {self.width}. "
            f"The table {cause if len(row.kinds) < self.width else 'is ragged'}."
        )

    def plain_row(self, column: int) -> re.Pattern[str]:
        """Matches most rows quickly: the line, its first cell, and its cell in ``column``."""
        return _plain_row(self.pattern, self.separator, self.decimal, column)

    def stops_within_a_number(self, last: str, above: Sequence[str]) -> bool:
        """For a last line with no line end: whether its last number is only the start of one."""
        cell = self.split(last).cells[-1]
        if re.fullmatch(r"[-+]?(\d*[.,]?\d*[EeDd][-+]?)?", cell) and cell:
            return True
        ending, others = _ending(cell), {_ending(self.split(line).cells[-1]) for line in above}
        if len(set(map(len, others))) != 1 or len(ending) >= len(other := others.pop()):
            return False
        has_fixed_decimals = re.search(r"[.,]\d+0\b|[.,]\d{3,}[-+EeDd]", " ".join(above))
        has_fixed_fields = self._edges is not None and "  " in above[-1]
        is_a_start = other.startswith(re.sub("[-EeDd].*", "", ending))
        return is_a_start and bool(has_fixed_decimals or has_fixed_fields)


def _ending(cell: str) -> str:
    """The form of a number from its point on."""
    return cell.translate(_DIGITS).lstrip("-9")


def _on_page(line: str, position: int) -> int:
    return len(line[:position].expandtabs()) if "\t" in line else position


def _ends_in_a_remark(row: Row) -> bool:
    """Such as ``*`` or ``<- best``, after the numbers."""
    return len(_without_remark(row).kinds) < len(row.kinds)


def _without_remark(row: Row) -> Row:
    count = len(row.kinds)
    while count > 1 and row.kinds[count - 1] in (WORDS, UNCLEAR):
        start, end = row.spans[count - 1]
        if row.kinds[count - 1] == UNCLEAR and re.search(r"\d|^-+$", row.line[start:end]):
            break
        count -= 1
    return row._replace(spans=row.spans[:count], kinds=row.kinds[:count])


def _cut(line: str, edges: Sequence[int]) -> list[str] | None:
    """The fixed fields, if each is blank or holds a word, or one thing up to its edge."""
    fields = [line[start:end] for start, end in itertools.pairwise(edges)]
    is_whole = len(line.rstrip()) == edges[-1] and fields[0].strip()
    if is_whole and all(re.fullmatch(r" *(?:\S*|[A-Za-z]+ +)", field) for field in fields):
        return [field.strip() for field in fields]
    return None


def _with_even_fields(sample: Sequence[Row], decimal: str) -> Sequence[Row]:
    """Splits ``1000.002000.00`` where the whole line is fields of one width and one format."""
    return [_evenly(row, decimal) for row in sample]


def _evenly(row: Row, decimal: str) -> Row:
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
def _plain_row(pattern: str, separator: str, decimal: str, column: int) -> re.Pattern[str]:
    point = re.escape(decimal)
    number = rf"[-+]?+(?:\d++{point}?+\d*+|{point}\d++)(?:[EeDd][-+]?+\d++|[-+]\d{{3}}(?![\d.,]))?+"
    if separator in (decimal, "|"):
        return re.compile("(?!)")  # such rows are split one by one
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
