import math

import numpy as np
import pytest
from auto_driver import QUIET, ellipsoid, rosenbrock

import paropt
from paropt.problems import HIMMELBLAU, WOOD

pytestmark = pytest.mark.usefixtures("seed")

BOX = [(-3, 4)] * 4


def minimize(function, bounds=BOX, **options):
    options = QUIET | {"width": 4, "max_evals": 3000} | options
    return paropt.minimize(function, bounds, **options)


def work(function, bounds=BOX, target=1e-8, **options):
    """The evaluations that it takes to reach the target."""
    result = minimize(function, bounds, target=target, **options)
    assert result.status == "target"
    return result.nfev


@pytest.mark.parametrize("width", [1, 2, 3, 8, 1000])
def test_every_width_is_filled(width):
    result = minimize(rosenbrock, width=width, target=1e-8, max_evals=1000 + 50 * width)
    assert result.status == "target"
    assert result.rounds <= 1.02 * result.nfev / width + 1


def test_a_larger_budget_continues_the_same_history_and_x0_is_first():
    short, long = (minimize(rosenbrock, x0=[0.1, 2, -3, 4], max_evals=n) for n in (333, 700))
    assert np.array_equal(short.history.x, long.history.x[:333])
    assert short.history.x[0].tolist() == [0.1, 2, -3, 4]


@pytest.mark.parametrize("failure", [math.nan, 1e30])
def test_half_the_box_may_fail_with_the_start(failure):
    assert work(lambda x: failure if x[0] < 0.9 else rosenbrock(x), width=1) < 1500


def test_an_optimum_on_the_edge_of_failure():
    work(lambda x: math.nan if x.sum() < 4 else x @ x, target=4 + 1e-4)


def test_an_optimum_on_bounds_is_met_exactly():
    valley, optimum = ellipsoid(4, centre=np.array([0.7, 0.1, 0.3, 0.5])), [0.7, 0.1, 0.3, 0.5]
    result = minimize(lambda x: valley(x) - x[0] + x[1], [(0.1, 0.7)] * 4, max_evals=300)
    assert result.x[:2].tolist() == optimum[:2]
    assert result.x == pytest.approx(optimum, abs=1e-6)


def test_plateaus_and_kinks():
    work(lambda x: math.floor(ellipsoid(4, 100)(x)), target=0)
    work(lambda x: np.abs(x - 1.3).max())


def test_noise():
    noise, bowl = np.random.default_rng(0), ellipsoid(4, 100)
    result = minimize(lambda x: (1 + bowl(x)) * noise.normal(1, 0.01), max_evals=1000)
    assert bowl(result.x) < 0.03


@pytest.mark.parametrize("variables", [slice(1), slice(None)], ids=["first", "all"])
def test_a_jump_at_the_start_is_not_taken_for_noise(variables):
    def jumping(x):
        return np.sum((x + 1) ** 2) + 5 * np.sum(x[variables] > 0)

    result = minimize(jumping, [(-3, 3)] * 4, width=16, max_evals=1000)
    assert result.success
    assert result.fun < 1e-12


def test_few_points_go_into_differences_that_noise_drowns():
    noise = np.random.default_rng(0)

    def bowl(x):
        return np.sum((x - 1.3) ** 2) + noise.normal()

    result = minimize(bowl, [(-3, 4)] * 20, width=16, max_evals=320)
    steps = np.abs(result.history.x[:, None] - result.history.x)
    is_difference = ((steps > 0).sum(axis=2) == 1) & (steps.max(axis=2) < 0.01)
    assert is_difference.any(axis=1).sum() < 55  # Each of two descents takes one gradient.


def test_one_failed_probe_does_not_hide_noise():
    noise, points, probes = np.random.default_rng(0), [np.full(4, 9.0)], []

    def bowl(x):
        if np.abs(points - x).max(axis=1).min() < 1e-11:
            probes.append(x)
            if len(probes) % 3 == 0:
                return math.nan
        points.append(x)
        return np.sum((x - 1.3) ** 2) + noise.normal()

    minimize(bowl, width=64, max_evals=512)
    assert 3 <= len(probes) <= 6  # Two descents begin side by side, and no later one follows.


