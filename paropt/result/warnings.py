"""The warnings about a run as a whole: no effect, no minimum, bounds, idle workers and noise.

Each public function returns a text of ``Result.warnings``, or ``None`` if it has nothing to say.
The warnings about a fit's residuals are in ``residual_checks``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import ADDED, CALLER
from paropt.protocol import Array
from paropt.result.history import History, x_in_slabs
from paropt.result.means import Means
from paropt.result.uncertainty import Descent, Uncertainty
from paropt.text.formatting import LONGEST_NAME, counted, duration, listed, number, one_line

_UNSEEN = 1e-9  # a search takes a change below this share of the objective for rounding
_CHEAP = 0.005  # seconds: below this, sending a point costs about as much as evaluating it
_IDLE = 0.5  # the utilization below which a change of settings is worth the trouble
_NARROW = 0.6  # batches below this share of the width are the reason for idle workers
_SHORTEST, _SHORTEST_CHEAP = 1, 5  # in a run of fewer seconds, idle workers do not matter
_IF_WAITING = (
    "a batch waits for its slowest evaluation. With asynchronous (--asynchronous), auto gives a "
    "free worker a new point at once; the run is then not repeatable."
)
_IF_ASYNCHRONOUS = "the solver still had to wait. Set a timeout, or use fewer workers."


# These are for ``unnoticed_noise``.
_BEST, _EARLIEST = 200, 50
"""Close pairs are sought among this many best points, and among this many earliest points, since a
solver may take finite differences only at its start."""

_CLOSE = 1e-2  # the largest distance within a close pair
_FEWEST_PAIRS, _MOST_PAIRS = 3, 15  # One or two pairs may have a step between them by chance.
_ROUGH = 3.0
"""Within a close pair, a deterministic output differs by less than this times the square root of
the distance. The root allows for cusps and for narrow valleys.
"""

_ROUGH_SHARE = 0.6  # this share of the pairs must differ by more, since a search may end at a step
_MATTERS = 1e-3  # noise below this share of an output is beyond the digits that anybody reads
_ROUND_OFF = 1e-6  # the same for an output that ends at 0, as a share of its early spread
_LUCK = 2.0  # a limit holds on any draw if its margin is this many times the largest difference


def no_effect(history: History, x: Array, titles: Sequence[str], is_program: bool) -> str | None:
    """Warns if different points all gave the same result.

    The usual reason is a program that does not read the input that it is given. ``titles`` are the
    names of the objectives.
    """
    goal, succeeded = history.ledger.goal, np.flatnonzero(np.isfinite(history.value))
    if len(succeeded) < 2:
        return None
    values = history.objectives[succeeded]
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
        f"the same result. Check that {reader}, and that it gives enough digits."
    )


def _outputs_if_all_same(history: History, indices: np.ndarray) -> list[str]:
    """The names of the measured outputs if none of them varies over these points, or else none."""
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
    """Warns if a fit is at no minimum, although a search claims to have converged.

    ``found`` is what ``uncertainty.estimate`` gave.
    """
    terms, values = history.ledger.goal.loss.terms(residuals), history.fun
    values, unseen = values[np.isfinite(values)], _UNSEEN * terms.sum()
    if np.ptp(values) < unseen and np.quantile(terms[terms > 0], 0.5, method="lower") < unseen:
        return (
            "Nothing was fitted: a residual is so large that its rounding hides every change in "
            "the others. Leave that measurement out."
        )
    if isinstance(found, Descent):
        return (
            "The search has stopped short of the minimum: a Gauss-Newton step would remove "
            f"{found.share:.0%} of the misfit. The variables' effects nearly cancel, as in a "
            "polynomial in calendar years. Subtract the mean from the abscissae, and fit again."
        )
    return None


def undetermined(found: Uncertainty | None, residuals: Array | None) -> str | None:
    """Warns of the variables that a fit's data do not determine."""
    if found is None or not found.undetermined or residuals is None:
        return None
    names = listed([one_line(name, LONGEST_NAME) for name in found.undetermined], 20)
    if len(residuals) <= len(found.undetermined):
        return f"There are too few residuals to give {names} a standard error. Add data."
    return (
        f"The data do not determine {names}: other values fit as well. Fix a variable, or add data "
        "that depend on it."
    )


