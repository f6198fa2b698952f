"""Checks the arguments of ``Command``, and settles what its paths refer to."""

from __future__ import annotations

import dataclasses
import numbers
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from paropt.errors import InputError, suggest
from paropt.simulation.bundle import Bundle
from paropt.simulation.output import Output
from paropt.simulation.words import as_text, words_of


def steps(command: Any, given: Any) -> list[list[str]]:
    """The words of each program to run."""
    if given is None:
        if command is None:
            raise InputError('There is no command. Give one such as "program in.dat", or steps.')
        return [words_of(command)]
    if command is not None:
        raise InputError("There are both a command and steps. Make the command one of the steps.")
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f'steps is {given!r}. Give a list of commands: ["mesh in", "solve in"].')
    return [words_of(step) for step in given]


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
    return {name: as_text(value, f"env {name}") for name, value in (given or {}).items()}


def exit_codes(given: Any) -> frozenset[int]:
    codes = list(given) if isinstance(given, Iterable) else [given]
    if not codes or not all(isinstance(code, numbers.Integral) for code in codes):
        raise InputError(f"ok_exit_codes is {given!r}. Give whole numbers, such as [0, 1].")
    return frozenset(map(int, codes))


def program(given: str, bundle: Bundle) -> str:
    """One in or below the working folder is carried; any other does if it is one of them."""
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
    return None if given is None else bundle.include(as_text(given, "stdin"), "stdin")
