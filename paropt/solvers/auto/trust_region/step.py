"""The best step on a local model within a radius, by sequential quadratic programming.

These iterations run on the model, and cost no evaluation. Because the model knows the outputs'
curvature, the step follows a bent limit or valley. That is the second-order correction of a design
(Nocedal and Wright, section 18.3), and the geodesic acceleration of a fit (Transtrum and Sethna,
2012). Each iteration solves

    minimize g·s + s·(H + λ) s / 2   for   lower + margin <= c + J s <= upper - margin,

where H is the Hessian of the Lagrangian, and λ is Levenberg and Marquardt's damping. A worst case
max fᵢ gets one more variable t, which is minimized under the limits fᵢ <= t.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.archive import excess
from paropt.solvers.auto.qp import Program, Solution, branch_and_bound
from paropt.solvers.auto.trust_region.local_model import LocalModel, Step

ITERATIONS = 8
"""More follow a narrow valley farther, and take the solver's own time."""

SETTLED = 1e-4
"""The iterations end when one changes the step by this share."""

SHORTER = 0.3
"""After an iteration that gained nothing, the next change is at most this share of its change."""

TOWARDS_POLE = 0.6
"""An iteration takes a positive variable at most this share of the way to 0, near which a
reciprocal is far from its tangent."""

RETRIES = 4
"""With smaller radii, while the iterations end on a step that is worse than none."""

PENALTY = 1.5
"""The penalty parameter is this times the multipliers. More rejects steps along bent limits."""

MOST_MARGIN = 0.1
"""As a share of the step's length."""

LEAST_CURVATURE = 1e-7
"""Relative to the slope across the trust region. Less costs the QP's solver its accuracy."""

NODES = 150
"""Of branch and bound. More find better levels, and take the solver's own time."""


