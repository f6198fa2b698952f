"""How to go on from a result, and what repeats it."""

from __future__ import annotations

import math

from paropt.display.course import GAIN, is_gaining, last_gain
from paropt.result import Result, Status
from paropt.text.formatting import one_line

_RESUMES = "A run folder keeps what is done."
_GO_ON = {
    Status.MAX_EVALS: "To go on, run again with a larger max_evals.",
    Status.MAX_TIME: "To go on, run again: max_time counts afresh.",
    Status.INFEASIBLE: "If a budget ended the run, a larger one may reach the limits.",
}
_ENDED_BY_CLOCK = (Status.MAX_TIME, Status.INTERRUPTED)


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
