"""The optimizers that ``auto`` is compared with on designs.

Each works in the unit box, with each output divided by its slope at the start where it has the
slopes anyway. Each restarts from random points until its trial is over.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from benchmarks.designs.problems import EQUALITY
from benchmarks.designs.trial import Trial
from paropt.protocol import Array


def _in_unit_box(trial: Trial) -> Callable[[Array], Array]:
    lower, upper = trial.case.lower, trial.case.upper
    return lambda u: np.nan_to_num(trial(lower + (upper - lower) * u), nan=1e30).clip(-1e30, 1e30)


def _starts(trial: Trial) -> Iterator[Array]:
    case, rng = trial.case, np.random.default_rng(trial.case.seed + 1000)
    yield (case.start - case.lower) / (case.upper - case.lower)
    while True:
        yield rng.random(len(case.lower))


def slsqp(trial: Trial) -> None:
    """SciPy's, with the differences of all outputs in one batch."""
    outputs, step = _in_unit_box(trial), 1e-3 if trial.digits else 1e-8

    def jacobian(u: Array) -> Array:
        steps = np.where(u + step > 1, -step, step)
        rows = outputs(np.vstack([u, u + np.diag(steps)]))
        return (rows[1:] - rows[0]) / steps[:, None]

    def part(index: int, sign: float, units: Array) -> dict[str, Callable[[Array], Array]]:
        return {
            "fun": lambda u: sign * trial.case.split(outputs(u)[0] / units)[index],
            "jac": lambda u: sign * trial.case.split(jacobian(u) / units)[index].T,
        }

    for start in _starts(trial):
        units = np.linalg.norm(jacobian(start), axis=0)
        units[units == 0] = 1
        optimize.minimize(
            **part(0, 1, units),
            x0=start,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=[
                {"type": "ineq", **part(1, -1, units)},
                {"type": "eq", **part(2, 1, units)},
            ],
            options={"ftol": 1e-12, "maxiter": 1000},
        )


def _limits(trial: Trial, count: int, band: float) -> tuple[Array, Array]:
    equal = np.arange(count) >= count - trial.case.equalities
    return np.where(equal, -band, -np.inf), np.where(equal, band, 0.0)


def cobyqa(trial: Trial) -> None:
    """SciPy's, with the 2n + 1 points of its first model in one batch."""
    outputs, radius = _in_unit_box(trial), 0.2
    for start in _starts(trial):
        start, axes = start.clip(radius + 1e-9, 1 - radius - 1e-9), radius * np.eye(len(start))
        rows = outputs(np.vstack([start, start + axes, start - axes]))
        limits = _limits(trial, rows.shape[1] - 1, 0.0)
        optimize.minimize(
            lambda u: outputs(u)[0, 0],
            start,
            method="COBYQA",
            bounds=optimize.Bounds(0 * start, 1 + 0 * start),
            constraints=optimize.NonlinearConstraint(lambda u: outputs(u)[0, 1:], *limits),
            options={"initial_tr_radius": radius, "final_tr_radius": 1e-8},
        )


def differential_evolution(trial: Trial) -> None:
    """SciPy's, with its default population, a generation to a batch."""
    outputs, start = _in_unit_box(trial), next(_starts(trial))
    limits = _limits(trial, trial.case.outputs(trial.case.start[None]).shape[1] - 1, EQUALITY)

    def limited(columns: Array) -> Array:
        return outputs(columns.T)[:, 1:].T.reshape(-1, *columns.shape[1:])

    for run in itertools.count():
        optimize.differential_evolution(
            lambda columns: outputs(columns.T)[:, 0] if columns.size else np.empty(0),
            [(0, 1)] * len(start),
            constraints=optimize.NonlinearConstraint(limited, *limits),
            x0=None if run else start,
            tol=0,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=run,
        )


PEERS = {"SLSQP": slsqp, "COBYQA": cobyqa, "differential evolution": differential_evolution}