def on_bounds(bounds: Mapping[str, str], feasible: bool, success: bool) -> str | None:
    """Warns of active bounds. ``bounds`` has the side of each, by the variable's name."""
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
    """Warns if the workers were idle for most of the run, and names the likeliest reason."""
    if utilization >= _IDLE or not len(seconds := history.timings.seconds):
        return None
    workers, each = set(history.timings.worker), float(seconds.mean())
    is_parallel = workers - {"serial", CALLER, ADDED} and max(width, len(workers)) > 1
    if not is_parallel or history.running_time < (_SHORTEST_CHEAP if each < _CHEAP else _SHORTEST):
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
    """Warns if a run without ``noisy`` shows noise that matters to its best value or to a limit.

    Two evaluations of one point would prove noise, but the cache prevents them. However, finite
    differences and converging searches leave pairs of points that are far closer to each other than
    to the rest. The closer a pair is, the less a deterministic output differs within it, while a
    random output differs as much as ever. Distances and differences are measured against the
    interquartile ranges among the best points, so that units and bounds do not count.
    """
    ledger, succeeded = history.ledger, np.flatnonzero(np.isfinite(history.value))
    if len(succeeded) < 2:
        return None
    ranked = succeeded[np.argsort(history.value[succeeded], kind="stable")]
    best = min(_BEST, len(ranked) // 2 + 1)
    is_early = ranked <= succeeded[:_EARLIEST][-1]
    is_taken = is_early | (np.arange(len(ranked)) < _BEST)
    rows = history.rows[ranked[is_taken]]
    with np.errstate(all="ignore"):
        one, other, distances = _close_pairs(ledger.points.take(rows), best)
    if len(one) < _FEWEST_PAIRS and distances.all():
        return None
    measured = ledger.measured(rows.tolist())
    values = np.hstack([measured.objectives[:, :1], measured.constraints])
    with np.errstate(all="ignore"):
        gaps = np.abs(values[one] - values[other])
        allowed = _ROUGH * np.sqrt(distances)[:, None] * _interquartile_range(values[:best])
        noise, limited = np.median(gaps, axis=0), values[0, 1:]
        margins = np.append(0.0, np.minimum(limited - measured.lower, measured.upper - limited))
        least = np.maximum(
            _MATTERS * abs(values[0]), _ROUND_OFF * _interquartile_range(values[is_early[is_taken]])
        )
        matters = (
            ((gaps > allowed).mean(axis=0) > _ROUGH_SHARE)
            & (noise > least)
            & (_LUCK * gaps.max(axis=0) > abs(margins))
        )
    if not matters.any():
        return None
    return (
        f"The objective seems to be noisy: {f'the {title}' if matters[0] else 'a limited output'} "
        f"differs by about {number(float(noise[matters][0]), 2)} between evaluations at "
        f"{'nearly equal points' if distances.any() else 'one point'}, so the best point may be "
        "only the luckiest draw. If the objective is random, pass noisy=True (noisy = true under "
        "[objective]) to optimize its mean."
    )


def doubtful_confirmation(means: Means) -> str | None:
    """Warns if the confirming runs of a noisy run were all equal, or if some of them failed."""
    errors = [means.objectives_stderr, *means.stderr.values()]
    if means.confirming and not any(map(np.any, errors)):
        return (
            f"All {len(means.confirming):,} confirming runs gave the same result. If the objective "
            "is random, give it each evaluation's seed: {{evaluation.seed}} in a command or a "
            "template, or paropt.current_evaluation().seed. Otherwise leave noisy out."
        )
    if not means.failures:
        return None
    return (
        f"{means.failures:,} of the {means.failures + len(means.confirming):,} confirming runs "
        "failed. The means are those of the others, and are biased if bad runs fail more often."
    )


def _close_pairs(x: Array, best: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """The indices of the two points of each close pair, and the distance between them.

    ``x`` is sorted with the best point first, and its first ``best`` points set the units. If any
    points are equal, only those pairs are returned.
    """
    distances = np.zeros((len(x), len(x)))
    for column, size in zip(x.T, _interquartile_range(x[:best]), strict=True):
        gaps = np.abs(column - column[:, None])
        sizes = size
        if not column.min() < 0 < column.max():  # 1e-9 and 2e-9 may be far apart for this one
            sizes = np.minimum(size, np.maximum(abs(column), abs(column[:, None])))
        np.fmax(distances, gaps / sizes, out=distances)
    distances[np.triu_indices(len(x))] = np.inf
    least = distances.min(axis=1)
    found = np.flatnonzero(least < _CLOSE if least.all() else least == 0)[:_MOST_PAIRS]
    return found, distances.argmin(axis=1)[found], least[found]


def _interquartile_range(values: Array) -> Array:
    return np.subtract(*np.quantile(values, [0.75, 0.25], axis=0))
