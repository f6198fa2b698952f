"""The scheduler's loop, and every reason for which it stops."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from paropt.backends.base import Backend
from paropt.errors import warn
from paropt.goal.known import Known
from paropt.goal.limits import Sizes
from paropt.journal.records import Ending, Leg
from paropt.protocol import Minimum, Problem, Search
from paropt.result import Progress, Result, Setting, Standing, Status, Watcher
from paropt.result.equalities import smaller_sizes
from paropt.result.ledger import Ledger
from paropt.scheduler.budget import Budget, Cache, Replay
from paropt.scheduler.confirmation import Confirmations, Stop, repeating, verdict
from paropt.scheduler.dispatch import Dispatcher, Recorder
from paropt.scheduler.legs import next_leg, unfinished_points
from paropt.scheduler.probation import Probation, patience
from paropt.scheduler.signals import Interrupts
from paropt.scheduler.stepper import Stall, Stepper
from paropt.scheduler.strand import Streams

_TICK = 0.1  # seconds between looks at the clock, the signals and the display
_CHECK_AFTER = (
    1.1  # times the points at the last check of the tolerances, so all checks cost little
)
_OWN_ENDS = (Status.CONVERGED, Status.MAX_EVALS, Status.MAX_TIME)
_BLIND_TO_LIMITS = (
    " This solver sees only the points' rank, so it may stop where it meets a limit, short of the "
    "best point along it. 'auto' follows limits."
)


@dataclass(frozen=True)
class Plan:
    """What to run, and how far."""

    setting: Setting
    search: Callable[[Problem, np.random.Generator], Search[Any]]
    restarted_search: Callable[[Problem, np.random.Generator], Search[Any]]
    """For a later leg, which starts from the best point whatever a warm start says."""

    problem: Callable[[Leg, Ledger], Problem]
    """What the solver sees in a leg."""

    vectorized: bool = False
    cache: bool = True
    retries: int = 0
    max_evals: int | None = None
    budget_is_default: bool = False
    max_time: float | None = None
    target: float | None = None
    stall: int | None = None
    callback: Callable[[Result], Any] | None = None
    watcher: Watcher | None = None


class Scheduler:
    """``began`` is the monotonic time from which ``max_time`` counts."""

    def __init__(
        self, plan: Plan, backend: Backend, recorder: Recorder, interrupts: Interrupts, began: float
    ) -> None:
        self._plan, self._backend, self._recorder = plan, backend, recorder
        self._interrupts, self._began = interrupts, began
        self._ledger, self._journal, setting = recorder.ledger, recorder.journal, plan.setting
        self._resumed = len(self._ledger.timed)
        self._dispatcher = Dispatcher(backend, recorder, interrupts, plan.retries, plan.vectorized)
        self.flying = self._dispatcher.flying
        given = None if plan.budget_is_default else plan.max_evals
        self._probation = Probation(
            self._ledger,
            lambda: patience(self._ledger, setting, given),
            plan.vectorized,
            self._dispatcher.enqueue,
        )
        self._deadline = math.inf if plan.max_time is None else began + plan.max_time
        self._target = -math.inf if plan.target is None else setting.goal.sign * plan.target
        self._next_display = 0.0
        self._stored_minima = self._journal.minima if self._journal else ()
        self._most_points = plan.max_evals and plan.max_evals // setting.goal.cases.per_point
        self._under_way = unfinished_points(self._ledger)
        if self._most_points and self._most_points < len(self._ledger) + len(self._under_way):
            self._most_points, self._under_way = 0, []  # the budget has no room to finish them
        if self._under_way:
            self._dispatcher.enqueue(self._under_way)
        self._noise: Confirmations | None = None
        leg = self._journal.leg if self._journal else Leg()
        if setting.goal.noisy:
            limits = self._most_points, self._target, plan.stall
            self._noise = Confirmations(self._ledger, setting.width, *limits)
        if self._noise is not None and not leg.replicates:
            # The journal keeps what the solver is told, so a larger budget does not spoil a replay.
            self._start(replace(leg, replicates=max(1, self._noise.planned)))
        else:
            self._begin(leg)

    def run(self) -> Standing:
        stop: Stop | None = None
        while stop is None:
            self._probation.check_usable(self._dispatcher.quiet)
            self._run_solver()
            self._leave_time_to_confirm()
            stop = self._reason_to_stop()
            if stop is None and self._dispatcher.quiet:
                stop = self._at_rest()
                if stop is not None and self._noise is not None:
                    stop = self._confirm(self._noise, *stop)
            elif stop is None:
                self._show()
                self.exchange(max(0.0, min(_TICK, self._deadline - time.monotonic())))
        self._dispatcher.gather()
        status, message = stop
        if status == Status.MAX_TIME and (sizes := self._smaller_sizes()):
            self._tighten(sizes)
        is_found = self._ledger.best is None or self._ledger.goal.is_feasible(
            self._ledger.best_value
        )
        if not is_found and status in _OWN_ENDS and self._noise is None:
            return self.standing(Status.INFEASIBLE, f"No point met every limit. {message}")
        return self.standing(status, message)

    def exchange(self, timeout: float) -> None:
        """Sends queued points to the back end, and records what comes back. Steps no solver."""
        self._stepper.deliver(self._dispatcher.exchange(timeout))
        if self._probation.held and self._ledger.best is not None:
            self._probation.release()

    def standing(self, status: Status = Status.RUNNING, message: str = "Running.") -> Standing:
        stepper, utilization = self._stepper, self._dispatcher.utilization()
        if utilization is None:
            utilization = self._journal.utilization if self._journal else 0.0
        is_replayed = not stepper.budget.replay
        converged = status == Status.CONVERGED and not stepper.has_stalled
        earlier = self._leg.minima if is_replayed else self._stored_minima
        minima = distinct_minima(stepper.problem, self._ledger, converged, earlier)
        is_final = status != Status.RUNNING
        found = self._noise.recommendation(self._leg, is_final) if self._noise else None
        if found is not None:  # The minima that a search notes under noise are lucky draws.
            point = found.point
            is_settled = self._plan.target is None or status == Status.TARGET
            [x] = self._ledger.points.take(np.array([point.row]))
            minima = [Minimum(x, float(point.objectives[0]), is_settled and bool(point.confirming))]
            status, message = verdict(point, self._leg, self._ledger, status, message)
        return Standing(
            status,
            message,
            nit=self._nit,
            rounds=self._earlier_rounds + stepper.rounds,
            utilization=utilization,
            minima=minima,
            repeatable=is_replayed and self._leg.is_repeatable,
            recommendation=found,
        )

    def _start_from_best(
        self, minima: Sequence[Minimum], sizes: Sizes, rounds: int | None = None
    ) -> None:
        """Begins a new leg. All that is stored stays, and is free to the solver."""
        self._start(replace(self._following(), minima=minima, sizes=sizes, rounds=rounds))

    def _following(self) -> Leg:
        """The leg of a search that would begin now."""
        leg, rounds = self._leg, self._earlier_rounds + self._stepper.rounds
        leg = next_leg(
            self._ledger, leg.ticket, (), leg.sizes, rounds if leg.is_repeatable else None
        )
        if self._noise is None:
            return leg
        return replace(
            leg, replicates=max(1, self._noise.planned), failed_tests=self._leg.failed_tests
        )

    def _start(self, leg: Leg) -> None:
        if self._journal is not None:
            self._journal.restart(leg)
        self._begin(leg)

    def progress(self, standing: Standing) -> Progress:
        plan, busy, workers = self._plan, self._dispatcher.busy, self._backend.workers
        result, elapsed = (
            plan.setting.result(self._ledger, standing),
            time.monotonic() - self._began,
        )
        return Progress(
            result, elapsed, self._resumed, busy, workers, plan.max_evals, plan.max_time
        )

    def _begin(self, leg: Leg) -> None:
        plan, setting = self._plan, self._plan.setting
        cache, ledger, self._leg = Cache(plan.cache), self._ledger, leg
        under_way = [point for point in self._under_way if point.answer is None]
        replay = Replay(ledger, under_way, leg.ticket, cache)
        search, most = plan.restarted_search if leg.ticket else plan.search, self._most_points
        if leg.ending is not None:
            search = repeating(leg)
        elif most and self._noise is not None:
            most -= self._noise.planned
        self._recorder.folders.confirms_from(leg.ticket if leg.ending else None)
        budget = Budget(most, self._recorder, cache, replay)
        self._stepper = Stepper(
            search,
            plan.problem(leg, ledger),
            Streams(np.random.PCG64([setting.seed, leg.ticket] if leg.ticket else setting.seed)),
            ledger,
            budget,
            leg.ticket,
            self._probation.admit,
            Stall(ledger, plan.stall) if plan.stall and leg.ending is None else None,
            self._may_go_on,
        )
        self._earlier_rounds, self._reported = leg.rounds or -(-budget.used // setting.width), 0
        self._next_check, self._found_sizes, self._is_closing = 0.0, Sizes(), False

    @property
    def _nit(self) -> int:
        if self._leg.ending is not None:
            return self._leg.ending.nit
        iterations = self._stepper.problem.notes.iterations
        return self._stepper.steps if iterations is None else int(iterations)

    def _may_go_on(self) -> bool:
        """Checks the default tolerances and a noisy target, at moments that timing does not move.

        After a ``False`` the solver is not stepped again, and ``_at_rest`` acts on the finding.
        """
        budget = self._stepper.budget
        if self._ledger.goal.unsized and budget.used > self._next_check:
            self._next_check = _CHECK_AFTER * budget.used
            if not budget.replay:  # or else this check was passed the first time
                self._found_sizes = self._smaller_sizes()
        if self._noise is not None and not self._found_sizes:
            problem, is_replay = self._stepper.problem, bool(budget.replay)
            self._noise.look_for_target(problem, self._leg, budget.used, is_replay)
            return self._noise.attempt is None
        return not self._found_sizes

    def _leave_time_to_confirm(self) -> None:
        """Ends a noisy run's search before ``max_time`` does. Running evaluations may finish."""
        max_time, left = self._plan.max_time, self._deadline - time.monotonic()
        if self._noise is None or max_time is None or self._leg.ending is not None:
            return
        if self._is_closing or self._noise.is_due(left, max_time, self._backend.workers):
            self._is_closing = True
            self._dispatcher.drop_queued()

    def _confirm(self, noise: Confirmations, status: Status, message: str) -> Stop | None:
        """A leg of a noisy run has ended. Begins the next one, or gives the run's own end."""
        leg, problem = self._leg, self._stepper.problem
        if self._ledger.best is None or (leg.ending and status != Status.CONVERGED):
            return status, message
        with OneThread():
            if leg.ending is not None:
                following = noise.after_confirmation(leg, self._following(), problem)
            else:
                ending, left = Ending(status, message, self._nit), self._deadline - time.monotonic()
                following = noise.after_search(
                    self._following(), problem, ending, left, self._backend.workers
                )
        if not isinstance(following, Leg):
            return following
        self._start(following)
        return None

    def _smaller_sizes(self, if_in_doubt: bool = False) -> Sizes:
        if not self._ledger.goal.unsized or self._leg.ending is not None:
            return {}
        known = cast(Known | None, self._stepper.problem.known)
        return smaller_sizes(self._ledger, known, if_in_doubt)

    def _tighten(self, sizes: Sizes) -> None:
        sizes, self._stored_minima = self._leg.sizes | sizes, ()  # The minima no longer hold.
        self._ledger.use_sizes(sizes)
        self._start_from_best((), sizes, self._following().rounds)
        self._recorder.folders.rank_again()

    def _run_solver(self) -> None:
        """Steps every strand that can go on. A replay happens here, all at once."""
        stepper = self._stepper
        if not stepper.ready or self._is_closing:
            return
        with OneThread():
            while stepper.ready and not self._interrupts.caught:
                try:
                    stepper.step()
                except KeyboardInterrupt:  # a second Ctrl-C; points may have finished meanwhile
                    self._dispatcher.gather()
                    raise
                self._show()

    def _reason_to_stop(self) -> Stop | None:
        plan = self._plan
        if self._journal is not None and self._journal.failure is not None:
            return Status.FAILED, self._journal.failure
        if plan.callback is not None and self._stepper.deliveries > self._reported:
            self._reported = self._stepper.deliveries
            if self._callback_stops(plan.callback):
                return Status.STOPPED, "The callback stopped the run."
        is_reached = self._ledger.best_value <= self._target and self._noise is None
        if is_reached and not (self._found_sizes or self._smaller_sizes(if_in_doubt=True)):
            return Status.TARGET, f"The target of {plan.target:g} was reached."
        if self._interrupts.caught:
            return Status.INTERRUPTED, f"The run was interrupted by {self._interrupts.caught}."
        if time.monotonic() >= self._deadline and not self._dispatcher.quiet:
            return self._out_of_time()
        return None

    def _out_of_time(self) -> Stop:
        return Status.MAX_TIME, f"The time limit of {self._plan.max_time:g} s was reached."

    def _at_rest(self) -> Stop | None:
        """Nothing is queued or running. Ends the run, or gives it something to do."""
        stepper, plan = self._stepper, self._plan
        if self._probation.held:
            return None if self._probation.extend() else (Status.FAILED, "Every point failed.")
        if stepper.diverged:
            replayed = stepper.budget.used * plan.setting.goal.cases.per_point
            warn(
                f"The replay diverged from the journal after {replayed} evaluations: "
                "the solver, its width or a numerical library has changed. All "
                f"{len(self._ledger.timed)} records are kept, and the solver goes on from them."
            )
            self._start_from_best(self._stored_minima, self._leg.sizes)
        elif sizes := self._found_sizes or self._smaller_sizes():
            self._tighten(sizes)
        elif self._noise is not None and self._noise.attempt is not None:
            return Status.TARGET, "The target seemed to be reached."
        elif stepper.ended is not None:
            return Status.CONVERGED, stepper.ended + self._doubt()
        elif self._is_closing:
            return self._out_of_time()
        elif stepper.want_budget and stepper.budget.remaining:
            stepper.share_again()
        elif stepper.want_budget or stepper.has_only_gradients:
            which = "default budget" if plan.budget_is_default else "budget"
            how = "" if stepper.want_budget else ", by as many gradients in a row"
            return Status.MAX_EVALS, f"The {which} of {plan.max_evals} evaluations is used up{how}."
        else:
            return Status.CONVERGED, "The solver only repeats points that it has evaluated."
        return None

    def _doubt(self) -> str:
        """What keeps the end of a search from showing that its best point is a minimum."""
        stepper = self._stepper
        if stepper.problem.constrained and not stepper.has_seen_outputs:
            return _BLIND_TO_LIMITS
        may_have_minimum = stepper.has_stalled and not (self._ledger.goal.is_front or self._noise)
        if may_have_minimum and not any(best.converged for best in self.standing().minima[:1]):
            return " No search had converged at the best point, so a larger stall may gain more."
        return ""

    def _callback_stops(self, callback: Callable[[Result], Any]) -> bool:
        try:
            answer = callback(self._plan.setting.result(self._ledger, self.standing()))
        except StopIteration:  # SciPy's way
            return True
        except KeyboardInterrupt:
            if self._interrupts.caught:
                raise
            self._interrupts.caught = "KeyboardInterrupt"
            return False
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _show(self) -> None:
        if self._plan.watcher is not None and time.monotonic() >= self._next_display:
            began = time.monotonic()
            self._plan.watcher.update(self.progress(self.standing()))
            spent = time.monotonic() - began
            self._next_display = began + max(2 * _TICK, 20 * spent)


