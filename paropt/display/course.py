"""The course that a run took: its own clock, and when it last gained anything."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.result import Result
from paropt.result.history import History

_PAUSE = 10.0  # seconds in which no evaluation ran

GAIN, _FRONT_GAIN = 1e-6, 1e-2
"""What counts as a gain, as for ``stall``: a share of the best value, and of a front's extent."""

_RECENT = 1 / 3  # of a run. Less gives up on a search between two gains, and more wastes budgets
_SHORTEST_WAIT = 2  # rounds, or steps in each variable, before which it is too soon to tell
_FRONT_PROBES = 100  # points of a front, each of which is compared with the whole history


def start_times(history: History) -> Array:
    """When each evaluation began, in seconds, leaving out pauses such as that before a resume."""
    if not len(history):
        return np.empty(0)
    order = np.argsort(history.start, kind="stable")
    starts = history.start[order] - history.start[order[0]]
    gaps = starts[1:] - np.maximum.accumulate(starts + history.seconds[order])[:-1]
    starts[1:] -= np.cumsum(np.where(gaps > _PAUSE, gaps, 0.0))
    times = np.empty_like(starts)
    times[order] = starts
    return times


def running_time(history: History) -> float:
    return float((start_times(history) + history.seconds).max(initial=0.0))


def objectives(history: History) -> Array:
    """``(nfev, objectives)``, with the signs that the user knows; NaN where it failed."""
    ledger = history.ledger
    columns = [np.array(column[: len(history)])[history.rows] for column in ledger.objectives]
    values = np.column_stack(columns) * ledger.goal.signs
    return np.where(np.isfinite(history.value)[:, None], values, np.nan)


def last_gain(result: Result) -> int:
    """After how many evaluations a run that has a best point was as good as it is now."""
    history = result.history
    with np.errstate(over="ignore"):
        if len(history.front):
            return _front_reached(history)
        best = history.value.min()
        met = history.value[history.feasible] if result.feasible else [np.inf]
        return int(np.argmax(history.value <= best + GAIN * min(abs(best), met[0] - best))) + 1


def is_gaining(result: Result, gained_at: int) -> bool:
    wait = _SHORTEST_WAIT * max(result.width, len(result.space.free) + 1)
    return result.nfev - gained_at <= max(_RECENT * result.nfev, wait)


def _front_reached(history: History) -> int:
    values = objectives(history) * history.ledger.goal.signs
    values[~history.feasible] = np.inf
    front = values[history.front]
    probes = front[:: -(-len(front) // _FRONT_PROBES)] + _FRONT_GAIN * np.ptp(front, axis=0)
    columns = np.ascontiguousarray(values.T)
    return max(int((columns <= probe[:, None]).all(axis=0).argmax()) for probe in probes) + 1
