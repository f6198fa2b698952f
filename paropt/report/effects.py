"""What one step in each variable would change, estimated from the points around the best.

The model is a Taylor series about the best point with random coefficients, that is a Gaussian
process with a polynomial kernel. It needs no particular stencil, and it knows what the points leave
open. Each order is smaller than the last by a *length*; the orders above the third count as noise,
so far points have little say. The length and the noise are those that make the points likeliest.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from paropt.display.margins import Margins
from paropt.protocol import Array
from paropt.result import Result
from paropt.result.history import x_in_slabs
from paropt.result.jacobian import jacobian_at

_POINTS, _POINTS_A_VARIABLE = 250, 3  # the work grows with the cube
_NEAR = 4.0  # steps in each variable. With no points this near, an estimate is an extrapolation
_FURTHEST = 1e12  # steps, and its inverse the nearest: beyond these the kernel overflows
_WILD = 1e3  # times the usual change at a distance: such a point is a penalty or a blow-up
_ORDER = 3
_LENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)  # in steps
_NOISES = (1e-9, 1e-6, 1e-4, 1e-2, 1.0)  # of a step's effect: from rounding to a rough simulator
_JITTER = 1e-10  # keeps the factorization sound where points all but coincide


class Effects(NamedTuple):
    """Each has a row for each variable and a column for each response."""

    changes: Array
    errors: Array


def effects_around(
    result: Result, columns: list[int], targets: list[float], limits: list[Margins]
) -> Effects:
    """Of moving each variable to its target: on the objective, and each limit's worst element."""
    history, shape = result.history, (len(columns), 1 + len(limits))
    unknown = Effects(np.zeros(shape), np.full(shape, np.inf))
    near, steps = _neighbours(result, columns, targets)
    distances = np.linalg.norm(steps, axis=1, keepdims=True)
    if (distances <= _NEAR * math.sqrt(len(columns))).sum() < max(3, len(columns) // 2):
        return unknown
    responses = [history.fun[near] - result.fun]
    for limit in limits:
        values = history.output(limit.name, near).reshape(len(near), -1)[:, limit.worst]
        responses.append(values - limit.values[limit.worst])
    changes = np.column_stack(responses)
    rates = np.abs(changes) / (distances + distances**2)
    usual = np.quantile(rates, 0.75, axis=0)
    tame = (np.isfinite(rates) & ((rates <= _WILD * usual) | (usual == 0))).all(axis=1)
    return _regress(steps[tame], changes[tame]) if tame.any() else unknown


def take_from_residuals(result: Result, columns: list[int], steps: Array, into: Effects) -> None:
    """A fit's slopes tell its curvature too (Gauss-Newton), far better than its sums of squares."""
    rows, residuals = np.flatnonzero(~result.space.integer[columns]), result.residuals
    if result.row is None or residuals is None or not len(rows):
        return
    found = jacobian_at(result.history, result.row, np.array(columns)[rows])
    if found is None:
        return
    moves = found.slopes[: len(residuals)] * steps[rows]
    lengths, doubts = (
        np.linalg.norm(moves, axis=0),
        np.sqrt(np.diag(found.doubt)) * abs(steps[rows]),
    )
    along_residuals = math.sqrt(result.fun / len(residuals))  # an error has no reason to align
    into.changes[rows, 0] = 2 * residuals @ moves + lengths**2
    errors = doubts * (2 * (along_residuals + lengths) + doubts)
    into.errors[rows, 0] = np.where(found.probed, errors, np.inf)


def _neighbours(
    result: Result, columns: list[int], targets: list[float]
) -> tuple[np.ndarray, Array]:
    """Points with the best one's choices, as near to one step away as there are; and the steps."""
    history = result.history
    kinds, best = list(result.variables.values()), result.x
    logs = [j for j, i in enumerate(columns) if kinds[i].logarithmic]

    def offsets(x: Array) -> Array:
        moved = x - best[columns]
        moved[:, logs] = np.log(x[:, logs] / best[columns][logs])
        return moved

    unit, remoteness = offsets(np.array([targets])), []
    for slab in x_in_slabs(history):
        distances = np.linalg.norm(offsets(slab[:, columns]) / unit, axis=1)
        is_alike = np.delete(slab == best, columns, axis=1).all(axis=1)
        with np.errstate(divide="ignore"):
            remoteness.append(np.where(is_alike, np.abs(np.log(distances)), np.inf))
    remote = np.where(np.isfinite(history.value), np.concatenate(remoteness), np.inf)
    near = np.argsort(remote, kind="stable")[: _POINTS + _POINTS_A_VARIABLE * len(columns)]
    near = near[remote[near] < math.log(_FURTHEST)]
    x = np.vstack([np.empty((0, len(best))), *x_in_slabs(history, near)])
    return near, offsets(x[:, columns]) / unit


def _regress(steps: Array, changes: Array) -> Effects:
    """``steps`` lead from the best point to others, where the responses differ by ``changes``."""
    count, sizes = len(steps), np.abs(changes).max(axis=0)
    changes = changes / np.where(sizes > 0, sizes, 1.0)
    shape = steps.shape[1], changes.shape[1]
    found, least = Effects(np.zeros(shape), np.full(shape, np.inf)), np.full(shape[1], np.inf)
    products = steps @ steps.T
    for length in _LENGTHS:
        series, to_steps = _kernel(products, length), _kernel(steps, length)
        rest = length**2 * (np.diag(products) / length**2) ** (_ORDER + 1)
        own = float(_kernel(np.ones(1), length)[0])
        for noise in _NOISES:
            # Every change has the best point's noise in it, and its own.
            covariance = series + noise**2 * own + np.diag(rest + noise**2 * own)
            scale = np.sqrt(np.diag(covariance))[:, None]
            with contextlib.suppress(np.linalg.LinAlgError):
                root = np.linalg.cholesky(covariance / scale / scale.T + _JITTER * np.eye(count))
                whitened = np.linalg.solve(root, np.hstack([changes, to_steps]) / scale)
                seen, toward = np.split(whitened, [shape[1]], axis=1)
                variances = np.maximum(np.square(seen).mean(axis=0), np.finfo(float).tiny)
                misfits = count * np.log(variances) + 2 * np.log(np.diag(root) * scale.T).sum()
                left_open = np.maximum(own - np.square(toward).sum(axis=0), 0)
                better = misfits < least
                least[better] = misfits[better]
                found.changes[:, better] = (toward.T @ seen * sizes)[:, better]
                # By the point that fits worst: a mean would drown it in near repeats of others.
                errors = np.sqrt(np.outer(left_open, np.square(seen).max(axis=0) / 2))
                found.errors[:, better] = (errors * sizes)[:, better]
    return Effects(found.changes, np.hypot(found.errors, _rounding(changes) * sizes / 2))


def _rounding(changes: Array) -> Array:
    """Where points give equal values, no effect is known better than the least change seen."""
    least = np.abs(np.where(changes == 0, 1.0, changes)).min(axis=0)
    return np.where((changes == 0).any(axis=0), least, 0.0)


def _kernel(products: Array, length: float) -> Array:
    terms = itertools.accumulate([products / length**2] * _ORDER, np.multiply)
    return length**2 * np.sum(list(terms), axis=0)