@dataclass(frozen=True, eq=False)
class Subproblem:
    model: LocalModel
    least_margin: Array
    margin_growth: Array
    """A step aims inside each limit by the least margin, plus this times its length squared.
    Both are in units of the limit's change over a unit step."""

    earlier: Solution
    """A solution whose active limits are likely to be active again."""

    def solve(self, radius: float, held: Array) -> Step:
        """``held`` is the move that the discrete variables must make."""
        model, asked = self.model, radius
        for _ in range(RETRIES):
            step = self._iterate(radius, *self._reach(radius, held), asked)
            gain, relief = model.objective - step.objective, model.violation - step.violation
            is_worse = relief <= 0 and gain + max(step.penalty, model.slope) * relief < 0
            if not is_worse or step.length < 1e-6 or held.any():
                break
            radius = min(radius, step.length) / 3
        return step

    def entry(self, radius: float) -> Step:
        """The best step into the bounds from a centre outside them. It may well lose."""
        return self._iterate(radius, *self._reach(radius, 0 * self.model.u), radius)

    def levels(self, radius: float, count: int) -> list[Array]:
        """The likeliest moves of the discrete variables. Each may go at least to its next level."""
        model, box = self.model, self.model.box
        low, high = self._reach(radius, None)
        low = np.minimum(low, (box.beside(model.u, -1) - model.u) / model.scale)
        high = np.maximum(high, (box.beside(model.u, 1) - model.u) / model.scale)
        wide = max(radius, 2 * _length(np.maximum(-low, high) * box.integer))
        relaxed = self._iterate(wide, low, high, radius)
        origin = model.u + model.scale * relaxed.move
        places = [box.snap(origin)]
        if program := replace(self, margin_growth=0 * self.margin_growth)._program(
            relaxed.move, relaxed.solution, 3 * wide, low, high
        ):
            program = program.widened(relaxed.solution.relaxed)
            places += branch_and_bound(program, box, origin, model.scale, count, NODES)
        return [(u - model.u) / model.scale * box.integer for u in places]

    def restoration(self) -> Step | None:
        """The shortest step to the inside of the limits. Being short, it is predicted well."""
        move, (low, high) = 0 * self.model.u, self._reach(1.0, 0 * self.model.u)
        for _ in range(3):
            values, jacobian = (each[self.model.layout.head :] for each in self.model.expand(move))
            found = self._limited(
                np.eye(len(move)), move, move, low, high, values, jacobian
            ).solve()
            if found is None:
                return None
            move = move + found.step
        return self._step(move, _length(move), self.earlier)[0]

    def first_order_reduction(self, radius: float) -> float:
        """What the real variables could gain within the radius, by one convex program.

        It vanishes at a point of Karush, Kuhn and Tucker, and nowhere else.
        """
        none = 0 * self.model.u
        program = self._program(none, self.earlier, radius, *self._reach(radius, none))
        if program is None:
            return math.inf
        limits = np.minimum(program.lower, 0.0), np.maximum(program.upper, 0.0)
        program = Program(
            program.hessian, program.gradient, program.low, program.high, program.rows, *limits
        )
        solution = program.solve()
        return math.inf if solution is None else -program.cost(solution.step)

    def _reach(self, radius: float, held: Array | None) -> tuple[Array, Array]:
        model, box = self.model, self.model.box
        low = np.maximum((box.lower - model.u) / model.scale, -radius)
        high = np.minimum((box.upper - model.u) / model.scale, radius)
        if held is None:
            return low, high
        return np.where(box.integer, held, low), np.where(box.integer, held, high)

    def _iterate(self, radius: float, low: Array, high: Array, asked: float) -> Step:
        """A change that gains nothing is kept, as it may only have left a valley's floor. But the
        next one must be shorter, so it goes back down.
        """
        move, solution, reach = np.clip(0.0, low, high), self.earlier, math.inf
        visited, merits = list[tuple[Step, float]](), [math.inf]
        for _ in range(ITERATIONS):
            poles = -1 / self.model.regression.secants.nearness
            near_pole = np.where(low < high, move + TOWARDS_POLE * (poles - move), low)
            program = self._program(move, solution, radius, np.maximum(low, near_pole), high, reach)
            if program is None or (found := program.solve_relaxed()) is None:
                break
            solution, change = found, _length(found.step[: len(move)])
            move = move + found.step[: len(move)]
            visited.append(self._step(move, asked, solution))
            step = visited[-1][0]
            if change <= SETTLED * step.length:
                return step
            merits = [
                s.objective + step.penalty * max(missed, solution.relaxed) for s, missed in visited
            ]
            if min(merits) < merits[-1]:
                reach = min(reach, change) * SHORTER
        if not visited:
            return self._step(move, asked, solution)[0]
        return visited[int(np.nan_to_num(merits, nan=math.inf).argmin())][0]

    def _program(
        self,
        move: Array,
        earlier: Solution,
        radius: float,
        low: Array,
        high: Array,
        reach: float = math.inf,
    ) -> Program | None:
        """For a change of ``move`` within about ``reach``. ``None`` if the model overflows."""
        model, layout, head = self.model, self.model.layout, self.model.layout.head
        values, jacobian = model.expand(move)
        if not np.isfinite(values.sum() + jacobian.sum()):
            return None
        hessian = model.hessian(move, values, jacobian, earlier.multipliers)
        gradient = 2 * values[:head] @ jacobian[:head] if layout.is_fit else jacobian[0]
        limited = self._limited(hessian, gradient, move, low, high, values[head:], jacobian[head:])
        rows, lower, upper, is_active = (
            limited.rows,
            limited.lower,
            limited.upper,
            earlier.multipliers != 0,
        )
        soft = model.soft
        is_fixed = (earlier.bound_multipliers[: len(move)] != 0) | (low == high)
        low, high = low - move, high - move
        if layout.is_worst_case:
            unit = float(np.linalg.norm(jacobian[:head], axis=1).max()) or 1.0
            elements = np.column_stack([jacobian[:head] / unit, -np.ones(head)]) / 2
            rows, soft = (
                np.vstack([np.pad(rows, ((0, 0), (0, 1))), elements]),
                np.pad(soft, (0, head)),
            )
            lower = np.append(lower, np.full(head, -np.inf))
            upper = np.append(upper, (values[:head].max() - values[:head]) / unit / 2)
            is_active[-head:] |= upper[-head:] == 0
            most = float(np.linalg.norm(high - low))
            hessian, gradient = np.pad(hessian, (0, 1)), np.append(0 * gradient, unit)
            low, high = np.append(low, -most), np.append(high, most)
            move, is_fixed = np.append(move, 0.0), np.append(is_fixed, False)
        if not np.isfinite(hessian.sum() + gradient.sum()):
            return None
        normals = np.vstack([rows[is_active], np.eye(len(move))[is_fixed]])
        hessian, gradient = damped(hessian, gradient, move, normals, radius, reach)
        return Program(hessian, gradient, low, high, rows, lower, upper, soft)

    def _limited(
        self,
        hessian: Array,
        gradient: Array,
        move: Array,
        low: Array,
        high: Array,
        values: Array,
        jacobian: Array,
    ) -> Program:
        model = self.model
        lower, upper = ((side - values) / model.norms for side in (model.lower, model.upper))
        program = Program(
            hessian,
            gradient,
            low - move,
            high - move,
            jacobian / model.norms[:, None],
            lower,
            upper,
        )
        return program.aimed(self._margins(move))

    def _margins(self, move: Array) -> Array:
        length = _length(move)
        return self.least_margin + np.minimum(self.margin_growth * length**2, MOST_MARGIN * length)

    def _step(self, move: Array, radius: float, solution: Solution) -> tuple[Step, float]:
        """The step, and by how much it misses its aim."""
        model = self.model
        outputs, values = model.predict(move)
        margins = np.minimum(self._margins(move) * model.norms, 0.499 * (model.upper - model.lower))
        missed = excess(values, model.lower + margins, model.upper - margins) / model.norms
        penalty = PENALTY * float(np.abs(solution.multipliers[: len(missed)]).sum())
        objective, violation = float(model.layout.objective(outputs)), model.violation_of(outputs)
        return Step(move, radius, outputs, objective, violation, solution, penalty), float(
            missed.max(initial=0.0)
        )


