"""Properties that hold for any budget, any values and any size, and sets of many problems."""

import math
import runpy
import statistics
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from auto_driver import QUIET, problem, rosenbrock
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt
from paropt.problems import PSCDM_PROBLEMS
from paropt.protocol import Problem
from paropt.solvers.auto import Auto
from paropt.solvers.cmaes import CMAES


def minimize(function, bounds, **options):
    return paropt.minimize(function, bounds, **QUIET | {"width": 4} | options)


@pytest.mark.parametrize("name", PSCDM_PROBLEMS)
def test_it_solves_the_pscdm_problems_from_off_centre(name):
    problem = PSCDM_PROBLEMS[name]
    x0 = [low + 0.83 * (high - low) for low, high in problem.bounds]
    result = minimize(
        problem.objective, problem.bounds, target=problem.minimum + 1e-6, x0=x0, max_evals=20_000
    )
    assert result.status == "target"


def test_it_fits_lynx_and_hare_in_few_rounds():
    loss = runpy.run_path(Path(__file__).parents[3] / "examples/lynx_hare/model.py")["loss"]
    rates, meetings = (0.1, 1.5), (0.005, 0.06)
    box = {"a": rates, "b": meetings, "c": rates, "d": meetings}
    box |= {"hare0": (10, 60), "lynx0": (1, 15)}
    results = [
        minimize(loss, box, width=8, seed=seed, target=594.81, max_evals=3000) for seed in range(5)
    ]
    assert statistics.median(result.rounds for result in results) <= 58


@pytest.mark.parametrize(("dim", "width", "points"), [(10_000, 1, 20), (100, 10_000, 20_000)])
def test_memory_follows_the_points_asked_for(dim, width, points):
    search, values = Auto().search(problem(dim, width), np.random.default_rng(0)), None
    tracemalloc.start()
    try:
        for _ in range(points // width):
            values = np.sum((search.send(values) - 1.1) ** 2, axis=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6 + 15 * 8 * dim * width


TRAPS = {
    "ridge": lambda x: 30 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2 / 10,
    "edge of failure": lambda x: math.nan if x.sum() < 1 else (x[0] + 1) ** 2 + 3 * x[1] ** 2,
    "valley": rosenbrock,
    "flat bottom": lambda x: np.sum((x - 1) ** 4),
    "small variable": lambda x: (x[0] * 1e7 - 1) ** 2 + (x[1] - 1) ** 2,
}


@settings(max_examples=20)
@given(st.sampled_from(sorted(TRAPS)), st.sampled_from([4, 1e7]), st.integers(20, 600))
def test_no_nearby_step_improves_on_a_success(kind, side, budget):
    function, rng = TRAPS[kind], np.random.default_rng(budget)
    result = minimize(function, [(-side, side)] * 2, x0=[3, -1], max_evals=budget, seed=budget)
    steps = rng.normal(size=(500, 2)) * 10 ** rng.uniform(-9, -2, (500, 1))
    lowest = np.nanmin([function(result.x + step) for step in steps])
    assert not result.success or lowest > result.fun - 1e-8


@pytest.mark.parametrize("kind", TRAPS)
def test_success_comes_in_the_end(kind):
    assert minimize(
        TRAPS[kind], [(-4, 4)] * 2, x0=[3, -1], max_evals=8000, solver=Auto(tolerance=1e-9)
    ).success


def fit_negative_binomial(seed):
    counts = np.random.default_rng(seed).negative_binomial(20, 0.4, 300)
    failures, repeats = np.unique(counts, return_counts=True)

    def loss(n, p):
        ways = np.array([math.lgamma(k + n) - math.lgamma(n) for k in failures])
        return -repeats @ (ways + n * math.log(p) + failures * math.log(1 - p))

    best = min(range(1, 101), key=lambda n: loss(n, n / (n + counts.mean())))
    box = {"n": paropt.Integer(1, 100), "p": (0.001, 0.999)}
    result = minimize(lambda point: loss(**point), box, seed=seed)
    return result.params["n"] - best, result.success


def test_an_integers_move_is_judged_after_the_reals_have_followed():
    misses, successes = zip(*map(fit_negative_binomial, range(5)), strict=True)
    assert misses == (0,) * 5
    assert sum(successes) >= 3  # whether it is also confirmed in time turns on the BLAS's rounding


@pytest.mark.parametrize("tolerance", [0, -1, "fine", math.nan])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(paropt.InputError, match="tolerance"):
        Auto(tolerance=tolerance)


HOSTILE = {
    "constant": lambda x, rng: np.zeros(len(x)),
    "random": lambda x, rng: rng.normal(size=len(x)),
    "extreme": lambda x, rng: rng.choice([-1.7e308, 0, 5e-324, 1, 1.7e308, math.inf], len(x)),
    "failing": lambda x, rng: np.where(rng.random(len(x)) < 0.7, math.inf, np.abs(x).sum(axis=1)),
    "slope": lambda x, rng: x.sum(axis=1),
    "one variable": lambda x, rng: np.abs(x[:, 0] - 0.5),
}
SIDES = [(0, 1), (-7, 1e9), (1e9, 1e9 + 1), (0, math.inf), (-math.inf, math.inf)]


@settings(max_examples=25)
@given(
    st.sampled_from([Auto(), Auto(), CMAES()]),
    st.lists(st.tuples(st.sampled_from(SIDES), st.booleans()), min_size=1, max_size=4),
    st.sampled_from([1, 3, 8, 40]),
    st.sampled_from(sorted(HOSTILE)),
    st.integers(0, 1000),
)
def test_no_values_make_it_fail_or_leave_the_box(solver, variables, width, kind, seed):
    lower, upper = np.array([side for side, _ in variables], dtype=float).T
    integer = np.array([whole for _, whole in variables]) & np.isfinite(upper)
    problem = Problem(lower, upper, np.clip(0.0, lower, upper), width, integer)
    rng = np.random.default_rng(seed)
    search, values = solver.search(problem, rng), None
    with warnings.catch_warnings(action="error"):
        for _ in range(120):
            try:
                points = search.send(values)
            except StopIteration:
                assert integer.all()
                break
            assert np.all(np.isfinite(points) & (lower <= points) & (points <= upper))
            assert np.all(points[:, integer] % 1 == 0)
            values = HOSTILE[kind](points, rng)
