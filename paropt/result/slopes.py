"""Estimates the slopes of outputs at one point, from the points that the run evaluated around it.

The slopes come from a weighted linear regression, which needs no particular stencil and evaluates
nothing. A neighbour at distance d strays from the tangent plane through noise, which is constant,
and through curvature, which grows with d². So its error is taken to be in proportion to c² + d².
The *crossover* c is the distance at which curvature overtakes noise. Several values of c are tried,
and the one under which the neighbours are likeliest is kept (restricted maximum likelihood).

``jacobian_at`` serves a fit. It measures distances by each variable's *effect*, which is how far a
unit step in that variable moves the residuals. ``quadratic_at`` serves a single output. Such an
output has no slope at its minimum, so that regression has terms of second order too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.result.history import History
from paropt.space import Space

MOST_VARIABLES = 500  # the work grows with the cube
_CANDIDATES = 4000  # the most neighbours; those with the nearest value of the objective are taken
_SKETCH = 64  # numbers that stand for a long vector of residuals while weights are chosen
_NUMBERS_AT_ONCE = 2**22
_PASSES = 3  # the distances need the slopes, and the slopes the distances
_CROSSOVERS = 12  # values of c that are tried; a finer choice hardly changes the slopes
_ROUNDING = float(np.finfo(float).eps)
_UNMOVED = 1e-9  # a smaller singular value of the normalized steps is only their rounding
_MOST_SLACK = 8.0
"""A nearer set of neighbours is preferred while the log determinant of its covariance exceeds the
least by no more than this. A direction in which no point has moved adds more."""

_MOST_HIDDEN = 0.02
"""A variable counts as probed if the errors could hide an effect of at most this share of the
signal. See ``_Regression.signal``."""

_LINEAR = 1e-3
"""Residuals count as linear if the slopes predict a far point's change to within this share."""


RESOLVED = 5.0  # an effect counts if it is this many times its own error
INVOLVED = 1e-2  # the least part that a variable plays in a direction for it to count

# These are for ``quadratic_at``. Distances are in units of the variables' scales.
_POINTS, _POINTS_A_VARIABLE = 250, 4  # the most neighbours, and so many more for each variable
_MOST_SQUARED, _MOST_CROSSED = 200, 12  # the most variables for squares, and for cross terms
_NEAR = 4.0  # with hardly any points this near in each variable, a model is an extrapolation
_FURTHEST = 1e12  # at distances above this or below its inverse, the terms overflow
_BLOW_UP = 1e3  # a change of this many times the usual one is a penalty value or a blow-up
_NOISES = (1e-9, 1e-6, 1e-4, 1e-2, 1.0, 1e2)  # values of c², from rounding to a rough simulator
_LENGTHS = (3.0, 100.0, 1e4, 1e8)  # how much smaller than the squares the omitted terms may be

Reader = Callable[[int], Array]
"""A function from a row of the ledger to some of that point's outputs, joined into one vector."""


class Directions(NamedTuple):
    """The singular value decomposition of a fit's Jacobian. Each direction is a column."""

    right_vectors: Array
    """How the variables move, in the ``units`` that were given to ``Jacobian.directions``."""

    steps: Array
    """The right vectors in the user's units."""

    singular_values: Array
    """How far the residuals move along each direction."""

    left_vectors: Array
    """Which way the residuals move."""

    errors: Array
    """The errors of the singular values."""

    @property
    def resolution(self) -> Array:
        """The least singular value that the errors of the slopes and rounding cannot explain."""
        return RESOLVED * self.errors + len(self.right_vectors) * _ROUNDING

    @property
    def is_resolved(self) -> NDArray[np.bool_]:
        return self.singular_values > self.resolution

    def involves(self, which: Any = slice(None)) -> NDArray[np.bool_]:
        """Whether the directions ``which``, by default all, move each variable."""
        return np.linalg.norm(self.right_vectors[:, which], axis=1) > INVOLVED


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The slopes of a fit's residuals at one point, and how well they are known."""

    slopes: Array
    """A row for each residual, and a column for each real variable."""

    covariance: Array
    """``v @ covariance @ v`` is the squared length of the error in ``slopes @ v``."""

    noise: float
    """The length of the error in one vector of residuals."""

    probed: NDArray[np.bool_]
    """Whether the run has moved each variable far enough for an effect to show, if it has one."""

    slopes_of: Callable[[Reader], Array]
    """Gives the slopes of other outputs, from the same points."""

    is_linear: bool = False
    """Whether the slopes also predict the residuals at the worst of the neighbours."""

    def directions(self, units: Array, held: Array) -> Directions:
        """The decomposition within the null space of ``held``, with the variables in ``units``.

        Each row of ``held`` is the normal of a limit or a bound that must stay as it is.
        """
        norms = np.linalg.norm(held, axis=1)
        _, singular_values, right_vectors = _svd(held[norms > 0] / norms[norms > 0, None])
        null_space = right_vectors[singular_values < INVOLVED**2].T
        left_vectors, singular_values, right_vectors = _svd(self.slopes * units @ null_space)
        steps = units[:, None] * (right_vectors := null_space @ right_vectors.T)
        errors = np.sqrt(abs(np.sum(steps * (self.covariance @ steps), axis=0)))
        return Directions(right_vectors, steps, singular_values, left_vectors, errors)


