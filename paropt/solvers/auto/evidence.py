"""What all evaluations of a noisy objective say together, whichever solver placed them.

The model is that of ``kriging``. Its random choices have a fixed seed, so the same evaluations
always give the same answers.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array, Measured, Problem
from paropt.solvers.auto.archive import Archive
from paropt.solvers.auto.box import Box, Indices, Mask
from paropt.solvers.auto.known import allowed, is_allowed
from paropt.solvers.auto.kriging.infill import Infill
from paropt.solvers.auto.kriging.model import Model, Training
from paropt.solvers.auto.kriging.samples import SampleSet, Window
from paropt.solvers.auto.kriging.search import noisy_window
from paropt.solvers.auto.kriging.step import descend
from paropt.solvers.auto.kriging.utility import Utility

CAUTION = 0.5
"""A point is judged by its mean plus so many standard errors, so that no guess is recommended."""

ASSURANCE = 1.3
"""A point meets a limit if its mean does so by this many of the model's standard errors."""

ZOOMS, TRAININGS = 4, 3
"""The window closes in on the best point up to so many times. Its model is trained the second
number of times, each from the one before, as in the rounds of a search."""

STARTS = 3
"""The model's optimum is sought from so many of the best points."""


class Estimate(NamedTuple):
    """The means of the objectives and of the limited outputs, with a row for each point."""

    objectives: Array
    objectives_stderr: Array
    constraints: Array
    constraints_stderr: Array


def _extent(window: Window) -> float:
    return float(np.linalg.norm((window.high - window.low)[~window.box.named]))


class Evidence:
    """The model of a noisy ``problem``. ``x`` holds its points, and may repeat them."""

    def __init__(self, problem: Problem, x: Array, measured: Measured) -> None:
        self._x, self._measured, rng = x, measured, np.random.default_rng(0)
        self._box, archive = Box(problem), Archive(problem)
        archive.add(x, measured)
        self._samples, self._model = SampleSet(archive, self._box, most_limits=None), None
        if self._samples.update().size < 2:
            return
        utility = None
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(ZOOMS):
                window = noisy_window(self._samples, utility, rng)
                if self._model and _extent(window) > _extent(self._model.window) / 2:
                    break
                training = Training()
                for _ in range(TRAININGS):
                    self._model = model = Model(window, training)
                utility = Utility(model, None, problem.replicates)

    def recommend(self, replicates: int, evaluated: bool = False) -> Array:
        """The best point whose mean over so many runs is likely to meet the limits with confidence.

        If there is none, it is the point that comes nearest. Points that failed are avoided.
        """
        if self._model is None:
            return self._x[self._measured.values.argmin()]
        box, model = self._box, self._model
        with np.errstate(all="ignore"):
            utility, points = Utility(model, None, replicates), model.window.u
            if not (evaluated or box.problem.objectives > 1):
                starts = points[self._ranked(utility, points)[:STARTS]]
                infill = Infill(utility, self._may_work, np.random.default_rng(0))
                points = np.vstack([points, infill.candidates(starts, STARTS)])
                starts = points[self._ranked(utility, points)[:STARTS]]
                moved = np.array([descend(utility, u, np.ones(1), 1.1 * ASSURANCE) for u in starts])
                points = np.vstack([points, np.asarray(allowed(box, box.snap(moved)))])
                points = points[self._may_work(points) & is_allowed(box, points)]
            best = points[self._ranked(utility, points)[0]]
        rows = np.flatnonzero((box.from_problem(self._x) == best).all(axis=1))
        return self._x[rows[0]] if len(rows) else box.to_problem(best)

    def estimate(self, x: Array) -> Estimate:
        """Without a model, these are the means of all evaluations, and their errors are NaN."""
        measured, model = self._measured, self._model
        if model is None:
            means = (
                np.tile(np.ma.masked_invalid(each).mean(axis=0).filled(np.nan), (len(x), 1))
                for each in (measured.objectives, measured.constraints)
            )
            return Estimate(*(each * factor for each in means for factor in (1, np.nan)))
        window = model.window
        with np.errstate(all="ignore"):
            mean, deviation = model.predict(self._box.from_problem(x))
            outputs, errors = model.outputs(mean), model.deviations(deviation)
        (head, limited), (errors, limited_errors) = (
            np.hsplit(each, [window.head]) for each in (outputs, errors)
        )
        if window.is_fit:
            errors = 2 * np.linalg.norm(head * errors, axis=1, keepdims=True)
        return Estimate(window.objectives(head), errors, limited, limited_errors)

    def _may_work(self, points: Array) -> Mask:
        return ~self._samples.fails(points, self._samples.all.u)

    @staticmethod
    def _ranked(utility: Utility, points: Array) -> Indices:
        prediction = utility.model.predict(points)
        cautious = utility.optimistic(prediction, np.array([-CAUTION]))[0, :, 0]
        return np.lexsort([cautious, utility.violations(points, prediction, -ASSURANCE)])
