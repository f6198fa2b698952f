"""Ask and tell: any solver, for people who run their own evaluations.

It is the scheduler of ``minimize`` with the caller as its back end, so the two give one history.
"""

from __future__ import annotations

import math
import numbers
import os
import secrets
import time
import traceback
from collections import deque
from dataclasses import dataclass
from typing import Any

from paropt.api import minimize
from paropt.api.assembly import check_found, plan_for
from paropt.api.request import Request
from paropt.backends.base import Chunk, Reply
from paropt.backends.returns import read_value
from paropt.errors import InputError, RunError
from paropt.evaluation import ERROR, NAN, Detail
from paropt.journal.kept_folders import Folders
from paropt.protocol import Array
from paropt.result import Result, Setting, Standing, Status
from paropt.result.ledger import Ledger
from paropt.scheduler.loop import Scheduler
from paropt.scheduler.recorder import Recorder
from paropt.scheduler.signals import Interrupts
from paropt.solvers.registry import describe


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate, as an array of all variables and by name."""

    id: int
    x: Array
    params: dict[str, Any]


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
        output: str | None = None,
        seed: int | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        width: int = 1,
        cache: bool = True,
        warm_start: str | os.PathLike[str] | None = None,
        maximize: bool = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        request = Request(objective=self.tell, **{**(minimize.__kwdefaults__ or {}), **given})
        seed = secrets.randbits(31) if request.seed is None else request.seed
        self._setting = setting = Setting(
            request.space, describe(request.solver), maximize, seed, request.width or 1
        )
        self._output, self._desk = output, _Desk(setting.width)
        self._ledger = Ledger(len(setting.space.names))
        recorder = Recorder(setting, self._ledger, Folders(None, False), None)
        self._scheduler = Scheduler(
            plan_for(request, setting, None), self._desk, recorder, Interrupts(), time.monotonic()
        )
        self._pending: dict[int, tuple[Trial, float]] = {}
        self._end: Standing | None = None

    def ask(self, count: int | None = None) -> list[Trial]:
        """The points that are ready, or at most ``count`` of them. Each is handed out once.

        There are none when the run is ``done``, or while the solver waits for ``pending`` ones.
        """
        if count is not None and not (isinstance(count, numbers.Integral) and count >= 0):
            raise InputError(f"count is {count!r}. Give a whole number of points, or None for all.")
        ready, trials = self._desk.ready, list[Trial]()
        if not self.done:
            while ready and len(trials) != count:
                id, x = ready.popleft()
                trials.append(Trial(id, x, self._setting.space.params(x)))
                self._pending[id] = trials[-1], time.time()
        return trials

    def tell(self, trial: Trial | int, value: Any) -> None:
        """Takes a trial or its ``id``, and what an objective would return. NaN is a failure."""
        number, outputs = read_value(value, self._output)
        if math.isfinite(number):
            self._answer(trial, self._setting.sign * number, Detail(outputs=outputs))
        else:
            self._answer(trial, math.inf, Detail(NAN, f"The value told was {number}.", outputs))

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
        standing = self._scheduler.standing(*((end.status, end.message) if end else ()))
        return self._setting.result(self._ledger, standing)

    def _answer(self, trial: Trial | int, value: float, detail: Detail) -> None:
        id = trial.id if isinstance(trial, Trial) else trial
        if not isinstance(id, numbers.Integral):
            raise InputError(f"The trial is a {type(id).__name__}. Give one from ask(), or its id.")
        entry = self._pending.pop(int(id), None)
        if entry is None:
            raise InputError(
                f"Trial {id} is not pending: it has its answer already, or ask() never gave it."
            )
        outcome = (value, entry[1], max(0.0, time.time() - entry[1]), detail)
        self._desk.replies.append(Reply("caller", [int(id)], [outcome]))

    def _advance(self) -> None:
        """Runs the scheduler until it needs the caller. After the end it only records answers."""
        if self._end is not None and self._end.status != Status.TARGET:
            return
        try:
            self._end = self._scheduler.run()
            check_found(self._ledger, self._end)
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

    def __init__(self, width: int) -> None:
        self.planned = self.workers = width
        self.ready: deque[tuple[int, Array]] = deque()
        self.replies: deque[Reply] = deque()

    def submit(self, chunk: Chunk) -> None:
        self.ready.extend(zip(chunk.ids, chunk.x, strict=True))

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        if timeout and not self.replies:
            raise _CallersTurn
        return [self.replies.popleft() for _ in range(len(self.replies))]

    def close(self) -> None:
        """It holds nothing to free."""
