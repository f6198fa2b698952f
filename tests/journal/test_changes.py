"""What a resume makes of an edit between two calls: it refuses, warns, or says nothing."""

import contextlib
import importlib
import shutil
import sys
import warnings
from pathlib import Path

import pytest
from core_helpers import random_search

import paropt

MODEL = """
import collections, dataclasses, enum, functools, os, sqlite3, threading, time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, spatial, stats
from scipy.interpolate import CubicSpline

import folder.helper

HERE = Path(__file__).parent
DATA = np.array([1.0, 2.0])
LONG = list(range(30_000))
SCALE = None
SHIFT = 1
KINDS = {"a", "b"}
ORDERED = {"first": 1, "second": 2}
SPLINE = CubicSpline([0, 1, 2], [0, 1, 4])
TABLE = pd.DataFrame({"time": [1, 2], "label": ["x", "y"]})
OTHERS = sparse.eye(2).tocsr(), spatial.cKDTree(np.eye(20)), stats.norm(0, 1)
GROUP = "/group/one"
NESTED = [[[[[[[[[[[[[[[5]]]]]]]]]]]]]]]
rng, unseeded = np.random.default_rng(7), np.random.default_rng()
UNUSED = 1
STATS, LOG, MEMO, count = {"calls": 0, "gain": 2}, [], {}, 0
BY_KIND, LOCK = collections.Counter(), threading.Lock()

class C:
    T = 1.0

class Mode(enum.Enum):
    FAST = 10

@dataclasses.dataclass(slots=True)
class Load:
    force: float = 8.0

class Model:
    "A model."
    def __init__(self): self.offset, self.calls, self.loads = 5, 0, []
    def add(self, load): self.loads.append(load)
    @staticmethod
    def factor(): return 6
    @functools.cached_property
    def stiffness(self): return 3 * self.offset
    def predict(self, p):
        self.calls += 1
        return p["a"] + self.stiffness + self.factor()

model = Model()
model.add(Load())

def forces(of): return sum(load.force for load in of.loads)
def g(x, shift=0, scale=1): return scale * x + shift
def ratio(top, bottom): return top / bottom
def unrelated(): return 1

@functools.lru_cache
def cached(n): return n + 9

def remembered(n):
    if n not in MEMO:
        MEMO[n] = n * n
    return MEMO[n]

def guarded():
    try:
        first = float("1")
        second = float("2")
    except ValueError:
        return 0
    return first + second

def loss(p):
    global count
    import late
    count += 1
    STATS["calls"] += 1
    BY_KIND[p["a"] > 0] += 1
    with LOCK:
        LOG.append(p)
    total = g(p["a"], shift=3) + ratio(1, 2) + (SCALE or 1) + SHIFT + C.T + len(KINDS & {"a"})
    total += DATA.sum() + LONG[1] + SPLINE(0.5) + TABLE.time.sum() + len(GROUP) + len(NESTED)
    total += Mode.FAST.value + model.predict(p) + forces(model) + cached(1) + remembered(p["a"])
    total += folder.helper.offset() + late.VALUE + STATS["gain"] + guarded() + len(OTHERS)
    total += np.loadtxt(HERE / "data.csv") + ratio(*ORDERED.values())
    return total + 0 * (rng.normal() + unseeded.normal())
"""
FILES = {
    "edited.py": MODEL,
    "folder/helper.py": "def offset(): return 4\ndef other(): return 0",
    "late.py": "VALUE = 12",
    "data.csv": "0.125",
}


@contextlib.contextmanager
def imported(folder, old="", new="", files=FILES):
    """As in a new process, after ``old`` has been replaced in the one place where it stands."""
    assert not old or sum(text.count(old) for text in files.values()) == 1
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace(old, new))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "dont_write_bytecode", True)
        try:
            yield importlib.import_module("edited")
        finally:
            for name in ("edited", "folder", "folder.helper", "late"):
                sys.modules.pop(name, None)


