"""The gradient of one number by forward differences, whose lengths suit its noise and curvature.

The first gradient of a descent also measures the noise. It begins with the shortest length that the
values' digits can resolve, and takes a second difference along the first variable. The *signal* is
the largest change in value over those steps. While the signal does not stand out from the second
difference, longer lengths are tried. If the shortest steps already show changes that would drown
the slopes of the longest, the gradient is 0 and the descent ends at once. If those changes are
random, CMA-ES takes over. Otherwise the box may be far too wide, and ``verification`` finds better
scales.

Later gradients know the curvature c of each variable from BFGS's matrix. They take the length that
``differences.best_length`` gives, and subtract the bias h c / 2 of a forward difference of length
h.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.box import EPSILON, Box
from paropt.solvers.auto.differences import IRRATIONAL, Stencil, best_length
from paropt.solvers.auto.noise import MIDDLE, last_digit, second_difference
from paropt.solvers.auto.portfolio import Run, Slots

EXACT_LENGTH, COARSE_LENGTH, ROUGH_LENGTH = 1e-8, 1e-4, 3e-2
"""The lengths to try: for exact values, for a little noise, and for much noise or plateaus."""

ROUNDED_LENGTH, LONGEST_ROUNDED = 0.3, 0.01
"""For rounded values, the first length is ``ROUNDED_LENGTH`` times the square root of the relative
size of the last digit, and at most ``LONGEST_ROUNDED``. Longer differences feel the curvature, and
shorter ones show no change."""

SHORTENING = 5
"""The length is divided by this if a gradient misleads. Only the first variable's curvature was
measured, and another variable may curve more."""

FIRST_MARGIN, MARGIN = 700, 20
"""The signal counts if it is so many times the noise. The first margin is wider, because the noise
is then known from a single second difference, which may be small by chance."""

MOST_NOISE = 0.1
"""The noise is at most this share of the value. A larger second difference is real curvature."""

DISTRUSTED_NOISE = (1e-11, 1e-7)
"""The least relative noise that is assumed after the first and the second misleading gradient."""

FLAT_LENGTH = (30, 1e-5)
"""Limits the length where the curvature seems to be 0. The limit is the first number times the
square root of the relative noise, but no less than the second number."""

MOST_GUESSED = 0.25
"""The share of a gradient that the Hessian may supply in place of stragglers."""

DROWNING, COMPARED = 2e-3, 100
"""Noise drowns a gradient if it is this share of the typical change between distant points, of
which the latest ``COMPARED`` are read. A step of ``ROUGH_LENGTH`` in one of ten variables then
changes the value by only a few times the noise, and CMA-ES makes better use of the points."""

RECENT = 8
"""So many of the run's latest values show whether values are rounded."""


class _Trial(NamedTuple):
    """The differences of one trial length. ``value`` is that of the centre."""

    stencil: Stencil
    values: Array
    value: float
    signal: float
    """The largest change in value."""

    second_difference: float


