"""The one suite to which every back end is held."""

import ctypes
import faulthandler
import importlib
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest
from core_helpers import CallLog, assert_same, batches, is_alive, sphere, wait_for, walkers

import paropt

RAY = pytest.param("ray", marks=pytest.mark.ray)
everywhere = pytest.mark.parametrize("backend", ["serial", "processes", RAY], indirect=True)
on_workers = pytest.mark.parametrize("backend", ["processes", RAY], indirect=True)
# What happens inside a worker, which is the same process on Ray, is tried there outside CI.
in_a_worker = pytest.mark.parametrize(
    "backend",
    ["processes", pytest.param("ray", marks=[pytest.mark.ray, pytest.mark.slow])],
    indirect=True,
)
LINE = [(0, 10_000)]


@pytest.fixture(scope="module")
def ray():
    from ray_session import running_ray

    with running_ray(cpus=4):
        yield


@pytest.fixture
def backend(request):
    if request.param == "ray":
        request.getfixturevalue("ray")
    return request.param


@pytest.fixture
def log(tmp_path):
    return CallLog(tmp_path / "calls")


@everywhere
@pytest.mark.parametrize("workers", [1, 3])
def test_one_history_with_delays_noise_and_a_budget_that_ends_in_a_fork(backend, workers):
    def objective(x, delay):
        time.sleep(delay * random.random())
        value = sphere(x) + np.random.default_rng(paropt.current_evaluation().seed).normal()
        failed, x[:] = x[0] > 0.7, 99
        return {"value": 1 / 0 if failed else value, "other": 2 * value}

    study = {"solver": walkers, "seed": 5, "width": 4, "max_evals": 113, "output": "value"}
    box = [(-1, 1)] * 2
    result = paropt.minimize(
        objective, box, args=(0.004,), backend=backend, workers=workers, **study
    )
    reference = paropt.minimize(objective, box, args=(0,), backend="serial", **study)
    assert_same(result, reference)
    assert 0 < result.failures < result.nfev == 113
    assert np.abs(result.history.x).max() <= 1
    assert all("ZeroDivisionError" in text for text in result.history.errors.values())
    np.testing.assert_array_equal(result.history.outputs["other"], 2 * result.history.fun)


@everywhere
def test_a_ten_line_solver_with_a_gradient(backend):
    def descent(problem, rng):
        x = problem.x0
        for _ in range(5):
            [slope] = yield paropt.Gradient(x[None])
            trials = x - np.outer(0.5 ** np.arange(problem.width), slope)
            x = trials[(yield trials).argmin()]

    options = {"gradient": lambda x: 2 * (x - 0.3), "backend": backend, "workers": 2, "width": 4}
    result = paropt.minimize(sphere, [(-1, 1)] * 2, solver=descent, **options)
    assert result.fun < 1e-20
    assert result.njev >= 1


@on_workers
def test_a_sibling_module_and_a_relative_path(backend, tmp_path, monkeypatch):
    (tmp_path / f"sibling_{backend}.py").write_text("def shift(): return float(open('n').read())")
    (tmp_path / "n").write_text("4")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def objective(x):
        return importlib.import_module(f"sibling_{backend}").shift()

    assert paropt.minimize(objective, LINE, backend=backend, workers=1, max_evals=1).fun == 4


@pytest.mark.parametrize("start", [["script.py"], ["-m", "script"], ["-c", "import script"]])
def test_a_script_with_no_main_guard_runs_once(start, tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, sys, paropt\n"
        "assert not any(name.startswith('PAROPT_TREE') for name in os.environ)\n"
        "def loss(x): return float(sys.argv[1])\n"
        "print(paropt.minimize(loss, [(0, 1)], workers=1, max_evals=1).fun)"
    )
    assert subprocess.check_output([sys.executable, *start, "7"], cwd=tmp_path) == b"7.0\n"


@on_workers
def test_every_objective_of_the_zoo_gives_what_it_gives_on_serial(backend, tmp_path):
    command = [sys.executable, Path(__file__).parent / "zoo" / "script.py", backend]
    environment = dict(os.environ)
    if backend == "ray":
        import ray

        environment["RAY_ADDRESS"] = ray.get_runtime_context().gcs_address
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    given, right = json.loads(done.stdout)
    assert given == right
    assert "module model cannot travel whole: each worker makes its own SOLVER" in done.stderr
    assert (tmp_path / "log").read_text(encoding="utf-8") == f"INFO:model:heard {'é' * 1000}\n"


