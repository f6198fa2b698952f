"""The *known* constraints, which can be checked without an evaluation.

They are the limits on formulas that use no output, and SciPy's constraints with ``keep_feasible``.
A point that breaks one is never evaluated. This module measures them for the scheduler and the
solvers, and searches for a start that meets them.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from paropt.errors import InputError
from paropt.evaluation import Outputs
from paropt.goal.arguments import ConstraintFunction
from paropt.goal.goal import Goal, rank
from paropt.goal.limits import Sizes
from paropt.goal.measured import measured
from paropt.protocol import Array, Measured, Problem
from paropt.space import Space
from paropt.space.mapping import snap
from paropt.text.formatting import listed

_OUTSIDE = 1e16  # ranks a point that breaks a known constraint behind every evaluated point
_STARTS, _SAMPLES = 12, 200  # each start after the first is the best of so many random points
_STEPS = 40  # the most Gauss-Newton steps from each start
_MOST_CALLS = 40_000  # so that constraints which no point meets are refused within seconds
_DIFFERENCE = 1e-7  # the step of a finite difference, as a share of the variable's size
_PROBES = (-1.0, -1e-3, 1e-3, 1.0)  # steps that show the size of a constraint, in variables' sizes
_LENGTHS = np.array([1.0, 1.001, 1.1, 2.0, 0.5, 0.1, 0.01])
"""The multiples of a step that are tried. Slightly more than a full step lands inside a limit."""


class Known:
    """A run's known constraints. It is false if there are none."""

    def __init__(self, space: Space, goal: Goal, functions: Mapping[str, ConstraintFunction]):
        self._space = space
        self._functions = {name: each for name, each in functions.items() if each.known}
        names = {*self._functions, *goal.formulas.derived}
        limits = {name: limit for name, limit in goal.limits.items() if name in names}
        self._goal = Goal(limits=limits, formulas=goal.formulas.only(limits))
        self._lengths: tuple[int, ...] = ()
        self._error: Exception | None = None
        self._calls = 0

    def __bool__(self) -> bool:
        return bool(self._goal.limits)

    @property
    def names(self) -> Collection[str]:
        return self._goal.limits.keys()

    def use_sizes(self, sizes: Sizes) -> None:
        self._goal = self._goal.sized(sizes)

    def around(self, name: str, x: Array, scales: Array) -> tuple[Array, Array]:
        """Returns points around the user's point ``x``, and the constraint's values at each.

        ``result.equalities`` needs these to see how an equality changes. The evaluated points
        cannot show that, since all of them meet it.
        """
        space, values = self._space, {}
        # A product of variables that are all 0 changes only along a diagonal.
        steps = [*_axes(scales), scales, scales / 2, scales / 4]
        moves = (length * step for length in _PROBES for step in steps)
        low, high = np.array([(kind.low, kind.high) for kind in space.variables.values()]).T
        inside = [space.to_solver(np.clip(x + move, low, high)) for move in moves]
        points, length = space.to_user(np.array(inside)), np.size(self._outputs(x)[name])
        for i, point in enumerate(points):
            with contextlib.suppress(Exception):  # the user's function may fail there
                value = np.reshape(self._outputs(point)[name], length)
                if np.isfinite(value).all():
                    values[i] = value
        return points[list(values)], np.reshape(list(values.values()), (-1, length))

    def __call__(self, points: Array) -> Measured:
        """Measures points in a solver's coordinates. A solver calls this as ``Problem.known``."""
        return self.measure(self._space.to_user(np.atleast_2d(points)))

    def measure(self, x: Array) -> Measured:
        """Returns the constraints at points in the user's variables.

        A point that meets them has the value 0. A point at which a constraint cannot be worked out
        has the value ``inf``.
        """
        values, rows = np.full(len(x), math.inf), list[Outputs | None]([None] * len(x))
        self._calls += len(x)
        for i, point in enumerate(x):
            try:
                outputs = self._outputs(point)
                violation, lengths = self._goal.limits_verdict(outputs)
            except Exception as error:
                self._error = error
                continue
            self._lengths = self._lengths or (*lengths, 0)
            if math.isfinite(violation) and lengths == self._lengths[:-1]:
                values[i], rows[i] = _OUTSIDE * rank(violation) if violation else 0.0, outputs
        return measured(self._goal, values, np.empty((len(x), 0)), rows, self._lengths)

    def start(self, problem: Problem) -> Array:
        """A start that meets the constraints: ``x0`` if it does, and otherwise a point near ``x0``.

        If the search finds no such point, it raises ``InputError``.
        """
        budget, nearest, least = self._calls + _MOST_CALLS, problem.x0, math.inf
        for start in _starts(problem, self):
            x, value = _restore_feasibility(problem, self, start)
            if value == 0:
                return x
            if value < least:
                nearest, least = x, value
            if self._calls > budget:
                break
        if least == math.inf:
            cause = repr(self._error) if self._error else "they are NaN or infinite"
            raise InputError(f"The known constraints cannot be worked out at any point: {cause}")
        outputs = self._outputs(self._space.to_user(nearest[None])[0])
        broken = [
            f"{name!r} ({limit})"
            for name, limit in self._goal.limits.items()
            if limit.violation(outputs[name])
        ]
        hints = "".join(
            f" {name!r} is read as a constant here, so rename any output of that name."
            for name in sorted(self._goal.formulas.constants(self.names))
        )
        raise InputError(
            "No point within the bounds was found that meets the known constraints; the nearest "
            f"breaks {listed(broken)}. Loosen them or the bounds, or give a start that meets them."
            + hints
        )

    def _outputs(self, x: Array) -> Outputs:
        formulas = self._goal.formulas
        outputs = formulas.evaluate(self._space.fields(x)) if formulas else {}
        for name, function in self._functions.items():
            returned = np.asarray(function(self._space, x))
            outputs[name] = returned.astype(float, casting="same_kind").ravel()
        return outputs