class OneThread:
    """A context manager that is cheap enough to enter for every batch."""

    def __enter__(self) -> None:
        self._earlier = []
        for library in _libraries():
            if (threads := library.get_num_threads() or 1) > 1:
                self._earlier.append((library, threads))
                library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, threads in self._earlier:
            library.set_num_threads(threads)


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


_SEPARATION = 1e-3  # of the box, where the solver names none


def distinct_minima(
    problem: Problem, ledger: Ledger, converged: bool, earlier: Sequence[Minimum]
) -> list[Minimum]:
    """As the user's points and values, like the ``earlier`` ones. The first is the run's best."""
    if ledger.best is None:
        return []
    space, goal, best_x = ledger.space, ledger.goal, ledger.best_x()
    noted = list(problem.notes.minima.values())
    noted += [
        Minimum(space.to_solver(m.x), goal.sign * m.fun, m.converged, m.searches) for m in earlier
    ]
    noted = [note for note in noted if math.isfinite(note.fun) and goal.is_feasible(note.fun)]
    noted.sort(key=lambda note: (note.fun, list(note.x)))  # strands write them in any order
    is_minimum = converged and not noted and bool(goal.is_feasible(ledger.best_value))
    best = Minimum(space.to_solver(best_x), ledger.objectives[0][ledger.best], is_minimum, 0)
    separation = problem.notes.separation
    if separation is None:
        sides = problem.upper - problem.lower
        separation = _SEPARATION * np.where(np.isfinite(sides), sides, np.maximum(1, abs(best.x)))
    kept, places = [best], np.tile(best.x, (len(noted) + 1, 1))
    for note in noted:
        near = np.flatnonzero((np.abs(places[: len(kept)] - note.x) <= separation).all(axis=1))
        if len(near):
            same = kept[near[0]]
            kept[near[0]] = dataclasses.replace(
                same,
                converged=same.converged or note.converged,
                searches=same.searches + note.searches,
            )
        else:
            places[len(kept)] = note.x
            kept.append(note)
    points = [best_x, *space.to_user(places[1 : len(kept)])]
    return [
        Minimum(x, goal.sign * float(note.fun), bool(note.converged), int(note.searches))
        for x, note in zip(points, kept, strict=True)
    ]
