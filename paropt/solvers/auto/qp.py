"""Convex quadratic programs, solved by DAQP, and branch and bound for their discrete variables."""

from __future__ import annotations

import heapq
import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import daqp
import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Box

RIDGES = (0.0, 1e-10, 1e-6, 1e-2)
"""If DAQP fails on an ill-conditioned Hessian, these are added to its diagonal in turn."""

LEEWAY = 0.1
"""A step that cannot meet the limits gives up this share of the possible reduction in their
violation, which leaves it room to lower the objective."""

ON_LEVEL = 1e-6
"""A discrete variable within this share of a gap from a level is on that level. A smaller share
would branch on rounding errors."""

ROUNDING = 1e-7
"""The relative error of slopes from differences. A limit that is missed by less may well be met."""

_INFEASIBLE = -1  # DAQP's exit flag


class Solution(NamedTuple):
    """The minimizer of a ``Program``, and its Lagrange multipliers."""

    step: Array
    multipliers: Array
    """One for each row: positive at its upper limit, negative at its lower one, and else 0."""

    bound_multipliers: Array
    relaxed: float = 0.0
    """By how much the rows' limits had to be widened."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize g·s + s·Hs / 2 for ``low <= s <= high`` and ``lower <= rows @ s <= upper``."""

    hessian: Array
    gradient: Array
    low: Array
    high: Array
    rows: Array = field(default_factory=lambda: np.empty((0, 1)))
    """The normals of the limits. No row is longer than 1, so that one tolerance suits them all."""

    lower: Array = field(default_factory=lambda: np.empty(0))
    upper: Array = field(default_factory=lambda: np.empty(0))
    soft: Array | float = 0.0
    """1 for each row whose limits ``solve_relaxed`` may widen, and 0 for the others."""

    def cost(self, step: Array) -> float:
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def solve(self) -> Solution | None:
        """Returns the minimizer, or ``None`` if no step meets the limits.

        DAQP's tolerances are absolute, so the step and the Hessian are scaled to a size of 1. Rows
        that no step within the bounds can break are left out.
        """
        unit = float((self.high - self.low).max()) or 1.0
        rows = self.rows.reshape(-1, len(self.low))
        reach = np.abs(rows) @ np.maximum(-self.low, self.high)
        near = (self.upper < reach) | (self.lower > -reach)
        size = self.hessian.diagonal().max() * unit
        upper = np.minimum(np.append(self.high, self.upper[near]) / unit, 1e30)
        lower = np.maximum(np.append(self.low, self.lower[near]) / unit, -1e30)
        admits_zero = lower.max() <= 0 <= upper.min()
        for ridge in RIDGES:
            step, _, status, details = daqp.solve(
                self.hessian * (unit / size) + ridge * np.eye(len(self.low)),
                self.gradient / size,
                rows[near],
                upper,
                lower,
                primal_tol=1e-12,
                zero_tol=1e-16,
                eps_prox=0,
            )
            if status > 0 and np.isfinite(step).all():
                multipliers, found = np.zeros(len(near)), details["lam"] * size
                multipliers[near] = found[len(step) :]
                step = np.minimum(np.maximum(step * unit, self.low), self.high)
                return Solution(step, multipliers, found[: len(step)])
            if status == _INFEASIBLE and not admits_zero and ridge:
                break
        return None

    def solve_relaxed(self) -> Solution | None:
        """Solves the program. If no step meets the limits, the soft ones are widened first."""
        solution = self.solve()
        if solution is not None or not np.any(self.soft):
            return solution
        violation = float(np.maximum(self.lower, -self.upper).max(initial=0.0))
        nearest = self._least_violating(violation)
        if nearest is None:
            return None
        least = float(nearest[-1])
        relaxed = least * (1 + 1e-9) + LEEWAY * max(violation - least, 0.0)
        solution = self.widened(relaxed).solve()
        if solution is None:
            solution = Solution(nearest[:-1], np.zeros(len(self.rows)), np.zeros(len(self.low)))
        return solution._replace(relaxed=relaxed)

    def aimed(self, margins: Array | float) -> Program:
        """Moves each limit inside by its margin, but no farther than the bounds let a step go.

        Some limits can be met only exactly, as x <= 0 can under the bound x >= 0.
        """
        ends = self.rows * self.low, self.rows * self.high
        least, most = np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)
        margins = np.minimum(margins, 0.499 * (self.upper - self.lower))
        lower = np.minimum(self.lower + margins, np.maximum(most, self.lower - ROUNDING))
        upper = np.maximum(self.upper - margins, np.minimum(least, self.upper + ROUNDING))
        return replace(self, lower=lower, upper=upper)

    def widened(self, by: float) -> Program:
        return replace(self, lower=self.lower - by * self.soft, upper=self.upper + by * self.soft)

    def _least_violating(self, violation: float) -> Array | None:
        """Returns the step whose largest violation is least, with that violation appended.

        It minimizes t² for lower - t <= rows @ s <= upper + t. A slight weight on |s|² keeps that
        program strictly convex.
        """
        dim, count = len(self.low), len(self.rows)
        most = violation + float((self.high - self.low).max()) * dim
        soft = np.tile(np.broadcast_to(self.soft, count), 2)
        solution = Program(
            np.diag(np.append(np.full(dim, 1e-6), 1.0)),
            np.zeros(dim + 1),
            np.append(self.low, 0.0),
            np.append(self.high, most),
            np.column_stack([np.vstack([self.rows, -self.rows]), -soft]),
            np.full(2 * count, -np.inf),
            np.append(self.upper, -self.lower),
        ).solve()
        return None if solution is None else solution.step