class Quadratic(NamedTuple):
    """The coefficients of a quadratic model, without its cross terms.

    Each array but ``scales`` has a row for each output and a column for each variable. A variable
    is measured in units of its entry in ``scales``.
    """

    scales: Array
    slopes: Array
    squares: Array
    """The coefficients of the variables' squares."""

    slope_errors: Array
    square_errors: Array


class _Regression(NamedTuple):
    """One weighted regression of the neighbours' changes on their steps."""

    misfit: float
    """Minus twice the log-likelihood, up to a constant."""

    log_determinant: float
    """The logarithm of the determinant of ``covariance``."""

    weights: Array
    """The matrix that, multiplied by the neighbours' changes, gives the slopes."""

    covariance: Array
    noise: float
    signal: float
    """How far the residuals move if the variables change by their own size."""

    worst: float
    """The largest misfit of a row, in units of its error."""


def real_variables(space: Space) -> NDArray[np.intp]:
    """The columns of the variables that are neither fixed nor discrete."""
    return space.free[~space.integer[space.free]]


def offsets(space: Space, points: Array, x: Array) -> Array:
    """The steps from ``x`` to the points. A log variable's step is the logarithm of the ratio."""
    moved, logs = points - x, [kind.logarithmic for kind in space.variables.values()]
    moved[..., logs] = np.log(points[..., logs] / x[logs])
    return moved


@np.errstate(all="ignore")
def jacobian_at(history: History, row: int, read: Reader | None = None) -> Jacobian | None:
    """The Jacobian at the ledger's ``row``, or ``None`` if the points nearby do not determine it.

    ``read`` gives the outputs to differentiate. By default these are the residuals of a fit.
    """
    ledger, real = history.ledger, real_variables(history.ledger.space)
    if not 0 < len(real) <= MOST_VARIABLES or len(rows := neighbours(history, row, real)) < 2:
        return None
    x = ledger.point(row)

    def residuals(row: int) -> Array:
        return read(row) if read else ledger.goal.residuals(ledger.outputs_at(row))

    steps, chosen = (ledger.points.take(rows) - x)[:, real], None
    with contextlib.suppress(np.linalg.LinAlgError):
        sketches = np.vstack([_sketch(part) for _, part in _changes(residuals, rows)])
        # The rounding of one huge residual is no noise in the others.
        here = np.abs(residuals(row))
        misfit = np.linalg.norm(np.minimum(here, _BLOW_UP * np.quantile(here, 0.75)))
        # In this unit, the fourth powers in the regression neither overflow nor vanish.
        unit = np.ldexp(1.0, np.frexp(max(misfit, np.median(abs(sketches))))[1])
        chosen = _choose_neighbours(steps, sketches / unit, np.abs(x[real]), float(misfit / unit))
    if chosen is None:
        return None
    near, regression = chosen

    def slopes_of(read: Reader) -> Array:
        parts = (regression.weights[:, at] @ part for at, part in _changes(read, rows[near]))
        return np.transpose(sum(parts))

    reach = np.abs(steps[near]).max(axis=0)
    hidden = np.sqrt(np.diag(regression.covariance)) * np.maximum(np.abs(x[real]), reach)
    probed = (reach > 0) & (hidden <= _MOST_HIDDEN * regression.signal)
    covariance = regression.covariance * unit**2
    slopes, change = slopes_of(residuals), residuals(rows[-1]) - residuals(row)
    is_linear = bool(abs(slopes @ steps[-1] - change).max() < _LINEAR * abs(change).max())
    return Jacobian(slopes, covariance, regression.noise * unit, probed, slopes_of, is_linear)


