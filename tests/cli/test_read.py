"""Printing, the summary, and the commands show and export."""

import csv
import dataclasses
import io
import json
import math
import sys
import unicodedata

import numpy as np
import pandas
import pytest
from everyday import NASTY, bowl, command, nasty_run, run, visiting
from hypothesis import given
from hypothesis import strategies as st

import paropt
from paropt.display import plain, summary
from paropt.display.causes import causes
from paropt.display.course import start_times


@given(st.text(st.characters(max_codepoint=0x2100)))
def test_plain_text_holds_nothing_that_a_terminal_obeys(text):
    assert {c for c in plain(text) if unicodedata.category(c) == "Cc"} <= {"\n", "\t"}
    assert plain(plain(text)) == plain(text)


def test_users_text_stays_text(tmp_path):
    result = nasty_run(tmp_path)
    for text in (repr(result), summary(result), command("show", tmp_path).out):
        assert "[/red] \\x1b[2J" in text and "\x1b" not in text
    assert "&lt;img" in result._repr_html_() and "<img" not in result._repr_html_()


def test_the_summary_says_what_happened_and_what_to_do():
    def objective(p):
        if p["a"] > 0.5:
            raise ValueError(f"mesh {p['a']} is too coarse")
        return p["a"] or (1 / 0 if p["b"] else 0.0)

    points = visiting([0, 1], [0.6, 0], [0.7, 0], [0, 0], [0.1, 0])
    text = summary(run(objective, {"a": (0, 1), "b": (-1, 1)}, solver=points, max_evals=4))
    assert "budget of 4" in text and "larger max_evals" in text
    assert "3 failed. The commonest cause, 2 of them: ValueError: mesh 0.6 is too coarse" in text
    assert "seed 1 and width 4" in text and "bound of a (lower)." in text


def test_causes_are_told_apart_by_the_last_exception_and_the_exit_code():
    def objective(x):
        try:
            raise KeyError("inner")
        except KeyError as error:
            raise OSError(f"exit code {int(x[0])} in /tmp/{x[0]}\nmore") from error

    with pytest.raises(paropt.RunError) as caught:
        run(objective, [(0, 9)], solver=visiting([3.0], [4.1], [4.2]))
    found = [(cause.headline, cause.indices) for cause in causes(caught.value.result.history)]
    assert found == [
        ("OSError: exit code 4 in /tmp/4.1", [1, 2]),
        ("OSError: exit code 3 in /tmp/3.0", [0]),
    ]


@pytest.mark.parametrize(
    ("kind", "value", "side"),
    [
        (paropt.Real(0, 1), 1 - 1e-9, "upper"),
        (paropt.Real(1, 1), 1, None),
        (paropt.Real(1e-9, 1, log=True), 1e-8, None),
        (paropt.Real(0, math.inf), 0, "lower"),
        (paropt.Real(-math.inf, math.inf), 1e300, None),
        (paropt.Integer(0, 1), 1, None),
        (paropt.Integer(0, 10**9), 1, None),
    ],
)
def test_on_a_bound(kind, value, side):
    assert kind.bound_reached(value) == side


def test_a_narrow_range_gets_the_digits_that_it_needs():
    assert paropt.Real(1e9, 1e9 + 1).text(1e9 + 0.125) == "1000000000.125"


@pytest.mark.parametrize(
    ("seconds", "step", "rounds", "why"),
    [
        (1e-5, 1e-3, 10, None),
        (1e-5, 1, 10, "takes only 0.01 ms"),
        (1, 1, 40, "1.0 points at a time"),
        (1, 1, 10, "waits for its slowest"),
    ],
)
def test_idle_workers_are_explained(seconds, step, rounds, why):
    result = dataclasses.replace(run(), utilization=0.25, rounds=rounds)
    history = result.history
    history.start, history.seconds = step * np.arange(40.0), np.full(40, seconds)
    assert "idle" not in summary(result)  # the serial back end has no workers to spare
    history.worker = np.array(["a", "b"] * 20)
    assert why in summary(result) if why else "idle" not in summary(result)


def test_the_pause_before_a_resume_is_left_out():
    history = run(max_evals=4).history
    history.start, history.seconds = np.array([9e4, 100, 150, 9e4 + 2]), np.array([1, 60, 5, 1])
    assert start_times(history).tolist() == [60, 0, 50, 62]


def test_printing_stays_short_with_many_variables():
    result = run(bowl, [(0, 1)] * 2000, max_evals=3)
    for text in (repr(result), summary(result), result._repr_html_()):
        assert "x19" in text and "x1999" not in text and " more" in text


def test_json_is_strict_with_and_without_a_best_point(tmp_path):
    with pytest.raises(paropt.RunError):
        run(lambda x: math.nan, run_dir=tmp_path / "none")
    result = run(run_dir=tmp_path / "some", optimize=paropt.maximize)
    none, some = (
        json.loads(command("show", tmp_path / name, "--json").out, parse_constant=pytest.fail)
        for name in ("none", "some")
    )
    assert (none["fun"], none["x"], none["status"], none["failures"]) == (None, None, "failed", 40)
    assert (some["fun"], some["params"]) == (result.fun, result.params)
    assert "No evaluation has succeeded" in command("show", tmp_path / "none").out


def test_a_live_run_can_be_read(tmp_path):
    seen = []

    def objective(x):
        seen.append((command("show", tmp_path).out, command("export", tmp_path).out))
        return 1.0

    run(objective, run_dir=tmp_path, max_evals=3)
    assert all("Status: running" in shown for shown, _ in seen)
    assert [exported.count("\n") for _, exported in seen] == [1, 2, 3]


def test_export_is_exact_and_holds_no_formula(tmp_path):
    result = nasty_run(tmp_path)
    path = tmp_path / "new" / "all.csv"
    assert command("export", tmp_path, "-o", path).code == 0
    header, *rows = csv.reader(io.StringIO(path.read_text(encoding="utf-8")))
    assert header[:7] == [plain(NASTY), "'=1+1", "fun", "fun_", "status", "'@out", "error"]
    assert [[float(a), int(b), float(c)] for a, b, c, *_ in rows] == result.history.x.tolist()
    np.testing.assert_array_equal([float(row[3] or "nan") for row in rows], result.history.fun)
    failed = [row[-1] for row in rows if row[4] == "error"]
    assert failed == [plain(text) for text in result.history.errors.values()] != []
    frame, read = result.to_dataframe(), pandas.read_csv(path)
    np.testing.assert_allclose(frame.select_dtypes("number"), read.select_dtypes("number"))


def test_export_keeps_its_rows_together_over_many_slabs(tmp_path):
    run(lambda x: x[:, 0], [(0, 1)], vectorized=True, width=5000, max_evals=5000, run_dir=tmp_path)
    table = pandas.read_csv(io.StringIO(command("export", tmp_path).out))
    assert len(table) == 5000 and (table.x0 == table.fun).all()


def test_a_bad_path_is_bad_input_and_destroys_nothing(tmp_path):
    run(run_dir=tmp_path)
    for name in ("export", "report"):
        assert command(name, tmp_path, "-o", tmp_path / "journal.jsonl").code == 2
        assert command(name, tmp_path / "nowhere").code == 2
    assert command("export", tmp_path, "-o", tmp_path).code == 2
    assert paropt.load(tmp_path).nfev == 40


def test_to_dataframe_says_how_to_get_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        run().to_dataframe()
