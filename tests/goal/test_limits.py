import math
import warnings

import numpy as np
import pytest
from core_helpers import SOLVERS, assert_same, batches, counting, serial, walkers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint
from shuffled import Shuffled

import paropt
from paropt import Limit
from paropt.goal.limits import read_limit

BOX, LINE = [(-2, 2)] * 2, [(-10, 10)]
DESIGN = {"output": "f", "constraints": {"g": (None, 1)}}


def design(x):
    return {"f": ((x - 1) ** 2).sum(), "g": x.sum(), "v": x * [1, 1e12]}


def line(x):
    return {"f": -x[0], "g": x[0], "v": np.array([x[0], -x[0]])}


@pytest.mark.parametrize(
    ("limit", "feasible"),
    [
        ((None, 1), [-3, 0, 1 - 1e-7, 1]),
        ((0, None), [0, 1 - 1e-7, 1, 1 + 1e-7, 1.01]),
        (Limit(1, 1), [1 - 1e-7, 1, 1 + 1e-7]),
        (Limit(0, 0), [0]),
        (Limit(1, 1, tolerance=0), [1]),
        (Limit(0, 1, tolerance=0.1), [0, 1 - 1e-7, 1, 1 + 1e-7, 1.01]),
    ],
)
def test_what_a_limit_lets_through(limit, feasible):
    solver = batches([-3, 0, 1 - 1e-7, 1, 1 + 1e-7, 1.01])
    result = serial(line, LINE, solver=solver, output="f", constraints={"g": limit})
    assert result.history.x[result.history.feasible, 0].tolist() == feasible
    assert (result.x[0], result.fun, result.feasible) == (feasible[-1], -feasible[-1], True)
    np.testing.assert_array_equal(result.outputs["v"], [feasible[-1], -feasible[-1]])


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=8), st.sampled_from([1e-9, 1, 1e90]))
@settings(max_examples=40)
def test_one_number_ranks_as_the_goal_does(places, scale):
    sent = []

    def solver(problem, rng):
        sent.extend((yield np.array(places)))

    def objective(x):
        return {"f": scale * x[0], "v": np.array([x[0], -x[0]])}

    serial(objective, LINE, paropt.maximize, solver=solver, output="f", constraints={"v": (-4, 4)})
    keys = [(max(0, round(abs(x) - 4, 9)), -x * scale if abs(x) <= 4 else 0) for x in places]
    for one, value in zip(keys, sent, strict=True):
        assert all(value < v for other, v in zip(keys, sent, strict=True) if one < other)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_ends_feasible_from_an_infeasible_start(solver):
    result = serial(design, BOX, solver=solver, x0=[1.5, 1.5], max_evals=400, width=4, **DESIGN)
    assert result.feasible and result.x.sum() <= 1
    assert result.fun == pytest.approx(0.5, abs=1e-6 if solver == "auto" else 0.51)


def test_with_no_feasible_point_the_result_is_the_least_violating_and_no_target_is_met():
    options = {"output": "f", "constraints": {"g": (None, -5)}, "target": 100}
    result = serial(line, LINE, solver=batches([1, -2], [0]), **options)
    assert (result.status, result.success, result.feasible) == ("infeasible", False, False)
    assert (result.x[0], result.fun, result.nfev) == (-2, 2, 3)


def test_a_nan_fails_its_point_and_an_infinity_within_its_limit_does_not():
    def objective(x):
        return {"f": x[0], "safety": [2, [math.nan, math.inf, -math.inf][int(x[0])]]}

    limits = {"safety": (1.5, None)}
    result = serial(objective, LINE, solver=batches([0, 1, 2]), output="f", constraints=limits)
    assert result.history.status.tolist() == ["nan", "ok", "nan"]
    assert "'safety'" in result.history.errors[0]


@pytest.mark.parametrize("seed", range(6))
def test_a_vector_keeps_the_length_of_the_first_point_in_any_order_of_finishing(seed, tmp_path):
    def objective(x):
        return {"f": -x[0], "v": np.zeros(2 if x[0] < 3 else 3)}

    options = {"output": "f", "constraints": {"v": (0, 1)}, "solver": batches([1, 4, 5, 2, 6])}
    result = serial(objective, LINE, backend=Shuffled(seed), workers=5, run_dir=tmp_path, **options)
    assert result.history.status.tolist() == ["ok", "error", "error", "ok", "error"]
    assert result.x[0] == 2 and "length 3, and had 2" in result.history.errors[1]
    assert_same(paropt.load(tmp_path), result)


