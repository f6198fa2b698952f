"""The parts of the local search that are plain mathematics."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paropt.protocol import Problem
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.trust_region.lattice import roundings
from paropt.solvers.auto.trust_region.model import Model, Secants
from paropt.solvers.auto.trust_region.noise import Noise
from paropt.solvers.auto.trust_region.outputs import Outputs
from paropt.solvers.auto.trust_region.qp import Program, damped
from paropt.solvers.auto.trust_region.variables import Variables

quick = settings(max_examples=15, deadline=None, derandomize=True)
generators = st.integers(0, 10**6).map(np.random.default_rng)
NONE = np.empty(0)


def outputs(x):
    a, b, c = x.T
    return np.column_stack([np.exp(a) * np.sin(1 + b), 1e12 * (a * c + b), 1e-12 / (2 + c)])


def model_around_zero(rng):
    bases = np.vstack([np.zeros(3), rng.uniform(-0.3, 0.3, (3, 3))])
    steps = np.vstack([bases, *(base + 1e-7 * np.eye(3) for base in bases)])
    steps = steps[np.argsort(np.linalg.norm(steps, axis=1))]
    return Model(Secants(steps, 1e-16, np.array([0, 0, 0.5])), outputs(steps))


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


def test_limits_out_of_reach_are_widened_but_known_ones_are_not():
    ones, rows = np.ones(2), np.eye(2)
    lower, upper, soft = np.array([3, 0.5]), np.full(2, np.inf), np.array([1.0, 0.0])
    program = Program(rows, ones, -ones, ones, rows, lower, upper, soft)
    assert program.solve() is None
    solution = program.solve_relaxed(violation=3)
    assert solution.relaxed == pytest.approx(2.1)
    assert solution.step == pytest.approx([0.9, 0.5])


def test_a_singular_hessian_still_gives_a_step():
    ones = np.ones(2)
    program = Program(
        np.diag([1, 1e-30]), [0.5, 0] * ones, -ones, ones, np.empty((0, 2)), *[NONE] * 3
    )
    assert program.solve().step == pytest.approx([-0.5, 0])


@quick
@given(generators)
def test_branch_and_bound_finds_the_best_levels_of_a_catalogue(rng):
    levels, ones = np.cumsum(rng.uniform(0.2, 1, 5)), np.ones(3)
    problem = Problem(
        0 * ones, 4 * ones, 2 * ones, 1, ones > 0, levels=dict.fromkeys(range(3), levels)
    )
    variables = Variables(Box(problem), 0 * ones, ones > 0)
    x, half, row = variables.start, rng.normal(size=(3, 3)), rng.uniform(-0.5, 0.5, (1, 3))
    limits = variables.lower - x, variables.upper - x, row, -np.inf * ones[:1], 0.1 * ones[:1]
    program = Program(half @ half.T + np.eye(3) / 10, rng.normal(size=3), *limits, ones[:1])
    allowed = [p - x for p in itertools.product(levels, repeat=3) if row @ (p - x) <= 0.1]
    [found] = roundings(program, variables, x, ones, 1)
    assert program.cost(found - x) == pytest.approx(min(map(program.cost, allowed)))


@pytest.mark.parametrize("digits", [4, 7, 17])
def test_rounding_is_seen_through_the_data_that_were_subtracted(digits):
    rng = np.random.default_rng(0)
    true = rng.uniform(2, 9, 200) + 0.01 * rng.normal(size=(4, 200))
    printed = np.array([[float(f"{value:.{digits}g}") for value in row] for row in true])
    noise = Noise(Outputs(True, 200, NONE > 0, NONE, NONE))
    noise.read_digits(printed - rng.normal(size=200))
    assert noise.level(np.zeros(1)) == pytest.approx(np.linalg.norm((printed - true)[0]), rel=0.2)


def test_compressed_residuals_keep_every_sum_of_squares():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(4, 501)), rng.normal(size=4)
    whole = Outputs(True, 500, np.array([True]), np.zeros(1), np.ones(1))
    small, turned = whole.compressed(rows)
    assert turned.shape == (4, 5)
    assert small.objective(weights @ turned) == pytest.approx(whole.objective(weights @ rows))
    assert (small.constraints(turned) == whole.constraints(rows)).all()
