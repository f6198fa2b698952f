"""Warnings about a run as a whole. Each function gives a text of ``Result.warnings``, or None."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from paropt.evaluation import ADDED, CALLER
from paropt.protocol import Array
from paropt.result.course import objectives, running_time
from paropt.result.history import History, x_in_slabs
from paropt.result.uncertainty import Descent, Uncertainty
from paropt.text.formatting import LONGEST_NAME, counted, duration, listed, one_line

_UNSEEN = 1e-9  # of the objective: a search takes a smaller change for rounding
_CHEAP = 0.005  # seconds: below this, sending a point costs about as much as evaluating it
_IDLE = 0.5  # the utilization below which a change of settings is worth the trouble
_NARROW = 0.6  # of the width: with batches below it, their size explains idle workers
_SHORTEST, _SHORTEST_CHEAP = 1, 5  # seconds of a run, below which idleness costs nobody anything
_IF_WAITING = (
    "a batch waits for its slowest. With asynchronous (--asynchronous), auto gives a free worker "
    "a new point at once; the run is then not repeatable."
)
_IF_ASYNCHRONOUS = "the solver still had to wait. Set a timeout, or use fewer workers."


def no_effect(history: History, x: Array, titles: Sequence[str], is_program: bool) -> str | None:
    """Most often, a program does not read the input that it is given."""
    goal, succeeded = history.ledger.goal, np.flatnonzero(np.isfinite(history.value))
    if len(succeeded) < 2:
        return None
    values = objectives(history)[succeeded]
    same = (values == values[0]).all(axis=0)
    names = [name for name, is_same in zip(titles, same, strict=True) if is_same]
    # A formula may vary though nothing measured does, and a huge residual hides all changes.
    if goal.least_squares or (not names and goal.formulas):
        names = [one_line(name, LONGEST_NAME) for name in _outputs_if_all_same(history, succeeded)]
    if not names or all((slab == x).all() for slab in x_in_slabs(history, succeeded)):
        return None
    reader = "the program reads its input files" if is_program else "the objective uses them"
    return (
        f"No variable changes the {listed(names)}: {counted(len(succeeded), goal.row_name)} gave "
        f"the same. Check that {reader}, and that it gives enough digits."
    )


def _outputs_if_all_same(history: History, indices: np.ndarray) -> list[str]:
    measured = map(history.ledger.outputs.row, history.rows[indices].tolist())
    first = next(measured)
    is_same = all(
        np.array_equal(outputs.get(name, ()), value, equal_nan=True)
        for outputs in measured
        for name, value in first.items()
    )
    return history.ledger.goal.cases.without_parts(first, first) if is_same else []


def no_minimum(
    history: History, residuals: Array, found: Uncertainty | Descent | None
) -> str | None:
    """Refutes a search's claim that a fit has converged. ``found`` is what ``estimate`` gave."""
    terms, values = history.ledger.goal.loss.terms(residuals), history.fun
    values, unseen = values[np.isfinite(values)], _UNSEEN * terms.sum()
    if np.ptp(values) < unseen and np.quantile(terms[terms > 0], 0.5, method="lower") < unseen:
        return (
            "Nothing was fitted: a residual is so large that its rounding hides every change in "
            "the others. Leave that measurement out."
        )
    if isinstance(found, Descent):
        return (
            "The search has stopped short of the minimum: the residuals' slopes promise to remove "
            f"{found.share:.0%} of the misfit. The variables all but cancel each other, as "
            "in a polynomial in calendar years. Measure the abscissae from their middle."
        )
    return None


def undetermined(found: Uncertainty | None, residuals: Array | None) -> str | None:
    if found is None or not found.undetermined or residuals is None:
        return None
    names = listed([one_line(name, LONGEST_NAME) for name in found.undetermined], 20)
    if len(residuals) <= len(found.undetermined):
        return f"There are too few residuals to determine {names} with an error. Add data."
    return (
        f"The data do not determine {names}: other values fit as well. Fix a variable, or add data "
        "that depend on it."
    )


def on_bounds(bounds: Mapping[str, str], feasible: bool, success: bool) -> str | None:
    sides = [f"{one_line(name, LONGEST_NAME)} ({side})" for name, side in bounds.items()]
    if not sides:
        return None
    early = " But no search has converged there, so a longer run may leave the bound."
    return (
        f"The {'best' if feasible else 'least violating'} point is on a bound of {listed(sides)}. "
        "If the bound is yours to choose, a better point may lie beyond it."
        + (early if feasible and not success else "")
    )


def idle_workers(
    history: History, utilization: float, rounds: int, width: int, asynchronous: bool
) -> str | None:
    if utilization >= _IDLE or not len(seconds := history.timings.seconds):
        return None
    workers, each = set(history.timings.worker), float(seconds.mean())
    is_parallel = workers - {"serial", CALLER, ADDED} and max(width, len(workers)) > 1
    if not is_parallel or running_time(history) < (_SHORTEST_CHEAP if each < _CHEAP else _SHORTEST):
        return None
    at_once = len(history) / max(1, rounds)
    if each < _CHEAP:
        why = (
            f"An evaluation takes only {duration(each)}, so the time goes into choosing and "
            "sending points. The serial back end, or a vectorized objective, may be quicker."
        )
    elif at_once < _NARROW * width:
        why = (
            f"The solver offered {at_once:.1f} points at a time, at a width of {width}. "
            "Use fewer workers, or a solver with wider batches."
        )
    elif (width + 1) * history.ledger.goal.cases.per_point <= len(workers):
        why = f"The solver planned for a width of only {width}. Raise it to fill the workers."
    else:
        longest, cure = duration(seconds.max()), _IF_ASYNCHRONOUS if asynchronous else _IF_WAITING
        why = f"An evaluation took {duration(each)} on average and up to {longest}, and {cure}"
    return f"The workers stood idle {1 - utilization:.0%} of the time. {why}"
