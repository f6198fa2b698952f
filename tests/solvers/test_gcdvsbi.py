"""GCDVSBI takes the thesis's path at any width, and solves the thesis's problems."""

import tracemalloc

import numpy as np
import pytest
from published import bowl, minimize, solve

from paropt import GCDVSBI, Integer, problems
from paropt.protocol import Problem
from paropt.solvers._points import LookAhead

RUGGED = [problems.ACKLEY, problems.LEVI, problems.SCHAFFER_2, problems.SCHAFFER_4]


def starts(problem, count):
    return np.random.default_rng(0).uniform(*np.transpose(problem.bounds), (count, problem.dim))


def thesis_path(problem, x):
    """Section 2.1 to the letter, one point at a time."""
    lower, upper = np.transpose(problem.bounds)
    path, rho = [x], 2.0
    while True:
        moves, s = len(path), 1.0
        while s > 1e-5:
            probes = []
            for sign in (-1, 1):
                for move in sign * np.diag(upper - lower):
                    local = s
                    while local > 1e-5 and np.any(
                        (x + local * move < lower) | (x + local * move > upper)
                    ):
                        local /= rho
                    if local > 1e-5:
                        probes.append(x + local * move)
            best = min([x, *probes], key=problem.objective)
            if best is x:
                s /= rho
            else:
                path.append(x := best)
        if len(path) == moves and rho != 2.0:
            return path
        rho = 1.05


def accepted_path(problem, x0, width):
    """Follows the probes that the iterations see, which are fewer than those evaluated."""
    path, next_probes = [x0], LookAhead.next

    def spy(ahead):
        points, values = yield from next_probes(ahead)
        assert ((points != path[-1]).sum(axis=1) == 1).all()
        if len(points) and values.min() < problem.objective(path[-1][np.newaxis])[0]:
            path.append(points[values.argmin()])
        return points, values

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LookAhead, "next", spy)
        solve(problem, "gcdvsbi", x0=x0, width=width)
    return np.array(path)


@pytest.mark.parametrize(
    "problem", [problems.ACKLEY, problems.CAMEL, problems.SCHAFFER_2, problems.rastrigin(3)]
)
def test_the_accepted_path_is_the_thesis_s_at_every_width(problem):
    (x0,) = starts(problem, 1)
    narrow = accepted_path(problem, x0, 1)
    np.testing.assert_allclose(narrow, thesis_path(problem, x0), atol=1e-9)
    for width in (4, 64):
        np.testing.assert_array_equal(accepted_path(problem, x0, width), narrow)


@pytest.mark.parametrize("problem", RUGGED, ids=lambda problem: problem.name)
def test_every_random_start_reaches_the_global_minimum(problem):
    for x0 in starts(problem, 10):
        target = problem.minimum + 1e-2
        assert solve(problem, "gcdvsbi", x0=x0, width=16, target=target).status == "target"


@pytest.mark.parametrize(
    ("problem", "value"),
    [(problems.ROSENBROCK_GCDVSBI, 2.7e-4), (problems.powell(4), 5e-5), (problems.powell(8), 1e-4)],
)
def test_it_ends_by_itself_at_the_bottom_of_a_valley(problem, value):
    result = solve(problem, "gcdvsbi")
    assert result.status == "converged"
    assert result.fun == pytest.approx(value, rel=0.02)


@pytest.mark.parametrize("dim", [20, 40])
def test_it_solves_powell_in_many_variables(dim):
    assert solve(problems.powell(dim), "gcdvsbi", target=1e-2).status == "target"


def test_look_ahead_turns_workers_into_fewer_rounds():
    cases = [(problem, x0) for problem in RUGGED for x0 in starts(problem, 5)]
    rounds = {
        width: sum(solve(problem, "gcdvsbi", x0=x0, width=width).rounds for problem, x0 in cases)
        for width in (4, 16)
    }
    assert rounds[16] <= 0.35 * rounds[4]


def test_look_ahead_follows_a_zigzag_down_a_valley():
    narrow, wide = (solve(problems.ROSENBROCK_GCDVSBI, "gcdvsbi", width=w) for w in (4, 16))
    assert wide.nit == narrow.nit
    assert wide.rounds < 0.7 * narrow.rounds


def test_2000_variables_take_little_more_memory_than_their_batch():
    ones = np.ones(2000)
    problem = Problem(-ones, ones, 0 * ones, width=64, integer=ones < 0)
    search, values = GCDVSBI().search(problem, np.random.default_rng(0)), None
    tracemalloc.start()
    try:
        for _ in range(6):
            points = search.send(values)
            values = -points[:, 0]
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert len(points) > 3900
    assert peak < 400e6


def test_a_wide_integer_range_is_resolved_to_one():
    bounds = {"n": Integer(0, 10**7)}
    result = minimize(lambda p: abs(p["n"] - 1_234_567), bounds, "gcdvsbi", vectorized=False)
    assert result.params == {"n": 1_234_567}


def test_the_options_bound_the_work_and_set_the_precision():
    short = minimize(bowl, [(-5, 5)] * 2, GCDVSBI(max_runs=2, max_iterations=3))
    assert (short.nit, short.fun > 0.1) == (6, True)
    assert minimize(bowl, [(-5, 5)] * 2, GCDVSBI(min_step=1e-10, max_runs=1)).fun < 1e-15