def run(folder, objective, max_evals=2, **options):
    options = {"backend": "serial", "solver": random_search, "max_evals": max_evals, **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = paropt.minimize(objective, {"a": (-1, 1)}, run_dir=folder / "run", **options)
    assert (result.nfev, result.failures) == (max_evals, 0)
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    with imported(folder) as module:
        run(folder, module.loss)
    return (folder / "run" / "journal.jsonl").read_bytes()


@pytest.fixture
def moved(journal, tmp_path):
    """The stored run, in another folder than the one that it began in."""
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "journal.jsonl").write_bytes(journal)
    return tmp_path


EDITS = pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("shift=3", "scale=3", "the code of loss"),
        ("ratio(top, bottom)", "ratio(bottom, top)", "the code of ratio"),
        ("SCALE = None", "SCALE = 3", "the global SCALE"),
        ("T = 1.0", "T = 2.0", "the value of T"),
        ('{"a", "b"}', '{"c", "b"}', "the value of KINDS"),
        ("return 4", "return 5", "the code of offset"),
        ("[0, 1, 4]", "[0, 1, 5]", "the value of SPLINE"),
        ("[1.0, 2.0]", "[[1.0], [2.0]]", "the value of DATA"),
        ("range(30_000))", "range(30_000)); LONG[1] = 0", "the value of LONG"),
        ('"y"]', '"z"]', "the value of TABLE"),
        ("norm(0, 1)", "norm(0, 2)", "the value of OTHERS"),
        ("eye(2)", "eye(2, k=1)", "the value of OTHERS"),
        ("/group/one", "/group/three", "the global GROUP"),
        ("[5]", "[6]", "the value of NESTED"),
        ("rng(7)", "rng(8)", "the value of rng"),
        ('"first": 1, "second": 2', '"second": 2, "first": 1', "the order within ORDERED"),
        ('"gain": 2', '"gain": 3', "the value of STATS"),
        ("FAST = 10", "FAST = 11", "the code of Mode"),
        ("add(Load())", "add(Load(9.0))", "the value of model"),
        ("return 6", "return 7", "the code of factor"),
        ("3 * self", "4 * self", "the code of stiffness"),
        ("n + 9", "n - 9", "the code of cached"),
        ("scale=1", "scale=2", "the defaults of g"),
        ('try:\n        first = float("1")', 'first = float("1")\n    try:', "the code of guarded"),
        ("VALUE = 12", "VALUE = 13", "the module late"),
        ("0.125", "0.25", "the data file data.csv"),
    ],
)


@EDITS
def test_an_edit_that_may_matter_is_refused_by_name(old, new, words, moved, journal):
    with imported(moved, old, new) as module, pytest.raises(paropt.InputError, match=words):
        run(moved, module.loss)
    assert (moved / "run" / "journal.jsonl").read_bytes() == journal


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("    global count", '    "Why."\n\n    # How.\n    global count'),
        ('"A model."', '"""A\n    beam."""'),
        ("def unrelated(): return 1", "def unrelated(): return 2\nprint(unrelated())"),
        ("UNUSED = 1", "UNUSED = 2"),
        ("def other(): return 0", "def other(): return 1"),
        ("VALUE = 12", '"Why."\n\nVALUE = 12  # how'),
        ("def ratio(top, bottom):", "def ratio(top: float, bottom: float) -> float:"),
        ("sum(load.force for load in", "sum(each.force for each in"),
        ('{"a", "b"}', '{"b", "a"}'),
        ('first = float("1")', 'first: float = float(\n            "1"\n        )'),
        (
            "def forces(of): return sum(load.force for load",
            'def forces(of): "Why."; return sum(a.force for a',
        ),
    ],
)
def test_an_edit_that_cannot_matter_passes_in_silence(old, new, moved):
    with imported(moved, old, new) as module:
        assert run(moved, module.loss, 3) == ""


def test_calls_between_runs_are_no_change_but_what_the_script_sets_is(tmp_path):
    with imported(tmp_path) as module:
        importlib.import_module("late")
        run(tmp_path, module.loss)
        assert run(tmp_path, module.loss, 3) == ""
        module.loss({"a": 0.5})
        assert "the objective itself assigns in MEMO" in run(tmp_path, module.loss, 4)
        module.MEMO.clear()
        assert run(tmp_path, module.loss, 5) == ""
        module.SHIFT = 0.7
        with pytest.raises(paropt.InputError, match=r"began: the global SHIFT\."):
            run(tmp_path, module.loss, 6)
        assert run(tmp_path, module.loss, 6, accept_changes=True) == ""
        assert run(tmp_path, module.loss, 7) == ""


