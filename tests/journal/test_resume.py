import functools
import textwrap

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
def test_interrupted_then_extended_equals_straight(solver, gradient, tmp_path):
    study = {"bounds": [(-1, 1)] * 3, "solver": solver, "gradient": gradient}
    straight = run(None, stopping_after([-1], []), seed=3, width=4, max_evals=260, **study)
    count, calls = [min(70, straight.nfev - 1)], []
    objective = stopping_after(count, calls)
    first = run(tmp_path, objective, seed=3, width=4, max_evals=260, **study)
    assert (first.status, first.nfev) == ("interrupted", count[0])
    count[0] = -1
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


@settings(max_examples=40)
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
        ({"bounds": {"a": (-1, 1), "b": (-1, 2)}}, "variable 'b'"),
        ({"bounds": {"a": (-1, 1), "c": (-1, 1)}}, "a, b and are now a, c"),
        ({"x0": {"a": 1}}, r"start \(x0\) of variable 'a'"),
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


MODEL = """
    import numpy as np
    DATA = np.array([1.0, 2.0])
    calls, count = [], 0
    class Model:
        gain = 2
        def __init__(self): self.offset = 5
        def predict(self, p): return self.gain * p["a"] + self.offset
    model = Model()
    def misfit(p, power=2): return ((model.predict(p) - DATA) ** power).sum()
    def loss(p):
        global count
        count += 1
        calls.append(p)
        return misfit(p)
"""


def compiled(source):
    scope = {}
    exec(textwrap.dedent(source), scope)
    return scope["loss"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (".sum()", ".max()", "the code of misfit"),
        ("2.0]", "2.5]", "the value of DATA"),
        ("power=2", "power=4", "the defaults of misfit"),
        ("gain = 2", "gain = 3", "the value of gain"),
        ("+ self.offset", "- self.offset", "the code of predict"),
    ],
)
def test_a_changed_objective_is_refused_unless_accepted(old, new, words, tmp_path):
    run(tmp_path, compiled(MODEL))
    changed = compiled(MODEL.replace(old, new))
    with pytest.raises(paropt.InputError, match=words):
        run(tmp_path, changed, max_evals=30)
    assert run(tmp_path, changed, max_evals=30, accept_changes=True).nfev == 30
    assert run(tmp_path, changed, max_evals=40).nfev == 40


def test_comments_and_an_objectives_own_notes_are_no_change(tmp_path):
    loss = compiled(MODEL)
    run(tmp_path, loss)
    run(tmp_path, loss, max_evals=30)
    reworded = MODEL.replace("        global", '        "Why."\n\n        # How.\n        global')
    assert run(tmp_path, compiled(reworded), max_evals=40).nfev == 40


def test_a_global_counts_as_a_change_only_if_the_source_changed(tmp_path, monkeypatch):
    def loaded(shift):
        source = "import os\nJOB = os.environ['JOB']\nSHIFT = {}\ndef loss(p): return JOB and SHIFT"
        (tmp_path / "model.py").write_text(source.format(shift))
        scope = {"__file__": str(tmp_path / "model.py")}
        exec(source.format(shift), scope)
        return scope["loss"]

    monkeypatch.setenv("JOB", "first")
    run(tmp_path, loaded(1))
    monkeypatch.setenv("JOB", "requeued")
    with pytest.warns(paropt.ParoptWarning, match="the global JOB"):
        assert run(tmp_path, loaded(1), max_evals=30).nfev == 30
    with pytest.raises(paropt.InputError, match="the global SHIFT"):
        run(tmp_path, loaded(2))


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
