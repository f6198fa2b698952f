"""When a noisy run stops searching to confirm a point, how often it runs it, and what follows.

A confirmation is a leg of the run whose solver asks for one point again and again. With the cache
off, each of these runs is an ordinary point with a seed of its own. So cases, retries, the budget,
the journal and a resume need to know nothing about them.

    search ─> confirmation ─> the end
                   ├─> search again: the target was missed, or a later call has more budget or time
                   └─> confirm a point farther inside: a limit was missed, and budget is left over
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from paropt.journal.records import Ending, Leg
from paropt.protocol import Array, Problem, Search
from paropt.result import Status
from paropt.result.ledger import Ledger
from paropt.result.means import FEWEST_RUNS, Means, Recommendation, reach
from paropt.result.result import STALLED
from paropt.solvers.recommendation import RunModel, recommendation
from paropt.text.formatting import listed, one_line

Stop = tuple[Status, str]
"""The status and the message with which a run ends."""


_RUNS_FOR_A_MEAN, _RUNS_FOR_A_TEST = (10, 8), (5, 16)
"""Each pair gives the number of confirming runs: the search's points divided by the first number,
and at least the second. A test of a limit or a target needs more runs than a mean does, since the
point has to clear it by the width of the confidence interval.
"""

_MOST_RUNS = 1000
"""More confirming runs gain little: the standard error of these is a thirtieth of the noise."""

_SMALL_BUDGET_DIVISOR = 3
"""The confirming runs take at most the budget divided by this number."""

_MOST_TESTS = 3
"""After a solver has converged, at most this many points are tested against the limits."""

_TARGET_CHECK_GROWTH = 1.25
"""The target is checked whenever the number of points has grown by this factor, so that all checks
together cost little.
"""

_TIMED_EVALUATIONS = 32
"""So many of the latest evaluations predict how long the next will take."""

_TIME_MARGIN = 1.5
"""The confirming runs are allowed their expected time multiplied by this factor."""

_MODEL_SECONDS, _SECONDS_A_POINT = 1.0, 5e-5
"""The time that the model takes to choose a point: a fixed part, and a part for each point."""

_ESTIMATE_LIFETIME = 20
"""A running estimate is reused for this many times the time that it took to compute."""

_SPENT = "The budget is used up."
_UNCONFIRMED = "The point is not confirmed, so its values are estimates."


class Confirmations:
    """Chooses the legs of a noisy run.

    ``most_points`` is the budget. ``target`` is to be minimized, and ``-inf`` is no target.
    """

    def __init__(
        self, ledger: Ledger, width: int, most_points: int | None, target: float, stall: int | None
    ) -> None:
        self._ledger, self._width, self._target, self._stall = ledger, width, target, stall
        self._most_points = math.inf if most_points is None else most_points
        self.planned = self._runs_for(most_points or 0)
        """How many runs are kept back from the budget to confirm the final point."""

        if most_points is not None:
            most = max(FEWEST_RUNS, most_points // _SMALL_BUDGET_DIVISOR)
            self.planned = min(self.planned, most) if most_points > FEWEST_RUNS else 0
        self.attempt: tuple[Array, int] | None = None
        """A point that seems to meet the target, and the number of runs that should show it."""

        self._next_check, self._is_search_over = 0.0, False
        self._shown: tuple[Recommendation | None, int, float] = (None, 0, 0.0)

    def check_target(self, problem: Problem, leg: Leg, used: int, is_replay: bool) -> None:
        """Sets ``attempt`` if a point would probably be confirmed to meet the target.

        The moments of these checks depend on the number of points ``used``, and not on timing.
        """
        if leg.ending is not None or used <= self._next_check:
            return
        ledger, self._next_check = self._ledger, _TARGET_CHECK_GROWTH * used
        runs = self._runs_for(used)
        if is_replay or ledger.best_value > self._target or used < runs:
            return
        model, most = RunModel(ledger, problem.known), max(runs, min(used, self.planned))
        x = model.recommend(most)
        for count in dict.fromkeys((runs, most)):
            margin = reach(count, leg.failed_tests) / math.sqrt(count)
            has_room = self._points_left > count + self.planned
            if has_room and self.attempt is None and model.would_pass(x, self._target, margin):
                self.attempt = x, count

    def is_due(self, seconds_left: float, max_time: float, workers: int) -> bool:
        """Whether the search has to end for the confirming runs to finish in time."""
        if self._ledger.best is None:
            return False
        (each, slowest), points = self._pace(workers), len(self._ledger)
        needed = each * self._runs_for(points) + 2 * slowest
        needed += _MODEL_SECONDS + _SECONDS_A_POINT * points
        return seconds_left < min(needed, max_time / 2)

    def after_search(
        self, following: Leg, problem: Problem, ending: Ending, seconds_left: float, workers: int
    ) -> Leg | Stop:
        """Returns the leg that confirms the search's point, or the run's end if no room is left.

        ``following`` is the leg that would go on searching. The confirming leg is made from it.
        """
        ledger, (x, runs), self.attempt = self._ledger, self.attempt or (None, 0), None
        self._is_search_over = ending.status != Status.TARGET
        if x is None:
            is_spent = ending.status == Status.MAX_EVALS
            runs = self.planned if is_spent else self._runs_for(len(ledger))
            if not problem.dim and self._points_left < math.inf:  # Every variable is fixed.
                runs = int(self._points_left)
            x = problem.notes.recommended
        each, slowest = self._pace(workers)
        in_time = max((seconds_left - slowest) / each, workers / ledger.goal.cases.per_point)
        runs = int(min(runs, self._points_left, max(in_time, FEWEST_RUNS)))
        if runs < FEWEST_RUNS or (seconds_left <= 0 and self._is_search_over):
            return ending.status, ending.message
        if x is None or (problem.known is not None and problem.known(x[None]).values[0]):
            x = RunModel(ledger, problem.known).recommend(runs)
        start, ending = ledger.space.to_user(x[None])[0], replace(ending, stall=self._stall)
        return replace(following, start=start, replicates=runs, ending=ending)

    def after_confirmation(self, leg: Leg, following: Leg, problem: Problem) -> Leg | Stop:
        """Returns the leg that comes after the confirming ``leg``, or else the run's end.

        ``following`` is the leg that would go on searching.
        """
        ending, means = leg.ending, leg.confirmed(self._ledger)
        assert ending is not None
        if means is not None and means.confirming and not means.unmet:
            sign = self._ledger.goal.sign
            if max(sign * end for end in means.intervals[None]) <= self._target:
                return Status.TARGET, f"The target of {sign * self._target:g} was reached."
        has_failed = means is None or bool(means.unmet) or ending.status == Status.TARGET
        following = replace(
            following, start=leg.start, failed_tests=(leg.failed_tests + 1) * has_failed
        )
        stall_differs = ending.message.startswith(STALLED) and ending.stall != self._stall
        is_spent = ending.status == Status.MAX_EVALS and self._points_left <= 0
        if not (self._is_search_over or is_spent) and (
            ending.status != Status.CONVERGED or stall_differs
        ):
            if self._points_left > self.planned:
                is_repeatable = ending.status == Status.TARGET
                return replace(following, rounds=following.rounds if is_repeatable else None)
            if self._points_left > 0:
                # Too little budget is left for a new search, so the same point gets the rest.
                self._is_search_over, runs = True, leg.replicates + int(self._points_left)
                spent = replace(ending, status=Status.MAX_EVALS, message=_SPENT)
                tests = leg.failed_tests + has_failed
                return replace(leg, replicates=runs, failed_tests=tests, ending=spent, rounds=None)
            return Status.MAX_EVALS, _SPENT
        may_retry = following.failed_tests < _MOST_TESTS and self._points_left >= leg.replicates
        if has_failed and may_retry and ending.status == Status.CONVERGED:
            # A point that half as many runs would confirm lies farther inside.
            fewer = leg.replicates // 2**following.failed_tests
            x = RunModel(self._ledger, problem.known).recommend(fewer)
            start = self._ledger.space.to_user(x[None])[0]
            return replace(following, start=start, replicates=leg.replicates, ending=ending)
        return ending.status, ending.message

    def recommendation(self, leg: Leg, is_final: bool) -> Recommendation | None:
        """Returns the recommended point. Until the run ends it may be a moment old, since the model
        that chooses it takes time.
        """
        (shown, count, until), began = self._shown, time.monotonic()
        if is_final or shown is None or (count < len(self._ledger) and began >= until):
            shown = recommendation(self._ledger, leg.confirmed(self._ledger))
            self._shown = (
                shown,
                len(self._ledger),
                began + _ESTIMATE_LIFETIME * (time.monotonic() - began),
            )
        return shown

    @property
    def _points_left(self) -> float:
        return self._most_points - len(self._ledger)

    def _runs_for(self, points: int) -> int:
        """Returns the number of confirming runs for a search of so many points.

        The number fills whole rounds if possible.
        """
        is_tested = self._ledger.goal.limits or self._target > -math.inf
        divisor, least = _RUNS_FOR_A_TEST if is_tested else _RUNS_FOR_A_MEAN
        runs = min(points // divisor, _MOST_RUNS)
        return max(least, self._width, runs - runs % self._width)

    def _pace(self, workers: int) -> tuple[float, float]:
        """Returns the seconds that one more run adds to a confirmation, and the seconds of the
        slowest recent evaluation.
        """
        seconds = self._ledger.timed.seconds[-_TIMED_EVALUATIONS:]
        cases = self._ledger.goal.cases.per_point
        each = _TIME_MARGIN * sum(seconds) / len(seconds) * cases / max(1, workers)
        return max(each, 1e-9), max(seconds)


def confirming_search(leg: Leg) -> Callable[[Problem, np.random.Generator], Search[None]]:
    """Returns the solver of a confirming leg. It asks for the leg's start again and again."""

    def search(problem: Problem, rng: np.random.Generator) -> Search[None]:
        yield np.tile(problem.x0, (leg.replicates, 1))

    return search


def verdict(point: Means, leg: Leg, ledger: Ledger, status: Status, message: str) -> Stop:
    """Returns a noisy run's status, and a message that says whether its point is confirmed."""
    if status == Status.RUNNING or _UNCONFIRMED in message:
        return status, message
    if not point.confirming:
        rows = leg.confirming_rows(ledger)
        if rows and len(rows) >= leg.replicates:
            failed = sum(row in ledger.errors for row in rows)
            message += f" Of the {len(rows):,} confirming runs, {failed:,} failed."
        return status, f"{message} {_UNCONFIRMED}"
    if not point.unmet or status not in (Status.CONVERGED, Status.MAX_EVALS, Status.MAX_TIME):
        return status, message
    limits = [ledger.goal.limits[name] for name in point.unmet]
    if any(limit.equal.any() and limit.tolerance is None for limit in limits):
        message += " An equality on a random output needs a tolerance."
    return Status.INFEASIBLE, (
        f"The {len(point.confirming):,} confirming runs do not show with 95 % confidence that the "
        f"mean of {listed([one_line(name) for name in point.unmet])} meets its limit. {message}"
    )
