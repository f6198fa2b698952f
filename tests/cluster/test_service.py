"""The commands and ``paropt.Cluster``, against a real Ray head."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from core_helpers import is_alive, wait_for
from ray_nodes import all_ray_jobs, head
from ray_session import TOKEN

import paropt
from paropt.study import read_study

pytestmark = pytest.mark.ray

STUDY = """
[objective]
python = "model.py:loss"
[variables]
a = [-1.0, 2.0]
b = [-1.0, 2.0]
[solver]
name = "gcdvsbi"
[run]
seed = 1
width = 2
workers = 1
max_evals = 40
"""
MODEL = """
import os, subprocess, time, paropt

def loss(p):
    id = paropt.current_evaluation().id
    with open({control!r} + "/calls", "a") as calls:
        print(id, os.getpid(), file=calls)
    while os.path.exists({control!r} + f"/hold-{{id}}"):
        time.sleep(0.02)
    secret = os.environ["RAY_AUTH_TOKEN"] if "RAY_ADDRESS" in os.environ else ""
    print("evaluating", id, secret)
    if id == 2:
        raise ValueError(secret)
    return (p["a"] - float(subprocess.check_output(["./build/simulator"]))) ** 2 + p["b"] ** 2
"""


@pytest.fixture(scope="module")
def ray_head(tmp_path_factory):
    with head(cpus=1, runs=tmp_path_factory.mktemp("on the head")) as started:
        yield started


@pytest.fixture
def cluster(ray_head, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", TOKEN)
    return paropt.Cluster(ray_head.url)


@pytest.fixture
def study(tmp_path):
    folder = tmp_path / "it's a $study"
    (folder / "build").mkdir(parents=True)
    (folder / "build/simulator").write_text("#!/bin/sh\necho 0.3\n")
    (folder / "build/simulator").chmod(0o755)
    (folder / ".gitignore").write_text("build/\n")
    (folder / "random.py").write_text("raise SystemExit('this must shadow nothing in Ray')")
    (folder / "model.py").write_text(MODEL.format(control=str(tmp_path)))
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def command(cluster, *words, code=0):
    done = subprocess.run(
        [sys.executable, "-m", "paropt", *map(str, words), "--address", cluster.address],
        capture_output=True,
        text=True,
    )
    assert done.returncode == code, done.stderr
    assert TOKEN not in done.stdout + done.stderr
    return json.loads(done.stdout) if "--json" in words else done.stdout + done.stderr


def calls(control):
    lines = (control / "calls").read_text().splitlines() if (control / "calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def test_a_run_survives_a_stop_a_trip_home_and_a_crash(cluster, study, tmp_path):
    straight = read_study(study).run(backend="serial")
    (tmp_path / "calls").unlink()
    home = tmp_path / "home"

    (tmp_path / "hold-10").touch()
    job = command(cluster, "submit", study, "--json")["job"]
    wait_for(lambda: cluster.status(job).nfev == 10 and calls(tmp_path)[-1][0] == 10)
    status = command(cluster, "status", job, "--json")
    assert (status["status"], status["failures"], status["workers"]) == ("running", 1, 1)
    assert status["fun"] == min(straight.history.fun[:10])
    during = command(cluster, "fetch", job, "-o", home, "--json")
    assert (during["nfev"], during["status"]) == (10, "running")
    with pytest.raises(paropt.InputError, match=f"{job} is running .* already"):
        cluster.submit(study)

    assert "submit the study again" in command(cluster, "stop", job)
    assert (cluster.status(job).state, cluster.status(job).status) == ("stopped", "interrupted")
    wait_for(lambda: not is_alive(calls(tmp_path)[-1][1]))
    assert cluster.fetch(job, home).message == "The run was interrupted by SIGTERM."
    assert "evaluating 9 [token]" in command(cluster, "logs", job)

    (tmp_path / "hold-10").unlink()
    local = read_study(study).run(backend="serial", run_dir=home, max_evals=20)
    journal = (home / "journal.jsonl").read_bytes()
    with pytest.raises(paropt.InputError, match="has evaluations that the job's lacks"):
        cluster.fetch(job, home)
    assert local.nfev == 20 and (home / "journal.jsonl").read_bytes() == journal

    (tmp_path / "hold-30").touch()
    crashed = cluster.submit(study, continue_from=home)
    wait_for(lambda: cluster.status(crashed).nfev == 30 and calls(tmp_path)[-1][0] == 30)
    [driver] = [p for p in psutil.process_iter(["cmdline"]) if is_driver_of(crashed, p)]
    driver.send_signal(signal.SIGKILL)
    assert cluster.wait(crashed).status == "failed"
    wait_for(lambda: not is_alive(calls(tmp_path)[-1][1]))

    (tmp_path / "hold-30").unlink()
    final = command(cluster, "submit", study, "--wait", "--json")
    assert (final["status"], final["nfev"], final["fun"]) == ("max_evals", 40, straight.fun)
    fetched = cluster.fetch(final["job"], home)
    np.testing.assert_array_equal(fetched.history.x, straight.history.x)
    np.testing.assert_array_equal(fetched.history.fun, straight.history.fun)
    assert sorted(id for id, _ in calls(tmp_path)) == sorted([*range(40), 10, 30])

    listed = command(cluster, "jobs", "--json")["jobs"]
    assert [entry["state"] for entry in listed[-3:]] == ["stopped", "failed", "succeeded"]
    assert TOKEN not in json.dumps(all_ray_jobs(cluster.address))
    assert TOKEN not in (home / "journal.jsonl").read_text()


def is_driver_of(job, process):
    words = process.info["cmdline"] or []
    return "paropt.cluster.job" in words and job in words[-1]


def test_a_study_that_cannot_start_fails_with_its_reason(cluster, study, ray_head, tmp_path):
    study.with_name("model.py").write_text("import no_such_solver")
    answer = command(cluster, "submit", study, "--wait", "--json", "--run-dir", "mine", code=1)
    assert answer["status"] == "failed" and "no_such_solver" in answer["message"]
    assert answer["run_dir"] == str(ray_head.runs / "mine")
    with pytest.raises(paropt.RunError, match="nothing to fetch"):
        cluster.fetch(answer["job"], tmp_path / "home")
    wait_for(lambda: not list(ray_head.folder.glob("ray/*/logs/paropt-*.tar.gz")))


@pytest.mark.parametrize(("token", "says"), [("wrong-token", "refused"), ("", "none is set")])
def test_a_wrong_or_missing_token_is_explained(cluster, monkeypatch, tmp_path, token, says):
    monkeypatch.setenv("RAY_AUTH_TOKEN", token)
    monkeypatch.setenv("HOME", str(tmp_path))
    said = command(cluster, "jobs", code=2)
    assert says in said and "ray get-auth-token" in said and "wrong-token" not in said


def test_the_token_may_be_in_a_file_and_ray_address_does_not_matter(cluster, monkeypatch, tmp_path):
    expected = cluster.jobs()
    (tmp_path / "token").write_text(TOKEN + "\n")
    monkeypatch.delenv("RAY_AUTH_TOKEN")
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(tmp_path / "token"))
    monkeypatch.setenv("RAY_ADDRESS", "nonsense")
    assert paropt.Cluster(cluster.address.removeprefix("http://") + "/").jobs() == expected


@pytest.mark.parametrize("job", ["no-such-job", "", "..", "a/b?c"])
def test_an_unknown_job_is_explained(cluster, tmp_path, job):
    for call in (cluster.status, cluster.logs, cluster.stop, cluster.wait):
        with pytest.raises(paropt.InputError, match=r"(?s)There is no job.*`paropt jobs`"):
            call(job)
    with pytest.raises(paropt.InputError, match="There is no job"):
        cluster.fetch(job, tmp_path / "home")
    assert not (tmp_path / "home").exists()


def test_the_heads_other_port_is_explained(cluster, ray_head):
    with pytest.raises(paropt.RunError, match="8265, not 6379"):
        paropt.Cluster(ray_head.address).jobs()


def test_an_oversized_upload_names_the_file(cluster, study):
    study.with_name("mesh.bin").write_bytes(os.urandom(2**20) * 101)
    said = command(cluster, "submit", study, code=2)
    study.with_name("mesh.bin").unlink()
    assert "101.0 MiB" in said and "mesh.bin" in said and ".paroptignore" in said
