"""Variables in physical units, time stamps, and recipes with switches or on a grid."""

import itertools

import numpy as np
import pytest
from auto_driver import QUIET
from scipy.optimize import LinearConstraint, minimize

import paropt

NOW = 1.7e9


@pytest.mark.parametrize(
    ("side", "x0", "span"), [(None, [0, 0], 86_400), (None, [1, 1], 3600), (1e6, None, 86_400)]
)
def test_a_line_through_time_stamps_is_numpys(side, x0, span, seed):
    times, rng = NOW + np.linspace(0, span, 50), np.random.default_rng(seed)
    data = 20 + rng.uniform(1, 5) * (times - NOW) / span + rng.normal(0, 0.1, 50)
    line, covariance = np.polyfit(times, data, 1, cov=True)
    bounds = [(side and -side, side)] * 2
    result = paropt.least_squares(
        lambda p: p[0] * times + p[1] - data, bounds, x0=x0, max_evals=120, width=8, **QUIET
    )
    assert result.success
    assert result.x == pytest.approx(line, rel=1e-5)
    assert result.stderr == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.01)


@pytest.mark.parametrize("centre", [(None, None), (0, 4e9), (1.6e9, 1.8e9)])
def test_a_narrow_peak_far_from_zero_is_found(centre, seed):
    times, rng = NOW + np.linspace(-300, 300, 121), np.random.default_rng(seed)

    def peak(height, at, width):
        return height * np.exp(-(((times - at) / width) ** 2) / 2)

    data = peak(5, NOW + 7, 60) + rng.normal(0, 0.01, len(times))
    result = paropt.least_squares(
        lambda p: peak(*p) - data,
        [(0, 100), centre, (1, 1000)],
        x0=[rng.uniform(3, 8), NOW + 27, rng.uniform(40, 90)],
        max_evals=240,
        width=8,
        **QUIET,
    )
    assert result.success
    assert result.x - [0, NOW, 0] == pytest.approx([5, 7, 60], abs=0.2)


@pytest.mark.parametrize("unit", [1e-9, 1e-15])
def test_a_start_says_more_about_the_scale_than_a_round_bound(unit, seed):
    times, true = np.linspace(0, 5e3, 40) * unit, np.array([4, 1]) * unit

    def decay(amplitude, capacitance):
        with np.errstate(all="ignore"):
            return amplitude * np.exp(-times / (1e3 * capacitance))

    result = paropt.minimize(
        lambda p: np.sum((decay(*p) - decay(*true)) ** 2),
        [(0, 1)] * 2,
        x0=true * 3 ** np.random.default_rng(seed).uniform(-1, 1, 2),
        max_evals=600,
        width=8,
        **QUIET,
    )
    assert result.success
    assert result.x / true == pytest.approx([1, 1], rel=1e-4)


def recipe(seed):
    """A convex cost of eight fractions."""
    rng = np.random.default_rng(seed)
    traits, wanted = rng.normal(size=(10, 8)), rng.dirichlet(np.ones(8))
    return lambda x: 1 + np.sum((traits @ (np.asarray(x[:8], dtype=float) - wanted)) ** 2)


@pytest.mark.parametrize("known", [False, True])
def test_the_best_three_ingredients_are_switched_on(known, seed):
    cost, whole = recipe(seed), LinearConstraint(np.ones(3), 1, 1)
    least = min(
        minimize(
            lambda x, on=on: cost(x @ on), np.full(3, 1 / 3), bounds=[(0, 1)] * 3, constraints=whole
        ).fun
        for on in map(np.array, itertools.combinations(np.eye(8), 3))
    )
    rows = np.vstack([np.repeat(np.eye(2), 8, axis=1), np.hstack([np.eye(8), -np.eye(8)])])
    limits = LinearConstraint(rows, [1] + [-np.inf] * 9, [1, 3] + [0] * 8, keep_feasible=known)
    bounds = [(0, 1)] * 8 + [paropt.Integer(0, 1)] * 8
    result = paropt.minimize(
        cost, bounds, constraints=limits, max_evals=1000, target=least + 1e-4, width=8, **QUIET
    )
    assert result.status == "target"


def test_fractions_on_a_grid_keep_their_known_sum(seed):
    cost = recipe(seed)
    result = paropt.minimize(
        cost,
        [paropt.Real(0, 1, step=0.05)] * 8,
        constraints=LinearConstraint(np.ones(8), 1, 1, keep_feasible=True),
        max_evals=400,
        width=8,
        **QUIET,
    )
    near = result.x + 0.05 * np.array(list(itertools.product([-1, 0, 1], repeat=8)))
    near = near[(np.abs(near.sum(axis=1) - 1) < 1e-9) & (near > -1e-9).all(axis=1)]
    assert result.history.x.sum(axis=1) == pytest.approx(1)
    assert result.fun <= min(map(cost, near)) + 1e-12
    assert result.success


def test_a_grid_with_few_allowed_points_is_used_up(seed):
    result = paropt.minimize(
        lambda x: np.sum((x - 0.3) ** 2),
        [paropt.Real(0, 1, step=0.25)] * 3,
        constraints=LinearConstraint(np.ones(3), 1, 1, keep_feasible=True),
        width=8,
        **QUIET,
    )
    assert (result.nfev, result.status) == (15, "converged")


@pytest.mark.parametrize("side", [1e9, 1e12])
def test_huge_bounds_need_no_start(side, seed):
    def bowl(x):
        return 1 + np.sum((x - [1, -2, 3]) ** 2) + (x[0] - x[1] - 3) ** 2

    result = paropt.minimize(bowl, [(-side, side)] * 3, target=1 + 1e-9, width=8, **QUIET)
    assert result.status == "target"


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize(
    "kind", [paropt.Integer(0, 9), paropt.Choice({f"n{i}": i for i in range(10)})]
)
def test_a_fit_needs_no_real_variable(kind, slope, seed):
    def residuals(x):
        return slope * (np.array(x, dtype=float) - [3, 7]) + 0.1

    result = paropt.least_squares(residuals, [kind] * 2, max_evals=100, width=8, **QUIET)
    assert result.fun == pytest.approx(0.02)
