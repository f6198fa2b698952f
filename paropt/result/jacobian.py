"""The Jacobian of a fit's residuals and constraints at one point, from the points around it.

It is a weighted regression, so it needs no particular stencil and evaluates nothing. A neighbour
at distance d strays from the tangent plane by noise and by curvature, that is in proportion to
crossover² + d². Distances are measured by each variable's effect on the residuals, and the
crossover is the one under which the neighbours are likeliest (restricted maximum likelihood).
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.result.history import History

MOST_VARIABLES = 500  # the work grows with the cube
_CANDIDATES = 4000  # the points of least sum of squares that are looked at
_SKETCH = 64  # numbers that stand for a long vector of residuals while weights are chosen
_NUMBERS_AT_ONCE = 2**22
_PASSES = 3  # the distances need the slopes, and the slopes the distances
_CROSSOVERS = 12  # that are tried; a finer choice hardly changes the slopes
_MOST_SLACK = 8.0  # in vagueness: less than a direction that no point has moved in would add
_MOST_HIDDEN = 0.02  # of the signal: the effect that a variable may have and pass for having none
_ROUNDING = float(np.finfo(float).eps)
_UNMOVED = 1e-9  # a direction with a smaller share of the steps has only their rounding


@dataclass(frozen=True, eq=False)
class Jacobian:
    slopes: Array
    """A row for each residual and then each constraint, and a column for each variable."""

    doubt: Array
    """``v @ doubt @ v`` is the squared length of the error in the residuals' ``slopes @ v``."""

    noise: float
    """The length of the error in one vector of residuals."""

    probed: NDArray[np.bool_]
    """The variables that have been moved far enough for an effect to show, if they have one."""


class _Regression(NamedTuple):
    misfit: float
    """Minus twice the log-likelihood, up to a constant."""

    vagueness: float
    """The logarithm of the determinant of ``doubt``."""

    weights: Array
    """Times the neighbours' changes, they give the slopes."""

    doubt: Array
    noise: float
    signal: float


def jacobian_at(history: History, row: int, real: NDArray[np.intp]) -> Jacobian | None:
    """By the ``real`` variables, from points that agree with ``row`` in all others."""
    ledger = history.ledger
    [x] = ledger.points.take(np.array([row]))
    rows = history.rows[np.argsort(history.fun, kind="stable")[: np.isfinite(history.fun).sum()]]
    rows = np.append(row, rows[rows != row][:_CANDIDATES])
    steps = ledger.points.take(rows) - x
    is_alike = ~np.delete(steps, real, axis=1).any(axis=1)
    rows, steps = rows[is_alike], steps[is_alike][:, real]
    if len(real) > MOST_VARIABLES or len(rows) < 2:
        return None
    sketches = np.vstack(
        [_sketch(part[:, : ledger.lengths[-1]]) for _, part in _changes(history, rows)]
    )
    chosen = None
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        chosen = _choose(steps, sketches, np.abs(x[real]), ledger.objectives[0][row] ** 0.5)
    if chosen is None:
        return None
    near, regression = chosen
    slopes = sum(regression.weights[:, at] @ part for at, part in _changes(history, rows[near]))
    reach = np.abs(steps[near]).max(axis=0)
    hidden = np.sqrt(np.diag(regression.doubt)) * np.maximum(np.abs(x[real]), reach)
    probed = (reach > 0) & (hidden <= _MOST_HIDDEN * regression.signal)
    return Jacobian(np.asarray(slopes).T, regression.doubt, regression.noise, probed)


