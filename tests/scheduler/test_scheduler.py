import inspect
import pickle
import threading
import time

import numpy as np
import pytest
from core_helpers import SOLVERS, assert_same, batches, random_search, sphere, walkers
from hypothesis import given, settings
from hypothesis import strategies as st
from shuffled import Shuffled

import paropt

BOX = [(-1, 1)] * 2


def serial(objective=sphere, bounds=BOX, **options):
    return paropt.minimize(objective, bounds, **{"backend": "serial", "seed": 1, **options})


def counting(objective):
    def counted(x):
        counted.calls += 1
        return objective(x)

    counted.calls = 0
    return counted


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("budget", [1, 7, 50])
def test_the_budget_is_exact(solver, budget):
    objective = counting(sphere)
    result = serial(objective, [(-1, 1)] * 5, solver=solver, max_evals=budget, width=64)
    assert objective.calls == result.nfev == len(result.history.fun) == budget
    assert (result.status, result.success) == ("max_evals", False)
    assert sphere(result.x) == result.fun == result.history.fun.min()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_constant_objective_ends_with_no_budget(solver):
    result = serial(lambda x: np.full(len(x), 7.0), solver=solver, vectorized=True, width=4)
    assert result.fun == 7
    np.testing.assert_array_equal(result.x, result.history.x[0])


@pytest.mark.parametrize("solver", [*SOLVERS, random_search])
def test_a_small_grid_is_never_repeated(solver):
    objective = counting(lambda p: (p["a"] - 1) ** 2 + p["b"])
    grid = {"a": paropt.Integer(0, 2), "b": paropt.Integer(0, 2)}
    result = serial(objective, grid, solver=solver, max_evals=100)
    assert objective.calls == result.nfev <= 9
    assert result.status == "converged"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("failure", [lambda: np.nan, lambda: -np.inf, lambda: 1 / 0])
def test_half_the_box_fails_with_the_start_in_it(solver, failure):
    def objective(x):
        return failure() if x[0] >= 0 else sphere(-x)

    result = serial(objective, solver=solver, x0=[0.6, 0.6], max_evals=300)
    failed = result.history.x[:, 0] >= 0
    assert result.failures == failed.sum() > 0
    assert np.isfinite(result.fun)
    assert np.isnan(result.history.fun[failed]).all()
    assert list(result.history.errors) == list(np.flatnonzero(failed))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_typo_stops_the_run_early(solver):
    objective = counting(lambda x: x.smu())
    with pytest.raises(paropt.RunError, match=r"(?s)Traceback.*smu") as caught:
        serial(objective, solver=solver, max_evals=10_000)
    assert objective.calls <= 50
    assert caught.value.result.status == "failed"


@pytest.mark.parametrize(("first_good", "gives_up"), [(49, False), (50, True)])
def test_giving_up_does_not_depend_on_the_order_of_finishing(first_good, gives_up):
    for seed in range(10):
        try:
            paropt.minimize(
                lambda x: 1.0 if x[0] == first_good else np.nan,
                [(0, 99)],
                solver=batches(range(100)),
                backend=Shuffled(seed),
                workers=8,
            )
        except paropt.RunError:
            assert gives_up
        else:
            assert not gives_up


@settings(max_examples=60)
@given(st.integers(0, 999), st.integers(1, 150), st.integers(1, 9), st.booleans())
def test_nested_forks_give_one_history_in_any_order(seed, budget, workers, cache):
    def noisy(x):
        return np.nan if x[0] > 0.8 else sphere(x) + paropt.current_evaluation().seed * 1e-10

    study = {"solver": walkers, "seed": seed, "max_evals": budget, "width": 3, "cache": cache}
    objective = counting(noisy)
    try:
        shuffled = serial(objective, backend=Shuffled(seed), workers=workers, **study)
    except paropt.RunError as error:  # the few points all failed
        shuffled = error.result
    else:
        assert_same(shuffled, serial(noisy, **study))
    assert objective.calls == shuffled.nfev == len(set(shuffled.history.id)) == budget


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("gradient", [None, lambda x: 2 * (x - 0.3)])
def test_every_solver_gives_one_history_in_any_order(solver, gradient):
    study = {"solver": solver, "max_evals": 333, "width": 4, "gradient": gradient}
    first = serial(**study)
    for workers in (2, 16):
        assert_same(serial(backend=Shuffled(workers), workers=workers, **study), first)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_larger_budget_only_adds_to_the_history(solver):
    short, long = (serial(solver=solver, max_evals=n, width=4).history for n in (137, 300))
    assert set(map(tuple, short.x)) <= set(map(tuple, long.x))


def test_repeats_are_free_and_answered_in_place():
    answers = []

    def solver(problem, rng):
        answers.append((yield [[1.0], [2.0], [1.0], [-0.0], [0.0]]))
        answers.append((yield [[2.0], [9.0], [5.0]]))

    result = serial(lambda x: x[0], [(0, 5)], solver=solver, max_evals=4)
    assert [list(values) for values in answers] == [[1, 2, 1, 0, 0], [2, 5, 5]]
    assert (result.nfev, result.status) == (4, "converged")
    assert serial(lambda x: x[0], [(0, 5)], solver=solver, cache=False).nfev == 8


def test_a_solver_that_only_repeats_itself_is_ended():
    def stuck(problem, rng):
        while True:
            yield paropt.Fork([batches([0.5])(problem, rng), batches([])(problem, rng)])
            yield paropt.Fork([])

    result = serial(bounds=[(0, 1)], solver=stuck, max_evals=10)
    assert (result.nfev, result.status) == (1, "converged")


