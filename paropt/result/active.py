"""Which limits and bounds are active at the best point. This is the package's only definition.

A limit is active if it stops the step that the local model would otherwise take. The model is
quadratic: Gauss-Newton's for a fit, and else a regression on the points nearby. In coordinates in
which its Hessian is the identity, its step under the linearized limits is a projection. A limit
stops that step if it lies no further away than about the step's length. At a minimum the step is
all but zero, so a limit with any real room is not active, whatever its offset or the bounds' width.

The model is asked only about limits that are near the point: within a small share of how far the
run has moved their output, and not far outside the cloud of its best points. Where the points
give no model, those limits count as active.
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
from paropt.result.slopes import Jacobian, neighbours, offsets, quadratic_at, real_variables

_NEAR = 3e-3
"""Of an output's spread. Less would miss limits that a simulator's rounding keeps a search away
from, and more would mark some that have room in a run that has not converged."""

_REACH = 3.0  # times the step's length: limits that meet in one corner have similar margins
_SAMPLED = 64  # points that tell an output's spread
_USUAL = 0.75  # a quantile above the many points next to the best, and below the few far off
_MOST_NEAR = 2000  # limits; with more, the quadratic program would take seconds


@dataclass(frozen=True, eq=False)
class Active:
    limits: dict[str, NDArray[np.bool_]]
    """By the limit's name, for each element of its output. A broken limit counts too."""

    bounds: dict[str, str]
    """By the variable's name: ``lower`` or ``upper``."""

    read: Callable[[int], Array]
    """Gives the values of the active limits at a row of the ledger."""

    equal: NDArray[np.bool_]
    """Which of those values belong to equalities."""


@np.errstate(all="ignore")
def active_at(history: History, row: int, outputs: Outputs, fit: Jacobian | None) -> Active:
    """``outputs`` are the point's, and ``fit`` is the Jacobian of its residuals if it has one."""
    ledger, space, goal = history.ledger, history.ledger.space, history.ledger.goal
    [x], kinds = ledger.points.take(np.array([row])), list(space.variables.values())
    counts = element_counts(goal, goal.cases.columns | outputs | space.fields(x))

    def parts_at(values: Outputs, there: Array) -> list[Array]:
        """The limited outputs, and then the variables: a bound is one more limit."""
        fields = goal.cases.columns | values | space.fields(there) if counts else values
        return [*limited(goal, fields, counts), offsets(space, there, x)]

    def read(row: int, there: Array | None = None) -> Array:
        there = ledger.points.take(np.array([row]))[0] if there is None else there
        return np.hstack(parts_at(ledger.outputs_at(row), there))

    parts = parts_at(outputs, x)
    ends = [(*limit.ends, limit.equal) for limit in goal.limits.values()]
    ends.append((offsets(space, space.low, x), offsets(space, space.high, x), np.array(False)))
    low, high, equal = np.hstack(
        [np.broadcast_arrays(*own, part)[:3] for own, part in zip(ends, parts, strict=True)]
    )
    here, first_bound, real = np.hstack(parts), len(low) - len(x), real_variables(space)

    def moves(rows: NDArray[np.intp], spacing: Callable[..., Array]) -> Array:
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
        model = _Model(history, row, lambda row: (sides * read(row))[near], spread[first_bound:])
        with contextlib.suppress(np.linalg.LinAlgError):
            is_active[near] = model.stopped_by(margins[near], equal[near] > 0, fit)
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


@dataclass(frozen=True)
class _Model:
    history: History
    row: int
    read: Callable[[int], Array]
    """Gives the limits that are near, each with the sign by which it rises towards its end."""

    spread: Array
    """How far the run has moved each variable."""

    def stopped_by(
        self, margins: Array, equal: NDArray[np.bool_], fit: Jacobian | None
    ) -> NDArray[np.bool_]:
        everything = np.ones(len(margins), dtype=bool)
        whitened = self._of_objective() if fit is None else self._of_fit(fit)
        if whitened is None:
            return everything
        gradient, normals, gradient_error = whitened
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
        reach = _REACH * (size * np.linalg.norm(step) + gradient_error)
        return ~(distances > reach) if status > 0 else everything

    def _of_fit(self, fit: Jacobian) -> tuple[Array, Array, float]:
        """The gradient and the limits' normals where the Hessian is the identity, and the error
        of that gradient."""
        ledger = self.history.ledger
        residuals = ledger.goal.residuals(ledger.outputs_at(self.row))
        influence, _ = ledger.goal.loss.influence(residuals)
        effects = np.linalg.norm(fit.slopes, axis=0)
        found = fit.directions(1 / np.where(effects > 0, effects, 1.0), np.empty((0, len(effects))))
        root = found.steps / np.maximum(found.singular_values, found.resolution)
        return influence @ found.left_vectors * found.is_seen, fit.slopes_of(self.read) @ root, 0.0

    def _of_objective(self) -> tuple[Array, Array, float] | None:
        """What ``_of_fit`` gives, for any other goal. The Hessian is diagonal."""
        ledger, real = self.history.ledger, real_variables(self.history.ledger.space)
        if ledger.goal.is_front:
            return None
        at = (self.history, self.row, real, None)
        objective = quadratic_at(*at, lambda row: np.array([ledger.objectives[0][row]]))
        limits = quadratic_at(*at, self.read)
        if objective is None or limits is None:
            return None
        gradient, spread = objective.slopes[0], self.spread[real] / objective.scales
        # Where no curvature shows, the step goes as far as the run has moved the variables.
        least = np.linalg.norm(gradient * spread) / spread**2
        root = np.fmax(2 * objective.squares[0], least) ** -0.5
        gradient_error = float(np.linalg.norm(objective.slope_errors[0] * root))
        return (
            (gradient * root, limits.slopes * root, gradient_error)
            if np.isfinite(gradient_error)
            else None
        )
