"""Finds the column that a name in a table's header stands over, or says why that is in doubt.

A header may have several lines, and a column's name may be spread over them. Each line is matched
with the columns by count, if it has one name for each column. Otherwise it is matched by the places
of its *phrases*, which are runs of words with single spaces between them.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence

from paropt.errors import EvaluationError, suggest
from paropt.simulation.outputs.scan import quoted
from paropt.simulation.outputs.tables.layout import COMMENT, SPACES, Layout, Span, is_rule, split
from paropt.text.formatting import listed

# A header has at most this many lines.
_MOST_LINES = 8
_UNIT = r"(?:\([^()]*\)|\[[^\[\]]*\])"
_NAME = re.compile(rf"[^\s|]+(?: {_UNIT}(?!\S))*")
PHRASE = re.compile(r"[^\s|]+(?: [^\s|]+)*")
# This matches a title over several columns, such as "---- POWER GAINS ----".
_GROUP = re.compile(r"[-=<*]{2,} ?(.*?) ?[-=>*]{2,}")
_NUMERAL = re.compile(r"[-+]?[.\d]+(?:[EeDd][-+]?\d+)?")
_BY_NUMBER = "Give the column's number."


def header_of(heading: Sequence[str]) -> list[str]:
    """Returns the header among the lines above a table: the last block of text, with its rules."""
    lines: list[str] = []
    for line in reversed(heading):
        if line.strip():
            lines.append(line)
        elif not all(map(is_rule, lines)):
            break
    return lines[:_MOST_LINES][::-1]


def name_lists(line: str, separator: str) -> Iterator[list[str]]:
    """Yields each way in which the line can be split into names, beginning with the surest."""
    line = _uncommented(line)
    for mark in dict.fromkeys([separator, "|", ";", "\t", ","]):
        if mark and mark in re.sub(_UNIT, "", line):
            names = split(line, ".", mark).cells
            yield names
            if not names[-1]:
                yield names[:-1]
            if mark == separator:
                return
    if '"' in line:
        yield re.findall(r'"([^"]*)"', line)
    yield PHRASE.findall(line)
    names = _NAME.findall(line)
    if not any(map(_NUMERAL.fullmatch, names)):
        yield names
    if inside := re.search(r"\(([^()]+,[^()]+)\)", line):  # CalculiX: "forces (fx,fy,fz) for"
        names = [name.strip() for name in inside[1].split(",")]
        yield from (names, ["", *names])  # The first column, a node's number, has no name.


def column_named(name: str, header: Sequence[str], layout: Layout) -> int:
    """Returns the index of the named column, or raises ``EvaluationError``.

    The name may leave out a unit, and may join the parts that stand on several lines of the header.
    """
    wanted, texts = " ".join(name.split()), [line for line in header if not is_rule(line)]
    spans = _column_spans(layout, header)
    parts = [_names_by_column(line, layout, spans) for line in texts]
    mention = re.compile(rf"(?<!\w){re.escape(wanted)}(?!\w)")
    for bottom in reversed(range(len(texts))):
        known = [line for line in parts[: bottom + 1] if line]
        columns = _matching_columns(wanted, known) if parts[bottom] else []
        if len(columns) == 1:
            return columns[0]
        shown = quoted(texts[bottom])
        if columns:
            numbers = listed([str(column + 1) for column in columns])
            raise EvaluationError(
                f"the column {name!r} is in doubt: in the header {shown}, it stands over the "
                f"columns {numbers}. Give its whole name, or its number."
            )
        if not parts[bottom] and mention.search(" ".join(texts[bottom].split())):
            raise EvaluationError(
                f"the column {name!r} is in doubt: the names in {shown} do not line up with "
                f"the {layout.width} cells of {quoted(layout.first.line)}. " + _BY_NUMBER
            )
    names = [" ".join(filter(None, c)) for c in zip(*filter(None, parts), strict=True)]
    if not any(names):
        raise EvaluationError(f"its table has no header that names {name!r}. {_BY_NUMBER}")
    raise EvaluationError(f"its table has no column {name!r}. {suggest(name, filter(None, names))}")


def _matching_columns(wanted: str, lines: Sequence[list[str]]) -> list[int]:
    """Returns the columns that have the wanted name, ending on the last of the header's lines.

    Units are ignored only if no column matches with its unit.
    """
    columns = [[" ".join(p.split()) for p in parts] for parts in zip(*lines, strict=True)]
    names = [
        {" ".join(filter(None, parts[top:])) for top in range(len(parts))} if parts[-1] else set()
        for parts in columns
    ]
    bare = [{re.sub(rf" ?{_UNIT}", "", name) for name in column} for column in names]
    exact = [index for index, column in enumerate(names) if wanted in column]
    return exact or [index for index, column in enumerate(bare) if wanted in column]


def _names_by_column(line: str, layout: Layout, spans: list[Span] | None) -> list[str] | None:
    """Returns the text that a header line has for each column, or ``None`` if that is unclear."""
    counted = None
    for names in name_lists(line, layout.separator):
        names += [""] * (layout.ends_in_separator and len(names) == layout.width - 1)
        if len(names) == layout.width:
            counted = names
            break
    if spans is None:
        return counted
    line = _uncommented(line).expandtabs()
    if counted is None:
        return _names_by_place(line, spans)
    return None if _count_is_chance(line, spans) else counted


def _count_is_chance(line: str, spans: Sequence[Span]) -> bool:
    """Whether a line has one word for each column only by chance, as the words' places show."""
    phrases = list(PHRASE.finditer(line))
    places = [
        _columns_under(name.span(), spans) or _columns_under(phrase.span(), spans)
        for phrase in phrases
        for name in _NAME.finditer(line, *phrase.span())
    ]
    is_laid_out = 1 < len(phrases) < len(places) == len(spans) and phrases[-1].end() > spans[-1][0]
    return is_laid_out and any(under and i not in under for i, under in enumerate(places))


