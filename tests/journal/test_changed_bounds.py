"""A run folder goes on after its bounds or its start have changed."""

import numpy as np
import pytest
from core_helpers import assert_same, counting, serial
from everyday import command, scatter

import paropt
from paropt import Choice, Integer, Real


def valley(p):
    return (p["a"] - 1.05) ** 2 + 10 * (p["b"] - 0.5 * p["a"] ** 2) ** 2 + 1


def again(objective, bounds, folder, max_evals, words="study has changed", **options):
    with pytest.warns(paropt.ParoptWarning, match=words):
        return serial(objective, bounds, run_dir=folder, max_evals=max_evals, width=4, **options)


@pytest.mark.parametrize(("before", "after", "best"), [(1, 1.1, 1.05), (1.1, 1, 1)])
@pytest.mark.parametrize("log", [False, True])
def test_a_moved_bound_costs_a_few_rounds_and_nothing_twice(before, after, best, log, tmp_path):
    objective, bounds = counting(valley), {"a": Real(0.1, before, log), "b": (0, 1)}
    first = serial(objective, bounds, run_dir=tmp_path, max_evals=100, width=4)
    bounds["a"] = Real(0.1, after, log)
    result = again(objective, bounds, tmp_path, 116, "bounds of a", accept_changes=True)
    assert result.fun == pytest.approx(valley({"a": best, "b": 0.5 * best**2}), rel=1e-4)
    assert len({tuple(p.values()) for p in objective.calls}) == len(objective.calls) == 116
    np.testing.assert_array_equal(result.history.fun[:100], first.history.fun)
    assert (result.history.feasible == (result.history.x[:, 0] <= after)).all()
    assert_same(paropt.load(tmp_path), result)
    options = {"run_dir": tmp_path, "max_evals": 116, "accept_changes": True}
    assert_same(serial(objective, bounds, **options), result)


def test_points_that_a_bound_cut_off_count_again_when_it_moves_back(tmp_path):
    first = serial(sum, [(0, 1)], solver=scatter, run_dir=tmp_path, max_evals=20)
    narrow = again(sum, [(0.5, 1)], tmp_path, 20, "cannot be the best.*larger max", solver=scatter)
    assert narrow.fun == first.history.fun[first.history.fun >= 0.5].min()
    with pytest.raises(paropt.RunError, match="outside the bounds"):
        again(sum, [(2, 3)], tmp_path, 20, solver=scatter)
    assert again(sum, [(0, 1)], tmp_path, 20, solver=scatter).fun == first.fun


def test_a_new_start_is_searched_from(tmp_path):
    def wells(x):
        return min(x[0] ** 2, 1e3 * (x[0] - 7.3) ** 2 - 1)

    assert serial(wells, [(-9, 9)], x0=[1], run_dir=tmp_path, max_evals=20, width=4).fun >= 0
    result = again(wells, [(-9, 9)], tmp_path, 60, r"start \(x0\)", x0=[7.29])
    assert result.fun == pytest.approx(-1) and [7.29] in result.history.x.tolist()


def test_a_new_start_is_searched_from_after_a_run_that_ended_within_the_opening(tmp_path):
    def wells(x):
        return ((x + 2) ** 2).sum() / 10 if (x < 3).any() else 20 * ((x - 3.5) ** 2).sum() - 1

    box = [(-5, 5)] * 3
    assert serial(wells, box, x0=[-1] * 3, run_dir=tmp_path, max_evals=12, width=4).fun >= 0
    assert again(wells, box, tmp_path, 52, x0=[3.2, 3.2, 3.3]).fun < -0.9


def test_a_run_all_of_whose_choices_are_replaced_keeps_their_points(tmp_path):
    def cost(p):
        return {"tin": 3, "zinc": 1, "lead": 2, "iron": 4}[p["m"]]

    serial(cost, {"m": Choice(["tin", "zinc"])}, run_dir=tmp_path, max_evals=9, width=4)
    words = r"choices of m.*removed choice \(2\)"
    assert again(cost, {"m": Choice(["lead", "iron"])}, tmp_path, 9, words).fun == 2
    result = again(cost, {"m": Choice(["zinc", "lead"])}, tmp_path, 2, words)
    assert (result.fun, result.nfev) == (1, 2)
    assert (tmp_path / "journal.jsonl").read_text().count('"type":"evaluation"') == 4


def test_choices_are_matched_by_name_and_grids_by_value(tmp_path):
    def cost(p):
        return {"tin": 3, "zinc": 1, "lead": 2, "iron": 0}[p["m"]] + p["size"] + p["n"] + p["t"]

    old = {"m": Choice(["tin", "zinc", "lead"]), "size": Choice([1, 2]), "n": Integer(0, 1)}
    serial(cost, old | {"t": Real(0, 1, step=0.5)}, run_dir=tmp_path, max_evals=99, width=4)
    new = {"m": Choice(["lead", "iron", "tin"]), "size": Choice([2, 4]), "n": Integer(1, 2)}
    result = again(cost, new | {"t": Real(0.5, 1, step=0.25)}, tmp_path, 200)
    assert result.params == {"m": "iron", "size": 2, "n": 1, "t": 0.5}
    history = paropt.load(tmp_path).history
    assert history.fun.tolist() == [cost(result.space.params(x)) for x in history.x]
    assert history.feasible.sum() == len(np.unique(history.x[history.feasible], axis=0)) == 36
    assert "iron" in command("show", tmp_path).out


def test_a_front_keeps_no_point_outside_the_bounds(tmp_path):
    def both(x):
        return {"f": x[0], "g": 1 - x[0] + x[1]}

    serial(both, [(0, 1)] * 2, output=["f", "g"], run_dir=tmp_path, max_evals=30, width=4)
    front = again(both, [(0.4, 1), (0, 1)], tmp_path, 50, output=["f", "g"]).front
    assert min(point.x[0] for point in front) == 0.4
