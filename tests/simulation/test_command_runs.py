"""A Command as the objective of a run."""

import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from core_helpers import CallLog, batches, is_alive, random_search, wait_for
from studies import shell, start_paropt, write

import paropt
from paropt import Command, Output

pytestmark = pytest.mark.usefixtures("own_folders")

# Its ranks leave the session, close what they inherited and ignore SIGTERM.
LAUNCHER = """\
import os, signal, subprocess, sys, time
log, mode = sys.argv[1:]
signal.signal(signal.SIGTERM, signal.SIG_IGN)
quiet = {} if mode == "exit" else {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
middle = ["sh", "-c", 'sleep 600 & echo $! >> "$0"', log]
subprocess.run(middle, start_new_session=True, **quiet)
with open(log, "a") as file:
    print(os.getpid(), file=file)
print('meshing, 1.0')
time.sleep(0 if mode == "exit" else 600)
"""


def run(command, bounds=None, **options):
    defaults = {"solver": random_search, "backend": "serial", "seed": 1, "width": 4, "max_evals": 8}
    return paropt.minimize(command, bounds or {"x": (0, 1)}, **defaults | options)


def launcher(mode):
    Path("launcher.py").write_text(LAUNCHER)
    log = CallLog(Path("pids").absolute())
    return [sys.executable, "-S", "launcher.py", str(log.path), mode], log


def test_workers_share_no_folder_and_the_best_and_failed_ones_are_kept():
    Path("in.dat").write_text("{{x}} {{n}} {{evaluation.id}} {{evaluation.seed}}\n")
    script = """test ! -e used || exit 9; touch used; sleep 0.02; read x n id seed < in.dat
                test $n != 3 || exit 3; echo x = $x id = $id seed = $seed"""
    outputs = {name: Output(after=f"{name} =") for name in ("x", "id", "seed")}
    command = shell(script, templates=["in.dat"], outputs=outputs)
    bounds, options = {"x": (0, 1), "n": paropt.Integer(1, 3)}, {"output": "x", "max_evals": 16}
    result = run(command, bounds, backend="processes", workers=4, run_dir="run", **options)
    history, failed = result.history, result.history.x[:, 1] == 3
    assert failed.any() and list(history.status) == ["error" if f else "ok" for f in failed]
    np.testing.assert_array_equal(history.fun[~failed], history.x[~failed, 0])
    assert Path("run/best/in.dat").read_text().startswith(f"{result.fun!r} ")
    assert sorted(map(int, os.listdir("run/failed"))) == sorted(history.id[failed])
    for index, error in history.errors.items():
        assert error.startswith("sh exited with code 3.")
        assert error.endswith(str(Path("run/failed", str(history.id[index])).absolute()))
    assert not Path("run/points").exists()

    def identity(p):
        return {"x": p["x"], **vars(paropt.current_evaluation())}

    expected = run(identity, bounds, **options).history.outputs
    for name in ("id", "seed"):
        np.testing.assert_array_equal(history.outputs[name][~failed], expected[name][~failed])


def test_every_folder_is_kept_on_request():
    result = run(Command("echo {{x0}}", keep_folders=True), [(0, 1)], run_dir="run")
    for id, value in zip(result.history.id, result.history.fun, strict=True):
        assert float(Path(f"run/points/{id}/paropt.stdout").read_text()) == value


def test_a_function_may_call_commands():
    echo = Command("echo {{y}}")
    result = run(lambda p: echo({"y": p["x"]}) + echo({"y": 1}), run_dir="run")
    assert result.fun == result.params["x"] + 1
    assert float(Path("run/best/paropt.stdout").read_text()) == result.params["x"]


def test_nan_and_a_value_too_wide_fail_their_points_only():
    command = shell("case {{x:3.0f}} in 2) echo NaN;; *) echo {{x}};; esac")
    history = run(command, {"x": (0, 1e4)}, solver=batches([1, 2, 5000, 3])).history
    assert list(history.status) == ["ok", "error", "error", "ok"]
    assert "'NaN' is not a finite number" in history.errors[1]
    assert "5000 is too wide" in history.errors[2]


