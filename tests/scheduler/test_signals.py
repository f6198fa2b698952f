"""Real drivers, hit by real signals."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest
from core_helpers import CallLog, assert_same, bearers, sphere, wait_for
from shuffled import Shuffled

import paropt
from paropt.scheduler import signals

STUDY = {"solver": "gcdvsbi", "seed": 1, "width": 4, "max_evals": 30}

# No __main__ guard. Point 17 starts a daemon and blocks for as long as the file `block` exists.
DRIVER = f"""
import os, subprocess, sys, time, paropt

def objective(x):
    number = paropt.current_evaluation().id
    with open("calls", "a") as calls:
        print(number, file=calls)
    if number == 17 and os.path.exists("block"):
        if sys.argv[1:2] != ["serial"]:
            subprocess.run("(trap '' TERM INT; sleep 3600) &", shell=True, start_new_session=True)
        open("blocked", "w").close()
        while True:
            try:
                time.sleep(3600)
            except KeyboardInterrupt:
                if not os.path.exists("deaf"):
                    raise
                os.remove("deaf")
    return float(((x - 0.3) ** 2).sum())

result = paropt.minimize(
    objective, [(-1, 1)] * 3, **{STUDY},
    backend=sys.argv[1], workers=int(sys.argv[2]), run_dir="run",
)
print(result.status, result.fun == result.history.fun.min())
"""


@contextlib.contextmanager
def driver(folder, backend, workers=2, block=True, script=DRIVER):
    (folder / "driver.py").write_text(script)
    (folder / "blocked").unlink(missing_ok=True)
    (folder / "block").touch() if block else (folder / "block").unlink()
    with subprocess.Popen(
        [sys.executable, "driver.py", backend, str(workers)],
        cwd=folder,
        env={**os.environ, "SIGNAL_TEST": str(folder)},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            if block:
                wait_for((folder / "blocked").exists)
            yield process
        finally:
            process.kill()
    wait_for(lambda: not bearers("SIGNAL_TEST", str(folder)))


def finish(folder, backend):
    stored, calls = set(paropt.load(folder / "run").history.id), CallLog(folder / "calls")
    before = len(calls.entries())
    with driver(folder, backend, workers=3, block=False) as process:
        assert process.communicate()[0] == "max_evals True\n"
    assert stored.isdisjoint(map(int, calls.entries()[before:]))
    straight = paropt.minimize(sphere, [(-1, 1)] * 3, backend="serial", **STUDY)
    assert_same(paropt.load(folder / "run"), straight)


@pytest.mark.parametrize(
    ("backend", "number"),
    [
        ("serial", signal.SIGINT),
        ("serial", signal.SIGTERM),
        ("processes", signal.SIGINT),
        ("processes", signal.SIGTERM),
        pytest.param("ray", signal.SIGINT, marks=[pytest.mark.ray, pytest.mark.slow]),
        pytest.param("ray", signal.SIGTERM, marks=pytest.mark.ray),
    ],
)
def test_a_signal_ends_in_a_resumable_run(backend, number, tmp_path):
    with driver(tmp_path, backend) as process:
        os.killpg(process.pid, number)  # as a terminal does
        assert process.communicate()[0] == "interrupted True\n"
    stored = paropt.load(tmp_path / "run")
    assert (stored.status, stored.failures) == ("interrupted", 0)
    finish(tmp_path, "serial")


def test_a_batch_system_signals_every_process(tmp_path):
    with driver(tmp_path, "processes") as process:
        for member in reversed(bearers("SIGNAL_TEST", str(tmp_path))):
            with contextlib.suppress(ProcessLookupError):
                os.kill(member.pid, signal.SIGTERM)
        assert process.communicate()[0] == "interrupted True\n"
    finish(tmp_path, "serial")


# The solver's third step is a C call that holds the GIL, and that no signal ends.
STUCK = """
import ctypes, os, sys, paropt

def solver(problem, rng):
    for _ in range(2):
        yield rng.uniform(0, 1, (2, 1))
    if os.fork() == 0:  # its signals are not the driver's
        os.kill(os.getpid(), 2)
        os._exit(0)
    os.wait()
    libc, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(128)
    libc.pthread_mutex_lock(mutex)
    open("blocked", "w").close()
    libc.pthread_mutex_lock(mutex)