class ForwardDifferences:
    """Takes the gradients of one descent, in a box of real variables, and tracks their noise."""

    def __init__(self, run: Run, slots: Slots, box: Box) -> None:
        self._archive, self._slots, self._box = run.archive, slots, box
        self._length, self._relative_noise = EXACT_LENGTH, 4 * EPSILON
        self.last_digit = 0.0
        """The unit of the last digit of the values around the last gradient."""
        self.is_noisy = False
        """Whether the values differ at random."""
        self.is_blind = False
        """Whether the last gradient's steps were all too short to change the value."""
        self.is_guessed = False
        """Whether the last gradient has a guess in place of a straggler."""

    @property
    def is_rough(self) -> bool:
        """Whether no short step showed a slope."""
        return self._length == ROUGH_LENGTH

    def noise(self, value: float) -> float:
        """Returns the error to expect in values near this one."""
        return max(self._relative_noise * abs(value), self.last_digit)

    def is_precise(self, value: float) -> bool:
        """Whether the values seem right to nearly all their digits."""
        return self.noise(value) <= DISTRUSTED_NOISE[0] / 10 * abs(value)

    def distrust(self, value: float) -> None:
        """Expects more noise from now on, because the last gradient led nowhere."""
        if self._length > EXACT_LENGTH and not (self.is_rough or self.is_blind):
            self._length /= SHORTENING
        self._expect(10 * self.noise(value), value)
        first, second = DISTRUSTED_NOISE
        least = first if self._relative_noise < first else second
        self._relative_noise = max(self._relative_noise, least)

    def first(self, u: Array, value: float) -> Search[tuple[float, Array]]:
        """Finds a length that shows the slopes at ``u``, and returns the value and the gradient.

        ``value`` is NaN if the point has not been evaluated yet.
        """
        trial = yield from self._try(u, value, (yield from self._first_length(u)))
        is_curved = trial.second_difference > max(trial.signal / 50, 30 * self.last_digit)
        if self._length > EXACT_LENGTH and is_curved:
            shrink = math.sqrt(self.last_digit / trial.second_difference)
            trial = yield from self._try(u, trial.value, max(shrink * self._length, EXACT_LENGTH))
        shortest, value, jitter = trial, trial.value, trial.second_difference / self._length
        if value == math.inf:
            return value, np.zeros(len(u))
        is_smooth = trial.second_difference <= max(
            trial.signal / FIRST_MARGIN, 30 * self.last_digit
        )
        if not is_smooth and self._is_drowning(u, trial):
            self._length, self.is_noisy = ROUGH_LENGTH, (yield from self._is_random(u, trial))
            return value, np.zeros(len(u))
        if self._length == EXACT_LENGTH or not is_smooth:
            self._expect(trial.second_difference, value)
        for length in (COARSE_LENGTH, ROUGH_LENGTH):
            if (is_smooth and trial.signal > 10 * self.noise(value)) or length < 2 * self._length:
                continue
            shorter, ratio = trial, self._length / length
            trial = yield from self._try(u, value, length)
            # The shorter steps must have had this effect, so noise of this size has hidden it.
            self._expect(trial.signal * ratio, value)
            # At a minimum all the signal is curvature. It is no noise if it grows with the step.
            is_smooth = trial.signal > MARGIN * min(trial.second_difference, 5 * shorter.signal)
        # A kink could not explain a second difference that is steeper than the long steps' slopes.
        if self.is_rough and jitter > trial.signal / ROUGH_LENGTH > 0:
            self.is_noisy = yield from self._is_random(u, shortest)
        return value, (yield from self.gradient(trial.stencil, value, trial.values))

    def stencil(self, u: Array, value: float, curvatures: Array | None) -> Stencil:
        """Returns the points of a gradient at ``u``. ``curvatures`` is the Hessian's diagonal."""
        if curvatures is None:
            return Stencil.forward(self._box, u, IRRATIONAL * self._length)
        noise, (roots, at_least) = self.noise(value), FLAT_LENGTH
        longest = np.clip(roots * math.sqrt(noise / (abs(value) or 1)), at_least, ROUGH_LENGTH)
        return Stencil.forward(
            self._box, u, np.clip(best_length(noise, curvatures), 1e-14, longest)
        )

    def gradient(
        self,
        stencil: Stencil,
        value: float,
        known: Array,
        curvatures: Array | None = None,
        guess: Array | None = None,
    ) -> Search[Array]:
        """Evaluates the stencil beyond its first ``known`` values, and returns the gradient.

        ``guess`` is a predicted gradient, which stands in for a few stragglers. A step that fails
        is taken again the other way. If that fails too, the slope is taken to be 0.
        """
        rest = yield from self._slots.evaluate(self._box, stencil[len(known) :], quorum=0.75)
        values, steps = np.append(known, rest.values), stencil.steps
        late = np.isnan(values)
        self.is_guessed = guess is not None and 0 < late.mean() <= MOST_GUESSED
        if (again := (values == math.inf) | (late & (not self.is_guessed))).any():
            other = stencil.reversed(self._box)[again]
            values[again] = (yield from self._slots.evaluate(self._box, other)).values
            steps[again] = other.steps
        self.is_blind = bool((values == value).all())
        unit = last_digit(np.append(value, values))
        self.last_digit = min(unit, self.last_digit) if self.is_blind else unit
        slopes = (values - value) / steps - (0 if curvatures is None else curvatures * steps / 2)
        slopes = np.where(np.isnan(values), 0.0 if guess is None else guess, slopes)
        return np.where((values == math.inf) | (steps == 0), 0.0, slopes)

    def _is_drowning(self, u: Array, trial: _Trial) -> bool:
        """Whether errors of the size of the trial's changes would hide even long steps' slopes."""
        rows = self._archive.latest(COMPARED)
        is_distant = np.abs(self._box.from_problem(rows.x) - u).max(axis=1) > ROUGH_LENGTH
        changes = np.abs(rows.values[is_distant & np.isfinite(rows.values)] - trial.value)
        return bool(len(changes) and 0 < DROWNING * np.median(changes) < trial.signal)

    def _is_random(self, u: Array, trial: _Trial) -> Search[bool]:
        """Whether steps in the last digits of ``u`` change the value as much as the trial's did.

        This tells noise from a smooth function in a box that is far too wide for it. The points lie
        on one side of ``u``, so that a jump at ``u`` itself does not count either.
        """
        step = np.asarray(Stencil.forward(self._box, u, 0.0)[:1]) - u
        points = self._box.snap(u + np.arange(1, 4)[:, None] * step)
        values = (yield from self._slots.evaluate(self._box, points)).values
        values = values[np.isfinite(values)]
        return bool(len(values) and np.ptp(values) > trial.signal / MARGIN)

    def _first_length(self, u: Array) -> Search[float]:
        """Returns the shortest length that the digits of the latest values can resolve."""

        def relative_digits() -> Array:
            values = np.unique(self._archive.latest(RECENT).values)
            values = values[np.isfinite(values) & (values != 0)]
            return np.array([last_digit(value[None]) / abs(value) for value in values])

        shares = relative_digits()
        if len(shares) == 1 and shares[0] > EXACT_LENGTH:  # One value may be round by chance.
            other = Stencil.forward(self._box, u, math.pi / 3 * LONGEST_ROUNDED)[:1]
            yield from self._slots.evaluate(self._box, other)
            shares = relative_digits()
        length = ROUNDED_LENGTH * math.sqrt(shares.min()) if len(shares) else 0.0
        return min(length, LONGEST_ROUNDED) if length > 10 * EXACT_LENGTH else EXACT_LENGTH

    def _try(self, u: Array, value: float, length: float) -> Search[_Trial]:
        """Evaluates a stencil, a point within its first step, and the centre if that is unknown."""
        self._length = length
        stencil = self.stencil(u, value, None)
        middle = u + MIDDLE * (np.asarray(stencil[:1]) - u)
        centre = u[None][: math.isnan(value)]
        essential = len(centre) + 2
        batch = yield from self._slots.evaluate(
            self._box, centre, middle, stencil, quorum=0.75, essential=essential
        )
        there, between, values = batch.split(batch.values)
        value = float(there[0]) if len(there) else value
        changes = np.append(values, between) - value
        self.last_digit = last_digit(np.append(value, values))
        signal = float(np.abs(changes[np.isfinite(changes)]).max(initial=0.0))
        second = np.nan_to_num(abs(second_difference(changes[[0, -1]])), posinf=0.0)
        return _Trial(stencil, values, value, signal, float(second))

    def _expect(self, noise: float, value: float) -> None:
        """Raises the estimate of the noise to at least ``noise``, for values near ``value``."""
        if value:
            self._relative_noise = max(self._relative_noise, min(noise / abs(value), MOST_NOISE))