def test_slips_are_told_before_the_run():
    Path("in.cir").write_text("title\nR1 a b {{R_1}}\n")
    with pytest.raises(paropt.InputError, match=r"\{\{R_1\}\} in in.cir, line 2.*mean 'R1'"):
        run(Command("cat in.cir", templates=["in.cir"]), {"R1": (0, 1)})
    with pytest.raises(paropt.InputError, match=r"Did you mean 'evaluation\.seed'"):
        run(Command("echo {{seed}} {{x}}"))
    with pytest.warns(paropt.ParoptWarning, match="variable 'y' is used nowhere"):
        run(Command("echo {{x}}"), {"x": (0, 1), "y": (0, 1)}, max_evals=1)
    with (
        pytest.warns(paropt.ParoptWarning, match="'ehco' was not found.*'echo'"),
        pytest.raises(paropt.ObjectiveError, match="'ehco' was not found"),
    ):
        run(Command("ehco {{x}}"))


def test_a_run_resumes_from_another_folder_but_not_with_other_files(tmp_path):
    def study(folder, **changes):
        options = {"templates": [folder / "in.dat"], "env": {"HERE": folder}}
        return Command([shutil.which("cat"), "in.dat"], **options | changes)

    one, other = tmp_path / "one", tmp_path / "other"
    for folder in (one, other):
        write(folder, in_dat="{{x}}")
    run(study(one), run_dir="run")
    assert run(study(other), run_dir="run", max_evals=12).nfev == 12
    for changes, name in [
        ({"files": [one / "model.py"]}, "the list of templates and files"),
        ({"outputs": {"f": Output()}}, "the outputs"),
        ({"env": {"MESH": "fine"}}, "env"),
        ({"postprocess": lambda outputs, folder: 1}, "the code of <lambda>"),
    ]:
        with pytest.raises(paropt.InputError, match=name):
            run(study(other, **changes), run_dir="run")
    (other / "in.dat").write_text("-{{x}}")
    with pytest.raises(paropt.InputError, match=r"the file in\.dat"):
        run(study(other), run_dir="run")


@pytest.mark.parametrize(
    ("backend", "mode", "status"),
    [("serial", "hang", "timeout"), ("processes", "hang", "timeout"), ("serial", "exit", "ok")],
)
def test_a_launchers_ranks_are_gone_before_the_next_point(backend, mode, status):
    words, log = launcher(mode)
    command = Command(words, files=["launcher.py"])

    def objective(p):
        return command(p) if p["x"] == 0 else 10.0 + sum(map(is_alive, log.entries()))

    options = {"timeout": 2 if mode == "hang" else None, "workers": 1, "backend": backend}
    history = run(objective, solver=batches([0], [1]), **options).history
    assert list(history.status) == [status, "ok"]
    assert len(log.entries()) == 2 and history.fun[1] == 10
    assert mode == "exit" or "standard output:\n    meshing, 1.0\n" in history.errors[0]


@pytest.mark.parametrize(
    ("backend", "victim", "blow"),
    [
        ("serial", "driver", signal.SIGINT),
        ("serial", "driver", signal.SIGKILL),
        ("processes", "driver", signal.SIGINT),
        ("processes", "driver", signal.SIGKILL),
        ("processes", "worker", signal.SIGKILL),
    ],
)
def test_no_rank_outlives_a_signal(tmp_path, backend, victim, blow):
    words, log = launcher("hang")
    study = f"""\
        [objective]
        command = {words}
        files = ["launcher.py"]
        env = {{ X = "{{{{x}}}}" }}
        [variables]
        x = [0, 1]
        """
    arguments = ("run", write(tmp_path, study_toml=study), "--backend", backend, "--max-evals", "1")
    with start_paropt(*arguments) as driver:
        wait_for(lambda: len(log.entries()) == 2)
        os.kill(
            driver.pid if victim == "driver" else psutil.Process(int(log.entries()[1])).ppid(), blow
        )
        driver.communicate()
    assert driver.returncode == (1 if victim == "worker" else 130 if blow == 2 else -blow)
    wait_for(lambda: not any(map(is_alive, log.entries())))
