import numpy as np
import pytest
from auto_driver import drive, ellipsoid, rosenbrock, shared_state

import paropt
from paropt.solvers.auto.evolution.distribution import Distribution, Frame
from paropt.solvers.auto.evolution.guide import rank_correlation
from paropt.solvers.auto.evolution.restarts import evolutions, evolve
from paropt.solvers.auto.evolution.strategy import Strategy
from paropt.solvers.auto.evolution.surrogate import Surrogate


def cmaes(function, bounds, **options):
    return paropt.minimize(function, bounds, solver="cmaes", backend="serial", seed=1, **options)


def test_the_model_finds_a_quadratics_minimum_despite_a_huge_value():
    function = ellipsoid(3, condition=10, centre=0.4)
    points = np.random.default_rng(0).normal(size=(50, 3))
    values = np.array([1e30, *map(function, points[1:])])
    frame = Frame(np.zeros(3), np.eye(3), np.ones(3))
    model = Surrogate(frame, points, values, np.median(values), smoothing=1e-6)
    assert model.minimum()[0] == pytest.approx(np.full(3, 0.4), abs=0.02)
    assert rank_correlation(model(points[1:]), values[1:]) > 0.99


def test_the_model_more_than_halves_the_work_of_plain_cmaes():
    function, shared = ellipsoid(6), shared_state(6, 9)
    plain = cmaes(function, [(-5, 5)] * 6, width=9, target=1e-8)
    assert plain.status == "target"
    drive(shared, evolutions(shared, np.random.default_rng(1)), function, limit=plain.nfev // 2)
    assert shared.value < 1e-8


def test_a_run_ends_at_its_minimum_and_fills_the_room():
    shared, function = shared_state(3, 20), ellipsoid(3, 100)
    search = evolve(shared, Strategy(shared.box, shared.best), 7, np.random.default_rng(0))
    assert set(drive(shared, search, lambda x: 1 + function(x))) == {20}
    (minimum,) = shared.problem.notes.minima.values()
    assert minimum.x == pytest.approx(np.full(3, 1.3), abs=1e-5)


def test_repair_keeps_a_point_in_a_slanting_valley():
    strategy = Strategy(shared_state(2).box, np.array([0.4, 0.3]))
    diagonal = np.array([[1.0, 1.0], [1.0, 1.001]])
    strategy.move(strategy.mean, stretch=strategy.frame.axes.T @ diagonal)
    assert strategy.repair(np.array([[0.7, 0.6]]))[0] == pytest.approx([0.5, 0.4], abs=1e-3)


@pytest.mark.parametrize("width", [1, 3, 16])
def test_cmaes_solves_a_curved_valley_in_full_rounds(width):
    result = cmaes(rosenbrock, [(-3, 4)] * 3, width=width, target=1e-10)
    assert result.status == "target"
    assert result.history.x[0] == pytest.approx([0.5] * 3)
    assert result.rounds <= result.nfev / width + 1


def test_cmaes_finds_an_optimum_on_the_bounds():
    result = cmaes(lambda x: x[0] - x[1] + (x[2] - 0.3) ** 2, [(0, 1)] * 3, width=8, max_evals=1500)
    assert result.x == pytest.approx([0, 1, 0.3], abs=1e-6)


def test_cmaes_learns_scales_alone_with_many_variables():
    result = cmaes(lambda x: np.sum((x - 1) ** 2), [(-5, 5)] * 120, width=4, max_evals=6000)
    assert result.fun < 1


@pytest.mark.parametrize("dim", [4, 101])
def test_the_update_is_unbiased_when_the_order_is_random(dim):
    rng, start = np.random.default_rng(0), Distribution(np.zeros(dim), 1.0)
    variances = []
    for _ in range(300):
        distribution = Distribution(start.mean, 1.0)
        distribution._path = rng.standard_normal(dim)
        distribution.update(rng.standard_normal((20, dim)), start.frame())
        variances.append(distribution.variances.mean())
    assert np.mean(variances) == pytest.approx(1, abs=0.02)


def test_the_covariance_becomes_the_inverse_hessian():
    rng, distribution = np.random.default_rng(0), Distribution(np.ones(4), 1.0)
    root = np.geomspace(1, 1000, 4)[:, None] * np.linalg.qr(rng.normal(size=(4, 4)))[0]
    for _ in range(150):
        frame = distribution.frame()
        points = frame.colour(rng.standard_normal((12, 4)))
        distribution.update(points[np.linalg.norm(points @ root.T, axis=1).argsort()], frame)
    assert np.linalg.cond(root @ distribution.covariance @ root.T) < 20
