"""The test problems have the minima and the gradients that they claim."""

import numpy as np
import pytest

from paropt import problems
from paropt.errors import InputError

ALL = [value for value in vars(problems).values() if isinstance(value, problems.Benchmark)]
ALL += [problems.powell(4), problems.powell(12), problems.rastrigin(1), problems.rastrigin(10)]
SMOOTH = [problem for problem in ALL if problem.gradient]


def name(problem):
    return problem.name


def sample(problem, count):
    lower, upper = np.transpose(problem.bounds)
    return np.random.default_rng(0).uniform(lower, upper, (count, problem.dim))


@pytest.mark.parametrize("problem", ALL, ids=name)
def test_the_minimum_is_taken_and_nothing_is_lower(problem):
    lower, upper = np.transpose(problem.bounds)
    assert np.all((lower <= problem.minimizer) & (problem.minimizer <= upper))
    assert problem.objective(problem.minimizer) == pytest.approx(problem.minimum, 1e-10, 1e-11)
    far = sample(problem, 5000)
    near = problem.minimizer + 1e-4 * (far - far.mean(axis=0))
    assert problem.objective(np.vstack([far, near])).min() > problem.minimum


@pytest.mark.parametrize("problem", ALL, ids=name)
def test_a_batch_gives_what_its_points_give(problem):
    points = sample(problem, 7)
    for function in filter(None, [problem.objective, problem.gradient]):
        np.testing.assert_allclose(function(points), [function(x) for x in points], rtol=1e-10)


@pytest.mark.parametrize("problem", SMOOTH, ids=name)
def test_the_gradient_matches_central_differences(problem):
    steps = 1e-6 * np.eye(problem.dim)
    for x in sample(problem, 20):
        expected = (problem.objective(x + steps) - problem.objective(x - steps)) / 2e-6
        tolerance = 1e-5 * np.abs(expected).max() + 1e-9
        np.testing.assert_allclose(problem.gradient(x), expected, atol=tolerance)


def test_values_known_from_the_literature():
    assert problems.ROSENBROCK_FD.objective(problems.ROSENBROCK_FD.x0) == pytest.approx(15.22)
    assert problems.powell(8).objective(problems.powell(8).x0) == 2 * 215
    assert problems.WOOD.objective([-3, -1, -3, -1]) == pytest.approx(19192)
    assert problems.GOLDSTEIN_PRICE.objective([1.8, 0.2]) == pytest.approx(84)


@pytest.mark.parametrize(("make", "dim"), [(problems.powell, 6), (problems.rastrigin, 0)])
def test_an_impossible_dimension_is_refused(make, dim):
    with pytest.raises(InputError, match=f"not {dim}"):
        make(dim)
