"""When a run last gained anything."""

from __future__ import annotations

import numpy as np

from paropt.result import Result
from paropt.result.course import objectives
from paropt.result.history import History

GAIN, _FRONT_GAIN = 1e-6, 1e-2
"""What counts as a gain, as for ``stall``: a share of the best value, and of a front's extent."""

_RECENT = 1 / 3  # of a run. Less gives up on a search between two gains, and more wastes budgets
_SHORTEST_WAIT = 2  # rounds, or steps in each variable, before which it is too soon to tell
_FRONT_PROBES = 100  # points of a front, each of which is compared with the whole history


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
