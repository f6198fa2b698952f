"""The BBOB problems, the count of rounds, and the score."""

from __future__ import annotations

from dataclasses import dataclass

import cocoex
import numpy as np

from paropt.protocol import Array

LOW, HIGH = -5.0, 5.0
TARGETS = np.logspace(2, -8, 51)
CHECKPOINTS = (16, 32, 64, 128, 256)
ROUNDS = CHECKPOINTS[-1]
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}
DIMS = (5, 10, 20)


@dataclass(frozen=True)
class Case:
    function: int
    dim: int
    instance: int

    @property
    def seed(self) -> int:
        return (self.function * 1000 + self.dim) * 1000 + self.instance

    def problem(self) -> cocoex.BareProblem:
        return cocoex.BareProblem("bbob", self.function, self.dim, self.instance)


def cases(instance: int) -> list[Case]:
    return [Case(function, dim, instance) for function in range(1, 25) for dim in DIMS]


def share_reached(gaps: Array) -> Array:
    """The share of the targets that each distance above the optimum reaches."""
    return np.mean(np.asarray(gaps)[..., None] <= TARGETS, axis=-1)


class Over(Exception):
    """The rounds have run out, or every target is reached."""


class Trial:
    """One case as an objective that counts rounds as paropt does: a repeated point is free.

    ``output`` is "exact", "six-digits" or "noisy". The score always uses the true values.
    """

    def __init__(self, case: Case, width: int, output: str = "exact", rounds: int = ROUNDS) -> None:
        self.case, self.width, self.output, self.rounds = case, width, output, rounds
        self._problem = case.problem()
        self.optimum = self._problem.best_value()
        self._noise = np.random.default_rng([case.seed, 1])
        self._seen: dict[bytes, float] = {}
        self.gaps: list[float] = []
        """Each round's least true distance above the optimum."""

    @property
    def over(self) -> bool:
        return len(self.gaps) >= self.rounds or min(self.gaps, default=1.0) <= TARGETS[-1]

    def __call__(self, points: Array) -> Array:
        """``evaluate``, for an optimizer that only an exception can stop."""
        if self.over:
            raise Over
        return self.evaluate(points)

    def evaluate(self, points: Array) -> Array:
        points = np.clip(points, LOW, HIGH)
        keys = [point.tobytes() for point in points]
        new = {key: x for key, x in zip(keys, points, strict=True) if key not in self._seen}
        true = np.array([self._problem(point) for point in new.values()])
        self._seen.update(zip(new, self._as_seen(true), strict=True))
        for first in range(0, len(true), self.width):
            self.gaps.append(float(true[first : first + self.width].min() - self.optimum))
        return np.array([self._seen[key] for key in keys])

    def _as_seen(self, true: Array) -> Array:
        if self.output == "six-digits":
            return np.array([float(f"{value:.5e}") for value in true])
        if self.output == "noisy":
            return true * (1 + 0.01 * self._noise.standard_normal(len(true)))
        return true

    def curve(self) -> Array:
        """The share of the targets reached by the end of each round."""
        best = np.minimum.accumulate(self.gaps[: self.rounds])
        return share_reached(np.pad(best, (0, self.rounds - len(best)), mode="edge"))


def score(curves: Array) -> float:
    """The mean of the curves at the checkpoints."""
    return float(np.mean(np.asarray(curves)[..., np.array(CHECKPOINTS) - 1]))
