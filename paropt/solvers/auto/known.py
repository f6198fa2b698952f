"""The constraints that need no evaluation: their values, slopes and curvature, and the projection
of points onto the region that they allow.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array, Measured
from paropt.solvers.auto.archive import Layout, excess
from paropt.solvers.auto.box import Box, Mask
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.qp import ROUNDING, Program, branch_and_bound, landing

SLOPE_STEP, CURVATURE_STEP = 1e-8, 1e-4
"""The best lengths for first and second differences of exact values."""

MIXED_CURVATURE_UP_TO = 30
"""Variables. The mixed second derivatives take a call for each pair of them."""

NEWTON_STEPS, OLD_SLOPES_FOR = 8, 3
"""A projection takes at most so many steps, the first of them with another point's slopes."""


def allowed(box: Box, points: Array | Stencil) -> Array | Stencil:
    """The nearest points inside the known constraints. Where none is found, the point itself."""
    return points if box.problem.known is None else Known(box).project(points)


def is_allowed(box: Box, points: Array) -> Mask:
    if box.problem.known is None or not len(points):
        return np.ones(len(points), dtype=bool)
    return Known(box).measure(points).feasible


class Known:
    """Slopes are for steps in units of ``scale``."""

    def __init__(self, box: Box, scale: Array | None = None) -> None:
        assert box.problem.known is not None
        self._box, self._function = box, box.problem.known
        self._scale = np.ones(box.dim) if scale is None else scale
        self._last: tuple[Array, ...] = ()

    def measure(self, points: Array) -> Measured:
        return self._function(self._box.to_problem(points))

    def among(self, points: Array, limited: Array, layout: Layout) -> Mask:
        """Which of the limited outputs that were measured at the points are these constraints."""
        known = self.measure(points)
        own = {c.tobytes() for c in np.vstack([known.constraints, known.lower, known.upper]).T}
        columns = np.vstack([limited, layout.lower, layout.upper]).T
        return np.array([column.tobytes() in own for column in columns], dtype=bool)

    def linearize(self, u: Array) -> tuple[Array, Array]:
        """The values and the Jacobian. Between discrete levels they are interpolated."""
        base, scale = self._box.snap(u), self._scale
        values = self.measure(base[None]).constraints[0]
        if not self._is_linear_up_to(base, values):
            stencil = Stencil.forward(self._box, base, SLOPE_STEP * scale)
            changes = self.measure(np.asarray(stencil)).constraints - values
            self._last = (
                base,
                values,
                np.nan_to_num(changes.T * (scale / stencil.steps), posinf=0, neginf=0),
            )
        return values + self._last[2] @ ((u - base) / scale), self._last[2]

    def _is_linear_up_to(self, u: Array, values: Array) -> bool:
        """Whether the last Jacobian predicts these values, so that it need not be taken again."""
        if not self._last:
            return False
        step, jacobian = (u - self._last[0]) / self._scale, self._last[2]
        errors = np.abs(values - self._last[1] - jacobian @ step)
        return bool(
            (errors <= ROUNDING * np.linalg.norm(jacobian, axis=1) * np.linalg.norm(step)).all()
        )

    def hessian(self, u: Array, factors: Array) -> Array:
        """Of the constraints' sum, each times its factor, in the real variables."""
        real, hessian = np.flatnonzero(~self._box.integer), np.zeros((len(u), len(u)))
        lengths = Stencil.forward(self._box, u, 2 * CURVATURE_STEP * self._scale).steps / 2
        steps = np.diag(lengths)[real]
        mix = np.sqrt(np.arange(1, len(real) + 1) / max(len(real), 1)) @ steps
        line = self.measure(np.array([u, u + mix, u + 2 * mix])).constraints @ factors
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
        """The nearest points inside. A stencil's discrete variable keeps its new level.

        Discrete variables move only if the real ones alone cannot reach the inside.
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
        """Shortest steps onto the linearized constraints, each aimed a little further inside."""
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
