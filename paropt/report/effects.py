"""What one step in each variable would change, estimated from the points around the best.

The model is a Taylor series about the best point with random coefficients, that is a Gaussian
process with a polynomial kernel. It needs no particular stencil, and it knows what the points leave
open. Each order is smaller than the last by a *length*; the orders above the third count as noise,
so far points have little say. The length and the noise are those that make the points likeliest.
"""

from __future__ import annotations

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array

_ORDER = 3
_LENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)  # in steps
_NOISES = (1e-9, 1e-6, 1e-4, 1e-2, 1.0)  # of a step's effect: from rounding to a rough simulator
_JITTER = 1e-10  # keeps the factorization sound where points all but coincide


class Effects(NamedTuple):
    """Each has a row for each variable and a column for each response."""

    changes: Array
    errors: Array


def effects(steps: Array, changes: Array) -> Effects:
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
                found.errors[:, better] = (np.sqrt(np.outer(left_open, np.square(seen).max(axis=0) / 2)) * sizes)[
                    :, better
                ]
    return Effects(found.changes, np.hypot(found.errors, _rounding(changes) * sizes / 2))


def _rounding(changes: Array) -> Array:
    """Where points give equal values, no effect is known better than the least change seen."""
    least = np.abs(np.where(changes == 0, 1.0, changes)).min(axis=0)
    return np.where((changes == 0).any(axis=0), least, 0.0)


def _kernel(products: Array, length: float) -> Array:
    terms = itertools.accumulate([products / length**2] * _ORDER, np.multiply)
    return length**2 * np.sum(list(terms), axis=0)
