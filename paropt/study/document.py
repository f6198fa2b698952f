"""Reads a study file as TOML. Where that fails, it names the line and the likely slip."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from paropt.errors import InputError
from paropt.text.decoding import decode, read_bytes

MOST_BYTES = 4 * 2**20
MOST_NESTED = 16

BACKSLASH = (
    "Between double quotes a backslash starts an escape. Write a path with forward slashes, "
    "and a pattern between 'single quotes'."
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_SAVE = "This line has a character in an unknown encoding. Save the file as UTF-8."
_SLIPS = (
    (_NOT_UTF8.pattern, _SAVE),
    (r'"[^"]*\\', BACKSLASH),
    ("[\u2018-\u201f\u00ab\u00bb]", 'Replace the curly quotes with straight ones, as in "text".'),
    (r"\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"[=\[,\s][-+]?(\.\d|\d+\.(?!\d))", "Put a digit on each side of the point: 0.5, 1.0e3."),
    (r"=\s*[-+]?\d+[,' ]\d", "Write a number with a decimal point and no separators: 2000.5."),
    (r"\d[dD][-+]?\d", "Write an exponent with e: 1.5e3."),
    (r"=\s*\(", "Write bounds in square brackets: [0.1, 2.0]."),
    (r"^\s*(;|//|%)", "Begin a comment with #."),
    (r"^\s*[\w-]+\s*:", "Write key = value."),
    (r"^[^=\"']*([^\x00-\x7f]|\w +\w)[^=]*=", 'Put a name with accents or spaces in "quotes".'),
    (r"=\s*(?!true|false)[A-Za-z./]", 'Put text in "quotes".'),
)
_SHOWN = 200  # characters of a line
_TOKEN = re.compile(
    r"""  (?P<opaque> \#.* | \"{3} (?:[^\\]|\\[\s\S])*? (?:"{3,5}|\\?\Z)
                    | '{3} [\s\S]*? (?:'{3,5}|\Z)
                    | " (?:[^"\\\n]|\\.)*+ "? | ' [^'\n]*+ '? )
        | [][{}.,=\n]""",
    re.VERBOSE,
)


def read_document(path: Path) -> dict[str, Any]:
    """A byte that is not UTF-8 may stand in a comment; anywhere else it would be a guess."""
    data = read_bytes(path, MOST_BYTES, "Use fewer variables, or keep data in other files.")
    text = decode(data, errors="surrogateescape").rstrip("\x1a")
    lines = text.split("\n")
    if number := _too_deep_at(text):
        limit = f"Lists, tables and dotted keys may be nested {MOST_NESTED} deep at most."
        raise _error(path, lines, number, f"{limit} Check the brackets up to here.")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        problem, _, place = str(error).rpartition(" (at ")
        found = re.match(r"line (\d+)", place)
        number = int(found[1]) if found else text.rstrip().count("\n") + 1
        advice = "Give it once." if "twice" in problem or "overwrite" in problem else None
        if "immutable namespace" in problem:
            advice = 'If the name has a dot in it, put it in quotes, as in "stress.gust".'
        raise _error(
            path, lines, number, f"{problem}. {advice or _slip(lines[number - 1][:_SHOWN])}"
        ) from None
    except ValueError:  # Python refuses to read an integer of thousands of digits
        raise InputError(f"{path}: a whole number is too long. Write it as in 1e20.") from None
    for string in _strings(document):
        if odd := re.search(rf"{_NOT_UTF8.pattern}\w*", string):
            holders = [n for n, line in enumerate(lines, 1) if odd[0] in line.partition("#")[0]]
            raise (
                _error(path, lines, holders[0], _SAVE)
                if holders
                else InputError(f"{path}: {_SAVE}")
            )
    return document


def _too_deep_at(text: str) -> int | None:
    """The line. The parser recurses into brackets, and takes quadratic time over a dotted key."""
    brackets = dots = 0
    for token in _TOKEN.finditer(text):
        if not token["opaque"]:
            brackets += (token[0] in "[{") - (token[0] in "]}")
            dots = dots + 1 if token[0] == "." else 0
            if max(brackets, dots + 1) > MOST_NESTED:
                return text.count("\n", 0, token.start()) + 1
    return None


def _slip(line: str) -> str:
    for character in line:
        if character not in " \t" and unicodedata.category(character) in ("Zs", "Cf", "Cc"):
            name = unicodedata.name(character, "control character").lower()
            return f"The line holds an invisible {name} (U+{ord(character):04X}). Type it again."
    for pattern, advice in _SLIPS:
        if re.search(pattern, line.partition(" #")[0]):
            return advice
    return "A study file is TOML: check the quotes, brackets and commas up to here."


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _strings(item)


def _error(path: Path, lines: list[str], number: int, message: str) -> InputError:
    line = _NOT_UTF8.sub("?", lines[number - 1].strip()[:_SHOWN])
    return InputError(f"{path}, line {number}: {message}\n    {line}")