def test_parameters_that_the_objective_overwrites_do_not_hide_the_others(tmp_path):
    source = "P = {'a': 0, 'E': 2}\ndef loss(p):\n  P.update(p)\n  return P['a'] * P['E']"
    files = {"edited.py": source}
    for budget in (2, 4):
        with imported(tmp_path, files=files) as module:
            assert run(tmp_path, module.loss, budget) + run(tmp_path, module.loss, budget + 1) == ""
    with imported(tmp_path, "2", "3", files) as module, pytest.raises(paropt.InputError, match="P"):
        run(tmp_path, module.loss)


@pytest.mark.parametrize(
    ("value", "use", "words"),
    [
        ("os.environ['JOB']", "IT", "the global IT"),
        ("{'began': time.time()}", "IT", "the value of IT"),
        ("None", "os.getenv('CASE')", "the environment variable CASE"),
        ("sqlite3.connect(':memory:')", "IT", "the Connection in IT cannot be checked"),
        ("os.path.dirname(__file__) + '/' + os.environ['CASE']", "IT", "the folder in IT"),
    ],
)
def test_what_may_or_may_not_matter_is_named_in_a_warning(value, use, words, tmp_path, monkeypatch):
    files = {
        "edited.py": f"import os, sqlite3, time\nIT = {value}\ndef loss(p): return bool({use})"
    }
    for budget, name in ((2, "first"), (3, "second")):
        monkeypatch.setenv("JOB", f"job-{name}")
        monkeypatch.setenv("CASE", name)
        (tmp_path / name).mkdir()
        with imported(tmp_path, files=files) as module:
            said = run(tmp_path, module.loss, budget)
        assert words in said if budget == 3 else said == ""


@pytest.mark.parametrize("body", ["return TOOL.add(1)", "TOOL.add(1); return SEEN[-1]"])
def test_an_object_with_a_method_named_as_a_sets_is_no_log(body, tmp_path):
    source = f"""if True:
        SEEN = []
        class Tool:
            def add(self, n): SEEN.append(n + 5); return n
        TOOL = Tool()
        def loss(p): {body}"""
    with imported(tmp_path, files={"edited.py": source}) as module:
        run(tmp_path, module.loss)
    refusal = pytest.raises(paropt.InputError, match="the code of add")
    with imported(tmp_path, "+ 5", "+ 6", {"edited.py": source}) as module, refusal:
        run(tmp_path, module.loss)


def test_a_number_from_the_environment_is_a_change(tmp_path, monkeypatch):
    files = {"edited.py": "import os\nT = float(os.environ['T'])\ndef loss(p): return T"}
    monkeypatch.setenv("T", "1")
    with imported(tmp_path, files=files) as module:
        run(tmp_path, module.loss)
    monkeypatch.setenv("T", "2")
    with imported(tmp_path, files=files) as module, pytest.raises(paropt.InputError, match="l T"):
        run(tmp_path, module.loss)


def test_a_file_that_the_objective_writes_is_no_input_and_another_path_is(tmp_path):
    def loss(p, source, log):
        with open(log, "a") as file:
            file.write("called\n")
        return float(source.read_text())

    for name, text in {"a.csv": "1", "copy.csv": "1", "b.csv": "2", "log.csv": "calls\n"}.items():
        (tmp_path / name).write_text(text)
    for budget, name in ((2, "a.csv"), (3, "a.csv"), (4, "copy.csv")):
        assert run(tmp_path, loss, budget, args=(tmp_path / name, tmp_path / "log.csv")) == ""
        (tmp_path / "log.csv").write_text(f"{budget} calls\n")
    with pytest.raises(paropt.InputError, match=r"the data file copy\.csv"):
        run(tmp_path, loss, 5, args=(tmp_path / "b.csv", tmp_path / "log.csv"))


def command(module):
    outputs, g = {"v": paropt.Output()}, module.g
    options = {"env": {"A": "{{a}}"}, "postprocess": lambda outputs, _: g(outputs["v"])}
    return paropt.Command("cat data.csv", files=["data.csv"], outputs=outputs, **options)