def _starts(problem: Problem, known: Callable[[Array], Measured]) -> Iterator[Array]:
    """Yields ``x0``, and then the best of some random points from ever wider boxes around it.

    The points do not depend on the run's seed, so that a study is either always refused or never.
    """
    yield problem.x0
    rng, size = np.random.default_rng(0), np.maximum(1.0, np.abs(problem.x0))
    for attempt in range(1, _STARTS):
        reach = size * 10.0**attempt
        low = np.maximum(problem.lower, problem.x0 - reach)
        high = np.minimum(problem.upper, problem.x0 + reach)
        points = snap(problem, rng.uniform(low, high, (_SAMPLES, problem.dim)))
        yield points[known(points).values.argmin()]


def _restore_feasibility(problem: Problem, known: Known, x: Array) -> tuple[Array, float]:
    """Moves ``x`` towards the feasible region, and returns the last point with its value.

    Each iteration tries Gauss-Newton steps on all constraints that have been broken so far, and a
    unit step in each integer variable.
    """
    here = known(x)
    held = np.zeros(len(here.lower), dtype=bool)
    for _ in range(_STEPS):
        if not 0 < here.values[0] < math.inf:
            break
        level = here.constraints[0]
        held |= (level < here.lower) | (level > here.upper)
        aim = np.where(
            here.equal, here.lower / 2 + here.upper / 2, level.clip(here.lower, here.upper)
        )
        size = np.minimum(problem.upper - problem.lower, np.maximum(1.0, np.abs(x)))
        steps = np.where(problem.integer, 1.0, _DIFFERENCE * size)
        steps = np.where(x + steps > problem.upper, -steps, steps)
        slopes = np.array([known(x + step).constraints[0] for step in _axes(steps)]) - level
        slopes = np.nan_to_num(slopes.T[held] * (size / steps))
        moves = [
            size * _least_norm_step(problem, x, slopes * free, (aim - level)[held])
            for free in (1.0, ~problem.integer)
        ]
        trials = [x + length * move for move in moves for length in _LENGTHS]
        trials += [
            x + way * step for step in _axes(problem.integer.astype(float)) for way in (-1, 1)
        ]
        points = snap(problem, np.array(trials))
        there = known(points)
        best = int(there.values.argmin())
        if not there.values[best] < here.values[0]:
            break
        x, here = points[best], there[best : best + 1]
    return x, float(here.values[0])


def _axes(steps: Array) -> Iterator[Array]:
    """Yields a step along each axis whose entry in ``steps`` is not zero."""
    return (np.where(np.arange(len(steps)) == i, steps, 0.0) for i in np.flatnonzero(steps))


def _least_norm_step(problem: Problem, x: Array, slopes: Array, gaps: Array) -> Array:
    """The shortest step that closes the ``gaps``. A variable that a bound blocks does not move."""
    norms = np.linalg.norm(slopes, axis=1) + math.ulp(0.0)
    slopes, free = slopes / norms[:, None], np.ones(len(x), dtype=bool)
    with np.errstate(over="ignore"):
        gaps = np.where(slopes.any(axis=1), gaps / norms, 0.0)
    while True:
        move = np.nan_to_num(np.linalg.lstsq(slopes * free, gaps, rcond=None)[0]) * free
        blocked = np.where(move < 0, x <= problem.lower, (move > 0) & (x >= problem.upper))
        if not blocked.any():
            return move
        free &= ~blocked
