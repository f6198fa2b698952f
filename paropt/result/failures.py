"""The one line of a failure's message that tells its cause."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, field

from paropt.result.evaluations import IN_CASE
from paropt.result.history import History

_FRAMES = re.compile(r'^  File ".*\n(?: .*\n)*', re.MULTILINE)
# Numbers and paths differ from point to point. An exit code or a quoted name marks a cause.
_PARTICULAR = re.compile(
    r"(?<![\w./+-])(?<!code )(?<!signal )(?!(?<=')[A-Za-z_]\w*')[\w./+-]*[\d/][\w./+-]*"
)


@functools.lru_cache(maxsize=256)
def headline_of(text: str) -> tuple[str, str]:
    """The exception of a traceback, or else the first line; and that without its particulars."""
    first = text.partition("\n")[0]
    # The case of a traceback has a line of its own above it.
    case = f"{first} " if first.startswith(IN_CASE.partition("{")[0]) and first[-1] == ":" else ""
    if text.startswith(("Traceback (most recent call last)", "  File ")) or "\nTraceback" in text:
        text = _FRAMES.split(text)[-1]
    headline = case + text.removeprefix(case[:-1]).strip().partition("\n")[0][:400]
    return headline, _PARTICULAR.sub("#", headline)


@dataclass
class Cause:
    status: str
    headline: str
    """One line of the first such failure."""

    indices: list[int] = field(default_factory=list)
    """Where in the history they are."""


def causes(history: History) -> list[Cause]:
    """The commonest first."""
    found: dict[tuple[str, str], Cause] = {}
    statuses = history.status[list(history.errors)].tolist()
    for (index, text), status in zip(history.errors.items(), statuses, strict=True):
        headline, pattern = headline_of(text)
        if (status, pattern) not in found:
            found[status, pattern] = Cause(status, headline)
        found[status, pattern].indices.append(index)
    return sorted(found.values(), key=lambda cause: -len(cause.indices))
