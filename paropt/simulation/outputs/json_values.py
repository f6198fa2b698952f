"""Reads from JSON: one document, one a line, or documents among the lines of a log."""

from __future__ import annotations

import contextlib
import json
import math
import re
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from paropt.errors import EvaluationError, suggest
from paropt.simulation.output import Output
from paropt.simulation.outputs.numerals import numerals
from paropt.simulation.outputs.scan import as_shown, line_at, windows
from paropt.text.decoding import double_byte_readings

_LARGEST = 2**25  # bytes from the file's end
_OBJECT = re.compile(r"\{\s*[\"']")
_OBJECT_OR_LIST = re.compile(
    rf"{_OBJECT.pattern}|^\[\s*([\[{{\"]|[-+.\deE]+\s*[,\]])", re.MULTILINE
)
_UNINDENTED = re.compile(r"^[{\[]", re.MULTILINE)
_INDEX = re.compile(r"-?[0-9]+|\*")
_NOT_FINITE = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?)(?!\w)", re.IGNORECASE)
_TEXT_OR_NOT_FINITE = re.compile(rf'"(?:[^"\\]|\\.)*+"|({_NOT_FINITE.pattern})', re.IGNORECASE)
_DECODER = json.JSONDecoder(parse_int=float, strict=False)


class _Absent(EvaluationError):
    """The document does not have the key; another one may."""


def read_json(path: Path, output: Output) -> tuple[Any, str]:
    """The value in the last document that has the key, and a line that shows it."""
    key, window = str(output.json), next(windows(path, _LARGEST))
    found = _last(window.text, key)
    if isinstance(found, Exception) and not window.text.isascii():
        with path.open("rb") as file:
            file.seek(window.offset)
            others = (_last(as_shown(text), key) for text in double_byte_readings(file.read()))
            found = next((other for other in others if not isinstance(other, Exception)), found)
    if isinstance(found, Exception):
        raise found
    return _value(found, key, output.decimal), f"{key}: {reprlib.repr(found)}"


def _last(text: str, key: str) -> Any:
    """The value, or the error to raise."""
    found: Any = None
    for document in reversed(list(_documents(text, key))):
        try:
            return document if isinstance(document, Exception) else _look_up(document, key)
        except _Absent as absent:
            found = found or absent
    return found or _Absent(f"it holds no JSON document (in its last {_LARGEST >> 20} MB).")


def _value(found: Any, key: str, decimal: str) -> Any:
    """A list of one is a number. Lists in a list follow each other in the vector."""
    if not isinstance(found, list) or not found:
        return _number(found, repr(key), decimal)
    while all(isinstance(item, list) and item for item in found):
        found = [inner for item in found for inner in item]
    items = [_number(item, f"item {i} of {key!r}", decimal) for i, item in enumerate(found)]
    return np.array(items) if items[1:] else items[0]


def _number(found: Any, name: str, decimal: str) -> float:
    if isinstance(found, str) and len(inside := list(numerals(found, decimal))) == 1:
        found = inside[0].value() if inside[0].text == found.strip() else found
    if not isinstance(found, float) or not math.isfinite(found):
        raise EvaluationError(f"{name} is {reprlib.repr(found)}, which is not a finite number.")
    return found


def _documents(text: str, key: str) -> Iterator[Any]:
    """Those that may hold the key, in order, or else the last one. A broken one is an error."""
    position, first_step = 0, _steps(key)[0]
    openings = _OBJECT_OR_LIST if _INDEX.fullmatch(first_step) else _OBJECT
    mention = re.compile(rf"(?<!\w){re.escape(first_step)}(?!\w)")
    other, is_found = None, False
    while opening := openings.search(text, position):
        start = opening.start()
        try:
            document, position = _decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            fault = start + getattr(error, "pos", 0)
            position = _after_broken(text, start, max(fault, opening.end()))
            if opening[0][0] == "[" or mention.search(text, start, position):
                reason = getattr(error, "msg", "it is nested many hundreds deep")
                line = line_at(text, fault)
                is_found = True
                yield EvaluationError(f"its JSON is not valid: {reason}, in the line {line!r}.")
            continue
        if isinstance(document, list) or first_step in document or key in document:
            is_found = True
            yield document
        else:
            other = document
    if other is not None and not is_found:
        yield other


def _decode(text: str, start: int) -> tuple[Any, int]:
    """The document and its end. It works on a piece, since an error counts the lines before it."""
    size = 2**10
    while True:
        piece = text[start : start + size]
        try:
            document, end = _decode_with_nan(piece)
            return document, start + end
        except json.JSONDecodeError as error:
            may_be_the_cut = error.pos > size - 20 or error.msg.startswith("Unterminated")
            if not may_be_the_cut or start + size >= len(text):
                raise
            size *= 8


def _decode_with_nan(text: str) -> tuple[Any, int]:
    """C and Python print ``nan`` and ``inf``, which JSON does not have."""
    try:
        return _DECODER.raw_decode(text)
    except json.JSONDecodeError as error:
        if not _NOT_FINITE.match(text, error.pos):
            raise
    mended = _TEXT_OR_NOT_FINITE.sub(lambda m: "NaN".ljust(len(m[0])) if m[1] else m[0], text)
    return _DECODER.raw_decode(mended)


def _after_broken(text: str, start: int, fault: int) -> int:
    """Where the next document may begin. What is nested in the broken one must not pass for it."""
    with contextlib.suppress(ValueError):
        line = text[start : text.index("\n", start, start + 2**12)]
        if line.count("{") + line.count("[") == line.count("}") + line.count("]"):
            return start + len(line)
    following = _UNINDENTED.search(text, fault)
    return following.start() if following else len(text)


def _steps(key: str) -> list[str]:
    return re.findall(r"[^./\[\]]+", key.removeprefix("$")) or [key]


def _look_up(document: Any, key: str) -> Any:
    is_plain = isinstance(document, dict) and key in document
    return _follow(document, [key] if is_plain else _steps(key), key)


def _follow(value: Any, steps: list[str], key: str) -> Any:
    for index, step in enumerate(steps):
        if isinstance(value, dict) and step in value:
            value = value[step]
        elif isinstance(value, list) and step == "*":
            try:
                return [_follow(item, steps[index + 1 :], key) for item in value]
            except _Absent as absent:  # an earlier document must not stand in for this list
                raise EvaluationError(str(absent)) from None
        elif isinstance(value, list) and _INDEX.fullmatch(step):
            if not -len(value) <= int(step) < len(value):
                raise _Absent(f"its JSON has no {key!r}: the list has {len(value)} items.")
            value = value[int(step)]
        else:
            hint = (
                f" {suggest(step, list(value)[:50])}" if isinstance(value, dict) and value else ""
            )
            raise _Absent(f"its JSON has no {key!r}.{hint}")
    return value
