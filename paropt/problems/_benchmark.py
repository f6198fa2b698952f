"""``Benchmark``, which describes a test problem, and the helpers that its formulas share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from paropt.protocol import Array


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A function with a known global minimum on a box.

    ``objective`` and ``gradient`` take one point, or an ``(m, n)`` array of them.
    """

    name: str
    objective: Callable[[ArrayLike], Array]
    gradient: Callable[[ArrayLike], Array] | None
    """``None`` where the function is not smooth."""

    bounds: Sequence[tuple[float, float]]
    minimum: float
    minimizer: Sequence[float]
    """One of the points where the minimum is taken."""

    x0: Sequence[float] | None = None
    """The published start, if there is one."""

    @property
    def dim(self) -> int:
        return len(self.bounds)


def floats(points: ArrayLike) -> Array:
    return np.asarray(points, dtype=np.float64)


def columns(points: ArrayLike) -> Array:
    """Returns the variables one by one: numbers for a point, and arrays for several points."""
    return floats(points).T


def partials(*derivatives: Array) -> Array:
    """Joins the partial derivatives into one gradient, or into a row for each of several points."""
    return np.array(derivatives).T
