"""The best step on a local model within a radius, by sequential quadratic programming.

These iterations run on the model, and cost no evaluation. Because the model knows the outputs'
curvature, the step follows a bent limit or valley. That is the second-order correction of a design
(Nocedal and Wright, section 18.3), and the geodesic acceleration of a fit (Transtrum and Sethna,
2012). Each iteration solves

    minimize g·s + s·(H + λ) s / 2   for   lower + margin <= c + J s <= upper - margin,

where H is the Hessian of the Lagrangian, and λ is Levenberg and Marquardt's damping, which keeps
the whole step within the radius. The margins aim the step inside the limits by about the model's
error there. A worst case max fᵢ gets one more variable t, which is minimized under fᵢ <= t.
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
"""The most iterations for one step. More follow a narrow valley farther, but take more time."""

SETTLED = 1e-4
"""The iterations end when one changes the step by this share."""

SHORTER = 0.3
"""After an iteration that gained nothing, the next change is at most this share of its change."""

TOWARDS_POLE = 0.6
"""An iteration takes a positive variable at most this share of the way to 0, near which a
reciprocal is far from its tangent."""

RETRIES = 4
"""The most radii to try, each smaller, while the step found is worse than no step."""

PENALTY = 1.5
"""The penalty parameter is this times the sum of the multipliers. A larger factor rejects good
steps along curved limits."""

MOST_MARGIN = 0.1
"""A margin grows to at most this share of the step's length."""

LEAST_CURVATURE = 1e-7
"""The least curvature of a program, relative to its slope divided by the radius. With less, the
solver of the program loses its accuracy."""

