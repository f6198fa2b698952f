"""Moves a point onto the optimum of a model's mean, by sequential quadratic programming.

The problem is Pascoletti and Serafini's scalarization. For a reference point r and a direction λ,

    minimize t  such that  y_k(u) ≤ r_k + t λ_k for each scaled objective y_k,

within the model's limits and its frame. This maximizes the reach that ``utility`` defines. Unlike a
weighted sum, it also finds the concave parts of a front. The model's derivatives are central
differences of its mean.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.archive import excess
from paropt.solvers.auto.box import Indices
from paropt.solvers.auto.kriging.utility import REFERENCE, Utility
from paropt.solvers.auto.qp import Program

ITERATIONS, RESTORATIONS = 3, 3
"""An iteration costs about half a millisecond, and the model is seldom worth more than
``ITERATIONS``. A point that is then still outside a curved limit takes up to ``RESTORATIONS`` short
steps back to that limit."""

LENGTHS = np.array([0.0, 1.0, 0.5, 0.2, 0.05])
"""The line search compares these shares of a quadratic program's step on the model."""

RADIUS, DIFFERENCE = 0.4, 4e-3
"""The longest step, and the step of the differences, as shares of the frame's sides."""

MIXED_UP_TO = 12
"""With more variables the Hessian is diagonal, because the mixed second derivatives take a
prediction for each pair of variables."""

LEAST_PENALTY = 0.1
"""The least penalty on a violation as large as the output's spread. The limit's multiplier adds to
this penalty."""

AIM = 0.5
"""A step aims so many of the model's standard deviations inside each limit. With more, fewer points
turn out infeasible, but each gains less."""


def descend(utility: Utility, start: Array, direction: Array, aim: float = AIM) -> Array:
    """Returns the model's optimum near ``start``, for this direction across the front.

    Integers first move as if they were real. Then they are rounded, and the real variables are
    adjusted to them. Categories do not change.
    """
    box = utility.model.box
    u = _iterate(utility, start, direction, np.flatnonzero(~box.named), aim)
    if not (box.integer & ~box.named).any():
        return u
    return _iterate(utility, box.snap(u), direction, np.flatnonzero(~box.integer), aim)


def _iterate(utility: Utility, u: Array, direction: Array, free: Indices, aim: float) -> Array:
    """Runs the iterations from ``u``, in the ``free`` variables alone."""
    model, count, dim = utility.model, len(direction), len(free)
    window, axes = model.window, np.eye(len(u))[free]
    sides = (window.high - window.low)[free] + 1e-300
    steps = DIFFERENCE * sides[:, None] * axes
    i, j = np.triu_indices(dim * (dim <= MIXED_UP_TO), 1)
    stencil = np.vstack([0 * u, steps, -steps, steps[i] + steps[j]])
    factors = np.append(1 / direction / count, np.zeros(len(model.lower)))
    spreads = model.latent(window.outputs)[:, window.head :].std(axis=0)
    least_penalties = LEAST_PENALTY / np.where(spreads > 0, spreads, 1.0)

    def outputs(points: Array) -> Array:
        mean = model.mean(points)
        return np.hstack([utility.scaled(mean), mean[:, window.head :]])

    lower, upper = _aims(utility, u, aim)
    # ``factors`` weighs the outputs in the Lagrangian. Each program's multipliers update it.
    for iteration in range(ITERATIONS + RESTORATIONS if dim else 0):
        y = outputs(u + stencil)
        ahead, behind, mixed = np.split(y[1:] - y[0], [dim, 2 * dim])
        hessian = np.diag((ahead + behind) @ factors)
        hessian[i, j] = hessian[j, i] = (mixed - ahead[i] - ahead[j]) @ factors
        jacobian, radius = (ahead - behind).T / (2 * DIFFERENCE), RADIUS
        if iteration >= ITERATIONS:
            slopes = np.linalg.norm(jacobian[count:], axis=1) + 1e-12
            radius = min(2 * (excess(y[0, count:], lower, upper) / slopes).max(), RADIUS)
        low, high = ((side - u)[free] / sides for side in (window.low, window.high))
        solved = _solve(
            y[0],
            jacobian,
            hessian / DIFFERENCE**2,
            direction,
            (np.clip(low, -radius, 0), np.clip(high, 0, radius)),
            (lower, upper),
        )
        if solved is None:
            break
        step, factors = solved[0], solved[1] if solved[1][:count].any() else factors
        trials = np.clip(u + LENGTHS[:, None] * ((step * sides) @ axes), window.low, window.high)
        y = outputs(trials)
        merits = excess(y[:, count:], lower, upper) @ (
            2 * np.abs(factors[count:]) + least_penalties
        )
        merits -= utility.reach(y[:, :count], direction)
        best = int(np.nan_to_num(merits, nan=np.inf).argmin())
        u, is_short = trials[best], best == 1 and np.abs(step).max() < 1e-3
        lower, upper = _aims(utility, u, aim)
        is_inside = not excess(y[best, count:], lower, upper).any()
        if best == 0 or is_short or (is_inside and iteration >= ITERATIONS - 1):
            break
    return u


def _aims(utility: Utility, u: Array, aim: float) -> tuple[Array, Array]:
    """Returns the lower and upper latent limits, moved inwards by ``aim`` deviations at ``u``."""
    model = utility.model
    if not len(model.lower):
        return model.lower, model.upper
    deviation = model.predict(u[None]).deviation[:, model.window.head :]
    (lower,), (upper,) = np.atleast_2d(*utility.limits(u[None], 0 * deviation))
    inside = np.minimum(aim * deviation[0] + 1e-9, (upper - lower) / 2)
    return np.clip(lower + inside, -1e30, 1e6), np.clip(upper - inside, -1e6, 1e30)


def _solve(
    y: Array,
    jacobian: Array,
    hessian: Array,
    direction: Array,
    bounds: tuple[Array, Array],
    limits: tuple[Array, Array],
) -> tuple[Array, Array] | None:
    """Solves one quadratic program. Returns the step and each output's multiplier, or ``None``.

    ``y`` holds the scaled objectives and then the limited outputs. ``bounds`` apply to the step,
    and ``limits`` to the limited outputs. The program's last variable is the change in t, divided
    by ``size`` to make it about as large as the step.
    """
    count, dim = len(direction), len(hessian)
    slopes = np.linalg.norm(jacobian[:count], axis=1) / direction
    size = float(slopes.min() or slopes.max() or 1.0)
    if not (np.isfinite(hessian).all() and np.isfinite(jacobian).all()):
        return None
    # The program must be convex, so negative curvatures are mirrored.
    curvatures, axes = np.linalg.eigh(hessian / size)
    convex = np.diag(np.full(dim + 1, 1e-4 + 1e-10 * np.abs(curvatures).max()))
    convex[:dim, :dim] += (axes * np.abs(curvatures)) @ axes.T
    slack = np.append(-size * direction, np.zeros(len(y) - count))
    rows = np.column_stack([jacobian, slack])
    norms = np.linalg.norm(rows, axis=1) + 1e-12
    level = REFERENCE + direction * ((y[:count] - REFERENCE) / direction).max()
    program = Program(
        convex,
        np.eye(dim + 1)[-1],
        np.append(bounds[0], -10 * dim**0.5),
        np.append(bounds[1], 10 * dim**0.5),
        rows / norms[:, None],
        (np.append(np.full(count, -np.inf), limits[0]) - y) / norms,
        (np.append(level, limits[1]) - y) / norms,
        (slack == 0).astype(float),
    )
    solution = program.solve_relaxed()
    return None if solution is None else (solution.step[:dim], solution.multipliers * size / norms)
