"""The parts of ``auto`` that are plain mathematics."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from auto_driver import problem
from hypothesis import given, settings
from hypothesis import strategies as st

from paropt.solvers.auto.archive import Layout
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.descent.bfgs import Dense, Limited
from paropt.solvers.auto.kriging import front
from paropt.solvers.auto.kriging.samples import Samples
from paropt.solvers.auto.noise import Noise, last_digit
from paropt.solvers.auto.qp import Program, branch_and_bound
from paropt.solvers.auto.trust_region.regression import Regression, Secants
from paropt.solvers.auto.trust_region.step import damped

quick = settings(max_examples=15, deadline=None, derandomize=True)
generators = st.integers(0, 10**6).map(np.random.default_rng)


def outputs(x):
    a, b, c = x.T
    return np.column_stack([np.exp(a) * np.sin(1 + b), 1e12 * (a * c + b), 1e-12 / (2 + c)])


def model_around_zero(rng):
    bases = np.vstack([np.zeros(3), rng.uniform(-0.3, 0.3, (3, 3))])
    steps = np.vstack([bases, *(base + 1e-7 * np.eye(3) for base in bases)])
    steps = steps[np.argsort(np.linalg.norm(steps, axis=1))]
    return Regression(Secants(steps, 1e-16, np.array([0, 0, 0.5])), outputs(steps))


@quick
@given(generators)
def test_far_samples_give_curvature_and_leave_a_fresh_jacobian_exact(rng):
    model, units = model_around_zero(rng), np.array([1, 1e12, 1e-12])
    jacobian = [[np.sin(1), np.cos(1), 0], [0, 1, 0], [0, 0, -0.25]]
    np.testing.assert_allclose(model.jacobian(np.zeros(3)) / units[:, None], jacobian, atol=1e-6)
    steps = rng.uniform(-0.1, 0.1, (30, 3))
    errors = np.array([model.predict(step) for step in steps]) - outputs(steps)
    linear = model.centre + steps @ model.gradients - outputs(steps)
    assert (np.linalg.norm(errors, axis=0) < 0.8 * np.linalg.norm(linear, axis=0)).all()


@quick
@given(generators)
def test_the_models_derivatives_are_those_of_its_prediction(rng):
    model, step = model_around_zero(rng), rng.uniform(-0.4, 0.4, 3)
    factors = rng.normal(size=3) / [1, 1e12, 1e-12]

    def central(function):
        return np.array([function(step + h) - function(step - h) for h in 1e-4 * np.eye(3)]) / 2e-4

    slopes = central(lambda x: factors @ model.predict(x))
    np.testing.assert_allclose(factors @ model.jacobian(step), slopes, atol=1e-5)
    curvatures = central(lambda x: factors @ model.jacobian(x))
    np.testing.assert_allclose(model.hessian(step, factors), curvatures, atol=1e-5)


@quick
@given(generators, st.integers(0, 3))
def test_damping_makes_any_hessian_convex_and_keeps_the_step_in_the_radius(rng, active):
    half, normals = rng.normal(size=(4, 4)), rng.normal(size=(active, 4))
    hessian, gradient = damped(half + half.T, rng.normal(size=4), np.zeros(4), normals, 0.1, np.inf)
    assert np.linalg.eigvalsh(hessian)[0] > 0
    along = np.linalg.svd(np.vstack([normals, np.zeros(4)]))[2][active:].T
    assert np.linalg.norm(np.linalg.solve(along.T @ hessian @ along, along.T @ gradient)) < 0.103


def test_damping_needs_no_square_matrix_of_the_active_limits():
    normals = np.tile([1.0, 0.0], (10**6, 1))  # as from max(abs(y)) of a long, flat output
    hessian, _ = damped(np.eye(2), np.ones(2), np.zeros(2), normals, 0.1, np.inf)
    assert np.linalg.eigvalsh(hessian)[0] > 0


def test_limits_out_of_reach_are_widened_but_known_ones_are_not():
    ones, rows = np.ones(2), np.eye(2)
    lower, upper, soft = np.array([3, 0.5]), np.full(2, np.inf), np.array([1.0, 0.0])
    program = Program(rows, ones, -ones, ones, rows, lower, upper, soft)
    assert program.solve() is None
    solution = program.solve_relaxed()
    assert solution.relaxed == pytest.approx(2.1)
    assert solution.step == pytest.approx([0.9, 0.5])


def test_a_singular_hessian_still_gives_a_step():
    ones = np.ones(2)
    program = Program(np.diag([1, 1e-30]), [0.5, 0] * ones, -ones, ones)
    assert program.solve().step == pytest.approx([-0.5, 0])


@quick
@given(generators)
def test_branch_and_bound_finds_the_best_levels_of_a_catalogue(rng):
    levels, ones = np.cumsum(rng.uniform(0.2, 1, 5)), np.ones(3)
    box = Box(replace(problem(3, 1, 0.0, 4.0, True), levels=dict.fromkeys(range(3), levels)))
    half, row = rng.normal(size=(3, 3)), rng.uniform(-0.5, 0.5, (1, 3))
    limits = box.lower, box.upper, row, np.array([-np.inf]), np.array([0.1])
    program = Program(half @ half.T + np.eye(3) / 10, rng.normal(size=3), *limits)
    points = box.from_problem(np.array(list(itertools.product(range(5), repeat=3)), dtype=float))
    [found] = branch_and_bound(program, box, 0 * ones, ones, count=1, nodes=500)
    least = min(map(program.cost, points[points @ row[0] <= 0.1]))
    assert program.cost(found) == pytest.approx(least)


@pytest.mark.parametrize("digits", [4, 7])
def test_rounding_is_seen_through_the_data_that_were_subtracted(digits):
    rng, noise = np.random.default_rng(0), Noise(Layout(200, is_fit=True))
    true = rng.uniform(2, 9, 200) + 0.01 * rng.normal(size=(4, 200))
    printed = np.array([[float(f"{value:.{digits}g}") for value in row] for row in true])
    residuals = printed - rng.normal(size=200)
    with np.errstate(all="ignore"):  # as the portfolio runs every search
        noise.read_changes(residuals[1:] - residuals[0])
    assert noise.level(0.0) == pytest.approx(np.linalg.norm((printed - true)[0]), rel=0.2)


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        ([1.23456, 1.2345], 1e-5),
        ([1.23456e20, np.inf], 1e15),
        ([1000.0, 1000.0], 1),
        ([0.001234, 5.678], 1e-6),
        ([float(np.float32(1.1)), float(np.float32(1.7))], 2**-23),
        ([7 + 2**-30, 7 + 2**-30 + 2**-50], 2**-50),
        ([0.0], 0),
    ],
)
def test_the_last_digit_of_values(values, unit):
    assert last_digit(np.array(values)) == pytest.approx(unit, abs=0)


@quick
@given(generators, st.integers(1, 8))
def test_a_quasi_newton_step_is_downhill_and_inside_and_an_update_fits_it(rng, dim):
    root, gradient = rng.normal(size=(dim + 1, dim)), rng.normal(size=dim)
    hessian, low, high = root.T @ root, -rng.random(dim), rng.random(dim)
    step = Dense(hessian).step(gradient, low, high)
    assert np.all((low <= step) & (step <= high))
    assert gradient @ step + step @ hessian @ step / 2 < 0
    for learnt in (Dense(np.eye(dim)), Limited(dim)):
        far = np.full(dim, np.inf)
        learnt.update(step, hessian @ step)
        assert learnt.step(-hessian @ step, -far, far) == pytest.approx(step)


def test_a_large_front_is_thinned_without_gaps_and_keeps_its_ends():
    found, places = front.Front(2), np.append([0, 1], np.random.default_rng(0).random(1200))
    for part in np.array_split(places, 12):
        objectives = np.column_stack([part, 1 - part])
        found.add(Samples(part[:, None], objectives, part))
    kept = np.sort(found.samples.outputs[:, 0])
    assert len(kept) <= front.MOST_POINTS
    assert (kept[0], kept[-1]) == (0, 1)
    assert np.diff(kept).max() < 0.01