def test_rounds_of_batches_and_forks():
    def solver(problem, rng):
        yield np.arange(5.0)
        long = batches([10], [11], [12])(problem, rng)
        assert (yield paropt.Fork([long, batches([20])(problem, rng)])) == [None, None]
        yield paropt.Fork(batches([30 + i])(problem, rng) for i in range(9))

    result = serial(bounds=[(0, 99)], solver=solver, width=4)
    assert (result.rounds, result.nit) == (2 + 3 + 3, 3)


def test_a_default_budget_is_named():
    result = serial(solver=random_search, width=100)
    assert result.nfev == 3000
    assert "default budget of 3000" in result.message


def test_maximize_keeps_the_sign():
    result = paropt.maximize(
        lambda x, top: top - sphere(x), BOX, args=(5,), target=4.99, backend="serial", seed=1
    )
    assert (result.status, result.success) == ("target", True)
    assert result.fun == result.history.fun[-1] == result.minima[0].fun >= 4.99
    assert (result.history.fun[:-1] < 4.99).all()
    assert inspect.signature(paropt.maximize) == inspect.signature(paropt.minimize)


def test_the_callback_sees_snapshots_and_stops_the_run():
    seen = []
    result = serial(
        solver=random_search, width=4, callback=lambda r: seen.append(r) or r.nfev >= 12
    )
    assert (result.status, result.nfev) == ("stopped", 12)
    assert [len(r.history.x) for r in seen] == [4, 8, 12]
    assert all(r.fun == r.history.fun.min() and r.status == "running" for r in seen)


def test_max_time():
    result = serial(lambda x: time.sleep(0.01) or 0, solver=random_search, max_time=0.2)
    assert result.status == "max_time"


def test_named_outputs_are_all_recorded():
    def model(p):
        return {"error": p["a"] ** 2, **({"mass": 3} if p["a"] == 2 else {})}

    options = {"bounds": {"a": (0, 5)}, "solver": batches([3, 2, 1])}
    result = serial(model, output="error", **options)
    assert result.params == {"a": 1.0}
    np.testing.assert_array_equal(result.history.outputs["mass"], [np.nan, 3, np.nan])
    with pytest.raises(paropt.ObjectiveError, match="Did you mean 'error'"):
        serial(model, output="eror", **options)
    with pytest.raises(paropt.ObjectiveError, match="`output`"):
        serial(model, **options | {"solver": batches([2, 1])})


def test_a_gradient_reaches_the_solver_in_its_own_coordinates():
    got = []

    def solver(problem, rng):
        got.extend((yield paropt.Gradient(np.array([[np.log(10), 2.0]] * 2))))
        got.extend((yield paropt.Gradient(np.array([[0.0, 0.0]]))))
        yield problem.x0

    bounds = {"r": paropt.Real(1, 10, log=True), "fixed": (1, 1), "b": (0, 2)}
    with pytest.warns(paropt.ParoptWarning, match="ZeroDivisionError"):
        result = paropt.maximize(
            lambda p: 0,
            bounds,
            gradient=lambda p: {"b": 1 / p["b"], "r": 3, "fixed": 0},
            solver=solver,
            backend="serial",
        )
    np.testing.assert_allclose(got, [[-30, -0.5], [-30, -0.5], [np.nan, np.nan]], rtol=1e-14)
    assert (result.nfev, result.njev) == (1, 2)


def test_a_vectorized_call_on_serial_holds_all_that_is_ready():
    sizes = []

    def solver(problem, rng):
        yield np.arange(200.0)
        yield paropt.Fork(batches([200 + i, 300 + i])(problem, rng) for i in range(5))

    serial(lambda x: sizes.append(len(x)) or x[:, 0], [(0, 999)], solver=solver, vectorized=True)
    assert sizes == [200, 10]
    with pytest.raises(paropt.ObjectiveError, match="one real number for each row"):
        serial(lambda x: x.sum(), [(0, 999)], solver=solver, vectorized=True)


@pytest.mark.parametrize("value", [1, np.float32(1), np.array(1.0), np.array([[1]]), [1.0], True])
def test_numbers_of_any_type(value):
    result = serial(lambda x: value, max_evals=1)
    assert type(result.fun) is float
    assert result.fun == 1


@pytest.mark.parametrize(
    ("value", "name"),
    [
        (None, "NoneType"),
        ("1.5", "str"),
        (1j, "complex"),
        (np.complex128(1), "complex128"),
        ((1, 2), "tuple"),
        (np.ones(2), "ndarray"),
        ({"a": "x"}, "str"),
    ],
)
def test_other_returns_are_an_error_at_once(value, name):
    objective = counting(lambda x: value)
    with pytest.raises(paropt.ObjectiveError, match=f"of type {name}"):
        serial(objective, width=8, retries=3)
    assert objective.calls == 1


def test_a_result_can_be_pickled_and_repeated_from_its_seed_and_width():
    result = pickle.loads(pickle.dumps(serial(seed=None, width=3, max_evals=40)))
    assert_same(result, serial(seed=result.seed, width=result.width, max_evals=40))


def test_runs_in_a_thread_and_inside_an_objective():
    def outer(x):
        before = paropt.current_evaluation()
        inner = serial(max_evals=5).fun
        return inner + (paropt.current_evaluation() != before)

    results = []
    thread = threading.Thread(target=lambda: results.append(serial(outer, max_evals=3)))
    thread.start()
    thread.join()
    assert set(results[0].history.fun) == {serial(max_evals=5).fun}
