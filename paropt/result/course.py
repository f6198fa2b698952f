"""The course that a run took: its own clock, and its objectives' values."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.result.history import History, Timings

_PAUSE = 10.0  # seconds in which no evaluation ran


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
    """``(points, objectives)``, with the signs that the user knows; NaN where it failed.

    The recommended point and the front of a noisy run have their means here.
    """
    ledger = history.ledger
    columns = [np.array(column[: len(history)])[history.rows] for column in ledger.objectives]
    values = np.column_stack(columns) * ledger.goal.signs
    for index, means in history.means.items():
        values[index] = means.objectives
    return np.where(np.isfinite(history.value)[:, None], values, np.nan)
