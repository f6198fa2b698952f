"""``AskTell``, which offers any solver to people who run their own evaluations.

It is the scheduler of ``minimize`` with the caller as its back end, so both give the same history.
Every trial and every answer goes to the journal before the call returns. Without a run folder, the
journal is kept in memory.

``add``, ``retract`` and ``params=`` make the solver *outdated*, since they give it something that
it did not ask for. An outdated solver is not stepped again, and a new one starts from all that the
journal holds. A synchronous run first waits for its pending trials, so that the new solver knows
their values too. An asynchronous run does not wait. It starts the solver once more only if one of
those trials turns out to be the best.
"""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import threading
import time
import traceback
import weakref
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from paropt.api.assembly import Run
from paropt.api.request import Request
from paropt.backends.base import Chunk, Job, Reply
from paropt.backends.evaluator import judged
from paropt.errors import InputError, ObjectiveError, RunError
from paropt.evaluation import ADDED, CALLER, ERROR, NAN, Detail, Outcome
from paropt.journal.reader import valid_evaluations
from paropt.journal.records import Asked
from paropt.protocol import Array
from paropt.result import Result, Standing, Status
from paropt.scheduler.dispatch import Point, Share
from paropt.scheduler.legs import last_ticket
from paropt.scheduler.signals import Interrupts
from paropt.space.bounds import read_point
from paropt.text.arguments import is_number, whole
from paropt.text.formatting import encodable, listed

_ROUNDING = 1e-14
"""Settings within this relative distance count as the same, since the solver's exp(log(x)) may
differ so much from x.
"""

_CLOSERS: dict[tuple[int, Path], weakref.finalize[Any, Any]] = {}
"""The function that closes each open study, by this process's id and the study's run folder."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate, as an array of all variables and by name."""

    id: int
    x: Array
    params: dict[str, Any]
    case: Any = None
    """With cases, each case of a point is a trial of its own. This is the case that an objective
    would get.
    """

    case_name: str | None = None


