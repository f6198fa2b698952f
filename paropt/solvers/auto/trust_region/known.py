"""The constraints that need no evaluation: their exact values, slopes and curvature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured
from paropt.solvers.auto.trust_region.outputs import excess
from paropt.solvers.auto.trust_region.qp import Program
from paropt.solvers.auto.trust_region.variables import Variables

SLOPE_STEP, CURVATURE_STEP = 1e-8, 1e-4
MIXED_CURVATURE_UP_TO = 30
"""Variables. It takes a call for each pair of them."""
PROJECTIONS = 8


class Known:
    """Slopes are for steps in units of ``scale``."""

    def __init__(self, function: Callable[[Array], Measured], variables: Variables) -> None:
        self._function, self._variables = function, variables
        limits = self.measure(variables.start[None])
        self.lower, self.upper = limits.lower, limits.upper

    def measure(self, x: Array) -> Measured:
        return self._function(self._variables.to_user(x))

    def among(self, x: Array, measured: Measured) -> NDArray[np.bool_]:
        """Which of the constraints that were measured at ``x`` are these."""

        def columns(part: Measured) -> list[bytes]:
            table = np.vstack([part.constraints, part.lower, part.upper])
            return [column.tobytes() for column in table.T]

        own = set(columns(self.measure(x)))
        return np.array([column in own for column in columns(measured)], dtype=bool)

    def linearize(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """The values and the Jacobian. Between discrete levels they are interpolated."""
        base = self._variables.snap(x)
        steps = self._inward(base, SLOPE_STEP * scale, towards=x)
        values = self._values(np.vstack([base, base + np.diag(steps)]))
        jacobian = np.nan_to_num((values[1:] - values[0]).T * (scale / steps), posinf=0, neginf=0)
        return values[0] + jacobian @ ((x - base) / scale), jacobian

    def hessian(self, x: Array, scale: Array, factors: Array) -> Array:
        """Of the constraints' sum, each times its factor, in the real variables."""
        real, hessian = np.flatnonzero(~self._variables.discrete), np.zeros((len(x), len(x)))
        steps = np.diag(self._inward(x, 2 * CURVATURE_STEP * scale, towards=x) / 2)[real]
        mix = np.sqrt(np.arange(1, len(real) + 1) / max(len(real), 1)) @ steps
        line = self._values(np.array([x, x + mix, x + 2 * mix])) @ factors
        if not abs(line[0] - 2 * line[1] + line[2]) > 1e-9 * abs(line[1] - line[0]):
            return hessian
        i, j = np.triu_indices(len(real))
        if len(real) > MIXED_CURVATURE_UP_TO:
            i = j = np.arange(len(real))
        changes = self._values(x + np.vstack([steps, steps[i] + steps[j]])) @ factors - line[0]
        lengths = steps.sum(axis=1) / scale[real]
        bends = (changes[len(real) :] - changes[i] - changes[j]) / (lengths[i] * lengths[j])
        hessian[real[i], real[j]] = hessian[real[j], real[i]] = np.nan_to_num(bends)
        return hessian

    def project(self, points: Array, scale: Array, near: Array) -> Array:
        """The nearest points inside, by moving the real variables. NaN where none is found.

        The Jacobian at ``near`` serves for the first steps of all.
        """
        points, jacobian = points.copy(), None
        for row in np.flatnonzero(~self.measure(points).feasible) if len(points) else ():
            jacobian = self.linearize(near, scale)[1] if jacobian is None else jacobian
            points[row] = self._project(points[row], scale, jacobian)
        return points

    def _project(self, x: Array, scale: Array, given: Array) -> Array:
        variables, real = self._variables, ~self._variables.discrete
        for attempt in range(PROJECTIONS if real.any() else 0):
            here = self.measure(x[None])
            if here.feasible[0]:
                return x
            if not np.isfinite(here.values[0]):
                break
            values = here.constraints[0]
            jacobian = self.linearize(x, scale)[1] if attempt > 2 else given
            norms = np.linalg.norm(jacobian, axis=1) + 1e-300
            distance = float((excess(values, self.lower, self.upper) / norms).max())
            inside = norms * (1e-3 * distance + 1e-15) * 3**attempt
            inside = np.minimum(inside, (self.upper - self.lower) / 2)
            reach = min(1e3 * distance + 1e-12, 1.0) * real
            solution = Program(
                np.eye(len(x)),
                np.zeros(len(x)),
                np.maximum((variables.lower - x) / scale, -reach),
                np.minimum((variables.upper - x) / scale, reach),
                jacobian / norms[:, None],
                (self.lower + inside - values) / norms,
                (self.upper - inside - values) / norms,
                np.zeros(len(norms)),
            ).solve()
            if solution is None:
                break
            x = variables.snap(x + scale * solution.step)
        return np.full(len(x), np.nan)

    def _values(self, x: Array) -> Array:
        values = self.measure(x).constraints
        return values if values.shape[1] else np.full((len(x), len(self.lower)), np.nan)

    def _inward(self, x: Array, lengths: Array, towards: Array) -> Array:
        """Signed steps that stay within the bounds: a whole level for a discrete variable."""
        variables = self._variables
        lengths = np.maximum(lengths, 100 * variables.resolution(x))
        steps = np.where(x + lengths > variables.upper, -lengths, lengths)
        down = (towards < x) | (x >= variables.upper)
        levels = np.where(down, variables.beside(x, -1), variables.beside(x, 1))
        return np.where(variables.discrete, levels - x, steps)
