"""The optimizers that ``auto`` is compared with.

Each evaluates the centre of the box first, as ``auto`` does, and restarts from random points until
its trial is over. ``pycma_ipop`` and ``pycma_lq`` are paropt solvers.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.bbob.problems import HIGH, LOW, Trial
from paropt.protocol import Array, Problem, Search

DIFFERENCE_STEPS = {"exact": 1e-8, "six-digits": 1e-3, "noisy": 1.0}
"""For L-BFGS-B: SciPy's default, and the powers of ten that score best where it fails."""


def _starts(lower: Array, upper: Array, rng: np.random.Generator) -> Iterator[Array]:
    yield (lower + upper) / 2
    margin = (upper - lower) / 10
    while True:
        yield rng.uniform(lower + margin, upper - margin)


def pycma_ipop(problem: Problem, rng: np.random.Generator, model: bool = False) -> Search[None]:
    """pycma with a population of whole rounds that doubles at each restart."""
    import cma

    size = problem.width * -(-(4 + int(3 * np.log(problem.dim))) // problem.width)
    sigma = 0.2 * float(np.mean(problem.upper - problem.lower))
    for run, start in enumerate(_starts(problem.lower, problem.upper, rng)):
        options = {
            "bounds": [problem.lower, problem.upper],
            "popsize": size * 2**run,
            "randn": lambda *shape: rng.standard_normal(shape),
            "seed": np.nan,
            "verbose": -9,
        }
        strategy = cma.CMAEvolutionStrategy(start, sigma, options)
        strategy.inject([start], force=True)
        surrogate = cma.fitness_models.LQModel()
        while not strategy.stop():
            points = strategy.ask()
            values = yield np.array(points)
            strategy.tell(points, list(values))
            if model:
                surrogate.add_data(points, values)
                strategy.inject([surrogate.xopt])


def pycma_lq(problem: Problem, rng: np.random.Generator) -> Search[None]:
    """The same, with the optimum of pycma's linear-quadratic model put into each generation."""
    return pycma_ipop(problem, rng, model=True)


def drive(solver: Callable[..., Search[object]], trial: Trial) -> None:
    """Runs a solver that yields plain batches."""
    dim = trial.case.dim
    lower, upper = np.full(dim, LOW), np.full(dim, HIGH)
    problem = Problem(lower, upper, (lower + upper) / 2, trial.width, np.zeros(dim, dtype=bool))
    search = solver(problem, np.random.default_rng(trial.case.seed))
    points = next(search)
    while True:
        points = search.send(trial(points))


def differential_evolution(trial: Trial) -> None:
    """SciPy's, with its default population, a generation to a batch."""
    from scipy import optimize

    dim, rng = trial.case.dim, np.random.default_rng(trial.case.seed)
    for run in itertools.count():
        optimize.differential_evolution(
            lambda columns: trial(columns.T),
            [(LOW, HIGH)] * dim,
            x0=None if run else np.zeros(dim),
            tol=0,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=rng,
        )


def lbfgsb(trial: Trial) -> None:
    """SciPy's, with a point and its forward differences in one batch."""
    from scipy import optimize

    def value_and_gradient(x: Array) -> tuple[float, Array]:
        step = DIFFERENCE_STEPS[trial.output]
        steps = np.where(x + step > HIGH, -step, step)
        values = trial(np.vstack([x, x + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps

    dim, rng = trial.case.dim, np.random.default_rng(trial.case.seed)
    for start in _starts(np.full(dim, LOW), np.full(dim, HIGH), rng):
        optimize.minimize(
            value_and_gradient,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(LOW, HIGH)] * dim,
            options={"ftol": 1e-15, "gtol": 1e-10},
        )


def cobyqa(trial: Trial) -> None:
    """SciPy's, a point at a time, with a first radius of a fifth of the range."""
    from scipy import optimize

    dim, rng = trial.case.dim, np.random.default_rng(trial.case.seed)
    for start in _starts(np.full(dim, LOW), np.full(dim, HIGH), rng):
        optimize.minimize(
            lambda x: trial(x[None])[0],
            start,
            method="COBYQA",
            bounds=[(LOW, HIGH)] * dim,
            options={"initial_tr_radius": (HIGH - LOW) / 5},
        )


def _quietly(solver: Callable[..., Search[object]]) -> Callable[[Trial], None]:
    def run(trial: Trial) -> None:
        with warnings.catch_warnings(action="ignore"):
            drive(solver, trial)

    return run


PEERS: dict[str, Callable[[Trial], None]] = {
    "SciPy DE": differential_evolution,
    "pycma IPOP": _quietly(pycma_ipop),
    "pycma LQ": _quietly(pycma_lq),
    "L-BFGS-B": lbfgsb,
}
