"""Finds the column that a name stands over, or says why that is in doubt."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence

from paropt.errors import EvaluationError, suggest
from paropt.simulation.outputs.scan import shortened
from paropt.simulation.outputs.tables.cells import COMMENT, SPACES, Span, is_rule, split
from paropt.simulation.outputs.tables.layout import Layout
from paropt.text.formatting import listed

_MOST_LINES = 8
_UNIT = r"(?:\([^()]*\)|\[[^\[\]]*\])"
_NAME = re.compile(rf"[^\s|]+(?: {_UNIT}(?!\S))*")
PHRASE = re.compile(r"[^\s|]+(?: [^\s|]+)*")
_GROUP = re.compile(r"[-=<*]{2,} ?(.*?) ?[-=>*]{2,}")  # ---- POWER GAINS ----
_NUMERAL = re.compile(r"[-+]?[.\d]+(?:[EeDd][-+]?\d+)?")
_BY_NUMBER = "Give the column's number."


def header_of(heading: Sequence[str]) -> list[str]:
    """The block of lines right above the rows, with its rules."""
    lines: list[str] = []
    for line in reversed(heading):
        if line.strip():
            lines.append(line)
        elif not all(map(is_rule, lines)):
            break
    return lines[:_MOST_LINES][::-1]


def splits(line: str, separator: str) -> Iterator[list[str]]:
    """The ways in which a line may be a list of names, the surest first."""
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
        yield from (names, ["", *names])  # the node's number has no name


def column_named(name: str, header: Sequence[str], layout: Layout) -> int:
    """From 0. The name may leave out a unit, and may join the parts on several lines."""
    wanted, texts = " ".join(name.split()), [line for line in header if not is_rule(line)]
    spans = _widened(layout, header)
    parts = [_parts(line, layout, spans) for line in texts]
    mention = re.compile(rf"(?<!\w){re.escape(wanted)}(?!\w)")
    for bottom in reversed(range(len(texts))):
        known = [line for line in parts[: bottom + 1] if line]
        columns = _matching(wanted, known) if parts[bottom] else []
        if len(columns) == 1:
            return columns[0]
        shown = repr(shortened(texts[bottom].strip()))
        if columns:
            numbers = listed([str(column + 1) for column in columns])
            raise EvaluationError(
                f"the column {name!r} is in doubt: in the header {shown}, it stands over the "
                f"columns {numbers}. Give its whole name, or its number."
            )
        if not parts[bottom] and mention.search(" ".join(texts[bottom].split())):
            raise EvaluationError(
                f"the column {name!r} is in doubt: the names in {shown} do not line up with "
                f"the {layout.width} cells of {shortened(layout.first.line.strip())!r}. "
                + _BY_NUMBER
            )
    names = [" ".join(filter(None, c)) for c in zip(*filter(None, parts), strict=True)]
    if not any(names):
        raise EvaluationError(f"its table has no header that names {name!r}. {_BY_NUMBER}")
    raise EvaluationError(f"its table has no column {name!r}. {suggest(name, filter(None, names))}")


def _matching(wanted: str, lines: Sequence[list[str]]) -> list[int]:
    """The columns whose name ends on the last of the lines. One with its unit beats one without."""
    columns = [[" ".join(p.split()) for p in parts] for parts in zip(*lines, strict=True)]
    names = [
        {" ".join(filter(None, parts[top:])) for top in range(len(parts))} if parts[-1] else set()
        for parts in columns
    ]
    bare = [{re.sub(rf" ?{_UNIT}", "", name) for name in column} for column in names]
    exact = [index for index, column in enumerate(names) if wanted in column]
    return exact or [index for index, column in enumerate(bare) if wanted in column]


def _parts(line: str, layout: Layout, spans: list[Span] | None) -> list[str] | None:
    """What the line has for each column: by the count of its names, or else by their places."""
    counted = None
    for names in splits(line, layout.separator):
        names += [""] * (layout.ends_in_separator and len(names) == layout.width - 1)
        if len(names) == layout.width:
            counted = names
            break
    if spans is None:
        return counted
    line = _uncommented(line).expandtabs()
    if counted is None:
        return _by_place(line, spans)
    return None if _stands_elsewhere(line, spans) else counted


def _stands_elsewhere(line: str, spans: Sequence[Span]) -> bool:
    """Whether a line that is laid out over the columns has as many words as they by chance."""
    phrases = list(PHRASE.finditer(line))
    places = [
        _under(name.span(), spans) or _under(phrase.span(), spans)
        for phrase in phrases
        for name in _NAME.finditer(line, *phrase.span())
    ]
    is_laid_out = 1 < len(phrases) < len(places) == len(spans) and phrases[-1].end() > spans[-1][0]
    return is_laid_out and any(under and i not in under for i, under in enumerate(places))


def _by_place(line: str, spans: Sequence[Span]) -> list[str] | None:
    """``None`` unless each phrase stands over columns of its own."""
    parts = [""] * len(spans)
    phrases = list(PHRASE.finditer(line))
    for phrase in phrases:
        columns = _under(phrase.span(), spans)
        if not columns or any(parts[column] for column in columns):
            return None
        words = [(w[0], _under(w.span(), spans)) for w in _NAME.finditer(line, *phrase.span())]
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


def _under(span: Span, spans: Sequence[Span]) -> list[int]:
    return [i for i, (start, end) in enumerate(spans) if start < span[1] and span[0] < end]


def _widened(layout: Layout, header: Sequence[str]) -> list[Span] | None:
    """The columns' places, with the room that a rule or a full line of names gives them."""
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
    """The other characters keep their places."""
    found = COMMENT.match(line)
    if found is None or re.match(r" *[,;]|\w*\t.*%|%?\w*[,;].*%", line[found.end() :]):
        return line  # the sign is a name or a unit
    return re.sub(r"\S", " ", found[0]) + line[found.end() :]