def _changes(history: History, rows: NDArray[Any]) -> Iterator[tuple[slice, Array]]:
    """Of the residuals and constraints from the first row's, some rows at a time."""
    ledger, first = history.ledger, None
    count = max(1, _NUMBERS_AT_ONCE // sum(ledger.lengths))
    for start in range(0, len(rows), count):
        measured = ledger.measured(rows[start : start + count].tolist())
        part = np.hstack([measured.residuals, measured.constraints])
        first = part[0].copy() if first is None else first
        yield slice(start, start + count), part - first


def _sketch(vectors: Array) -> Array:
    """Sums with random signs, which keep lengths and angles roughly (a count sketch)."""
    length = vectors.shape[1]
    if length <= _SKETCH:
        return vectors
    signs = np.random.default_rng(0).choice([-1.0, 1.0], length)
    return np.add.reduceat(vectors * signs, np.arange(_SKETCH) * length // _SKETCH, axis=1)


def _choose(
    steps: Array, changes: Array, sizes: Array, misfit: float
) -> tuple[NDArray[np.intp], _Regression] | None:
    """The neighbours, with the point itself first, and the regression on them."""
    lengths = np.linalg.norm(changes, axis=1)
    effects, chosen = _first_effects(np.ascontiguousarray(steps), changes), None
    # Rounding hides a short step. Only the longest that changed nothing says anything.
    unchanged = np.abs(steps * (lengths == 0)[:, None]).argmax(axis=0)
    telling = np.union1d(np.flatnonzero(lengths), np.append(unchanged, 0))
    for _ in range(_PASSES):
        distances = np.linalg.norm(steps * effects, axis=1)
        signal = max(float(np.linalg.norm(sizes * effects)), misfit)
        order = telling[np.argsort(distances[telling], kind="stable")]
        sets = [order[:count] for count in _counts(steps.shape[1] + 3, len(order))]
        if not sets or not 0 < signal < np.inf or not distances[sets[0]].max() > 0:
            break
        fits = [_likeliest(steps[near], changes[near], distances[near], signal) for near in sets]
        # The nearest set that tells almost as much as any: far away, the model of errors fails.
        enough = min(fit.vagueness for fit in fits) + min(len(sizes), _MOST_SLACK)
        near, fit = chosen = next(
            p for p in zip(sets, fits, strict=True) if p[1].vagueness <= enough
        )
        slopes = np.linalg.norm(fit.weights @ changes[near], axis=1)
        effects = np.where(slopes**2 > np.diag(fit.doubt), slopes, effects)
    return chosen


def _first_effects(steps: Array, changes: Array) -> Array:
    """From pairs of points that differ in one variable alone, as those of a stencil do.

    Failing those, from all points; and then too large rather than too small, since a point that
    is taken to be nearer than it is misleads the regression.
    """
    digests = steps.view(np.uint64) * (2 * np.arange(steps.shape[1], dtype=np.uint64) + 1)
    effects, whole = np.zeros(steps.shape[1]), digests.sum(axis=1)
    for i, column in enumerate(steps.T):
        others = whole - digests[:, i]
        order = np.argsort(others, kind="stable")
        alike = np.flatnonzero(others[order[1:]] == others[order[:-1]])
        pairs = (order[alike], order[alike + 1]), (order, np.zeros_like(order))
        for (one, other), share in zip(pairs, (0.5, 0.8), strict=True):
            ratios = np.linalg.norm(changes[one] - changes[other], axis=1)
            ratios /= np.abs(column[one] - column[other])
            if len(ratios := ratios[(ratios > 0) & (ratios < np.inf)]):
                effects[i] = np.quantile(ratios, share)
                break
    return effects


def _counts(least: int, most: int) -> list[int]:
    doublings = [least * 2**power for power in range(most.bit_length())]
    return [count for count in doublings if count < most] + [most] * (most >= least)


def _likeliest(steps: Array, changes: Array, distances: Array, signal: float) -> _Regression:
    """``signal`` is how far the residuals move if the variables change by their own size."""
    least = np.sqrt(_ROUNDING) * signal  # below it, floats themselves are noise
    crossovers = np.geomspace(max(distances.max(), least), least, _CROSSOVERS)
    trials = (_regress(steps, changes, each**2 + distances**2, signal) for each in crossovers)
    return min(trials, key=lambda trial: trial.misfit)


def _regress(steps: Array, changes: Array, strays: Array, signal: float) -> _Regression:
    """``strays`` are the neighbours' errors, up to one factor."""
    design = np.column_stack([np.ones(len(steps)), steps]) / strays[:, None]
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    left, strengths, ways = np.linalg.svd(design / norms, full_matrices=False)
    left = left * (strengths > _UNMOVED)
    strengths = np.maximum(strengths, _UNMOVED**2)
    root, scaled = ways.T / strengths / norms[:, None], changes / strays[:, None]
    squares, freedom = np.sum((scaled - left @ (left.T @ scaled)) ** 2), len(steps) - len(norms)
    # A model is taken to bend over the size of its variables, unless there are enough points to
    # show that it is straighter. A line through time stamps has errors only if it is known to be.
    least = signal**-2 if freedom < 2 * len(norms) else (_ROUNDING * signal / strays.max()) ** 2
    variance = max(squares / freedom, least)
    information = 2 * (np.log(strengths).sum() + np.log(norms).sum())
    misfit = freedom * np.log(variance) + squares / variance + 2 * np.log(strays).sum()
    doubt = variance * root[1:] @ root[1:].T
    vagueness = len(doubt) * np.log(variance) - information + 2 * np.log(norms[0])
    noise = float(np.sqrt(variance) * strays.min())
    return _Regression(
        misfit + information, vagueness, root[1:] @ (left.T / strays), doubt, noise, signal
    )
