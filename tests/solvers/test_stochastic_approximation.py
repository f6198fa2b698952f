"""FD, RD and RD-Halton follow the paper, and find their own gains."""

import itertools

import numpy as np
import pytest
from published import bowl, minimize, solve
from scipy.stats import qmc

import paropt
from paropt import StochasticApproximation, problems
from paropt.solvers._points import halton

DIRECTIONS = ["coordinates", "random", "halton"]


def noisy_bowl(x):
    return bowl(x) + np.random.default_rng(paropt.current_evaluation().seed).normal(0, 0.1)


def test_fd_reproduces_the_paper_s_row_for_10000_iterations():
    solver = StochasticApproximation("coordinates", iterations=10_000, a=0.054, c=1e-5)
    result = solve(problems.ROSENBROCK_FD, solver)
    np.testing.assert_allclose(result.history.x[-1], [1.01554248457, 1.03138815380], atol=1e-8)
    assert result.history.fun[-1] == pytest.approx(2.41948478e-4, rel=1e-6)
    assert (result.nit, result.nfev) == (10_000, 40_002)


def test_halton_beats_fd_on_the_paper_s_problem_with_half_the_points():
    fd, rd = (
        solve(problems.ROSENBROCK_FD, StochasticApproximation(name, 600, a=0.0086, c=1e-3))
        for name in ("coordinates", "halton")
    )
    assert (fd.nfev, rd.nfev) == (2402, 1202)
    assert rd.fun < fd.fun < 3e-3


@pytest.mark.parametrize("directions", DIRECTIONS)
@pytest.mark.parametrize("start", [0.3001, 5])
def test_automatic_gains_suit_a_flat_start_and_a_steep_one(directions, start):
    units = np.array([1e-9, 1e9])
    solver = StochasticApproximation(directions, iterations=100)
    bounds = np.outer(units, [-5, 5])
    result = minimize(lambda x: bowl(x / units), bounds, solver, x0=start * units)
    assert result.history.fun[-1] < 1e-3 * bowl(np.full(2, start))


@pytest.mark.parametrize("directions", DIRECTIONS)
def test_the_final_iterate_is_better_than_the_noise(directions):
    solver = StochasticApproximation(directions, iterations=300)
    result = minimize(noisy_bowl, [(-5, 5)] * 3, solver, x0=[3] * 3, cache=False, vectorized=False)
    assert bowl(result.history.x[-1]) < 0.05


def test_averaging_fills_the_workers_and_gains_by_it():
    single, averaged = (
        minimize(
            bowl,
            [(-5, 5)] * 20,
            StochasticApproximation(iterations=50, averaging=count),
            x0=[3] * 20,
            width=32,
        )
        for count in (1, "auto")
    )
    assert (single.nfev, averaged.nfev) == (2 + 50 * 2, 2 + 50 * 32)
    assert averaged.rounds == single.rounds
    assert averaged.fun < single.fun / 10


def first_points(dim, count):
    return np.array(list(itertools.islice(halton(dim, np.random.default_rng(0)), count)))


def test_halton_points_are_the_textbook_s_in_few_dimensions():
    expected = qmc.Halton(8, scramble=False).random(301)[1:]
    np.testing.assert_allclose(first_points(8, 300), expected, atol=1e-14)


def test_halton_points_are_scrambled_in_many_dimensions():
    def correlation(points):
        return np.diag(np.corrcoef(points.T), k=1).mean()

    assert correlation(qmc.Halton(100, scramble=False).random(100)) > 0.5
    assert abs(correlation(first_points(100, 100))) < 0.05
