"""Stochastic approximation by finite differences (FD) or random directions (RD, RD-Halton).

B. Fathi Vajargah and M. Kanafchian, "A New Efficient Stochastic Algorithm for Optimization
Problems and Its Improvement". Equation numbers are the paper's.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Problem, Search, Solver
from paropt.solvers._options import check_choice, check_count, check_sizes, per_variable
from paropt.solvers._points import SQUARE_BATCH_VARIABLES, halton, working_start
from paropt.space.mapping import snap

# In iteration k the gain of the step is a / (k + 1 + A)^alpha, and the length of the differences is
# c / (k + 1)^gamma.
_ALPHA = 0.602
_GAMMA = 0.101
_STABILITY = 0.1  # A, as a fraction of the iterations
_LEAST_TRUST = 1e-6  # Failures shorten the steps, but by no smaller factor than this.

# These lengths are fractions of the box.
_LONGEST_STEP = 0.2  # the longest step that the automatic gain allows
_RETREAT = 1.0  # the step back from beyond a limit, before its decay makes it about 0.06
_NOISY_C = 0.05  # the default c for a noisy objective
_EXACT_C = 1e-4  # the default c for an exact objective


@dataclass(frozen=True)
class StochasticApproximation(Solver):
    """Steps against a gradient that is estimated from pairs of points, with shrinking gains.

    This is a local method that averages noise away. With ``noisy=True``, its final iterate is the
    point that is confirmed. On an exact objective, other solvers are faster.
    """

    directions: Literal["coordinates", "random", "halton"] = "random"
    """A pair of points along every axis (FD), or along one direction (RD, RD-Halton)."""

    iterations: int = 1000

    a: float | Sequence[float] | None = None
    """The gain of the steps. By default it is calibrated from the gradient estimates."""

    c: float | Sequence[float] | None = None
    """The gain of the differences. By default 1e-4 of the box, and 0.05 if the start is noisy."""

    averaging: int | Literal["auto"] = 1
    """How many estimates an iteration averages. "auto" takes as many as fill the width."""

    @property
    def most_variables(self) -> float:
        return SQUARE_BATCH_VARIABLES if self.directions == "coordinates" else math.inf

    def __post_init__(self) -> None:
        check_choice(self, "directions", ("coordinates", "random", "halton"))
        check_count(self, "iterations")
        check_sizes(self, "a")
        check_sizes(self, "c")
        if isinstance(self.averaging, str):
            check_choice(self, "averaging", ("auto",))
        else:
            check_count(self, "averaging")

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str]:
        problem.notes.iterations = 0
        a = None if self.a is None else per_variable(self, "a", problem.dim)
        c = None if self.c is None else per_variable(self, "c", problem.dim)
        x, value = yield from working_start(problem, rng)
        span = problem.upper - problem.lower
        if c is None:
            is_noisy = problem.noisy or (yield x[np.newaxis])[0] != value
            c = (_NOISY_C if is_noisy else _EXACT_C) * span

        automatic = _AutomaticGain(span, x, value)
        last_working, trust = x, 1.0
        frames = self._frames(problem, rng)
        for k in range(1, self.iterations + 1):
            beta = np.where(problem.integer, np.maximum(c, 1), c / (k + 1) ** _GAMMA)
            problem.notes.recommended = x
            gradient, values = yield from _estimate(problem, x, beta, *next(frames))
            problem.notes.iterations = k
            if gradient is None:  # the paper knows no failures: go back, and step shorter a while
                x, trust = last_working, max(trust / 2, _LEAST_TRUST)
                continue
            last_working, trust = x, min(1.2 * trust, 1.0)
            decay = trust * (k + 1 + _STABILITY * self.iterations) ** -_ALPHA
            if problem.constrained and values.max() >= INFEASIBLE:
                # The paper knows no limits. An infeasible value is huge, so only the direction of
                # this gradient means anything.
                length = math.hypot(*gradient * span) or 1.0
                x = x - _RETREAT * decay * span * gradient * span / length
            elif a is None:
                x = automatic.step(x, gradient, values, decay)
            else:
                x = x - a * decay * gradient  # (3)
            x = np.clip(x, problem.lower, problem.upper)  # unstated, but the paper's table needs it
        problem.notes.recommended = x
        yield x[np.newaxis]
        return f"Finished its {self.iterations} iterations."

    def _frames(self, problem: Problem, rng: np.random.Generator) -> Iterator[tuple[Array, int]]:
        """Yields each iteration's unit directions, and the number of estimates that they make.

        An integer always gets its own axis, because its steps in a random direction would be
        rounded away.
        """
        by_axis = problem.integer | (self.directions == "coordinates")
        others = np.flatnonzero(~by_axis)
        axes = np.zeros((by_axis.sum(), problem.dim))
        axes[np.arange(len(axes)), by_axis] = 1
        points = 2 * (len(axes) + bool(len(others)))
        count = max(1, problem.width // points) if self.averaging == "auto" else self.averaging
        axes = np.tile(axes, (count, 1))
        if not len(others):
            yield from itertools.repeat((axes, count))
        vectors = self._unit_vectors(len(others), rng)
        while True:
            slanted = np.zeros((count, problem.dim))
            slanted[:, others] = list(itertools.islice(vectors, count))
            yield np.vstack([axes, slanted]), count

    def _unit_vectors(self, dim: int, rng: np.random.Generator) -> Iterator[Array]:
        if self.directions == "halton":
            # The paper does not say how a point of the unit cube becomes a direction.
            vectors = (point - 0.5 for point in halton(dim, rng))
        else:
            vectors = (rng.standard_normal(dim) for _ in itertools.count())
        return (vector / math.hypot(*vector) for vector in vectors if vector.any())


def _estimate(
    problem: Problem, x: Array, beta: Array, directions: Array, count: int
) -> Search[tuple[Array | None, Array]]:
    """Estimates the gradient by equations (4) and (7). Returns it and the values behind it.

    The gradient is ``None`` if ``x`` itself fails. A difference is one-sided where one of its
    points fails, and is cut short at a bound.
    """
    offsets = beta * directions
    points = snap(problem, x + np.vstack([offsets, -offsets]))
    values = yield points
    failed = np.isinf(values)
    if failed.any():
        (value,) = yield x[np.newaxis]
        if math.isinf(value):
            return None, values
        points = np.where(failed[:, np.newaxis], snap(problem, x), points)
        values = np.where(failed, value, values)

    pairs = len(directions)
    chords = (points[:pairs] - points[pairs:]) / beta  # twice the directions, unless cut short
    with np.errstate(all="ignore"):
        slopes = (values[:pairs] - values[pairs:]) / (chords**2).sum(axis=1)
        gradient = (chords * slopes[:, np.newaxis])[np.isfinite(slopes)].sum(axis=0) / beta / count
    return np.where(np.isfinite(gradient), gradient, 0.0), values


class _AutomaticGain:
    """Spall's rule for ``a``: the gain is such that the first step has a length chosen beforehand.

    At a flat start that rule gives too large a gain. So no later step may be longer than the first
    either. An iterate that is worse than the start halves the gain, and the search goes back to its
    best iterate.
    """

    def __init__(self, span: Array, x: Array, value: float) -> None:
        self._span = span
        self._a = math.inf  # for the unit cube
        self._ceiling = value
        self._best_x, self._best_value = x, math.inf

    def step(self, x: Array, gradient: Array, values: Array, decay: float) -> Array:
        """Returns the next iterate. ``values`` are those from which the gradient was estimated."""
        if self._a == math.inf:  # still at the start, so these values show how it varies
            self._ceiling = max(self._ceiling, values.max())
        elif values.min() > self._ceiling:
            self._a /= 2
            return self._best_x
        if values.max() < self._best_value:
            self._best_x, self._best_value = x, values.max()

        scaled = gradient * self._span
        length = math.hypot(*scaled)
        if not 0 < length < math.inf:
            return x
        self._a = min(self._a, _LONGEST_STEP / decay / length)
        return x - self._a * decay * scaled * self._span
