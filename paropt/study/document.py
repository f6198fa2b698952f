"""Reads a study file into the models of ``schema``, and puts any error into the user's terms.

An error of TOML syntax names the line and the likely mistake. An error against the schema names the
key, its value and the fix.
"""

from __future__ import annotations

import re
import reprlib
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from paropt.errors import InputError, suggest
from paropt.space.bounds import MOST_VARIABLES
from paropt.study import schema
from paropt.text.decoding import decode, read_bytes

# Parsing the TOML ---------------------------------------------------------------------------------

MOST_BYTES = 4 * 2**20
MOST_NESTED = 16

_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_SAVE = "This line has a character in an unknown encoding. Save the file as UTF-8."
# Each pair is a pattern for a line that TOML refuses, and the advice for such a line.
_MISTAKES = (
    (_NOT_UTF8.pattern, _SAVE),
    (r'"[^"]*\\', schema.BACKSLASH),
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
_SHOWN_CHARACTERS = 200  # characters of a line
_TOKEN = re.compile(
    r"""  (?P<opaque> \#.* | \"{3} (?:[^\\]|\\[\s\S])*? (?:"{3,5}|\\?\Z)
                    | '{3} [\s\S]*? (?:'{3,5}|\Z)
                    | " (?:[^"\\\n]|\\.)*+ "? | ' [^'\n]*+ '? )
        | [][{}.,=\n]""",
    re.VERBOSE,
)


def read_tables(path: Path) -> schema.Tables:
    """Reads and validates the file. Each line of an ``InputError`` begins with the path."""
    document = _parse_toml(path)
    variables = document.get("variables")
    if isinstance(variables, dict) and len(variables) > MOST_VARIABLES:
        raise InputError(
            f"{path}: [variables] has {len(variables):,} variables, and the limit is "
            f"{MOST_VARIABLES:,}. Describe the problem by fewer."
        )
    try:
        return schema.Tables.model_validate(document)
    except ValidationError as error:
        # A misspelt key is reported as unknown, and not a second time as missing.
        faults = error.errors()
        misspelt = {fault["loc"][:-1] for fault in faults if fault["type"] == "extra_forbidden"}
        told = [f for f in faults if f["type"] != "missing" or f["loc"][:-1] not in misspelt]
        raise InputError("\n".join(f"{path}: {_message(f)}" for f in told[:_MOST_ERRORS])) from None


def _parse_toml(path: Path) -> dict[str, Any]:
    """Parses the file. A byte that is not UTF-8 is allowed only in a comment, since anywhere else
    its meaning would have to be guessed.
    """
    data = read_bytes(path, MOST_BYTES, "Use fewer variables, or keep data in other files.")
    text = decode(data, errors="surrogateescape").rstrip("\x1a")
    lines = text.split("\n")
    if number := _too_deep_at(text):
        limit = f"Lists, tables and dotted keys may be nested {MOST_NESTED} deep at most."
        raise _error_at(path, lines, number, f"{limit} Check the brackets up to here.")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        problem, _, place = str(error).rpartition(" (at ")
        found = re.match(r"line (\d+)", place)
        number = int(found[1]) if found else text.rstrip().count("\n") + 1
        advice = "Give it once." if "twice" in problem or "overwrite" in problem else None
        if "immutable namespace" in problem:
            advice = 'If the name has a dot in it, put it in quotes, as in "stress.gust".'
        raise _error_at(
            path,
            lines,
            number,
            f"{problem}. {advice or _likely_mistake(lines[number - 1][:_SHOWN_CHARACTERS])}",
        ) from None
    except ValueError:  # Python refuses to read an integer of thousands of digits
        raise InputError(f"{path}: a whole number is too long. Write it as in 1e20.") from None
    for string in _strings(document):
        if odd := re.search(rf"{_NOT_UTF8.pattern}\w*", string):
            holders = [n for n, line in enumerate(lines, 1) if odd[0] in line.partition("#")[0]]
            raise (
                _error_at(path, lines, holders[0], _SAVE)
                if holders
                else InputError(f"{path}: {_SAVE}")
            )
    return document


def _too_deep_at(text: str) -> int | None:
    """Returns the number of the line at which the nesting becomes too deep, if there is one.

    This is checked first, because the parser recurses into brackets, and takes quadratic time for a
    dotted key.
    """
    brackets = dots = 0
    for token in _TOKEN.finditer(text):
        if not token["opaque"]:
            brackets += (token[0] in "[{") - (token[0] in "]}")
            dots = dots + 1 if token[0] == "." else 0
            if max(brackets, dots + 1) > MOST_NESTED:
                return text.count("\n", 0, token.start()) + 1
    return None


def _likely_mistake(line: str) -> str:
    """Returns advice for a line that is not valid TOML."""
    for character in line:
        if character not in " \t" and unicodedata.category(character) in ("Zs", "Cf", "Cc"):
            name = unicodedata.name(character, "control character").lower()
            return f"The line holds an invisible {name} (U+{ord(character):04X}). Type it again."
    for pattern, advice in _MISTAKES:
        if re.search(pattern, line.partition(" #")[0]):
            return advice
    return "A study file is TOML: check the quotes, brackets and commas up to here."


def _strings(value: Any) -> Iterator[str]:
    """Yields every key and every text in a parsed document."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _strings(item)


def _error_at(path: Path, lines: list[str], number: int, message: str) -> InputError:
    line = _NOT_UTF8.sub("?", lines[number - 1].strip()[:_SHOWN_CHARACTERS])
    return InputError(f"{path}, line {number}: {message}\n    {line}")


# Wording the errors of the schema -----------------------------------------------------------------

_MOST_ERRORS = 8
# This gives the model of each table by its path, where * stands for a name that the user chose.
_MODELS: dict[str, type[schema.Table]] = {
    "": schema.Tables,
    "objective": schema.ObjectiveTable,
    "objective.outputs.*": schema.OutputTable,
    "variables.*": schema.VariableTable,
    "constraints.*": schema.LimitTable,
    "fit.*": schema.FitTable,
    "fit.*.at": schema.AbscissaTable,
    "run": schema.RunTable,
}
_SYNONYMS = {
    "min": "low",
    "max": "high",
    "lower": "low",
    "upper": "high",
    "values": "choices",
    "file": "data",
    "limits": "constraints",
}
_WANTED = {
    "bool_type": "true or false, without quotes",
    "dict_type": "a table, as in { key = value }",
    "model_type": "a table, as in { key = value }",
    "finite_number": "a finite number",
    "float_type": "a number, without quotes",
    "int_type": "a whole number, without quotes",
    "string_type": "text in quotes",
}


def advice(fault: Mapping[str, Any]) -> str:
    """Returns the sentence with the fix for one of pydantic's errors."""
    if fault["type"] in _WANTED:
        return f"Give {_WANTED[fault['type']]}."
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    return fault["msg"].replace("Input", "It") + "."


def _message(fault: Mapping[str, Any]) -> str:
    path = tuple(part for part in fault["loc"] if isinstance(part, str))
    if fault["type"] == "extra_forbidden":
        return _unknown_key_message(path[:-1], path[-1])
    if fault["type"] == "missing":
        return f"{_place(path)} is missing. Add it."
    if isinstance(fault["input"], dict) and fault["type"] == "value_error":
        return f"{_place(path)}: {advice(fault)}"
    return f"{_place(path)} is {reprlib.repr(fault['input'])}. {advice(fault)}"


def _unknown_key_message(table: tuple[str, ...], key: str) -> str:
    homes = [name for name in ("objective", "run") if key in _keys_of((name,))]
    if _SYNONYMS.get(key) in _keys_of(table):
        hint = f"Did you mean {_SYNONYMS[key]!r}?"
    elif homes and len(table) < 2:
        hint = f"Move it under [{homes[0]}]."
    elif key == "solver":
        hint = 'Write [solver], and name = "..." below it.'
    elif table and key == "cases":
        hint = "Move it above the first table, or make it a table of its own: [cases]."
    elif table and key in _keys_of(()):
        hint = f"Make it a table of its own: [{key}{'.NAME' * (key == 'fit')}]."
    else:
        hint = suggest(key, _keys_of(table))
    return f"{_place(table) if table else 'The file'} has an unknown key {key!r}. {hint}"


def _keys_of(table: tuple[str, ...]) -> list[str]:
    """Returns the keys that the table at this path may have."""
    named = 2 if table[:1] == ("objective",) else 1  # The user's own name has this index.
    kind = _MODELS[".".join("*" if i == named else part for i, part in enumerate(table))]
    return [field.alias or name for name, field in kind.model_fields.items()]


def _place(path: tuple[str, ...]) -> str:
    return f"[{path[0]}] {'.'.join(path[1:])}".strip()
