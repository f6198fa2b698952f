"""Estimates the means of a noisy objective from all its evaluations, and recommends a point.

It fits the Gaussian process of ``kriging`` to the points of any solver. Its random choices have a
fixed seed, so the same evaluations always give the same answers. ``solvers/recommendation.py``
connects it to a run's ledger.
"""

from __future__ import annotations

import contextlib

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
"""A point is judged by its mean plus so many standard errors. So a place that the model knows
little about is not recommended."""

ASSURANCE = 1.3
"""A point meets a limit if its mean does so by this many of the model's standard errors."""

ZOOMS, TRAININGS = 4, 3
"""The window closes in on the best point up to ``ZOOMS`` times. The model of each window is trained
``TRAININGS`` times, each time from the one before, as in the rounds of a search."""

STARTS = 3
"""The model's optimum is sought from so many of the best points."""


def _extent(window: Window) -> float:
    """Returns the length of the diagonal of the window's frame, in the ordered variables."""
    return float(np.linalg.norm((window.high - window.low)[~window.box.named]))


def _zoomed_model(samples: SampleSet) -> Model | None:
    """Fits models to ever smaller windows around the best point, and returns the last that fits."""
    model, utility, rng = None, None, np.random.default_rng(0)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(ZOOMS):
            window = noisy_window(samples, utility, rng)
            if model and _extent(window) > _extent(model.window) / 2:
                break
            training = Training()
            for _ in range(TRAININGS):
                model = trained = Model(window, training)
            utility = Utility(trained, None, samples.box.problem.replicates)
    return model


class Evidence:
    """The model of a noisy ``problem``. ``x`` holds the evaluated points, and may repeat them.

    The constructor raises ``LinAlgError`` if the evaluations determine no model.
    """

    def __init__(self, problem: Problem, x: Array, measured: Measured) -> None:
        self._x, self._box, archive = x, Box(problem), Archive(problem)
        archive.add(x, measured)
        self._samples = SampleSet(archive, self._box, most_limits=None)
        has_samples = self._samples.update().size >= 2
        model = _zoomed_model(self._samples) if has_samples else None
        if model is None:
            raise np.linalg.LinAlgError("No model of the means fits these evaluations.")
        self._model = model

    def recommend(self, replicates: int, evaluated: bool = False) -> Array:
        """Returns the best point that so many confirming runs are likely to show to be feasible.

        If there is no such point, it returns the point that comes nearest. It keeps away from
        points that failed. With ``evaluated``, or with several objectives, it returns one of the
        evaluated points.
        """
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

    def estimate(self, x: Array) -> tuple[Array, Array]:
        """Returns the means at the problem points ``x``, and their standard errors.

        Both have a row for each point. The columns are the objectives and then the limited outputs.
        """
        model, window = self._model, self._model.window
        with np.errstate(all="ignore"):
            mean, deviation = model.predict(self._box.from_problem(x))
            head, limited = np.hsplit(model.outputs(mean), [window.head])
            errors, limited_errors = np.hsplit(model.deviations(deviation), [window.head])
        if window.is_fit:  # The residuals' errors are propagated to their sum of squares.
            errors = 2 * np.linalg.norm(head * errors, axis=1, keepdims=True)
        return np.hstack([window.objectives(head), limited]), np.hstack([errors, limited_errors])

    def _may_work(self, points: Array) -> Mask:
        return ~self._samples.fails(points, self._samples.all.u)

    @staticmethod
    def _ranked(utility: Utility, points: Array) -> Indices:
        """Returns the points' indices, sorted by violation and then by a cautious objective."""
        prediction = utility.model.predict(points)
        cautious = utility.optimistic(prediction, np.array([-CAUTION]))[0, :, 0]
        return np.lexsort([cautious, utility.violations(points, prediction, -ASSURANCE)])
