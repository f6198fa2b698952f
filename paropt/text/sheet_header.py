"""Finds the header of a CSV file, and with it the delimiter, by the names of the variables."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from paropt.errors import InputError
from paropt.text.formatting import listed, one_line, plain, text_cell

_DELIMITERS = ";\t,|"  # with a single column the first is taken, which leaves 0,5 in one piece
_SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Header:
    cells: list[str]
    delimiter: str
    line: int
    """The number of its last line."""

    def columns(
        self, source: str, names: Sequence[str], taken: Sequence[int] = ()
    ) -> dict[str, int]:
        """The column of each name that has one. An exact spelling goes before a loose one."""
        found: dict[str, int] = {}
        for spelling in (text_cell, _loose):
            used, places = {*taken, *found.values()}, dict[str, list[int]]()
            for i, cell in enumerate(self.cells):
                if i not in used:
                    places.setdefault(spelling(cell.strip()), []).append(i)
            for name in (name for name in names if name not in found):
                match = places.pop(spelling(name.strip()), [])
                if len(match) > 1:
                    raise InputError(
                        f"{source}, line {self.line}: columns {match[0] + 1} and {match[1] + 1} "
                        f"could both be {name!r}. Remove or rename one."
                    )
                if match:
                    found[name] = match[0]
        return {name: found[name] for name in names if name in found}


def find_header(source: str, text: str, names: Sequence[str]) -> Header:
    """The first row that names the most variables. Titles and notes may stand above it."""
    wanted, headers = set(map(_loose, names)), []
    for delimiter in _DELIMITERS:
        rows = csv.reader(lines(text), delimiter=delimiter, skipinitialspace=True)
        with contextlib.suppress(csv.Error):  # under the wrong delimiter, quotes make no sense
            for cells in itertools.islice(rows, _SEARCHED_ROWS):
                if count := len(wanted.intersection(map(_loose, cells))):
                    headers.append((count, Header(cells, delimiter, rows.line_num)))
    if not headers:
        first = next((line.strip() for line in lines(text) if line.strip()), "")
        holds = f'It begins "{one_line(first, 80)}"' if first else "It is empty"
        raise InputError(
            f"The warm start {source} has no header that names the variables "
            f"{listed([repr(name) for name in names])}. {holds}. Save it as CSV, with a row of "
            "names above the points and commas, semicolons or tabs between the columns."
        )
    return max(headers, key=lambda pair: (pair[0], sum(map(bool, pair[1].cells))))[1]


def lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _loose(name: str) -> str:
    """Without letter case, the export's apostrophe, or NumPy's ``#`` before a header."""
    words = unicodedata.normalize("NFKC", plain(name)).casefold().strip().lstrip("'#")
    return re.sub(r"[\s_-]+(?=\w)", " ", words).strip()
