"""The optimizers that ``auto`` is compared with on fits.

Each restarts from random multiples of the start until its trial is over.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks.designs.trial import Trial
from paropt.protocol import Array


def _residuals(trial: Trial, points: Array) -> Array:
    return np.nan_to_num(trial(points) - trial.case.data, nan=1e100).clip(-1e100, 1e100)


def _sizes(x: Array) -> Array:
    return np.where(x == 0, 1.0, np.abs(x))


def _starts(trial: Trial) -> Iterator[Array]:
    start, rng = trial.case.start, np.random.default_rng(0)
    yield start
    while True:
        yield np.where(start == 0, 1.0, start) * rng.lognormal(0, 0.5, len(start))


def scipy_least_squares(trial: Trial) -> None:
    """With ``x_scale="jac"``, and the differences in one batch."""
    from scipy import optimize

    def jacobian(x: Array) -> Array:
        steps = (1e-3 if trial.digits else 1.5e-8) * _sizes(x)
        rows = _residuals(trial, np.vstack([x, x + np.diag(steps)]))
        return (rows[1:] - rows[0]).T / steps

    for start in _starts(trial):
        jacobian(start)
        optimize.least_squares(
            lambda x: _residuals(trial, x)[0], start, jacobian, x_scale="jac", ftol=1e-12, gtol=None
        )


def dfo_ls(trial: Trial) -> None:
    """In units of the start, with the n + 1 points of its first model in one batch."""
    import dfols

    for start in _starts(trial):
        sizes = _sizes(start)
        first = start / sizes
        trial(sizes * np.vstack([first, first + 0.1 * np.eye(len(start))]))
        dfols.solve(
            lambda u, sizes=sizes: _residuals(trial, sizes * u)[0],
            first,
            rhobeg=0.1,
            rhoend=1e-10,
            user_params={"model.abs_tol": 1e-30},
            do_logging=False,
        )


PEERS = {"SciPy least_squares": scipy_least_squares, "DFO-LS": dfo_ls}