@pytest.mark.parametrize(
    ("kind", "old", "new", "words"),
    [
        ("python", "", "", None),
        ("python", "[1.0, 2.0]", "[1.0, 2.5]", "the value of DATA"),
        ("python", "SHIFT = 1", "SHIFT = 2", "the global SHIFT"),
        ("python", "SCALE = None", "SCALE = 3", "the global SCALE"),
        ("command", "", "", None),
        ("command", "0.125", "0.25", "the file data.csv"),
    ],
)
def test_a_journal_of_format_1(kind, old, new, words, tmp_path, monkeypatch):
    """Release 0.1.0 wrote them, on ``processes``. Never write them again."""
    (tmp_path / "run").mkdir()
    shutil.copy(
        Path(__file__).parent / "format_1" / f"{kind}.jsonl", tmp_path / "run/journal.jsonl"
    )
    monkeypatch.chdir(tmp_path)
    with imported(tmp_path, old, new) as module:
        objective = module.loss if kind == "python" else command(module)
        if words:
            with pytest.raises(paropt.InputError, match=words):
                run(tmp_path, objective)
        else:
            assert "differs" not in run(tmp_path, objective, 3)
            objective({"a": 0.5})
            run(tmp_path, objective, 4)


def with_format_2(folder):
    """Release 39336d7 wrote it, on Python 3.11. Never write it again."""
    (folder / "run").mkdir()
    shutil.copy(Path(__file__).parent / "format_2.jsonl", folder / "run" / "journal.jsonl")


def test_a_journal_of_format_2_resumes_and_then_has_todays_digests(tmp_path):
    with_format_2(tmp_path)
    with imported(tmp_path) as module:
        assert "differs" not in run(tmp_path, module.loss, 3)
        assert run(tmp_path, module.loss, 4) == ""


def test_a_list_of_calls_does_not_keep_a_journal_of_format_2_from_being_checked(tmp_path):
    """Release 39336d7 wrote it, on Python 3.11. Never write it again."""
    (tmp_path / "run").mkdir()
    shutil.copy(Path(__file__).parent / "format_2_notes.jsonl", tmp_path / "run" / "journal.jsonl")
    files = {"edited.py": "SEEN = []\ndef loss(p): SEEN.append(p); return p['a']"}
    with imported(tmp_path, files=files) as module:
        assert "cannot be checked" not in run(tmp_path, module.loss, 3)


@EDITS
def test_an_edit_since_a_journal_of_format_2_is_named(old, new, words, tmp_path):
    with_format_2(tmp_path)
    with imported(tmp_path, old, new) as module:
        try:
            said = run(tmp_path, module.loss)
        except paropt.InputError as error:
            said = str(error)
        else:  # only where the two formats differ in what they take for the objective's own state
            assert words.split()[-1] in ("loss", "STATS", "model") or "began on Python" in said
    assert words in said or "began on Python" in said


@pytest.mark.parametrize(
    ("path", "use"),
    [("steel", "CASE + '.csv'"), ("steel{}.csv", "CASE.format('')"), ("steel.csv", "CASE")],
)
@pytest.mark.parametrize("is_inside", [False, True])
def test_a_path_to_other_data_is_a_change_but_a_move_is_not(path, use, is_inside, tmp_path):
    def call(home, budget, old="", new=""):
        data = home / "data" if is_inside else tmp_path / "data"
        source = (
            f"import numpy\nCASE = '{data}/{path}'\ndef loss(p): return numpy.loadtxt({use}) + 0"
        )
        data.mkdir(parents=True, exist_ok=True)
        (data / "steel.csv").write_text("1")
        (data / "alu.csv").write_text("2")
        with imported(home, old, new, {"edited.py": source}) as module:
            return run(home, module.loss, budget)

    assert call(tmp_path / "here", 2) == ""
    (tmp_path / "here").rename(tmp_path / "there")
    assert call(tmp_path / "there", 3) == ""
    with pytest.raises(paropt.InputError, match=r"in CASE|steel\.csv"):
        call(tmp_path / "there", 4, "/steel", "/alu")