paropt.minimize(lambda x: x[0], [(0, 1)], solver=solver, workers=1, run_dir="run")
"""


def deliver(process, number):
    """Two signals of one kind would merge while the first is pending."""
    process.send_signal(number)
    wait_for(lambda: "ShdPnd:\t0000000000000000" in Path(f"/proc/{process.pid}/status").read_text())


@pytest.mark.parametrize("first", [signal.SIGINT, signal.SIGTERM])
def test_a_second_ctrl_c_ends_a_driver_that_is_stuck_in_compiled_code(first, tmp_path):
    with driver(tmp_path, "processes", script=STUCK) as process:
        deliver(process, first)
        deliver(process, signal.SIGINT)
        assert process.wait(90) == -signal.SIGKILL
    assert paropt.load(tmp_path / "run").nfev == 4


@pytest.mark.parametrize("is_interactive", [False, True])
def test_only_a_script_has_a_watchdog_and_only_during_the_run(is_interactive, monkeypatch):
    def watchdogs(_):
        children = [child for child in psutil.Process().children() if child.status() != "zombie"]
        return sum("paropt-watchdog" in child.cmdline() for child in children)

    if is_interactive:
        monkeypatch.setattr(sys, "ps1", "In : ", raising=False)  # as IPython's kernel does
    result = paropt.minimize(watchdogs, [(0, 1)], backend="serial", max_evals=1)
    assert (result.fun, watchdogs(0), signal.set_wakeup_fd(-1)) == (not is_interactive, 0, -1)


def test_a_child_that_compiled_code_has_forked_does_not_hold_up_the_end_of_the_run():
    def objective(x):
        libc = ctypes.PyDLL(None)
        if (pid := libc.fork()) == 0:
            libc.sleep(60)
            os._exit(0)
        return pid

    pid = int(paropt.minimize(objective, [(0, 1)], backend="serial", max_evals=1).fun)
    os.kill(pid, signal.SIGKILL)
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL  # it had not ended by itself


def test_a_second_ctrl_c_within_the_solver_keeps_what_has_finished_meanwhile(tmp_path):
    class Prompt(Shuffled):
        def wait(self, timeout, backlog):
            return super().wait(1, backlog)  # a point has always finished

    def strand(x):
        yield [[x]]
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    def solver(problem, rng):
        yield paropt.Fork([strand(0.2), strand(0.4)])

    options = {"solver": solver, "backend": Prompt(0, losses=0), "workers": 2, "run_dir": tmp_path}
    with (
        patch.object(signals, "_start_watchdog"),
        pytest.raises(KeyboardInterrupt),
    ):
        paropt.minimize(lambda x: x[0], [(0, 1)], **options)
    assert paropt.load(tmp_path).nfev == 2


def test_a_second_ctrl_c_gets_through(tmp_path):
    (tmp_path / "deaf").touch()
    with driver(tmp_path, "serial") as process:
        process.send_signal(signal.SIGINT)
        wait_for(lambda: not (tmp_path / "deaf").exists())
        wait_for(lambda: process.send_signal(signal.SIGINT) or process.poll() is not None)
    finish(tmp_path, "serial")


@pytest.mark.parametrize(
    "backends",
    [
        ["serial"] * 3,
        ["processes"] * 3,
        pytest.param(["ray", "processes", "serial"], marks=[pytest.mark.ray, pytest.mark.slow]),
    ],
    ids=lambda backends: backends[0],
)
def test_killed_twice_with_the_last_record_cut_in_half(backends, tmp_path):
    journal = tmp_path / "run" / "journal.jsonl"
    for workers, backend in enumerate(backends[:2], 1):
        with driver(tmp_path, backend, workers) as process:
            wait_for(lambda: paropt.load(journal).nfev >= 17)
            process.kill()
        assert paropt.load(journal).status == "interrupted"
        os.truncate(journal, journal.stat().st_size - 80)
    finish(tmp_path, backends[2])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_the_scripts_own_handler_is_called_once_the_run_is_saved(number, tmp_path):
    def objective(x):
        if paropt.current_evaluation().id == 3:
            signal.raise_signal(number)
        return x[0]

    def handler(*_):
        sys.exit(f"{paropt.load(tmp_path).status} after {paropt.load(tmp_path).nfev}")

    earlier = signal.signal(number, handler)
    try:
        with pytest.raises(SystemExit, match="interrupted after 3"):
            paropt.minimize(objective, [(0, 1)], backend="serial", run_dir=tmp_path)
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, earlier)


def test_a_child_that_the_objective_forks_dies_of_a_signal_sent_at_once():
    def objective(x):
        if (pid := os.fork()) == 0:
            time.sleep(0.5)
            os._exit(0)
        os.kill(pid, signal.SIGTERM)
        return os.waitpid(pid, 0)[1]

    result = paropt.minimize(objective, [(0, 1)], backend="serial", max_evals=10)
    assert set(result.history.fun) == {signal.SIGTERM}
