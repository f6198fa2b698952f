"""Picks the table that an ``Output`` means, and reads as little of the file as it can for that."""

from __future__ import annotations

import difflib
from pathlib import Path
from typing import Any, NamedTuple

from paropt.errors import EvaluationError, warn
from paropt.simulation.output import Output
from paropt.simulation.outputs.lines import Lines
from paropt.simulation.outputs.scan import (
    WINDOW,
    plain_text,
    shortened,
    similar_line,
    windows,
)
from paropt.simulation.outputs.tables.pages import Gap, empty_header, wording
from paropt.simulation.outputs.tables.table import Table
from paropt.simulation.outputs.tables.walk import Walk

_FIRST_REACH = 2**17  # bytes before the last title, or the end, at which the first walk starts
_GROWTH = 16  # of that reach: the walks that were too short add a fifteenth to the last one
_SIBLING = 0.7  # how like the title a line is that heads another table


class _Found(NamedTuple):
    table: Table | None
    below: Gap
    is_settled: bool
    """Whether the walk began early enough to have seen its first page."""

    bare_title: str | None
    """A later line with the title's text, and no rows below it."""

    titles: list[str]


def read_table(path: Path, output: Output) -> tuple[Any, str]:
    """The value, and lines that show where it stood."""
    title = None if output.table is None else _last_title(path, output.table)
    end, reach = path.stat().st_size if title is None else title, _FIRST_REACH
    while True:
        start = max(0, end - reach)
        with Lines.opened(path, start) as lines:
            found = _pick(Walk(lines, output, None if title is None else title + WINDOW), output)
        if found.is_settled or start == 0:
            break
        reach *= _GROWTH
    if found.bare_title is not None:
        raise EvaluationError(
            f"no rows of numbers follow its last line {_shown(found.bare_title)}."
        )
    if found.table is None:
        raise EvaluationError("it holds no table: no line is a row of numbers.")
    _check_for_empty_tables(found.table, found.below, output)
    reading = found.table.reading()
    if len(kinds := {wording(title): title for title in found.titles}) > 1:
        other = next(kind for kind in kinds if kind != wording(found.titles[-1]))
        warn(
            f"table={output.table!r} heads several tables. The last one is read, "
            f"{_shown(wording(found.titles[-1]))}, and not {_shown(other)}. Give more of the title."
        )
    return reading


def _last_title(path: Path, text: str) -> int:
    """The offset of the window that holds it."""
    for window in windows(path):
        if plain_text(text).search(window.text):
            return window.offset
    raise EvaluationError(f"no line has the text {text!r}.{similar_line(path, text)}")


def _pick(walk: Walk, output: Output) -> _Found:
    best, below, is_settled, bare_title, titles = None, walk.gap, False, None, {}
    for index, table in enumerate(walk.tables()):
        if output.table is None or table.title is not None:
            # The walk may begin within a table, and may then take its next page for another one.
            best, below, is_settled = table, walk.gap, index >= 2 or table.above.is_long
            bare_title = None
            titles[wording(table.title or "")] = table.title or ""
        elif table.above.title is not None:
            bare_title = table.above.title
    bare_title = walk.gap.title or bare_title
    ordered = [*titles.values(), best.title] if best and best.title else []
    return _Found(best, below, is_settled or bare_title is not None, bare_title, ordered)


def _check_for_empty_tables(table: Table, below: Gap, output: Output) -> None:
    """The table that is meant may have no rows. Another one must not stand in for it."""
    texts = below.texts()
    names = table.heading[-1:]
    repeats_header = names and names[0] in texts and len(names[0].split()) > 1
    is_next_page = below.breaks_page and all(text in table.heading for text in texts)
    if repeats_header and (output.table is None or is_next_page):
        raise EvaluationError(
            f"its table is cut short: no rows follow its last header, {_shown(names[0])}."
        )
    if table.title is None:
        empty = empty_header(list(below.lines))
    else:
        lines = list(table.above.lines)
        lines = lines[len(lines) - table.above.after_title :]
        while lines and not lines[-1].strip():
            lines.pop()
        above_header = lines[: max(0, len(lines) - len(table.header))]
        has_sibling = any(_is_sibling(line, table.title) for line in lines)
        empty = table.title if has_sibling else empty_header(above_header)
    if empty is not None:
        raise EvaluationError(f"the table under {_shown(empty)} has no rows.")


def _is_sibling(line: str, title: str) -> bool:
    """As "forces (fx,fy,fz) for set TIP and time 1" is of "displacements (vx,vy,vz) for set..."."""
    one, other = wording(line).split(), wording(title).split()
    return len(other) > 4 and difflib.SequenceMatcher(None, one, other).ratio() > _SIBLING


def _shown(line: str) -> str:
    return repr(shortened(line.strip()))
