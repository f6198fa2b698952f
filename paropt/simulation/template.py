"""Placeholders: finds ``{{name}}`` and ``{{name:12.5E}}`` in text, and fills them in.

Everything else stays as it is, byte for byte. ``{{"{{"}}`` stands for two braces.
"""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from typing import Any

from paropt.errors import EvaluationError, InputError
from paropt.text.decoding import decode, encoding_of

ID, SEED = "evaluation.id", "evaluation.seed"
MOST_CHARACTERS = 20  # CalculiX and others read no more of a number, and drop the rest in silence

# A name begins with a letter and has no comma, so C's {{1, 2}, {3, 4}} is no placeholder.
PLACEHOLDER = re.compile(
    r"""\{\{ [^\S\r\n]*
        (?: "\{\{" [^\S\r\n]*
          | (?P<name> (?:[^\W\d]|[\udc80-\udcff]) [^{}:,;"'\r\n]* ) (?: :(?P<spec>[^{}\r\n]*) )? )
        \}\}""",
    re.VERBOSE,
)
_SPEC = re.compile(r"(.?[<>=^])?[-+ ]?z?#?0?(?P<width>\d{0,4})[,_]?(d|(\.\d{1,3})?[eEfFgGs]?)")
_BRACED = re.compile(r"\{\{([^{}\r\n]*)\}\}")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_LINE_END = re.compile(r"\r\n?|\n")


def canonical(name: str) -> str:
    """One spelling for a name with accents, whichever way a file encodes them."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def _as_typed(text: str) -> str:
    """A name from a file in a legacy code page."""
    return canonical(decode(text.encode(errors="surrogateescape"), encoding="utf-8"))


@dataclass(frozen=True)
class Field:
    name: str
    spec: str
    origin: str
    line: int
    """From 1; 0 in text that is not a file."""

    def __str__(self) -> str:
        place = f"{self.origin}, line {self.line}" if self.line else self.origin
        return f"{{{{{self.name}{self.spec and ':'}{self.spec}}}}} in {place}"

    def __post_init__(self) -> None:
        if not _SPEC.fullmatch(self.spec):
            raise InputError(
                f"The format of {self} is not valid. It is Python's: the width, the decimals, "
                "then a letter, as in 12.5E, 10.3f or 5d."
            )

    def write(self, value: float | str) -> str:
        """With no format, a float keeps all the digits that fit ``MOST_CHARACTERS``."""
        if not self.spec and isinstance(value, float):
            return _fitted(value)
        if self.spec.endswith("d") and isinstance(value, float) and value.is_integer():
            value = int(value)
        elif "." in self.spec and isinstance(value, int):
            value = float(value)
        try:
            text = format(value, self.spec)
        except ValueError:
            raise EvaluationError(
                f"{self} cannot write {value!r}. Change the format: d is for integer variables, "
                "and text takes only a width."
            ) from None
        width = self.spec and _SPEC.fullmatch(self.spec)["width"]  # type: ignore[index]
        if width and len(text) > int(width):
            raise EvaluationError(
                f"{text.strip()} is too wide for {self}: it needs {len(text)} columns of "
                f"{width}. Write fewer decimals, widen the field or narrow the bounds."
            )
        return text


def _fitted(value: float) -> str:
    if len(text := repr(value)) <= MOST_CHARACTERS:
        return text
    if abs(value) > 1 and len(whole := f"{value:.1f}") <= MOST_CHARACTERS:
        return whole  # from 1e16, where repr turns to an exponent
    digits = len(text.partition("e")[0].replace(".", "").strip("-0"))
    for decimals in range(digits - 1, 0, -1):
        text = f"{value:.{decimals}e}"
        if math.isinf(float(text)):
            text = f"{Context(decimals + 1, ROUND_DOWN).create_decimal(value):e}"
        for spelling in (repr(float(text)), re.sub(r"(?<=e[-+])0", "", text)):
            if len(spelling) <= MOST_CHARACTERS:
                return spelling
    raise AssertionError("13 digits fit with any sign and exponent")


class Template:
    def __init__(self, text: str, origin: str, is_file: bool = False) -> None:
        self._parts: list[str | Field] = []
        self.expressions: list[Field] = []
        """What stands in double braces, is no placeholder, and may be meant as a formula."""
        position, line = 0, 1
        for found in PLACEHOLDER.finditer(text):
            before, position = text[position : found.start()], found.end()
            line = self._pass(before, origin, line, is_file)
            part: str | Field = "{{"
            if found["name"]:
                name = _as_typed(found["name"]).strip()
                part = Field(name, (found["spec"] or "").rstrip(), origin, line * is_file)
            self._parts += (before, part)
        self._pass(text[position:], origin, line, is_file)
        self._parts.append(text[position:])
        self.fields = [part for part in self._parts if isinstance(part, Field)]

    def _pass(self, text: str, origin: str, line: int, is_file: bool) -> int:
        """Notes the expressions between two placeholders, and gives the line of the second."""
        position = 0
        for found in _BRACED.finditer(text):
            line += len(_LINE_END.findall(text, position, found.start()))
            position = found.start()
            inside = _as_typed(found[1])
            if _is_expression(inside):
                self.expressions.append(Field(inside, "", origin, line * is_file))
        return line + len(_LINE_END.findall(text, position))

    def fill(self, values: Mapping[str, Any]) -> str:
        return "".join([p if isinstance(p, str) else p.write(values[p.name]) for p in self._parts])


def _is_expression(text: str) -> bool:
    """It has a name, and is not a list as in C's ``{{a, b}}``."""
    text = _QUOTED.sub("", text)
    is_list = re.search("[,;]", re.sub(r"\(.*\)|:[^:]*$", "", text))
    return not is_list and re.search(r"(?<![\w.])[^\W\d]|\d[^\W\deEdDfFLUx]", text) is not None


class FileTemplate(Template):
    """It is written in the encoding, and with the line ends, that it was read in."""

    def __init__(self, data: bytes, name: str) -> None:
        encoding = encoding_of(data)
        self._codec = (encoding, "surrogateescape" if encoding == "utf-8" else "surrogatepass")
        try:
            text = data.decode(*self._codec)
        except UnicodeDecodeError as error:
            raise InputError(
                f"The template {name} begins as {encoding} and is not: {error.reason}. "
                "Save it as UTF-8."
            ) from None
        super().__init__(text, name, is_file=True)
        self.oddity = _oddity(text, encoding)
        """How it was saved, if that may be why a program cannot read it."""

    def fill_bytes(self, values: Mapping[str, Any]) -> bytes:
        return self.fill(values).encode(*self._codec)


def _oddity(text: str, encoding: str) -> str | None:
    if encoding != "utf-8":
        return f"is saved as {encoding[:6].upper()}"
    if text.startswith("\ufeff"):
        return "begins with a byte-order mark"
    if "\r" in text and os.name != "nt":
        return "has Windows line ends" if "\r\n" in text else "has CR line ends"
    return None
