"""A command's words: how a string is split into them, and whether its program is there."""

from __future__ import annotations

import contextlib
import difflib
import numbers
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from paropt.errors import InputError, warn
from paropt.simulation.template import PLACEHOLDER

_QUOTED = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|\\\W""", re.DOTALL)
_OPERATOR = re.compile(r"&&|\|\|?|[<>;]")


def words_of(command: Any) -> list[str]:
    words = _split(command) if isinstance(command, str) else command
    words = [words] if isinstance(words, os.PathLike) else words
    if not isinstance(words, list | tuple) or not words or words[0] == "":
        raise InputError(f'The command is {command!r}. Give one such as "program input.dat".')
    return [as_text(word, "The command") for word in words]


def as_text(value: Any, holder: str) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real) or "\0" in str(value):
        raise InputError(f"{holder} holds {value!r}. Give text, a number or a path.")
    return str(value)


def _split(command: str) -> list[str]:
    """Placeholders are hidden meanwhile, so that spaces and quotes in one do not count."""
    hidden = (found[0] for found in PLACEHOLDER.finditer(as_text(command, "The command")))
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


def shell_line(words: Sequence[str], stdin: str | None) -> str:
    return shlex.join(words) + (f" < {shlex.quote(stdin)}" if stdin else "")


def why_not_found(program: str, environment: Mapping[str, str]) -> str | None:
    """``None`` if it can be run here."""
    path = os.get_exec_path(environment)
    if shutil.which(program, path=os.pathsep.join(path)):
        return None
    folder, name = os.path.split(program)
    if folder and os.path.isfile(program):
        return not_runnable(program)
    if os.path.isfile(program):
        hint = f"For the file of that name, write ./{program}."
    elif re.match(r"\w+=", program):
        hint = "Set environment variables with `env`."
    elif nearest := _nearest_program(name, [folder] if folder else path):
        hint = f"Did you mean {os.path.join(folder, nearest)!r}?"
    else:
        hint = "Build or install it, or mend its path."
    return f"The program {program!r} was not found{'' if folder else ' on the PATH'}. {hint}"


def not_runnable(program: str) -> str:
    return f"The program {program!r} may not be run. Allow it: chmod +x {shlex.quote(program)}"


def why_not_started(program: str, folder: Path, env: Mapping[str, str], error: OSError) -> str:
    file = shutil.which(folder / program) if os.path.dirname(program) else None
    file = file or shutil.which(program, path=os.pathsep.join(os.get_exec_path(env)))
    if file is None:
        is_there = os.path.dirname(program) and (folder / program).is_file()
        return (None if is_there else why_not_found(program, env)) or not_runnable(program)
    first = b""
    with contextlib.suppress(OSError), open(file, "rb") as script:
        first = script.readline(200)
    if first.startswith(b"#!") and first.endswith(b"\r\n"):
        hint = "The script has Windows line ends. Save it with LF line ends."
    else:
        hint = "It must be built for this machine, or name its interpreter in a #! line."
    return f"The program {program!r} cannot be started: {error.strerror}. {hint}"


def _nearest_program(name: str, folders: list[str]) -> str | None:
    names: set[str] = set()
    for folder in folders:
        with contextlib.suppress(OSError):
            names.update(os.listdir(folder))
    close = difflib.get_close_matches(name, names, n=5)
    return next((n for n in close if shutil.which(n, path=os.pathsep.join(folders))), None)
