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
from typing import Any

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Box

FULL_COVARIANCE_UP_TO = 100
"""With more variables only their scales are learnt: a full matrix costs too much."""


def default_population(dim: int) -> int:
    return 4 + int(3 * math.log(max(dim, 2)))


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


class Strategy:
    """A normal distribution that moves towards the better of the points drawn from it."""

    def __init__(self, box: Box, mean: Array, sigma: float, size: int) -> None:
        self.box = box
        self.size = size
        self.full = box.dim <= FULL_COVARIANCE_UP_TO
        kind = _library("_cma").CMA if self.full else _library("_sepcma").SepCMA
        self._state = kind(mean.copy(), sigma, population_size=size, seed=0)
        self._leaders: list[float] = []
        self._medians: list[float] = []
        self._read_state()

    def _read_state(self) -> None:
        state = self._state
        # An integer keeps a chance of moving, however small the other steps become.
        floor = (self.box.step * min(0.25, 0.6 / self.box.dim**0.4) / state._sigma) ** 2
        variances = np.diag(state._C) if self.full else state._C
        missing = np.maximum(floor - variances, 0.0)
        self.deviations = state._sigma * np.sqrt(np.abs(variances + missing))
        state._C = state._C + (np.diag(missing) if self.full else missing)
        if self.full:
            self._axes, lengths = state._eigen_decomposition()
        else:
            lengths = state._eigen_decomposition()
        self._lengths = state._sigma * lengths
        self.mean: Array = state.mean.copy()

    def whiten(self, points: Array) -> Array:
        """The points in coordinates where the distribution is standard normal."""
        steps = points - self.mean
        return (steps @ self._axes if self.full else steps) / self._lengths

    def colour(self, normal: Array) -> Array:
        """The inverse of ``whiten``."""
        steps = normal * self._lengths
        return self.mean + (steps @ self._axes.T if self.full else steps)

    def draw(self, rng: np.random.Generator) -> Array:
        """A generation. Evaluate ``box.snap`` of it, and ``tell`` it as drawn."""
        return self.colour(rng.standard_normal((self.size, self.box.dim)))

    def tell(self, points: Array, values: Array) -> None:
        """Learn from a generation. Only the order of the values counts."""
        ordered = np.sort(values)
        outside = (points - self.box.clip(points)) / self.deviations
        ranks = np.searchsorted(ordered, values) / self.size + np.mean(outside**2, axis=1)
        self._state.tell(list(zip(points, ranks.tolist(), strict=True)))
        self._read_state()
        self._leaders.append(float(ordered[0]))
        self._medians.append(float(ordered[self.size // 2]))

    @property
    def finished(self) -> bool:
        """Whether the distribution has collapsed, or the values have stopped falling."""
        if self._lengths.min() <= 1e-7 * self._lengths.max() and not self.box.integer.any():
            return True
        if not self._lengths.min() > 10 * self.box.resolution(self.mean).min():
            return True
        span = 10 + 30 * self.box.dim // self.size
        recent = self._leaders[-min(span, 10) :]
        if len(recent) == 10 and not max(recent) - min(recent) > 1e-13 * abs(min(recent)):
            return True
        return len(self._leaders) >= 4 * span and all(
            sorted(series[-span:])[span // 2] >= sorted(series[-4 * span : -3 * span])[span // 2]
            for series in (self._leaders, self._medians)
        )
