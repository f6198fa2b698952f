"""Greedy coordinate descent of varying step size on bounded intervals.

P. Das, "Derivative-Free Efficient Global Optimization of Function of Parameters from Bounded
Intervals", MSc thesis, North Carolina State University, 2016. Step numbers are section 2.1's.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from paropt.protocol import Array, Problem, Search, Solver
from paropt.solvers._options import check_count, check_number
from paropt.solvers._points import SQUARE_BATCH_VARIABLES, LookAhead, working_start

_LEAST_SQUARED_MOVE = 1e-15  # tol_fun: despite its name, step 6 compares it with a distance


@dataclass(frozen=True)
class GCDVSBI(Solver):
    """Probes both ways along every variable, and moves to the best probe or shrinks the step.

    Each run sweeps the step down from the size of the whole box, so the method jumps out of local
    minima. It is good on rugged functions whose variables interact little, and slow in a narrow,
    slanted valley.
    """

    initial_step: float = 1.0
    """The step that each run starts with, as a fraction of the box. The thesis gives none."""

    min_step: float = 1e-5
    """The step at which a run ends (phi), and so the precision, as a fraction of the box."""

    first_decay: float = 2.0
    """The divisor that shrinks the step in the first run (rho 1)."""

    later_decay: float = 1.05
    """The divisor that shrinks the step in the later runs (rho 2)."""

    max_iterations: int = 50_000
    """The most iterations in one run."""

    max_runs: int = 1000

    most_variables = SQUARE_BATCH_VARIABLES

    def __post_init__(self) -> None:
        check_number(self, "min_step", most=0.5)
        check_number(self, "initial_step", above=self.min_step, most=1)
        check_number(self, "first_decay", above=1.0001, most=100)
        check_number(self, "later_decay", above=1.0001, most=100)
        check_count(self, "max_iterations")
        check_count(self, "max_runs")

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str]:
        problem.notes.iterations = 0
        x, value = yield from working_start(problem, rng)
        x, value = yield from self._run(problem, x, value, self.first_decay)
        for _ in range(self.max_runs - 1):
            previous = x
            x, value = yield from self._run(problem, x, value, self.later_decay)
            if np.array_equal(x, previous):
                return "Two runs in a row ended at the same point."
        return f"Reached max_runs = {self.max_runs}."

    def _run(
        self, problem: Problem, x: Array, value: float, decay: float
    ) -> Search[tuple[Array, float]]:
        """Makes one run, which is stage 1 of the thesis. Its global step is ``steps[level]``.

        Idle workers evaluate the probes of later iterations, on a forecast of where those will be.
        The usual forecast is that ``x`` stays and the step shrinks. If the last moves have
        alternated, as they do in a valley, the forecast is that this zigzag goes on. A wrong
        forecast wastes evaluations, but never changes the path.
        """
        span = problem.upper - problem.lower
        steps, level = self._steps(problem, decay), 0
        picks: list[int] = []  # the probes taken in a row with this step
        forecast_holds = False
        for _ in range(self.max_iterations):
            zigzag = len(picks) >= 3 and picks[-1] == picks[-3]
            if not forecast_holds:
                ahead = steps[level:]
                forecast = (
                    _zigzag(problem, x, ahead, picks[-2:]) if zigzag else _probes(problem, x, ahead)
                )
                probes = LookAhead(forecast, problem.width)
            points, values = yield from probes.next()
            problem.notes.iterations = (problem.notes.iterations or 0) + 1

            if values.min(initial=math.inf) < value:  # step 5
                best = int(values.argmin())
                shrink = np.sum(((points[best] - x) / span) ** 2) < _LEAST_SQUARED_MOVE
                forecast_holds = zigzag and best == picks[-2] and not shrink
                x, value, picks = points[best].copy(), values[best], [*picks[-2:], best]
            else:
                shrink, forecast_holds = True, not zigzag
            if shrink:  # step 6
                level, picks = level + 1, []
            if level == len(steps):  # step 7
                break
        return x, value

    def _steps(self, problem: Problem, decay: float) -> Array:
        """Returns the steps of a run. They go on below ``min_step`` until integers move by one."""
        integer_spans = (problem.upper - problem.lower)[problem.integer]
        least = (0.5 / integer_spans).min(initial=self.min_step)
        count = math.ceil((math.log(self.initial_step) - math.log(least)) / math.log(decay))
        return self.initial_step * decay ** -np.arange(max(count, 1))


def _probes(problem: Problem, x: Array, steps: Array) -> Iterator[Array]:
    """Yields the probes of steps 3 and 4 for each of the ``steps``, supposing that ``x`` stays.

    A probe that the previous iteration has tried is left out, because it is no better than ``x``.
    """
    axis = np.tile(np.arange(problem.dim), 2)
    origin, lower, upper = x[axis], problem.lower[axis], problem.upper[axis]
    integer = problem.integer[axis]
    sign = np.repeat([-1.0, 1.0], problem.dim)  # down comes first, as it wins ties in step 5
    reach = sign * (upper - lower)
    room = (np.where(sign < 0, lower, upper) - origin) / reach
    # A local step shrinks until it fits in the box, and is 0 if none does.
    largest_fit = np.append(steps, 0.0)[np.searchsorted(-steps, -room)]
    tried = origin
    for step in steps:
        target = origin + reach * np.minimum(step, largest_fit)
        target = np.minimum(np.maximum(target, lower), upper)
        np.rint(target, out=target, where=integer)
        new = np.flatnonzero((target != tried) & (target != origin))
        points = np.repeat(x[np.newaxis], len(new), axis=0)
        points[np.arange(len(new)), axis[new]] = target[new]
        tried = target
        yield points


def _zigzag(problem: Problem, x: Array, steps: Array, picks: list[int]) -> Iterator[Array]:
    """Yields the probes of the coming iterations, supposing that they take ``picks`` in turn."""
    for pick in itertools.cycle(picks):
        points = next(_probes(problem, x, steps))
        yield points
        if pick >= len(points):
            return
        x = points[pick].copy()
