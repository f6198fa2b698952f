"""The scheduler's loop, and every reason for which a run stops.

Each turn of ``Scheduler.run`` steps the strands that are ready, checks whether the run has to stop,
and exchanges points and outcomes with the back end. When no point is queued or running, the loop
divides the budget again, begins a new leg, or ends the run.

An equality at zero has a default tolerance that follows from the *size* of its output. The loop
checks these sizes as the run goes on, and begins a new leg with smaller sizes if they were too
large.
"""

from __future__ import annotations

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
from paropt.scheduler.budget import Budget, Cache
from paropt.scheduler.confirmation import Confirmations, Stop, confirming_search, verdict
from paropt.scheduler.dispatch import Dispatcher, Recorder
from paropt.scheduler.legs import next_leg, unfinished_points
from paropt.scheduler.probation import Probation
from paropt.scheduler.signals import Interrupts
from paropt.scheduler.stepper import Stall, Stepper
from paropt.scheduler.strand import Streams

_TICK = 0.1
"""The loop looks at the clock, the signals and the display at least this often, in seconds."""

_TOLERANCE_CHECK_GROWTH = 1.1
"""The default tolerances are checked whenever the number of points has grown by this factor, so
that all checks together cost little.
"""

_SEPARATION = 1e-3
"""Minima within this fraction of the box count as one, unless the solver gives a separation."""

_NORMAL_ENDS = (Status.CONVERGED, Status.MAX_EVALS, Status.MAX_TIME)
_SEES_NO_LIMITS = (
    " This solver sees only the points' rank, so it may stop where it meets a limit, short of the "
    "best point along it. 'auto' follows limits."
)


