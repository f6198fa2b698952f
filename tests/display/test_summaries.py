"""The summary and --json, for each kind of goal."""

import dataclasses
import json
import math
import unicodedata

import numpy as np
import pytest
from everyday import (
    MEASURED,
    TIMES,
    bowl,
    command,
    design,
    line_fit,
    nasty_run,
    run,
    trade_off,
    visiting,
)
from hypothesis import given
from hypothesis import strategies as st

import paropt
from paropt.display import as_json, summary
from paropt.display.margins import margins_of
from paropt.result.failures import causes
from paropt.text.formatting import plain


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


def test_a_narrow_range_gets_the_digits_that_it_needs():
    assert paropt.Real(1e9, 1e9 + 1).text(1e9 + 0.125) == "1000000000.125"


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


def words(text):
    return [line.split() for line in text.splitlines()]


def strict(result):
    return json.loads(json.dumps(as_json(result), allow_nan=False))


def test_a_design_gives_its_best_feasible_point_and_each_limit():
    result = design([1, 1], [3, 5], [2, 4])
    text = summary(dataclasses.replace(result, name="bracket", command="solve in.txt"))
    assert text.startswith("bracket: solve in.txt\n") and "Best mass: 8\n" in text
    assert "4 limits, 2 active:" in text
    assert [
        "stress[1]",
        "-100",
        "-100",
        "to",
        "100",
        "0",
        "worst",
        "of",
        "3:",
        "1",
        "active",
    ] in words(text)
    assert ["ratio", "2", "<=", "2", "0", "active"] in words(text)
    told = strict(result)
    assert told["feasible"] and told["outputs"] == {"mass": 8, "stress": [25, -100, 50], "ratio": 2}
    stress, ratio = told["constraints"].values()
    assert (stress["margin"], stress["active"]) == ([75, 0, 50], [False, True, False])
    assert (ratio["low"], ratio["high"], ratio["value"], ratio["active"]) == (None, 2, 2, True)


def test_an_infeasible_result_is_labelled():
    result = design([1, 1], [2, 2])
    text = summary(result)
    assert "least violating one, with mass 4" in text and "Best" not in text
    assert [
        "stress[1]",
        "-400",
        "-100",
        "to",
        "100",
        "-300",
        "worst",
        "of",
        "3:",
        "2",
        "BROKEN,",
        "1",
        "active",
    ] in words(text)
    assert strict(result)["constraints"]["stress"]["broken"] == [False, True, True]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("room", "active"), [(1e-5, True), (0.05, False)])
def test_units_do_not_decide_whether_a_limit_at_zero_is_active(unit, room, active):
    points = visiting([0.9], [0.5], [0.7], [room])
    result = run(
        lambda x: {"f": x[0], "g": -unit * x[0]},
        [(0, 1)],
        solver=points,
        output="f",
        constraints={"g": (None, 0)},
    )
    assert strict(result)["constraints"]["g"]["active"] is active


ENDS = st.none() | st.sampled_from([-1e300, -1.0, 0.0, 1.0, 1 + 1e-7, 1e300])


@given(
    ENDS,
    ENDS,
    st.sampled_from([None, 0, 0.5]),
    st.lists(ENDS.map(lambda v: v or 0.0), min_size=1, max_size=3),
)
def test_a_margin_is_negative_just_where_the_goal_sees_a_violation(low, high, tolerance, values):
    ends = (low, high) if None in (low, high) else sorted((low, high))
    result = run(
        lambda x: {"f": 1.0, "g": np.array(values)},
        solver=visiting([0, 0]),
        output="f",
        constraints={"g": paropt.Limit(*ends, tolerance)},
    )
    if result.params:  # a violation may overflow
        [found] = margins_of(result)
        assert found.broken.any() != result.feasible == ("BROKEN" not in summary(result))
        assert not (found.broken & found.active).any() and strict(result)


def test_thousands_of_limits_stay_readable_and_the_tight_ones_are_shown():
    outputs = {f"g{i}": 0.5 for i in range(2000)} | {"g1234": 1.0, "g77": 1.5}
    result = run(
        lambda x: {"f": x[0], **outputs},
        solver=visiting([0, 0]),
        output="f",
        constraints=dict.fromkeys(outputs, (None, 1)),
    )
    lines = summary(result).splitlines()
    at = lines.index("2,000 limits, 1 broken, 1 active:")
    assert [line.split()[0] for line in lines[at + 2 : at + 4]] == ["g77", "g1234"]
    assert len(lines) < 40 and "outputs" not in vars(result.history)


def test_a_fit_gives_its_errors_and_names_the_variables_that_have_none():
    result = line_fit()
    (slope, offset), covariance = np.polyfit(TIMES, MEASURED - TIMES**2, 1, cov=True)
    errors = np.sqrt(np.diag(covariance))[::-1]
    told, text = strict(result), summary(result)
    assert told["x"][:2] == pytest.approx([offset, slope], rel=1e-5)
    assert told["stderr"] == [*(pytest.approx(e, rel=1e-3) for e in errors), None, None, 0]
    assert (told["undetermined"], told["held"], told["no_stderr"]) == (["idle"], ["bend"], None)
    correlation = covariance[0, 1] / errors.prod()
    assert told["correlation"][0][1] == pytest.approx(correlation, rel=1e-3)
    assert ["slope", f"{correlation:+.3f}"] in words(text) and f" {errors[1]:.3g} " in text
    assert "do not determine idle" in text and "bend (on its lower bound)" in text


def test_a_fit_without_errors_says_why():
    few = line_fit(max_evals=2)
    whole = run(lambda x: x - 0.3, [paropt.Integer(0, 3)] * 2, paropt.least_squares)
    for result, why in ((few, "too few"), (whole, "discrete")):
        told = strict(result)
        assert told["stderr"] is None and why in told["no_stderr"] in summary(result)


def test_a_front_is_a_table_from_end_to_end_with_choices_by_name():
    result = trade_off(max_evals=80)
    sizes = np.sort(result.history.x[result.history.x[:, 1] == 0, 0])
    front, table = strict(result)["front"], words(summary(result))
    assert [point["params"] for point in front] == [{"size": s, "material": "steel"} for s in sizes]
    assert front[-1]["outputs"]["loss"] == 1 - front[-1]["x"][0]
    rows = [float(row[0]) for row in table if row[-1:] == ["steel"]]
    assert len(rows) == 20 < len(sizes) and rows[::19] == pytest.approx(sizes[[0, -1]], rel=1e-5)


def test_json_names_what_is_not_finite_and_any_choice():
    outputs = {"f": 1.0, "lift": math.nan, "u": np.array([1, -math.inf])}
    bounds = {"law": paropt.Choice([math.sin, math.cos])}
    told = strict(run(lambda p: outputs, bounds, solver=visiting([1]), output="f"))
    assert told["outputs"] == {"f": 1, "lift": None, "u": [1, None]}
    assert told["not_finite"] == {"lift": "nan", "u[1]": "-inf"}
    assert told["params"] == told["minima"][0]["params"] == {"law": "cos"}
