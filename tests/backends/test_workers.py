"""An objective gives in a worker what it gives in the driver. ``test_backends`` has the zoo."""

import json
import logging
import os
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pytest
from core_helpers import batches

import paropt
from paropt.backends.base import Job
from paropt.backends.payload import pack
from paropt.backends.processes.pool import Processes
from paropt.journal.fingerprint.parts import Parts
from paropt.space import Real, Space

LINE = [(0, 100)]


def python(folder, files, *arguments, **environment):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    options = {"cwd": folder, "env": {**os.environ, **environment}, "capture_output": True}
    done = subprocess.run([sys.executable, *arguments], text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def test_the_zoo_is_right_on_serial_and_resumes_elsewhere_with_another_hash_seed(tmp_path):
    for seed in "12":
        folder = shutil.copytree(Path(__file__).parent / "zoo", tmp_path / seed)
        done = python(folder, {}, "script.py", "serial", "../run", PYTHONHASHSEED=seed)
        given, right = json.loads(done.stdout)
        assert given == right
    assert "heard" not in (folder / "log").read_text(encoding="utf-8")  # nothing ran again


def test_a_replacement_worker_has_the_code_and_data_that_the_run_began_with(tmp_path):
    files = {
        "number.txt": "1",
        "late.py": "VALUE = 100",
        "model.py": """if True:
            import os, pathlib
            NUMBER = float(open("number.txt").read())
            class Part:
                size = 10
            def cost(x):
                if x[0] == 1:
                    for name in ("model.py", "late.py"):
                        pathlib.Path(name).write_text("half an edit")
                    os.remove("number.txt")
                    os._exit(1)
                import late
                return NUMBER + Part.size + late.VALUE""",
        "script.py": """if True:
            import model, paropt
            def solver(problem, rng):
                yield [[0.0], [1.0], [2.0]]
            print(paropt.minimize(model.cost, [(0, 2)], solver=solver, workers=1).history.fun)""",
    }
    done = python(tmp_path, files, "script.py")
    assert done.stdout == "[111.  nan 111.]\n"
    assert "A worker cannot import model (FileNotFoundError" in done.stderr


def test_a_run_in_a_spawned_child_whose_objective_spawns_a_pool(tmp_path):
    script = """if True:
        import multiprocessing, paropt
        OFFSET = 1
        def square(n): return n * n
        def f(x):
            with multiprocessing.Pool(1) as pool:
                return sum(pool.map(square, [2, 3])) + OFFSET
        def child():
            global OFFSET
            OFFSET = 2
            print(paropt.minimize(f, [(0, 1)], workers=1, max_evals=1).fun)
        if __name__ == "__main__":
            multiprocessing.set_start_method("spawn")
            multiprocessing.Process(target=child).start()"""
    assert python(tmp_path, {"script.py": script}, "script.py").stdout == "15.0\n"


def test_a_packages_settings_follow_it_and_an_imports_effects_are_kept(tmp_path):
    """The package stands in for mpmath, and the worker imports it only as the objective runs."""
    files = {
        "site-packages/mpmath.py": "class mp: prec, trap_complex = 53, False\niv = mp",
        "site-packages/registry.py": "NAMES = []",
        "model.py": """if True:
            import registry
            registry.NAMES.append("steel")
            def cost(x):
                import mpmath
                return mpmath.mp.prec + len(registry.NAMES)""",
        "script.py": """if True:
            import model, mpmath, paropt
            mpmath.mp.prec = 200
            print(paropt.minimize(model.cost, [(0, 1)], workers=1, max_evals=1).fun)""",
    }
    path = os.pathsep.join([str(tmp_path / "site-packages"), *filter(None, sys.path)])
    assert python(tmp_path, files, "script.py", PYTHONPATH=path).stdout == "201.0\n"


def test_an_object_that_pickles_but_does_not_load_is_left_to_the_import(tmp_path):
    files = {
        "model.py": """if True:
            class Length:
                def __new__(cls, size):
                    made = super().__new__(cls)
                    made.size = size
                    return made
            SPAN, OFFSET = Length(4), 0
            def cost(x): return SPAN.size + OFFSET""",
        "script.py": """if True:
            import model, paropt
            model.OFFSET = 1
            print(paropt.minimize(model.cost, [(0, 1)], workers=1, max_evals=1).fun)""",
    }
    done = python(tmp_path, files, "script.py")
    assert done.stdout == "5.0\n"
    assert "made its own model.SPAN" in done.stderr


def test_a_worker_runs_the_loaded_code_of_a_module_that_was_edited_since(tmp_path):
    files = {
        "model.py": """if True:
            import enum
            class Grade(enum.Enum):
                LOW = 1
            class Part:
                def size(self): return 10
            def cost(x): return Grade.LOW.value + Part().size()""",
        "script.py": """if True:
            import pathlib, model, paropt
            file = pathlib.Path("model.py")
            file.write_text(file.read_text().replace("1", "22"))
            print(paropt.minimize(model.cost, [(0, 1)], workers=1, max_evals=1).fun)""",
    }
    assert python(tmp_path, files, "script.py").stdout == "11.0\n"


def test_an_attribute_that_cannot_be_sent_is_never_dropped_in_silence():
    @dataclass
    class Part:
        size: float = field(default=1, metadata={"guard": threading.Lock()})

    def hinted(x: Annotated[float, threading.Lock()]):
        return 0

    space = Space({"x": Real(0, 1)}, False, {})
    with pytest.raises(paropt.ObjectiveError, match=r"_thread.lock' object \(in Part\)"):
        pack(Job(lambda x: Part().size, space))
    with pytest.warns(paropt.ParoptWarning, match="the annotations of hinted"):
        pack(Job(hinted, space))


def test_a_generator_that_every_worker_would_repeat_is_named():
    scope = {"noise": np.random.default_rng(1)}
    with pytest.warns(paropt.ParoptWarning, match="copy of the random generator noise"):
        pack(Job(eval("lambda x: noise.normal()", scope), Space({"x": Real(0, 1)}, False, {})))


def test_a_compiled_module_that_is_rebuilt_during_the_run_ends_it(tmp_path):
    """A copy of one of NumPy's stands in for the user's own."""
    built = next(Path(np.__file__).parent.glob("*core/_operand_flag_tests.*"))
    shutil.copy(built, tmp_path)
    script = """if True:
        import os, pathlib, _operand_flag_tests as own, paropt
        def f(x):
            pathlib.Path("new").write_bytes(pathlib.Path(own.__file__).read_bytes() + b"0")
            os.replace("new", own.__file__)
            os._exit(1)
        try:
            paropt.minimize(f, [(0, 1)], workers=1, max_evals=2)
        except paropt.ObjectiveError as error:
            print(error)"""
    assert "not the one that the run began with" in python(tmp_path, {}, "-c", script).stdout


class Elsewhere:
    """A pool on a stand-in for another machine: the driver's folder is at another path."""

    def __init__(self, folder):
        self.folder = folder

    def open(self, job, workers):
        payload = pack(job)
        os.rename(payload.folder, self.folder)
        return Processes(replace(payload, folder=str(self.folder)), 1)


@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_a_memmap_is_mapped_and_paths_follow_the_folder(is_elsewhere, tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    np.save("table.npy", np.arange(1e6).reshape(1000, 1000))
    table = np.load("table.npy", mmap_mode="r")

    def objective(x, whole, view, paths):
        assert all(map(os.path.exists, paths))
        return {"sum": whole[1, 2] + view[3, 4], "same": whole.filename.endswith("table.npy")}

    args = (table, np.asarray(table).T[::-2, 5:], [here / "table.npy", f"{here}/table.npy"])
    backend = Elsewhere(tmp_path / "there") if is_elsewhere else "processes"
    options = {"backend": backend, "workers": 1, "max_evals": 1, "output": "sum"}
    result = paropt.minimize(objective, LINE, args=args, **options)
    assert result.outputs == {"sum": 1002 + 9993, "same": not is_elsewhere}


def test_records_reach_each_handler_once_and_at_its_level(caplog, capsys):
    logger = logging.getLogger("a.model")

    def objective(x):
        print("half a line", end="", file=sys.stderr)
        logger.debug("unheard")
        try:
            raise KeyError("why")
        except KeyError:
            logger.exception("at %g", x[0], extra={"case": 7})
        return 0

    with caplog.at_level(logging.INFO, "a"):
        paropt.minimize(objective, LINE, solver=batches([3]), workers=1)
    [record] = caplog.records
    assert (record.name, record.getMessage(), record.case) == ("a.model", "at 3", 7)
    assert "KeyError: 'why'" in caplog.text
    assert capsys.readouterr().err == "half a line"


@pytest.mark.parametrize("backend", ["serial", "processes"])
def test_a_setup_that_fails_ends_the_run_with_its_cause(backend):
    with pytest.raises(paropt.ObjectiveError, match=r"(?s)setup failed.*ZeroDivisionError"):
        paropt.minimize(sum, LINE, setup=lambda: 1 / 0, backend=backend, workers=1)


def test_the_functions_that_rebuild_values_keep_the_names_that_journals_have_hashed():
    """The digest is the one that a journal of format 3 holds. Never take it again."""
    source = """if True:
        import functools, weakref
        class Kelvin(float):
            def __new__(cls, celsius): return super().__new__(cls, celsius + 273)
        @functools.singledispatch
        def size(value): return 0
        VALUES = Kelvin(20), size, weakref.ref(Kelvin)
        def loss(p): return VALUES"""
    exec(source, scope := {"__name__": "model"})
    digests = Parts(Job(scope["loss"], Space({"a": Real(0, 1)}, False, {}))).digests
    assert digests["the value of VALUES"] == "180e814af2de5e7f"
