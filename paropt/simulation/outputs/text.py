"""Reads one number from running text: after a label, by a regex, or the last of all.

The last match decides. If it holds no number, an earlier one does not stand in for it.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeAlias

from paropt.errors import EvaluationError
from paropt.simulation.output import Output
from paropt.simulation.outputs.numerals import Numeral, joined, numerals, whole
from paropt.simulation.outputs.scan import Window, line_at, similar_line, windows

Reading: TypeAlias = tuple[float, str]

_REACH = 400  # characters around a match in which its number must lie
_GAP = re.compile(r"[\"']?[,;]?(?:\s|[-=]+>|[=:|\"'(\[]|\.{2,})*")
_BANNER = re.compile(r"\s*\*+[ A-Za-z!.]*[A-Za-z]{4}[ A-Za-z!.]*\*+\s*")


def read_after(path: Path, output: Output) -> Reading:
    if reading := _search(path, output, _after):
        return reading
    hint = similar_line(path, str(output.after))
    raise EvaluationError(f"it has no label {output.after!r}.{hint}")


def read_regex(path: Path, output: Output) -> Reading:
    if reading := _search(path, output, _by_regex):
        return reading
    pattern = str(getattr(output.regex, "pattern", output.regex))
    words = re.findall(r"(?<![\\\w<])[^\W\d]\w+", pattern)
    raise EvaluationError(f"nothing matches '{pattern}'.{similar_line(path, ' '.join(words))}")


def read_last(path: Path, output: Output) -> Reading:
    if reading := _search(path, output, _last):
        return reading
    raise EvaluationError("it holds no number.")


def _search(
    path: Path, output: Output, find: Callable[[Window, Output], Reading | None]
) -> Reading | None:
    return next(filter(None, (find(window, output) for window in windows(path))), None)


def _after(window: Window, output: Output) -> Reading | None:
    assert output.after is not None
    text = unicodedata.normalize("NFC", window.text)
    label = _last_match(_label_pattern(output.after).finditer(text), window)
    if label is None:
        return None
    rest, _, below = text[label.end() : label.end() + _REACH].partition("\n")
    rest = rest[_GAP.match(rest).end() :]  # type: ignore[union-attr]
    field = rest or below.lstrip().partition("\n")[0].rstrip()
    first = next(numerals(field, output.decimal), None)
    line = line_at(text, label.start())
    if first is None or first.start > 0 or (not rest and field[first.end :].strip(".")):
        raise EvaluationError(f"no number follows {output.after!r} in the line {line!r}.")
    return _reading(whole(first, field), line)


@functools.lru_cache
def _label_pattern(label: str) -> re.Pattern[str]:
    """Spacing is free, and words are whole: ``error`` is not in ``max_error``, nor x1 in x10."""
    first, *others = re.findall(r"\w+|\S", unicodedata.normalize("NFC", label))
    space = r"\s*" if "\n" in label else r"[^\S\n]*"
    pattern = re.escape(first)
    if re.match(r"\w", first):
        pattern += rf"(?<!\w{pattern})"  # behind the word, which can then be searched for quickly
    pattern += "".join(space + re.escape(part) for part in others)
    return re.compile(pattern + (r"(?!\w)" if re.match(r"\w", [first, *others][-1]) else ""))


def _by_regex(window: Window, output: Output) -> Reading | None:
    text, pattern = window.text, output.regex
    assert pattern is not None
    pattern = re.compile(pattern, re.MULTILINE) if isinstance(pattern, str) else pattern
    match = _last_match(pattern.finditer(text), window)
    if match is None:
        return None
    groups = (i for i in range(1, pattern.groups + 1) if match[i] is not None)
    start, end = match.span(pattern.groupindex.get("value") or next(groups, 0))
    # Where the pattern does not say what borders the number, it may have caught only a part.
    # Digits on both sides of the border are a fixed column, which is cut on purpose.
    left, right = start, end
    if start == match.start() and not text[max(0, start - 1) : start + 1].isdigit():
        left = max(0, start - _REACH)
    if end == match.end() and not text[max(0, end - 1) : end + 1].isdigit():
        right = end + _REACH
    around = numerals(text[left:right], output.decimal)
    caught = [n for n in around if left + n.start < end and left + n.end > start]
    line = line_at(text, max(start, match.start()))
    if spaced := joined(text[start:end], output.decimal):
        return _reading(spaced, line)
    if len(caught) != 1:
        raise EvaluationError(
            f"the regex caught {text[start:end][:60]!r}, which is not one number, "
            f"in the line {line!r}."
        )
    return _reading(whole(caught[0], text[left:right]), line)


def _last(window: Window, output: Output) -> Reading | None:
    lowered = window.text.lower()
    if not any(sign in lowered for sign in (*"0123456789*\u221e", "nan", "inf")):
        return None
    start = len(window.text) + 1
    for line in reversed(window.text.split("\n")):
        start -= len(line) + 1
        found = [n for n in numerals(line, output.decimal) if start + n.start in window.trusted]
        if _BANNER.fullmatch(line):
            found = [numeral for numeral in found if numeral.text[0] != "*"]
        if found:
            return _reading(whole(found[-1], line), line_at(line, found[-1].start))
    return None


def _last_match(matches: Iterable[re.Match[str]], window: Window) -> re.Match[str] | None:
    last = deque((m for m in matches if m[0] and m.start() in window.trusted), maxlen=1)
    return last[0] if last else None


def _reading(numeral: Numeral, line: str) -> Reading:
    try:
        return numeral.value(), line
    except EvaluationError as error:
        raise EvaluationError(f"{error}\nThe line is {line!r}.") from None