class AskTell:
    """Hands out points and takes their values, in any order. ``minimize`` explains the arguments.

    With ``run_dir``, the same call takes the study up again, with its ``pending`` trials. Another
    process is refused while this study is open. In the same process, the later study closes the
    earlier one. Every method may be called from any thread.
    """

    _end: Standing | None
    _is_outdated: bool
    _last_ticket: int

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
        loss: str = "linear",
        f_scale: float = 1.0,
        absolute_sigma: bool = False,
        seed: int | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        stall: int | None = None,
        width: int | None = None,
        asynchronous: bool = False,
        cache: bool = True,
        noisy: bool = False,
        warm_start: str | os.PathLike[str] | None = None,
        maximize: bool = False,
        run_dir: str | os.PathLike[str] | None = None,
        fresh: bool = False,
        accept_changes: bool = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._backend, self._lock = _CallerBackend(), threading.RLock()
        request = Request(_measured_by_caller, backend=self._backend, **given)
        place = request.run_dir and (os.getpid(), request.run_dir.resolve())
        if place in _CLOSERS:
            _CLOSERS.pop(place)()
        with contextlib.ExitStack() as exits:
            self._run = run = Run(request, exits, Interrupts(), always_journal=True)
            self._closer = weakref.finalize(self, _close, exits.pop_all(), os.getpid())
        if place:
            _CLOSERS[place] = self._closer
        assert run.journal is not None
        self._journal, self._backend.workers = run.journal, run.setting.width
        self._pending = {id: (self._trial(id, asked), asked) for id, asked in run.asked.items()}
        self._ready: deque[tuple[int, Asked]] = deque()
        self._begin()

    def ask(self, count: int | None = None) -> list[Trial]:
        """Returns the trials that are ready, or at most ``count`` of them. Each is handed out once.

        The list is empty when the run is ``done``, or while the solver waits for ``pending``
        trials.
        """
        most = math.inf if count is None else whole("count", count, 0)
        with self._transaction():
            if self.done:
                return []
            setting = self._run.setting
            if setting.asynchronous and self._has_earlier_trials():
                most = min(most, setting.width * setting.goal.cases.per_point - len(self._pending))
            taken = (self._ready.popleft() for _ in range(int(min(most, len(self._ready)))))
            return self._hand_out({id: each._replace(start=time.time()) for id, each in taken})

    def tell(self, trial: Trial | int, value: Any, params: Any = None) -> None:
        """Takes a trial or its ``id``, and what an objective would return. NaN is a failure.

        ``params`` are the settings that were really used, of some or all of the variables.
        """
        with self._transaction():
            id, asked = self._pending_trial(trial)
            # Another case's ``params`` may have moved the point since this trial was handed out.
            x = trial.x if isinstance(trial, Trial) and trial.case_name else np.frombuffer(asked.x)
            if params is not None:
                used = read_point(self._run.job.space, params, x)
                x = x if np.allclose(used, x, rtol=_ROUNDING, atol=0) else used
            elif (
                isinstance(trial, Trial)
                and not trial.case_name
                and trial.params != self._pending[id][0].params
            ):
                raise InputError(
                    f"Trial {id} of this study has other settings than the trial that was given, "
                    "which may be of another study. Give the settings that were used as params."
                )
            outcome = self._outcome(x, value, asked.case, asked.start)
            if x.tobytes() != asked.x:
                self._move(id, x.tobytes())
            self._answer(id, outcome)

    def fail(self, trial: Trial | int, reason: object = "The evaluation failed.") -> None:
        """Records that a trial has no value. ``reason`` is a text or an exception."""
        if isinstance(reason, BaseException):
            reason = "".join(traceback.format_exception(reason)).rstrip()
        with self._transaction():
            id, asked = self._pending_trial(trial)
            seconds = max(0.0, time.time() - asked.start)
            self._answer(
                id, (math.inf, asked.start, seconds, Detail(ERROR, encodable(str(reason))))
            )

    def add(self, params: Any, value: Any) -> int:
        """Records a point that was never asked for, and returns its id. It counts in ``max_evals``.

        With cases, ``value`` is a dict from a case's name to its value, or a list in their order.
        A case that the dict lacks is asked for later.
        """
        with self._transaction():
            run, cases = self._run, self._run.job.goal.cases
            x, values = read_point(run.job.space, params), self._by_case(value)
            outcomes = {case: self._outcome(x, each, case, time.time()) for case, each in values}
            ticket = self._last_ticket = self._last_ticket + 1
            self._mark_outdated()
            for case, outcome in outcomes.items():
                place = Asked(ticket, ticket, x.tobytes(), case, outcome[1])
                self._record(ticket * cases.per_point + case, place, outcome, ADDED)
            return ticket * cases.per_point + min(outcomes)

    def retract(self, id: Trial | int) -> None:
        """Withdraws the value or the failure of a trial, or a point that ``add`` recorded.

        The point leaves the history and the budget. With cases, a trial is one case of a point,
        and that case is asked for again.
        """
        with self._transaction():
            id, leg = _id_of(id), self._journal.leg
            records = {each["id"]: each for each in valid_evaluations(self._journal.source)}
            if id not in records:
                why = "is still pending" if id in self._pending else "is unknown, or was retracted"
                raise InputError(f"Trial {id} has no value to retract: it {why}.")
            own, ids = records[id], [id]
            if own["worker"] == ADDED:  # All cases that were added with this one go with it.
                added = (each for each in records.values() if each["worker"] == ADDED)
                ids = [each["id"] for each in added if each["order"] == own["order"]]
            # A noisy study's other confirming runs still hold, so only this one is asked for again.
            is_confirming = leg.ending is not None and own["order"] >= leg.ticket
            self._journal.retract(ids)
            self._restart(same_leg=is_confirming and not self._is_outdated)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were handed out and have no answer yet."""
        with self._lock:
            return [trial for trial, _ in self._pending.values()]

    @property
    def done(self) -> bool:
        """Whether the run has ended. ``result().status`` says why."""
        with self._lock:
            self._advance()
            return self._end is not None

    def result(self) -> Result:
        """Returns the result so far. It may be called at any moment."""
        with self._lock:
            end = self._end if self.done else None
            standing = self._run.scheduler.standing(*((end.status, end.message) if end else ()))
            repeatable = standing.repeatable and not self._is_outdated
            return self._run.setting.result(
                self._run.ledger, replace(standing, repeatable=repeatable)
            )

    def close(self) -> None:
        """Frees the run folder for another process. The end of this process does that too."""
        with self._lock:
            self._closer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        """Guards a call that changes the study, and raises unless its records reach the disk."""
        with self._lock:
            if not self._closer.alive:
                raise InputError(
                    "This AskTell is closed, or a later one has taken its run folder over. Use "
                    "that one, or make the study again."
                )
            if self._journal.failure is None:
                yield
                self._journal.sync()
            if self._journal.failure is not None:
                raise RunError(self._journal.failure)

    # Trials and their answers.

    def _trial(self, id: int, asked: Asked) -> Trial:
        job, x = self._run.job, np.frombuffer(asked.x)
        which = (job.cases[asked.case], job.goal.cases.names[asked.case]) if job.cases else ()
        return Trial(id, x, job.space.params(x), *which)

    def _hand_out(self, trials: dict[int, Asked]) -> list[Trial]:
        """Records these trials as pending, in the journal too, and returns them."""
        self._journal.asked(trials)
        self._pending |= {id: (self._trial(id, asked), asked) for id, asked in trials.items()}
        return [self._pending[id][0] for id in trials]

    def _pending_trial(self, trial: Trial | int) -> tuple[int, Asked]:
        if (id := _id_of(trial)) not in self._pending:
            raise InputError(
                f"Trial {id} is not pending: it has had its answer, or ask() never gave it. To "
                "correct a value, retract() it and add() the right one."
            )
        return id, self._pending[id][1]

    def _by_case(self, value: Any) -> list[tuple[int, Any]]:
        """Splits the value that ``add`` was given into pairs of a case's index and its value."""
        cases = self._run.job.goal.cases
        if not cases:
            return [(0, value)]
        if isinstance(value, Mapping) and value and all(str(key) in cases.index for key in value):
            return [(cases.index[str(name)], each) for name, each in value.items()]
        if isinstance(value, list | tuple | np.ndarray) and len(value) == len(cases):
            return list(enumerate(value))
        raise InputError(
            f"The study has the cases {listed(cases.names)}. Give add() a dict from a case's name "
            "to its value, or a list with a value for each case."
        )

    def _outcome(self, x: Array, value: Any, case: int, start: float) -> Outcome:
        """Judges a value as a worker would. A value that the goal cannot use is an error."""
        rank, detail = judged(self._run.job, x, value, case)
        if is_number(value) and not math.isfinite(value):
            # A bare NaN is a failure, even if the goal expects named outputs.
            rank, detail = math.inf, Detail(NAN, f"The objective returned {value}.")
        if detail is not None and detail.unusable:
            raise ObjectiveError(detail.error)
        return rank, start, max(0.0, time.time() - start), detail

    def _move(self, id: int, x: bytes) -> None:
        """Gives the trial's point other settings. All cases of a point share them."""
        point = self._pending[id][1].point
        if (told := self._run.ledger.evaluations.unfinished.get(point)) and told.parts:
            params = self._run.job.space.params(np.frombuffer(told.x))
            raise InputError(
                f"Another case of trial {id}'s point ran at {params}, and a point's cases share "
                "their settings. Give those as params, or record this value with add()."
            )
        self._mark_outdated()
        pending = self._pending.items()
        self._hand_out({i: each._replace(x=x) for i, (_, each) in pending if each.point == point})
        if self._run.job.cases:
            self._restart()  # The cases that are yet to be handed out move too.

    def _answer(self, id: int, outcome: Outcome) -> None:
        """Gives a trial's outcome to the solver that waits for it, or else only records it."""
        run, (_, asked) = self._run, self._pending.pop(id)
        if self._is_outdated:
            self._mark_outdated()
        if not self._is_outdated and id in run.scheduler.in_flight:
            self._backend.replies.append(Reply(CALLER, [id], [outcome]))
            run.scheduler.exchange(0.0)
        else:
            self._record(id, asked, outcome, CALLER)
        is_best = run.ledger.best is not None and run.ledger.id[run.ledger.best] == asked.point
        if asked.ticket < self._journal.leg.ticket and (is_best or not run.setting.asynchronous):
            self._mark_outdated()
        if self._end is not None and self._end.status != Status.FAILED:
            self._end = None  # The run ends again, with this answer in its record.

    def _record(self, id: int, asked: Asked, outcome: Outcome, worker: str) -> None:
        """Records an answer that no solver waits for."""
        point = Point(asked.point, asked.ticket, asked.x)
        if self._run.job.cases:
            point = Share(id, asked.ticket, asked.x, whole=point, case=asked.case)
        self._run.recorder.record([point], [outcome], worker)

    # The solver.

    def _mark_outdated(self) -> None:
        self._journal.outdated()
        self._is_outdated, self._end = True, None

    def _restart(self, same_leg: bool = False) -> None:
        self._run.restart(same_leg)
        self._begin()

    def _begin(self) -> None:
        """Resets this object's state for a scheduler that has just been made."""
        self._end = None
        self._is_outdated = self._has_earlier_trials() and not self._run.setting.asynchronous
        self._last_ticket = last_ticket(self._run.ledger, self._journal.leg.ticket - 1)
        self._ready.clear()
        self._run.scheduler.exchange(0.0)
        self._take_submitted()

    def _has_earlier_trials(self) -> bool:
        """Whether trials are pending that the present solver did not ask for."""
        return any(each.ticket < self._journal.leg.ticket for _, each in self._pending.values())

    def _take_submitted(self) -> None:
        """Makes trials of the points that the scheduler has submitted, ready for ``ask``."""
        while self._backend.submitted:
            point = self._run.scheduler.in_flight.get(id := self._backend.submitted.popleft())
            if point is not None and id not in self._pending:
                whole, case = (point.whole, point.case) if isinstance(point, Share) else (point, 0)
                self._ready.append((id, Asked(whole.id, whole.ticket, point.x, case, 0.0)))
                self._last_ticket = max(self._last_ticket, whole.ticket)

    def _advance(self) -> None:
        """Runs the scheduler until it needs the caller, or the run ends."""
        if self._end is not None or not self._closer.alive:
            return
        if self._is_outdated and (self._run.setting.asynchronous or not self._pending):
            self._restart()
        if self._is_outdated:
            return
        try:
            self._end = self._run.scheduler.run()
            self._run.check_found(self._end)
        except _CallersTurn:
            pass
        except Exception as error:
            nothing_found = self._end is not None and isinstance(error, RunError)
            self._end = self._run.scheduler.standing(Status.FAILED, str(error) or repr(error))
            if not nothing_found:
                raise
        except BaseException:  # Ctrl-C has ended the solver's generator.
            self._mark_outdated()
            raise
        finally:
            self._take_submitted()
            if self._end is not None:
                self._run.record_end(self._end)


