import math

import numpy as np
import pytest
from auto_driver import drive, ellipsoid, rosenbrock, shared_state
from hypothesis import given, settings
from hypothesis import strategies as st

from paropt.problems import HIMMELBLAU, WOOD
from paropt.solvers.auto.descent.bfgs import Descent
from paropt.solvers.auto.descent.curvature import Dense, Limited, updated
from paropt.solvers.auto.descent.line import Line
from paropt.solvers.auto.descent.starts import later_descents
from paropt.solvers.auto.precision import Precision


def descend(shared, function, **options):
    descent = Descent(shared, np.zeros(shared.box.dim), shared.problem.has_gradient)
    return drive(shared, descent.run(), function, **options)


@pytest.mark.parametrize("width", [1, 2, 3, 8, 100])
def test_it_follows_a_curved_valley_to_its_end(width):
    shared = shared_state(5, width)
    sizes = descend(shared, rosenbrock)
    (minimum,) = shared.problem.notes.minima.values()
    assert minimum.x == pytest.approx(np.ones(5), abs=1e-6)
    assert sum(sizes) < 1000


def test_a_round_bowl_takes_one_gradient_and_one_line():
    shared = shared_state(10)
    descend(shared, ellipsoid(10, condition=1), limit=15)
    assert shared.value < 1e-9


def test_spare_slots_save_rounds():
    narrow, wide = (len(descend(shared_state(5, width), rosenbrock)) for width in (4, 16))
    assert wide < 0.8 * narrow


@pytest.mark.parametrize(
    "coarse",
    [lambda f: float(f"{f:.5e}"), lambda f: float(f"{f:.5f}"), lambda f: float(np.float32(f))],
    ids=["six digits", "five decimals", "single precision"],
)
def test_it_reaches_the_last_digit_of_coarse_values(coarse):
    shared = shared_state(4)
    descend(shared, lambda x: coarse(1 + rosenbrock(x)))
    assert shared.value < 1 + 1e-4


def test_the_users_gradient_replaces_the_differences():
    shared = shared_state(4, has_gradient=True)
    sizes = descend(shared, WOOD.objective, gradient=WOOD.gradient)
    assert shared.value < 1e-16
    assert sum(sizes) < sum(descend(shared_state(4), WOOD.objective)) / 2


@pytest.mark.parametrize("gradient", [lambda x: -WOOD.gradient(x), lambda x: np.full(4, np.nan)])
def test_a_wrong_or_failing_gradient_is_dropped(gradient):
    shared = shared_state(4, has_gradient=True)
    descend(shared, WOOD.objective, gradient=gradient)
    assert shared.value < 1e-10


def test_a_failed_difference_is_taken_on_the_other_side():
    shared, bowl = shared_state(3), ellipsoid(3, 1, centre=-1)
    descend(shared, lambda x: math.inf if x.max() > 0 else bowl(x))
    assert shared.value < 1e-12


def test_later_descents_find_other_basins():
    shared = shared_state(2, 4)
    search = later_descents(shared, np.random.default_rng(0))
    drive(shared, search, HIMMELBLAU.objective, limit=1500)
    minima = shared.problem.notes.minima.values()
    assert len({tuple(np.sign(minimum.x)) for minimum in minima}) == 4


def test_later_descents_give_up_in_noise_and_report_no_minimum():
    shared, rng = shared_state(4, 4), np.random.default_rng(0)
    search = later_descents(shared, rng)
    sizes = drive(shared, search, lambda x: (5 + x @ x) * rng.normal(1, 0.01))
    assert sum(sizes) < 1000 and shared.noisy
    assert not shared.problem.notes.minima


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        ([1.23456, 1.2345], 1e-5),
        ([0.001234, 0.001235], 1e-6),
        ([1.23456e20, math.inf], 1e15),
        ([1000.0, 1000.0], 1),
        ([0.001234, 5.678], 1e-6),
        ([5.678, 0.001234], 1e-3),
        ([float(np.float32(1.1)), float(np.float32(2.7))], 1.1 * 2**-23),
        ([math.pi, 1.5], 0),
        ([0.0], 0),
    ],
)
def test_last_digit(values, unit):
    precision = Precision()
    precision.observe(np.array(values))
    assert precision.last_digit(values[0]) == pytest.approx(unit)


def test_a_line_guesses_the_vertex_of_a_parabola():
    line = Line(shared_state(1).box, np.zeros(1), np.ones(1), value=9.0, slope=-6.0)
    line.add(np.array([1.0]), np.array([4.0]))
    assert line.guess() == pytest.approx(3)


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.integers(1, 8))
def test_a_newton_step_is_downhill_and_inside_and_an_update_fits_it(seed, dim):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(dim + 1, dim)), rng.normal(size=dim)
    hessian, lower, upper = root.T @ root, -rng.random(dim), rng.random(dim)
    curvature = Dense(gradient, gradient)
    curvature.matrix = hessian
    step = curvature.step(gradient, lower, upper)
    assert np.all((lower <= step) & (step <= upper))
    assert gradient @ step + step @ hessian @ step / 2 < 0
    learnt = updated(Dense(gradient, gradient), step, hessian @ step).matrix
    assert learnt @ step == pytest.approx(hessian @ step)
    assert np.linalg.eigvalsh(learnt).min() > 0
    limited, far = Limited(step, hessian @ step), np.full(dim, np.inf)
    limited.learn(step, hessian @ step)
    assert limited.step(-hessian @ step, -far, far) == pytest.approx(step)


def test_a_slope_is_followed_to_its_corner_in_one_line():
    shared, slopes = shared_state(10), np.geomspace(1, 30, 10)
    descend(shared, lambda x: math.pi + slopes @ x, limit=14)
    assert shared.box.to_user(shared.best).tolist() == [-5] * 10


@pytest.mark.parametrize("offset", [0, math.pi])
def test_a_start_at_the_minimum_is_no_sign_of_noise(offset):
    shared = shared_state(3)
    descend(shared, lambda x: offset + x @ x)
    assert not shared.noisy