def test_the_code_that_runs_counts_and_not_a_file_that_was_edited_since_the_import(tmp_path):
    files = {"edited.py": "def loss(p):\n    return 1"}
    with imported(tmp_path, files=files) as module:
        (tmp_path / "edited.py").write_text(files["edited.py"].replace("1", "20"))
        run(tmp_path, module.loss)
    with imported(tmp_path, files=files) as module:
        assert run(tmp_path, module.loss, 3) == ""
    with imported(tmp_path, "1", "20", files) as module, pytest.raises(paropt.InputError):
        run(tmp_path, module.loss)


def test_code_without_a_source_is_compared_as_it_was_compiled(tmp_path):
    def loss(text):
        exec(f"def loss(p):\n    {text}", scope := {"A": 1, "B": 1})
        return scope["loss"]

    run(tmp_path, loss("total = A + 1; return total"))
    assert run(tmp_path, loss("# Why.\n    y = A + 1; return y"), 3) == ""
    assert run(tmp_path, loss("'Why.'\n    y: int = A + 1; return y"), 4) == ""
    for text in ("y = A + 2; return y", "y = A - 1; return y", "y = B + 1; return y"):
        with pytest.raises(paropt.InputError, match="the code of loss"):
            run(tmp_path, loss(text))


@pytest.mark.parametrize("form", ["{}", "exec({!r})"], ids=["source", "no source"])
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("k = 2", "k = 3", "the global k"),
        ("'gain': 5", "'gain': 6", "the value of STATS"),
        ("return 4", "return 5", "the code of offset"),
        ("VALUE = 12", "VALUE = 13", "the module late"),
        ("def other(): return 0", "def other(): return 1", None),
    ],
)
def test_what_the_objective_assigns_hides_no_other_change(old, new, words, form, tmp_path):
    source = """if True:
        import folder.helper
        k = 2; STATS = {'calls': 0, 'gain': 5}
        def loss(p):
            import late
            STATS['calls'] += 1
            return k * sum(k for k in (1, late.VALUE)) + STATS['gain'] + folder.helper.offset()"""
    files = FILES | {"edited.py": form.format(source)}
    with imported(tmp_path, files=files) as module:
        run(tmp_path, module.loss)
    outcome = pytest.raises(paropt.InputError, match=words) if words else contextlib.nullcontext()
    with imported(tmp_path, old, new, files) as module, outcome:
        assert run(tmp_path, module.loss, 3) == ""


def test_results_that_the_script_exports_are_no_input(tmp_path):
    options = {"export": tmp_path / "results.csv", "scale": 2}
    for budget in (2, 3, 4):
        assert run(tmp_path, lambda p: options["scale"] * p["a"], budget) == ""
        options["export"].write_text(f"{budget} points")


@pytest.mark.parametrize(
    ("start", "step", "is_silent"),
    [
        ("N = [0]", "N[0] += 1", True),
        ("class N: calls = 0", "N.calls += 1", True),
        ("N = itertools.count()", "next(N)", True),
        ("N = collections.defaultdict(int)", "N['calls'] += 1", True),
        ("N = types.SimpleNamespace(calls=0)", "N.calls += 1", True),
        ("N = {'seen': []}", "N['seen'].append(p)", True),
        ("def N(seen=[]): seen.append(1)", "N()", True),
        ("def make(n):\n def N():\n  nonlocal n\n  n += 1\n return N\nN = make(0)", "N()", True),
        ("N = {}", "N['calls'] = N.get('calls', 0) + 1", False),
        ("N = {'calls': 0}", "N['calls'] += 1; assert N['calls'] < 99", False),
        ("N = None", "global N; N = p", False),
    ],
)
@pytest.mark.parametrize("form", ["{}", "exec({!r})"], ids=["source", "no source"])
def test_notes_of_calls_between_runs_never_cause_a_refusal(start, step, is_silent, form, tmp_path):
    source = f"import collections, itertools, types\n{start}\ndef loss(p): {step}; return 1"
    with imported(tmp_path, files={"edited.py": form.format(source)}) as module:
        run(tmp_path, module.loss)
        module.loss({"a": 0})
        assert (run(tmp_path, module.loss, 3) == "") == is_silent