def landing(box: Box, u: Array, step: Array, scale: Array) -> Array:
    """Returns the point after a step. A variable that all but reaches a bound is put on it."""
    end = u + scale * step
    near = ROUNDING * scale * (np.abs(step) + np.abs(step).max() / 100) + 4 * box.resolution(end)
    raised = np.where(end + near >= box.upper, box.upper, end)
    return box.snap(np.where(end - near <= box.lower, box.lower, raised))


def branch_and_bound(
    program: Program, box: Box, origin: Array, scale: Array, count: int, nodes: int
) -> list[Array]:
    """Returns up to ``count`` points on the discrete levels that meet the limits, the best first.

    The program's first variables are steps from ``origin`` in units of ``scale``. The search
    branches on the variable that is farthest from a level, and dives into the branch of the nearer
    level. At the end of a dive it goes on from the waiting branch with the lowest bound. Once it
    has found a point, it solves at most ``nodes`` programs in all.
    """
    order, spare = itertools.count(), 4 * int(box.integer.sum())
    waiting: list[tuple[float, int, Program]] = []
    found: list[tuple[float, int, Array]] = []
    # A level may lie exactly on a limit.
    node: Program | None = replace(
        program, lower=program.lower - ROUNDING, upper=program.upper + ROUNDING
    )
    for solved in range(nodes + spare):
        is_enough = len(found) >= count and waiting and waiting[0][0] >= sorted(found)[count - 1][0]
        if node is None and (not waiting or is_enough or (found and solved >= nodes)):
            break
        current, node = node or heapq.heappop(waiting)[2], None
        if (solution := current.solve()) is None:
            continue
        cost, u = current.cost(solution.step), origin + scale * solution.step[: box.dim]
        nearest = landing(box, origin, solution.step[: box.dim], scale)
        off = np.abs(nearest - u) / np.where(box.integer, box.step, np.inf)
        if off.max() < ON_LEVEL:
            found.append((cost, next(order), nearest))
            continue
        j, high, low = int(off.argmax()), current.high.copy(), current.low.copy()
        high[j], low[j] = ((box.beside(u, way)[j] - origin[j]) / scale[j] for way in (-1, 1))
        near, far = replace(current, high=high), replace(current, low=low)
        near, far = (far, near) if nearest[j] > u[j] else (near, far)
        if far.low[j] <= far.high[j] + 1e-12:
            heapq.heappush(waiting, (cost, next(order), far))
        node = near if near.low[j] <= near.high[j] + 1e-12 else None
    return [u for _, _, u in sorted(found)[:count]]
