"""paropt removes nothing that it did not make, and leaves nothing locked."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from core_helpers import batches, serial, wait_for

import paropt
from paropt.journal import kept_folders, run_folder
from paropt.journal.records import seal, unseal

SCRIPT = "echo {{x0}} > in; echo f = {{x0}}; echo g = -{{x0}}; test {{x0}} != 9.0"
OUTPUTS = {name: paropt.Output(after=name) for name in "fg"}


def run(folder, *values, **options):
    command = paropt.Command(["sh", "-c", SCRIPT], outputs=OUTPUTS)
    options = {"output": "f", "solver": batches(values), **options}
    return serial(command, [(0, 9)], run_dir=folder, **options)


def inputs(folder):
    return {str(p.parent.relative_to(folder)): float(p.read_text()) for p in folder.rglob("in")}


def test_the_users_own_folders_outlast_a_run_and_a_fresh_start(tmp_path):
    own = [tmp_path / name / "notes" for name in ("best", "failed/1", "points", "front/0")]
    for path in own:
        path.parent.mkdir(parents=True)
        path.write_text("mine")
    for fresh in (False, True):
        with pytest.warns(paropt.ParoptWarning, match="is not paropt's"):
            run(tmp_path, 3, 9, 2, fresh=fresh)
    assert [path.read_text() for path in own] == ["mine"] * 4
    kept = {"paropt-best": 2, "failed/1-1": 9}
    assert inputs(tmp_path) == kept | {f"earlier-1/{name}": x for name, x in kept.items()}


def test_a_best_folder_that_the_user_has_added_to_is_moved_and_not_removed(tmp_path):
    run(tmp_path, 5, 4, 3, 2, max_evals=2)
    (tmp_path / "best" / "plot.png").write_text("mine")
    run(tmp_path, 5, 4, 3, 2, max_evals=4)
    assert inputs(tmp_path) == {"best": 2, "points/1": 4}
    assert (tmp_path / "points/1/plot.png").read_text() == "mine"


def test_after_a_change_of_the_goal_no_other_point_passes_for_the_best(tmp_path):
    run(tmp_path, 5, 4)
    with pytest.warns(paropt.ParoptWarning, match="ranked again"):
        assert run(tmp_path, 5, 4, output="g").x[0] == 5
    assert inputs(tmp_path) == {"points/1": 4}


def test_the_folders_of_a_front_are_kept_up_to_a_number(tmp_path, monkeypatch):
    monkeypatch.setattr(kept_folders, "FRONT_CAP", 3)
    script = "echo {{x0}} > in; echo f = {{x0}}; echo g = {{x1}}"
    command = paropt.Command(["sh", "-c", script], outputs=OUTPUTS)

    class Listed(paropt.protocol.Solver):
        finds_fronts = True

        def search(self, problem, rng):
            yield [[5, 5], [6, 6], [7, 3], [4, 4], [2, 8], [8, 1]]

    serial(command, [(0, 9)] * 2, solver=Listed(), output=["f", "g"], run_dir=tmp_path)
    assert inputs(tmp_path) == {"best": 2, "front/2": 7, "front/3": 4, "front/4": 2}


def test_the_umask_decides_the_mode(tmp_path):
    earlier = os.umask(0o002)
    try:
        run(tmp_path, 3, 9)
    finally:
        os.umask(earlier)
    assert [(tmp_path / name).stat().st_mode & 0o777 for name in ("best", "failed/1")] == [
        0o775
    ] * 2


NO_FLOCK = """if True:
    import errno, fcntl, os, sys, time, paropt
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")
    fcntl.flock = flock
    def objective(x):
        time.sleep(99 * (paropt.current_evaluation().id == int(os.environ["HANG"])))
        return x[0]
    print(paropt.minimize(objective, [(0, 1)], backend="serial", max_evals=5, run_dir="run").nfev)
"""


def test_without_flock_a_live_driver_holds_the_folder_and_a_killed_one_does_not(tmp_path):
    def start(hang):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        environment = {**os.environ, "HANG": str(hang)}
        return subprocess.Popen(
            [sys.executable, "-c", NO_FLOCK], cwd=tmp_path, env=environment, **pipes
        )

    journal = tmp_path / "run" / "journal.jsonl"
    with start(2) as first:
        try:
            wait_for(lambda: journal.exists() and journal.read_text().count('"evaluation"') == 2)
            assert paropt.load(journal).status == "running"
            assert "another driver is running it" in start(-1).communicate()[0]
        finally:
            first.kill()
    assert paropt.load(journal).status == "interrupted"
    assert start(-1).communicate()[0].split()[-1] == "5"


def test_brief_holders_wait_for_each_other_but_not_for_a_driver(tmp_path):
    def copy():
        with run_folder.locked(tmp_path, briefly=True):
            pass

    with ThreadPoolExecutor() as pool:
        with run_folder.locked(tmp_path / "driven"), run_folder.locked(tmp_path, briefly=True):
            waiting = pool.submit(copy)
            # Two refusals take longer than one, so a copy that did not wait would have failed.
            for _ in range(2):
                with pytest.raises(paropt.InputError, match="another driver"):
                    run_folder.locked(tmp_path / "driven", briefly=True).__enter__()
            assert not waiting.done()
        waiting.result()


def test_a_lease_from_another_machine_lapses_unless_it_is_renewed(tmp_path, monkeypatch):
    path = tmp_path / "lease"
    path.write_text(json.dumps({"host": "elsewhere", "process": [os.getpid(), 0]}))
    with monkeypatch.context() as patch:
        patch.setattr(time, "sleep", lambda _: os.utime(path, (time.time() + 1,) * 2))
        with pytest.raises(FileExistsError), run_folder.leased(path):
            pass
    os.utime(path, (time.time() - run_folder.TERM + 0.1,) * 2)
    with run_folder.leased(path):
        assert run_folder.is_held(path)
    assert not path.exists()


def test_a_format_1_run_whose_inputs_may_have_been_cut_short_warns(tmp_path):
    run(tmp_path, 8.248211337110985e-05, 0.12345678901234566, 1e-5)
    journal = tmp_path / "journal.jsonl"
    records = [unseal(line) for line in journal.read_bytes().splitlines()]
    older = {"version": 1, "output": "f", "maximize": False}
    journal.write_bytes(b"".join(seal(r | older if "goal" in r else r) for r in records))
    with pytest.warns(paropt.ParoptWarning, match="over 20 characters for 1 of the stored"):
        run(tmp_path, 8.248211337110985e-05, 0.12345678901234566, 1e-5, accept_changes=True)