@pytest.mark.parametrize("solver", ["auto", walkers])
def test_the_same_answer_on_processes_and_vectorized(solver):
    def together(x):
        return {"f": ((x - 1) ** 2).sum(axis=1), "g": x.sum(axis=1), "v": x * [1, 1e12]}

    options = {"solver": solver, "width": 3, "max_evals": 60, **DESIGN}
    calm = serial(design, BOX, **options)
    assert calm.history.outputs["v"].shape == (60, 2)
    assert_same(serial(together, BOX, vectorized=True, **options), calm)
    elsewhere = "processes" if solver == "auto" else Shuffled(1)
    assert_same(serial(design, BOX, backend=elsewhere, workers=2, **options), calm)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ({"g": (1, 0)}, "reversed"),
        ({"g": 5}, r"Give \(low, high\)"),
        ({"g": ("0", 1)}, "Give a number"),
        ({"g": (math.nan, 1)}, "Give a number"),
        ({"g": Limit(0, 1, -1)}, "tolerance"),
        ({"g": (math.inf, None)}, "no number meets"),
        ({"type": "less", "fun": sum}, "'eq' or 'ineq'"),
        ([sum], "Give a dict"),
        (LinearConstraint([1, 1, 1], 0, 1), "3 columns for 2"),
        (LinearConstraint([1, 1], 5, 6, keep_feasible=True), "No point within the bounds"),
        (NonlinearConstraint(lambda x: x[7], 0, 1, keep_feasible=True), "IndexError"),
        ({"gg": (0, 1)}, "no output 'gg' to limit. Did you mean 'g'"),
        ({"v": ([0, 0, 1], 2)}, "has 2 values, and its limit has 3"),
    ],
)
def test_a_bad_limit_is_refused_at_the_first_point_or_before(constraints, words):
    objective = counting(design)
    with pytest.raises(paropt.ParoptError, match=words):
        serial(objective, BOX, output="f", constraints=constraints, width=8)
    assert len(objective.calls) <= 1


@pytest.mark.parametrize("solver", ["auto", "cmaes", "dqmp", walkers])
@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.filterwarnings("error")
def test_the_objective_is_never_called_outside_known_constraints(solver, cache, tmp_path):
    ring = NonlinearConstraint(lambda x: x @ x, 0.3, 1, keep_feasible=True)
    objective = counting(lambda x: ((x - 1) ** 2).sum())
    options = {"constraints": ring, "solver": solver, "width": 3, "cache": cache}
    result = serial(objective, BOX, max_evals=60, **options)
    assert len(objective.calls) == result.nfev > 5
    assert all(0.3 <= x @ x <= 1 for x in objective.calls)
    for budget in (25, 60):
        resumed = serial(
            lambda x: ((x - 1) ** 2).sum(), BOX, max_evals=budget, run_dir=tmp_path, **options
        )
    assert resumed.nfev == result.nfev and resumed.history.feasible.all()


@pytest.mark.parametrize(
    ("bounds", "known"),
    [
        ([(0, 1)] * 12, LinearConstraint(np.ones(12), 1, 1, keep_feasible=True)),
        ([(0, 1)] * 12, LinearConstraint(np.diff(np.eye(12), axis=0), 0.05, keep_feasible=True)),
        ([paropt.Integer(0, 99)] * 3, LinearConstraint([1, 2, 4], 17, 17, keep_feasible=True)),
        ([(0, 1e-6), (0, 1e6)], NonlinearConstraint(np.prod, 0.99, np.inf, keep_feasible=True)),
    ],
)
def test_a_start_is_found_in_a_thin_region(bounds, known):
    result = serial(np.sum, bounds, constraints=known, max_evals=1)
    assert (result.nfev, result.feasible) == (1, True)


def test_a_given_start_outside_is_moved_with_a_warning():
    known = LinearConstraint([1, 1], ub=1, keep_feasible=True)
    with pytest.warns(paropt.ParoptWarning, match="start breaks a known constraint"):
        result = serial(np.sum, BOX, x0=[1, 1], constraints=known, max_evals=1)
    assert result.x == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.parametrize("function", [lambda p: p["a"] + p["b"], lambda x: x[0] + x[1]])
def test_with_named_variables_a_function_may_take_them_by_name_or_place(function):
    bounds, limit = {"a": (0, 2), "b": (0, 2)}, NonlinearConstraint(function, 1, np.inf)
    result = serial(lambda p: p["a"] + 2 * p["b"], bounds, constraints=limit, max_evals=40)
    assert result.params == pytest.approx({"a": 1, "b": 0}, abs=1e-5)


def test_two_pairs_are_the_lower_and_the_upper_ends_with_a_warning():
    with pytest.warns(
        paropt.ParoptWarning, match=r"g\[0\] lies from 0 to 2, and g\[1\] from 1 to 3"
    ):
        assert read_limit("g", [(0, 1), (2, 3)]) == paropt.Limit((0, 1), (2, 3))
    with warnings.catch_warnings(action="error"):
        read_limit("g", paropt.Limit((0, 1), (2, 3)))
        read_limit("g", [(0, 0), (2, 3)])


@pytest.mark.parametrize("name", ["e", "pi"])
def test_an_output_with_a_constants_name_is_never_limited_as_the_constant(name):
    def run(formula, limit, **options):
        return serial(
            lambda p: {"f": -p["x"], name: 10 * p["x"]},
            {"x": (0.1, 1)},
            output="f",
            formulas={"g": formula},
            constraints={"g": (None, limit)},
            max_evals=60,
            **options,
        )

    with pytest.raises(paropt.InputError, match=f"'{name}' is read as a constant"):
        run(f"2 * {name}", 4)
    with pytest.raises(paropt.ObjectiveError, match=f"'{name}' is both an output and a constant"):
        run(f"x * {name}", 2)
    assert run(f"{name} + 0 * f", 2).x[0] == pytest.approx(0.2, rel=1e-4)


def test_a_noisy_formula_of_an_output_with_a_constants_name_has_a_standard_error():
    def noisy(p):
        return {"e": p["x"] ** 2 + np.random.default_rng(paropt.current_evaluation().seed).normal()}

    result = serial(
        noisy,
        {"x": (-3, 3)},
        formulas={"f": "2 * e"},
        output="f",
        noisy=True,
        width=8,
        max_evals=200,
        callback=lambda so_far: so_far.nfev >= 24,
    )
    assert result.replicates == 0
    assert result.fun_stderr > 0.1
