"""SciPy's ``least_squares`` with parallel differences, restarted until the trial is over."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import optimize

from benchmarks.designs.trial import Trial
from paropt.protocol import Array

STEP = 1e-4
"""Of a difference: long enough for an integrator's noise."""


def _descend(trial: Trial, start: Array, ftol: float, eager: bool) -> None:
    """An ``eager`` one takes each trial point's differences in that point's own round."""
    case = trial.case

    def jacobian(x: Array) -> Array:
        steps = np.where(x + STEP > case.upper, -STEP, STEP)
        rows = trial(np.vstack([x, x + np.diag(steps)]))
        return np.nan_to_num((rows[1:] - rows[0]).T / steps, posinf=0, neginf=0).clip(-1e100, 1e100)

    def residuals(x: Array) -> Array:
        if eager:
            jacobian(x)
        return trial(x)[0].clip(-1e100, 1e100)

    with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # The start does not evaluate.
        optimize.least_squares(residuals, start, jacobian, (case.lower, case.upper), ftol=ftol)


def trf(trial: Trial) -> None:
    case, rng, start = trial.case, np.random.default_rng([trial.seed, 1]), trial.case.start
    while True:
        _descend(trial, start, ftol=1e-4, eager=False)
        start = rng.uniform(case.lower, case.upper)


def tuned_trf(trial: Trial) -> None:
    """It gives up sooner, and restarts from the best of a round of random points."""
    case, rng, start = trial.case, np.random.default_rng([trial.seed, 1]), trial.case.start
    while True:
        _descend(trial, start, ftol=1e-3, eager=True)
        points = rng.uniform(case.lower, case.upper, (trial.width, len(start)))
        start = points[np.nan_to_num(case.errors(trial(points)), nan=np.inf).argmin()]


PEERS = {"SciPy trf": trf, "SciPy trf, tuned": tuned_trf}
