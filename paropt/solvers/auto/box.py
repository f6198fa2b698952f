"""The coordinates that a search works in, and the rounding of its discrete variables.

A *problem point* ``x`` is what the scheduler evaluates. A search works on

    u = (v(x) - origin) / scale,

where ``v`` replaces a catalogue's numbering by its sizes, because outputs are smooth in the sizes.
The origin is the start. A variable's scale is its range, unless the range is so much larger than
the start that it stands for "no bound": then the start gives the scale. Where the function shows
that both are wrong, the searches begin again in a ``rescaled`` box.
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
"""Where an infinite side ends, so that a search down an endless slope cannot overflow."""

START_SIZES = 4
"""A scale that comes from the start is so many times the start: enough to change its sign."""

ENDLESS = 1e15
"""A range this wide stands for no bound even where the user gave no start."""

NEXT_TO_ZERO = 1e-30
"""A start this small tells no more of a variable's size than 0 does."""

UNEVEN = 30
"""A catalogue whose gaps differ by a larger factor, as those of resistors do, is spaced by the
logarithms of its sizes, or else by its numbering."""


class Box:
    """Some or all of a problem's variables, shifted and scaled. Each array has one entry each."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._base = problem, problem.x0
        self.variables: Indices = np.arange(problem.dim)
        """Their places in a problem point. The other variables are held."""
        self.integer: Mask = problem.integer
        self.named: Mask = np.isin(self.variables, problem.unordered)
        """The integers that number names, and so have no order."""
        self._catalogues = {i: _spaced(sizes) for i, sizes in problem.levels.items()}
        self._low_end, self._high_end = self._sizes(problem.lower), self._sizes(problem.upper)
        origin = self._sizes(np.where(self.integer, np.round(problem.x0), problem.x0))
        posed = problem.earlier or problem  # Only the user's own start tells a variable's size.
        start = self._sizes(np.where(self.integer, np.round(posed.x0), posed.x0))
        size = np.where(np.abs(start) < NEXT_TO_ZERO, 1.0, np.abs(start))
        sides = self._high_end - self._low_end
        # A tiny start may mean 0, if the variable has either sign.
        may_be_zero = (self._low_end < 0) & (self._high_end > 0)
        self.open: Mask = (sides > NO_BOUND * np.maximum(size, may_be_zero)) & (
            posed.x0_given | (sides >= ENDLESS)
        )
        """The variables whose scale is not their range."""
        self.open[[*self._catalogues, *problem.unordered]] = False
        scale = np.minimum(START_SIZES * np.maximum(size, np.abs(origin)), sides)
        self._lay_out(origin, np.where(self.open, scale, sides))

    def _lay_out(self, origin: Array, scale: Array) -> None:
        self.origin, self.scale, problem = origin, scale, self.problem
        far = FAR / np.minimum(scale, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            self.lower: Array = np.maximum((self._low_end - origin) / scale, -far)
            self.upper: Array = np.minimum((self._high_end - origin) / scale, far)
            sides = self._high_end - self._low_end
            gaps = np.nan_to_num(sides / (problem.upper - problem.lower)[self.variables], nan=1.0)
        self.step: Array = np.where(self.integer, gaps / scale, 0.0)
        """The mean distance between a discrete variable's levels; 0 for a real variable."""
        self.low: Array = np.where(self.open, np.maximum(self.lower, -0.5), self.lower)
        self.high: Array = np.where(self.open, np.minimum(self.upper, 0.5), self.upper)
        """``low`` and ``high`` bound the part to explore first: the whole range, unless open."""
        reach = np.minimum(self.upper - self.lower, FAR)
        self._reach = np.where(self.open & np.isfinite(sides), reach, 1.0)

    @property
    def dim(self) -> int:
        return len(self.variables)

    def rescaled(self, centre: Array, factors: Array) -> Box:
        """A box that starts at the problem point ``centre``, with its scales times ``factors``."""
        box, sides = copy.copy(self), self._high_end - self._low_end
        scale = np.minimum(self.scale * factors, sides)
        box.open = scale < sides
        box._lay_out(self._sizes(centre[self.variables]), scale)
        return box

    def restricted(self, free: Mask, x: Array) -> Box:
        """The ``free`` variables alone. The others are held where the problem point has them."""
        box = copy.copy(self)
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray) and k != "_base"}
        vars(box).update({name: values[free] for name, values in arrays.items()}, _base=x)
        places = np.cumsum(free) - 1
        box._catalogues = {int(places[i]): c for i, c in self._catalogues.items() if free[i]}
        return box

    def holds(self, x: Array) -> Mask:
        """Which of the problem points have the held variables where this box has them."""
        return np.delete(x == self._base, self.variables, axis=-1).all(axis=-1)

    def to_problem(self, u: Array) -> Array:
        """The nearest problem points. One that is on a bound here is on it exactly there."""
        x = self._numbers(self._unscaled(u))
        np.rint(x, out=x, where=self.integer)
        if self.dim < self.problem.dim:
            x, own = np.tile(self._base, (*u.shape[:-1], 1)), x
            x[..., self.variables] = own
        return x + 0.0  # -0.0 and 0.0 are one point.

    def from_problem(self, x: Array) -> Array:
        return self.clip(self.unclipped(x))

    def unclipped(self, x: Array) -> Array:
        """``from_problem`` for points that may lie outside the bounds."""
        own = x if self.dim == self.problem.dim else x[..., self.variables]
        return (self._sizes(own) - self.origin) / self.scale

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def snap(self, u: Array) -> Array:
        """Where the nearest points that can be evaluated truly lie, after all rounding."""
        return self.from_problem(self.to_problem(u))

    def beside(self, u: Array, way: int) -> Array:
        """Each discrete variable's next level above (1) or below (-1), within the bounds."""
        if not self.integer.any():
            return u
        numbers = self._numbers(self._unscaled(u))
        numbers = np.floor(numbers + 1e-6) + 1 if way > 0 else np.ceil(numbers - 1e-6) - 1
        return np.where(
            self.integer, self.clip((self._sizes(numbers) - self.origin) / self.scale), u
        )

    def magnitude(self, u: Array) -> Array:
        """Each variable's distance from the user's 0."""
        return np.abs(u + self.origin / self.scale)

    def resolution(self, u: Array) -> Array:
        """The least change in each variable that survives rounding, here and in the problem."""
        return EPSILON * (np.abs(u) + self.magnitude(u)) + EPSILON**2

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.spread(rng.random((count, self.dim)), rng)

    def spread(self, shares: Array, rng: np.random.Generator) -> Array:
        """Maps points of the unit cube evenly onto the part to explore.

        In a generous range, half of them go further: to each order of magnitude equally often.
        """
        low, high = self.low, self.high
        if (self._reach > 1).any():
            radius = self._reach ** np.maximum(0, rng.uniform(-1, 1, (len(shares), 1)))
            low = np.maximum(self.lower, low + 1 - radius)
            high = np.minimum(self.upper, high - 1 + radius)
        return self.snap(low - self.step / 2 + shares * (high - low + self.step))

    def _unscaled(self, u: Array) -> Array:
        beyond = (u >= self.upper).astype(float) - (u <= self.lower)
        sizes = self.origin + (u + beyond) * self.scale
        return np.minimum(np.maximum(sizes, self._low_end), self._high_end)

    def _sizes(self, numbers: Array) -> Array:
        sizes = numbers.copy() if self._catalogues else numbers
        for i, levels in self._catalogues.items():
            sizes[..., i] = np.interp(numbers[..., i], np.arange(len(levels)), levels)
        return sizes

    def _numbers(self, sizes: Array) -> Array:
        """The inverse of ``_sizes``, in place."""
        for i, levels in self._catalogues.items():
            sizes[..., i] = np.interp(sizes[..., i], levels, np.arange(len(levels)))
        return sizes


def _spaced(sizes: Array) -> Array:
    for levels in [sizes, np.log(sizes)] if sizes[0] > 0 else [sizes]:
        if np.diff(levels).max() <= UNEVEN * np.diff(levels).min():
            return np.asarray(levels, dtype=float)
    return np.arange(len(sizes), dtype=float)
