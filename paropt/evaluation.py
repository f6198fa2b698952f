"""One evaluation: what the objective may know of it, and what comes of it."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import xxhash

from paropt.errors import InputError, ObjectiveError

OK, ERROR, NAN, TIMEOUT, CRASH = range(5)
STATUS_NAMES = ("ok", "error", "nan", "timeout", "crash")

CALLER, ADDED = "caller", "added"
"""The ``worker`` of a value that an ``AskTell`` was told, and of one that it never asked for."""

Outputs: TypeAlias = dict[str, Any]
"""What an objective measured, by name: each a ``float``, or a 1-D array of any other length."""


@dataclass(slots=True)
class Detail:
    """What an outcome holds beside its value."""

    status: int = OK
    error: str | None = None
    outputs: Outputs | None = None
    gradient: list[float] | None = None
    folder: str | None = None
    """The attempt's folder. Whoever receives it must move or remove it."""

    unusable: bool = False
    """The objective returned, but nothing that can be used, such as ``None``."""


Outcome: TypeAlias = tuple[float, float, float, Detail | None]
"""The number that ranks it (``inf`` for a failure), the Unix time of the start, the seconds taken,
and a ``Detail`` unless it is a plain number. A bare tuple, since one is made for every point."""

Part: TypeAlias = tuple[int, int]
"""Which of a point's several evaluations one is: the index of its case, and the number from which
its seed is made. That number is the point's id, so the cases of a point share their seed."""


@dataclass(frozen=True)
class Evaluation:
    """The identity of an evaluation: the same on every back end, on a retry and after a resume."""

    id: int
    seed: int
    """From 1 to 2**31 - 1, so that it fits a simulator's integer."""


@dataclass(frozen=True)
class Workspace:
    """A scratch folder and a family mark, both cleaned up by their owner whatever happens."""

    folder: Path
    mark: str
    """Set this environment variable for a child, and it will not outlive the run."""


@dataclass(slots=True)
class Attempt:
    """The attempt that a worker is making. One object serves every point, for speed."""

    run_seed: int
    workspace: Callable[[], Workspace]
    id: int | None = None
    """``None`` in a vectorized call, which holds many evaluations."""

    draw: int | None = None
    """The number from which the seed is made, if that is not ``id``."""

    folder: Path | None = None
    interruptible: bool = False
    """Whether ``KeyboardInterrupt``, raised now, would end the chunk and nothing more."""

    def new_folder(self) -> Path:
        """A fresh folder. Afterwards the worker hands it to the driver, or removes it."""
        if self.folder is not None:  # a second simulator call for the same point
            return Path(tempfile.mkdtemp(prefix="call-", dir=self.folder))
        self.folder = Path(
            tempfile.mkdtemp(prefix=f"point-{self.id}-", dir=self.workspace().folder)
        )
        return self.folder


ATTEMPT: ContextVar[Attempt | None] = ContextVar("paropt_attempt", default=None)


def current_evaluation() -> Evaluation:
    """The ``id`` and ``seed`` of the evaluation that the calling objective is making."""
    attempt = ATTEMPT.get()
    if attempt is None:
        raise InputError(
            "current_evaluation() was called outside an evaluation. "
            "Call it from the objective, in the thread that paropt runs it in."
        )
    if attempt.id is None:
        raise ObjectiveError(
            "A vectorized call holds many evaluations, so current_evaluation() has no answer. "
            "Pass vectorized=False."
        )
    draw = attempt.id if attempt.draw is None else attempt.draw
    digest = xxhash.xxh3_64_intdigest(b"%d %d" % (attempt.run_seed, draw))
    return Evaluation(attempt.id, 1 + digest % (2**31 - 1))