@pytest.mark.parametrize("integers", [3, 6])
def test_coupled_integers(integers):
    valley = ellipsoid(6, 100, centre=np.array([3, -7, 11, 0, 5, 2]))
    box = {f"v{i}": paropt.Integer(-20, 21) if i < integers else (-20, 21) for i in range(6)}
    work(lambda p: valley(np.array(list(p.values()))), box)


def test_a_small_grid_ends_the_run():
    box = {"a": paropt.Integer(0, 2), "b": paropt.Integer(-1, 1)}
    result = minimize(lambda p: p["a"] - p["b"], box)
    assert (result.nfev, result.fun, result.status) == (9, -1, "converged")


@pytest.mark.parametrize(
    ("units", "x0"), [([1, 1], [1, 0]), ([1e-9, 1e9], [1e-9, 1e9]), ([1, 1], [1e-6, 1])]
)
def test_infinite_bounds(units, x0):
    work(lambda x: rosenbrock(x / units - 50), [(0, math.inf), (-math.inf, math.inf)], x0=x0)


@pytest.mark.parametrize("dim", [1, 500])
def test_few_and_many_variables(dim):
    weights = np.linspace(1, 3, dim)

    def function(x):
        return weights @ (x - 0.3) ** 2 + np.mean(x - 0.3) ** 2

    work(function, [(-1, 2)] * dim, 1e-6, width=16, max_evals=40 * dim)


@pytest.mark.parametrize("width", [1, 8])
def test_four_digits_are_resolved_from_the_start(width):
    result = minimize(
        lambda x: float(f"{8 + rosenbrock(x) - 1:.4g}"), [(-3, 3)] * 2, width=width, max_evals=1000
    )
    x = result.history.x
    gaps = [np.abs(x[:count] - x[count]).max(axis=1).min() for count in range(1, 1000)]
    assert result.fun == 7
    assert min(gaps[:20]) > 1e-4
    assert np.mean(np.array(gaps) < 1e-6) < 0.02


def test_a_run_that_ends_at_its_limit_succeeds_only_once_a_search_has_converged(tmp_path):
    short, long = minimize(rosenbrock, max_evals=30), minimize(rosenbrock, run_dir=tmp_path)
    assert (short.status, short.success) == ("max_evals", False)
    assert (long.status, long.success, paropt.load(tmp_path).success) == ("max_evals", True, True)


def test_the_gradient_saves_evaluations():
    plain = work(WOOD.objective, WOOD.bounds, width=1)
    assert work(WOOD.objective, WOOD.bounds, width=1, gradient=WOOD.gradient) < plain / 2


def test_minima_are_the_real_ones():
    minima = minimize(HIMMELBLAU.objective, HIMMELBLAU.bounds, max_evals=2000).minima
    assert [minimum.fun for minimum in minima] == pytest.approx([0] * 4, abs=1e-12)
    (only,) = minimize(rosenbrock, BOX[:2], max_evals=None).minima
    assert only.converged and only.searches > 1


@pytest.mark.parametrize(
    ("units", "origin", "factor", "offset"),
    [
        (np.array([1e-9, 1, 1e9, 1e3]), 0, 1, 0),
        (1, 1e6, 1, 0),
        (1, 0, 1e-30, 0),
        (1, 0, 1e30, 0),
        (1, 0, 1e250, 0),
        (1, 0, 1, -1e6),
    ],
)
def test_units_and_offsets_do_not_matter(units, origin, factor, offset):
    bounds = np.transpose([np.full(4, -3) * units + origin, np.full(4, 4) * units + origin])

    def function(x):
        return rosenbrock((x - origin) / units) * factor + offset

    assert work(function, bounds, 1e-6 * factor + offset) <= 1.2 * work(rosenbrock, target=1e-6)
