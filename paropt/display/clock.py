"""A run's own clock, which starts at its first evaluation and stands still while it is stopped."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.result.history import History

_PAUSE = 10.0  # seconds in which no evaluation ran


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
