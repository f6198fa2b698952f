"""Checks the arguments of ``Command``, and brings each into one standard form.

Each public function is named after the argument that it takes. It raises ``InputError`` for a value
that cannot be used.
"""

from __future__ import annotations

import dataclasses
import numbers
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from paropt.errors import InputError, suggest, warn
from paropt.simulation.bundle import Bundle
from paropt.simulation.output import Output
from paropt.simulation.template import PLACEHOLDER


def steps(command: Any, given: Any) -> list[list[str]]:
    """Returns the words of each program to run, from either ``command`` or ``steps``."""
    if given is None:
        if command is None:
            raise InputError('There is no command. Give one such as "program in.dat", or steps.')
        return [_words_of(command)]
    if command is not None:
        raise InputError("There are both a command and steps. Make the command one of the steps.")
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f'steps is {given!r}. Give a list of commands: ["mesh in", "solve in"].')
    return [_words_of(step) for step in given]


def fail_if(given: Any) -> tuple[str, ...]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    texts = list(given) if is_list else [] if given is None else [given]
    for text in texts:
        if not isinstance(text, str) or not text.strip():
            raise InputError(f'fail_if holds {text!r}. Give plain text, such as ["*ERROR"].')
    return tuple(sorted(set(texts)))


def outputs(given: Any) -> dict[str, Output]:
    if not isinstance(given, Mapping | None):
        raise InputError(f'outputs is {given!r}. Give a dict: {{"name": paropt.Output(...)}}.')
    return {str(name): _output(name, output) for name, output in (given or {}).items()}


def _output(name: str, given: Any) -> Output:
    if isinstance(given, Output):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"The output {name!r} is {given!r}. Give a paropt.Output.")
    known = [field.name for field in dataclasses.fields(Output)]
    for key in given.keys() - known:
        raise InputError(f"The output {name!r} has no key {key!r}. {suggest(str(key), known)}")
    try:
        return Output(**given)
    except InputError as error:
        raise InputError(f"Output {name!r}: {error}") from None


def environment(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"env is {given!r}. Give a dict from name to value.")
    for name in given or {}:
        if not isinstance(name, str) or not name or {"=", "\0"} & set(name):
            raise InputError(f"env has the name {name!r}. Give text without '='.")
    return {name: _as_text(value, f"env {name}") for name, value in (given or {}).items()}


def exit_codes(given: Any) -> frozenset[int]:
    codes = list(given) if isinstance(given, Iterable) else [given]
    if not codes or not all(isinstance(code, numbers.Integral) for code in codes):
        raise InputError(f"ok_exit_codes is {given!r}. Give whole numbers, such as [0, 1].")
    return frozenset(map(int, codes))


def program(given: str, bundle: Bundle) -> str:
    """Returns the path by which a step's program is run from the evaluation's folder.

    A program in or below the working folder is added to the bundle, and gets a path that begins
    with ``./``. A program elsewhere gets an absolute path, unless the bundle already has it. A bare
    name is left for the PATH, unless the bundle has an executable file of that name.
    """
    path = Path(os.path.normpath(os.path.expanduser(given)))
    name = path.as_posix()
    if not os.path.dirname(given):
        return f"./{name}" if name in bundle.contents and bundle.is_runnable(name) else given
    if "{{" in given:
        return given
    if (path.anchor or name.startswith("../")) and bundle.name_of(path) is None:
        return os.path.abspath(path)
    return f"./{bundle.include(path, 'The command') if os.path.isfile(path) else name}"


def standard_input(given: Any, bundle: Bundle) -> str | None:
    """Adds the file for standard input to the bundle, and returns its name there."""
    return None if given is None else bundle.include(_as_text(given, "stdin"), "stdin")


# Splitting a command into words -------------------------------------------------------------------

_QUOTED = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|\\\W""", re.DOTALL)
_OPERATOR = re.compile(r"&&|\|\|?|[<>;]")


def _words_of(command: Any) -> list[str]:
    words = _split_command(command) if isinstance(command, str) else command
    words = [words] if isinstance(words, os.PathLike) else words
    if not isinstance(words, list | tuple) or not words or words[0] == "":
        raise InputError(f'The command is {command!r}. Give one such as "program input.dat".')
    return [_as_text(word, "The command") for word in words]


def _as_text(value: Any, holder: str) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real) or "\0" in str(value):
        raise InputError(f"{holder} holds {value!r}. Give text, a number or a path.")
    return str(value)


def _split_command(command: str) -> list[str]:
    """Splits a command as a shell would, and objects to what only a shell could handle.

    Placeholders are hidden during the split, so that spaces and quotes within them do not count.
    """
    hidden = (found[0] for found in PLACEHOLDER.finditer(_as_text(command, "The command")))
    text = PLACEHOLDER.sub("\0", command).replace("\\\n", "")
    bare = _QUOTED.sub("", text)
    try:
        words = shlex.split(text.replace("\\", "\\\\") if os.name == "nt" else text)
    except ValueError as error:
        raise InputError(
            f"The command {command} cannot be split into words: {str(error).lower()}. "
            "Mend the quotes, or give the words as a list."
        ) from None
    if "\\" in bare and os.name != "nt":
        raise InputError(
            f"The command {command} has a backslash that would be dropped. "
            "Write a path with forward slashes, or give the words as a list."
        )
    if odd := re.search(r"[^\S \t\r\n]|[\u201c\u201d]", bare):
        raise InputError(
            f"The command {command!r} has the character U+{ord(odd[0]):04X}, which only looks "
            "like a space or a quote. Type it again, or give the words as a list."
        )
    if operator := _OPERATOR.search(bare):
        warn(
            f"No shell runs, so the {operator[0]!r} in the command reaches the program as text. "
            "Standard output is captured anyway, and `stdin` names a file for standard input. "
            "For more, run a script."
        )
    return [re.sub("\0", lambda _: next(hidden), word) for word in words]
