"""What every live display says of a moment of a run, in words."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from paropt.result import Progress
from paropt.text.formatting import counted, duration, number

_BARS = "▁▂▃▄▅▆▇█"
_TREND_WIDTH = 16


@dataclass(frozen=True)
class Glance:
    best: str
    trend: str
    """The best value against evaluations, as a row of bars."""

    improved: str
    done: float | None
    """The share of the budget or the time limit that is used, if there is one."""

    evaluations: str
    time: str
    workers: str
    failures: str

    def as_line(self) -> str:
        best = f"{self.best} ({self.improved})" if self.improved else self.best
        parts = (best, self.evaluations, self.time, self.workers, self.failures)
        return " | ".join(filter(None, parts))


class Course:
    """Remembers how the best value came about."""

    def __init__(self, progress: Progress) -> None:
        self._steps: list[tuple[int, float]] = []
        self._improved_at = progress.elapsed
        self._pace = math.inf  # seconds for each evaluation
        self._progress = progress
        self.add(progress)

    def add(self, progress: Progress) -> None:
        result = progress.result
        if result.params and (not self._steps or result.fun != self._steps[-1][1]):
            if len(self._steps) >= 1000:
                del self._steps[1::2]
            self._steps.append((result.nfev, result.fun))
            self._improved_at = progress.elapsed
        if result.nfev > max(progress.resumed, self._progress.result.nfev):
            self._pace = progress.elapsed / (result.nfev - progress.resumed)
        self._progress = progress

    def glance(self, since: float) -> Glance:
        """``since`` seconds after the latest news."""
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
        return Glance(
            best=f"best {number(result.fun)}" if result.params else "no value yet",
            trend=self._trend(),
            improved=f"improved {_clock(elapsed - self._improved_at)} ago"
            if self._steps[1:]
            else "",
            done=min(1.0, max(shares)) if shares else None,
            evaluations=evaluations,
            time=time,
            workers=busy if progress.workers else "waiting for workers",
            failures=f"{result.failures:,} failed" if result.failures else "",
        )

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
