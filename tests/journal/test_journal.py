import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from core_helpers import assert_same, random_search, sphere, wait_for
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt
from paropt.journal.records import seal
from paropt.study import read_study


def objective(x):
    if x[0] > 0.7:
        raise ValueError('a "quoted" {"type":"text"} \udc80 and\na second line')
    return {"value": sphere(x), "ratio": np.inf}


def run(run_dir, **options):
    study = {"solver": random_search, "seed": 1, "width": 4, "max_evals": 16, "output": "value"}
    return paropt.minimize(
        objective, [(0, 1)] * 2, backend="serial", run_dir=run_dir, **study | options
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    return run(folder), (folder / "journal.jsonl").read_bytes()


def test_each_line_is_strict_json_with_all_of_an_evaluation(stored):
    result, journal = stored
    header, _, *records, end = [
        json.loads(line, parse_constant=int) for line in journal.splitlines()
    ]
    assert (header["version"], end["status"]) == (3, "max_evals")
    assert [record["x"] for record in records] == result.history.x.tolist()
    assert all({"attempts", "start", "seconds", "worker"} < record.keys() for record in records)
    assert {record["status"] for record in records if record["fun"] is None} == {"error"}


def test_loading_gives_back_the_whole_result(stored, tmp_path):
    result, journal = stored
    (tmp_path / "journal.jsonl").write_bytes(journal.replace(b"\n", b"\r\n"))
    loaded = paropt.load(tmp_path)
    assert_same(loaded, result)
    assert loaded.history.errors == result.history.errors != {}
    np.testing.assert_array_equal(loaded.history.outputs["ratio"], result.history.outputs["ratio"])
    assert (loaded.seed, loaded.width, loaded.utilization) == (1, 4, result.utilization)
    assert os.listdir(tmp_path) == ["journal.jsonl"]


DAMAGE = st.tuples(st.floats(0, 1), st.integers(0, 300), st.binary(max_size=5) | st.just(b"\n"))


@settings(max_examples=300)
@given(st.lists(DAMAGE, max_size=4), st.floats(0, 1.5))
def test_every_whole_record_survives_any_damage(stored, tmp_path_factory, damage, cut):
    result, journal = stored
    data = bytearray(journal)
    for where, length, insert in damage:
        at = int(where * len(data))
        data[at : at + length] = insert
    data = data[: int(cut * len(data))]
    folder = tmp_path_factory.getbasetemp()
    (folder / "journal.jsonl").write_bytes(data)
    whole = [i for i, line in enumerate(journal.splitlines()[2:-1]) if line in data]
    with warnings.catch_warnings(action="ignore", category=paropt.ParoptWarning):
        try:
            loaded = paropt.load(folder)
        except paropt.InputError:
            assert not whole
            return
    assert list(loaded.history.id) == whole
    np.testing.assert_array_equal(loaded.history.fun, result.history.fun[whole])
    np.testing.assert_array_equal(loaded.history.x, result.history.x[whole])


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=300)
@given(st.sampled_from([0, 1, 2, 3, -1]), st.integers(0, 99), JSON)
def test_a_record_with_a_good_checksum_and_a_bad_field(stored, tmp_path_factory, line, key, value):
    lines = stored[1].splitlines(keepends=True)
    record = json.loads(lines[line])
    del record["crc"]
    record[(key := list(record)[key % len(record)])] = value
    lines[line] = seal(record)
    folder = tmp_path_factory.getbasetemp()
    (folder / "journal.jsonl").write_bytes(b"".join(lines))
    with warnings.catch_warnings(action="ignore", category=paropt.ParoptWarning):
        try:
            assert len(paropt.load(folder).history.x) >= 15
        except paropt.InputError:
            assert key == "version"


def test_a_damaged_line_is_named_and_evaluated_again(stored, tmp_path):
    result, journal = stored
    lines = journal.splitlines(keepends=True)
    lines[6] = lines[6].replace(b'"x":[0', b'"x":[1')  # still good JSON
    (tmp_path / "journal.jsonl").write_bytes(b"".join(lines)[:-20])
    with pytest.warns(paropt.ParoptWarning, match="line 7\\."):
        assert_same(run(tmp_path), result)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a shopping list\n", "not a paropt journal"),
        (seal({"type": "header", "version": 4}), "version 4.*Upgrade"),
    ],
)
def test_a_foreign_file_is_refused_and_kept(content, words, tmp_path):
    (tmp_path / "journal.jsonl").write_bytes(content)
    for call in (paropt.load, run):
        with pytest.raises(paropt.InputError, match=words):
            call(tmp_path)
    assert (tmp_path / "journal.jsonl").read_bytes() == content


