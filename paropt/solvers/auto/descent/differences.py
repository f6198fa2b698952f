"""Gradients by forward differences, with steps that suit the curvature and the noise.

The steps follow the principal axes of the Hessian, each as long as it takes for the curvature to
show above the noise. Along the variables' own axes a narrow valley's walls would hide its slope.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.axes import rows_at_once
from paropt.solvers.auto.box import EPSILON
from paropt.solvers.auto.descent.curvature import Curvature, Dense
from paropt.solvers.auto.descent.stencil import Stencil
from paropt.solvers.auto.member import most_of
from paropt.solvers.auto.state import SharedState

EXACT_STEP, COARSE_STEP, ROUGH_STEP = 1e-8, 1e-4, 3e-2
"""The first steps to try: for exact values, for a little noise, and for much noise or plateaus."""

ROUNDED_STEP = 0.3
"""Times the root of the last digit's share of the value. Longer bends, and shorter is too faint."""

PROBE = math.pi / 300
"""The longest such step, and that of a second value to count the digits of. It is no round number,
so that an exact value there is not round either."""

SHORTENING = 5
"""Of such a step, if its gradient misleads: another variable may bend more than the first."""

FIRST_MARGIN, MARGIN = 300, 10
"""A slope counts if it is so many times the noise. At first a single bend is all that is known of
the noise, and it may be small by chance."""

MOST_NOISE = 0.1
"""As a share of the value. A larger bend is the function's own."""

DISTRUSTED_NOISE = (1e-11, 1e-7)
"""What the noise is taken for, at least, after the first and the second misleading gradient."""

LONGEST_STEP = (30, 1e-5)
"""Where the curvature seems nil: in roots of the relative noise, and at least."""

JITTER = 3
"""The shortest step's bend is noise if it is so many times what a kink could explain."""

MOST_GUESSED = 0.25
"""The share of a gradient that the Hessian may supply in place of stragglers."""

SHORTEST_STEP = 1e-14
LAST_PLACES = 100
"""A step has at least so many units of the variable's last place, or rounding would skew it."""

PRINCIPAL_AXES_UP_TO = 100
"""With more variables, finding the axes costs more time than it is likely to save."""


class _Trial(NamedTuple):
    stencil: Stencil
    value: float
    signal: float
    """The largest change in value."""

    bend: float
    """The second difference along the first variable: curvature, or noise."""


