import numpy as np
import pytest
from auto_driver import drive, ellipsoid, evaluate, rastrigin, shared_state

from paropt.protocol import INFEASIBLE
from paropt.solvers.auto.coordinates.separable import separable
from paropt.solvers.auto.coordinates.sweeps import sweeps


def run(search, shared, function, **options):
    evaluate(shared, function, shared.best[None])
    return drive(shared, search(shared, np.random.default_rng(0)), function, **options)


@pytest.mark.parametrize(("dim", "width"), [(1, 1), (8, 1), (8, 40)])
def test_a_separable_function_is_solved_globally(dim, width):
    shared = shared_state(dim, width)
    sizes = run(separable, shared, rastrigin)
    assert shared.value < 1e-9
    assert sum(sizes) < 400 * dim


def test_a_coupled_function_costs_three_points():
    assert run(separable, shared_state(8), ellipsoid(8)) == [3]


def test_separable_integers_are_solved():
    shared = shared_state(6, low=-100.0, high=100.0, integer=True)
    run(separable, shared, lambda x: np.abs(x - np.arange(6) * 17).sum())
    assert shared.value == 0


def test_sweeps_jump_between_basins_and_never_keep_the_lead():
    shared = shared_state(8, 8)
    shared.turn = "sweeps"
    run(sweeps, shared, rastrigin, limit=3000)
    assert shared.value < 3
    assert shared.leader is None


def test_a_steep_wall_on_one_side_does_not_slow_it():
    def lopsided(x):
        z = x - np.array([1.3, -2.1, 0.4])
        return float(np.sum(np.where(z > 0, 100, 1) * z**2))

    shared = shared_state(3)
    run(separable, shared, lopsided, limit=100)
    assert shared.value < 1e-12


def test_a_limit_between_the_variables_is_not_taken_for_a_sum():
    shared = shared_state(4)
    assert run(separable, shared, lambda x: INFEASIBLE * (1 + x @ x) if x[0] else x @ x) == [3]
