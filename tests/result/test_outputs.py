import csv
import io
import pickle
from unittest import mock

import numpy as np
import pytest
from core_helpers import assert_same, batches, random_search, serial
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt
from paropt.result.export import write_csv
from paropt.result.outputs import OutputTable

VECTORS = st.lists(st.floats(), max_size=4).filter(lambda v: len(v) != 1).map(np.array)
ROWS = st.lists(st.dictionaries(st.sampled_from("abc"), st.floats() | VECTORS), max_size=6)


@given(ROWS, st.integers(0, 30))
@settings(max_examples=60)
def test_a_table_gives_back_what_it_got_from_memory_or_disk(rows, room):
    table = OutputTable()
    with mock.patch("paropt.result.outputs._MOST_IN_MEMORY", room):
        for row, outputs in enumerate(rows):
            if outputs:
                table.put(row, outputs)
    table = pickle.loads(pickle.dumps(table)) if room % 2 else table
    np.testing.assert_equal([table.row(row) for row in range(len(rows))], rows)
    for name in table.lengths:
        column = table.column(name, np.arange(len(rows)))
        for stored, outputs in zip(column, rows, strict=True):
            stored, own = np.atleast_1d(stored), np.atleast_1d(outputs.get(name, ()))
            np.testing.assert_array_equal(stored[: len(own)], own)
            assert np.isnan(stored[len(own) :]).all()


def exported(result, **dialect):
    write_csv(result.history, text := io.StringIO(newline=""))
    return list(csv.reader(io.StringIO(text.getvalue(), newline=""), **dialect))


def test_the_export_has_a_column_for_each_element_and_says_what_is_feasible():
    def objective(x):
        return {"f": x[0], "v": [x[0], 5], "long": np.zeros(6000)}

    options = {"output": "f", "constraints": {"v": (2, None)}, "solver": batches([1, 2])}
    with pytest.warns(paropt.ParoptWarning, match="long have over 5,000 elements"):
        header, *rows = exported(serial(objective, [(0, 9)], **options))
    assert header[:7] == ["x0", "fun", "status", "feasible", "f", "v[0]", "v[1]"]
    assert [row[3:7] for row in rows] == [
        ["False", "1.0", "1.0", "5.0"],
        ["True", "2.0", "2.0", "5.0"],
    ]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_is_a_formula_whatever_the_separator(delimiter):
    def objective(p):
        if p["c"] != "ok":
            raise ValueError('bad;=1+1,=2\t@x\n=3;"=4"; -5')
        return 0.0

    result = serial(objective, {"c": paropt.Choice(["ok", "=cmd", "a;+b"])}, max_evals=3)
    cells = [cell for row in exported(result, delimiter=delimiter) for cell in row]
    assert "cmd" in "".join(cells)
    assert [cell for cell in cells if cell.lstrip(' "').startswith(("=", "+", "@", "-"))] == []


class AnyFront(paropt.protocol.Solver):
    finds_fronts = True

    def search(self, problem, rng):
        return random_search(problem, rng)


@pytest.mark.parametrize("seed", range(4))
def test_the_front_is_the_feasible_points_that_no_other_beats(seed, tmp_path):
    def objective(x):
        return {"a": x[0] // 3, "b": x[0] + x[1], "c": x[2], "g": x[1]}

    options = {"output": {"a": "min", "b": "max", "c": "min"}, "constraints": {"g": (None, 6)}}
    bounds, solver = [paropt.Integer(0, 9)] * 3, AnyFront()
    result = serial(
        objective, bounds, solver=solver, seed=seed, max_evals=80, run_dir=tmp_path, **options
    )
    points = {(x[0] // 3, -x[0] - x[1], x[2]) for x in result.history.x if x[1] <= 6}
    front = sorted(
        p for p in points if not any(q != p and min(np.subtract(p, q)) >= 0 for q in points)
    )
    assert [(p.outputs["a"], -p.outputs["b"], p.outputs["c"]) for p in result.front] == front
    assert (result.params, result.fun) == (result.front[0].params, front[0][0])
    assert_same(paropt.load(tmp_path), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"output": ["a", "b"], "solver": "cmaes"}, "cmaes cannot find a front"),
        ({"output": ["a", "b"], "target": 0}, "Remove target"),
        ({"output": ["a", "a"]}, "each once"),
        ({"output": []}, "Give the name"),
        ({"output": {"a": "low"}}, "'min' or 'max'"),
        ({"output": ["a", "b"], "optimize": paropt.least_squares}, "one sum of squares"),
    ],
)
def test_what_cannot_be_a_front_is_refused(options, words):
    with pytest.raises(paropt.InputError, match=words):
        serial(sum, [(0, 1)], **options)