class Differences:
    """Differences in the real variables. Gradients and Hessians here leave the integers out."""

    def __init__(self, shared: SharedState) -> None:
        self._shared, self._box = shared, shared.box
        self.real = np.flatnonzero(~shared.box.integer)
        self.blind = False
        """Whether the last stencil's steps were too short to change the value."""
        self.guessed = False
        """Whether the last gradient went without a straggler."""
        self._step = EXACT_STEP
        self._relative_noise = 4 * EPSILON

    @property
    def rough(self) -> bool:
        """Whether no small step showed a slope."""
        return self._step == ROUGH_STEP

    def is_precise(self, value: float) -> bool:
        """Whether the values seem right to nearly all their digits."""
        exact = not self._shared.precision.last_digit(value)
        return exact and self._relative_noise < DISTRUSTED_NOISE[0] / MARGIN

    def noise(self, value: float) -> float:
        """The error to expect in values near this one."""
        return max(self._relative_noise * abs(value), self._shared.precision.last_digit(value))

    def distrust(self, value: float) -> None:
        """Expect more noise from now on, as the last gradient led nowhere."""
        if self._shared.precision.last_digit(value) and not (self.rough or self.blind):
            self._step /= SHORTENING
        self._expect(MARGIN * self.noise(value), value)
        first, second = DISTRUSTED_NOISE
        self._relative_noise = max(
            self._relative_noise, first if self._relative_noise < first else second
        )

    def first(self, x: Array, value: float) -> Search[tuple[float, Array]]:
        """The value, unless it is given, and the gradient. Measures the noise on the way."""
        trial = yield from self._shortest_trial(x, value)
        value, jitter = trial.value, trial.bend / self._step
        if value == math.inf:
            return value, np.zeros(len(self.real))
        if self._step == EXACT_STEP:
            self._expect(trial.bend / 2, value)
            smooth = trial.signal > FIRST_MARGIN * trial.bend
        else:
            smooth = self._is_straight(trial)
        for step in (COARSE_STEP, ROUGH_STEP):
            resolved = smooth and trial.signal > MARGIN * self.noise(value)
            if resolved or step < 2 * self._step:
                continue
            shorter, ratio = trial, self._step / step
            trial = yield from self._try(x, value, step)
            self._expect(trial.signal * ratio, value)  # It hid the shorter step's effect.
            # At a minimum all the signal is bend. It is no noise if it grows with the step.
            smooth = trial.signal > MARGIN * min(trial.bend, MARGIN * shorter.signal)
        self._shared.noisy |= self.rough and jitter > JITTER * trial.signal / ROUGH_STEP > 0
        return value, (yield from self.gradient(trial.stencil, value, None, None))

    def stencil(self, x: Array, value: float, curvature: Curvature | None) -> Stencil:
        shortest = LAST_PLACES * self._box.resolution(x)[self.real]
        if curvature is None:
            return Stencil(self._shared, x, np.maximum(self._step, shortest))
        return Stencil(self._shared, x, self._fitted_steps(x, value, curvature, shortest))

    def gradient(
        self, stencil: Stencil, value: float, curvature: Curvature | None, guess: Array | None
    ) -> Search[Array]:
        """Finishes the stencil. The ``guess``, if there is one, stands in for stragglers."""
        yield from stencil.finish()
        late = np.isnan(stencil.values)
        self.guessed = guess is not None and 0 < late.mean() <= MOST_GUESSED
        yield from stencil.retry((stencil.values == math.inf) | (late & (not self.guessed)))
        self.blind = bool((stencil.values == value).all())
        return stencil.gradient(value, curvature, np.zeros(len(late)) if guess is None else guess)

    def _shortest_trial(self, x: Array, value: float) -> Search[_Trial]:
        """With the shortest step that the values' digits can resolve."""
        precision = self._shared.precision
        if precision.unsure:
            probe = Stencil(self._shared, x, np.full(len(self.real), PROBE))
            yield probe.points(slice(1))
        likely = self._shared.value if math.isnan(value) else value
        if not (digit := precision.last_digit(likely)):
            return (yield from self._try(x, value, EXACT_STEP))
        step = ROUNDED_STEP * math.sqrt(digit / (abs(likely) or precision.level(likely)))
        trial = yield from self._try(x, value, min(step, PROBE))
        if self._is_straight(trial):
            return trial
        step = self._step * math.sqrt(MARGIN * precision.last_digit(trial.value) / trial.bend)
        return (yield from self._try(x, trial.value, max(step, EXACT_STEP)))

    def _is_straight(self, trial: _Trial) -> bool:
        return trial.bend <= max(trial.signal / MARGIN, FIRST_MARGIN * self.noise(trial.value))

    def _try(self, x: Array, value: float, step: float) -> Search[_Trial]:
        """A stencil along the axes, its first step taken twice, and the centre if it is unknown."""
        self._step = step
        stencil, count = self.stencil(x, value, None), rows_at_once(self._shared)
        points = [stencil.points(slice(1), stretch=2), stencil.points(slice(count))]
        if math.isnan(value):
            points.insert(0, x[None])
        values = yield from most_of(np.vstack(points), essential=len(points))
        if math.isnan(value):
            value, values = float(values[0]), values[1:]
        stencil.receive(values[1:])
        if value < math.inf:
            yield from stencil.finish()
        changes = np.append(values[0], stencil.values) - value
        signal = np.abs(changes[np.isfinite(changes)]).max(initial=0.0)
        bend = np.nan_to_num(abs(changes[0] - 2 * changes[1]), posinf=0.0)
        return _Trial(stencil, value, float(signal), float(bend))

    def _expect(self, noise: float, value: float) -> None:
        if value:
            self._relative_noise = max(self._relative_noise, min(noise / abs(value), MOST_NOISE))

    def _fitted_steps(self, x: Array, value: float, curvature: Curvature, shortest: Array) -> Array:
        noise, (roots, at_least) = self.noise(value), LONGEST_STEP
        longest = np.clip(roots * math.sqrt(noise / (abs(value) or 1)), at_least, ROUGH_STEP)

        def lengths(curvatures: Array, least: Array) -> Array:
            wanted = np.where(curvatures > 0, np.sqrt(2 * noise / curvatures), math.inf)
            return np.maximum(np.minimum(wanted, longest), np.maximum(least, SHORTEST_STEP))

        steps = lengths(curvature.diagonal, shortest)
        # A variable near a bound keeps its own axis, along which one way or the other is open.
        inner = np.minimum(x - self._box.lower, self._box.upper - x)[self.real] > longest
        if isinstance(curvature, Dense) and 1 < inner.sum() <= PRINCIPAL_AXES_UP_TO:
            steps, block = np.diag(steps), np.ix_(inner, inner)
            curvatures, axes = np.linalg.eigh(curvature.matrix[block])
            steps[block] = (axes * lengths(curvatures, shortest[inner] @ np.abs(axes))).T
        return steps
