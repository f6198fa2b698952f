"""Reads the value that an ``Output`` describes from an evaluation's folder.

The three readers for running text are here: the number after a label, the number that a regex
catches, and the last number of all. In each of them the last match in the file decides. If that
match holds no number, the reader fails, because an earlier match would be an outdated value.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from paropt.errors import EvaluationError, suggest
from paropt.simulation.output import Output
from paropt.simulation.outputs.json_values import read_json
from paropt.simulation.outputs.numerals import numerals, refuse_if_partial, spaced_numeral
from paropt.simulation.outputs.scan import STDOUT, Window, line_at, similar_line, windows
from paropt.simulation.outputs.tables.reader import read_table

Value: TypeAlias = float | NDArray[np.float64]


class Reading(NamedTuple):
    """An output's value, with the text in which it stood."""

    value: Value
    line: str
    """The line that holds the value. For a table, this is several lines."""


def read(output: Output, folder: Path) -> Reading:
    """Reads the output, or raises ``EvaluationError`` with the reason why it cannot be read."""
    path = folder / (output.file or STDOUT)
    if not path.is_file():
        written = [p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()]
        hint = suggest(str(output.file), sorted(written)[:50])
        raise EvaluationError(f"the program did not write that file. {hint}")
    return Reading(*READERS[output.way](path, output))


# A number must lie within this many characters of its label or match.
_REACH = 400
# This may stand between a label and its number.
_AFTER_LABEL = re.compile(r"[\"']?[,;]?(?:\s|[-=]+>|[=:|\"'(\[]|\.{2,})*")
# The stars in a line such as "*** END OF RUN ***" are not a number that overflowed its field.
_BANNER = re.compile(r"\s*\*+[ A-Za-z!.]*[A-Za-z]{4}[ A-Za-z!.]*\*+\s*")


def read_after(path: Path, output: Output) -> tuple[float, str]:
    """Reads the number right after the label, or alone on the next line that is not blank."""
    assert output.after is not None
    for window in windows(path):
        text = unicodedata.normalize("NFC", window.text)
        if label := _last_match(_label_pattern(output.after).finditer(text), window):
            break
    else:
        raise EvaluationError(
            f"it has no label {output.after!r}.{similar_line(path, output.after)}"
        )
    rest, _, below = text[label.end() : label.end() + _REACH].partition("\n")
    rest = _AFTER_LABEL.sub("", rest, count=1)
    field = rest or below.lstrip().partition("\n")[0].rstrip()
    first = next(numerals(field, output.decimal), None)
    line = line_at(text, label.start())
    if first is None or first.start > 0 or (not rest and field[first.end :].strip(".")):
        raise EvaluationError(f"no number follows {output.after!r} in the line {line!r}.")
    return refuse_if_partial(first, field).value(line), line


def read_regex(path: Path, output: Output) -> tuple[float, str]:
    """Reads the group named ``value``, or else the first group that matched, or the whole match."""
    assert output.regex is not None
    pattern = re.compile(output.regex, re.MULTILINE if isinstance(output.regex, str) else 0)
    for window in windows(path):
        if match := _last_match(pattern.finditer(window.text), window):
            return _number_in_match(match, output.decimal)
    words = " ".join(re.findall(r"(?<![\\\w<])[^\W\d]\w+", pattern.pattern))
    raise EvaluationError(f"nothing matches '{pattern.pattern}'.{similar_line(path, words)}")


def _number_in_match(match: re.Match[str], decimal: str) -> tuple[float, str]:
    text, pattern = match.string, match.re
    groups = (i for i in range(1, pattern.groups + 1) if match[i] is not None)
    start, end = match.span(pattern.groupindex.get("value") or next(groups, 0))
    # Where the pattern does not say what borders the number, it may have caught only a part, so
    # the text on that side is read too. A border between two digits is a fixed column, which the
    # user has cut on purpose.
    left, right = start, end
    if start == match.start() and not text[max(0, start - 1) : start + 1].isdigit():
        left = max(0, start - _REACH)
    if end == match.end() and not text[max(0, end - 1) : end + 1].isdigit():
        right = end + _REACH
    around = numerals(text[left:right], decimal)
    caught = [n for n in around if left + n.start < end and left + n.end > start]
    line = line_at(text, max(start, match.start()))
    if spaced := spaced_numeral(text[start:end], decimal):
        return spaced.value(line), line
    if len(caught) != 1:
        raise EvaluationError(
            f"the regex caught {text[start:end][:60]!r}, which is not one number, "
            f"in the line {line!r}."
        )
    return refuse_if_partial(caught[0], text[left:right]).value(line), line


def read_last(path: Path, output: Output) -> tuple[float, str]:
    """Reads the last number in the file."""
    for window in windows(path):
        lowered = window.text.lower()
        if not any(sign in lowered for sign in (*"0123456789*\u221e", "nan", "inf")):
            continue  # This test is far quicker than looking at each line.
        start = len(window.text) + 1
        for line in reversed(window.text.split("\n")):
            start -= len(line) + 1
            found = [n for n in numerals(line, output.decimal) if start + n.start in window.trusted]
            if _BANNER.fullmatch(line):
                found = [numeral for numeral in found if numeral.text[0] != "*"]
            if found:
                shown = line_at(line, found[-1].start)
                return refuse_if_partial(found[-1], line).value(shown), shown
    raise EvaluationError("it holds no number.")


READERS: dict[str, Callable[[Path, Output], tuple[Value, str]]] = {
    "after": read_after,
    "regex": read_regex,
    "last": read_last,
    "json": read_json,
    "table": read_table,
}
"""The reader for each value of ``Output.way``."""


@functools.lru_cache
def _label_pattern(label: str) -> re.Pattern[str]:
    """Builds a pattern that finds the label with any spacing, but only as whole words.

    So ``error`` is not found in ``max_error``, nor ``x1`` in ``x10``.
    """
    first, *others = re.findall(r"\w+|\S", unicodedata.normalize("NFC", label))
    space = r"\s*" if "\n" in label else r"[^\S\n]*"
    pattern = re.escape(first)
    if re.match(r"\w", first):
        # The lookbehind follows the word, since a pattern that begins with a literal is far faster.
        pattern += rf"(?<!\w{pattern})"
    pattern += "".join(space + re.escape(part) for part in others)
    return re.compile(pattern + (r"(?!\w)" if re.match(r"\w", [first, *others][-1]) else ""))


def _last_match(matches: Iterable[re.Match[str]], window: Window) -> re.Match[str] | None:
    last = deque((m for m in matches if m[0] and m.start() in window.trusted), maxlen=1)
    return last[0] if last else None
