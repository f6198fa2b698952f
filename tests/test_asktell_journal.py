"""An ``AskTell`` that lasts, and that takes corrections and points of the user's own."""

import csv
import json
import math
import random
import subprocess
import sys
import time

import numpy as np
import pytest
from asking import drive, nested_forks
from core_helpers import assert_same
from everyday import bowl, command, scatter

import paropt

BOX = {"a": (-1, 1), "b": (0, 2)}
CASES = {"low": 1.0, "high": 2.0}


def watcher(seen):
    """A solver that notes the earlier points of each of its starts."""

    def watching(problem, rng):
        known = problem.earlier
        seen.append(
            known and sorted(zip(known.measured.values, known.points.tolist(), strict=True))
        )
        yield from scatter(problem, rng)

    return watching


def answer(study, trials):
    for trial in trials:
        study.tell(trial, bowl(trial.x))


@pytest.mark.parametrize("solver", ["auto", nested_forks])
def test_a_study_that_is_opened_anew_for_each_step_has_the_history_of_one_that_is_not(
    solver, tmp_path
):
    options = {"solver": solver, "seed": 2, "width": 4, "max_evals": 22}
    pending, shuffler = [], random.Random(0)
    while not (study := paropt.AskTell(BOX, run_dir=tmp_path, **options)).done:
        assert [(t.id, t.params) for t in study.pending] == pending
        study.ask(shuffler.choice([None, 1]))
        answer(study, shuffler.sample(study.pending, -(-len(study.pending) // 2)))
        pending = [(t.id, t.params) for t in study.pending]
    assert_same(study.result(), drive(paropt.AskTell(BOX, **options), bowl))
    assert_same(paropt.load(tmp_path), study.result())


def test_added_moved_and_retracted_points_reach_the_solver_and_the_folder(tmp_path):
    seen = []
    options = {"solver": watcher(seen), "width": 2, "run_dir": tmp_path / "run"}
    study = paropt.AskTell(BOX, **options)
    old = study.add({"a": 0.5, "b": 1}, 7)
    wrong, moved = study.ask()
    study.tell(wrong, -100)
    study.retract(wrong)
    assert study.ask() == [] and study.pending == [moved]
    study = paropt.AskTell(BOX, **options)
    study.tell(moved.id, 5, params={"a": 0.25})
    right = study.add(wrong.params, 6)
    study = paropt.AskTell(BOX, **options)
    later = study.ask()
    points = [[0.25, moved.params["b"]], wrong.x.tolist(), [0.5, 1]]
    assert seen[0] == [(7, [0.5, 1])] and seen[-1] == list(zip([5, 6, 7], points, strict=True))
    assert len({old, wrong.id, moved.id, right, *(trial.id for trial in later)}) == 6
    for result in (study.result(), paropt.load(tmp_path / "run")):
        assert (result.fun, result.nfev, result.repeatable) == (5, 3, False)
    command("export", tmp_path / "run", "-o", tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8-sig") as file:
        assert [float(row["fun"]) for row in csv.DictReader(file)] == [7, 5, 6]


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("cases", [None, CASES])
@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_calls_keeps_exactly_the_accepted_values(
    seed, cases, asynchronous, tmp_path
):
    solver = nested_forks if seed == 0 and not asynchronous else scatter
    options = {"solver": solver, "width": 3, "cases": cases, "asynchronous": asynchronous}
    options |= {"run_dir": tmp_path if seed < 2 else None, "seed": 1}
    options |= {"formulas": {"total": "sum(f)"}, "output": "total"} if cases else {"output": "f"}
    study, shuffler, told = paropt.AskTell(BOX, **options), random.Random(seed), {}
    for value in range(1, 61):
        action, pending = shuffler.random(), study.pending
        if action < 0.08 and options["run_dir"]:
            study = paropt.AskTell(BOX, **options)
            assert [trial.id for trial in study.pending] == [trial.id for trial in pending]
        elif action < 0.16:
            outputs = {"high": {"f": value}} if cases else {"f": value}
            told[study.add([shuffler.random(), 1], outputs)] = value
        elif action < 0.24 and told:
            id = shuffler.choice(sorted(told))
            study.retract(id)
            del told[id]
        elif action < 0.45 or not pending:
            trials = study.ask(shuffler.choice([None, 2]))
            assert trials or pending, "The study neither asks nor waits."
            assert not {t.id for t in trials} & {*told, *(t.id for t in pending)}
        else:
            trial = shuffler.choice(pending)
            moves = action > 0.85 and not cases
            study.tell(trial, {"f": value}, params={"b": shuffler.random()} if moves else None)
            told[trial.id] = value
        assert study.result().nfev == len(told)
    if options["run_dir"]:
        assert paropt.load(tmp_path).nfev == len(told)
    if not cases:
        history = study.result().history
        assert dict(zip(history.id, history.fun, strict=True)) == told


@pytest.mark.parametrize(
    ("params", "value", "message"),
    [
        ({"a": 1.5, "b": 1}, 1, "'a', 1.5, is outside its bounds"),
        ({"a": 0}, 1, "lacks the variable 'b'"),
        ({"a": 0, "B": 1}, 1, "'B', which is no variable. Did you mean 'b'"),
        ({"a": math.nan, "b": 1}, 1, "'a' is nan"),
        ([0, 1, 2], 1, "3 values for 2 variables"),
        ({"a": 0, "b": 1}, "high", "Return one real number|str"),
    ],
)
def test_a_bad_point_is_refused_and_nothing_is_recorded(params, value, message, tmp_path):
    study = paropt.AskTell(BOX, run_dir=tmp_path)
    [trial] = study.ask()
    journal = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(paropt.ParoptError, match=message):
        study.add(params, value)
    if "lacks" not in message:
        with pytest.raises(paropt.ParoptError, match=message):
            study.tell(trial, value, params=params)
    with pytest.raises(paropt.InputError, match="still pending"):
        study.retract(trial)
    assert (tmp_path / "journal.jsonl").read_bytes() == journal and study.pending == [trial]


def test_nan_is_a_failure_where_outputs_have_names(tmp_path):
    study = paropt.AskTell(BOX, output="f", constraints={"g": (0, 1)}, run_dir=tmp_path)
    study.tell(study.ask()[0], math.nan)
    study.add([0, 0], math.nan)
    stored = paropt.load(tmp_path)
    assert (stored.failures, stored.repeatable) == (2, False)


def test_a_trial_of_another_study_is_refused():
    studies = [paropt.AskTell(BOX, solver=scatter, seed=seed) for seed in (1, 2)]
    [foreign], [own] = (study.ask() for study in studies)
    with pytest.raises(paropt.InputError, match="another study"):
        studies[1].tell(foreign, 1)
    assert studies[1].pending == [own]


def test_retracting_the_value_that_met_the_target_lets_the_study_go_on(tmp_path):
    study = paropt.AskTell(BOX, solver=scatter, target=0, run_dir=tmp_path)
    [trial] = study.ask()
    study.tell(trial, -5)
    assert study.done and paropt.load(tmp_path).status == "target"
    study.retract(trial.id)
    assert not study.done and study.ask() and paropt.load(tmp_path).status == "running"


def test_the_cases_of_a_point_move_together_and_an_added_point_is_retracted_whole():
    options = {"cases": CASES, "formulas": {"total": "sum(f)"}, "output": "total"}
    study = paropt.AskTell(BOX, solver=scatter, **options)
    low, high = study.ask()
    study.tell(low, {"f": 1}, params={"a": 0.5})
    with pytest.raises(paropt.InputError, match="share their settings"):
        study.tell(high, {"f": 2})
    study.tell(high, {"f": 2}, params={"a": 0.5})
    added = study.add([0, 0], [{"f": 1}, {"f": 1}])
    assert study.result().history.fun.tolist() == [3, 2]
    study.retract(added)
    study.retract(high)
    [again] = study.ask(1)
    assert (again.id, again.case_name, again.params["a"]) == (high.id, "high", 0.5)
    study.tell(again, {"f": 4})
    assert (study.result().fun, study.result().nfev) == (5, 2)


def test_a_point_that_the_rig_cannot_set_is_not_asked_for_twice():
    def stubborn(problem, rng):
        yield [0.33, 1]
        yield [0.77, 1]

    study = paropt.AskTell(BOX, solver=stubborn)
    while trials := study.ask():
        study.tell(trials[0], 1.0, params=trials[0].x.round(1))
    assert study.result().history.x.tolist() == [[0.3, 1], [0.8, 1]]


def test_auto_takes_steps_that_a_rig_with_coarse_dials_can_tell_apart():
    study = paropt.AskTell(
        BOX, output="f", constraints={"g": (None, 2)}, width=4, max_evals=28, seed=0
    )
    while trials := study.ask():
        for trial in trials:
            a, b = x = trial.x.round(2)
            study.tell(trial, {"f": (a - 0.6) ** 2 + (a - b) ** 2, "g": a + b}, params=x)
    assert study.result().x == pytest.approx([0.6, 0.6], abs=0.011)


@pytest.mark.parametrize("log", [False, True])
def test_a_noisy_rig_with_a_dial_is_confirmed_and_repeats_a_retracted_run(log, tmp_path):
    def run_out(study):
        while not study.done:
            for trial in study.ask():
                used = round(trial.x[0], 1)
                study.tell(trial, (used - 3.03) ** 2 + rng.normal(0, 0.1), params=[used])
        return study.result()

    rng, options = np.random.default_rng(0), {"noisy": True, "width": 4, "max_evals": 28}
    with paropt.AskTell([paropt.Real(1, 5, log)], run_dir=tmp_path, seed=1, **options) as study:
        first = run_out(study)
        assert first.replicates == 8 and first.x == pytest.approx(3, abs=0.5)
        study.retract(int(first.history.id[-3]))
        assert study.result().replicates == 0
        second = run_out(study)
    assert (second.replicates, second.nfev, second.x) == (8, 28, first.x)
    assert second.fun == pytest.approx(second.history.fun[-8:].mean()) and second.fun != first.fun
    assert paropt.load(tmp_path).fun == second.fun


def test_the_time_between_a_users_batches_is_not_blamed_on_workers(monkeypatch):
    study = paropt.AskTell(BOX, solver=scatter, width=2)
    answer(study, study.ask())
    tomorrow = time.time() + 86_400
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    study.retract(study.add([0, 1], 1.0))
    answer(study, study.ask())
    assert not any("idle" in text for text in study.result().warnings)


@pytest.mark.parametrize("width", [1, 4, 16])
def test_the_users_start_is_still_tried_after_an_add(width):
    study = paropt.AskTell(BOX, x0=[-0.9, 1.9], width=width, cache=False, seed=0)
    study.add([0.3, 0.4], bowl([0.3, 0.4]))
    assert [trial.x.tolist() for trial in study.ask()].count([-0.9, 1.9]) == 1


def test_a_warm_start_is_still_tried_after_an_add(tmp_path):
    (tmp_path / "points.csv").write_text("a,b\n0.5,1\n")
    study = paropt.AskTell(BOX, warm_start=tmp_path / "points.csv")
    study.add([0, 0], 3)
    assert study.ask()[0].x.tolist() == [0.5, 1]


RIG = """
import json, sys, paropt
study = paropt.AskTell({"a": (-1, 1), "b": (0, 2)}, solver="cmaes", width=3, run_dir=sys.argv[1])
def say(*words):
    print(json.dumps(words), flush=True)
say("open")
while True:
    for trial in study.pending or study.ask():
        if trial.id % 7 == 3:
            study.tell(trial, 1e6, params={"b": 1})
            study.retract(trial)
            say("gone", trial.id)
            say("kept", study.add(trial.x, trial.id), trial.id)
        else:
            study.tell(trial, trial.id)
            say("kept", trial.id, trial.id)
"""


def kill_and_check(folder, delays):
    """Each process is killed so many seconds after it has opened the study."""
    said = []
    for delay in delays:
        with subprocess.Popen([sys.executable, "-c", RIG, folder], stdout=subprocess.PIPE) as rig:
            try:
                assert rig.stdout.readline()
                if delay is None:
                    with pytest.raises(paropt.InputError, match="locked"):
                        paropt.AskTell(BOX, solver="cmaes", width=3, run_dir=folder)
                time.sleep(delay or 0)
            finally:
                rig.kill()
            said += [json.loads(line) for line in rig.stdout if line.endswith(b"\n")]
        history = paropt.load(folder).history
        stored = dict(zip(history.id, history.fun, strict=True))
        assert len(stored) == len(history)
        for word, id, *value in said:
            assert stored.get(id) == (value[0] if word == "kept" else None)
    return said


def test_a_kill_loses_no_accepted_value_and_a_second_process_is_refused(tmp_path):
    assert kill_and_check(tmp_path, [0.02, 0.05, None])


def test_a_journal_that_is_cut_at_any_record_opens_and_goes_on(tmp_path):
    options = {"solver": scatter, "width": 2, "seed": 0}
    with paropt.AskTell(BOX, run_dir=tmp_path, **options) as study:
        first, second = study.ask()
        study.tell(first, 1, params={"a": 0})
        study.retract(study.add([1, 1], 2))
        study.tell(second, 3)
    with pytest.raises(paropt.InputError, match="closed"):
        study.ask()
    lines = (tmp_path / "journal.jsonl").read_bytes().splitlines(keepends=True)
    for count in range(1, len(lines)):
        (tmp_path / "journal.jsonl").write_bytes(b"".join(lines[:count]) + lines[count][:30])
        with paropt.AskTell(BOX, run_dir=tmp_path, **options) as study:
            answer(study, study.pending)
            answer(study, trials := study.ask())
            assert trials and np.unique(study.result().history.id).size == study.result().nfev