NODES = 150
"""The most programs in one branch and bound. More find better levels, but take more time."""


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The trust-region subproblem: to minimize the model within its limits and a radius."""

    model: LocalModel
    least_margin: Array
    margin_growth: Array
    """A step aims inside each limit by ``least_margin`` plus this times the step's squared length.
    Both are in units of the limit's change over a unit step."""

    earlier: Solution
    """A solution whose active limits are likely to be active again."""

    def solve(self, radius: float, held: Array) -> Step:
        """The best step within the radius. The discrete variables make the move ``held``."""
        model, asked = self.model, radius
        for _ in range(RETRIES):
            step = self._iterate(radius, *self._bounds(radius, held), asked)
            gain = model.objective - step.objective
            violation_drop = model.violation - step.violation
            is_worse = (
                violation_drop <= 0 and gain + max(step.penalty, model.slope) * violation_drop < 0
            )
            if not is_worse or step.length < 1e-6 or held.any():
                break
            radius = min(radius, step.length) / 3
        return step

    def entry(self, radius: float) -> Step:
        """Returns the best step into the bounds from a centre outside them, even if it loses."""
        return self._iterate(radius, *self._bounds(radius, 0 * self.model.u), radius)

    def levels(self, radius: float, count: int) -> list[Array]:
        """Returns the most promising moves of the discrete variables.

        The first move rounds the best step of the continuous relaxation. The others come from
        branch and bound around that step. However small the radius, each variable may go to its
        next level.
        """
        model, box = self.model, self.model.box
        low, high = self._bounds(radius, None)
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
        """Returns the shortest step that meets the limits. Being short, it is predicted well."""
        move, (low, high) = 0 * self.model.u, self._bounds(1.0, 0 * self.model.u)
        for _ in range(3):
            program = self._linearized_program(move, low, high, *self.model.linearize(move))
            if (found := program.solve()) is None:
                return None
            move = move + found.step
        return self._step(move, _length(move), self.earlier)[0]

    def first_order_reduction(self, radius: float) -> float:
        """Returns what the real variables could gain within the radius, by one convex program.

        This measure is 0 exactly where the Karush-Kuhn-Tucker conditions hold.
        """
        none = 0 * self.model.u
        program = self._program(none, self.earlier, radius, *self._bounds(radius, none))
        if program is None:
            return math.inf
        # The centre may lie within a margin. The limits are widened so that it need not move.
        lower, upper = np.minimum(program.lower, 0.0), np.maximum(program.upper, 0.0)
        solution = replace(program, lower=lower, upper=upper).solve()
        return math.inf if solution is None else -program.cost(solution.step)

    def _bounds(self, radius: float, held: Array | None) -> tuple[Array, Array]:
        """Returns the bounds on a move. Without ``held``, the discrete variables are free."""
        model, box = self.model, self.model.box
        low = np.maximum((box.lower - model.u) / model.scale, -radius)
        high = np.minimum((box.upper - model.u) / model.scale, radius)
        if held is None:
            return low, high
        return np.where(box.integer, held, low), np.where(box.integer, held, high)

    def _iterate(self, radius: float, low: Array, high: Array, asked: float) -> Step:
        """Solves one quadratic program after another, and returns the best step among them.

        An iteration that gains nothing is kept, because it may only have left the floor of a curved
        valley. But the next one must be shorter, so that it goes back down. The step is marked with
        the radius ``asked``.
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
        """Returns the convex program for a change of ``move``, or ``None`` if the model overflows.

        The damping keeps the whole move within ``radius``, and the change within about ``reach``.
        """
        model, layout, head = self.model, self.model.layout, self.model.layout.head
        values, jacobian = model.linearize(move)
        if not np.isfinite(values.sum() + jacobian.sum()):
            return None
        hessian = model.hessian(move, values, jacobian, earlier.multipliers)
        gradient = 2 * values[:head] @ jacobian[:head] if layout.is_fit else jacobian[0]
        program = self._linearized_program(move, low, high, values, jacobian)
        program = replace(program, hessian=hessian, gradient=gradient)
        is_active = earlier.multipliers != 0
        is_fixed = (earlier.bound_multipliers[: len(move)] != 0) | (low == high)
        if layout.is_worst_case:
            program = _epigraph(program, values[:head], jacobian[:head])
            is_active[-head:] |= program.upper[-head:] == 0
            move, is_fixed = np.append(move, 0.0), np.append(is_fixed, False)
        if not np.isfinite(program.hessian.sum() + program.gradient.sum()):
            return None
        normals = np.vstack([program.rows[is_active], np.eye(len(move))[is_fixed]])
        hessian, gradient = damped(program.hessian, program.gradient, move, normals, radius, reach)
        return replace(program, hessian=hessian, gradient=gradient)

    def _linearized_program(
        self, move: Array, low: Array, high: Array, values: Array, jacobian: Array
    ) -> Program:
        """Returns the program for the shortest move that meets the limits and their margins.

        Its variables are the change of ``move``, at which ``values`` and ``jacobian`` are taken.
        """
        model, head = self.model, self.model.layout.head
        rows = jacobian[head:] / model.norms[:, None]
        lower, upper = ((side - values[head:]) / model.norms for side in (model.lower, model.upper))
        identity = np.eye(len(move))
        program = Program(identity, move, low - move, high - move, rows, lower, upper, model.soft)
        return program.aimed(self._margins(move))

    def _margins(self, move: Array) -> Array:
        length = _length(move)
        return self.least_margin + np.minimum(self.margin_growth * length**2, MOST_MARGIN * length)

    def _step(self, move: Array, radius: float, solution: Solution) -> tuple[Step, float]:
        """Returns the step, and the distance by which it misses the limits with their margins."""
        model = self.model
        outputs, values = model.predict(move)
        margins = np.minimum(self._margins(move) * model.norms, 0.499 * (model.upper - model.lower))
        missed = excess(values, model.lower + margins, model.upper - margins) / model.norms
        penalty = PENALTY * float(np.abs(solution.multipliers[: len(missed)]).sum())
        objective, violation = float(model.layout.objective(outputs)), model.violation_of(outputs)
        step = Step(move, radius, outputs, objective, violation, solution, penalty)
        return step, float(missed.max(initial=0.0))


def _length(move: Array) -> float:
    return float(np.linalg.norm(move))


def _epigraph(program: Program, elements: Array, jacobian: Array) -> Program:
    """Makes the program minimize the largest of the linearized elements, as a last variable t.

    t is the change in that largest element, in units of the steepest element's slope. Each element
    adds the row fᵢ + Jᵢ s - t <= max f, which is halved to be no longer than 1.
    """
    count = len(elements)
    unit = float(np.linalg.norm(jacobian, axis=1).max()) or 1.0
    rows = np.column_stack([jacobian / unit, -np.ones(count)]) / 2
    most = float(np.linalg.norm(program.high - program.low))
    return Program(
        hessian=np.pad(program.hessian, (0, 1)),
        gradient=np.append(0 * program.gradient, unit),
        low=np.append(program.low, -most),
        high=np.append(program.high, most),
        rows=np.vstack([np.pad(program.rows, ((0, 0), (0, 1))), rows]),
        lower=np.append(program.lower, np.full(count, -np.inf)),
        upper=np.append(program.upper, (elements.max() - elements) / unit / 2),
        soft=np.pad(program.soft, (0, count)),
    )


def damped(
    hessian: Array, gradient: Array, taken: Array, normals: Array, radius: float, reach: float
) -> tuple[Array, Array]:
    """Returns a positive definite Hessian and its gradient, for going on from the step ``taken``.

    The ``normals`` are those of the active limits. Along those limits, the damping λ is such that
    the quadratic's minimum lies within ``radius`` of the centre. It adds λ |taken + s|² / 2 to the
    cost of a change s, so it adds λ to the Hessian and λ · taken to the gradient. A further damping
    of s alone keeps the change within ``reach``. Across the active limits the limits decide the
    step, so any positive curvature will do there.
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
    """Returns the least λ for which |slopes / (curvatures + λ)| is about within the radius.

    This is Moré and Sorensen's Newton iteration, which rises to the root from below.
    """
    damping = floor + 1.001 * max(0.0, -curvatures.min(initial=0.0))
    for _ in range(20):
        squares = (slopes / (curvatures + damping)) ** 2
        length = np.sqrt(squares.sum())
        if not length > 1.02 * radius:
            break
        damping += (length / radius - 1) * length**2 / np.sum(squares / (curvatures + damping))
    return float(damping)