def _length(move: Array) -> float:
    return float(np.linalg.norm(move))


def damped(
    hessian: Array, gradient: Array, taken: Array, normals: Array, radius: float, reach: float
) -> tuple[Array, Array]:
    """A positive definite Hessian and its gradient, for going on from the step ``taken``.

    Along the active limits, whose ``normals`` are given, the damping keeps the whole step within
    the radius, and its change within ``reach``. Across them the limits decide, so any curvature
    will do.
    """
    dim = len(gradient)
    floor = LEAST_CURVATURE * np.linalg.norm(gradient) / radius + 1e-15 * np.abs(hessian).max()
    floor = floor or 1.0
    along, across = np.eye(dim), np.empty((dim, 0))
    if len(normals):
        _, singular_values, axes = np.linalg.svd(normals, full_matrices=len(normals) < dim)
        rank = int(np.sum(singular_values > 1e-9 * singular_values[0]))
        across, along = axes[:rank].T, axes[rank:].T
    curvatures, axes = np.linalg.eigh(along.T @ hessian @ along)
    along = along @ axes
    slopes = along.T @ gradient - curvatures * (along.T @ taken)
    damping = _damping(curvatures, slopes, radius, floor)
    gradient = gradient + max(damping - floor, 0.0) * taken
    if reach < radius:
        damping += _damping(curvatures + damping, along.T @ gradient, reach, 0.0)
    if across.size:
        whole = hessian + damping * np.eye(dim)
        if np.linalg.eigvalsh(whole)[0] > floor / 2:
            return whole, gradient
        others, axes = np.linalg.eigh(across.T @ hessian @ across)
        along = np.hstack([along, across @ axes])
        curvatures = np.append(curvatures, np.abs(others))
    return (along * np.maximum(curvatures + damping, floor)) @ along.T, gradient


def _damping(curvatures: Array, slopes: Array, radius: float, floor: float) -> float:
    """By Moré and Sorensen's Newton iteration, which rises to the root."""
    damping = floor + 1.001 * max(0.0, -curvatures.min(initial=0.0))
    for _ in range(20):
        squares = (slopes / (curvatures + damping)) ** 2
        length = np.sqrt(squares.sum())
        if not length > 1.02 * radius:
            break
        damping += (length / radius - 1) * length**2 / np.sum(squares / (curvatures + damping))
    return float(damping)
