"""Which limits and bounds are active at the best point. This is the package's only definition.

A limit is active if it stops the step that the local model would otherwise take. The model is
quadratic: the Gauss-Newton model for a fit, and otherwise a regression on the points nearby. In
coordinates in which the model's Hessian is the identity, its step under the linearized limits is a
projection. A limit stops that step if it lies no further away than about the step's length. At a
minimum the step is nearly zero, so a limit with any real margin is not active, whatever the offset
of its output or the width of the bounds.

The model is asked only about limits that are near the point. Their margin must be a small share of
how far the run has moved their output, and not much more than the output varies among the best
points. If the points give no model, all the near limits count as active.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import daqp
import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import Outputs
from paropt.goal.measured import element_counts, limited
from paropt.protocol import Array
from paropt.result.history import History
from paropt.result.slopes import Jacobian, Reader, neighbours, offsets, quadratic_at, real_variables

_NEAR = 3e-3
"""A limit is near if its margin is below this share of its output's spread. A smaller share would
miss limits from which a simulator's rounding keeps a search away. A larger share would mark limits
that do have room in a run that has not converged.
"""

_REACH = 3.0
"""A limit within this many step lengths stops the step. The factor is above 1 because limits that
meet in one corner have similar, but not equal, margins."""

_USUAL = 0.75
"""An output's spread is this quantile of its distances from its value at the best point. The
quantile lies above the many points next to the best, and below the few that are far off."""

_SAMPLED = 64  # points from which an output's spread is estimated
_MOST_NEAR = 2000  # near limits; with more, the quadratic program would take seconds

_Model = tuple[Array, Array, float]
"""A local model in coordinates in which its Hessian is the identity: the objective's gradient, a
row for each limit's normal, and the length of the gradient's error."""


@dataclass(frozen=True, eq=False)
class Active:
    """The limits and bounds that are active at a point."""

    limits: dict[str, NDArray[np.bool_]]
    """By the limit's name, whether each element of its output is active or broken."""

    bounds: dict[str, str]
    """The side, ``lower`` or ``upper``, of each active bound, by the variable's name."""

    read: Reader
    """Gives the values of the active limits at a row of the ledger."""

    equal: NDArray[np.bool_]
    """Which of those values belong to equalities."""


