"""Translates the shell command that is given to ``paropt init`` into the keys of a study.

A study runs no shell. So ``&&`` and ``;`` become steps, ``<`` becomes ``stdin``, and assignments
become ``env``. Whatever only a shell can do is refused, with the advice to write a script.
"""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field

from paropt.errors import InputError

_QUOTED = r"""\{\{[^{}]*\}\} | '[^']*' | "(?:[^"\\]|\\.)*" | \\."""
_TOKEN = re.compile(
    rf"""  (?P<operator> && | \|\| | \|&? | [;\n] | (?:\d|&)?>>?(?:&[\d-])? | <[<(]* | & )
         | (?: {_QUOTED} | [^\s&|;<>] )+""",
    re.VERBOSE | re.DOTALL,
)
_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=")
_SHELL_WORDS = {"cd", "source", ".", "module", "for", "if", "while", "set", "ulimit", "exec"}
_IS_LOG = re.compile(r"/dev/null|nul|.*\.(log|err)|(.*/)?log(\..*)?", re.IGNORECASE)


@dataclass
class ShellLine:
    steps: list[list[str]] = field(default_factory=list)
    """The words of each program, with the quotes that the user typed."""

    stdin: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Sentences that tell the user how the study differs from the shell command."""


def read_shell_line(text: str) -> ShellLine:
    """Parses the command, and raises ``InputError`` if it cannot run without a shell."""
    line, commands = ShellLine(), list(_commands(text))
    for number, tokens in enumerate(commands, 1):
        words = _without_redirections(line, _without_pipes(tokens), number == len(commands))
        if words[:1] == ["export"]:
            del words[0]
        while words and _ASSIGNMENT.match(words[0]):
            name, _, value = words.pop(0).partition("=")
            if line.steps or name in line.env:
                raise _needs_a_shell(f"sets {name} for some of its programs only")
            line.env[name] = unquoted(value)
        if words and words[0] in _SHELL_WORDS:
            raise _needs_a_shell(f"uses the shell's own `{words[0]}`")
        line.steps += [words] if words else []
    if not line.steps:
        raise InputError('--command names no program. Give one as in "solver input.dat".')
    if line.steps[1:]:
        line.notes.append("Each program is a step. The first that fails ends the point.")
        line.notes += [f"Every step gets {line.stdin} as standard input."] * bool(line.stdin)
    return line


def unquoted(word: str) -> str:
    if "'" not in word and '"' not in word and os.name == "nt":
        return word
    try:
        return " ".join(shlex.split(word))
    except ValueError:
        raise InputError(f"--command has an unpaired quote in {word}. Mend it.") from None


def _commands(text: str) -> Iterator[list[str]]:
    """Yields the tokens of each command between ``&&``, ``;`` and line ends."""
    tokens: list[str] = []
    for found in _TOKEN.finditer(text.replace("\\\n", "") + "\n"):
        token = found[0]
        if token in ("&&", ";", "\n"):
            yield from [tokens] if tokens else []
            tokens = []
            continue
        if token in ("||", "&") or (found["operator"] and token.startswith(("<<", "<("))):
            raise _needs_a_shell(f"has {token}")
        if not found["operator"]:
            _check_word(token)
        tokens.append(token)


def _check_word(word: str) -> None:
    """Refuses a word that has an unpaired quote, or that a shell would expand."""
    unquoted(word)
    parts = re.split(f"({_QUOTED})", word, flags=re.VERBOSE | re.DOTALL)
    bare = "".join(parts[::2])
    in_double_quotes = "".join(re.sub(r"\\.", "", p) for p in parts[1::2] if p.startswith('"'))
    if re.search(r"[*`]|^\(|\$.", bare) or re.search(r"`|\$[\w({]", in_double_quotes):
        raise _needs_a_shell(f"has {word}, which a shell would expand")


def _without_pipes(tokens: list[str]) -> list[str]:
    """Rewrites ``cat FILE |`` and ``| tee FILE`` as redirections, and refuses any other pipe."""
    match tokens:
        case ["cat", file, "|", *rest]:
            return _without_pipes(["<", file, *rest])
        case [*rest, "|" | "|&", "tee", file] | [*rest, "|" | "|&", "tee", "-a", file]:
            return _without_pipes([*rest, ">", file])
    if {"|", "|&"} & set(tokens):
        raise _needs_a_shell(
            "has a pipe",
            "To pick a number from what the program prints, leave the pipe out and name the "
            "number under [objective.outputs]. ",
        )
    return tokens


def _without_redirections(line: ShellLine, tokens: list[str], is_last: bool) -> list[str]:
    """Returns the command's words, and records its redirections in ``line``."""
    words, rest = [], iter(tokens)
    for token in rest:
        if not re.fullmatch(r"<|[\d&]?>>?(&.)?", token):
            words.append(token)
        elif not re.search(">&.", token):
            file = next(rest, "<")
            if file[0] in "<>":
                raise InputError(f"--command has no file after {token}. Name one.")
            _redirect(line, token, unquoted(file), is_last)
    return words


def _redirect(line: ShellLine, operator: str, file: str, is_last: bool) -> None:
    if operator == "<":
        if line.stdin not in (None, file):
            raise _needs_a_shell(f"reads both {line.stdin} and {file} as standard input")
        line.stdin = None if file == "/dev/null" else file
    elif is_last or _IS_LOG.fullmatch(file):
        line.notes.append(
            f"`{operator} {file}` is left out: paropt keeps what is printed, and an output with "
            "no `file` is read from there."
        )
    else:
        raise _needs_a_shell(f"prints into {file}, which a later program may read")


def _needs_a_shell(why: str, other_fix: str = "") -> InputError:
    return InputError(
        f"The command {why}, and paropt runs no shell. {other_fix}"
        f"{'Or put' if other_fix else 'Put'} the line in a script that begins with #!/bin/sh, "
        "make it executable, and give --command ./run.sh"
    )
