"""The best step by the model, within a radius: sequential quadratic programs that cost no round.

As the model knows the outputs' curvature, the step follows a bent limit or valley. That is the
second-order correction of a design, and the geodesic acceleration of a fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.outputs import excess
from paropt.solvers.auto.trust_region.qp import Program, Solution, damped
from paropt.solvers.auto.trust_region.surroundings import Surroundings

ITERATIONS = 14
"""More follow a narrow valley farther, and take the solver's own time."""
SHORTER = 0.3
"""The most that a change may be of one before it that gained nothing."""
RETRIES = 4
"""With smaller radii, while the iterations end on a step that is worse than none."""
SETTLED = 1e-4
"""The iterations end when one changes the step by this share."""
PENALTY = 1.5
"""Times the multipliers. More rejects good steps along bent limits."""
MOST_MARGIN = 0.1
"""Of the step's length."""


@dataclass(frozen=True, eq=False)
class Aim:
    """How far inside each limit to aim, in the constraint's units."""

    least: Array
    growth: Array
    """With the square of the step's length."""


@dataclass(frozen=True, eq=False)
class Step:
    """A move from the centre, and what the model expects there."""

    move: Array
    row: Array
    objective: float
    violation: float
    """The distance from the farthest limit that is broken."""

    solution: Solution
    """Of the last program. It tells which limits are active."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.move))

    @property
    def price(self) -> float:
        """What a unit of violation is worth in the objective."""
        return PENALTY * float(np.abs(self.solution.multipliers).sum())


class Subproblem:
    """``earlier`` is a solution whose active limits are likely to be active again."""

    def __init__(self, around: Surroundings, aim: Aim, earlier: Solution | None) -> None:
        self.around, self._aim = around, aim
        dim, count = len(around.x), len(around.lower)
        self.earlier = earlier or Solution(np.zeros(dim), np.zeros(count), np.zeros(dim))
        if len(self.earlier.multipliers) != count:  # The cuts have changed.
            multipliers = np.append(self.earlier.multipliers, np.zeros(count))[:count]
            self.earlier = self.earlier._replace(multipliers=multipliers)

    def solve(self, radius: float, low: Array, high: Array) -> Step:
        """A move between ``low`` and ``high``, which reach no farther than the radius."""
        around = self.around
        for _ in range(RETRIES):
            step = self._iterate(radius, low, high)
            is_worse = step.objective > around.objective and step.violation >= around.violation
            if not is_worse or step.length < 1e-6 or (low > 0).any() or (high < 0).any():
                break
            radius = min(radius, step.length) / 3
            low, high = np.maximum(low, -radius), np.minimum(high, radius)
        return step

    def _iterate(self, radius: float, low: Array, high: Array) -> Step:
        """A change that gains nothing is kept, as it may only have left a valley's floor. But the
        next one must be shorter, so it goes back down."""
        move, solution, reach = np.clip(0.0, low, high), self.earlier, math.inf
        visited: list[tuple[Step, float]] = []
        for _ in range(ITERATIONS):
            program = self.program(move, solution, radius, low, high, reach)
            found = None if program is None else program.solve_relaxed(self.around.violation)
            if found is None:
                break
            solution, change = found, float(np.linalg.norm(found.step))
            visited.append(self._step(move + found.step, solution))
            step, move = visited[-1][0], visited[-1][0].move
            merits = [self._merit(*each, step) for each in visited]
            if change <= SETTLED * step.length:
                return step
            if min(merits) < merits[-1]:
                reach = min(reach, change) * SHORTER
        if not visited:
            return self._step(move, solution)[0]
        return visited[int(np.nanargmin([*merits, math.inf])) % len(visited)][0]

    def program(
        self,
        move: Array,
        earlier: Solution,
        radius: float,
        low: Array,
        high: Array,
        reach: float = math.inf,
    ) -> Program | None:
        """For a change from ``move`` within about ``reach``. ``None`` if the model overflows."""
        around = self.around
        gradient, hessian, values, jacobian = around.expand(move, earlier.multipliers)
        if not np.isfinite(hessian.sum() + gradient.sum() + jacobian.sum() + values.sum()):
            return None
        rows = jacobian / around.norms[:, None]
        bound = (earlier.pressed != 0) | (low == high)
        normals = np.vstack([rows[earlier.multipliers != 0], np.eye(len(move))[bound]])
        hessian, gradient = damped(hessian, gradient, move, normals, radius, reach)
        lower, upper = ((side - values) / around.norms for side in self._limits(move))
        return Program(hessian, gradient, low - move, high - move, rows, lower, upper, around.soft)

    def _limits(self, move: Array) -> tuple[Array, Array]:
        around, length = self.around, float(np.linalg.norm(move))
        margin = np.minimum(self._aim.growth * length**2, MOST_MARGIN * length * around.norms)
        margin = np.minimum(margin + self._aim.least, 0.499 * (around.upper - around.lower))
        return around.lower + margin, around.upper - margin

    def _step(self, move: Array, solution: Solution) -> tuple[Step, float]:
        """The step, and by how much it misses its aim."""
        around = self.around
        row = around.predict(move)
        values = around.constraints(move, row)
        missed = (excess(values, *self._limits(move)) / around.norms).max(initial=0.0)
        objective = around.outputs.objective(row)
        return Step(move, row, objective, around.distance(row), solution), float(missed)

    @staticmethod
    def _merit(step: Step, missed: float, latest: Step) -> float:
        return step.objective + latest.price * max(missed, latest.solution.relaxed)
