"""The course that a run took: its own clock, and when it last gained anything."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.result import Result
from paropt.result.history import History, Timings

_PAUSE = 10.0  # seconds in which no evaluation ran

GAIN, _FRONT_GAIN = 1e-6, 1e-2
"""What counts as a gain, as for ``stall``: a share of the best value, and of a front's extent."""

_RECENT = 1 / 3  # of a run. Less gives up on a search between two gains, and more wastes budgets
_SHORTEST_WAIT = 2  # rounds, or steps in each variable, before which it is too soon to tell
_FRONT_PROBES = 100  # points of a front, each of which is compared with the whole history


def start_times(timings: Timings) -> Array:
    """When each evaluation began, in seconds, leaving out pauses such as that before a resume."""
    if not len(timings.start):
        return np.empty(0)
    order = np.argsort(timings.start, kind="stable")
    starts = timings.start[order] - timings.start[order[0]]
    gaps = starts[1:] - np.maximum.accumulate(starts + timings.seconds[order])[:-1]
    starts[1:] -= np.cumsum(np.where(gaps > _PAUSE, gaps, 0.0))
    times = np.empty_like(starts)
    times[order] = starts
    return times


def end_times(history: History) -> Array:
    """When each point of the history was whole, on the clock of ``start_times``."""
    ledger, timings = history.ledger, history.timings
    ends = start_times(timings) + timings.seconds
    return ends[np.array(ledger.evaluations.last)[history.rows]] if ledger.goal.cases else ends


def running_time(history: History) -> float:
    timings = history.timings
    return float((start_times(timings) + timings.seconds).max(initial=0.0))


def objectives(history: History) -> Array:
    """``(points, objectives)``, with the signs that the user knows; NaN where it failed."""
    ledger = history.ledger
    columns = [np.array(column[: len(history)])[history.rows] for column in ledger.objectives]
    values = np.column_stack(columns) * ledger.goal.signs
    return np.where(np.isfinite(history.value)[:, None], values, np.nan)


def last_gain(result: Result) -> int:
    """After how many points a run that has a best point was as good as it is now."""
    history = result.history
    with np.errstate(over="ignore"):
        if len(history.front):
            return _front_reached(history)
        best = history.value.min()
        met = history.value[history.feasible] if result.feasible else [np.inf]
        return int(np.argmax(history.value <= best + GAIN * min(abs(best), met[0] - best))) + 1


def is_gaining(result: Result, gained_at: int) -> bool:
    wait = _SHORTEST_WAIT * max(result.width, len(result.space.free) + 1)
    return len(result.history) - gained_at <= max(_RECENT * len(result.history), wait)


def _front_reached(history: History) -> int:
    values = objectives(history) * history.ledger.goal.signs
    values[~history.feasible] = np.inf
    front = values[history.front]
    probes = front[:: -(-len(front) // _FRONT_PROBES)] + _FRONT_GAIN * np.ptp(front, axis=0)
    columns = np.ascontiguousarray(values.T)
    return max(int((columns <= probe[:, None]).all(axis=0).argmax()) for probe in probes) + 1
