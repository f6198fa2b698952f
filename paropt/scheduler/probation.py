"""Holds later points back until one has succeeded, so that a broken objective costs little.

The line is drawn by ticket, not by the order of finishing: failures are often quick and successes
slow, and whether a run gives up must not depend on that. How far the line moves depends on what
the failures say. A bug fails everywhere, while a model that diverges may run somewhere else.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from paropt.errors import ObjectiveError, RunError
from paropt.evaluation import NAN, TIMEOUT
from paropt.goal.goal import GAPS
from paropt.result import Setting
from paropt.result.failures import headline_of
from paropt.result.ledger import Ledger
from paropt.scheduler.dispatch import Point

_FEWEST_WITH_CASES = 8  # points; one or two could fail by bad luck
_SHARE = 8  # of the budget, for one error: a model that runs in 5 % of its box needs 100 points
_MOST_FOR_ONE_ERROR = 400  # points; they find a region of 1 % of the box 49 times in 50
_SAME_GAPS = 12  # points with the same residuals NaN; the first few may all lie beside the start
_BUG = re.compile(
    r"\b(?:Name|UnboundLocal|Type|Attribute|Import|ModuleNotFound|Syntax|Indentation|Key|"
    r"NotImplemented|Permission)Error\b|could not start|\bcode 12[67]\b"
)
_MISSING_PROGRAM = "in _execute_child\n"  # the frame of subprocess in a traceback


def shows_bug(ledger: Ledger) -> bool:
    """Whether every failure is of a kind that no other point would avoid."""
    return all(
        row in ledger.unusable or _MISSING_PROGRAM in text or _BUG.search(headline_of(text)[0])
        for row, text in ledger.errors.items()
    )


def has_gaps(ledger: Ledger) -> bool:
    """Whether the same few residuals are NaN at every point, as they are where data are missing."""
    first = next(iter(ledger.errors.values())).partition("\n")[0]
    return GAPS in first and all(text.startswith(first) for text in ledger.errors.values())


def patience(ledger: Ledger, setting: Setting, max_evals: int | None) -> int:
    """How many points may fail before a success, given those that have. The budget is a user's."""
    each = setting.goal.cases.per_point
    usual = max(50, 2 * setting.width, 4 * len(setting.space.free))
    least = max(usual // each, 2 * setting.width, _FEWEST_WITH_CASES)
    if shows_bug(ledger):
        return least
    budget = (max_evals or 0) // each
    causes = {headline_of(text)[1] for text in ledger.errors.values()}
    if len(causes) == 1 and not {NAN, TIMEOUT} & set(ledger.status):
        return max(least, min(budget // _SHARE, _MOST_FOR_ONE_ERROR))
    if len(causes) == 1 and setting.goal.least_squares:  # one NaN in the data can spoil them all
        budget = min(budget, _MOST_FOR_ONE_ERROR)
    return max(usual, budget)


def remedy(ledger: Ledger, setting: Setting, max_evals: int | None, has_folder: bool) -> str:
    """What to do about a run in which every point has failed."""
    if shows_bug(ledger) or has_gaps(ledger):
        return "Mend the objective, and run it again."
    advice = "Mend the objective. If it runs in only a part of the bounds, narrow them"
    if patience(ledger, setting, 2**62) <= ledger.failures:
        return f"{advice}, or give a start (x0) at which it runs."
    needed = 2 * ledger.failures * setting.goal.cases.per_point
    if patience(ledger, setting, needed) <= ledger.failures:
        needed *= _SHARE
    needed = max(needed, 2 * (max_evals or 0))
    goes_on = " The run then goes on where it stopped." * has_folder
    return (
        f"{advice}, give a start (x0) at which it runs, or search for longer with a budget "
        f"(max_evals) of {needed} or more.{goes_on}"
    )


class Probation:
    """A run gives up when its first ``patience()`` points have all failed."""

    def __init__(
        self,
        ledger: Ledger,
        patience: Callable[[], int],
        whole: bool,
        enqueue: Callable[[list[Point]], None],
    ) -> None:
        self._ledger, self._patience, self._enqueue = ledger, patience, enqueue
        self._whole = whole  # a vectorized batch is one call, which is not worth cutting
        self._is_new = ledger.best is None
        self._line = patience() if self._is_new else 0
        self.held: list[list[Point]] = []

    def admit(self, points: list[Point]) -> None:
        if self._ledger.best is None:
            early = [point for point in points if point.ticket < self._line]
            if not early or (len(early) < len(points) and not self._whole):
                self.held.append([point for point in points if point.ticket >= self._line])
                points = early
        if points:
            self._enqueue(points)

    def release(self) -> None:
        """Lets through what may now pass: everything, after a success."""
        held, self.held = self.held, []
        for points in held:
            self.admit(points)

    def check_usable(self, at_rest: bool) -> None:
        """A return value that is of no use ends the run at its first point, or before a success."""
        ledger = self._ledger
        if at_rest and ledger.best is None and ledger.failures >= _SAME_GAPS and has_gaps(ledger):
            raise RunError(f"All {ledger.failures} points failed alike. {ledger.first_error()}")
        if self._is_new and ledger.unusable:
            is_first = any(ledger.ticket[row] == 0 for row in ledger.unusable)
            if is_first or (at_rest and ledger.best is None):
                raise ObjectiveError(ledger.first_error(ledger.unusable))
            self._is_new = ledger.best is None or 0 not in ledger.ticket

    def extend(self) -> bool:
        """All before the line have failed. Moves it on, unless they were enough to give up."""
        left = self._patience() - self._ledger.failures
        if left <= 0:
            return False
        first = min(point.ticket for points in self.held for point in points)
        self._line = first + left
        self.release()
        return True
