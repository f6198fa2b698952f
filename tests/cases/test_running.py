"""Cases in the library: how they are farmed out, joined, stored and resumed."""

import collections
import dataclasses
import enum
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from core_helpers import (
    SOLVERS,
    CallLog,
    assert_same,
    batches,
    random_search,
    serial,
    wait_for,
    walkers,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from shuffled import Shuffled
from studies import shell

import paropt
from paropt.journal.kept_folders import case_folders
from paropt.result.export import write_csv

BOX = [(-2, 2), (-2, 2)]
CASES = {"cruise": 1.0, "gust": -0.5, "dive": 0.25}
GOAL = {"cases": CASES, "output": "max(drag)", "constraints": {"stress": (None, 1.5)}}


def wing(x, speed):
    """It takes one point or many."""
    a, b = np.transpose(x)
    return {"drag": (a - speed) ** 2 + b**2, "stress": np.stack([speed - b, a * speed], axis=-1)}


def brittle(x, speed):
    if x[0] * speed > 0.9 or (speed < 0.5 and x[1] > 0.7):
        raise ValueError("it broke")
    return wing(x, speed)


def cut(run_dir, evaluations):
    """As a kill after so many evaluations leaves it. Gives the records that are left."""
    journal = run_dir / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    places = [i for i, line in enumerate(lines) if line.startswith('{"type":"evaluation"')]
    journal.write_text("".join(lines[: places[evaluations]]))
    return [json.loads(lines[i]) for i in places[:evaluations]]


def test_outputs_are_joined_and_named_by_case():
    def objective(x, speed, factor):
        return wing(x, speed) | {"mass": factor * x[0]}

    formulas = {"cost": "0.8 * drag.cruise + 0.2 * drag['gust']", "sum": "sum(case * drag)"}
    options = {"cases": CASES, "formulas": formulas, "output": "cost", "args": 7, "max_evals": 20}
    result = serial(
        objective, BOX, solver=random_search, constraints={"stress.gust": (-9, 9)}, **options
    )
    each = [wing(result.x, speed) for speed in CASES.values()]
    drag = [outputs["drag"] for outputs in each]
    assert result.outputs["drag"].tolist() == drag and result.outputs["drag.gust"] == drag[1]
    assert result.outputs["stress"].tolist() == [v for outputs in each for v in outputs["stress"]]
    assert result.outputs["mass.dive"] == 7 * result.x[0]
    assert result.fun == pytest.approx(0.8 * drag[0] + 0.2 * drag[1])
    assert result.outputs["sum"] == pytest.approx(np.dot(drag, list(CASES.values())))
    assert (result.nfev, len(result.history), result.status) == (18, 6, "max_evals")
    assert result.history.outputs["stress.gust"].shape == (6, 2)


def test_a_limit_holds_in_every_case_at_the_worst_cases_minimum():
    """The drags of cruise and gust cross at a = 0.25, and cruise's stress needs b >= 0.2."""
    result = serial(
        wing, BOX, **GOAL | {"constraints": {"stress": (None, 0.8)}}, width=8, max_evals=2400
    )
    assert result.outputs["stress"].max() <= 0.8
    assert result.fun == pytest.approx(0.75**2 + 0.2**2, abs=1e-3)


@pytest.mark.parametrize(
    ("cases", "names"),
    [
        (["up", "in"], ["up", "in"]),
        ([3, 3], ["0", "1"]),
        (np.eye(2), ["0", "1"]),
        ({0.5: 0, 5: 0}, ["0.5", "5"]),
    ],
)
def test_any_name_works_in_a_formula(cases, names):
    formulas = {"gap": f"objective.{names[0]} + 2 * objective.{names[1]}"}
    result = serial(
        lambda x, _: x[0],
        BOX,
        cases=cases,
        formulas=formulas,
        output="gap",
        max_evals=2,
        x0=[1, 1],
        solver=lambda p, _: (yield p.x0),
    )
    assert list(result.outputs) == ["objective", *(f"objective.{name}" for name in names), "gap"]
    assert result.fun == 3


@pytest.mark.parametrize("worst", ["max(used)", "max(highest)"])
def test_a_formula_that_fails_on_the_joined_outputs_is_worked_out_by_case(worst):
    formulas = {"twice": "2 * stress", "used": "twice / case", "highest": "max(twice / case)"}
    options = {"cases": CASES, "formulas": formulas, "output": worst, "max_evals": 30}
    result = serial(wing, BOX, **options)
    used = [2 * wing(result.x, speed)["stress"] / speed for speed in CASES.values()]
    assert result.outputs["used"].tolist() == np.ravel(used).tolist() and result.fun == np.max(used)
    elements = result.history.ledger.measured([result.row]).elements
    assert elements.max() == result.fun and elements.size == (6 if worst == "max(used)" else 1)
    assert_same(pickle.loads(pickle.dumps(result)), result)


def test_a_fit_joins_the_residuals_of_its_cases():
    data = {"short": np.array([0.0, 1.0]), "long": np.array([0.5, 2.0, 3.0])}
    t = np.concatenate(list(data.values()))
    result = serial(
        lambda x, t: x[0] * t + x[1] - np.sqrt(t),
        BOX,
        paropt.least_squares,
        cases=data,
        width=4,
        max_evals=400,
    )
    line, covariance = np.polyfit(t, np.sqrt(t), 1, cov=True)
    np.testing.assert_allclose(result.residuals, np.polyval(line, t) - np.sqrt(t), atol=1e-6)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_scipys_constraints_are_worked_out_once_for_a_point():
    calls = []
    constraint = {"type": "ineq", "fun": lambda x: calls.append(x) or x[0] - 1}
    result = serial(
        wing, BOX, solver=random_search, **GOAL | {"constraints": constraint}, max_evals=60
    )
    assert len(calls) == 20 and result.outputs["constraints[0]"] == result.x[0] - 1 >= 0


@pytest.mark.parametrize("solver", [*SOLVERS, walkers])
def test_each_solver_has_one_history_on_any_workers(solver):
    options = {"solver": solver, "width": 3, "max_evals": 130, "x0": [0, 0], **GOAL}
    calm = serial(brittle, BOX, **options)
    assert calm.nfev == 3 * len(calm.history) <= 130
    assert_same(serial(brittle, BOX, backend=Shuffled(1), workers=5, **options), calm)


@settings(max_examples=30)
@given(st.integers(0, 99), st.integers(1, 7), st.integers(0, 59), st.booleans())
def test_a_resume_runs_only_the_cases_that_had_not_finished(
    tmp_path_factory, seed, workers, kept, cache
):
    run_dir, calls = tmp_path_factory.mktemp("run"), []

    def objective(x, speed):
        calls.append(paropt.current_evaluation().id)
        return brittle(x, speed)

    def run(**options):
        options |= {"solver": walkers, "seed": seed, "width": 2, "cache": cache, **GOAL}
        return serial(objective, BOX, max_evals=60, x0=[0, 0], accept_changes=True, **options)

    calm = run()
    every = sorted(calls)
    run(backend=Shuffled(seed, 0), workers=workers, run_dir=run_dir)
    stored = [record["id"] for record in cut(run_dir, kept)]
    assert paropt.load(run_dir).nfev == kept
    calls.clear()
    with warnings.catch_warnings(action="error"):
        resumed = run(backend=Shuffled(seed + 1, 0), workers=workers, run_dir=run_dir)
    assert sorted(stored + calls) == every and len(set(every)) == 60
    for result in (resumed, paropt.load(run_dir)):
        assert_same(result, calm)
        assert result.history.errors == calm.history.errors


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kept", [1, 20, 44])
def test_an_asynchronous_run_replays_with_points_that_are_unfinished(tmp_path, kept):
    def run(order):
        options = {"asynchronous": True, "workers": 7, "max_evals": 90, "run_dir": tmp_path}
        return serial(wing, BOX, backend=Shuffled(order), **options, **GOAL)

    run(1)
    stored = cut(tmp_path, kept)
    result = run(2)
    assert result.nfev == 90 == 3 * len(np.unique(result.history.x, axis=0))
    assert {record["point"] for record in stored} <= set(result.history.id)
    assert_same(run(3), result)


def test_unfinished_points_survive_a_new_goal_and_a_smaller_budget(tmp_path):
    def run(**options):
        return serial(wing, BOX, solver=random_search, run_dir=tmp_path, **GOAL | options)

    run(max_evals=30)
    third = cut(tmp_path, 7)[-1]["x"]
    assert run(max_evals=8).nfev == 7
    with pytest.warns(paropt.ParoptWarning, match="goal has changed"):
        result = run(max_evals=15, output="mean(drag)")
    assert (result.nfev, result.history.x[2].tolist()) == (15, third)
    assert len(set(result.history.id)) == 5
    np.testing.assert_array_equal(
        run(max_evals=15, output="mean(drag)").history.x, result.history.x
    )


def test_other_cases_are_another_study(tmp_path):
    def run(cases):
        serial(
            wing,
            BOX,
            solver=random_search,
            run_dir=tmp_path,
            max_evals=6,
            **GOAL | {"cases": cases},
        )

    run(CASES)
    with pytest.raises(paropt.InputError, match=r"objective has changed.*the cases"):
        run(CASES | {"gust": 0.5})
    with pytest.raises(paropt.InputError, match="the cases were cruise, gust, dive and are now a"):
        run({"a": 1.0})
    assert paropt.load(tmp_path).nfev == 6


def test_the_cases_of_a_point_run_side_by_side_each_with_its_own_retries_and_time_out(tmp_path):
    log = CallLog(tmp_path / "calls")

    def objective(x, case):
        evaluation = paropt.current_evaluation()
        log.add(f"{evaluation.id} {evaluation.seed}")
        wait_for(lambda: len(log.entries()) >= 3 and not (x[0] and case == "stuck"))
        if case == "flaky" and log.entries().count(f"{evaluation.id} {evaluation.seed}") == 1:
            raise OSError("the licence server is busy")
        return 1.0

    options = {"cases": ["calm", "flaky", "stuck"], "output": "max(objective)", "workers": 3}
    result = paropt.minimize(objective, [(0, 1)], solver=batches([0]), retries=1, **options)
    assert (result.width, result.nfev, result.failures, result.history.attempts[0]) == (1, 3, 0, 2)
    ids, seeds = zip(*map(str.split, log.entries()), strict=True)
    assert sorted(ids) == ["0", "1", "1", "2"] and len(set(seeds)) == 1

    options["cases"].remove("flaky")
    result = paropt.minimize(objective, [(0, 1)], solver=batches([0, 1]), timeout=1, **options)
    assert result.history.status.tolist() == ["ok", "timeout"]
    assert result.history.errors[1].startswith("In the case 'stuck': The evaluation was stopped")


@pytest.mark.parametrize(
    ("workers", "asynchronous", "width"),
    [(9, False, 3), (8, False, 2), (2, False, 1), (8, True, 3)],
)
def test_the_default_width_fills_the_workers(workers, asynchronous, width):
    result = serial(
        wing,
        BOX,
        backend=Shuffled(0),
        workers=workers,
        asynchronous=asynchronous,
        max_evals=90,
        **GOAL,
    )
    assert (result.width, result.nfev) == (width, 90)


def test_a_failure_names_its_case():
    def objective(x, speed):
        if x[0] == 1 and speed < 1:
            raise ValueError("it broke")
        outputs = {"drag": np.nan if x[0] == 2 and speed < 0 else x[0], "stress": 0}
        return {"drag": 1} if x[0] == 3 and speed == 1 else outputs

    errors = serial(objective, [(0, 3)], solver=batches([0, 1, 2, 3]), **GOAL).history.errors
    assert errors[1].startswith("In the case 'gust':\nTraceback")
    assert errors[1].endswith("it broke\nIt also failed in 'dive'.")
    assert "In the case 'gust', 'drag' is NaN" in errors[2]
    assert "no output 'stress' to limit. The case 'cruise' did not give it" in errors[3]


def test_a_vectorized_call_has_many_points_and_one_case():
    shapes = []

    def objective(x, speed):
        shapes.append((len(x), speed))
        return wing(x, speed)

    options = {"solver": random_search, "width": 5, "max_evals": 30, **GOAL}
    assert_same(serial(objective, BOX, vectorized=True, **options), serial(wing, BOX, **options))
    assert shapes == [(5, speed) for speed in CASES.values()] * 2


def test_ask_and_tell_hands_out_a_trial_for_each_case():
    options = {"seed": 1, "width": 2, "max_evals": 61, "formulas": {"top": "max(drag)"}, **GOAL}
    study = paropt.AskTell(BOX, **options)
    while not study.done:
        for trial in reversed(study.ask()):
            assert CASES[trial.case_name] == trial.case
            study.tell(trial, wing(trial.x, trial.case))
    assert_same(study.result(), serial(wing, BOX, **options))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", ["run", "points.csv"])
def test_a_warm_start_ranks_by_the_outputs_of_the_cases(tmp_path, source):
    options = {"cases": CASES, "output": "drag.gust", "run_dir": tmp_path / "run"}
    earlier = serial(wing, BOX, solver=random_search, max_evals=90, **options)
    with (tmp_path / "points.csv").open("w", newline="") as file:
        write_csv(earlier.history, file)
    goal = {"cases": CASES, "output": "min(drag)", "constraints": {"stress": (None, 0.5)}}
    result = serial(wing, BOX, warm_start=tmp_path / source, max_evals=3, **goal)
    outputs = earlier.history.outputs
    ranks = np.where(outputs["stress"].max(axis=1) <= 0.5, outputs["drag"].min(axis=1), np.inf)
    assert result.x.tolist() == earlier.history.x[ranks.argmin()].tolist() != earlier.x.tolist()


def test_kept_folders_have_a_subfolder_for_each_case_even_after_a_resume(tmp_path):
    names = ["calm", "../up; $(ls)"]
    script = 'printf %s "$0" > name; test "{{x0}} {{case.k}}" != "1.0 2" && echo {{x0}}'
    command = paropt.Command(["sh", "-c", script, "{{case}}"])
    cases = {name: {"k": k} for k, name in enumerate(names, 1)}

    def run():
        options = {"cases": cases, "output": "max(objective)", "run_dir": tmp_path}
        return serial(command, [(0, 3)], solver=batches([3, 1, 2]), **options)

    def written(folder):
        return {path.parent.name: path.read_text() for path in folder.glob("*/name")}

    result, expected = run(), dict(zip(case_folders(names), names, strict=True))
    assert written(tmp_path / "best") == written(tmp_path / "failed" / "1") == expected
    assert result.history.errors[1].endswith(f"kept in {tmp_path / 'failed' / '1'}")
    assert paropt.load(tmp_path).history.errors == result.history.errors
    cut(tmp_path, 5)
    assert run().fun == 2 and written(tmp_path / "best") == expected
    assert {path.name for path in tmp_path.iterdir() if path.is_dir()} == {"best", "failed"}


def test_a_point_that_only_the_goal_fails_says_where_its_folder_is(tmp_path):
    options = {"formulas": {"f": "log(sum(objective))"}, "output": "f", "run_dir": tmp_path}
    serial(
        shell("echo {{case}} {{x0}}"), [(-1, 1)], cases=[1, 2], solver=batches([1, -1]), **options
    )
    assert paropt.load(tmp_path).history.errors[1].endswith(f"kept in {tmp_path / 'failed' / '1'}")


def test_a_failed_points_folder_is_kept_with_no_run_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    options = {"cases": [0, 1], "output": "max(objective)", "solver": batches([0, 1])}
    result = serial(shell("test {{x0}}{{case}} != 1.01 && echo 1"), [(0, 1)], **options)
    kept = Path(result.history.errors[1].rpartition("kept in ")[2])
    assert sorted(path.name for path in kept.iterdir() if path.is_dir()) == ["0", "1"]
    assert list(tmp_path.iterdir()) == [kept.parent.parent]


@given(st.lists(st.text("aA1~./\\: \0", min_size=1, max_size=4) | st.just("CON"), unique=True))
def test_each_case_has_a_folder_of_its_own_inside_the_points(names):
    folders = case_folders(names)
    assert len({folder.casefold() for folder in folders}) == len(names)
    assert all(
        not {*folder} & {*"/\\:\0"} and folder.strip(". ") == folder != "CON" for folder in folders
    )


def test_a_thousand_cases(tmp_path):
    t = np.linspace(0, 1, 1000)
    options = {"cases": t, "output": "max(abs(objective))", "max_evals": 5500, "run_dir": tmp_path}
    result = serial(lambda x, t: x[0] * t - t**2, [(0, 2)], solver=random_search, **options)
    assert result.nfev == 5000 and result.fun == abs(result.x[0] * t - t**2).max()
    assert_same(paropt.load(tmp_path), result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "drag"}, r"mean\(drag\).*max\(drag\).*drag\.cruise"),
        ({"output": "drag.cruse"}, "Did you mean 'drag.cruise'"),
        ({"formulas": {"f": "drag.gast"}}, "no case 'gast'. Did you mean 'gust'"),
        (
            {"formulas": {"f": "case.w"}, "cases": {"a": {"w": 1}, "b": {}}},
            "missing from the case 'b'",
        ),
        ({"formulas": ["max(drag)"]}, "Give a dict from a name to a formula"),
        ({"bounds": {"case": (0, 1)}}, "variable 'case' clashes with the cases"),
        ({"bounds": {"gust": (0, 1)}}, "variable 'gust' clashes with a case"),
        ({"bounds": {"v": (0, 1)}, "cases": [{"v": 1}]}, "'v' clashes with a field"),
        ({"output": "max(drag.gsut, 0)"}, "no case 'gsut'. Did you mean 'gust'"),
        ({"output": "sum(case.w*drag)"}, "No case has the field 'w'"),
        ({"objective": lambda x, v: {"x0": v, "stress": 0}, "output": "max(x0)"}, "both a var"),
        ({"cases": {1.0, 2.0}}, "cases is a set"),
        ({"cases": []}, "no case"),
        ({"cases": "conditions.csv"}, "cases is a str"),
        ({"cases": {1: 0, "1": 0}}, "the name '1'"),
        ({"max_evals": 2}, "one point takes 3 evaluations"),
        ({"gradient": wing}, "gradient cannot be used with cases"),
        (
            {
                "objective": shell("echo {{x0}} {{x1}} {{case.v}}"),
                "cases": {"a": {"v": 1}, "b": {}},
            },
            "'v' is missing from the case 'b'",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The field")
def test_bad_input(options, message):
    with pytest.raises(paropt.ParoptError, match=message):
        serial(**{"objective": wing, "bounds": BOX, **GOAL, **options})


Load = dataclasses.make_dataclass("Load", ["w"])
Row = collections.namedtuple("Row", "w")
Season = enum.Enum("Season", "cold hot")


def at_start(objective, **options):
    return serial(objective, [(0, 2)], solver=batches([1]), **options)


@pytest.mark.parametrize(
    ("cases", "names"),
    [
        ([Load(1), Load(3)], ("0", "1")),
        ((Row(w) for w in (1, 3)), ("0", "1")),
        ({"a": {"w": 1}, "b": {"w": 3}}.values(), ("0", "1")),
        (pd.DataFrame({"w": [1, 3]}, index=["a", "b"]), ("a", "b")),
        ({Season.cold: {"w": 1}, Season.hot: {"w": 3}}, ("cold", "hot")),
    ],
)
def test_cases_come_in_the_usual_containers(cases, names):
    result = at_start(lambda x, case: 2.0, cases=cases, output="sum(case.w*objective)")
    assert (result.fun, result.goal.cases.names) == (8, names)


@pytest.mark.parametrize(("output", "fun"), [("2*d.a+d.b", 5), ("u.b[1]", -3), ("L/D.b", 30)])
def test_an_output_over_single_cases_needs_no_spaces(output, fun):
    def objective(x, v):
        return {"d": v, "u": [v, -v], "L/D": 10 * v}

    assert at_start(objective, cases={"a": 1, "b": 3}, output=output).fun == fun


def test_a_formula_may_use_a_variable_that_an_output_echoes():
    assert at_start(lambda x, v: {"x0": x[0], "d": v}, cases=[1, 3], output="max(d) + x0").fun == 4


def test_an_objective_cannot_change_its_case():
    study = {"cases": [{"v": 1}, {"v": 2}], "output": "max(objective)"}
    result = serial(lambda x, case: case.pop("v"), [(0, 2)], solver=batches([0, 1]), **study)
    assert result.history.fun.tolist() == [2, 2]


def test_a_field_that_one_case_lacks_gets_a_warning():
    cases = {"a": {"grid": [1, 2]}, "b": {}}
    with pytest.warns(paropt.ParoptWarning, match="'grid' is missing from the case 'b'"):
        at_start(lambda x, case: 1.0, cases=cases, output="max(objective)")
