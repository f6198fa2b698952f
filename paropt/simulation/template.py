"""Finds placeholders such as ``{{name}}`` and ``{{name:12.5E}}`` in text, and fills them in.

All other text stays as it is, byte for byte. ``{{"{{"}}`` stands for two braces. The second part of
this module checks that the placeholders and the variables fit each other.
"""

from __future__ import annotations

import math
import numbers
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from typing import Any

import numpy as np

from paropt.errors import EvaluationError, InputError, suggest, warn
from paropt.evaluation import Evaluation
from paropt.space import default_names
from paropt.text.decoding import decode, encoding_of
from paropt.text.formatting import listed

ID, SEED = "evaluation.id", "evaluation.seed"
# CalculiX and other programs read only this many characters of a number, and silently drop the
# rest.
MOST_CHARACTERS = 20

# A name begins with a letter and has no comma, so C's {{1, 2}, {3, 4}} is no placeholder.
PLACEHOLDER = re.compile(
    r"""\{\{ [^\S\r\n]*
        (?: "\{\{" [^\S\r\n]*
          | (?P<name> (?:[^\W\d]|[\udc80-\udcff]) [^{}:,;"'\r\n]* ) (?: :(?P<spec>[^{}\r\n]*) )? )
        \}\}""",
    re.VERBOSE,
)
_SPEC = re.compile(r"(.?[<>=^])?[-+ ]?z?#?0?(?P<width>\d{0,4})[,_]?(d|(\.\d{1,3})?[eEfFgGs]?)")
_BRACED = re.compile(PLACEHOLDER.pattern + r"| \{\{ (?P<other> [^{}\r\n]* ) \}\}", re.VERBOSE)
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_LINE_END = re.compile(r"\r\n?|\n")


def canonical(name: str) -> str:
    """Returns one spelling for a name with accents, however Unicode has composed them."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def _decoded(text: str) -> str:
    """Decodes a name from a template that is not UTF-8, and was read with its bytes escaped."""
    return canonical(decode(text.encode(errors="surrogateescape"), encoding="utf-8"))


@dataclass(frozen=True)
class Field:
    """One placeholder, with its format ``spec``. ``origin`` names the text in which it stands."""

    name: str
    spec: str
    origin: str
    line: int
    """The line in a file, counted from 1. It is 0 if the text is not a file."""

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
        """Formats the value.

        Raises ``EvaluationError`` if the format does not suit it, or if it is too wide. With no
        format, a float keeps as many digits as fit in ``MOST_CHARACTERS``.
        """
        if not self.spec and isinstance(value, float):
            return _within_most_characters(value)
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


def _within_most_characters(value: float) -> str:
    """Writes a float exactly if that fits, and otherwise drops as few digits as possible."""
    if len(text := repr(value)) <= MOST_CHARACTERS:
        return text
    if abs(value) > 1 and len(whole := f"{value:.1f}") <= MOST_CHARACTERS:
        return whole  # From 1e16 on, repr uses an exponent, although the plain form is shorter.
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
    """A text with placeholders. ``origin`` names it in messages.

    ``fields`` lists the placeholders. ``expressions`` lists anything else in double braces that
    looks like a formula, such as ``{{2 * x}}``. An expression is not filled in, and is kept so that
    the user can be told.
    """

    def __init__(self, text: str, origin: str, is_file: bool = False) -> None:
        self._parts: list[str | Field] = []
        self.expressions: list[Field] = []
        position, line = 0, 1
        for found in _BRACED.finditer(text):
            before, position = text[position : found.start()], found.end()
            line += len(_LINE_END.findall(before))
            part: str | Field = "{{" if found["other"] is None else found[0]
            if found["name"]:
                name = _decoded(found["name"]).strip()
                part = Field(name, (found["spec"] or "").rstrip(), origin, line * is_file)
            elif found["other"] and _is_expression(inside := _decoded(found["other"])):
                self.expressions.append(Field(inside, "", origin, line * is_file))
            self._parts += (before, part)
        self._parts.append(text[position:])
        self.fields = [part for part in self._parts if isinstance(part, Field)]

    def fill(self, values: Mapping[str, Any]) -> str:
        return "".join([p if isinstance(p, str) else p.write(values[p.name]) for p in self._parts])


def _is_expression(text: str) -> bool:
    """Whether text in double braces holds a name, and is not a list like C's ``{{a, b}}``."""
    text = _QUOTED.sub("", text)
    is_list = re.search("[,;]", re.sub(r"\(.*\)|:[^:]*$", "", text))
    return not is_list and re.search(r"(?<![\w.])[^\W\d]|\d[^\W\deEdDfFLUx]", text) is not None


