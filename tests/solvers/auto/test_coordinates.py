import numpy as np
import pytest
from auto_driver import drive, ellipsoid, evaluate, rastrigin, shared_state

from paropt.solvers.auto.coordinates.searches import separable, sweeps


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
