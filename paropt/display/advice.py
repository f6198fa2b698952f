"""What a user should know of a result before relying on it, and how to go on from it."""

from __future__ import annotations

from paropt.display.clock import running_time
from paropt.result import Result, Status
from paropt.text.formatting import duration, listed, one_line

_CHEAP = 0.005  # seconds: below this, sending a point costs about as much as evaluating it
_RESUMES = "A run folder keeps what is done."
_NEXT_STEPS = {
    Status.MAX_EVALS: f"To go on, run again with a larger max_evals. {_RESUMES}",
    Status.MAX_TIME: f"To go on, run again: max_time counts afresh. {_RESUMES}",
    Status.INTERRUPTED: f"To resume, run again. {_RESUMES}",
}


def cautions(result: Result) -> list[str]:
    return [text for text in (_on_bounds(result), _idle_workers(result)) if text]


def next_step(result: Result) -> str | None:
    return _NEXT_STEPS.get(result.status)


def _on_bounds(result: Result) -> str | None:
    sides = [
        f"{one_line(name, 60)} ({side})"
        for (name, kind), value in zip(result.variables.items(), result.x.tolist(), strict=True)
        if result.params and (side := kind.bound_reached(value))
    ]
    if not sides:
        return None
    return (
        f"The best point is on a bound of {listed(sides)}. "
        "If the bound is yours to choose, a better point may lie beyond it."
    )


def _idle_workers(result: Result) -> str | None:
    history = result.history
    if result.utilization >= 0.5 or not result.nfev:
        return None
    workers, each = set(history.worker), float(history.seconds.mean())
    is_parallel = workers != {"serial"} and max(result.width, len(workers)) > 1
    if not is_parallel or running_time(history) < (5 if each < _CHEAP else 1):
        return None
    at_once = result.nfev / max(1, result.rounds)
    if each < _CHEAP:
        why = (
            f"An evaluation takes only {duration(each)}, so the time goes into choosing and "
            "sending points. The serial back end, or a vectorized objective, may be quicker."
        )
    elif at_once < 0.6 * result.width:
        why = (
            f"The solver offered {at_once:.1f} points at a time, at a width of {result.width}. "
            "Use fewer workers, or a solver with wider batches."
        )
    elif result.width < len(workers):
        why = f"The solver planned for a width of only {result.width}. Raise it to the workers."
    else:
        why = (
            f"An evaluation took {duration(each)} on average and up to "
            f"{duration(history.seconds.max())}, and a batch waits for its slowest. "
            "A width above the number of workers, or a timeout, fills the gaps."
        )
    return f"The workers stood idle {1 - result.utilization:.0%} of the time. {why}"
