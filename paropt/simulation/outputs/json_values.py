"""Reads a number from JSON: one document, one a line, or documents among the lines of a log."""

from __future__ import annotations

import json
import math
import re
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from paropt.errors import EvaluationError, suggest
from paropt.simulation.outputs.numerals import numerals
from paropt.simulation.outputs.scan import line_at, windows

_LARGEST = 2**25  # bytes from the file's end
_OBJECT = re.compile(r"\{\s*[\"']")
_OBJECT_OR_LIST = re.compile(
    rf"{_OBJECT.pattern}|^\[\s*([\[{{\"]|[-+.\deE]+\s*[,\]])", re.MULTILINE
)
_UNINDENTED = re.compile(r"^[{\[]", re.MULTILINE)
_INDEX = re.compile(r"-?[0-9]+")


class _Absent(EvaluationError):
    """The document does not have the key; another one may."""


def json_value(path: Path, key: str, decimal: str) -> tuple[float, str]:
    """The value in the last document that has ``key``, and a line that shows it."""
    found: Any = _Absent(f"it holds no JSON document (in its last {_LARGEST // 2**20} MB).")
    for document in _documents(next(windows(path, _LARGEST)).text, key):
        try:
            found = document if isinstance(document, Exception) else _look_up(document, key)
        except _Absent as absent:
            found = absent if isinstance(found, _Absent) else found
    if isinstance(found, Exception):
        raise found
    line = f"{key}: {reprlib.repr(found)}"
    if isinstance(found, str) and len(inside := list(numerals(found, decimal))) == 1:
        found = inside[0].value() if inside[0].text == found.strip() else found
    if isinstance(found, list) and len(found) == 1:
        found = found[0]
    if not isinstance(found, float) or not math.isfinite(found):
        raise EvaluationError(f"{key!r} is {reprlib.repr(found)}, which is not a finite number.")
    return found, line


def _documents(text: str, key: str) -> Iterator[Any]:
    """In order. A broken one is given as an error, if it may have held the key."""
    decoder, position = json.JSONDecoder(parse_int=float, strict=False), 0
    first_step = _steps(key)[0]
    openings = _OBJECT_OR_LIST if _INDEX.fullmatch(first_step) else _OBJECT
    while opening := openings.search(text, position):
        try:
            document, position = decoder.raw_decode(text, opening.start())
            yield document
        except json.JSONDecodeError as error:
            following = _UNINDENTED.search(text, max(error.pos, opening.end()))
            position = following.start() if following else len(text)
            if opening[0][0] == "[" or first_step in text[opening.start() : position]:
                line = line_at(text, error.pos)
                yield EvaluationError(f"its JSON is not valid: {error.msg}, in the line {line!r}.")


def _steps(key: str) -> list[str]:
    return re.findall(r"[^./\[\]]+", key.removeprefix("$")) or [key]


def _look_up(value: Any, key: str) -> Any:
    for step in [key] if isinstance(value, dict) and key in value else _steps(key):
        if isinstance(value, dict) and step in value:
            value = value[step]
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
