"""The text between two runs of rows, and whether the second run goes on with the first.

A table that is printed again, for the next time step, replaces the earlier one. A table that goes
on after a page break is one table. The first column tells them apart: it restarts, or it goes on.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections import deque
from collections.abc import Sequence

import numpy as np

from paropt.errors import EvaluationError
from paropt.simulation.outputs.tables.cells import is_rule
from paropt.simulation.outputs.tables.header import PHRASE

LONGEST_HEADING = 100  # lines between a title and its rows, or between two pages
# Rows in order go on by chance too. So many must come first, unless their steps are even.
_SHORTEST_PAGE, _SHORTEST_BLOCK = 10, 5

PAGE_NUMBER = re.compile(r"(?i:\b(?:p ?a ?g ?e|seite)\b)[ .:#]*\d|^\s*- \d+ -\s*$")
_CONTINUED = re.compile(r"\bcont(?:inued|'?d)\b|\(cont\.?\)", re.IGNORECASE)
_MESSAGE = re.compile(r"\W*(?:warning|note|info|error)\b", re.IGNORECASE)
_NUMERAL = re.compile(r"[-+]?\d[-+.\dEe]*")


class Gap:
    """The lines since the last row."""

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=LONGEST_HEADING)
        self.count = 0
        self.title: str | None = None
        """The last line with the text that the output names."""
        self.after_title = 0

    def add(self, line: str, is_title: bool) -> None:
        self.lines.append(line)
        self.count += 1
        self.after_title += 1
        if is_title:
            self.title, self.after_title = line, 0

    @property
    def is_long(self) -> bool:
        return self.count > LONGEST_HEADING

    @property
    def has_title_in_reach(self) -> bool:
        return self.title is not None and self.after_title < LONGEST_HEADING

    @property
    def breaks_page(self) -> bool:
        return any("\f" in line or PAGE_NUMBER.search(line) for line in self.lines)

    def texts(self) -> list[str]:
        """Without spacing, rules, page numbers and messages."""
        return [text for line in self.lines if (text := _heading_text(line))]


@functools.lru_cache(2**10)
def _heading_text(line: str) -> str:
    if is_rule(line) or PAGE_NUMBER.search(line) or _MESSAGE.match(line):
        return ""
    return " ".join(_CONTINUED.sub("", line).replace("()", "").split()).rstrip(",-: ")


def wording(line: str) -> str:
    """What is left of a line without its numbers."""
    return " ".join(_NUMERAL.sub("", line).split())


class Keys:
    """What the first column has done so far."""

    def __init__(self) -> None:
        self._first: str | None = None
        self._last = self._step = math.nan
        self._rises = self._falls = self._is_whole = True

    def add(self, cells: Sequence[str]) -> None:
        self._first = cells[0].strip('" ') if self._first is None else self._first
        try:
            keys = np.array(cells, dtype=float)
        except ValueError:
            keys = np.array([_as_key(cell) for cell in cells])
        self._is_whole = self._is_whole and "".join(cells).isdigit()
        with np.errstate(all="ignore"):
            steps = np.diff(keys if math.isnan(self._last) else np.append(self._last, keys))
        if steps.size:
            self._rises = self._rises and bool(steps.min() >= 0)
            self._falls = self._falls and bool(steps.max() <= 0)
            self._step = steps[-1]
        self._last = keys[-1]

    @property
    def are_ordered(self) -> bool:
        """Nodes whose numbers happen to fall are in no order."""
        return self._rises != self._falls and (self._rises or not self._is_whole)

    @property
    def are_names(self) -> bool:
        """Labels, or the numbers of nodes in any order: none comes twice in one table."""
        return self._is_whole or math.isnan(self._last)

    def restart_at(self, cell: str) -> bool:
        return cell == self._first

    def count_on(self, cell: str) -> bool:
        return self._is_whole and self._step == 1 and _as_key(cell) == self._last + 1

    def go_on(self, cell: str) -> bool:
        key = _as_key(cell)
        return self.are_ordered and (key >= self._last if self._rises else key <= self._last)

    def step_on(self, cell: str) -> bool:
        return math.isclose(_as_key(cell), self._last + self._step) and self._step != 0


def _as_key(cell: str) -> float:
    try:
        return float(cell.replace("D", "E").replace("d", "e").replace(",", "."))
    except ValueError:
        return math.nan


def goes_on(heading: Sequence[str], keys: Keys, page_rows: int, gap: Gap, key: str) -> bool:
    """Whether a row that fits the table, and begins with ``key``, belongs to it after the gap.

    ``heading`` are the texts above the table, and ``page_rows`` the rows right above the gap.
    """
    texts = gap.texts()
    new = [text for text in texts if text not in heading]
    if gap.is_long or (texts and keys.restart_at(key)):
        return False
    if any(map(_CONTINUED.search, gap.lines)) and not new:
        return True
    if gap.breaks_page:
        is_next_step = any(wording(text) in map(wording, heading) for text in new)
        has_new_banner = texts[-1:] == heading[-1:] and not is_next_step and keys.count_on(key)
        return (not new or has_new_banner) and page_rows > 1 and _turns_page(keys, key)
    if new:
        return False
    if texts:
        is_full_page = page_rows >= _SHORTEST_PAGE and keys.go_on(key)
        is_in_step = page_rows > 2 and keys.step_on(key)
        return is_full_page or is_in_step or (page_rows > 1 and keys.count_on(key))
    is_interrupted = any(map(_MESSAGE.match, gap.lines)) and not keys.restart_at(key)
    is_double_spaced = page_rows == 1 and gap.count == 1
    is_next_block = page_rows >= _SHORTEST_BLOCK and keys.go_on(key)
    return is_interrupted or is_double_spaced or is_next_block or keys.count_on(key)


def _turns_page(keys: Keys, key: str) -> bool:
    if keys.are_ordered:
        return keys.go_on(key)
    if keys.are_names or keys.restart_at(key):
        return not keys.restart_at(key)
    raise EvaluationError(
        "its table is in doubt: the rows after a page break may go on with it or replace it, and "
        "the first column does not tell. Have the program number the rows, or print one page."
    )


def empty_header(lines: Sequence[str]) -> str | None:
    """A line of names with a rule below it, where a blank line or nothing follows the rule."""
    for names, rule, below in zip(lines, lines[1:], itertools.chain(lines[2:], [""]), strict=False):
        count = len(PHRASE.findall(names))
        are_names = count > 1 and not is_rule(names) and not re.search("[:=]", names)
        if are_names and is_rule(rule) and not below.strip():
            return names
    return None
