"""The coordinates in which a search works, and the rounding of its discrete variables.

A *problem point* ``x`` is what the scheduler evaluates. A search works on

    u = (v(x) - origin) / scale,

where ``v`` replaces the index of a catalogue's entry by its size, because outputs are smooth in the
sizes. The origin is the start. A variable's scale is its range, unless the range is so much larger
than the start that it stands for "no bound". Such a variable is *open*, and its start gives its
scale. If the function shows that a scale is wrong, the searches begin again in a ``rescaled`` box.

The values that a discrete variable can take are its *levels*.
"""

from __future__ import annotations

import copy
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Problem
from paropt.space.kind import NO_BOUND

Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

EPSILON = float(np.finfo(float).eps)
FAR = 1e12
"""An infinite bound is put this far away, so that an endless slope cannot cause an overflow."""

START_SIZES = 4
"""An open variable's scale is so many times its start, which lets a search change its sign."""

ENDLESS = 1e15
"""A range this wide stands for no bound even where the user gave no start."""

NEXT_TO_ZERO = 1e-30
"""A start below this size tells no more about a variable's scale than a start of 0 does."""

UNEVEN = 30
"""If the gaps of a catalogue differ by a larger factor than this, as those of resistors do, its
entries are spaced by the logarithms of their sizes, or else evenly."""


