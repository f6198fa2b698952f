import numpy as np
import pytest

from paropt import InputError, ObjectiveError
from paropt.goal import Fit, Formulas

POINT = {"a": 2.0, "n": 3, "m": "steel", "m.E": 200.0}
OUTPUTS = {"v": np.array([1.0, -4.0, 2.0]), "t": np.array([0.0, 1.0, 2.0])}


def value(text):
    return Formulas({"f": text, "twice": "2 * a"}, POINT).evaluate(POINT | OUTPUTS)["f"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - n - 1", -2),
        ("-a ** 2 / 8 + 7 // 2 % 2", 0.5),
        ("max(abs(v))", 4),
        ("max(a, n, 1)", 3),
        ("v[-1] + v[n - 3] + a[0]", 5),
        ("v[1:] * twice", [-16, 8]),
        ("v[::-1][:2]", [2, -4]),
        ("sum(v[v > 0])", 3),
        ("(a > 1) + (n > 1)", 2),
        ("m.E + m['E']", 400),
        ("where(v < 0, 0, v)", [1, 0, 2]),
        ("[a, v]", [2, 1, -4, 2]),
        ("interp(0.5, t, v) + trapezoid(v, t)", -4),
        ("interp(3, t, v)", np.nan),
        ("atan2(0, -1) / pi + log(e)", 2),
        ("9 ** 9 ** 9", np.inf),
        ("sqrt(-a)", np.nan),
        ("+".join(["a"] * 900), 1800),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_formula_has_numpys_meaning(text, expected):
    np.testing.assert_allclose(value(text), expected)


@pytest.mark.parametrize(
    ("text", "takes"), [("sqrt(a, a)", "1"), ("round(a, 1, 2)", "1 or 2"), ("max()", "1 or more")]
)
def test_a_wrong_call_is_told_how_many_arguments_the_function_takes(text, takes):
    with pytest.raises(InputError, match=f"takes {takes} argument"):
        value(text)


@pytest.mark.parametrize(
    "text",
    [
        "a.__class__",
        "v.size",
        "np.sqrt(a)",
        "__import__('os')",
        "open('f')",
        "(lambda: 1)()",
        "[x for x in v]",
        "'text'",
        "a if n else 0",
        "(b := 1)",
        "sqrt(a, v)",
        "max(v, axis=0)",
        "a ^ 2",
        "a +",
        "",
        "f + 1",
        "(" * 5000 + "a" + ")" * 5000,
        "-" * 15000 + "a",
    ],
    ids=lambda text: text[:30],
)
def test_it_can_do_nothing_else(text):
    with pytest.raises(InputError, match="formula"):
        value(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("v[3]", "out of bounds"),
        ("v[0.5]", "whole"),
        ("vv", "Did you mean 'v'"),
        ("m + 1", "text"),
        ("round(v, 1e9)", "digits"),
    ],
)
def test_a_formula_that_does_not_suit_the_outputs_says_why(text, words):
    with pytest.raises(ObjectiveError, match=words):
        value(text)


def test_an_input_is_whole_only_if_it_counts_something():
    texts = {"nodes": "2 * n + 1", "half": "(n + 1) / 2", "span": "2 * a", "cells": "ceil(a * 1.1)"}
    formulas = Formulas({**texts, "sag": "v[0] * span"}, POINT)
    assert sorted(formulas.derived) == sorted(texts)
    inputs = formulas.only(texts).inputs(POINT)
    assert [repr(inputs[name]) for name in texts] == ["7", "2.0", "4.0", "3"]


def test_a_fit_leaves_out_empty_cells_weighs_and_never_extrapolates():
    measured = np.array([0.0, np.nan, 1.0])
    assert Fit("v", measured, sigma=0.5).residuals(OUTPUTS).tolist() == [2, 2]
    at = {"at": "t", "abscissae": np.array([0.5, 9.0, 2.0])}
    assert Fit("v", measured, **at).residuals(OUTPUTS).tolist() == [-1.5, 1]
    with pytest.raises(ObjectiveError, match=r"abscissa 9 .* outside the model's range"):
        Fit("v", np.ones(3), **at).residuals(OUTPUTS)
    for length in (2, 4):
        with pytest.raises(ObjectiveError, match=f"has 3 values, and the data has {length} rows"):
            Fit("v", np.ones(length)).residuals(OUTPUTS)


def doubling(times):
    return {"g0": "[a, a]", **{f"g{i + 1}": f"[g{i}, g{i}]" for i in range(times)}}


@pytest.mark.parametrize(
    "texts",
    [
        doubling(22),
        doubling(13) | {f"copy{i}": "g13 + 1" for i in range(500)},
        doubling(13) | {"f": " + ".join(["sum(sort(g13))"] * 500)},
        doubling(13) | {"f": "[" + "g13, " * 500 + "]"},
    ],
)
def test_formulas_cannot_build_vectors_that_dwarf_the_outputs(texts):
    with pytest.raises(ObjectiveError, match="far longer than the point's outputs"):
        Formulas(texts, POINT).evaluate(POINT | OUTPUTS)


def test_indexing_gives_no_table_and_long_outputs_are_no_fault():
    assert value("len(v[a > 0][[0, 0, 0, 0]])") == 4
    texts = {"all": "[v, v, v, v]", **{f"f{i}": f"max(abs(all - {i}))" for i in range(20)}}
    assert Formulas(texts).evaluate({"v": np.ones(10**5)})["f19"] == 18