@np.errstate(all="ignore")
def quadratic_at(
    history: History, row: int, columns: NDArray[np.intp], scales: Array | None, read: Reader
) -> Quadratic | None:
    """Fits a quadratic model of the outputs that ``read`` gives, around the ledger's ``row``.

    The model is in the variables ``columns``, and holds for ``offsets`` of about ``scales``. By
    default, a variable's scale is the geometric mean of its steps to the better half of the points.
    Where the points leave a term of second order open, a prior takes that term to be as large as
    the misfit. The result is ``None`` if too few points are near.
    """
    ledger, count = history.ledger, len(columns)
    if not 0 < count <= _MOST_SQUARED:
        return None
    x, rows = ledger.point(row), neighbours(history, row, columns)
    steps = offsets(ledger.space, ledger.points.take(rows), x)[:, columns]
    if scales is None:
        scales = np.exp(np.ma.log(abs(steps[: len(rows) // 2 + count])).mean(axis=0).filled(0.0))
    distances = np.linalg.norm(steps := steps / scales, axis=1)
    # The most useful points are those at a distance of about 1, neither far nearer nor far further.
    remote = np.append(0.0, np.abs(np.log(distances[1:])))
    near = np.argsort(remote, kind="stable")[: _POINTS + _POINTS_A_VARIABLE * count]
    near = near[remote[near] < np.log(_FURTHEST)]
    changes = np.vstack([part for _, part in _changes(read, rows[near])])
    rates = np.nan_to_num(np.abs(changes) / (distances + distances**2)[near, None], posinf=np.inf)
    usual = np.quantile(rates, 0.75, axis=0)
    tame = (np.isfinite(changes) & ((rates <= _BLOW_UP * usual) | (usual == 0))).all(axis=1)
    if tame.sum() < count + 3 or np.sum(distances <= _NEAR * count**0.5) <= max(3, count // 2):
        return None
    changes, steps, distances = changes[tame], steps[near[tame]], distances[near[tame]]
    sizes, is_crossed = np.where(usual > 0, usual, 1.0), count <= _MOST_CROSSED
    first, second = np.triu_indices(count if is_crossed else 0, 1)
    terms = np.column_stack([steps**2, steps[:, first] * steps[:, second]])
    prior = np.eye(terms.shape[1])
    design = np.block(
        [[np.ones((len(steps), 1)), steps, terms], [np.zeros((len(prior), 1 + count)), prior]]
    )
    changes = np.pad(changes / sizes, [(0, len(prior)), (0, 0)])
    # Each trial takes a row's error to be some noise, plus the terms that the model leaves out.
    rests = [distances**2, *(distances ** (2 + is_crossed) / length for length in _LENGTHS)]
    deviations = (np.append(noise + rest, prior.diagonal()) for noise in _NOISES for rest in rests)
    with contextlib.suppress(np.linalg.LinAlgError):
        trials = (_regress(design, changes, each, _ROUNDING**2, 0.0) for each in deviations)
        best = min(trials, key=lambda trial: trial.misfit)
        # The errors are scaled by the point that fits worst. A mean over the points would be
        # dominated by near repeats, which all fit well.
        errors = np.sqrt(np.diag(best.covariance))[:, None] * max(1.0, best.worst / 2**0.5)
        found = best.weights @ changes
        parts = (part[i * count :][:count] for part in (found, errors) for i in (0, 1))
        return Quadratic(scales, *(np.transpose(part * sizes) for part in parts))
    return None


def neighbours(history: History, row: int, columns: NDArray[np.intp]) -> NDArray[np.intp]:
    """``row``, and then the rows that differ from it in no variables but ``columns``.

    They are sorted by how near their objective is to that of ``row``.
    """
    ledger, fun = history.ledger, history.fun
    remoteness = np.abs(fun - ledger.goal.sign * ledger.objectives[0][row])
    rows = history.rows[np.argsort(remoteness, kind="stable")[: np.isfinite(fun).sum()]]
    rows = np.append(row, rows[rows != row][:_CANDIDATES])
    if len(columns) == len(ledger.space.free):
        return rows
    others = np.delete(ledger.points.take(rows), columns, axis=1)
    return rows[(others == others[0]).all(axis=1)]


def _changes(read: Reader, rows: NDArray[Any]) -> Iterator[tuple[slice, Array]]:
    """Yields how far some outputs differ from those of the first row, for a few rows at a time."""
    first = read(int(rows[0]))
    count = max(1, _NUMBERS_AT_ONCE // max(1, len(first)))
    for start in range(0, len(rows), count):
        part = np.array([read(row) for row in rows[start : start + count].tolist()])
        yield slice(start, start + count), part - first


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition, with a value for each column even with fewer rows."""
    count, columns = matrix.shape
    padded = np.vstack([matrix, np.zeros((max(0, columns - count), columns))])
    left, singular_values, right_vectors = np.linalg.svd(padded, full_matrices=False)
    return left[:count], singular_values, right_vectors


def _sketch(vectors: Array) -> Array:
    """Shortens each vector to sums with random signs, which roughly keep its length and angles.

    This is known as a count sketch.
    """
    length = vectors.shape[1]
    if length <= _SKETCH:
        return vectors
    signs = np.random.default_rng(0).choice([-1.0, 1.0], length)
    return np.add.reduceat(vectors * signs, np.arange(_SKETCH) * length // _SKETCH, axis=1)


def _choose_neighbours(
    steps: Array, changes: Array, sizes: Array, misfit: float
) -> tuple[NDArray[np.intp], _Regression] | None:
    """Chooses the neighbours to regress on, and returns their indices with the regression.

    ``steps`` and ``changes`` have a row for each candidate, and the point itself comes first.
    ``sizes`` are the sizes of the variables, and ``misfit`` is the length of the point's residuals.
    """
    lengths = np.linalg.norm(changes, axis=1)
    effects, chosen = _first_effects(np.ascontiguousarray(steps), changes), None
    # A short step may change nothing because the outputs are rounded. So of the steps that changed
    # nothing, only the longest in each variable is used.
    unchanged = np.abs(steps * (lengths == 0)[:, None]).argmax(axis=0)
    informative = np.union1d(np.flatnonzero(lengths), np.append(unchanged, 0))
    for _ in range(_PASSES):
        distances = np.linalg.norm(steps * effects, axis=1)
        signal = max(float(np.linalg.norm(sizes * effects)), misfit)
        order = informative[np.argsort(distances[informative], kind="stable")]
        sets = [order[:count] for count in _set_sizes(steps.shape[1] + 3, len(order))]
        if not sets or not 0 < signal < np.inf or not distances[sets[0]].max() > 0:
            break
        fits = [_likeliest(steps[near], changes[near], distances[near], signal) for near in sets]
        # The model of the errors fails far away, so the nearest set that is almost as precise as
        # the most precise one is taken.
        enough = min(fit.log_determinant for fit in fits) + min(len(sizes), _MOST_SLACK)
        if np.isnan(enough):
            break
        near, fit = chosen = next(
            p for p in zip(sets, fits, strict=True) if p[1].log_determinant <= enough
        )
        slopes = np.linalg.norm(fit.weights @ changes[near], axis=1)
        effects = np.where(slopes**2 > np.diag(fit.covariance), slopes, effects)
    return chosen


def _first_effects(steps: Array, changes: Array) -> Array:
    """A first guess at how far a unit step in each variable moves the residuals.

    The guess comes from pairs of points that differ in that variable alone, as the points of a
    finite difference do. Such pairs are found by a hash of the other coordinates. Without any pair,
    the guess comes from all points and errs on the large side, since a point that is taken to be
    nearer than it is misleads the regression.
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


def _set_sizes(least: int, most: int) -> list[int]:
    """The sizes of the sets of neighbours to try."""
    doublings = [least * 2**power for power in range(most.bit_length())]
    return [count for count in doublings if count < most] + [most] * (most >= least)


def _likeliest(steps: Array, changes: Array, distances: Array, signal: float) -> _Regression:
    """The linear regression with the likeliest crossover. ``signal`` is as in ``_Regression``."""
    least = np.sqrt(_ROUNDING) * signal  # below it, floats themselves are noise
    crossovers = np.geomspace(max(distances.max(), least), least, _CROSSOVERS)
    design = np.column_stack([np.ones(len(steps)), steps])
    # A model is taken to bend over the size of its variables, unless there are enough points to
    # show that it is straighter. A line through time stamps, whose variables are huge, gets
    # standard errors only once it is known to be straight.
    are_few = len(design) < 3 * design.shape[1]
    trials = (
        _regress(
            design,
            changes,
            deviations := each**2 + distances**2,
            signal**-2 if are_few else (_ROUNDING * signal / deviations.max()) ** 2,
            signal,
        )
        for each in crossovers
    )
    return min(trials, key=lambda trial: trial.misfit)


def _regress(
    design: Array, changes: Array, deviations: Array, least: float, signal: float
) -> _Regression:
    """Weighted least squares of ``changes`` on ``design``, whose first column is the intercept.

    ``deviations`` are the rows' errors up to one common factor. That factor is estimated, and its
    square is at least ``least``.
    """
    design = design / deviations[:, None]
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    left, singular_values, right_vectors = np.linalg.svd(design / norms, full_matrices=False)
    left = left * (singular_values > _UNMOVED)
    singular_values = np.maximum(singular_values, _UNMOVED**2)
    root, scaled = right_vectors.T / singular_values / norms[:, None], changes / deviations[:, None]
    by_row = np.sum((scaled - left @ (left.T @ scaled)) ** 2, axis=1)
    squares, freedom = by_row.sum(), len(design) - len(norms)
    variance = max(squares / freedom, least)
    information = 2 * (np.log(singular_values).sum() + np.log(norms).sum())
    misfit = freedom * np.log(variance) + squares / variance + 2 * np.log(deviations).sum()
    covariance = variance * root[1:] @ root[1:].T
    log_determinant = len(covariance) * np.log(variance) - information + 2 * np.log(norms[0])
    noise = float(np.sqrt(variance) * deviations.min())
    weights, worst = root[1:] @ (left.T / deviations), np.sqrt(by_row.max() / variance)
    return _Regression(
        misfit + information, log_determinant, weights, covariance, noise, signal, worst
    )