def _id_of(trial: Trial | int) -> int:
    id = trial.id if isinstance(trial, Trial) else trial
    if not isinstance(id, numbers.Integral) or isinstance(id, bool):
        raise InputError(f"The trial is a {type(id).__name__}. Give one from ask(), or its id.")
    return int(id)


def _close(exits: contextlib.ExitStack, pid: int) -> None:
    if pid == os.getpid():  # A forked child must leave its parent's lock alone.
        exits.close()


def _measured_by_caller(*point: Any) -> None:
    """Stands in for the objective. It is never called, but a resume compares its name."""


class _CallersTurn(Exception):
    """Leaves the scheduler's loop where it would wait. Its next ``run`` goes on from there."""


class _CallerBackend:
    """The back end of an ``AskTell``. It collects the submitted points and the caller's answers.

    It always has a free worker, and asks for chunks of one point, so the scheduler submits every
    point at once and on its own.
    """

    chunk_seconds, inline, free = 0.0, False, 1

    def __init__(self) -> None:
        self.planned = self.workers = 1
        self.submitted: deque[int] = deque()
        self.replies: deque[Reply] = deque()

    def open(self, job: Job, workers: int | None) -> _CallerBackend:
        return self

    def submit(self, chunk: Chunk) -> None:
        self.submitted.extend(chunk.ids)

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        if timeout and not self.replies:
            raise _CallersTurn
        return [self.replies.popleft() for _ in range(len(self.replies))]

    def close(self) -> None:
        """It holds nothing to free."""
