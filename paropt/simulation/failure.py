"""The message of a failed attempt: the cause first, then what the program said."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from paropt.decoding import decode
from paropt.errors import EvaluationError
from paropt.simulation.process import COMMAND, STDERR, STDOUT
from paropt.simulation.scan import last_lines


def failure(
    cause: str, folder: Path, notes: Sequence[str], source: object = None
) -> EvaluationError:
    """``source`` is the file that could not be read, if it is not standard output."""
    lines = [cause, *(f"Command: {line}" for line in command_line(folder)), *notes]
    shown = (
        (source or "standard output", str(source or STDOUT), 5),
        ("standard error", STDERR, 12),
    )
    for title, name, count in shown:
        if end := last_lines(folder / name, count):
            lines += [f"The end of {title}:", *(f"    {line}" for line in end)]
    return EvaluationError("\n".join(lines))


def command_line(folder: Path) -> list[str]:
    """What was run there; nothing if the program has removed the note."""
    try:
        return [decode((folder / COMMAND).read_bytes()).strip()]
    except OSError:
        return []
