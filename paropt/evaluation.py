"""The data of one evaluation: what the objective may know about it, and its outcome.

Workers and the driver exchange these types, so this module imports nothing heavy.
"""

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
"""The worker's name for a value given to ``AskTell.tell``, and for one given to ``AskTell.add``."""

Outputs: TypeAlias = dict[str, Any]
"""What an objective measured, by name. Each output is a ``float``, or a 1-D array whose length is
not 1.
"""


@dataclass(slots=True)
class Detail:
    """What an outcome holds beside its value: a failure, named outputs, a gradient or a folder."""

    status: int = OK
    error: str | None = None
    outputs: Outputs | None = None
    gradient: list[float] | None = None
    folder: str | None = None
    """The evaluation's working folder. Whoever receives it must move or remove it."""

    unusable: bool = False
    """Whether the objective returned something that cannot be used, such as ``None``."""


Outcome: TypeAlias = tuple[float, float, float, Detail | None]
"""The result of one evaluation: the value that ranks it (``inf`` for a failure), the Unix time of
its start, the seconds that it took, and a ``Detail`` unless the objective returned a plain number.
It is a bare tuple for speed, since one is made for every point.
"""

Part: TypeAlias = tuple[int, int]
"""Identifies one case of a point: the index of the case, and the number from which its seed is
made. That number is the point's id, so the cases of a point share their seed.
"""


@dataclass(frozen=True)
class Evaluation:
    """An evaluation's identity, the same on every back end, on a retry and after a resume."""

    id: int
    seed: int
    """A random seed from 1 to 2**31 - 1, so that it fits a simulator's integer."""


@dataclass(frozen=True)
class Workspace:
    """A worker's scratch folder, and the mark of its child processes.

    Their owner removes the folder and ends the marked processes, however the run ends.
    """

    folder: Path
    mark: str
    """The name of an environment variable. A child that has it set will not outlive the run."""


@dataclass(slots=True)
class Attempt:
    """The evaluation that a worker is making now. For speed, one object serves every point."""

    run_seed: int
    workspace: Callable[[], Workspace]
    id: int | None = None
    """The evaluation's id. It is ``None`` in a vectorized call, which holds many evaluations."""

    draw: int | None = None
    """The number from which the seed is made, if that is not ``id``."""

    folder: Path | None = None
    interruptible: bool = False
    """Whether ``KeyboardInterrupt``, raised now, would end the chunk and nothing more."""

    def new_folder(self) -> Path:
        """Makes a working folder. Afterwards the worker hands it to the driver, or removes it."""
        if self.folder is not None:  # The objective calls a second simulator for this point.
            return Path(tempfile.mkdtemp(prefix="call-", dir=self.folder))
        self.folder = Path(
            tempfile.mkdtemp(prefix=f"point-{self.id}-", dir=self.workspace().folder)
        )
        return self.folder


ATTEMPT: ContextVar[Attempt | None] = ContextVar("paropt_attempt", default=None)


def current_evaluation() -> Evaluation:
    """Returns the ``id`` and ``seed`` of the evaluation that the calling objective is making."""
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
