"""Estimates how exact the outputs are. Every search takes its estimate of the noise from here.

There are two kinds of evidence.

- **Digits.** Outputs that a program prints, or holds in single precision, are multiples of a power
  of ten or of two. So are their changes, even after measured data have been subtracted.
- **Second differences.** A smooth function is straight along a short enough line. A *probe*
  evaluates two more points on such a line from a known point. The distance of the middle value from
  the chord through the outer two is then noise (Moré and Wild, "Estimating computational noise",
  2011).
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.archive import Layout
from paropt.solvers.auto.box import EPSILON, Box

MIDDLE = 0.382
"""A probe's second point lies at this share of the way to its first point. The share is not a half,
because rounding errors could cancel there."""

COARSEST = 1e-3
"""A single number may be round by chance, so its unit is taken to be at most this share of it."""

SAMPLED = 50
"""The digits of about so many values are read, however long a vector is."""

_PLACES = 10.0 ** np.arange(10)
_CHORD_ERROR = math.sqrt(1 + MIDDLE**2 + (1 - MIDDLE) ** 2)
"""The standard deviation of the distance from the chord, if each value has the deviation 1."""


def last_digit(values: Array) -> float:
    """Returns the unit of the last digit in which these values of one output are given, or 0.

    If the values differ in size, it is the unit near the smallest of them.
    """
    values = values[(np.abs(values) < INFEASIBLE) & (values != 0)][:SAMPLED]
    if not len(values):
        return 0.0
    unit = float(_units(values[:, None], _PLACES * 40 * EPSILON)[0])
    return unit if values.min() < values.max() else min(unit, COARSEST * abs(values[0]))


def _units(numbers: Array, tolerance: Array | float) -> Array:
    """Returns the largest power of ten or of two that divides all numbers in each column.

    A column that is all 0 gives NaN. ``tolerance`` is how far a multiple of a power of ten may be
    from a whole number.
    """
    sizes = np.abs(numbers)
    first = 10.0 ** np.floor(np.log10(sizes) + 1e-6)
    multiples = (sizes / first)[..., None] * _PLACES
    whole = np.abs(multiples - np.rint(multiples)) < tolerance
    decimal = np.where(whole.any(axis=-1), first / _PLACES[whole.argmax(axis=-1)], 0.0)
    mantissas, exponents = np.frexp(sizes)
    bits = (mantissas * 2.0**53).astype(np.int64)
    binary = np.ldexp((bits & -bits).astype(float), exponents - 53)
    both = np.where(sizes > 0, [decimal, binary], np.nan)
    return np.fmin.reduce(both, axis=1).max(axis=0)


def probe(box: Box, u: Array, lengths: Array | float, rng: np.random.Generator) -> Array:
    """Returns two points on a random line from ``u``, whose outputs ``Noise.read_probe`` reads.

    Only real variables move, each by at most its entry in ``lengths``.
    """
    step = lengths * rng.uniform(0.3, 1, box.dim) * rng.choice([-1, 1], box.dim) * ~box.integer
    step = np.where(box.clip(u + step) == u + step, step, -step)
    return box.snap(u + np.array([[1.0], [MIDDLE]]) * step)


def second_difference(changes: Array) -> Array:
    """Returns the second difference of the changes over a step and over its share ``MIDDLE``.

    It is scaled so that, for pure noise, it has the standard deviation of a single value.
    """
    return (changes[1] - MIDDLE * changes[0]) / _CHORD_ERROR


class Noise:
    """The standard error of each group of outputs, around the place where one search works.

    The groups are those of ``archive.Layout``.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.rounding: Array = np.zeros(1 + len(layout.lower))
        """The errors that the outputs' digits show."""
        self.random: Array = np.zeros_like(self.rounding)
        """The errors that probes have shown."""

    def level(self, sizes: Array | float) -> Array:
        """Returns the standard errors of outputs that are computed from numbers of these sizes."""
        return np.maximum(np.maximum(self.rounding, self.random), EPSILON * sizes)

    def read_changes(self, changes: Array) -> None:
        """Updates ``rounding`` from the digits of the outputs' changes over a few short steps."""
        head = self._layout.head
        own = _units(changes[:, : head : 1 + head // SAMPLED], 1e-5)
        overall = np.sqrt(head * np.nanmean(own**2)) if (own >= 0).any() else np.nan
        found = np.append(overall, _units(changes[:, head:], 1e-5)) / math.sqrt(12)
        self.rounding = np.where(np.isnan(found), self.rounding, found)

    def read_probe(
        self, changes: Array, curvature: Array | float = 0.0, news: Array | float = 1.0
    ) -> None:
        """Updates ``random`` from the changes in the outputs at a ``probe``'s two points.

        A second difference below ``curvature`` may be the function's own, and counts as 0. A higher
        estimate replaces the old one. A lower estimate enters the variance only with the weight
        ``news``, because one second difference may be small by chance.
        """
        found = self._layout.norms(second_difference(changes))
        found = np.where(found > curvature, found, 0.0)
        if np.isfinite(found).all():
            mean = np.hypot(np.sqrt(news) * found, np.sqrt(1 - news) * self.random)
            self.random = np.maximum(found, mean)