class Box:
    """The shifted and scaled coordinates of some or all of a problem's variables.

    Each array has one entry for each variable of the box. ``lower`` and ``upper`` are the bounds in
    the box's coordinates.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._held_point = problem, problem.x0
        self.variables: Indices = np.arange(problem.dim)
        """The index of each variable in a problem point. All other variables are held."""
        self.integer: Mask = problem.integer
        self.named: Mask = np.isin(self.variables, problem.unordered)
        """Which variables are categorical: integers that number categories, and have no order."""
        self._catalogues = {i: _spaced(sizes) for i, sizes in problem.levels.items()}
        self._low_end, self._high_end = self._sizes(problem.lower), self._sizes(problem.upper)
        origin = self._sizes(np.where(self.integer, np.round(problem.x0), problem.x0))
        # After a restart x0 is the best point, but only the user's start tells a variable's size.
        posed = problem.earlier or problem
        start = self._sizes(np.where(self.integer, np.round(posed.x0), posed.x0))
        size = np.where(np.abs(start) < NEXT_TO_ZERO, 1.0, np.abs(start))
        ranges = self._high_end - self._low_end
        # If the variable can have either sign, a tiny start may just stand for 0.
        may_be_zero = (self._low_end < 0) & (self._high_end > 0)
        self.open: Mask = (ranges > NO_BOUND * np.maximum(size, may_be_zero)) & (
            posed.x0_given | (ranges >= ENDLESS)
        )
        """Which variables have a scale that is not their range."""
        self.open[[*self._catalogues, *problem.unordered]] = False
        scale = np.minimum(START_SIZES * np.maximum(size, np.abs(origin)), ranges)
        self._set_coordinates(origin, np.where(self.open, scale, ranges))

    def _set_coordinates(self, origin: Array, scale: Array) -> None:
        self.origin, self.scale, problem = origin, scale, self.problem
        far = FAR / np.minimum(scale, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            self.lower: Array = np.maximum((self._low_end - origin) / scale, -far)
            self.upper: Array = np.minimum((self._high_end - origin) / scale, far)
            ranges = self._high_end - self._low_end
            gaps = np.nan_to_num(ranges / (problem.upper - problem.lower)[self.variables], nan=1.0)
        self.step: Array = np.where(self.integer, gaps / scale, 0.0)
        """The mean distance between a discrete variable's levels; 0 for a real variable."""
        self.low: Array = np.where(self.open, np.maximum(self.lower, -0.5), self.lower)
        self.high: Array = np.where(self.open, np.minimum(self.upper, 0.5), self.upper)
        """``low`` and ``high`` bound the part of the box to explore first. That is the whole range,
        or for an open variable one scale around the origin."""
        reach = np.minimum(self.upper - self.lower, FAR)
        self._reach = np.where(self.open & np.isfinite(ranges), reach, 1.0)

    @property
    def dim(self) -> int:
        return len(self.variables)

    def rescaled(self, centre: Array, factors: Array) -> Box:
        """Returns a box around the problem point ``centre``, with its scales times ``factors``."""
        box, ranges = copy.copy(self), self._high_end - self._low_end
        scale = np.minimum(self.scale * factors, ranges)
        box.open = scale < ranges
        box._set_coordinates(self._sizes(centre[self.variables]), scale)
        return box

    def restricted(self, free: Mask, x: Array) -> Box:
        """Returns a box of the ``free`` variables. The others keep their values in ``x``."""
        box = copy.copy(self)
        arrays = {
            k: v for k, v in vars(self).items() if isinstance(v, np.ndarray) and k != "_held_point"
        }
        vars(box).update({name: values[free] for name, values in arrays.items()}, _held_point=x)
        places = np.cumsum(free) - 1
        box._catalogues = {int(places[i]): c for i, c in self._catalogues.items() if free[i]}
        return box

    def holds(self, x: Array) -> Mask:
        """Tells which problem points agree with this box in all the variables that it holds."""
        return np.delete(x == self._held_point, self.variables, axis=-1).all(axis=-1)

    def to_problem(self, u: Array) -> Array:
        """Returns the nearest problem points. A point on a bound lands exactly on it."""
        x = self._indices(self._unscaled(u))
        np.rint(x, out=x, where=self.integer)
        if self.dim < self.problem.dim:
            x, own = np.tile(self._held_point, (*u.shape[:-1], 1)), x
            x[..., self.variables] = own
        return x + 0.0  # -0.0 and 0.0 are one point.

    def from_problem(self, x: Array) -> Array:
        """Returns the coordinates of problem points, clipped to the bounds."""
        return self.clip(self.unclipped(x))

    def unclipped(self, x: Array) -> Array:
        """Returns the coordinates of problem points that may lie outside the bounds."""
        own = x if self.dim == self.problem.dim else x[..., self.variables]
        return (self._sizes(own) - self.origin) / self.scale

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def snap(self, u: Array) -> Array:
        """Returns the coordinates of the points that would really be evaluated, after rounding."""
        return self.from_problem(self.to_problem(u))

    def beside(self, u: Array, direction: int) -> Array:
        """Moves each discrete variable one level up (1) or down (-1), within the bounds."""
        if not self.integer.any():
            return u
        indices = self._indices(self._unscaled(u))
        indices = np.floor(indices + 1e-6) + 1 if direction > 0 else np.ceil(indices - 1e-6) - 1
        return np.where(
            self.integer, self.clip((self._sizes(indices) - self.origin) / self.scale), u
        )

    def magnitude(self, u: Array) -> Array:
        """Returns each variable's distance from the user's 0, in units of its scale."""
        return np.abs(u + self.origin / self.scale)

    def resolution(self, u: Array) -> Array:
        """Returns the least change in each variable that survives rounding in both coordinates."""
        return EPSILON * (np.abs(u) + self.magnitude(u)) + EPSILON**2

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draws random points from the part of the box to explore."""
        return self.spread(rng.random((count, self.dim)), rng)

    def spread(self, shares: Array, rng: np.random.Generator) -> Array:
        """Maps points of the unit cube evenly onto the part of the box to explore.

        If an open variable has finite bounds, half of the points are spread farther towards those
        bounds, to each order of magnitude equally often.
        """
        low, high = self.low, self.high
        if (self._reach > 1).any():
            radius = self._reach ** np.maximum(0, rng.uniform(-1, 1, (len(shares), 1)))
            low = np.maximum(self.lower, low + 1 - radius)
            high = np.minimum(self.upper, high - 1 + radius)
        return self.snap(low - self.step / 2 + shares * (high - low + self.step))

    def _unscaled(self, u: Array) -> Array:
        """Returns v(x). A point on a bound is pushed out and clipped, so that it lands exactly."""
        beyond = (u >= self.upper).astype(float) - (u <= self.lower)
        sizes = self.origin + (u + beyond) * self.scale
        return np.minimum(np.maximum(sizes, self._low_end), self._high_end)

    def _sizes(self, indices: Array) -> Array:
        """Returns v(x). Between the entries of a catalogue, the sizes are interpolated."""
        sizes = indices.copy() if self._catalogues else indices
        for i, levels in self._catalogues.items():
            sizes[..., i] = np.interp(indices[..., i], np.arange(len(levels)), levels)
        return sizes

    def _indices(self, sizes: Array) -> Array:
        """Inverts ``_sizes``, in place."""
        for i, levels in self._catalogues.items():
            sizes[..., i] = np.interp(sizes[..., i], levels, np.arange(len(levels)))
        return sizes


def _spaced(sizes: Array) -> Array:
    """Returns the places of a catalogue's entries: their sizes, logarithms or indices.

    The first of these whose gaps are even enough is taken.
    """
    for levels in [sizes, np.log(sizes)] if sizes[0] > 0 else [sizes]:
        if np.diff(levels).max() <= UNEVEN * np.diff(levels).min():
            return np.asarray(levels, dtype=float)
    return np.arange(len(sizes), dtype=float)
