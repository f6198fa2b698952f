"""The promises about means, as frequencies over many seeds."""

import numpy as np
import pytest
from noisy import dice, insisting, noisy, noisy_design
from scipy import stats

import paropt
from paropt.result.means import interval, mean_and_stderr, room_to_pass, student

NOISES = {
    "normal": lambda rng, size=None: rng.normal(size=size),
    "long upper tail": lambda rng, size=None: rng.exponential(size=size) - 1,
    "long lower tail": lambda rng, size=None: 1 - rng.exponential(size=size),
    "lognormal": lambda rng, size=None: rng.lognormal(0, 0.5, size) - np.exp(0.125),
    "very skewed": lambda rng, size=None: rng.lognormal(0, 1, size) - np.exp(0.5),
}


def is_rare(events, trials, rate=0.05):
    """False if so many events are unlikely, at one in a hundred, to come from that rate."""
    return stats.binom.sf(events - 1, trials, rate) > 0.01


@pytest.mark.parametrize("freedom", [1, 2, 7, 39, 999])
@pytest.mark.parametrize("tail", [0.05, 0.025, 1e-3])
def test_students_quantile(freedom, tail):
    assert student(freedom, tail) == pytest.approx(stats.t.isf(tail, freedom), rel=1e-4)


@pytest.mark.parametrize("runs", [8, 16, 40, 400])
@pytest.mark.parametrize("noise", NOISES)
def test_the_interval_holds_the_true_mean_95_times_in_100(noise, runs):
    low, high = interval(NOISES[noise](np.random.default_rng(runs), (runs, 4000)))
    misses = np.count_nonzero((low > 0) | (high < 0))
    assert is_rare(misses, 4000)
    # An interval that hardly misses is too wide. Eight runs cannot tell which noise they have.
    assert misses > 20 or (runs == 8 and noise != "very skewed")


@pytest.mark.parametrize("runs", [8, 16, 100])
def test_a_mean_with_the_room_to_pass_mostly_does(runs):
    sample = NOISES["long upper tail"](np.random.default_rng(runs), (runs, 4000))
    assert 0.8 < np.mean(interval(sample)[1] < room_to_pass(runs)) < 0.9


@pytest.mark.parametrize(("limit", "holds"), [(0.1, False), (0.2, True), (0, True)])
def test_runs_without_an_event_do_not_show_that_it_is_rare(limit, holds):
    """An event of probability 0.17 is missing from one sample of 16 runs in 20."""

    def jam(x):
        return {"cost": 1.0, "jam": float(paropt.current_evaluation().id == 3)}

    result = noisy_design(jam, solver=insisting(2), constraints={"jam": (None, limit)})
    assert (result.replicates, result.outputs["jam"], result.feasible) == (16, 0, holds)


def test_a_point_on_the_limit_passes_under_5_times_in_100_however_often_it_is_tried():
    rng = np.random.default_rng(0)
    passed = [interval(rng.normal(size=(100, 4000)), tests)[1] < 0 for tests in range(10)]
    assert is_rare(np.any(passed, axis=0).sum(), 4000)


@pytest.mark.parametrize("size", [1e-200, 0.1, 1e200])
def test_means_are_exact_for_equal_runs_and_at_any_scale(size):
    assert mean_and_stderr(np.full(7, size)) == (size, 0.0)
    assert mean_and_stderr(np.array([1, 3]) * size) == pytest.approx((2 * size, size), 1e-12, 0)


@pytest.mark.parametrize("noise", ["normal", "long upper tail"])
def test_a_run_calls_a_point_just_beyond_its_limit_feasible_under_5_times_in_100(noise):
    def beyond(x):
        return {"cost": 1.0, "delay": 2.001 + NOISES[noise](dice())}

    results = [noisy_design(beyond, solver=insisting(2), seed=seed) for seed in range(100)]
    assert is_rare(sum(result.feasible for result in results), 100)
    assert all(r.feasible == r.success == (r.status != "infeasible") for r in results)


def test_the_mean_is_unbiased_where_the_search_was_lucky_and_the_noise_differs_by_place():
    """The luckiest draws lie where the noise is largest, far from the minimum at 0."""

    def uneven(x):
        return x[0] ** 2 + (0.1 + abs(x[0])) * NOISES["long lower tail"](dice())

    results = [noisy(uneven, [(-2, 2)], seed=seed, max_evals=32) for seed in range(40)]
    errors = np.array([result.fun - result.x[0] ** 2 for result in results])
    assert abs(errors.mean()) < 3 * stats.sem(errors)
    luckiest = [np.min(r.history.fun - r.history.x[:, 0] ** 2) for r in results]
    assert np.mean(luckiest) < -10 * stats.sem(errors)
    ends = [(*r.means.intervals[None], r.x[0] ** 2) for r in results]
    assert is_rare(sum(not low <= true <= high for low, high, true in ends), 40)


def test_a_design_is_mostly_confirmed_and_then_truly_feasible():
    """The noise is skewed, and grows towards the limit."""

    def queue(x):
        return {"cost": x[0], "delay": 4 / x[0] * (0.8 + 0.2 * dice().exponential())}

    results = [noisy_design(queue, seed=seed) for seed in range(30)]
    confirmed = np.array([result.x[0] for result in results if result.feasible])
    assert len(confirmed) >= 24 and (confirmed >= 2).all() and np.median(confirmed) < 2.8


def test_an_output_that_is_not_random_leaves_the_model_of_the_others_intact():
    """The cost's kernel has almost no noise. Without a model, the luckiest draw would be taken."""

    def crowded(problem, rng):
        yield np.append(rng.uniform(1, 4, 8), rng.normal(2.3, 0.1, 152))

    for seed in range(6):
        result = noisy_design(solver=crowded, max_evals=200, seed=seed)
        assert 2.1 < result.x[0] < 2.5
