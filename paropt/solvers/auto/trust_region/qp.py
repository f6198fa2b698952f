"""The quadratic programs of a step: made convex here, and solved by ``daqp``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import daqp
import numpy as np

from paropt.protocol import Array

LEAST_CURVATURE = 1e-7
"""Relative to the slope across the trust region. Less costs the QP's solver its accuracy."""

RIDGES = (0.0, 1e-10, 1e-6, 1e-2)
"""Added in turn to a Hessian that is too ill-conditioned for the solver."""
_INFEASIBLE = -1

LEEWAY = 0.1
"""The share of the reachable gain in feasibility that is given up for the objective's sake."""


class Solution(NamedTuple):
    step: Array
    multipliers: Array
    """Of the rows: positive at an upper limit, negative at a lower one."""

    pressed: Array
    """The multipliers of the variables' bounds."""

    relaxed: float = 0.0
    """By how much the rows' limits had to be widened."""


@dataclass(frozen=True, eq=False)
class Program:
    """Least ``gradient @ e + e @ hessian @ e / 2`` with ``e`` and ``rows @ e`` within limits."""

    hessian: Array
    gradient: Array
    low: Array
    high: Array
    rows: Array
    """Each at most of length 1."""

    lower: Array
    upper: Array
    soft: Array
    """1 for a row that may be relaxed, else 0."""

    def cost(self, step: Array) -> float:
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def solve(self) -> Solution | None:
        """``None`` if no step meets the limits."""
        unit = float((self.high - self.low).max()) or 1.0
        reach = np.abs(self.rows) @ np.maximum(-self.low, self.high)
        near = (self.upper < reach) | (self.lower > -reach)
        size = self.hessian.diagonal().max() * unit
        upper = np.minimum(np.append(self.high, self.upper[near]) / unit, 1e30)
        lower = np.maximum(np.append(self.low, self.lower[near]) / unit, -1e30)
        admits_zero = lower.max() <= 0 <= upper.min()
        for ridge in RIDGES:
            step, _, status, details = daqp.solve(
                self.hessian * (unit / size) + ridge * np.eye(len(self.low)),
                self.gradient / size,
                self.rows[near],
                upper,
                lower,
                primal_tol=1e-12,
                zero_tol=1e-16,
                eps_prox=0,
            )
            if status > 0 and np.isfinite(step).all():
                break
            if status == _INFEASIBLE and not admits_zero and ridge:
                return None
        else:
            return None
        multipliers = np.zeros(len(near))
        pressed, multipliers[near] = np.split(details["lam"] * size, [len(step)])
        return Solution(np.clip(step * unit, self.low, self.high), multipliers, pressed)

    def solve_relaxed(self, violation: float) -> Solution | None:
        """If the limits are out of reach, they are widened, and by less than ``violation``."""
        solution = self.solve()
        if solution is not None or not self.soft.any():
            return solution
        nearest = self._least_violating()
        if nearest is None:
            return None
        least = float(nearest[-1])
        relaxed = least * (1 + 1e-9) + LEEWAY * max(violation - least, 0.0)
        solution = self.widened(relaxed).solve()
        if solution is None:
            solution = Solution(nearest[:-1], np.zeros(len(self.rows)), np.zeros(len(self.low)))
        return solution._replace(relaxed=relaxed)

    def widened(self, by: float) -> Program:
        return replace(self, lower=self.lower - by * self.soft, upper=self.upper + by * self.soft)

    def admitting_zero(self) -> Program:
        return replace(self, lower=np.minimum(self.lower, 0.0), upper=np.maximum(self.upper, 0.0))

    def _least_violating(self) -> Array | None:
        """The step with the least largest violation, and then that violation."""
        dim, count = len(self.low), len(self.rows)
        most = float(np.maximum(self.lower, -self.upper).max(initial=0.0))
        most += float((self.high - self.low).max()) * dim
        rows = np.column_stack([np.vstack([self.rows, -self.rows]), -np.tile(self.soft, 2)])
        solution = Program(
            np.diag(np.append(np.full(dim, 1e-6), 1.0)),
            np.zeros(dim + 1),
            np.append(self.low, 0.0),
            np.append(self.high, most),
            rows,
            np.full(2 * count, -np.inf),
            np.append(self.upper, -self.lower),
            np.zeros(2 * count),
        ).solve()
        return None if solution is None else solution.step


def damped(
    hessian: Array, gradient: Array, taken: Array, normals: Array, radius: float, reach: float
) -> tuple[Array, Array]:
    """A positive definite Hessian and its gradient, for going on from the step ``taken``.

    Along the active limits, whose ``normals`` are given, Levenberg and Marquardt's damping keeps
    the whole step within the radius, and its change within ``reach``. Across them the limits
    decide, so any curvature will do.
    """
    dim = len(gradient)
    floor = LEAST_CURVATURE * np.linalg.norm(gradient) / radius + 1e-15 * np.abs(hessian).max()
    floor = floor or 1.0
    along, across = np.eye(dim), np.empty((dim, 0))
    if len(normals):
        _, sizes, axes = np.linalg.svd(normals)
        rank = int(np.sum(sizes > 1e-9 * sizes[0]))
        across, along = axes[:rank].T, axes[rank:].T
    curvatures, axes = np.linalg.eigh(along.T @ hessian @ along)
    along = along @ axes
    slopes = along.T @ gradient - curvatures * (along.T @ taken)
    damping = _damping(curvatures, slopes, radius, floor)
    gradient = gradient + max(damping - floor, 0.0) * along @ (along.T @ taken)
    if reach < radius:
        damping += _damping(curvatures + damping, along.T @ gradient, reach, 0.0)
    if across.size:
        whole = hessian + damping * along @ along.T + floor * across @ across.T
        if np.linalg.eigvalsh(whole)[0] > floor / 2:
            return whole, gradient
        others, axes = np.linalg.eigh(across.T @ hessian @ across)
        along = np.hstack([along, across @ axes])
        curvatures = np.append(curvatures, np.abs(others) + floor - damping)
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
