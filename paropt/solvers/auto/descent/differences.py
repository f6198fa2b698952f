"""Gradients by forward differences, with steps that suit the curvature and the noise.

The steps follow the principal axes of the Hessian, each as long as it takes for the curvature to
show above the noise. Along the variables' own axes a narrow valley's walls would hide its slope.
"""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.box import EPSILON, Box

FIRST_STEPS = (1e-8, 1e-4, 3e-2)
"""For exact values, for values with few digits, and for noise or plateaus."""

PRINCIPAL_AXES_UP_TO = 100


def last_digit(values: Array) -> float:
    """The unit of the last digit, if the values look printed with at most 11 digits. Else 0."""
    numbers = set()
    for value in values[np.isfinite(values) & (values != 0)][:8].tolist():
        printed = f"{value:.11g}"
        if float(printed) != value:
            return 0.0
        numbers.add(Decimal(printed))
    places = [int(number.as_tuple().exponent) for number in numbers]
    if len(numbers) == 1:  # One value may be round by chance: grant it six digits.
        places.append(numbers.pop().adjusted() - 5)
    return 10.0 ** min(places) if places else 0.0


class Differences:
    """Differences in the real variables. Gradients and Hessians here leave the integers out."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self.real = np.flatnonzero(~box.integer)
        self.blind = False
        """Whether the last stencil's steps were too short to change the value."""
        self._step = FIRST_STEPS[0]
        self._relative_noise = 4 * EPSILON
        self._last_digit = 0.0

    @property
    def rough(self) -> bool:
        """Whether no small step showed a slope."""
        return self._step == FIRST_STEPS[-1]

    @property
    def precise(self) -> bool:
        """Whether the values seem right to nearly all their digits."""
        return self._relative_noise < 1e-12 and not self._last_digit

    def noise(self, value: float) -> float:
        """The error to expect in values near this one."""
        return max(self._relative_noise * abs(value), self._last_digit)

    def distrust(self, value: float) -> None:
        """Take longer steps from now on, as the last gradient led nowhere."""
        self._expect(10 * self.noise(value), value)
        floor = 1e-11 if self._relative_noise < 1e-11 else 1e-7
        self._relative_noise = max(self._relative_noise, floor)

    def first(self, x: Array) -> Search[tuple[float, Array]]:
        """The value and the gradient where nothing is known. Measures the noise on the way."""
        value, hidden = math.nan, 0.0
        for step in FIRST_STEPS:
            self._step = step
            points = self.stencil(x, 0.0, None)
            batch = np.vstack([points, self.box.snap(2 * points[0] - x)])
            values = yield batch if hidden else np.vstack([x, batch])
            if not hidden:
                value, values = float(values[0]), values[1:]
            if value == math.inf:
                return value, np.zeros(len(points))
            signal = np.abs(values[np.isfinite(values)] - value).max(initial=0.0)
            bend = np.nan_to_num(abs(values[-1] - 2 * values[0] + value), posinf=0.0)
            # The noise is at least what hid the shorter step's effect.
            self._expect(signal * hidden / step if hidden else bend / 2, value)
            # A single bend may be small by chance, and at first it is all that is known of noise.
            margin = 10 if hidden else 300
            if signal > max(margin * bend, 10 * last_digit(values), 10 * self.noise(value)):
                break
            hidden = step
        return value, (yield from self.gradient(x, value, None, points, values[:-1]))

    def stencil(self, x: Array, value: float, hessian: Array | None) -> Array:
        """One point for each real variable, a small step from ``x``."""
        shortest = 100 * self.box.resolution(x)[self.real]
        points = np.tile(x, (len(shortest), 1))
        if hessian is None:
            points[:, self.real] += np.diag(np.maximum(self._step, shortest))
        else:
            points[:, self.real] += self._fitted_steps(x, value, hessian, shortest)
        return self.box.snap(np.where(self._inside(points)[:, None], points, 2 * x - points))

    def gradient(
        self, x: Array, value: float, hessian: Array | None, points: Array, known: Array
    ) -> Search[Array]:
        """The gradient from a stencil, of whose first points the values are ``known``."""
        values = known.copy()
        if len(known) < len(points):
            values = np.append(known, (yield points[len(known) :]))
        mirrored = 2 * x - points
        again = (values == math.inf) & self._inside(mirrored)
        if again.any():
            points = np.where(again[:, None], self.box.snap(mirrored), points)
            values[again] = yield points[again]
        self.blind = bool((values == value).all())
        if not self.blind:
            self._last_digit = last_digit(np.append(value, values))
        steps, changes = (points - x)[:, self.real], values - value
        if hessian is not None:
            changes -= np.sum(steps @ hessian * steps, axis=1) / 2
        try:
            return np.linalg.solve(steps, np.where(values < math.inf, changes, 0.0)).astype(float)
        except np.linalg.LinAlgError:
            return np.zeros(len(steps))

    def _expect(self, noise: float, value: float) -> None:
        if value:
            self._relative_noise = max(self._relative_noise, min(noise / abs(value), 0.1))

    def _inside(self, points: Array) -> Array:
        return (points == self.box.clip(points)).all(axis=1)

    def _fitted_steps(self, x: Array, value: float, hessian: Array, shortest: Array) -> Array:
        noise = self.noise(value)
        longest = np.clip(30 * math.sqrt(noise / (abs(value) or 1)), 1e-5, FIRST_STEPS[-1])

        def lengths(curvatures: Array, least: Array) -> Array:
            wanted = np.sqrt(2 * noise / np.maximum(curvatures, 1e-300))
            return np.maximum(np.minimum(wanted, longest), np.maximum(least, 1e-14))

        steps = np.diag(lengths(np.diag(hessian), shortest))
        # A variable near a bound keeps its own axis, along which one way or the other is open.
        inner = np.minimum(x - self.box.lower, self.box.upper - x)[self.real] > longest
        if 1 < inner.sum() <= PRINCIPAL_AXES_UP_TO:
            block = np.ix_(inner, inner)
            curvatures, axes = np.linalg.eigh(hessian[block])
            steps[block] = (axes * lengths(curvatures, shortest[inner] @ np.abs(axes))).T
        return steps
