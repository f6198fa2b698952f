"""One run of CMA-ES in a box. The ``cmaes`` library adapts the distribution.

This adds what the library lacks: whole generations drawn at once, points from elsewhere, bounds
and integers by repair, and a stop that does not depend on the size of the values. It is the only
module that touches the library's state, which is why the library's version is pinned.
"""

from __future__ import annotations

import functools
import importlib.machinery
import importlib.util
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import FAR, Box

FIRST_SIGMA = 0.2
FULL_COVARIANCE_UP_TO = 100
"""With more variables only their scales are learnt: a full matrix costs too much."""


def population(dim: int, restarts: int) -> int:
    """The usual size of a generation, doubled at each of the first restarts."""
    return (4 + int(3 * math.log(max(dim, 2)))) * 2 ** min(restarts, 6)


@functools.cache
def _library(module: str) -> Any:
    """One module of ``cmaes``. Importing the package loads ``scipy.stats``, which takes 1 s."""
    package = importlib.util.find_spec("cmaes")
    folders = package.submodule_search_locations if package else []
    spec = importlib.machinery.PathFinder.find_spec(f"cmaes.{module}", folders)
    if spec is None or spec.loader is None:
        return importlib.import_module("cmaes")
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates in which a distribution is standard normal."""

    mean: Array
    axes: Array | None
    """The principal axes as columns, unless they are the variables' own."""

    lengths: Array

    def whiten(self, points: Array) -> Array:
        steps = points - self.mean
        return (steps if self.axes is None else steps @ self.axes) / self.lengths

    def colour(self, normal: Array) -> Array:
        return self.mean + self.steps(normal)

    def steps(self, normal: Array) -> Array:
        steps = normal * self.lengths
        return steps if self.axes is None else steps @ self.axes.T


class Strategy:
    """A normal distribution that moves towards the better of the points drawn from it."""

    def __init__(self, box: Box, mean: Array) -> None:
        self.box = box
        self.full = box.dim <= FULL_COVARIANCE_UP_TO
        self._kind = _library("_cma").CMA if self.full else _library("_sepcma").SepCMA
        self._state = self._kind(mean.copy(), FIRST_SIGMA, seed=0)
        self._leaders: list[float] = []
        self._medians: list[float] = []
        self._read_state()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Random points. Evaluate their ``repair``, and ``tell`` them as drawn."""
        return self.frame.colour(rng.standard_normal((count, self.box.dim)))

    def repair(self, points: Array) -> Array:
        """Points that can be evaluated, nearby as the distribution measures it.

        Clipping one variable alone would throw a point out of a narrow, slanting valley.
        """
        points, rows = points.copy(), np.arange(len(points))
        for _ in range(min(self.box.dim + 5, 20) if self.full else 0):
            excess = points - self.box.clip(points)
            if not excess.any():
                break
            worst = np.abs(excess / self.deviations).argmax(axis=1)
            covariance = self._state._C[worst]
            points -= covariance * (excess[rows, worst] / covariance[rows, worst])[:, None]
        return self.box.snap(points)

    def tell(self, points: Array, values: Array) -> None:
        """Learn from a generation of any size. Only the order of the values counts."""
        size, ordered = len(values), np.sort(values)
        if size != self._state.population_size:
            old, self._state = self._state, self._kind(self.mean, 1.0, population_size=size, seed=0)
            for name in ("_mean", "_sigma", "_C", "_p_sigma", "_pc", "_g"):
                setattr(self._state, name, getattr(old, name))
        outside = (points - self.box.clip(points)) / self.deviations
        ranks = np.searchsorted(ordered, values) / size + np.mean(outside**2, axis=1)
        self._state.tell(list(zip(points, ranks.tolist(), strict=True)))
        self._read_state()
        self._leaders.append(float(ordered[0]))
        self._medians.append(float(ordered[size // 2]))

    def move(self, mean: Array, growth: float = 1.0, stretch: Array | None = None) -> None:
        """Move the distribution, scale it, and apply a linear map in its own frame."""
        state = self._state
        if stretch is not None:
            root = (self.frame.steps(stretch.T) / state._sigma).T
            state._C, state._B = root @ root.T, None
        state._mean = mean.copy()
        state._sigma *= growth
        self._read_state()

    @property
    def finished(self) -> bool:
        """Whether the distribution is too small or thin to compute with, or gains no more."""
        shortest, longest = self.frame.lengths.min(), self.frame.lengths.max()
        if not longest > max(1e-13, self.box.resolution(self.mean).max()):
            return True
        return not shortest > 1e-7 * longest or self._is_flat() or self._has_stalled()

    @property
    def converged(self) -> bool:
        """Whether a finished run is at a minimum, and not merely lost in noise."""
        real = self.deviations[~self.box.integer]
        return self._is_flat() or bool(len(real) and real.max() < 1e-6)

    def _is_flat(self) -> bool:
        recent = self._leaders[-10:]
        return len(recent) == 10 and max(recent) - min(recent) <= 1e-13 * abs(min(recent))

    def _has_stalled(self) -> bool:
        span = 10 + 10 * self.box.dim // self._state.population_size
        return len(self._leaders) >= 3 * span and all(
            sorted(series[-span:])[span // 2] >= sorted(series[-3 * span : -2 * span])[span // 2]
            for series in (self._leaders, self._medians)
        )

    def _read_state(self) -> None:
        state = self._state
        state._sigma = min(state._sigma, FAR)
        variances = np.diag(state._C) if self.full else state._C
        # An integer keeps a chance of moving, however small the other steps become.
        floor = (self.box.step * min(0.25, 0.6 / self.box.dim**0.4) / state._sigma) ** 2
        missing = np.maximum(floor - variances, 0.0)
        if missing.any():
            state._C = state._C + (np.diag(missing) if self.full else missing)
            state._B = state._D = None
        self.deviations: Array = state._sigma * np.sqrt(variances + missing)
        self.mean: Array = state.mean.copy()
        parts = state._eigen_decomposition()
        axes, lengths = parts if self.full else (None, parts)
        self.frame = Frame(self.mean, axes, state._sigma * lengths)
