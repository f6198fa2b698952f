import functools

import numpy as np
import pytest
from core_helpers import SOLVERS, assert_same, random_search, sphere, walkers
from hypothesis import given, settings
from hypothesis import strategies as st
from shuffled import Shuffled

import paropt

BOX = {"a": (-1, 1), "b": (-1, 1)}


def bowl(p):
    return (p["a"] - 0.3) ** 2 + p["b"] ** 2


def run(run_dir, objective=bowl, bounds=BOX, **options):
    defaults = {"backend": "serial", "solver": random_search, "max_evals": 20}
    return paropt.minimize(objective, bounds, run_dir=run_dir, **{**defaults, **options})


def stopping_after(count, calls):
    def objective(x):
        if len(calls) == count[0]:
            raise KeyboardInterrupt
        calls.append(tuple(x))
        return np.nan if x[0] > 0.9 else sphere(x)

    return objective


@pytest.mark.parametrize("solver", [*SOLVERS, walkers])
@pytest.mark.parametrize("gradient", [None, lambda x: 2 * (x - 0.3)])
@pytest.mark.filterwarnings("error")
def test_interrupted_then_resumed_then_extended_equals_straight(solver, gradient, tmp_path):
    study = {"bounds": [(-1, 1)] * 3, "solver": solver, "gradient": gradient}
    straight = run(None, stopping_after([-1], []), seed=3, width=4, max_evals=260, **study)
    count, calls = [min(70, straight.nfev - 1)], []
    objective = stopping_after(count, calls)
    first = run(tmp_path, objective, seed=3, width=4, max_evals=100, **study)
    assert (first.status, first.nfev) == ("interrupted", count[0])
    count[0] = -1
    second = run(tmp_path, objective, max_evals=100, accept_changes=True, **study)
    assert second.nfev == min(100, straight.nfev)
    assert_same(run(tmp_path, objective, max_evals=260, accept_changes=True, **study), straight)
    assert len(calls) == straight.nfev
    assert_same(paropt.load(tmp_path), straight)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("error")
def test_a_larger_budget_continues_a_finished_run(solver, tmp_path):
    for budget in (33, 33, 101, 250):
        result = run(tmp_path, solver=solver, seed=2, width=4, max_evals=budget)
    assert_same(result, run(None, solver=solver, seed=2, width=4, max_evals=250))
    assert run(tmp_path, solver=solver, max_evals=5).nfev == result.nfev


@settings(max_examples=20)
@given(st.integers(0, 999), st.lists(st.integers(1, 150), min_size=2, max_size=3), st.booleans())
@pytest.mark.filterwarnings("error")
def test_nested_forks_resume_in_any_order(tmp_path_factory, seed, stops, cache):
    folder, study = (
        tmp_path_factory.mktemp("run"),
        {"solver": walkers, "seed": seed, "cache": cache},
    )
    for stop in [*stops, 999]:
        options = {"backend": Shuffled(stop), "workers": 1 + stop % 5, "width": 3, "max_evals": 150}
        result = run(folder, callback=lambda r, stop=stop: r.nfev >= stop, **study, **options)
    straight = run(None, **study, width=3, max_evals=150)
    assert_same(result, straight)
    assert_same(paropt.load(folder), straight)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 2}, "the seed was 1 and is now 2"),
        ({"solver": "gcdvsbi"}, "random_search and is now gcdvsbi"),
        ({"bounds": {"a": (-1, 1), "b": paropt.Integer(-1, 1)}}, "variable 'b'"),
        ({"bounds": {"a": (-1, 1), "c": (-1, 1)}}, "a, b and are now a, c"),
        ({"objective": lambda p: 0}, "the code of bowl"),
    ],
)
def test_another_study_is_refused_by_name_and_nothing_is_lost(change, words, tmp_path):
    run(tmp_path, seed=1)
    journal = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(paropt.InputError, match=words):
        run(tmp_path, **change)
    assert (tmp_path / "journal.jsonl").read_bytes() == journal


def test_solver_options_count_but_not_their_spelling(tmp_path):
    run(tmp_path, solver=paropt.DQMP(population=5))
    run(tmp_path, solver=paropt.DQMP(population=np.int64(5)))
    with pytest.raises(paropt.InputError, match=r"population=5.*population=6"):
        run(tmp_path, solver=paropt.DQMP(population=6))
    run(tmp_path / "rd", solver="rd")
    run(tmp_path / "rd", solver=paropt.StochasticApproximation(directions="random"))


def test_changed_arguments_are_refused(tmp_path):
    def scaled(p, scale):
        return scale * bowl(p)

    run(tmp_path / "a", scaled, args=(1,))
    with pytest.raises(paropt.InputError, match=r"args\[0\]"):
        run(tmp_path / "a", scaled, args=(2,))
    run(tmp_path / "b", functools.partial(scaled, scale=1))
    with pytest.raises(paropt.InputError, match="objective has changed"):
        run(tmp_path / "b", functools.partial(scaled, scale=2))


def test_fresh_keeps_the_old_run(tmp_path):
    old = run(tmp_path, seed=1)
    assert run(tmp_path, seed=2, max_evals=5, fresh=True).nfev == 5
    assert_same(paropt.load(tmp_path / "earlier-1"), old)


def test_a_mended_typo_needs_no_flag(tmp_path):
    with pytest.raises(paropt.RunError):
        run(tmp_path, lambda p: p["typo"])
    assert paropt.load(tmp_path).status == "failed"
    assert run(tmp_path).failures == 0
    assert paropt.load(tmp_path / "earlier-1").failures == 20


def test_a_diverging_replay_keeps_all_and_goes_on_from_the_best(tmp_path, recwarn):
    def release(step):
        def solver(problem, rng):
            starts.append(problem.x0)
            yield problem.x0
            while True:
                yield problem.x0 + step * rng.normal(size=(4, 2))

        return solver

    starts = []
    old = run(tmp_path, solver=release(0.5))
    with pytest.warns(paropt.ParoptWarning, match="diverged.*after 1 evaluations"):
        new = run(tmp_path, solver=release(0.1), max_evals=50)
    assert new.nfev == 50
    np.testing.assert_array_equal(new.history.x[:20], old.history.x)
    np.testing.assert_array_equal(starts[-1], old.x)
    later = run(tmp_path, solver=release(0.1), max_evals=70)
    np.testing.assert_array_equal(later.history.x[:50], new.history.x)
    assert not recwarn


def test_a_live_run_can_be_read_but_not_driven(tmp_path):
    def look(result):
        live = paropt.load(tmp_path)
        assert (live.status, live.nfev, live.fun) == ("running", 4, result.fun)
        with pytest.raises(paropt.InputError, match="another driver"):
            run(tmp_path, fresh=True)
        return True

    assert run(tmp_path, width=4, callback=look).status == "stopped"
