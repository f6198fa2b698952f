"""Reads a value from JSON. The file may be one document, or have documents among the lines of a
log.

The last document that has the key decides. A broken document that mentions the key is an error, so
that an earlier and outdated value cannot take its place.
"""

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
from paropt.simulation.outputs.scan import line_at, windows, without_colours
from paropt.text.decoding import double_byte_readings

# Only this much of the file's end is read.
_MOST_BYTES = 2**25
_OBJECT = re.compile(r"\{\s*[\"']")
_OBJECT_OR_LIST = re.compile(
    rf"{_OBJECT.pattern}|^\[\s*([\[{{\"]|[-+.\deE]+\s*[,\]])", re.MULTILINE
)
_UNINDENTED = re.compile(r"^[{\[]", re.MULTILINE)
_INDEX = re.compile(r"-?[0-9]+|\*")
_NOT_FINITE = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?)(?!\w)", re.IGNORECASE)
_TEXT_OR_NOT_FINITE = re.compile(rf'"(?:[^"\\]|\\.)*+"|({_NOT_FINITE.pattern})', re.IGNORECASE)
_DECODER = json.JSONDecoder(parse_int=float, strict=False)


class _KeyAbsent(EvaluationError):
    """This document does not have the key, but an earlier document may have it."""


def read_json(path: Path, output: Output) -> tuple[Any, str]:
    """Returns the value in the last document that has the key, and a line that shows it."""
    key, errors = str(output.json), []
    for text in _decodings(path):
        try:
            found = _last_value(text, key)
        except EvaluationError as error:
            errors.append(error)
        else:
            return _number_or_vector(found, key, output.decimal), f"{key}: {reprlib.repr(found)}"
    raise errors[0]


def _decodings(path: Path) -> Iterator[str]:
    """Yields the end of the file as it is usually decoded, and then in East Asian code pages."""
    window = next(windows(path, _MOST_BYTES))
    yield window.text
    if not window.text.isascii():
        with path.open("rb") as file:
            file.seek(window.offset)
            yield from map(without_colours, double_byte_readings(file.read()))


def _last_value(text: str, key: str) -> Any:
    """Returns what the last document that has the key holds there."""
    first_error = None
    for document in reversed(list(_documents(text, key))):
        if isinstance(document, EvaluationError):
            raise document
        is_one_step = isinstance(document, dict) and key in document  # A key may contain dots.
        try:
            return _follow(document, [key] if is_one_step else _steps(key), key)
        except _KeyAbsent as absent:
            first_error = first_error or absent
    raise first_error or _KeyAbsent(
        f"it holds no JSON document (in its last {_MOST_BYTES >> 20} MB)."
    )


def _number_or_vector(found: Any, key: str, decimal: str) -> Any:
    """Converts a JSON value. Nested lists are flattened, and a list of one item is a number."""
    if not isinstance(found, list) or not found:
        return _number(found, repr(key), decimal)
    while all(isinstance(item, list) and item for item in found):
        found = [inner for item in found for inner in item]
    items = [_number(item, f"item {i} of {key!r}", decimal) for i, item in enumerate(found)]
    return np.array(items) if items[1:] else items[0]


def _number(found: Any, name: str, decimal: str) -> float:
    """Returns a finite number, which may have been written as a JSON string."""
    if isinstance(found, str) and len(inside := list(numerals(found, decimal))) == 1:
        found = inside[0].value() if inside[0].text == found.strip() else found
    if not isinstance(found, float) or not math.isfinite(found):
        raise EvaluationError(f"{name} is {reprlib.repr(found)}, which is not a finite number.")
    return found


def _documents(text: str, key: str) -> Iterator[Any]:
    """Yields the documents that may hold the key, in order, and an error for each broken one.

    If no document may hold the key, the last one is yielded, so that a message can suggest its
    keys.
    """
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
            position = _end_of_broken(text, start, max(fault, opening.end()))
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
    """Parses the document that begins at ``start``, and returns it with the position of its end.

    The parser gets a piece of the text, which grows as needed. On the whole text, each parse error
    would count all the lines before it, and a long log would take quadratic time.
    """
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
    """Parses JSON that may hold ``nan`` and ``inf``, as C and Python print them."""
    try:
        return _DECODER.raw_decode(text)
    except json.JSONDecodeError as error:
        if not _NOT_FINITE.match(text, error.pos):
            raise
    mended = _TEXT_OR_NOT_FINITE.sub(lambda m: "NaN".ljust(len(m[0])) if m[1] else m[0], text)
    return _DECODER.raw_decode(mended)


def _end_of_broken(text: str, start: int, fault: int) -> int:
    """Returns where the next document may begin after a broken one.

    An object that is nested in the broken document must not be taken for a document itself.
    """
    with contextlib.suppress(ValueError):
        line = text[start : text.index("\n", start, start + 2**12)]
        if line.count("{") + line.count("[") == line.count("}") + line.count("]"):
            return start + len(line)
    following = _UNINDENTED.search(text, fault)
    return following.start() if following else len(text)


def _steps(key: str) -> list[str]:
    """Splits a path such as ``modes[0].hz`` into its keys and indices."""
    return re.findall(r"[^./\[\]]+", key.removeprefix("$")) or [key]


def _follow(value: Any, steps: list[str], key: str) -> Any:
    """Follows the steps into the value. The step ``*`` follows the rest in each item of a list."""
    for index, step in enumerate(steps):
        if isinstance(value, dict) and step in value:
            value = value[step]
        elif isinstance(value, list) and step == "*":
            try:
                return [_follow(item, steps[index + 1 :], key) for item in value]
            except _KeyAbsent as absent:  # The list is here, so no earlier document may be used.
                raise EvaluationError(str(absent)) from None
        elif isinstance(value, list) and _INDEX.fullmatch(step):
            if not -len(value) <= int(step) < len(value):
                raise _KeyAbsent(f"its JSON has no {key!r}: the list has {len(value)} items.")
            value = value[int(step)]
        else:
            hint = (
                f" {suggest(step, list(value)[:50])}" if isinstance(value, dict) and value else ""
            )
            raise _KeyAbsent(f"its JSON has no {key!r}.{hint}")
    return value
