"""Fits as cases of the benchmark."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from benchmarks.fits.nist import regressions
from paropt.protocol import Array


@dataclass(frozen=True, eq=False)
class Fit:
    name: str
    model: Callable[[Array], Array]
    data: Array | float
    start: Array
    best: float
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    def outputs(self, points: Array) -> Array:
        return np.array([self.model(point) for point in points])

    def errors(self, outputs: Array) -> Array:
        return (np.sum((outputs - self.data) ** 2, axis=1) - self.best) / self._unit

    @cached_property
    def _unit(self) -> float:
        return max(self.best, 1e-12 * float(np.sum((self.model(self.start) - self.data) ** 2)))


def nist() -> list[Fit]:
    return [
        Fit(f"{name} {number}", each.model, each.y, start, each.sum_of_squares)
        for name, each in regressions().items()
        for number, start in enumerate(each.starts, 1)
    ]