@np.errstate(all="ignore")
def active_at(history: History, row: int, outputs: Outputs, fit: Jacobian | None) -> Active:
    """Finds the active limits and bounds at the ledger's ``row``.

    ``outputs`` are the point's outputs, and ``fit`` is the Jacobian of its residuals if it has one.
    All limited elements and all variables are laid end to end, so that a bound is one more limit.
    """
    ledger, space, goal = history.ledger, history.ledger.space, history.ledger.goal
    x, kinds = ledger.point(row), list(space.variables.values())
    counts = element_counts(goal, goal.cases.columns | outputs | space.fields(x))

    def parts_at(values: Outputs, there: Array) -> list[Array]:
        """The limited outputs at the point ``there``, and then its offsets from ``x``."""
        fields = goal.cases.columns | values | space.fields(there) if counts else values
        return [*limited(goal, fields, counts), offsets(space, there, x)]

    def read(row: int, there: Array | None = None) -> Array:
        there = ledger.point(row) if there is None else there
        return np.hstack(parts_at(ledger.outputs_at(row), there))

    parts = parts_at(outputs, x)
    ends = [(*limit.ends, limit.equal) for limit in goal.limits.values()]
    ends.append((offsets(space, space.low, x), offsets(space, space.high, x), np.array(False)))
    low, high, equal = np.hstack(
        [np.broadcast_arrays(*own, part)[:3] for own, part in zip(ends, parts, strict=True)]
    )
    here, first_bound, real = np.hstack(parts), len(low) - len(x), real_variables(space)

    def moves(rows: NDArray[np.intp], spacing: Callable[..., Array]) -> Array:
        """How far each element differs from ``here``, at a sample of these rows."""
        rows = rows[np.unique(spacing(1, len(rows), _SAMPLED).astype(int)) - 1]
        return abs(np.array(list(map(read, rows.tolist(), ledger.points.take(rows)))) - here)

    # Early points are spread most widely, so the first sample favours them.
    spread = np.quantile(moves(history.rows[np.isfinite(history.value)], np.geomspace), _USUAL, 0)
    by_nearness = neighbours(history, row, space.free)
    nearby = moves(by_nearness[: len(by_nearness) // 8 + 6 * len(x) + 10], np.linspace).max(axis=0)
    spread[np.setdiff1d(np.arange(len(x)), real) + first_bound] = 0
    sides = np.where(here - low < high - here, -1.0, 1.0)
    margins = np.where(equal, 0.0, np.minimum(here - low, high - here).clip(0))
    is_active = np.isfinite(margins) & (margins <= np.minimum(_NEAR * spread, _REACH * nearby))
    is_active[first_bound:] &= [kind.has_bounds for kind in kinds]
    near = np.flatnonzero(is_active)
    if margins[near].any() and len(near) <= _MOST_NEAR and goal.is_feasible(ledger.value[row]):
        at = (history, row, lambda row: (sides * read(row))[near])
        with contextlib.suppress(np.linalg.LinAlgError):
            model = _gauss_newton(*at, fit) if fit else _regression(*at, spread[first_bound:])
            if model is not None:
                is_active[near] = _stops_step(*model, margins[near], equal[near] > 0)
    *by_limit, by_variable = np.split(is_active, np.cumsum([len(part) for part in parts[:-1]]))
    limits = {
        name: np.atleast_1d(own.any()) if name in counts else own
        for name, own in zip(goal.limits, by_limit, strict=True)
    }
    bounds = {
        space.names[i]: "lower" if sides[first_bound + i] < 0 else "upper"
        for i in np.flatnonzero(by_variable)
    }
    chosen = np.flatnonzero(is_active[:first_bound])
    return Active(limits, bounds, lambda row: read(row)[chosen], equal[chosen] > 0)


def _stops_step(
    gradient: Array, normals: Array, gradient_error: float, margins: Array, equal: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Whether each limit stops the step of a model whose Hessian is the identity.

    If the quadratic program for the step has no solution, every limit counts as stopping it.
    """
    lengths, size = np.linalg.norm(normals, axis=1), float(np.linalg.norm(gradient)) or 1.0
    moved = lengths > 0
    distances = np.where(margins > 0, margins / lengths, 0.0)
    step, _, status, _ = daqp.solve(
        np.eye(len(gradient)),
        gradient / size,
        np.ascontiguousarray(normals[moved] / lengths[moved, None]),
        distances[moved] / size,
        np.where(equal[moved], 0.0, -1e30),
        primal_tol=1e-14,
    )
    reach = _REACH * (size * np.linalg.norm(step) + gradient_error) if status > 0 else np.inf
    return ~(distances > reach)


def _gauss_newton(history: History, row: int, read: Reader, fit: Jacobian) -> _Model:
    """The model of a fit. ``read`` gives the near limits, signed so that each is an upper limit."""
    goal = history.ledger.goal
    influence, _ = goal.loss.influence(goal.residuals(history.ledger.outputs_at(row)))
    effects = np.linalg.norm(fit.slopes, axis=0)
    svd = fit.directions(1 / np.where(effects > 0, effects, 1.0), np.empty((0, len(effects))))
    root = svd.steps / np.maximum(svd.singular_values, svd.resolution)
    return influence @ svd.left_vectors * svd.is_resolved, fit.slopes_of(read) @ root, 0.0


def _regression(history: History, row: int, read: Reader, spread: Array) -> _Model | None:
    """The model of any other single objective, with a diagonal Hessian, if the points give one.

    ``read`` is as for ``_gauss_newton``. ``spread`` is how far the run has moved each variable.
    """
    ledger, real = history.ledger, real_variables(history.ledger.space)
    if ledger.goal.is_front:
        return None
    at = (history, row, real, None)
    objective = quadratic_at(*at, lambda row: np.array([ledger.objectives[0][row]]))
    limits = quadratic_at(*at, read)
    if objective is None or limits is None:
        return None
    gradient, spread = objective.slopes[0], spread[real] / objective.scales
    # Where no curvature shows, the step goes as far as the run has moved the variables.
    least = np.linalg.norm(gradient * spread) / spread**2
    root = np.fmax(2 * objective.squares[0], least) ** -0.5
    error = float(np.linalg.norm(objective.slope_errors[0] * root))
    return (gradient * root, limits.slopes * root, error) if np.isfinite(error) else None
