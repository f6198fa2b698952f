"""Optuna's Gaussian-process sampler, which needs PyTorch, and its TPE."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import optuna
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks.few_points.problems import Case
from benchmarks.fronts.peers import gp_study, in_rounds, real_space, tpe_study
from paropt.protocol import Array


def gp_sampler(case: Case, width: int, rounds: int, noise: float, seed: int) -> Array:
    return _run(gp_study(1, False, seed, width, bool(noise)), case, width, rounds, noise, seed)


def tpe(case: Case, width: int, rounds: int, noise: float, seed: int) -> Array:
    return _run(tpe_study(1, False, seed), case, width, rounds, noise, seed)


def _run(
    study: optuna.Study, case: Case, width: int, rounds: int, noise: float, seed: int
) -> Array:
    """The points in the order of asking or, under noise, the recommended point alone."""
    observe: Callable[[Array], Array] = case.observer(noise, seed)
    space = real_space(case.lower, case.upper)
    values = in_rounds(study, space, lambda x: observe(x)[:, None], width, rounds)[:, 0]
    points = np.array([[trial.params[name] for name in space] for trial in study.trials])
    return points[[_least_mean(case, points, values)]] if noise else points


def _least_mean(case: Case, points: Array, values: Array) -> int:
    """The point with the least mean of a Gaussian process."""
    shares = (points - case.lower) / (case.upper - case.lower)
    matern = kernels.Matern(np.full(shares.shape[1], 0.5), (1e-2, 1e2), nu=2.5)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(1e-2)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = GaussianProcessRegressor(kernel, normalize_y=True).fit(shares, values)
    return int(model.predict(shares).argmin())