@dataclass(frozen=True)
class Plan:
    """What the scheduler is to run, and when it is to stop. ``minimize`` explains the options."""

    setting: Setting
    search: Callable[[Problem, np.random.Generator], Search[Any]]
    restarted_search: Callable[[Problem, np.random.Generator], Search[Any]]
    """The search of a later leg. It starts from the best point, and so has no warm start."""

    problem: Callable[[Leg, Ledger], Problem]
    """Returns the problem that the solver sees in a leg."""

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
    """Runs one call's part of a run. ``max_time`` counts from the monotonic time ``began``."""

    def __init__(
        self, plan: Plan, backend: Backend, recorder: Recorder, interrupts: Interrupts, began: float
    ) -> None:
        self._plan, self._backend, self._recorder = plan, backend, recorder
        self._interrupts, self._began = interrupts, began
        self._ledger, self._journal, setting = recorder.ledger, recorder.journal, plan.setting
        self._resumed = len(self._ledger.timed)
        self._dispatcher = Dispatcher(backend, recorder, interrupts, plan.retries, plan.vectorized)
        self.in_flight = self._dispatcher.in_flight
        given = None if plan.budget_is_default else plan.max_evals
        self._probation = Probation(
            self._ledger,
            setting,
            given,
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
            self._most_points, self._under_way = 0, []  # The budget has no room to finish them.
        if self._under_way:
            self._dispatcher.enqueue(self._under_way)
        self._confirmations: Confirmations | None = None
        leg = self._journal.leg if self._journal else Leg()
        if setting.goal.noisy:
            limits = self._most_points, self._target, plan.stall
            self._confirmations = Confirmations(self._ledger, setting.width, *limits)
        if self._confirmations is not None and not leg.replicates:
            # The journal keeps what the solver is told, so a larger budget does not spoil a replay.
            self._start(replace(leg, replicates=max(1, self._confirmations.planned)))
        else:
            self._begin(leg)

    def run(self) -> Standing:
        """Runs until there is a reason to stop, and returns how the run stands then."""
        stop: Stop | None = None
        while stop is None:
            self._probation.check_usable(self._dispatcher.is_idle)
            self._run_solver()
            self._leave_time_to_confirm()
            stop = self._reason_to_stop()
            if stop is None and self._dispatcher.is_idle:
                stop = self._when_idle()
                if stop is not None and self._confirmations is not None:
                    stop = self._confirm(self._confirmations, *stop)
            elif stop is None:
                self._show()
                self.exchange(max(0.0, min(_TICK, self._deadline - time.monotonic())))
        self._dispatcher.gather()
        status, message = stop
        if status == Status.MAX_TIME and (sizes := self._smaller_sizes()):
            self._tighten(sizes)
        ledger = self._ledger
        is_infeasible = ledger.best is not None and not ledger.goal.is_feasible(ledger.best_value)
        if is_infeasible and status in _NORMAL_ENDS and self._confirmations is None:
            return self.standing(Status.INFEASIBLE, f"No point met every limit. {message}")
        return self.standing(status, message)

    def exchange(self, timeout: float) -> None:
        """Sends queued points to the back end, and records what comes back. Steps no solver."""
        self._stepper.deliver(self._dispatcher.exchange(timeout))
        if self._probation.held and self._ledger.best is not None:
            self._probation.release()

    def standing(self, status: Status = Status.RUNNING, message: str = "Running.") -> Standing:
        """Returns the part of the ``Result`` that the ledger does not hold, as it is now."""
        stepper, utilization = self._stepper, self._dispatcher.utilization()
        if utilization is None:
            utilization = self._journal.utilization if self._journal else 0.0
        is_replayed = not stepper.budget.to_replay
        converged = status == Status.CONVERGED and not stepper.has_stalled
        earlier = self._leg.minima if is_replayed else self._stored_minima
        minima = _distinct_minima(stepper.problem, self._ledger, converged, earlier)
        is_final = status != Status.RUNNING
        found = (
            self._confirmations.recommendation(self._leg, is_final) if self._confirmations else None
        )
        if found is not None:  # The minima that a search notes under noise are lucky draws.
            point = found.point
            is_settled = self._plan.target is None or status == Status.TARGET
            x = self._ledger.point(point.row)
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

    def progress(self, standing: Standing) -> Progress:
        plan, busy, workers = self._plan, self._dispatcher.busy, self._backend.workers
        result = plan.setting.result(self._ledger, standing)
        elapsed = time.monotonic() - self._began
        return Progress(
            result, elapsed, self._resumed, busy, workers, plan.max_evals, plan.max_time
        )

    def _next_search(self) -> Leg:
        """Returns the leg of a search that would begin now, from the best point."""
        leg, rounds = self._leg, self._earlier_rounds + self._stepper.rounds
        leg = next_leg(
            self._ledger, leg.ticket, (), leg.sizes, rounds if leg.is_repeatable else None
        )
        if self._confirmations is None:
            return leg
        return replace(
            leg, replicates=max(1, self._confirmations.planned), failed_tests=self._leg.failed_tests
        )

    def _start(self, leg: Leg) -> None:
        """Begins a new leg, and records it in the journal."""
        if self._journal is not None:
            self._journal.restart(leg)
        self._begin(leg)

    def _begin(self, leg: Leg) -> None:
        """Starts the solver of a leg. The leg is new, or is a stored leg that will be replayed."""
        plan, setting = self._plan, self._plan.setting
        ledger, self._leg = self._ledger, leg
        under_way = [point for point in self._under_way if point.answer is None]
        search, most = plan.restarted_search if leg.ticket else plan.search, self._most_points
        if leg.ending is not None:
            search = confirming_search(leg)
        elif most and self._confirmations is not None:
            most -= self._confirmations.planned
        self._recorder.folders.confirms_from(leg.ticket if leg.ending else None)
        budget = Budget(most, self._recorder, Cache(plan.cache), under_way, leg.ticket)
        self._stepper = Stepper(
            search,
            plan.problem(leg, ledger),
            Streams(np.random.PCG64([setting.seed, leg.ticket] if leg.ticket else setting.seed)),
            ledger,
            budget,
            self._probation.admit,
            Stall(ledger, plan.stall) if plan.stall and leg.ending is None else None,
            self._may_go_on,
        )
        self._earlier_rounds = leg.rounds or -(-budget.used // setting.width)
        self._reported_deliveries = 0
        self._next_check, self._tighter_sizes, self._is_winding_down = 0.0, Sizes(), False

    @property
    def _nit(self) -> int:
        if self._leg.ending is not None:
            return self._leg.ending.nit
        iterations = self._stepper.problem.notes.iterations
        return self._stepper.steps if iterations is None else int(iterations)

    def _may_go_on(self) -> bool:
        """Checks the default tolerances and a noisy target, at moments that timing cannot move.

        After a ``False`` the solver is not stepped again, and ``_when_idle`` acts on the finding.
        """
        budget = self._stepper.budget
        if self._ledger.goal.unsized and budget.used > self._next_check:
            self._next_check = _TOLERANCE_CHECK_GROWTH * budget.used
            if not budget.to_replay:  # A replay has passed this check in the first run.
                self._tighter_sizes = self._smaller_sizes()
        if self._confirmations is not None and not self._tighter_sizes:
            problem, is_replay = self._stepper.problem, bool(budget.to_replay)
            self._confirmations.check_target(problem, self._leg, budget.used, is_replay)
            return self._confirmations.attempt is None
        return not self._tighter_sizes

    def _leave_time_to_confirm(self) -> None:
        """Ends a noisy run's search before ``max_time`` does. Running evaluations may finish."""
        max_time, left = self._plan.max_time, self._deadline - time.monotonic()
        if self._confirmations is None or max_time is None or self._leg.ending is not None:
            return
        if self._is_winding_down or self._confirmations.is_due(
            left, max_time, self._backend.workers
        ):
            self._is_winding_down = True
            self._dispatcher.drop_queued()

    def _confirm(self, confirmations: Confirmations, status: Status, message: str) -> Stop | None:
        """Begins the next leg of a noisy run after one has ended, or returns the run's end."""
        leg, problem = self._leg, self._stepper.problem
        if self._ledger.best is None or (leg.ending and status != Status.CONVERGED):
            return status, message
        with _OneBlasThread():
            if leg.ending is not None:
                following = confirmations.after_confirmation(leg, self._next_search(), problem)
            else:
                ending, left = Ending(status, message, self._nit), self._deadline - time.monotonic()
                following = confirmations.after_search(
                    self._next_search(), problem, ending, left, self._backend.workers
                )
        if not isinstance(following, Leg):
            return following
        self._start(following)
        return None

    def _smaller_sizes(self, if_in_doubt: bool = False) -> Sizes:
        """Returns smaller sizes for the equalities whose default tolerance has proved too loose."""
        if not self._ledger.goal.unsized or self._leg.ending is not None:
            return {}
        known = cast(Known | None, self._stepper.problem.known)
        return smaller_sizes(self._ledger, known, if_in_doubt)

    def _tighten(self, sizes: Sizes) -> None:
        """Judges all points again with these sizes, and begins a new leg from the best."""
        sizes, self._stored_minima = self._leg.sizes | sizes, ()  # The minima no longer hold.
        self._ledger.use_sizes(sizes)
        self._start(replace(self._next_search(), sizes=sizes))
        self._recorder.folders.rank_again()

    def _run_solver(self) -> None:
        """Steps every strand that can go on. A replay happens here, all at once."""
        stepper = self._stepper
        if not stepper.is_ready or self._is_winding_down:
            return
        with _OneBlasThread():
            while stepper.is_ready and not self._interrupts.caught:
                try:
                    stepper.step()
                except KeyboardInterrupt:  # A second Ctrl-C must not lose the finished points.
                    self._dispatcher.gather()
                    raise
                self._show()

    def _reason_to_stop(self) -> Stop | None:
        """Returns a reason to stop at once, even if points are under way."""
        plan = self._plan
        if self._journal is not None and self._journal.failure is not None:
            return Status.FAILED, self._journal.failure
        if plan.callback is not None and self._stepper.deliveries > self._reported_deliveries:
            self._reported_deliveries = self._stepper.deliveries
            if self._callback_stops(plan.callback):
                return Status.STOPPED, "The callback stopped the run."
        is_reached = self._ledger.best_value <= self._target and self._confirmations is None
        if is_reached and not (self._tighter_sizes or self._smaller_sizes(if_in_doubt=True)):
            return Status.TARGET, f"The target of {plan.target:g} was reached."
        if self._interrupts.caught:
            return Status.INTERRUPTED, f"The run was interrupted by {self._interrupts.caught}."
        if time.monotonic() >= self._deadline and not self._dispatcher.is_idle:
            return self._out_of_time()
        return None

    def _out_of_time(self) -> Stop:
        return Status.MAX_TIME, f"The time limit of {self._plan.max_time:g} s was reached."

    def _when_idle(self) -> Stop | None:
        """Ends the run, or gives it something to do, when no point is queued or running."""
        stepper, plan = self._stepper, self._plan
        if self._probation.held:
            return None if self._probation.extend() else (Status.FAILED, "Every point failed.")
        if stepper.budget.has_diverged:
            replayed = stepper.budget.used * plan.setting.goal.cases.per_point
            warn(
                f"The replay diverged from the journal after {replayed} evaluations: "
                "the solver, its width or a numerical library has changed. All "
                f"{len(self._ledger.timed)} records are kept, and the solver goes on from them."
            )
            self._start(replace(self._next_search(), minima=self._stored_minima, rounds=None))
        elif sizes := self._tighter_sizes or self._smaller_sizes():
            self._tighten(sizes)
        elif self._confirmations is not None and self._confirmations.attempt is not None:
            return Status.TARGET, "The target seemed to be reached."
        elif stepper.end_message is not None:
            return Status.CONVERGED, stepper.end_message + self._caveat()
        elif self._is_winding_down:
            return self._out_of_time()
        elif stepper.starved and stepper.budget.remaining:
            stepper.divide_again()
        elif stepper.starved or stepper.has_only_gradients:
            which = "default budget" if plan.budget_is_default else "budget"
            how = "" if stepper.starved else ", by as many gradients in a row"
            return Status.MAX_EVALS, f"The {which} of {plan.max_evals} evaluations is used up{how}."
        else:
            return Status.CONVERGED, "The solver only repeats points that it has evaluated."
        return None

    def _caveat(self) -> str:
        """Returns a sentence if the search's end does not show that its best point is a minimum."""
        stepper = self._stepper
        if stepper.problem.constrained and not stepper.has_seen_outputs:
            return _SEES_NO_LIMITS
        may_have_minimum = stepper.has_stalled and not (
            self._ledger.goal.is_front or self._confirmations
        )
        if may_have_minimum and not any(best.converged for best in self.standing().minima[:1]):
            return " No search had converged at the best point, so a larger stall may gain more."
        return ""

    def _callback_stops(self, callback: Callable[[Result], Any]) -> bool:
        try:
            answer = callback(self._plan.setting.result(self._ledger, self.standing()))
        except StopIteration:  # This is how a callback stops one of SciPy's solvers.
            return True
        except KeyboardInterrupt:
            if self._interrupts.caught:
                raise
            self._interrupts.caught = "KeyboardInterrupt"
            return False
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _show(self) -> None:
        """Updates the display, but so seldom that it takes at most a twentieth of the time."""
        if self._plan.watcher is not None and time.monotonic() >= self._next_display:
            began = time.monotonic()
            self._plan.watcher.update(self.progress(self.standing()))
            spent = time.monotonic() - began
            self._next_display = began + max(2 * _TICK, 20 * spent)


class _OneBlasThread:
    """Holds the driver's BLAS to one thread while a solver runs.

    A threaded product rounds differently with the number of cores, and idle BLAS threads spin on
    cores that the workers need. ``threadpoolctl.threadpool_limits`` is too slow for every batch.
    """

    def __enter__(self) -> None:
        self._earlier = []
        for library in _blas_libraries():
            if (threads := library.get_num_threads() or 1) > 1:
                self._earlier.append((library, threads))
                library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, threads in self._earlier:
            library.set_num_threads(threads)


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _distinct_minima(
    problem: Problem, ledger: Ledger, converged: bool, earlier: Sequence[Minimum]
) -> list[Minimum]:
    """Merges the minima that the solver has noted with the ``earlier`` ones of other legs.

    Both ``earlier`` and the result are in the user's coordinates and sign. The first minimum of the
    result is the run's best point.
    """
    if ledger.best is None:
        return []
    space, goal, best_x = ledger.space, ledger.goal, ledger.best_x()
    noted = list(problem.notes.minima.values())
    noted += [
        Minimum(space.to_solver(m.x), goal.sign * m.fun, m.converged, m.searches) for m in earlier
    ]
    noted = [note for note in noted if math.isfinite(note.fun) and goal.is_feasible(note.fun)]
    noted.sort(key=lambda note: (note.fun, list(note.x)))  # Strands note them in any order.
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
            kept[near[0]] = replace(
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
