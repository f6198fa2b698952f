"""Holds later points back until one point has succeeded, so that a broken objective costs little.

Until then, only points with a ticket below a *cutoff* are evaluated. The order of finishing plays
no part: failures are often quick and successes slow, and whether a run gives up must not depend on
that. When all points below the cutoff have failed, their errors decide whether the cutoff moves on.
A bug fails everywhere, while a model that diverges may run somewhere else.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable

from paropt.errors import ObjectiveError, RunError
from paropt.evaluation import NAN, TIMEOUT
from paropt.goal.goal import GAPS
from paropt.result import Setting
from paropt.result.failures import headline_of
from paropt.result.ledger import Ledger
from paropt.scheduler.dispatch import Point

_FEWEST_WITH_CASES = 8
"""With cases, at least this many points are tried, since one or two could fail by bad luck."""

_BUDGET_DIVISOR = 8
"""While all points fail with the same error, the search may spend the budget divided by this
number. A model that runs in 5 % of its box needs about 100 points.
"""

_MOST_FOR_ONE_ERROR = 400
"""That search ends after this many points. They find a region of 1 % of the box 49 times in 50."""

_FEWEST_WITH_SAME_NANS = 12
"""A run gives up when the same residuals are NaN at this many points. Fewer points might all lie
beside the start.
"""

_BUG = re.compile(
    r"\b(?:Name|UnboundLocal|Type|Attribute|Import|ModuleNotFound|Syntax|Indentation|Key|"
    r"NotImplemented|Permission)Error\b|could not start|\bcode 12[67]\b"
)
_MISSING_PROGRAM = "in _execute_child\n"
"""A traceback has this frame if ``subprocess`` could not start a program."""


def _shows_bug(ledger: Ledger) -> bool:
    """Whether every failure is of a kind that no other point would avoid."""
    return all(
        row in ledger.unusable or _MISSING_PROGRAM in text or _BUG.search(headline_of(text)[0])
        for row, text in ledger.errors.items()
    )


def _has_missing_data(ledger: Ledger) -> bool:
    """Whether the same few residuals are NaN at every point, as they are where data are missing."""
    first = next(iter(ledger.errors.values())).partition("\n")[0]
    return GAPS in first and all(text.startswith(first) for text in ledger.errors.values())


def patience(ledger: Ledger, setting: Setting, max_evals: int | None) -> int:
    """Returns how many points may fail before the first success, judging by the errors so far.

    ``max_evals`` is the budget that the user gave, and never a default one.
    """
    per_point = setting.goal.cases.per_point
    usual = max(50, 2 * setting.width, 4 * len(setting.space.free))
    least = max(usual // per_point, 2 * setting.width, _FEWEST_WITH_CASES)
    if _shows_bug(ledger):
        return least
    budget = (max_evals or 0) // per_point
    causes = {headline_of(text)[1] for text in ledger.errors.values()}
    if len(causes) == 1 and not {NAN, TIMEOUT} & set(ledger.status):
        return max(least, min(budget // _BUDGET_DIVISOR, _MOST_FOR_ONE_ERROR))
    if len(causes) == 1 and setting.goal.least_squares:  # One NaN in the data fails every point.
        budget = min(budget, _MOST_FOR_ONE_ERROR)
    return max(usual, budget)


def remedy(ledger: Ledger, setting: Setting, max_evals: int | None, has_folder: bool) -> str:
    """Returns advice for the user of a run in which every point has failed."""
    if _shows_bug(ledger) or _has_missing_data(ledger):
        return "Mend the objective, and run it again."
    advice = "Mend the objective. If it runs in only a part of the bounds, narrow them"
    if patience(ledger, setting, 2**62) <= ledger.failures:
        return f"{advice}, or give a start (x0) at which it runs."
    needed = 2 * ledger.failures * setting.goal.cases.per_point
    if patience(ledger, setting, needed) <= ledger.failures:
        needed *= _BUDGET_DIVISOR
    needed = max(needed, 2 * (max_evals or 0))
    goes_on = " The run then goes on where it stopped." * has_folder
    return (
        f"{advice}, give a start (x0) at which it runs, or search for longer with a budget "
        f"(max_evals) of {needed} or more.{goes_on}"
    )


class Probation:
    """Passes new points on to ``enqueue``, or holds them back while no point has succeeded."""

    def __init__(
        self,
        ledger: Ledger,
        setting: Setting,
        max_evals: int | None,
        is_vectorized: bool,
        enqueue: Callable[[list[Point]], None],
    ) -> None:
        self._ledger, self._enqueue = ledger, enqueue
        self._patience = functools.partial(patience, ledger, setting, max_evals)
        self._is_vectorized = is_vectorized  # A batch is then one call, and is not cut.
        self._is_new = ledger.best is None
        self._cutoff = self._patience() if self._is_new else 0
        self.held: list[list[Point]] = []

    def admit(self, points: list[Point]) -> None:
        """Queues the new points of one batch, as far as the cutoff allows."""
        if self._ledger.best is None:
            early = [point for point in points if point.ticket < self._cutoff]
            if not early or (len(early) < len(points) and not self._is_vectorized):
                self.held.append([point for point in points if point.ticket >= self._cutoff])
                points = early
        if points:
            self._enqueue(points)

    def release(self) -> None:
        """Queues the held points that may now pass. After a success, all of them may."""
        held, self.held = self.held, []
        for points in held:
            self.admit(points)

    def check_usable(self, is_idle: bool) -> None:
        """Raises an error if the objective returns something that the goal cannot use.

        That ends the run if it happens at the very first point, or if no point has succeeded when
        the workers fall idle.
        """
        ledger = self._ledger
        if (
            is_idle
            and ledger.best is None
            and ledger.failures >= _FEWEST_WITH_SAME_NANS
            and _has_missing_data(ledger)
        ):
            raise RunError(f"All {ledger.failures} points failed alike. {ledger.first_error()}")
        if self._is_new and ledger.unusable:
            is_first = any(ledger.ticket[row] == 0 for row in ledger.unusable)
            if is_first or (is_idle and ledger.best is None):
                raise ObjectiveError(ledger.first_error(ledger.unusable))
            self._is_new = ledger.best is None or 0 not in ledger.ticket

    def extend(self) -> bool:
        """Moves the cutoff on when all points below it have failed, or returns ``False``."""
        left = self._patience() - self._ledger.failures
        if left <= 0:
            return False
        first = min(point.ticket for points in self.held for point in points)
        self._cutoff = first + left
        self.release()
        return True
