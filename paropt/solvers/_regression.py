"""The means of noisy outputs, by a quadratic regression."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from paropt.protocol import Array, Measured, Problem


class Estimate(NamedTuple):
    objectives: Array
    objectives_stderr: Array
    constraints: Array
    constraints_stderr: Array


class Evidence:
    def __init__(self, problem: Problem, x: Array, measured: Measured) -> None:
        good = np.isfinite(measured.values)
        self._x, self._measured = x[good], measured
        y = np.hstack([measured.objectives, measured.constraints])[good]
        self._count, design = problem.objectives, self._design(self._x)
        self._root = np.linalg.pinv(design)
        self._weights = self._root @ y
        self._noise = np.sqrt(np.mean((y - design @ self._weights) ** 2, axis=0))

    def _design(self, x: Array) -> Array:
        u = (x - self._x.mean(axis=0)) / np.maximum(np.ptp(self._x, axis=0), 1e-300)
        return np.column_stack([np.ones(len(u)), u, u**2])

    def estimate(self, x: Array) -> Estimate:
        design, k = self._design(x), self._count
        y = design @ self._weights
        stderr = (
            np.linalg.norm(design @ np.linalg.qr(self._root.T)[1].T, axis=1)[:, None] * self._noise
        )
        return Estimate(y[:, :k], stderr[:, :k], y[:, k:], stderr[:, k:])

    def recommend(self, replicates: int, evaluated: bool = False) -> Array | None:
        found, limits = self.estimate(self._x), self._measured
        room = 2 * found.constraints_stderr + 4 * self._noise[self._count :] / replicates**0.5
        excess = np.maximum(limits.lower - found.constraints, found.constraints - limits.upper)
        violation = np.maximum(excess + room, 0).sum(axis=1)
        return self._x[np.lexsort([found.objectives[:, 0], violation])[0]]
