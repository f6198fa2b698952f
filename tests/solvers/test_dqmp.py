"""DQMP finds the distinct minima, with or without a box, and keeps its workers busy."""

import numpy as np
import pytest
from published import SimulatedWorkers, bowl, minimize, solve

from paropt import DQMP, problems

HIMMELBLAU_MINIMA = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
PLANE = [(-np.inf, np.inf)] * 2


def places(result):
    return sorted(minimum.x.tolist() for minimum in result.minima)


@pytest.mark.parametrize("bounds", [problems.HIMMELBLAU.bounds, PLANE])
def test_the_defaults_return_exactly_the_four_minima_of_himmelblau(bounds):
    result = minimize(problems.HIMMELBLAU.objective, bounds, "dqmp", x0=[0, 0])
    np.testing.assert_allclose(places(result), HIMMELBLAU_MINIMA, atol=1e-3)
    assert all(minimum.converged for minimum in result.minima)


def test_the_paper_s_settings_find_most_of_branin_s_four_minima():
    problem, solver = problems.BRANIN_DQMP, DQMP(population=20, radius=2, lipschitz=20)
    results = [solve(problem, solver, seed=seed) for seed in range(4)]
    found = [sum(m.fun < problem.minimum + 1e-3 for m in result.minima) for result in results]
    assert max(found) == 4
    assert np.mean(found) >= 3.5


def test_the_paper_s_settings_find_the_deepest_foxhole():
    solver = DQMP(population=50, radius=2, lipschitz=20)
    # The next deepest is above -4.
    runs = (
        solve(problems.SHEKEL, solver, seed=seed, target=-10, max_evals=40_000) for seed in range(3)
    )
    assert any(result.status == "target" for result in runs)


def two_wells(points):
    x = points[:, 0]
    return np.minimum(np.abs(x - 2), np.abs(x - 8) + 3)


def test_a_lipschitz_constant_drops_the_members_that_cannot_win():
    kept, pruned = (
        minimize(two_wells, [(0, 10)], DQMP(population=10, radius=0.5, lipschitz=kappa))
        for kappa in (np.inf, 1)
    )
    np.testing.assert_allclose(places(kept), [[2], [8]], atol=1e-3)
    np.testing.assert_allclose(places(pruned), [[2]], atol=1e-3)
    assert pruned.nfev < kept.nfev


def test_members_that_stop_apart_in_one_valley_are_one_minimum():
    def valley(points):
        return 300 * (points[:, 0] - points[:, 1]) ** 2 + points.sum(axis=1) ** 2

    result = minimize(valley, [(-1, 1)] * 2, DQMP(population=5, tolerance=5e-3))
    assert len(result.minima) == 1


def test_neighbouring_minima_inside_one_radius_stay_apart():
    result = minimize(lambda x: -np.cos(x[:, 0]), [(-10, 10)], DQMP(12, radius=8))
    np.testing.assert_allclose(places(result), [[-2 * np.pi], [0], [2 * np.pi]], atol=1e-2)


def test_without_bounds_a_far_minimum_is_reached():
    result = minimize(lambda x: bowl(x - 1e5), PLANE, DQMP(population=2), x0=[0, 0])
    assert result.status == "converged"
    np.testing.assert_allclose(places(result), [[1e5 + 0.3] * 2], atol=1e-3)


def test_a_slope_without_a_bottom_ends_at_the_default_budget():
    result = minimize(lambda x: x[:, 0], [(-np.inf, 0)], DQMP(population=1), x0=[0])
    assert (result.status, result.nfev) == ("max_evals", 5000)
    assert -np.inf < result.fun < -1e6


def test_members_cut_short_by_the_budget_are_marked():
    result = solve(problems.HIMMELBLAU, "dqmp", max_evals=300)
    assert len(result.minima) > 4
    assert not any(minimum.converged for minimum in result.minima)


def test_64_members_keep_16_workers_busy_when_durations_vary():
    workers = SimulatedWorkers(sigma=0.8)
    solver = DQMP(population=64, tolerance=5e-3)
    result = solve(problems.HIMMELBLAU, solver, backend=workers, workers=16, width=16)
    assert result.status == "converged"
    assert workers.utilization >= 0.85
