"""What a user should know of a result before relying on it, and how to go on from it."""

from __future__ import annotations

import math

import numpy as np

from paropt.display.course import GAIN, is_gaining, last_gain, objectives, running_time
from paropt.display.standard_errors import undetermined
from paropt.display.wording import LONGEST_NAME, objective_names
from paropt.result import Result, Status
from paropt.result.history import x_in_slabs
from paropt.text.formatting import counted, duration, listed, one_line

_CHEAP = 0.005  # seconds: below this, sending a point costs about as much as evaluating it
_IDLE = 0.5  # the utilization below which a change of settings is worth the trouble
_NARROW = 0.6  # of the width: with batches below it, their size explains idle workers
_SHORTEST, _SHORTEST_CHEAP = 1, 5  # seconds of a run, below which idleness costs nobody anything
_RESUMES = "A run folder keeps what is done."
_GO_ON = {
    Status.MAX_EVALS: "To go on, run again with a larger max_evals.",
    Status.MAX_TIME: "To go on, run again: max_time counts afresh.",
    Status.INFEASIBLE: "If a budget ended the run, a larger one may reach the limits.",
}
_IF_WAITING = (
    "a batch waits for its slowest. With asynchronous (--asynchronous), auto gives a free worker "
    "a new point at once; the run is then not repeatable."
)
_IF_ASYNCHRONOUS = "the solver still had to wait. Set a timeout, or use fewer workers."
_ENDED_BY_CLOCK = (Status.MAX_TIME, Status.INTERRUPTED)


def cautions(result: Result) -> list[str]:
    checks = (_no_effect, undetermined, _on_bounds, _idle_workers)
    return [text for check in checks if (text := check(result))]


def next_step(result: Result) -> str | None:
    if result.status == Status.INTERRUPTED:
        return f"To resume, run again. {_RESUMES}"
    if result.status not in _GO_ON:
        return None
    if not result.params or is_gaining(result, gained_at := last_gain(result)):
        return f"{_GO_ON[result.status]} {_RESUMES}"
    when = f"last improved at {_unit(result)} {gained_at:,} of {len(result.history):,}"
    if not result.feasible:
        return f"The violation {when}. The limits may conflict: loosen one, or widen the bounds."
    if result.goal.is_front:
        return f"The front {when}."
    as_good = (m for m in result.minima if math.isclose(m.fun, result.fun, rel_tol=GAIN))
    ended = sum(minimum.searches for minimum in as_good if minimum.converged)
    searches = f"{ended:,} searches" if ended > 1 else "1 search" if ended else "no search has"
    return f"The {objective_names(result)[0]} {when}, and {searches} ended there."


def repeated_by(result: Result) -> str:
    settings = f"Solver {one_line(result.solver)}, seed {result.seed} and width {result.width}"
    if result.asynchronous:
        return f"{settings} do not repeat this run: it is asynchronous, so timing shaped it."
    if not result.repeatable:
        return f"{settings} do not repeat this run: it was resumed after a change."
    but = ", but not the moment at which it stopped" * (result.status in _ENDED_BY_CLOCK)
    return f"{settings} repeat this run{but}."


def _unit(result: Result) -> str:
    """What a row of the history is called."""
    return "point" if result.goal.cases else "evaluation"


def _no_effect(result: Result) -> str | None:
    """Most often, a program does not read the input that it is given."""
    history = result.history
    succeeded = np.flatnonzero(np.isfinite(history.value))
    if len(succeeded) < 2:
        return None
    values = objectives(history)[succeeded]
    same = (values == values[0]).all(axis=0)
    names = [name for name, is_same in zip(objective_names(result), same, strict=True) if is_same]
    if not names and result.goal.formulas:  # which may vary, though nothing measured does
        names = [one_line(name, LONGEST_NAME) for name in _outputs_if_all_same(result, succeeded)]
    if not names or all((slab == result.x).all() for slab in x_in_slabs(history, succeeded)):
        return None
    reader = "the program reads its input files" if result.command else "the objective uses them"
    return (
        f"No variable changes the {listed(names)}: {counted(len(succeeded), _unit(result))} gave "
        f"the same. Check that {reader}, and that it gives enough digits."
    )


def _outputs_if_all_same(result: Result, indices: np.ndarray) -> list[str]:
    measured = map(result.history.ledger.outputs.row, result.history.rows[indices].tolist())
    first = next(measured)
    is_same = all(
        np.array_equal(outputs.get(name, ()), value, equal_nan=True)
        for outputs in measured
        for name, value in first.items()
    )
    return result.goal.cases.without_parts(first, first) if is_same else []


def _on_bounds(result: Result) -> str | None:
    if not result.params or (result.goal.is_front and result.feasible):
        return None
    sides = [
        f"{one_line(name, LONGEST_NAME)} ({side})"
        for (name, kind), value in zip(result.variables.items(), result.x.tolist(), strict=True)
        if (side := kind.bound_reached(value))
    ]
    if not sides:
        return None
    point = "best" if result.feasible else "least violating"
    return (
        f"The {point} point is on a bound of {listed(sides)}. "
        "If the bound is yours to choose, a better point may lie beyond it."
    )


def _idle_workers(result: Result) -> str | None:
    history = result.history
    if result.utilization >= _IDLE or not result.nfev:
        return None
    seconds, per_point = history.timings.seconds, result.goal.cases.per_point
    workers, each = set(history.timings.worker), float(seconds.mean())
    is_parallel = workers != {"serial"} and max(result.width, len(workers)) > 1
    if not is_parallel or running_time(history) < (_SHORTEST_CHEAP if each < _CHEAP else _SHORTEST):
        return None
    at_once = len(history) / max(1, result.rounds)
    if each < _CHEAP:
        why = (
            f"An evaluation takes only {duration(each)}, so the time goes into choosing and "
            "sending points. The serial back end, or a vectorized objective, may be quicker."
        )
    elif at_once < _NARROW * result.width:
        why = (
            f"The solver offered {at_once:.1f} points at a time, at a width of {result.width}. "
            "Use fewer workers, or a solver with wider batches."
        )
    elif (result.width + 1) * per_point <= len(workers):
        why = (
            f"The solver planned for a width of only {result.width}. Raise it to fill the workers."
        )
    else:
        longest = duration(seconds.max())
        cure = _IF_ASYNCHRONOUS if result.asynchronous else _IF_WAITING
        why = f"An evaluation took {duration(each)} on average and up to {longest}, and {cure}"
    return f"The workers stood idle {1 - result.utilization:.0%} of the time. {why}"
