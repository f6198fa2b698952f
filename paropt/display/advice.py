"""How to go on from a result, and what repeats it."""

from __future__ import annotations

import math

import numpy as np

from paropt.result import Result, Status
from paropt.result.history import History, objectives
from paropt.text.formatting import one_line

_RESUMES = "A run folder keeps what is done."
_GO_ON = {
    Status.MAX_EVALS: "To go on, run again with a larger max_evals.",
    Status.MAX_TIME: "To go on, run again: max_time counts afresh.",
    Status.INFEASIBLE: "If a budget ended the run, a larger one may reach the limits.",
}
_ENDED_BY_CLOCK = (Status.MAX_TIME, Status.INTERRUPTED)


GAIN, _FRONT_GAIN = 1e-6, 1e-2
"""What counts as a gain, as for ``stall``: a share of the best value, and of a front's extent."""

_RECENT = 1 / 3  # of a run. Less gives up on a search between two gains, and more wastes budgets
_SHORTEST_WAIT = 2  # rounds, or steps in each variable, before which it is too soon to tell
_FRONT_PROBES = 100  # points of a front, each of which is compared with the whole history


def next_step(result: Result) -> str | None:
    if result.status == Status.INTERRUPTED:
        return f"To resume, run again. {_RESUMES}"
    if result.status not in _GO_ON:
        return None
    if result.goal.noisy or not result.params or is_gaining(result, gained_at := last_gain(result)):
        return f"{_GO_ON[result.status]} {_RESUMES}"
    when = f"last improved at {result.goal.row_name} {gained_at:,} of {len(result.history):,}"
    if not result.feasible:
        return f"The violation {when}. The limits may conflict: loosen one, or widen the bounds."
    if result.goal.is_front:
        return f"The front {when}."
    as_good = (m for m in result.minima if math.isclose(m.fun, result.fun, rel_tol=GAIN))
    ended = sum(minimum.searches for minimum in as_good if minimum.converged)
    searches = f"{ended:,} searches" if ended > 1 else "1 search" if ended else "no search has"
    return f"The {result.goal.titles(result.outputs)[0]} {when}, and {searches} ended there."


def repeated_by(result: Result) -> str:
    settings = f"Solver {one_line(result.solver)}, seed {result.seed} and width {result.width}"
    if result.asynchronous:
        return f"{settings} do not repeat this run: it is asynchronous, so timing shaped it."
    if not result.repeatable:
        return f"{settings} do not repeat this run: the solver started again after a change."
    but = ", but not the moment at which it stopped" * (result.status in _ENDED_BY_CLOCK)
    return f"{settings} repeat this run{but}."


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
