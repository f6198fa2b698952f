"""Variables of any size, and ends that are true."""

import math

import numpy as np
import pytest
from auto_driver import ellipsoid, rosenbrock
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt
from paropt.solvers.auto import Auto


def minimize(function, bounds, **options):
    options = {"backend": "serial", "width": 4, "seed": 1} | options
    return paropt.minimize(function, bounds, **options)


@pytest.mark.parametrize("side", [1e5, 1e6, 1e20, 1e300])
@pytest.mark.parametrize("x0", [[-1.2, 1], [0, 0], None])
def test_a_big_number_may_stand_for_no_bound(side, x0):
    assert minimize(rosenbrock, [(-side, side)] * 2, x0=x0, target=1e-8).status == "target"


@pytest.mark.parametrize(
    ("bounds", "x0", "units"),
    [
        ((0, None), [1e-9, 1], [1, 1]),
        ((0, None), [1e-25, 1e-300], [1, 1]),
        ((0, None), [1e9, 1], [1, 1]),
        ((None, None), [0, 0], [1e9, 1e-9]),
        ((0, 1e20), None, [1, 1]),
        ((0, 1e12), None, [1, 1e11]),
        ((0, 1), None, [1e-10, 0.1]),
        ((0, 1e7), [1, 1], [1e6, 1]),
    ],
)
def test_a_variables_size_may_be_far_from_its_start_and_its_range(bounds, x0, units):
    bowl = ellipsoid(2, 10, centre=np.array([3, 4]))
    result = minimize(lambda x: bowl(x / units), [bounds] * 2, x0=x0)
    assert result.fun < 1e-9
    assert result.success


def test_a_narrow_well_far_from_zero():
    def well(x):
        return (x[1] - 1) ** 2 - math.exp(-((x[0] - 1.6e9 - 1) ** 2) / 100)

    assert minimize(well, [(None, None)] * 2, x0=[1.6e9, 0]).fun < -1 + 1e-8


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


def test_a_start_at_the_minimum_is_soon_confirmed():
    assert minimize(rosenbrock, [(-3, 4)] * 2, x0=[1, 1], max_evals=300).success


def test_a_tolerance_ends_the_run_and_a_looser_one_sooner():
    loose, tight = (
        minimize(rosenbrock, [(-3, 4)] * 3, solver=Auto(tolerance=each)) for each in (1e-3, 1e-10)
    )
    assert (loose.status, tight.status) == ("converged", "converged")
    assert loose.fun < 1e-2 and tight.fun < 1e-9
    assert loose.nfev < tight.nfev < 1000


@pytest.mark.parametrize("tolerance", [0, -1, "fine", math.nan])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(paropt.InputError, match="tolerance"):
        Auto(tolerance=tolerance)