def at_module_level(x):
    return 8.0


@on_workers
def test_a_module_that_is_on_no_import_path(backend):
    assert paropt.minimize(at_module_level, LINE, backend=backend, workers=1, max_evals=1).fun == 8


@on_workers
def test_an_objective_that_cannot_reach_a_worker(backend, monkeypatch):
    lock = threading.Lock()
    with pytest.raises(paropt.ObjectiveError, match=r"_thread\.lock"):
        paropt.minimize(lambda x: lock.locked(), LINE, backend=backend)
    module = types.ModuleType("only_in_the_driver")
    module.__file__ = os.path.join("site-packages", "only_in_the_driver.py")
    exec("def loss(x): return 0", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with pytest.raises(paropt.ObjectiveError, match="No module named 'only_in_the_driver'"):
        paropt.minimize(module.loss, LINE, backend=backend, workers=1)


@everywhere
def test_a_traceback_shows_the_file_and_the_line_of_a_lambda(backend):
    with pytest.raises(paropt.RunError, match=r'test_backends.py", line \d+.*\n.*no_such_name'):
        paropt.minimize(lambda x: x.no_such_name, LINE, backend=backend, max_evals=1)


@everywhere
def test_a_missing_return_is_an_error(backend):
    with pytest.raises(paropt.ObjectiveError, match="NoneType"):
        paropt.minimize(lambda x: None, LINE, backend=backend, workers=1)


@everywhere
def test_every_point_fails(backend, log):
    with pytest.raises(paropt.RunError, match="AttributeError"):
        paropt.minimize(lambda x: log.add(x) or x.typo, LINE, backend=backend, workers=2)
    assert 0 < len(log.entries()) <= 50


@on_workers
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_deadly_point_fails_alone(backend, vectorized, log):
    class Unpicklable(Exception):
        def __init__(self, a, b):
            super().__init__(threading.Lock())

    def throw():
        raise Unpicklable(1, 2)

    deaths = {
        150: lambda: sys.exit(3),
        160: lambda: os._exit(4),
        170: lambda: faulthandler.disable() and ctypes.string_at(0),
        180: lambda: os.kill(os.getpid(), signal.SIGKILL),
        190: throw,
    }

    def objective(x):
        for value in x.ravel():
            log.add(value)
            deaths.get(value, int)()
        return x.ravel()

    solver = batches(range(100), range(100, 300))  # the first teaches it to send large chunks
    options = {"backend": backend, "workers": 2, "vectorized": vectorized}
    history = paropt.minimize(objective, LINE, solver=solver, **options).history
    assert list(history.errors) == list(deaths)
    assert list(history.status[list(deaths)]) == ["crash"] * 4 + ["error"]
    words = ["SystemExit: 3", "code 4", "SIGSEGV", "SIGKILL", "Unpicklable"]
    assert all(word in text for word, text in zip(words, history.errors.values(), strict=True))
    assert np.nansum(history.fun) == sum(range(300)) - sum(deaths)
    assert vectorized or len(log.entries()) == 300


@everywhere
def test_a_time_out_frees_the_slot(backend, log):
    def objective(x):
        if x[0] == 30:
            if backend != "serial":
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
                command = ["sh", "-c", "trap '' TERM; sleep 3600"]
                log.add(subprocess.Popen(command, start_new_session=True, env={}).pid)
            time.sleep(3600)
        return sum(map(is_alive, log.entries()))

    solver = batches(range(20), range(20, 40))
    # On a busy machine, a new worker's first point can take over a second.
    result = paropt.minimize(objective, LINE, solver=solver, backend=backend, workers=1, timeout=3)
    assert list(result.history.status) == ["ok"] * 30 + ["timeout"] + ["ok"] * 9
    assert np.nansum(result.history.fun) == 0
    assert result.history.seconds[30] >= 1


@pytest.mark.parametrize("backend", ["serial", "processes"])  # Ray's actors host the same pool
def test_a_time_out_counts_from_the_start_of_its_own_point(backend):
    options = {"solver": batches(range(12)), "backend": backend, "workers": 1, "timeout": 1.5}
    assert paropt.minimize(lambda x: time.sleep(0.15) or 0, LINE, **options).failures == 0


@everywhere
def test_a_retry_hides_the_first_failure(backend, log):
    def objective(x):
        entry = f"{x[0]} {paropt.current_evaluation()}"
        log.add(entry)
        if log.entries().count(entry) == 1 or x[0] == 3:
            [int, lambda: 1 / 0, sys.exit if backend == "serial" else os.abort, lambda: 1 / 0][
                int(x[0])
            ]()
        return np.nan if x[0] == 0 else x[0]

    def solver(problem, rng):
        assert list((yield np.arange(4.0))) == [np.inf, 1, 2, np.inf]

    result = paropt.minimize(objective, LINE, solver=solver, backend=backend, workers=2, retries=1)
    assert (result.nfev, list(result.history.attempts)) == (4, [1, 2, 2, 2])


@in_a_worker
def test_a_slow_point_holds_up_only_its_own_strand(backend, log):
    def objective(x):
        if x[0] == 500:
            wait_for(lambda: len(log.entries()) == 60)
        elif x[0] >= 1000:
            log.add(x[0])
        return 0

    def solver(problem, rng):
        yield np.arange(100.0)
        quick = [batches(*([1000 * j + i] for i in range(20)))(problem, rng) for j in (1, 2, 3)]
        yield paropt.Fork([batches([500])(problem, rng), *quick])

    result = paropt.minimize(objective, LINE, solver=solver, backend=backend, workers=2)
    assert (result.nfev, result.failures) == (161, 0)


@in_a_worker
def test_a_slow_point_does_not_hold_its_chunk_mates(backend, tmp_path):
    def objective(x):
        if x[0] == 110:
            wait_for(lambda: paropt.load(tmp_path).nfev == 199)
        return 0

    options = {"backend": backend, "workers": 2, "run_dir": tmp_path}
    result = paropt.minimize(
        objective, LINE, solver=batches(range(100), range(100, 200)), **options
    )
    assert (result.nfev, result.failures) == (200, 0)


@on_workers
def test_a_target_ends_running_points_and_leaves_nothing(backend, log):
    def objective(x):
        if x[0] == 1:
            log.add(os.getpid())
            log.add(subprocess.Popen(["sleep", "3600"], start_new_session=True).pid)
            time.sleep(3600)
        wait_for(lambda: len(log.entries()) == 2)
        return 0

    options = {"backend": backend, "workers": 2, "target": 0}
    result = paropt.minimize(objective, LINE, solver=batches([1, 2]), **options)
    assert (result.status, result.nfev) == ("target", 1)
    wait_for(lambda: not any(map(is_alive, log.entries())), seconds=90 if backend == "ray" else 0)


def test_workers_print_through_the_drivers_streams(capsys):
    def objective(x):
        print("résumé")
        os.write(2, b"from C\n")
        return 0

    paropt.minimize(objective, LINE, max_evals=1)
    assert capsys.readouterr() == ("résumé\n", "from C\n")


def test_the_parent_is_left_as_it_was(monkeypatch):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        threads = [thread for thread in threading.enumerate() if "paropt" in thread.name]
        return dict(os.environ), handlers, threads, os.getcwd()

    before = state()
    paropt.minimize(sphere, LINE, max_evals=4, workers=2)
    assert state() == before


def test_a_worker_that_dies_as_it_loads():
    class Deadly:
        def __call__(self, x):
            return 0

        def __reduce__(self):
            return os._exit, (9,)

    with pytest.raises(paropt.ObjectiveError, match="exited with code 9"):
        paropt.minimize(Deadly(), LINE, workers=1)


def test_a_point_that_keeps_losing_its_worker_is_given_up(log):
    def objective(x):
        if x[0] == 1:
            log.add(x)
            os.kill(os.getpid(), signal.SIGTERM)
        return 0

    result = paropt.minimize(objective, LINE, solver=batches([0, 1]), workers=1)
    assert list(result.history.status) == ["ok", "crash"]
    assert len(log.entries()) == 6


def test_the_zoo_needs_no_source_of_its_script(tmp_path):
    script = Path(__file__).parent / "zoo" / "script.py"
    start = (
        f"import sys; __file__ = {str(script)!r}; sys.path.insert(0, {str(script.parent)!r}); "
        "exec(compile(open(__file__, 'rb').read(), '<prompt>', 'exec'))"
    )
    command = [sys.executable, "-c", start, "processes"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr  # the script compares each value with the right one


def test_each_x_is_an_array_of_its_own():
    def padded(x):
        x.resize(5, refcheck=False)  # which NumPy refuses for a view
        return len(x)

    result = paropt.minimize(padded, [(0, 1)] * 3, backend="serial", max_evals=20)
    assert set(result.history.fun) == {5}
