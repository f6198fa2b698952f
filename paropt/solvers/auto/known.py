"""The *known* constraints, which are cheap functions of the variables and need no evaluation.

The scheduler never evaluates a point that breaks one. So every search passes its points through
``allowed``, which projects them onto the region that the constraints allow. The trust-region search
also takes the constraints' slopes and curvature from here, by finite differences.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array, Measured
from paropt.solvers.auto.archive import excess
from paropt.solvers.auto.box import Box, Mask
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.qp import ROUNDING, Program, branch_and_bound, landing

SLOPE_STEP, CURVATURE_STEP = 1e-8, 1e-4
"""The lengths of first and of second differences. They suit values that are exact."""

MIXED_CURVATURE_UP_TO = 30
"""With more variables than this, the mixed second derivatives are left out, because each pair of
variables takes a call."""

NEWTON_STEPS, OLD_SLOPES_FOR = 8, 3
"""A projection takes at most ``NEWTON_STEPS``. The first ``OLD_SLOPES_FOR`` of them reuse the
Jacobian of another point of the batch, which saves the calls for a new one."""


def allowed(box: Box, points: Array | Stencil) -> Array | Stencil:
    """Moves each point to the nearest one that meets the known constraints, if one is found."""
    return points if box.problem.known is None else Known(box).project(points)


def is_allowed(box: Box, points: Array) -> Mask:
    """Tells which of the points meet the known constraints."""
    if box.problem.known is None or not len(points):
        return np.ones(len(points), dtype=bool)
    return Known(box).measure(points).feasible


class Known:
    """The known constraints in a box's coordinates. Slopes are for steps in units of ``scale``."""

    def __init__(self, box: Box, scale: Array | None = None) -> None:
        assert box.problem.known is not None
        self._box, self._function = box, box.problem.known
        self._scale = np.ones(box.dim) if scale is None else scale
        self._last: tuple[Array, ...] = ()
        """The point at which the Jacobian was last taken, the values there, and that Jacobian."""

    def measure(self, points: Array) -> Measured:
        return self._function(self._box.to_problem(points))

    def linearize(self, u: Array) -> tuple[Array, Array]:
        """Returns the values and the Jacobian. Between discrete levels, values are interpolated."""
        base, scale = self._box.snap(u), self._scale
        values = self.measure(base[None]).constraints[0]
        if not (self._last and self._predicts(base, values)):
            stencil = Stencil.forward(self._box, base, SLOPE_STEP * scale)
            changes = self.measure(np.asarray(stencil)).constraints - values
            slopes = changes.T * (scale / stencil.steps)
            self._last = base, values, np.nan_to_num(slopes, posinf=0, neginf=0)
        jacobian = self._last[2]
        return values + jacobian @ ((u - base) / scale), jacobian

    def _predicts(self, u: Array, values: Array) -> bool:
        """Whether the last Jacobian predicts these values, so that it need not be taken again."""
        last_u, last_values, jacobian = self._last
        step = (u - last_u) / self._scale
        errors = np.abs(values - last_values - jacobian @ step)
        tolerances = ROUNDING * np.linalg.norm(jacobian, axis=1) * np.linalg.norm(step)
        return bool((errors <= tolerances).all())

    def hessian(self, u: Array, factors: Array) -> Array:
        """Returns the Hessian in the real variables of c = Σ factors[i] · constraint i.

        Most known constraints are linear, which three points on a slanted line show cheaply.
        Otherwise entry (i, j) is (c(u + hᵢ + hⱼ) - c(u + hᵢ) - c(u + hⱼ) + c(u)) / (|hᵢ| |hⱼ|).
        """
        real, hessian = np.flatnonzero(~self._box.integer), np.zeros((len(u), len(u)))
        lengths = Stencil.forward(self._box, u, 2 * CURVATURE_STEP * self._scale).steps / 2
        steps = np.diag(lengths)[real]
        slant = np.sqrt(np.arange(1, len(real) + 1) / max(len(real), 1)) @ steps
        line = self.measure(np.array([u, u + slant, u + 2 * slant])).constraints @ factors
        if not abs(line[0] - 2 * line[1] + line[2]) > 1e-9 * abs(line[1] - line[0]):
            return hessian  # The constraints are linear.
        i, j = np.triu_indices(len(real))
        if len(real) > MIXED_CURVATURE_UP_TO:
            i = j = np.arange(len(real))
        points = u + np.vstack([steps, steps[i] + steps[j]])
        changes, units = self.measure(points).constraints @ factors - line[0], lengths / self._scale
        second = (changes[len(real) :] - changes[i] - changes[j]) / (
            units[real[i]] * units[real[j]]
        )
        hessian[real[i], real[j]] = hessian[real[j], real[i]] = np.nan_to_num(second)
        return hessian

    def project(self, given: Array | Stencil) -> Array:
        """Moves each point to the nearest one that meets the constraints, if one is found.

        Discrete variables move only if the real variables alone cannot meet the constraints. The
        discrete variable that a stencil has moved keeps its new level.
        """
        box, points = self._box, np.array(given)
        outside = np.flatnonzero(~self.measure(points).feasible) if len(points) else range(0)
        jacobian = self.linearize(points[outside[0]])[1] if len(outside) else np.empty(0)
        for row in outside:
            free = np.ones(box.dim, dtype=bool)
            if isinstance(given, Stencil):
                free[given.variables[row]] = not box.integer[given.variables[row]]
            for moved in [~box.integer, free] if box.integer.any() else [free]:
                inside = self._newton(points[row], moved & ~box.named, jacobian)
                if inside is not None:
                    points[row] = inside
                    break
        return points

    def _newton(self, u: Array, moved: Mask, jacobian: Array) -> Array | None:
        """Projects a point by Newton's method in the ``moved`` variables, or returns ``None``.

        Each iteration takes the shortest step that meets the linearized constraints. Such steps
        approach a curved limit from outside and may never cross it, so each aims three times
        farther inside than the one before.
        """
        box, scale = self._box, self._scale
        is_discrete = (moved & box.integer).any()
        for attempt in range(NEWTON_STEPS if moved.any() else 0):
            here = self.measure(u[None])
            if here.feasible[0] or not np.isfinite(here.values[0]):
                return u if here.feasible[0] else None
            jacobian = jacobian if attempt < OLD_SLOPES_FOR else self.linearize(u)[1]
            norms, values = np.linalg.norm(jacobian, axis=1) + 1e-300, here.constraints[0]
            distance = float((excess(values, here.lower, here.upper) / norms).max())
            reach = min(1e3 * distance + 1e-12 + is_discrete, 1.0) * moved
            program = Program(
                np.eye(box.dim),
                np.zeros(box.dim),
                np.maximum((box.lower - u) / scale, -reach),
                np.minimum((box.upper - u) / scale, reach),
                jacobian / norms[:, None],
                (here.lower - values) / norms,
                (here.upper - values) / norms,
            )
            if is_discrete:
                found = branch_and_bound(program, box, u, scale, count=1, nodes=1)
            else:
                solution = program.aimed((1e-3 * distance + 1e-15) * 3**attempt).solve()
                found = [] if solution is None else [landing(box, u, solution.step, scale)]
            if not found:
                break
            u = found[0]
            if is_discrete and not box.integer.all():
                return self._newton(u, ~box.integer, jacobian)
        return None
