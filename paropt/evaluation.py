"""One evaluation: what the objective may know of it, and what comes of it."""

from __future__ import annotations

import tempfile
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import xxhash

from paropt.errors import InputError

OK, ERROR, NAN, TIMEOUT, CRASH = range(5)
STATUS_NAMES = ("ok", "error", "nan", "timeout", "crash")


@dataclass(frozen=True)
class Evaluation:
    """The identity of an evaluation: the same on every back end, on a retry and after a resume."""

    id: int
    seed: int
    """From 1 to 2**31 - 1, so that it fits a simulator's integer."""


@dataclass(slots=True)
class Attempt:
    """The attempt that a worker is making. One object serves a whole chunk, for speed."""

    run_seed: int
    scratch: Path
    id: int = 0
    folder: Path | None = None


ATTEMPT: ContextVar[Attempt | None] = ContextVar("paropt_attempt", default=None)


def current_evaluation() -> Evaluation:
    """The ``id`` and ``seed`` of the evaluation that the calling objective is making."""
    attempt = ATTEMPT.get()
    if attempt is None:
        raise InputError(
            "current_evaluation() was called outside an evaluation. "
            "Call it from the objective, in the thread that paropt runs it in."
        )
    digest = xxhash.xxh3_64_intdigest(b"%d %d" % (attempt.run_seed, attempt.id))
    return Evaluation(attempt.id, 1 + digest % (2**31 - 1))


def attempt_folder() -> Path | None:
    """A fresh folder for the running attempt, or ``None`` outside a run.

    The worker owns it: afterwards it sends the folder to the driver, if wanted, and removes it.
    """
    attempt = ATTEMPT.get()
    if attempt is None:
        return None
    if attempt.folder is None:
        attempt.folder = Path(tempfile.mkdtemp(prefix="point-", dir=attempt.scratch))
        return attempt.folder
    return Path(tempfile.mkdtemp(prefix="call-", dir=attempt.folder))  # a second simulator call
