import math

import numpy as np
import pytest
from core_helpers import SOLVERS, batches, random_search, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds

import paropt
from paropt import Integer, Real
from paropt.result.points import PointTable
from paropt.space.bounds import read_space


def serial(objective, bounds, **options):
    return paropt.minimize(objective, bounds, **{"backend": "serial", "seed": 1, **options})


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", [1e-4, 0.2])
def test_no_call_leaves_the_bounds(solver, start):
    calls = []

    def corner(p):
        calls.append(p)
        return -p["rate"] + p["b"]

    bounds = {"rate": Real(1e-4, 0.2, log=True), "b": (0.1, 0.7)}
    serial(corner, bounds, x0={"rate": start, "b": 0.7}, solver=solver, max_evals=200, width=3)
    assert len(calls) > 2
    assert all(1e-4 <= p["rate"] <= 0.2 and 0.1 <= p["b"] <= 0.7 for p in calls)


@pytest.mark.parametrize("solver", SOLVERS)
def test_fixed_variables(solver):
    result = serial(sphere, [(1, 1), (0, 2)], solver=solver, max_evals=60)
    assert set(result.history.x[:, 0]) == {1.0}
    result = serial(sphere, [(1, 1), (2, 2)], solver=solver)
    assert (result.nfev, result.success, list(result.x)) == (1, True, [1, 2])


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_variable_is_solved(solver):
    assert serial(sphere, [(-1, 2)], solver=solver, max_evals=1500).x == pytest.approx(
        0.3, abs=0.01
    )


@pytest.mark.parametrize(
    ("bad", "options"),
    [
        ((2, 1), {}),
        ((0, math.nan), {}),
        ((), {}),
        (("a", 1), {}),
        (5, {}),
        (Real(0, 1, log=True), {}),
        (Integer(0.5, 2), {}),
        ((-1e308, 1e308), {"x0": [0, 0]}),
        ((0, 1), {"x0": [0, 2]}),
        ((0, 1), {"x0": [0, math.nan]}),
        (Integer(0, 3), {"x0": {"gain": 1.5}}),
        ((0, 1), {"x0": {"gian": 1}}),
        ((0, math.inf), {"solver": "dqmp"}),
        ((0, math.inf), {"x0": [0, 1], "solver": "gcdvsbi"}),
    ],
)
def test_a_bad_variable_is_named_before_anything_starts(bad, options, tmp_path):
    with pytest.raises(paropt.InputError, match="gain"):
        paropt.minimize(sphere, {"a": (0, 1), "gain": bad}, run_dir=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": []}, "empty"),
        ({"bounds": None}, "list of"),
        ({"x0": [1, 2, 3]}, "3 values for 1"),
        ({"objective": 3}, "Give a function"),
        ({"solver": "gcdvbsi"}, "Did you mean 'gcdvsbi'"),
        ({"backend": "proceses"}, "Did you mean 'processes'"),
        ({"max_evals": 0}, "max_evals"),
        ({"workers": 1.5}, "workers"),
        ({"width": True}, "width"),
        ({"seed": -1}, "seed"),
        ({"timeout": 0}, "timeout"),
        ({"max_time": "1h"}, "max_time"),
        ({"target": math.nan}, "target"),
        ({"run_dir": ""}, "run_dir"),
        ({"solver": lambda problem, rng: 3}, "not a generator"),
        ({"solver": lambda problem, rng: (yield np.zeros((2, 3)))}, r"shape \(m, 1\)"),
        ({"solver": batches([math.nan])}, "NaN"),
        ({"solver": lambda problem, rng: (yield paropt.Gradient([[0.5]]))}, "no `gradient`"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(paropt.InputError, match=words):
        serial(**{"objective": sphere, "bounds": [(0, 1)], **options})


@pytest.mark.parametrize(
    "bounds", [Bounds([0, 0], [1, 1]), Bounds(0, 1), np.array([[0, 1], [0, 1]]), [[0, 1]] * 2]
)
def test_forms_of_bounds(bounds):
    result = serial(sphere, bounds, x0=np.array([0.5, 1]), solver=random_search, max_evals=3)
    assert result.variables == {"x0": Real(0, 1), "x1": Real(0, 1)}


def test_integers_are_ints_and_reach_both_ends():
    seen = []
    serial(lambda p: seen.append(p["k"]) or 0, {"k": Integer(-3, 3)}, solver=random_search)
    assert sorted(seen) == [-3, -2, -1, 0, 1, 2, 3]
    assert {type(k) for k in seen} == {int}


def test_a_log_variable_keeps_the_values_that_the_user_wrote():
    def ends(problem, rng):
        assert problem.lower[0] == math.log(1e3)
        yield np.array([problem.lower, problem.x0, problem.upper])

    result = serial(lambda p: 0, {"r": Real(1e3, 1e5, log=True)}, x0={"r": 4700}, solver=ends)
    assert result.history.x.ravel().tolist() == [1e3, 4700, 1e5]


@given(
    st.floats(1e-300, 1e300),
    st.floats(1, 1e6),
    st.booleans(),
    st.floats(allow_nan=False),
    st.data(),
)
def test_any_point_of_a_solver_lands_inside(low, ratio, log, wild, data):
    space = read_space({"a": Real(low, low * ratio, log), "k": Integer(-2, 5)})
    problem = space.problem(1, False)
    inside = [
        data.draw(st.floats(*pair)) for pair in zip(problem.lower, problem.upper, strict=True)
    ]
    x = space.to_user(np.array([inside, [wild] * problem.dim, problem.lower, problem.upper]))
    assert ((space.low <= x) & (x <= space.high)).all()
    assert (x[:, 1] % 1 == 0).all()


@given(st.integers(0, 99), st.floats(0, 1), st.lists(st.integers(0, 1500), min_size=1, max_size=4))
def test_the_point_table_returns_what_it_was_given(seed, density, sizes):
    rng, table = np.random.default_rng(seed), PointTable(3)
    x = rng.normal(size=(sum(sizes), 3)) * (rng.random((sum(sizes), 3)) < density) + 0.0
    for part in np.split(x, np.cumsum(sizes)):
        table.append(part)
    rows = rng.permutation(len(x))
    np.testing.assert_array_equal(table.take(rows), x[rows])


def test_a_very_large_history_is_mapped_from_a_file(monkeypatch):
    options = {"solver": random_search, "max_evals": 3000, "width": 500}
    whole = serial(sphere, [(0, 1)] * 2, **options).history.x
    monkeypatch.setattr("paropt.result.points._LARGEST_IN_MEMORY", 1000)
    mapped = serial(sphere, [(0, 1)] * 2, **options).history.x
    assert isinstance(mapped, np.memmap)
    np.testing.assert_array_equal(mapped, whole)
