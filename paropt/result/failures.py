"""Groups a run's failed points by their cause, which one line of each error message gives."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

from paropt.result.evaluations import IN_CASE
from paropt.result.history import History

_FRAMES = re.compile(r'^  File ".*\n(?: .*\n)*', re.MULTILINE)
# This matches numbers and paths, which differ from point to point. It spares exit codes, signals
# and quoted names, which tell causes apart.
_PARTICULAR = re.compile(
    r"(?<![\w./+-])(?<!code )(?<!signal )(?!(?<=')[A-Za-z_]\w*')[\w./+-]*[\d/][\w./+-]*"
)


@functools.lru_cache(maxsize=256)
def headline_of(text: str) -> tuple[str, str]:
    """The line of an error message that gives its cause, and a pattern to group such lines by.

    The line is a traceback's last exception, or else the message's first line. In the pattern, each
    number and path is replaced by ``#``.
    """
    first = text.partition("\n")[0]
    # Above a traceback, the name of the failed case stands on a line of its own.
    case = f"{first} " if first.startswith(IN_CASE.partition("{")[0]) and first[-1] == ":" else ""
    if text.startswith(("Traceback (most recent call last)", "  File ")) or "\nTraceback" in text:
        text = _FRAMES.split(text)[-1]
    headline = case + text.removeprefix(case[:-1]).strip().partition("\n")[0][:400]
    return headline, _PARTICULAR.sub("#", headline)


class Cause(NamedTuple):
    """The failed points that have the same status and the same pattern of headline."""

    status: str
    headline: str
    """The headline of the first of these points."""

    indices: list[int]
    """The points' indices in the history."""


def causes(history: History) -> list[Cause]:
    """The causes of a run's failures, with the commonest first."""
    found: dict[tuple[str, str], Cause] = {}
    statuses = history.status[list(history.errors)].tolist()
    for (index, text), status in zip(history.errors.items(), statuses, strict=True):
        headline, pattern = headline_of(text)
        cause = found.setdefault((status, pattern), Cause(status, headline, []))
        cause.indices.append(index)
    return sorted(found.values(), key=lambda cause: -len(cause.indices))
