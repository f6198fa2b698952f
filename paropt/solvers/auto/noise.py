"""How exact the outputs are. Every search takes its estimate from here.

There are two kinds of evidence.

- **Digits.** Outputs that a program prints, or holds in single precision, are multiples of a power
  of ten or of two. So are their changes, even after measured data have been subtracted.
- **Second differences.** Along a short enough line a smooth function is straight, so what is left
  of three values after their chord is taken away is noise (Moré and Wild, "Estimating
  computational noise", 2011).
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.archive import Layout
from paropt.solvers.auto.box import EPSILON, Box

MIDDLE = 0.382
"""Where a probe's second point lies between the centre and its first. It is off the half, so that
the errors of rounding cannot cancel."""

COARSEST = 1e-3
"""A single number may be round by chance, so it is granted four digits."""

SAMPLED = 50
"""Of a long vector of residuals, the digits of so many are read."""

_PLACES = 10.0 ** np.arange(10)
_CHORD_ERROR = math.sqrt(1 + MIDDLE**2 + (1 - MIDDLE) ** 2)


def last_digit(values: Array) -> float:
    """The unit in which these values of one output are given, near the smallest of them."""
    values = values[(np.abs(values) < INFEASIBLE) & (values != 0)][:SAMPLED]
    if not len(values):
        return 0.0
    unit = float(_units(values[:, None], _PLACES * 40 * EPSILON)[0])
    return unit if values.min() < values.max() else min(unit, COARSEST * abs(values[0]))


def _units(numbers: Array, tolerance: Array | float) -> Array:
    """Each column's greatest common divisor among the powers of ten and two. NaN if it is all 0."""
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
    """Two points on a random line from ``u``, in its real variables, for ``Noise.read_probe``."""
    step = lengths * rng.uniform(0.3, 1, box.dim) * rng.choice([-1, 1], box.dim) * ~box.integer
    step = np.where(box.clip(u + step) == u + step, step, -step)
    return box.snap(u + np.array([[1.0], [MIDDLE]]) * step)


def second_difference(changes: Array) -> Array:
    """From the changes at a step and at its ``MIDDLE``. Pure noise keeps its size in it."""
    return (changes[1] - MIDDLE * changes[0]) / _CHORD_ERROR


class Noise:
    """The standard error of each group of outputs, around the place where one search works."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.rounding: Array = np.zeros(1 + len(layout.lower))
        self.random: Array = np.zeros_like(self.rounding)
        """What probes have shown."""

    def level(self, sizes: Array | float) -> Array:
        """For outputs that are worked out from numbers of these sizes."""
        return np.maximum(np.maximum(self.rounding, self.random), EPSILON * sizes)

    def read_changes(self, changes: Array) -> None:
        """Reads the digits of the changes in the outputs over a few short steps."""
        head = self._layout.head
        own = _units(changes[:, : head : 1 + head // SAMPLED], 1e-5)
        overall = np.sqrt(head * np.nanmean(own**2)) if (own >= 0).any() else np.nan
        found = np.append(overall, _units(changes[:, head:], 1e-5)) / math.sqrt(12)
        self.rounding = np.where(np.isnan(found), self.rounding, found)

    def read_probe(
        self, changes: Array, curvature: Array | float = 0.0, news: Array | float = 1.0
    ) -> None:
        """Reads the changes in the outputs at a ``probe``'s two points.

        A second difference below ``curvature`` may be the function's own. ``news`` is the weight
        of a lower estimate in the variance: one second difference may be small by chance.
        """
        found = self._layout.norms(second_difference(changes))
        found = np.where(found > curvature, found, 0.0)
        if np.isfinite(found).all():
            mean = np.hypot(np.sqrt(news) * found, np.sqrt(1 - news) * self.random)
            self.random = np.maximum(found, mean)