def test_loading_runs_no_code(stored, tmp_path):
    """An audit hook sees every exec, import and unpickling."""
    (tmp_path / "journal.jsonl").write_bytes(stored[1] + pickle.dumps(print) + b"\n")
    script = f"""if True:
        import sys, paropt
        paropt.load({str(tmp_path)!r})  # for its imports
        events = set()
        sys.addaudithook(lambda event, _: events.add(event))
        paropt.load({str(tmp_path)!r})
        print(*events)"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "open" in done.stdout.split()
    assert not {"exec", "compile", "import", "pickle.find_class"} & set(done.stdout.split())


def test_records_are_synced_while_a_slow_point_runs(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.fstat(fd).st_size))

    def wait(result):
        return bool(wait_for(lambda: (tmp_path / "journal.jsonl").stat().st_size in synced))

    assert run(tmp_path, callback=wait).status == "stopped"


def test_a_full_disk_stops_the_run_with_its_best_point(tmp_path):
    script = f"""if True:
        import resource, sys, paropt
        from core_helpers import random_search, sphere
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
        r = paropt.minimize(sphere, [(0, 1)], solver=random_search, max_evals=200, seed=1,
                            backend="serial", run_dir={str(tmp_path)!r})
        print(r.status, r.nfev, r.fun == r.history.fun.min(), r.message)"""

    def with_room(size):
        support = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1] / "support")}
        command = [sys.executable, "-B", "-c", script, str(size)]
        return subprocess.run(command, capture_output=True, text=True, env=support).stdout

    status, count, best, message = with_room(6000).split(maxsplit=3)
    assert (status, best) == ("failed", "True")
    assert "cannot be written" in message
    # The lines' lengths vary with their times, so the last may lack nothing but its newline.
    is_last_whole = bool(re.search(rb'"crc":"\w{8}"}\Z', (tmp_path / "journal.jsonl").read_bytes()))
    assert paropt.load(tmp_path).nfev == int(count) - 1 + is_last_whole
    assert with_room(10**7).startswith("max_evals 200 True")


FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"


def test_a_run_of_format_1_opens_whole():
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    result = paropt.load(FORMAT_1 / "run")
    for name, value in expected["result"].items():
        assert getattr(result, name) == value, name
    for name, column in expected["history"].items():
        np.testing.assert_array_equal(getattr(result.history, name), column)
    np.testing.assert_array_equal(result.history.outputs["mass"], expected["mass"])
    for index, text in result.history.errors.items():
        assert ("too many stages" in text) == (result.history.status[index] == "error")


@pytest.mark.filterwarnings("error", "ignore:The run began on Python")
def test_a_run_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    study = {"__name__": "study"}
    exec((folder / "study.py").read_text(), study)
    before = paropt.load(folder / "run")
    after = study["run"](folder / "run", max_evals=before.nfev + 20, step=0.3)
    assert after.nfev == before.nfev + 20
    assert set(before.history.id) < set(after.history.id)


@pytest.mark.filterwarnings("error", "ignore:The run began on Python")
def test_a_run_of_format_2_opens_whole_and_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_1.with_name("format-2"), tmp_path / "copy")
    expected, before = (
        json.loads((folder / "expected.json").read_text()),
        paropt.load(folder / "run"),
    )
    assert {name: getattr(before, name) for name in expected["result"]} == expected["result"]
    history = {name: getattr(before.history, name) for name in expected["history"]}
    np.testing.assert_equal(history, expected["history"])
    np.testing.assert_equal(before.history.outputs, expected["outputs"])
    study = {"__name__": "study"}
    exec((folder / "study.py").read_text(), study)
    after = study["run"](folder / "run", max_evals=30, limit=3)
    assert (after.nfev, after.history.start[:24].tolist()) == (30, before.history.start.tolist())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["format-2-39336d7", "format-3"])
def test_a_stored_study_opens_whole_and_resumes(tmp_path, name):
    folder = shutil.copytree(FORMAT_1.with_name(name), tmp_path / "copy")
    expected = json.loads((folder / "expected.json").read_text())
    before = paropt.load(folder / "run")
    assert {name: getattr(before, name) for name in expected["result"]} == expected["result"]
    history = {name: getattr(before.history, name) for name in expected["history"]}
    np.testing.assert_equal(history, expected["history"])
    np.testing.assert_equal(before.history.outputs, expected["outputs"])
    after = read_study(folder).run(run_dir=folder / "run", max_evals=24)
    assert after.nfev == 24 and set(before.history.start) < set(after.history.start)
    assert_same(after, read_study(folder).run(max_evals=24))