class FileTemplate(Template):
    """A template file. It is written with the encoding and the line ends that it was read with."""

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
        self.oddity = _unusual_saving(text, encoding)
        """What is unusual about how the file was saved, if a program may stumble over that."""

    def fill_bytes(self, values: Mapping[str, Any]) -> bytes:
        return self.fill(values).encode(*self._codec)


def _unusual_saving(text: str, encoding: str) -> str | None:
    if encoding != "utf-8":
        return f"is saved as {encoding[:6].upper()}"
    if text.startswith("\ufeff"):
        return "begins with a byte-order mark"
    if "\r" in text and os.name != "nt":
        return "has Windows line ends" if "\r\n" in text else "has CR line ends"
    return None


# Matching variables with placeholders -------------------------------------------------------------

_OPERATOR = re.compile(r"[-+*/^%|(\[]")
_ADVICE = (
    "A placeholder holds one name: give a formula its name under [formulas] in the study file, or "
    'compute it in a Python function that calls the Command. For plain braces, write {{"{{"}}.'
)


def values_of(
    point: Any, evaluation: Evaluation, fields: Sequence[Field], expressions: Sequence[Field]
) -> dict[str, Any]:
    """Returns an ``int``, ``float`` or ``str`` for each field, from the point or evaluation."""
    if not isinstance(point, Mapping):
        items = list(point) if np.iterable(point) and not isinstance(point, str) else [point]
        point = dict(zip(default_names(len(items)), items, strict=True))
    given = {ID: evaluation.id, SEED: evaluation.seed}
    given.update((canonical(str(name)), value) for name, value in point.items())
    if not all(field.name in given for field in fields):
        given = dict(_flattened(point, max(field.name.count(".") for field in fields))) | given
        check_placeholders(fields, given)
    _refuse_formulas(expressions, given)
    return {field.name: _writable(field.name, given[field.name]) for field in fields}


def _flattened(
    mapping: Mapping[Any, Any], depth: int, above: str = ""
) -> Iterator[tuple[str, Any]]:
    """Yields the items of a nested dict with dotted names, such as ``steel.E``."""
    for key, value in mapping.items():
        name = above + canonical(str(key))
        yield name, value
        if isinstance(value, Mapping) and depth:
            yield from _flattened(value, depth - 1, f"{name}.")


def _writable(name: str, value: Any) -> float | str:
    if isinstance(value, Mapping) and value:
        raise InputError(
            f"The variable {name!r} is a table, which cannot be written. "
            f"Write one of its fields, such as {{{{{name}.{next(iter(value))}}}}}."
        )
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    raise InputError(f"The variable {name!r} is {value!r}. Give a number, or text.")


def check_placeholders(fields: Sequence[Field], names: Collection[str]) -> None:
    """Raises ``InputError`` for a placeholder that is none of the ``names``."""
    known = dict.fromkeys([*map(canonical, names), ID, SEED])
    for field in fields:
        if field.name not in known:
            if _OPERATOR.search(field.name):
                _refuse_formulas([field], known)
            meant = f"evaluation.{field.name.lower()}"
            hint = suggest(meant if meant in known else field.name, known)
            raise InputError(f"The placeholder {field} is no variable. {hint}")


def check_expressions(expressions: Sequence[Field], names: Collection[str]) -> None:
    """Refuses an expression that uses a variable, and warns of any other.

    An expression without a variable may be the program's own syntax.
    """
    _refuse_formulas(expressions, [*map(canonical, names), ID, SEED])
    for expression in expressions[:1]:
        warn(f"{expression} is no placeholder, and is passed on as it is. {_ADVICE}")


def _refuse_formulas(fields: Sequence[Field], names: Collection[str]) -> None:
    for field in fields:
        for name in filter(field.name.__contains__, names):
            if re.search(rf"(?<![^\W\d]){re.escape(name)}(?!\w)", field.name):
                raise InputError(f"{field} cannot be filled in. {_ADVICE}")


def warn_of_unused(fields: Sequence[Field], names: Collection[str], used: Collection[str]) -> None:
    """Warns of the variables that are in no placeholder, and are not ``used`` by a formula."""
    parts = [field.name.split(".") for field in fields]
    written = {".".join(name[: count + 1]) for name in parts for count in range(len(name))}
    if idle := [name for name in names if canonical(name) not in written and name not in used]:
        subject = "The variables {} are" if idle[1:] else "The variable {} is"
        warn(
            f"{subject.format(listed([repr(name) for name in idle]))} used nowhere, so the program "
            f"cannot depend on {'them' if idle[1:] else 'it'}. Write {{{{{idle[0]}}}}} in the "
            "command or in a file named in templates."
        )
