"""The trust region: how far the model is believed, and the trial points that it proposes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.lattice import roundings
from paropt.solvers.auto.trust_region.qp import Solution
from paropt.solvers.auto.trust_region.subproblem import Aim, Step, Subproblem
from paropt.solvers.auto.trust_region.surroundings import Surroundings
from paropt.solvers.auto.trust_region.survey import Survey

# Radii are in units of the variables' scales.
FIRST_RADIUS, LARGEST_RADIUS = 0.5, 10.0
GOOD, POOR = 0.7, 0.2
"""Shares of the promised gain, above which the radius grows and below which it shrinks."""
GROWTH, EXACT_GROWTH, SHRINKING = 2.0, 3.0, 0.5
"""A failed trial improves the model, so the radius need not shrink by more."""
OTHER_RADII = (0.35, 2.5, 0.12, 0.6, 6.0)
"""For spare slots, as multiples of the first trial's length."""
NEAR = 1e-3
"""A shorter step within the radius is nearly always taken, so it needs no others."""
AIM = 0.5
"""Steps aim inside a limit by so many times the model's last error there. More makes more
iterates feasible, and each of them less good."""
OFF_KINK = 30
"""In lengths of a difference."""
ROUNDINGS = 3
"""Of the discrete variables, that are tried in one round."""


class Trial(NamedTuple):
    x: Array
    step: Step
    radius: float


class Region:
    def __init__(self, survey: Survey, radius: float) -> None:
        self._survey = survey
        self.radius = radius
        self.earlier: Solution | None = None
        """Of the last first trial."""
        self.patience = 3 + int(survey.variables.discrete.sum())
        """How many more moves of discrete variables may fail before they are held."""
        self._errors: Array = np.zeros(len(survey.outputs.lower))

    def trials(self, around: Surroundings) -> Iterator[Trial]:
        """The likeliest first, which alone may be no new point. Each is worked out on demand."""
        found = self._within(around, self.radius)
        first = found[0]
        self.earlier = first.step.solution
        yield first
        for trial in found[1:ROUNDINGS]:
            if self.is_new(trial) and _breach(trial.step) <= _breach(first.step):
                yield trial
        length, is_cut_short = first.step.length, first.step.length > 0.9 * self.radius
        for factor in OTHER_RADII:
            if is_cut_short or (factor < 1 and length > NEAR):
                trial = self._within(around, factor * min(self.radius, length))[0]
                gaps = [
                    np.linalg.norm(trial.step.move - t.step.move) / t.step.length for t in found
                ]
                if min(gaps) > 0.05 and self.is_new(trial):
                    found.append(trial)
                    yield trial

    def is_new(self, trial: Trial) -> bool:
        return len(self._survey.stencils.new(trial.x[None])) > 0

    def first_order_gain(self, around: Surroundings, radius: float) -> float:
        """What the real variables could gain within the radius, by one convex program.

        It vanishes at a point of Karush, Kuhn and Tucker, and nowhere else.
        """
        problem, real = self._subproblem(around), ~self._survey.variables.discrete
        low, high = (side * real for side in self._reach(around, radius))
        program = problem.program(0 * low, problem.earlier, radius, low, high)
        solution = None if program is None else program.admitting_zero().solve()
        return np.inf if program is None or solution is None else -program.cost(solution.step)

    def note_errors(self, around: Surroundings, step: Step, row: Array) -> None:
        """``row`` was measured at the step."""
        outputs = self._survey.outputs
        errors = np.abs(outputs.constraints(row) - around.outputs.constraints(step.row))
        self._errors = np.maximum(errors - 2 * self._survey.levels[1:], 0.0) / step.length**2

    def resize(self, trial: Trial, ratio: float, *, fresh: bool, wild: bool) -> None:
        """``ratio`` is the share of the promised gain that came. Unless the model was ``fresh``, a
        failure may be the slopes' fault and not the radius's."""
        length = min(trial.radius, trial.step.length)
        if ratio > GOOD:
            growth = EXACT_GROWTH if abs(ratio - 1) < 0.1 else GROWTH
            self.radius = min(max(growth * length, trial.radius), LARGEST_RADIUS)
        elif ratio > POOR:
            self.radius = max(length, SHRINKING * trial.radius)
        elif fresh or wild:
            self.radius = length * SHRINKING ** (2 if wild else 1)
        else:
            self.radius = 0.8 * min(self.radius, max(length, SHRINKING * self.radius))
        if ratio <= 0 and trial.step.move[self._survey.variables.discrete].any():
            self.patience -= 1
            self.radius = max(self.radius, min(trial.radius, 0.05))

    def _subproblem(self, around: Surroundings) -> Subproblem:
        least, growth = 1e-12 * around.norms, np.zeros(len(around.norms))
        least[: len(self._errors)] += 2 * self._survey.levels[1:]
        growth[: len(self._errors)] = AIM * self._errors
        if around.cuts is not None:
            # Differences taken on a kink would mix the pieces, so each cut gets its own margin.
            count = len(around.cuts.sides)
            off = min(OFF_KINK * self._survey.stencils.lengths.max(), self.radius / 20)
            least[-count:] += off * around.norms[-count:] * (np.arange(count) * 0.618 % 1)
            growth[-count:] = growth[around.cuts.indices]
        return Subproblem(around, Aim(least, growth), self.earlier)

    def _reach(self, around: Surroundings, radius: float) -> tuple[Array, Array]:
        variables = self._survey.variables
        low, high = (
            (side - around.x) / around.scale for side in (variables.lower, variables.upper)
        )
        return np.maximum(low, -radius), np.minimum(high, radius)

    def _within(self, around: Surroundings, radius: float) -> list[Trial]:
        problem, (low, high) = self._subproblem(around), self._reach(around, radius)
        if self._survey.variables.discrete.any():
            steps = self._on_levels(problem, radius, low, high)
        else:
            steps = [problem.solve(radius, low, high)]
        points = around.x + around.scale * np.array([step.move for step in steps])
        points = self._survey.stencils.allowed(points, around.x)
        trials = [Trial(x, step, radius) for x, step in zip(points, steps, strict=True)]
        # The centre itself keeps its rank: no worse step is to be tried in its place.
        return sorted(trials, key=lambda t: not (self.is_new(t) or np.array_equal(t.x, around.x)))

    def _on_levels(self, problem: Subproblem, radius: float, low: Array, high: Array) -> list[Step]:
        """Steps to the likeliest levels, on which the real variables follow. The best first."""
        around, variables = problem.around, self._survey.variables
        x, scale, discrete = around.x, around.scale, variables.discrete
        places = [x]
        if self.patience > 0:
            low = np.minimum(low, (variables.beside(x, -1) - x) / scale)
            high = np.maximum(high, (variables.beside(x, 1) - x) / scale)
            wide = max(radius, 2 * float(np.linalg.norm(np.maximum(-low, high)[discrete])))
            relaxed = problem.solve(wide, low, high)
            origin = x + scale * relaxed.move
            places.append(variables.snap(origin))
            if program := problem.program(relaxed.move, relaxed.solution, 3 * wide, low, high):
                program = program.widened(relaxed.solution.relaxed)
                places += roundings(program, variables, origin, scale, ROUNDINGS + 1)
        steps = [
            problem.solve(radius, np.where(discrete, move, low), np.where(discrete, move, high))
            for move in np.unique((np.array(places) - x) / scale * discrete, axis=0)
        ]
        return sorted(steps, key=lambda step: (_breach(step), step.objective))


def _breach(step: Step) -> float:
    """Its violation, unless that is only the subproblem's inaccuracy."""
    return step.violation if step.violation > 1e-7 else 0.0
