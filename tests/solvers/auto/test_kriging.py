"""The Gaussian process: its mathematics, and what it does for few points and under noise."""

from dataclasses import replace

import numpy as np
import pytest
from auto_driver import QUIET
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt
from paropt.protocol import Problem
from paropt.solvers.auto.evidence import Evidence
from paropt.solvers.auto.kriging.process import Inputs, Kernel, Prior, Process
from paropt.solvers.auto.portfolio import from_values

quick = settings(max_examples=10, deadline=None, derandomize=True)
generators = st.integers(0, 2**32).map(np.random.default_rng)


@quick
@given(generators, st.integers(0, 3), st.integers(0, 2))
def test_the_likelihood_has_the_gradient_that_trains_the_kernel(rng, reals, categories):
    named = np.arange(reals + categories + 1) > reals
    points = np.where(named, rng.integers(3, size=(40, len(named))), rng.uniform(-1, 1, (40, 1)))
    inputs, y = (
        Inputs.of(points + ~named * rng.normal(0, 0.3, points.shape), named),
        rng.random((40, 2)),
    )
    theta = Prior(inputs, noisy=True).mode
    theta = theta + rng.normal(0, 0.5, len(theta))

    def process(theta):
        return Process(Kernel(theta, inputs), inputs)

    differences = [
        np.mean(
            process(theta + step).negative_log_likelihoods(y)
            - process(theta - step).negative_log_likelihoods(y)
        )
        / 2e-5
        for step in 1e-5 * np.eye(len(theta))
    ]
    assert process(theta).gradient(y) == pytest.approx(differences, abs=1e-4, rel=1e-4)
    kernel = Kernel(theta, inputs)
    assert kernel.variances(inputs) == pytest.approx(kernel(inputs, inputs).diagonal())


def wells(x):
    """Two of its eight variables matter. The deeper well is away from the centre."""
    deep, shallow = (np.sum((x[:2] - centre) ** 2) for centre in ([0.85, 0.2], [0.4, 0.6]))
    return -np.exp(-15 * deep) - 0.6 * np.exp(-15 * shallow)


def test_sixty_points_find_the_deeper_well_among_variables_that_do_nothing():
    found = [
        paropt.minimize(wells, [(0, 1)] * 8, max_evals=64, width=4, **QUIET | {"seed": seed}).fun
        for seed in range(5)
    ]
    assert np.median(found) < -0.95


def test_forty_points_find_the_best_of_three_designs_along_a_wavy_limit(seed):
    """Gramacy's toy problem has the local minima 0.5998, 0.75 and 0.86."""

    def design(x):
        wave = x[0] + 2 * x[1] + np.sin(2 * np.pi * (x[0] ** 2 - 2 * x[1])) / 2
        return {"cost": np.sum(x), "wave": wave, "square": x @ x}

    limits = {"wave": (1.5, None), "square": (None, 1.5)}
    result = paropt.minimize(
        design, [(0, 1)] * 2, output="cost", constraints=limits, max_evals=40, width=4, **QUIET
    )
    assert result.feasible
    assert result.fun < 0.61


@pytest.mark.parametrize("sigma", [1.0, 1e-4])
def test_under_noise_the_recommended_point_is_better_than_the_noise_can_show(sigma):
    def bowl(x):
        rng = np.random.default_rng(paropt.current_evaluation().seed)
        return np.sum(np.cosh(x - 1) - 1) + sigma * rng.normal()

    result = paropt.minimize(bowl, [(-3, 3)] * 3, noisy=True, max_evals=240, width=8, **QUIET)
    assert np.sum(np.cosh(result.x - 1) - 1) < 0.4 * sigma


def test_under_noise_most_points_lie_on_the_flanks_that_tell_where_the_minimum_is():
    def bowl(x):
        rng = np.random.default_rng(paropt.current_evaluation().seed)
        return np.sum((x - 1) ** 2) + 0.3 * rng.normal()

    result = paropt.minimize(bowl, [(-3, 3)] * 2, noisy=True, max_evals=128, width=8, **QUIET)
    heights = np.sum((result.history.x[64:112] - 1) ** 2, axis=1)
    assert np.median(heights) > 0.3
    assert np.sum((result.x - 1) ** 2) < 0.01


def test_the_estimates_errors_follow_noise_that_differs_from_place_to_place():
    posed = Problem(np.zeros(1), np.ones(1), np.full(1, 0.5), 1, np.zeros(1, bool))
    at, scores, errors = np.array([[0.1], [0.9]]), [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.random((200, 1))
        y = np.sin(5 * x[:, 0]) + np.where(x[:, 0] < 0.5, 0.02, 0.5) * rng.normal(size=200)
        means, stderr = Evidence(replace(posed, noisy=True), x, from_values(y)).estimate(at)
        scores.append((means - np.sin(5 * at)) / stderr)
        errors.append(stderr[:, 0])
    assert np.mean(np.abs(scores) < 2.5) > 0.85
    assert np.median(errors, axis=0)[0] < np.median(errors, axis=0)[1] / 2


def test_eight_objectives_are_no_burden():
    def sphere(x):
        direction = x[:8] + 1e-3
        values = (1 + np.sum((x[8:] - 0.3) ** 2)) * direction / np.linalg.norm(direction)
        return dict(zip("abcdefgh", values, strict=True))

    result = paropt.minimize(
        sphere, [(0, 1)] * 10, output=list("abcdefgh"), max_evals=256, width=32, **QUIET
    )
    radii = [np.linalg.norm(list(point.outputs.values())) for point in result.front]
    assert len(radii) > 50
    assert np.median(radii) < 1.1


def test_a_noisy_run_that_no_model_fits_gives_its_best_run_and_no_standard_error():
    result = paropt.minimize(
        lambda x: {"cost": x[0], "life": 1e200},  # An output this large enters no model.
        [(0, 1)],
        output="cost",
        constraints={"life": (1, None)},
        noisy=True,
        max_evals=100,
        width=4,
        callback=lambda so_far: so_far.nfev >= 8,
        **QUIET,
    )
    tried = result.history.x[:, 0]
    assert result.x[0] == tried.min()
    assert result.fun == pytest.approx(tried.mean())
    assert np.isnan(result.fun_stderr)
