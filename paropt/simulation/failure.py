"""The message of a failed attempt: the cause first, then what the program said."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from paropt.errors import EvaluationError
from paropt.simulation.bundle import Bundle
from paropt.simulation.outputs.scan import last_lines
from paropt.simulation.process import COMMAND, STDERR, STDOUT
from paropt.text.decoding import decode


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


def suspicions(words: Iterable[str], bundle: Bundle, results: Collection[str]) -> Iterator[str]:
    """Notes for a failure's message: common causes that only the driver can see."""
    nested = {os.path.basename(name): name for name in bundle.contents}
    for word in words:
        name = Path(os.path.normpath(word)).as_posix()
        if os.path.isabs(word) or name in (*bundle.contents, *bundle.folders, *results, "."):
            continue
        if name in nested:
            yield f"In the evaluation's folder, {word} is at {nested[name]}."
        elif os.path.exists(word):
            yield f"{word} is not in the evaluation's folder. If it is input, add it to files."
    for name, template in bundle.templates.items():
        if template.oddity:
            yield (
                f"The template {name} {template.oddity}. If the program cannot read that, "
                "save it as plain UTF-8 with LF line ends."
            )
