"""``auto`` on a simulated clock, where points finish in any order."""

import dataclasses
import heapq
import math
import warnings

import numpy as np
import pytest
from auto_driver import ellipsoid, problem, rastrigin, rosenbrock
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt
from paropt.solvers.auto import Auto
from paropt.solvers.auto.portfolio import from_values

WIDTH = 8


def asynchronous(dim, **options):
    return dataclasses.replace(problem(dim, WIDTH, **options), asynchronous=True)


def run(search, function, duration, target=-math.inf, limit=4000):
    """The time at the end and the points. Checks that distinct points fill the slots."""
    events, points, now, answer = [], [], 0.0, None
    while len(points) < limit:
        for x in search.send(answer).points:
            heapq.heappush(events, (now + duration(x), len(points)))
            points.append(x)
        assert len({points[index].tobytes() for _, index in events}) == len(events) >= WIDTH
        now, index = heapq.heappop(events)
        value = function(points[index])
        if value <= target:
            break
        answer = index, from_values(np.array([value]))
    return now, np.array(points)


def uneven(seed):
    rng = np.random.default_rng(seed)
    return lambda _: rng.lognormal(-0.32, 0.8)


@pytest.mark.parametrize("function", [rosenbrock, ellipsoid(4), rastrigin])
def test_it_solves_with_every_slot_full(function):
    search = Auto().search(asynchronous(4), np.random.default_rng(0))
    assert run(search, function, uneven(0), target=1e-8)[0] < 200


def test_the_same_order_of_finishing_gives_the_same_points():
    first, second, other = (
        run(
            Auto().search(asynchronous(3), np.random.default_rng(0)),
            rosenbrock,
            uneven(seed),
            limit=150,
        )[1]
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, second)
    assert not np.array_equal(first, other)


def test_points_that_never_return_hold_up_nothing():
    count = iter(range(10**6))
    search = Auto().search(asynchronous(4), np.random.default_rng(0))
    now, _ = run(search, rosenbrock, lambda _: 1e9 if next(count) in (12, 40, 90) else 1, 1e-8)
    assert now < 250


@pytest.mark.parametrize(
    ("function", "bounds", "options"),
    [
        (rosenbrock, [(-1e9, 1e9)] * 2, {"solver": Auto(tolerance=1e-10)}),
        (lambda p: (p["a"] - 2) ** 2, {"a": paropt.Integer(-4, 9)}, {}),
    ],
)
def test_it_ends_by_itself_under_the_scheduler(function, bounds, options):
    result = paropt.minimize(
        function, bounds, backend="serial", width=4, seed=1, asynchronous=True, **options
    )
    assert (result.status, result.fun) == ("converged", pytest.approx(0, abs=1e-9))


@settings(max_examples=10)
@given(st.integers(1, 4), st.sampled_from([5.0, 1e25]), st.booleans(), st.integers(0, 1000))
def test_no_values_make_it_fail_or_idle(dim, side, extreme, seed):
    rng, extremes = np.random.default_rng(seed), [-1.7e308, 0, 5e-324, 1, 1.7e308, math.inf]
    integer = (np.arange(dim) == 1) & (side < 10)
    search = Auto().search(asynchronous(dim, low=-side, high=side, integer=integer), rng)
    with warnings.catch_warnings(action="error"):
        _, points = run(
            search,
            lambda _: rng.choice(extremes) if extreme else rng.normal(),
            uneven(seed),
            limit=300,
        )
    assert np.all(np.abs(points) <= side)
