"""``Measure`` and ``Collect``, and the ends of a run that depend on what the solver is sent."""

import json

import numpy as np
import pytest
from core_helpers import assert_same, batches, counting, random_search, serial, sphere, walkers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint
from shuffled import Shuffled

import paropt

BOX, LINE = [(-1, 1)] * 2, [(-10, 10)]


def test_measure_gives_the_outputs_behind_the_values():
    seen = []

    def solver(problem, rng):
        seen.extend(
            [problem, (yield paropt.Measure([[-1]])), (yield paropt.Measure([1, 3, -1, 9]))]
        )

    def objective(x):
        return {"r": np.array([x[0], 2]), "v": [x[0], 0], "h": x[0] if x[0] > 0 else np.nan}

    limits = {"v": (None, 2), "h": paropt.Limit(1, 1, 0.5)}
    known = LinearConstraint([1], ub=8, keep_feasible=True)
    options = {"solver": solver, "output": "r", "constraints": [limits, known]}
    assert serial(objective, LINE, paropt.least_squares, **options).nfev == 3
    problem, blind, measured = seen
    assert problem.constrained and problem.least_squares
    assert problem.known(np.array([[7.0], [9.0]])).feasible.tolist() == [True, False]
    assert blind.constraints.shape == blind.residuals.shape == (1, 0)
    nan = [np.nan] * 4
    np.testing.assert_array_equal(measured.constraints, [[1, 0, 1, 1], [3, 0, 3, 3], nan, nan])
    np.testing.assert_array_equal(measured.residuals, [[1, 2], [3, 2], nan[:2], nan[:2]])
    np.testing.assert_array_equal(measured.objectives[:, 0], [5, 13, *nan[:2]])
    assert (measured.lower[2], measured.upper.tolist()) == (0.5, [2, 2, 1.5, 8])
    assert measured.equal.tolist() == [False, False, True, False]
    assert 5 == measured.values[0] < measured.values[1] < measured.values[3] < measured.values[2]


def collector(problem, rng):
    """Its points depend on the order of its answers, often repeat, and mix with other requests."""
    asked = list(np.round(rng.uniform(-1, 1, (problem.width, 2)), 1))
    new, best = asked.copy(), np.inf
    while True:
        index, measured = yield paropt.Collect(np.array(new))
        assert measured.values[0] == sphere(np.clip(asked[index], -1, 1))
        if measured.values[0] < best:
            best, x = measured.values[0], asked[index]
        if rng.random() < 0.1:
            yield np.round(rng.uniform(-1, 1, (2, 2)), 1)
        new = [np.round((x + asked[index]) / 2 + rng.normal(0, 0.3, 2), 1)]
        asked += new


@given(st.integers(0, 999), st.lists(st.integers(1, 70), min_size=1, max_size=3), st.booleans())
@settings(max_examples=15)
@pytest.mark.filterwarnings("error")
def test_an_asynchronous_run_replays_exactly(tmp_path_factory, seed, stops, cache):
    folder, kept = tmp_path_factory.mktemp("run"), []
    options = {"solver": collector, "seed": seed, "width": 5, "workers": 5, "cache": cache}
    for budget, stop in [*((max(30, stop), stop) for stop in stops), (70, 99)]:
        result = serial(
            sphere,
            BOX,
            asynchronous=True,
            backend=Shuffled(stop),
            run_dir=folder,
            max_evals=budget,
            callback=lambda r, stop=stop: r.nfev >= stop,
            **options,
        )
        records = map(json.loads, (folder / "journal.jsonl").read_text().splitlines())
        stored = [record["x"] for record in records if record["type"] == "evaluation"]
        assert stored[: len(kept)] == kept and len(stored) == result.nfev
        kept = stored
    assert (result.nfev, result.repeatable) == (70, False)
    assert not cache or len(np.unique(kept, axis=0)) == 70


