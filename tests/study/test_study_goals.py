"""Designs, fits and trade-offs, from the file to the result."""

import json

import numpy as np
import pytest
from everyday import command
from studies import TUBE, write

import paropt
from paropt.study import read_study

LINE = """\
[objective]
python = "model.py:line"
[variables]
a = [-5, 9]
b = [-5, 5]
[run]
max_evals = 60
seed = 1
width = 4
backend = "serial"
[fit.U]
data = "data.csv"
"""
MODEL = """\
def line(p):
    t = [0, 1, 2, 3]
    return {"time": t, "U": [p["a"] + p["b"] * time for time in t]}
"""


def fit(tmp_path, data, keys=""):
    return write(tmp_path, study_toml=LINE + keys, model_py=MODEL, data_csv=data)


def test_a_design_with_no_python(tmp_path):
    """Of the 22 designs, the lightest with a sag of at most 3 is of brass, with a wall of 3."""
    text = TUBE.replace("max_evals = 6", "max_evals = 40")
    result = read_study(write(tmp_path, study_toml=text, in_dat="{{inner}} {{metal.E}}")).run()
    assert result.params == {"wall": 3.0, "metal": "brass"} and result.feasible
    assert (result.fun, result.outputs["sag"], result.name) == (6, 3, tmp_path.name)
    assert (result.history.outputs["inner"] >= 2).all()


def test_no_feasible_point_is_exit_code_1(tmp_path):
    text = TUBE.replace("high = 3", "high = 0.1")
    study = write(tmp_path, study_toml=text, in_dat="{{inner}} {{metal.E}}")
    done = command("run", study, "--json", "--stall", 50, "--asynchronous")
    assert (done.code, json.loads(done.out)["status"]) == (1, "infeasible")
    assert paropt.load(tmp_path / "runs" / "study").asynchronous


@pytest.mark.parametrize(
    ("template", "old", "new", "message"),
    [
        ("{{sag}}", "", "", "{{sag}} is a formula that uses 'u', which is no variable"),
        ("{{metal.E}}", "E = 2,", "", "needs E in each choice of metal. Add it to steel"),
        ("", "metal.density", "metal.densty", r"\[formulas\] mass needs.*Did you mean 'density'"),
    ],
)
def test_a_name_that_has_no_value_before_the_program_runs(tmp_path, template, old, new, message):
    with pytest.raises(paropt.InputError, match=message):
        read_study(write(tmp_path, study_toml=TUBE.replace(old, new), in_dat=template)).run()


def test_the_goals_keys_reach_the_request(tmp_path):
    keys = "output = { a = 'min', b = 'max' }\nmemory = '2 GB'\nsetup = 'model.py:line'\n"
    text = LINE.replace("[variables]", keys + "[variables]").partition("[fit")[0]
    text += "stall = 7\n[constraints]\nc = { equal = 1, tolerance = 0.5 }\nd = [-inf, [1, 2]]"
    with read_study(write(tmp_path, study_toml=text, model_py=MODEL)).opened() as arguments:
        assert arguments["setup"] is arguments["objective"]
        assert arguments["output"] == {"a": "min", "b": "max"}
        assert (arguments["memory"], arguments["stall"]) == (2 * 10**9, 7)
        assert arguments["constraints"] == {
            "c": paropt.Limit(1, 1, 0.5),
            "d": paropt.Limit(-np.inf, [1, 2]),
        }


@pytest.mark.parametrize(
    ("data", "keys", "t", "sigma"),
    [
        ("t,U (V)\n0,1\n1,3.5\n2,\n3,7\n", "", [0, 1, 3], 1),
        ("1\n3.5\n\n7\n", "sigma = 2", [0, 1, 3], 2),
        ("Time;V;s\n0,5;1;1\n1;3,5;2\n;9;9\n2,5;7;4", "column = 'V'\nat = 'time'\nsigma = 's'",
         [0.5, 1, 2.5], [1, 2, 4]),
        ("Scope 5\n3 1 1\n2 3.5 2\n0 7 4", "column = 2\nat = { output = 'time', column = 1 }\n"
         "sigma = { column = -1 }", [3, 2, 0], [1, 2, 4]),
    ],
)  # fmt: skip
def test_a_fit_agrees_with_linear_regression(tmp_path, data, keys, t, sigma):
    result = read_study(fit(tmp_path, data, keys)).run()
    line, [squares], *_ = np.polyfit(t, [1, 3.5, 7], 1, w=np.ones(3) / sigma, full=True)
    np.testing.assert_allclose([*result.x[::-1], result.fun], [*line, squares], rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ("t,V\n0,1\n", "", "data.csv has no column 'U'. Choose from: t, V"),
        ("t,U\n0,\n", "", "no row with a number for 'U'"),
        ("s,U\n1,1\n0,2\n", "sigma = 's'", "line 3: 's' is '0', and an uncertainty must be above"),
        ("U\n1\n2\n3\n", "", "'U' has 4 values, and 'U' in data.csv has 3 rows"),
        ("time,U\n1,1\n3.5,2\n", "at = 'time'", "abscissa 3.5 of 'U' in data.csv is outside"),
    ],
)
def test_data_that_do_not_suit_are_an_error_at_check(tmp_path, data, keys, message):
    done = command("check", fit(tmp_path, data, keys))
    assert done.code != 0 and message in done.err and "can run" not in done.out


def test_changed_data_cost_no_evaluation(tmp_path):
    before = read_study(fit(tmp_path, "U\n1\n2\n3\n4\n")).run(run_dir=tmp_path / "run")
    study = read_study(fit(tmp_path, "U\n0\n0\n0\n0\n")).with_flags(max_evals=before.nfev)
    with pytest.warns(paropt.ParoptWarning, match="goal has changed"):
        after = study.run(run_dir=tmp_path / "run")
    np.testing.assert_array_equal(after.history.start, before.history.start)
    assert after.fun == np.square(before.history.outputs["U"]).sum(axis=1).min()
