"""The algebra of a quasi-Newton method in a box. It evaluates nothing."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array


def newton_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """A step between ``lower`` and ``upper`` towards the minimum of a convex quadratic."""
    step = np.zeros(len(gradient))
    for _ in range(6):
        slope = gradient + hessian @ step
        free = ~(((step <= lower) & (slope > 0)) | ((step >= upper) & (slope < 0)))
        move = np.zeros(len(step))
        while free.any():
            move[free] = -np.linalg.solve(hessian[np.ix_(free, free)], slope[free])
            blocked = ((step <= lower) & (move < 0)) | ((step >= upper) & (move > 0))
            if not blocked.any():
                break
            free &= ~blocked
            move[:] = 0.0
        # Go as far as the first bound, or further along the bounds if that is lower still.
        reach = (np.where(move > 0, upper, lower) - step)[move != 0] / move[move != 0]
        if not reach.min(initial=1.0) < 1:
            return step + move
        lengths = np.append(0.5 ** np.arange(6), reach.min() * (1 + 1e-12))
        trials = np.clip(step + lengths[:, None] * move, lower, upper)
        step = trials[np.argmin(trials @ gradient + np.sum(trials @ hessian * trials, axis=1) / 2)]
    return step


def bfgs_update(hessian: Array | None, step: Array, change: Array) -> Array | None:
    """The Hessian after a step that changed the gradient. ``None`` stands for an unknown one.

    One that proved too curved is scaled down first (Al-Baali, 1998): BFGS is slow to mend that.
    """
    curvature = step @ change
    if not 0 < curvature < math.inf:
        return None if hessian is None else 0.3 * hessian
    if hessian is None:
        hessian = np.eye(len(step)) * curvature / (step @ step)
    image = hessian @ step
    expected = step @ image
    old, new = image / np.sqrt(expected), change / np.sqrt(curvature)
    shrink = np.clip(curvature / expected, 0.1, 1)
    result = shrink * (hessian - np.outer(old, old)) + np.outer(new, new)
    return result if np.isfinite(result).all() else None
