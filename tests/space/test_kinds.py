import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from core_helpers import assert_same, counting, random_search, serial
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt
from paropt import Choice, Integer, Real
from paropt.space.bounds import read_space

STEEL, ALLOY = {"E": 210.0, "grade": "S355"}, {"E": 70.0, "grade": "6061"}
BOUNDS = {
    "size": Choice([12, 6, 8.5]),
    "finish": Choice(["=raw", None, (1, 2)]),
    "material": Choice({"steel": STEEL, "alloy": ALLOY}),
    "wall": Real(0.1, 0.75, step=0.1),
    "fixed": Choice(["only"]),
}


def cost(p):
    return p["size"] * p["material"]["E"] + abs(p["wall"] - 0.3) + (p["finish"] != (1, 2))


def test_the_objective_gets_the_values_and_results_show_the_names(tmp_path):
    objective = counting(cost)
    result = serial(objective, BOUNDS, solver=random_search, width=8, max_evals=500)
    assert (result.nfev, result.status) == (3 * 3 * 2 * 7, "converged")
    assert {p["wall"] for p in objective.calls} == {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7}
    assert {repr(p["size"]) for p in objective.calls} == {"6", "8.5", "12"}
    best = {"size": 6, "finish": (1, 2), "material": "alloy", "wall": 0.3, "fixed": "only"}
    assert (result.params, result.x.tolist()) == (best, [6, 2, 1, 0.3, 0])
    assert set(result.to_dataframe()["finish"]) == {"=raw", "None", "(1, 2)"}


def test_a_stored_run_keeps_the_names_and_resumes(tmp_path):
    options = {"solver": random_search, "width": 4}
    first = serial(cost, BOUNDS, max_evals=10, run_dir=tmp_path, **options)
    assert paropt.load(tmp_path).params["material"] == first.params["material"]
    resumed = serial(cost, BOUNDS, max_evals=30, run_dir=tmp_path, **options)
    assert_same(resumed, serial(cost, BOUNDS, max_evals=30, **options))
    softer = BOUNDS | {"material": Choice({"steel": STEEL, "alloy": ALLOY | {"E": 69.0}})}
    with pytest.raises(paropt.InputError, match="choices of variable 'material'"):
        serial(cost, softer, run_dir=tmp_path, **options)


def test_a_solver_sees_whole_numbers_and_a_template_sees_fields():
    space = read_space(BOUNDS, {"size": 12, "material": "alloy", "wall": 0.1 + 0.2})
    problem = space.problem(1, False)
    assert (problem.x0.tolist(), problem.upper.tolist()) == ([2, 1, 1, 2], [2, 2, 1, 6])
    assert problem.integer.all() and problem.unordered == (1, 2)
    assert problem.levels[0].tolist() == [6, 8.5, 12]
    fields = space.fields(space.to_user(problem.x0[None])[0])
    assert set(fields) == set(space.field_names())
    assert (fields["material"], fields["material.E"], fields["wall"]) == ("alloy", 70, 0.3)


def test_in_a_list_of_bounds_the_array_holds_the_value():
    objective = counting(lambda x: len(x[0]) + x[1])
    result = serial(objective, [Choice(["long", "ab"]), Integer(0, 2)], x0=["long", 1])
    assert (objective.calls[0].tolist(), result.x.tolist()) == (["long", 1], [1, 0])


@given(st.integers(-999, 999), st.integers(1, 999), st.integers(-9, 3), st.integers(1, 500))
@settings(max_examples=60)
def test_a_grid_holds_the_numbers_that_one_would_write(first, step, power, count):
    def written(k):
        return float(Decimal(first + k * step).scaleb(power))

    kind = Real(written(0), written(count), step=float(Decimal(step).scaleb(power))).checked("x")
    steps = np.array([0, 1, count // 2, count], dtype=float)
    assert kind.decode(steps, None) == [written(int(k)) for k in steps]
    assert [kind.coordinate(x) for x in kind.decode(steps, None)] == steps.tolist()
    assert Real.from_record(json.loads(json.dumps(kind.record()))) == kind


@pytest.mark.parametrize(
    ("kind", "start", "words"),
    [
        (Choice([]), None, "no choices"),
        (Choice(["a", "b", "a"]), None, "'a' twice"),
        (Choice([1, 1.0]), None, "twice"),
        (Choice([1, np.nan]), None, "NaN"),
        (Choice(["steel"]), "steal", "Did you mean 'steel'"),
        (Real(0, 1, step=0), None, "step above 0"),
        (Real(0, 1, step=2), None, "fits between"),
        (Real(0, None, step=1), 0, "finite bounds"),
        (Real(1, 9, log=True, step=1), None, "both a step and a log"),
        (Real(0, 1, step=0.25), 0.3, "not on its grid. Try 0.25"),
    ],
)
def test_a_bad_variable_is_named(kind, start, words):
    with pytest.raises(paropt.InputError, match=f"'v'.*{words}"):
        read_space({"v": kind}, None if start is None else {"v": start})


def test_a_series_is_read_by_its_names_if_they_are_the_variables():
    bounds = {"a": (0, 9), "b": (0, 9)}
    assert read_space(bounds, pd.Series({"b": 2, "a": 1})).start == {"a": 1, "b": 2}
    assert read_space(bounds, pd.Series([2, 1])).start == {"a": 2, "b": 1}
    with pytest.raises(paropt.InputError, match="'bb'"):
        read_space(bounds, pd.Series({"bb": 2, "a": 1}))
