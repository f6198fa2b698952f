"""The last lines of a summary: whether a longer run may help, and how to repeat the run."""

from __future__ import annotations

import math

import numpy as np

from paropt.result import Result, Status
from paropt.result.history import History
from paropt.result.result import LEAST_FRONT_GAIN, LEAST_GAIN
from paropt.text.formatting import one_line

_RESUMES = "With a run folder, no finished evaluation is repeated."
_GO_ON = {
    Status.MAX_EVALS: "To go on, run again with a larger max_evals.",
    Status.MAX_TIME: "To go on, run again: max_time counts afresh.",
    Status.INFEASIBLE: "If a budget ended the run, a larger one may reach the limits.",
}
_ENDED_BY_CLOCK = (Status.MAX_TIME, Status.INTERRUPTED)


_RECENT = 1 / 3
"""A run is still improving if its last gain came within this final share of its points. A smaller
share would give up on a search between two gains, and a larger one would waste budgets."""

_SHORTEST_WAIT = 2  # a run has not stalled before this many rounds, or steps in each variable
_FRONT_PROBES = 100  # points of a front, each of which is compared with the whole history


def next_step(result: Result) -> str | None:
    """Advice for a run that has not converged: how to go on, or when it last improved."""
    if result.status == Status.INTERRUPTED:
        return f"To resume, run again. {_RESUMES}"
    if result.status not in _GO_ON:
        return None
    count = len(result.history)
    gained_at = _last_gain(result) if result.params and not result.goal.noisy else count
    wait = _SHORTEST_WAIT * max(result.width, len(result.space.free) + 1)
    if count - gained_at <= max(_RECENT * count, wait):
        return f"{_GO_ON[result.status]} {_RESUMES}"
    when = f"last improved at {result.goal.row_name} {gained_at:,} of {count:,}"
    if not result.feasible:
        return f"The violation {when}. The limits may conflict: loosen one, or widen the bounds."
    if result.goal.is_front:
        return f"The front {when}."
    as_good = (m for m in result.minima if math.isclose(m.fun, result.fun, rel_tol=LEAST_GAIN))
    ended = sum(minimum.searches for minimum in as_good if minimum.converged)
    searches = f"{ended:,} searches" if ended > 1 else "1 search" if ended else "no search has"
    return f"The {result.goal.titles(result.outputs)[0]} {when}, and {searches} ended there."


def repeated_by(result: Result) -> str:
    """A sentence that names the settings which repeat the run, or says why they do not."""
    settings = f"Solver {one_line(result.solver)}, seed {result.seed} and width {result.width}"
    if result.asynchronous:
        return f"{settings} do not repeat this run: it is asynchronous, so timing shaped it."
    if not result.repeatable:
        return f"{settings} do not repeat this run: the solver started again after a change."
    but = ", but not the moment at which it stopped" * (result.status in _ENDED_BY_CLOCK)
    return f"{settings} repeat this run{but}."


def _last_gain(result: Result) -> int:
    """The number of points after which the run was as good as it is now. It needs a best point."""
    history = result.history
    with np.errstate(over="ignore"):
        if len(history.front):
            return _front_reached(history)
        best = history.value.min()
        met = history.value[history.feasible] if result.feasible else [np.inf]
        as_good = best + LEAST_GAIN * min(abs(best), met[0] - best)
        return int(np.argmax(history.value <= as_good)) + 1


def _front_reached(history: History) -> int:
    """The number of points after which each point of the front had been nearly matched."""
    values = history.objectives * history.ledger.goal.signs
    values[~history.feasible] = np.inf
    front = values[history.front]
    probes = front[:: -(-len(front) // _FRONT_PROBES)] + LEAST_FRONT_GAIN * np.ptp(front, axis=0)
    columns = np.ascontiguousarray(values.T)
    return max(int((columns <= probe[:, None]).all(axis=0).argmax()) for probe in probes) + 1
