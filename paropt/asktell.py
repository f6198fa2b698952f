"""Ask and tell: any solver, for people who run their own evaluations.

It is the scheduler of ``minimize`` with the caller as its back end, so the two give one history.
"""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import threading
import time
import traceback
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from paropt.api.assembly import Run
from paropt.api.request import Request
from paropt.backends.base import Chunk, Job, Reply
from paropt.backends.returns import judged
from paropt.errors import InputError, ObjectiveError, RunError
from paropt.evaluation import ERROR, Detail
from paropt.protocol import Array
from paropt.result import Result, Standing, Status
from paropt.scheduler.signals import Interrupts
from paropt.text.arguments import whole


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate, as an array of all variables and by name."""

    id: int
    x: Array
    params: dict[str, Any]
    case: Any = None
    """With cases, each is a trial of its own. This is what an objective would get for it."""

    case_name: str | None = None


class AskTell:
    """Hands out points and takes their values, in any order. The arguments are ``minimize``'s.

    ``tell`` and ``fail`` may be called from any thread; the rest from one thread at a time.
    """

    def __init__(
        self,
        bounds: Any,
        *,
        solver: Any = "auto",
        x0: Any = None,
        output: Any = None,
        constraints: Any = None,
        formulas: Mapping[str, str] | None = None,
        cases: Mapping[Any, Any] | Sequence[Any] | None = None,
        least_squares: bool = False,
        seed: int | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        stall: int | None = None,
        width: int = 1,
        asynchronous: bool = False,
        cache: bool = True,
        warm_start: str | os.PathLike[str] | None = None,
        maximize: bool = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._desk = _Desk()
        request = Request(self.tell, backend=self._desk, **given)
        self._desk.planned = self._desk.workers = request.width or 1
        self._run = Run(request, contextlib.ExitStack(), Interrupts())  # nothing needs closing
        self._pending: dict[int, tuple[Trial, float]] = {}
        self._answering = threading.Lock()
        self._end: Standing | None = None

    def ask(self, count: int | None = None) -> list[Trial]:
        """The points that are ready, or at most ``count`` of them. Each is handed out once.

        There are none when the run is ``done``, or while the solver waits for ``pending`` ones.
        """
        count = None if count is None else whole("count", count, 0)
        ready, trials, job = self._desk.ready, list[Trial](), self._run.job
        if not self.done:
            while ready and len(trials) != count:
                id, x, case = ready.popleft()
                which = (job.cases[case], job.goal.cases.names[case]) if job.cases else ()
                trials.append(Trial(id, x, job.space.params(x), *which))
                self._pending[id] = trials[-1], time.time()
        return trials

    def tell(self, trial: Trial | int, value: Any) -> None:
        """Takes a trial or its ``id``, and what an objective would return. NaN is a failure."""
        job, asked = self._run.job, self._trial(trial)
        rank, detail = judged(
            job, asked.x, value, job.goal.cases.index.get(asked.case_name or "", 0)
        )
        if detail is not None and detail.unusable:
            raise ObjectiveError(detail.error)
        self._answer(trial, rank, detail)

    def fail(self, trial: Trial | int, reason: object = "The evaluation failed.") -> None:
        """Records that a trial has no value. ``reason`` is a text or an exception."""
        if isinstance(reason, BaseException):
            reason = "".join(traceback.format_exception(reason)).rstrip()
        self._answer(trial, math.inf, Detail(ERROR, str(reason)))

    @property
    def pending(self) -> list[Trial]:
        """The trials that were handed out and have no answer yet."""
        return [trial for trial, _ in list(self._pending.values())]

    @property
    def done(self) -> bool:
        """Whether the run has ended. ``result().status`` says why."""
        self._advance()
        return self._end is not None

    def result(self) -> Result:
        """The result so far, at any moment."""
        self._advance()
        end = self._end
        standing = self._run.scheduler.standing(*((end.status, end.message) if end else ()))
        return self._run.setting.result(self._run.ledger, standing)

    def _trial(self, trial: Trial | int) -> Trial:
        id = trial.id if isinstance(trial, Trial) else trial
        if not isinstance(id, numbers.Integral):
            raise InputError(f"The trial is a {type(id).__name__}. Give one from ask(), or its id.")
        if (entry := self._pending.get(int(id))) is None:
            raise InputError(
                f"Trial {id} is not pending: it has its answer already, or ask() never gave it."
            )
        return entry[0]

    def _answer(self, trial: Trial | int, value: float, detail: Detail | None) -> None:
        with self._answering:
            id = self._trial(trial).id
            _, start = self._pending.pop(id)
        outcome = (value, start, max(0.0, time.time() - start), detail)
        self._desk.replies.append(Reply("caller", [id], [outcome]))

    def _advance(self) -> None:
        """Runs the scheduler until it needs the caller. After the end it only records answers."""
        if self._end is not None and self._end.status != Status.TARGET:
            return
        try:
            self._end = self._run.scheduler.run()
            self._run.check_found(self._end)
        except _CallersTurn:
            pass
        except BaseException as error:
            nothing_found = self._end is not None and isinstance(error, RunError)
            self._end = Standing(Status.FAILED, str(error) or repr(error))
            if not nothing_found:
                raise


class _CallersTurn(Exception):
    """Leaves the scheduler's loop where it would wait. Running it again goes on from there."""


class _Desk:
    """The back end: it lays out every point on its own, and holds the answers that come in."""

    chunk_seconds, inline, free = 0.0, False, 1

    def __init__(self) -> None:
        self.planned = self.workers = 1
        self.ready: deque[tuple[int, Array, int]] = deque()
        self.replies: deque[Reply] = deque()

    def open(self, job: Job, workers: int | None) -> _Desk:
        return self

    def submit(self, chunk: Chunk) -> None:
        cases = [case for case, _ in chunk.parts] if chunk.parts else [0] * len(chunk.ids)
        self.ready.extend(zip(chunk.ids, chunk.x, cases, strict=True))

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        if timeout and not self.replies:
            raise _CallersTurn
        return [self.replies.popleft() for _ in range(len(self.replies))]

    def close(self) -> None:
        """It holds nothing to free."""
