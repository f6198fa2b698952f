"""Calibrations as cases of the benchmark, and their score."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.designs.trial import Trial
from paropt.protocol import Array

WIDTH = 16
CHECKPOINTS = np.array([16, 32, 64, 128, 256])
TARGETS = np.logspace(3, 0, 7)


class Calibration:
    """The start is a uniform random point that evaluates. The error is the excess chi-square."""

    data = 0.0

    def __init__(self, model: Any, seed: int) -> None:
        self._model, self.name = model, model.name
        self.lower, self.upper, rng = model.lower, model.upper, np.random.default_rng(seed)
        with np.errstate(all="ignore"):
            self._published = np.sum(model.residuals(model.published) ** 2)
            self.start = rng.uniform(self.lower, self.upper)
            while not np.isfinite(model.residuals(self.start)).all():
                self.start = rng.uniform(self.lower, self.upper)

    def outputs(self, points: Array) -> Array:
        return np.array([self._model.residuals(point) for point in points])

    def errors(self, outputs: Array) -> Array:
        return np.sum(outputs**2, axis=1) - self._published


@functools.cache
def published(folder: Path) -> list[Any]:
    from benchmarks.calibrations.petab import Model

    return [Model(each) for each in sorted(folder.iterdir()) if each.is_dir()]


def score(solver: Callable[[Trial], None], model: Any, seed: int, rounds: int = 256) -> float:
    """The share of the targets that one run meets, averaged over the checkpoints."""
    trial = Trial(Calibration(model, seed), WIDTH, None, rounds, seed, TARGETS[-1])
    return float(
        np.mean(trial.run(solver)[CHECKPOINTS[rounds >= CHECKPOINTS] - 1, None] <= TARGETS)
    )