@pytest.mark.parametrize("seed", range(5))
def test_otherwise_collect_answers_in_the_order_of_asking(seed):
    options = {"solver": collector, "width": 5, "max_evals": 60}
    shuffled = serial(sphere, BOX, backend=Shuffled(seed), workers=3, **options)
    assert_same(shuffled, serial(sphere, BOX, **options))
    assert shuffled.repeatable


def test_a_straggler_holds_nobody_up():
    study = paropt.AskTell(BOX, solver=collector, width=3, asynchronous=True, max_evals=30, seed=2)
    straggler, *trials = study.ask()
    while trials:
        study.tell(trials[0], sphere(trials[0].x))
        trials = trials[1:] + study.ask()
    assert study.result().nfev > 5 and study.pending == [straggler] and not study.done


@pytest.mark.parametrize("forked", [False, True])
def test_a_collect_that_could_never_be_answered_is_an_error(forked):
    def solver(problem, rng):
        yield paropt.Fork([collector(problem, rng)]) if forked else paropt.Collect([])

    with pytest.raises(paropt.InputError, match="Fork" if forked else "no point under way"):
        serial(sphere, BOX, solver=solver)


def test_stall_counts_rounds_since_the_last_real_gain_also_in_a_replay(tmp_path):
    solver = batches([9], [5], [6], [4], [4 - 1e-9], [7], [8], [1])
    for _ in range(2):
        result = serial(lambda x: x[0], LINE, solver=solver, stall=3, run_dir=tmp_path)
        assert (result.status, result.nfev) == ("converged", 7)
    assert "no real gain in 3 rounds. No search had converged" in result.message


@pytest.mark.parametrize("solver", ["auto", walkers, collector])
def test_stall_ends_any_kind_of_solver(solver):
    result = serial(sphere, BOX, solver=solver, stall=8, width=4, max_evals=10**5)
    assert "no real gain" in result.message and result.nfev < 300


@pytest.mark.parametrize("forked", [False, True])
def test_the_budget_stops_a_solver_that_only_asks_for_gradients(forked):
    def ask(rng):
        yield paropt.Gradient(rng.random((1, 2)))

    def solver(problem, rng):
        while True:
            yield paropt.Fork([ask(rng)]) if forked else next(ask(rng))

    result = serial(sphere, BOX, solver=solver, gradient=lambda x: x, max_evals=120)
    assert (result.status, result.njev) == ("max_evals", 120)


@pytest.mark.parametrize("bad", [None, 1j, "text", {"other": 1}])
@pytest.mark.parametrize("vectorized", [False, True])
def test_after_a_success_a_useless_return_fails_only_its_point(bad, vectorized):
    def one(x):
        return bad if x[0] < 0 else x[0]

    objective = counting((lambda rows: [one(x) for x in rows]) if vectorized else one)
    options = {"output": "f", "retries": 2, "vectorized": vectorized}
    result = serial(objective, LINE, solver=batches([2, -1, 1]), **options)
    assert (result.fun, result.history.status.tolist()) == (1, ["ok", "error", "ok"])
    assert vectorized or len(objective.calls) == 3


def test_a_useless_return_in_a_part_of_the_box_gives_one_answer_in_any_order():
    def root(x):
        return float(x[0] + 0.5) ** 0.5

    options = {"solver": random_search, "width": 6, "max_evals": 30}
    calm = serial(root, BOX, **options)
    assert "complex" in next(iter(calm.history.errors.values()))
    for seed in range(5):
        assert_same(serial(root, BOX, backend=Shuffled(seed), workers=6, **options), calm)


def test_an_objective_may_change_and_keep_its_point():
    kept = []

    def objective(x):
        assert x.flags.c_contiguous and x.ctypes.data % 16 == 0
        kept.append(x)
        x += 10
        return {"cost": x.sum()}

    def solver(problem, rng):
        while True:
            yield rng.uniform(0, 1, (8, 3))

    history = paropt.minimize(
        objective, [(0, 1)] * 3, solver=solver, max_evals=40, backend="serial"
    ).history
    np.testing.assert_array_equal(kept, history.x + 10)
    np.testing.assert_array_equal(history.fun, np.sum(kept, axis=1))
