"""Warnings about a run as a whole. Each function gives a text of ``Result.warnings``, or None."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import ADDED, CALLER
from paropt.protocol import Array
from paropt.result.history import History, objectives, running_time, x_in_slabs
from paropt.result.means import Means
from paropt.result.uncertainty import Descent, Uncertainty
from paropt.text.formatting import LONGEST_NAME, counted, duration, listed, number, one_line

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


_BEST, _EARLIEST = 200, 50  # points among which twins are sought; a solver may probe only its start
_TWINS = 1e-2  # the largest distance between twins
_FEWEST_TWINS, _MOST_TWINS = 3, 15  # One or two pairs may have a step between them by chance.
_ROUGH = 3.0
"""A deterministic output's twins differ by less than this times the root of their distance. The
root allows for cusps and for narrow valleys."""

_MOST_PAIRS = 0.6  # of the twins must be that rough, since a search may close in on a step
_MATTERS = 1e-3  # of the output's size; less is below the digits that anybody reads
_ROUND_OFF = 1e-6  # of the output's early spread, for an output that ends at 0
_LUCK = 2.0  # times the largest gap between twins: a limit with a wider margin holds on any draw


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


def unnoticed_noise(history: History, title: str) -> str | None:
    """For a run without ``noisy``: whether noise matters to its best value, or to a limit there."""
    ledger, succeeded = history.ledger, np.flatnonzero(np.isfinite(history.value))
    if len(succeeded) < 2:
        return None
    ranked = succeeded[np.argsort(history.value[succeeded], kind="stable")]
    best = min(_BEST, len(ranked) // 2 + 1)
    is_early = ranked <= succeeded[:_EARLIEST][-1]
    is_taken = is_early | (np.arange(len(ranked)) < _BEST)
    rows = history.rows[ranked[is_taken]]
    with np.errstate(all="ignore"):
        one, other, distances = _twins(ledger.points.take(rows), best)
    if len(one) < _FEWEST_TWINS and distances.all():
        return None
    measured = ledger.measured(rows.tolist())
    values = np.hstack([measured.objectives[:, :1], measured.constraints])
    with np.errstate(all="ignore"):
        gaps = np.abs(values[one] - values[other])
        allowed = _ROUGH * np.sqrt(distances)[:, None] * _spread(values[:best])
        noise, limited = np.median(gaps, axis=0), values[0, 1:]
        margins = np.append(0.0, np.minimum(limited - measured.lower, measured.upper - limited))
        least = np.maximum(
            _MATTERS * abs(values[0]), _ROUND_OFF * _spread(values[is_early[is_taken]])
        )
        matters = (
            ((gaps > allowed).mean(axis=0) > _MOST_PAIRS)
            & (noise > least)
            & (_LUCK * gaps.max(axis=0) > abs(margins))
        )
    if not matters.any():
        return None
    return (
        f"The objective seems to be noisy: {f'the {title}' if matters[0] else 'a limited output'} "
        f"differs by about {number(float(noise[matters][0]), 2)} between evaluations at "
        f"{'all but equal points' if distances.any() else 'one point'}, so the best point may be "
        "only the luckiest draw. If the objective is random, pass noisy=True (noisy = true under "
        "[objective]) to optimize its mean."
    )


def doubtful_confirmation(means: Means) -> str | None:
    errors = [means.objectives_stderr, *means.stderr.values()]
    if means.confirming and not any(map(np.any, errors)):
        return (
            f"All {len(means.confirming):,} confirming runs gave the same. If the objective is "
            "random, give it each evaluation's seed: {{evaluation.seed}} in a command or a "
            "template, or paropt.current_evaluation().seed. Otherwise leave noisy out."
        )
    if not means.failures:
        return None
    return (
        f"{means.failures:,} of the {means.failures + len(means.confirming):,} confirming runs "
        "failed. The means are those of the others, and are biased if bad runs fail more often."
    )


def _twins(x: Array, best: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """The indices of the best pairs of twins, and their distances. ``x`` is sorted, best first."""
    distances = np.zeros((len(x), len(x)))
    for column, size in zip(x.T, _spread(x[:best]), strict=True):
        gaps = np.abs(column - column[:, None])
        sizes = size
        if not column.min() < 0 < column.max():  # It may act by ratio, as from 1e-9 to 2e-9.
            sizes = np.minimum(size, np.maximum(abs(column), abs(column[:, None])))
        np.fmax(distances, gaps / sizes, out=distances)
    distances[np.triu_indices(len(x))] = np.inf
    least = distances.min(axis=1)
    found = np.flatnonzero(least < _TWINS if least.all() else least == 0)[:_MOST_TWINS]
    return found, distances.argmin(axis=1)[found], least[found]


def _spread(values: Array) -> Array:
    """Each column's interquartile range."""
    return np.subtract(*np.quantile(values, [0.75, 0.25], axis=0))