def _names_by_place(line: str, spans: Sequence[Span]) -> list[str] | None:
    """Gives each phrase to the columns below it.

    Returns ``None`` if a phrase has no column of its own, or if the line is a sentence.
    """
    parts = [""] * len(spans)
    phrases = list(PHRASE.finditer(line))
    for phrase in phrases:
        columns = _columns_under(phrase.span(), spans)
        if not columns or any(parts[column] for column in columns):
            return None
        words = [
            (w[0], _columns_under(w.span(), spans)) for w in _NAME.finditer(line, *phrase.span())
        ]
        if group := _GROUP.fullmatch(phrase[0]):
            words = [(group[1], columns)]
        elif len(columns) == 1 or not all(len(under) == 1 for _, under in words):
            if columns[1:] and not phrases[1:] and words[2:]:
                return None  # a sentence
            words = [(phrase[0], columns)]
        elif not phrases[1:]:
            return None
        for word, under in words:
            for column in under:
                parts[column] = f"{parts[column]} {word}".strip()
    return parts


def _columns_under(span: Span, spans: Sequence[Span]) -> list[int]:
    return [i for i, (start, end) in enumerate(spans) if start < span[1] and span[0] < end]


def _column_spans(layout: Layout, header: Sequence[str]) -> list[Span] | None:
    """Returns the columns' places, widened by any rule or line of names with a piece for each.

    Returns ``None`` if the rows do not line up.
    """
    spans = layout.spans() if layout.separator == SPACES else None
    if spans is None:
        return None
    for line in header:
        pieces = re.compile(r"[^\s|+]+") if is_rule(line) else PHRASE
        found = [piece.span() for piece in pieces.finditer(_uncommented(line).expandtabs())]
        if len(found) == len(spans):
            wider = [(min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(spans, found, strict=True)]
            if all(left[1] <= right[0] for left, right in itertools.pairwise(wider)):
                spans = wider
    for index, (_, end) in enumerate(layout.first.spans[:-1]):
        if layout.first.line[end] == ",":  # SPICE prints a complex number under one name
            spans[index + 1] = (spans[index][0], spans[index + 1][1])
    return spans


def _uncommented(line: str) -> str:
    """Replaces a leading comment mark by spaces, so that the names keep their places."""
    found = COMMENT.match(line)
    if found is None or re.match(r" *[,;]|\w*\t.*%|%?\w*[,;].*%", line[found.end() :]):
        return line  # The # or % is itself a name or a unit.
    return re.sub(r"\S", " ", found[0]) + line[found.end() :]
