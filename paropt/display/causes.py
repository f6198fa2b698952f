"""Groups a run's failed evaluations by what went wrong."""

from __future__ import annotations

from dataclasses import dataclass, field

from paropt.result.headlines import headline_of
from paropt.result.history import History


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
