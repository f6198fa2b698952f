"""Optuna's samplers and pymoo's evolutions. Each returns its points' outputs, in order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import optuna
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from benchmarks.fronts.problems import Case
from paropt.protocol import Array

POPULATION = 24
"""With a round's worth of children at a time. pymoo's 100 would spend 13 rounds on the first."""


def tpe_study(objectives: int, constrained: bool, seed: int = 0) -> optuna.Study:
    options = {"multivariate": True, "constant_liar": True, "seed": seed}
    return _study(optuna.samplers.TPESampler, options, objectives, constrained)


def gp_study(
    objectives: int, constrained: bool, seed: int, width: int, noisy: bool = False
) -> optuna.Study:
    """Its model takes over after the whole rounds that hold 8 points. It needs PyTorch."""
    options = {"n_startup_trials": max(8, width), "deterministic_objective": not noisy}
    return _study(optuna.samplers.GPSampler, options | {"seed": seed}, objectives, constrained)


def _study(kind: type, options: dict[str, Any], objectives: int, constrained: bool) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    limits = (lambda trial: trial.user_attrs["limits"]) if constrained else None
    sampler = kind(constraints_func=limits, **options)
    return optuna.create_study(directions=["minimize"] * objectives, sampler=sampler)


def real_space(lower: Array, upper: Array) -> dict[str, Any]:
    sides = enumerate(zip(lower, upper, strict=True))
    return {f"x{i}": optuna.distributions.FloatDistribution(*side) for i, side in sides}


def in_rounds(
    study: optuna.Study,
    space: dict[str, Any],
    outputs: Callable[[Array], Array],
    width: int,
    rounds: int,
) -> Array:
    rows, count = [], len(study.directions)
    for _ in range(rounds):
        trials = [study.ask(space) for _ in range(width)]
        rows.append(outputs(np.array([[t.params[n] for n in space] for t in trials], dtype=float)))
        for trial, row in zip(trials, rows[-1].tolist(), strict=True):
            trial.set_user_attr("limits", row[count:])
            study.tell(trial, row[:count])
    return np.vstack(rows)


def tpe(case: Case, width: int, rounds: int, seed: int = 0) -> Array:
    study = tpe_study(case.objectives, _constraints(case) > 0, seed)
    return in_rounds(study, real_space(case.lower, case.upper), case.outputs, width, rounds)


def gp_sampler(case: Case, width: int, rounds: int, seed: int = 0) -> Array:
    study = gp_study(case.objectives, _constraints(case) > 0, seed, width)
    return in_rounds(study, real_space(case.lower, case.upper), case.outputs, width, rounds)


def nsga2(case: Case, width: int, rounds: int) -> Array:
    return evolve(NSGA2(POPULATION, n_offsprings=width), case, width * rounds)


def sms_emoa(case: Case, width: int, rounds: int) -> Array:
    return evolve(SMSEMOA(POPULATION, n_offsprings=width), case, width * rounds)


def evolve(algorithm: Any, case: Case, budget: int) -> Array:
    rows = []

    class Posed(Problem):
        def _evaluate(self, x: Array, out: dict[str, Array]) -> None:
            rows.append(case.outputs(x))
            out["F"], out["G"] = np.hsplit(rows[-1], [case.objectives])

    problem = Posed(
        len(case.lower), case.objectives, _constraints(case), xl=case.lower, xu=case.upper
    )
    minimize(problem, algorithm, ("n_evals", budget), seed=0)
    return np.vstack(rows)[:budget]


def _constraints(case: Case) -> int:
    return case.outputs((case.lower + case.upper)[None] / 2).shape[1] - case.objectives
