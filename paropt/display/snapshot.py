"""The texts that a live display shows for one moment of a run.

A run may have millions of points, so each update reads only the points that are new.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from paropt.display.standard_errors import with_error
from paropt.display.wording import other_outputs, output_text
from paropt.evaluation import OK
from paropt.result import Progress, Result
from paropt.result.failures import headline_of
from paropt.text.formatting import counted, duration, listed, number, one_line

_BARS = "▁▂▃▄▅▆▇█"
_TREND_WIDTH = 16
_MOST_STEPS = 1000  # improvements of the best value that are kept to draw the trend
_MOST_OUTPUTS = 6
_FAILURES_READ = 200  # in one update; reading all of a flood of failures would slow the run
_FLAT_AFTER = 10  # equal values bring a warning; fewer may be a solver's first small steps


@dataclass(frozen=True)
class Snapshot:
    """The parts of a live display. A text is empty if there is nothing to say."""

    best: str
    trend: str
    """The best value against evaluations, as a row of bars."""

    improved: str
    outputs: str
    done: float | None
    """The share of the budget or the time limit that is used, if there is one."""

    evaluations: str
    time: str
    workers: str
    failures: str
    warning: str

    def as_line(self) -> str:
        best = f"{self.best} ({self.improved})" if self.improved else self.best
        parts = (best, self.outputs, self.evaluations, self.time, self.workers, self.failures)
        return " | ".join(filter(None, (*parts, self.warning)))


class Tracker:
    """Follows a run from update to update, and makes snapshots of it.

    Only ``add`` reads the ledger, so ``snapshot`` may be called while the scheduler changes it.
    """

    def __init__(self, progress: Progress) -> None:
        self._progress, self._seen = progress, 0  # the latest update, and the points read so far
        self._best, self._outputs, self._name = "no value yet", "", ""
        self._shown: tuple[int | None, float] | None = None  # the best point's row and value
        self._steps: list[tuple[int, float]] = []  # each improvement's nfev and value
        self._improved_at: float | None = None
        self._pace = math.inf  # seconds for each evaluation
        self._front = np.arange(0)
        self._is_flat = True  # whether all points so far have the same value
        self._causes, self._failures_seen = Counter[str](), 0
        self._headlines: dict[str, str] = {}
        self.add(progress)

    def add(self, progress: Progress) -> None:
        result = progress.result
        if result.params:
            has_front = result.goal.is_front and result.feasible and not result.goal.noisy
            follow = self._follow_front if has_front else self._follow_best
            if follow(result) and self._shown is not None:
                self._improved_at = progress.elapsed
            self._is_flat = self._is_flat and self._stays_flat(result)
            self._shown = result.row, result.fun
            self._seen = len(result.history)
        self._count_failures(result)
        if result.nfev > max(progress.resumed, self._progress.result.nfev):
            self._pace = progress.elapsed / (result.nfev - progress.resumed)
        self._progress = progress

    def snapshot(self, since: float) -> Snapshot:
        """The state of the run ``since`` seconds after the latest update."""
        progress, result = self._progress, self._progress.result
        elapsed, max_evals = progress.elapsed + since, progress.max_evals
        shares, left = [], math.inf
        evaluations = counted(result.nfev, "evaluation")
        if max_evals is not None:
            evaluations = f"{result.nfev:,} of {counted(max_evals, 'evaluation')}"
            shares.append(result.nfev / max_evals)
            left = (max_evals - result.nfev) * self._pace if result.nfev < max_evals else 0
        if progress.max_time is not None:
            shares.append(elapsed / progress.max_time)
            left = min(left, progress.max_time - elapsed)
        if progress.resumed:
            evaluations += f" ({progress.resumed:,} resumed)"
        time = f"{_clock(elapsed)} elapsed"
        if 0.5 < left < math.inf:  # the solver may well stop sooner
            time += f", up to {_clock(left)} left"
        busy = f"{progress.busy} of {counted(progress.workers, 'worker')} busy"
        ago = None if self._improved_at is None else _clock(elapsed - self._improved_at)
        is_flat = self._is_flat and len(result.history) - result.failures >= _FLAT_AFTER
        return Snapshot(
            best=self._best,
            trend=self._trend(),
            improved=f"improved {ago} ago" if ago else "",
            outputs=self._outputs,
            done=min(1.0, max(shares)) if shares else None,
            evaluations=evaluations,
            time=time,
            workers=busy if progress.workers else "waiting for workers",
            failures=self._failures(),
            warning=f"no variable has changed the {self._name} so far" if is_flat else "",
        )

    def _follow_best(self, result: Result) -> bool:
        """Updates the texts on the best point, and returns whether that point has improved."""
        if self._shown == (result.row, result.fun):
            return False
        self._name, outputs = result.goal.titles(result.outputs)[0], other_outputs(result)
        limits, first = result.goal.limits, itertools.islice(outputs, _MOST_OUTPUTS)
        texts = [f"{one_line(name, 30)} {output_text(outputs[name], 5)}" for name in first]
        self._outputs = listed(texts + [""] * (len(outputs) - len(texts)), _MOST_OUTPUTS)
        self._best = f"best {self._name} {number(result.fun)}"
        if result.goal.noisy:
            kind = "confirmed" if result.replicates else "estimated"
            self._best = f"{kind} mean {self._name} {with_error(result.fun, result.fun_stderr)}"
            return False  # An estimate changes with each new point, and that is no gain.
        if not result.feasible:
            broken = [one_line(n, 30) for n in limits if limits[n].violation(result.outputs[n])]
            self._best = f"no feasible point yet: the least violating breaks {listed(broken, 3)}"
            return True
        if self._steps and result.fun == self._steps[-1][1]:
            return False
        if len(self._steps) >= _MOST_STEPS:
            del self._steps[1::2]
        self._steps.append((result.nfev, result.fun))
        return True

    def _follow_front(self, result: Result) -> bool:
        """Updates the front and its texts, and returns whether the front has changed."""
        if self._seen == len(result.history):
            return False
        ledger, names = result.history.ledger, result.goal.titles(result.outputs)
        before, new = self._front, np.arange(self._seen, len(result.history))
        self._front = ledger.non_dominated(np.append(before, new))
        spans = (
            f"{name} {output_text(sign * np.array([column[row] for row in self._front]), 5)}"
            for name, sign, column in zip(names, ledger.goal.signs, ledger.objectives, strict=True)
        )
        self._best, self._name = f"front of {counted(len(self._front), 'point')}", names[0]
        self._outputs = ", ".join(spans)
        return not np.array_equal(before, self._front)

    def _stays_flat(self, result: Result) -> bool:
        ledger, fun = result.history.ledger, self._shown[1] if self._shown else result.fun
        rows = (row for row in range(self._seen, len(result.history)) if ledger.status[row] == OK)
        return all(ledger.objectives[0][row] == result.goal.sign * fun for row in rows)

    def _count_failures(self, result: Result) -> None:
        new = min(max(0, result.failures - self._failures_seen), _FAILURES_READ)
        for text in itertools.islice(reversed(result.history.ledger.errors.values()), new):
            headline, pattern = headline_of(text)
            if pattern in self._causes or len(self._causes) < _FAILURES_READ:
                self._causes[pattern] += 1
                self._headlines[pattern] = headline
        self._failures_seen = result.failures

    def _failures(self) -> str:
        count = self._progress.result.failures
        if not self._causes:
            return f"{count:,} failed" if count else ""
        [(commonest, _)] = self._causes.most_common(1)
        which = ", most often" if len(self._causes) > 1 else ""
        return f"{count:,} failed{which}: {one_line(self._headlines[commonest], 120)}"

    def _trend(self) -> str:
        if len(self._steps) < 2:
            return ""
        counts, values = np.array(self._steps).T
        moments = np.linspace(counts[0], self._progress.result.nfev, _TREND_WIDTH)
        values = values[np.searchsorted(counts, moments, side="right") - 1]
        heights = np.log(values) if values.min() > 0 else values / 2  # halves cannot overflow
        levels = (heights - heights.min()) / (np.ptp(heights) or 1) * (len(_BARS) - 1)
        return "".join(_BARS[round(level)] for level in levels)


def _clock(seconds: float) -> str:
    return duration(round(seconds))
