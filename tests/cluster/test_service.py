"""The commands and ``paropt.Cluster``, against a real Ray head."""

import contextlib
import json
import signal

import numpy as np
import psutil
import pytest
from core_helpers import is_alive, wait_for
from ray_nodes import all_ray_jobs, calls
from ray_session import TOKEN

import paropt
from paropt.cluster import dashboard
from paropt.study import read_study

pytestmark = pytest.mark.ray


def test_a_run_survives_a_stop_a_trip_home_and_a_crash(cluster, command, study, tmp_path):
    straight = read_study(study).run(backend="serial")
    (tmp_path / "calls").unlink()
    home = tmp_path / "home"

    (tmp_path / "hold-10").touch()
    job = command("submit", study, "--json")["job"]
    wait_for(lambda: cluster.status(job).nfev == 10 and calls(tmp_path)[-1][0] == 10)
    status = command("status", job, "--json")
    assert (status["status"], status["failures"], status["workers"]) == ("running", 1, 1)
    assert status["fun"] == min(straight.history.fun[:10])
    during = command("fetch", job, "-o", home, "--json")
    assert (during["nfev"], during["status"]) == (10, "running")
    with contextlib.chdir(tmp_path):
        command("report", job)
    assert ">running<" in (tmp_path / "runs" / job / "report.html").read_text(encoding="utf-8")
    with pytest.raises(paropt.InputError, match=f"{job} is running .* already"):
        cluster.submit(study)

    assert "submit the study again" in command("stop", job)
    assert (cluster.status(job).state, cluster.status(job).status) == ("stopped", "interrupted")
    wait_for(lambda: not is_alive(calls(tmp_path)[-1][1]))
    assert cluster.fetch(job, home).message == "The run was interrupted by SIGTERM."
    assert "evaluating 9 [token]" in command("logs", job)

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
    final = command("submit", study, "--wait", "--json")
    assert (final["status"], final["nfev"], final["fun"]) == ("max_evals", 40, straight.fun)
    fetched = cluster.fetch(final["job"], home)
    np.testing.assert_array_equal(fetched.history.x, straight.history.x)
    np.testing.assert_array_equal(fetched.history.fun, straight.history.fun)
    assert sorted(id for id, _ in calls(tmp_path)) == sorted([*range(40), 10, 30])

    listed = command("jobs", "--json")["jobs"]
    assert [entry["state"] for entry in listed[-3:]] == ["stopped", "failed", "succeeded"]
    assert TOKEN not in json.dumps(all_ray_jobs(cluster.address))
    assert TOKEN not in (home / "journal.jsonl").read_text()


def is_driver_of(job, process):
    words = process.info["cmdline"] or []
    return "paropt.cluster.job" in words and job in words[-1]


CHATTY = """
import os, sys, time

if "paropt.cluster.job" in sys.orig_argv:
    os.write(1, b"driver: caf\\xe9\\n")

def loss(p, ids=iter(range(9))):
    id = next(ids)
    while os.path.exists({control!r} + f"/hold-{{id}}"):
        time.sleep(0.02)
    os.write(1, b"worker: caf\\xe9\\n" + (b"%d" % id * 999 + b"\\n") * {lines})
    return p["a"]
"""


@pytest.mark.parametrize("lines", [1000, pytest.param(75_000, marks=pytest.mark.slow)])
def test_a_log_comes_whole_and_once_through_a_tunnel_that_fails(
    cluster, command, tunnel, study, tmp_path, monkeypatch, lines
):
    study.with_name("model.py").write_text(CHATTY.format(control=str(tmp_path), lines=lines))
    (tmp_path / "hold-1").touch()
    faults = {b"GET /api/jobs/ ": ["drop", "500"], b"POST /api/jobs/ ": ["mute"] * 2}
    tunnel.fault = lambda request: next(
        (left.pop() for start, left in faults.items() if left and request.startswith(start)), None
    )
    remote, before = paropt.Cluster(tunnel.url), len(cluster.jobs())
    job = remote.submit(study, max_evals=2)
    assert len(cluster.jobs()) == before + 1 and not any(faults.values())

    pieces, seen = [], 0
    for piece in remote.follow(job):
        pieces.append(piece)
        seen += piece.count("0" * 999)
        if seen == lines and (tmp_path / "hold-1").exists():
            faults[b"GET"] = ["drop"] * 3
            tunnel.cut()
            (tmp_path / "hold-1").unlink()
    log = "".join(pieces)
    assert log == cluster.logs(job) and log.count("1" * 999) == lines
    assert "driver: café" in log and log.count("worker: caf") == 2
    assert tunnel.downloaded < 1.2 * len(log)

    faults[b"GET /api/v0/logs/file"] = ["500"] * 2
    assert remote.status(job).nfev == 2
    tunnel.fault = lambda request: "500" if b"/logs/file" in request else None
    monkeypatch.setattr(dashboard, "_PATIENCE", 0.2)
    answer = command("status", job, "--json", code=1, address=tunnel.url)
    assert answer["status"] == "unknown" and "HTTP 500" in answer["message"]


def test_a_study_that_cannot_start_fails_with_its_reason(
    cluster, command, study, ray_head, tmp_path
):
    study.with_name("model.py").write_text("import no_such_solver")
    answer = command("submit", study, "--wait", "--json", "--run-dir", "mine", code=1)
    assert answer["status"] == "failed" and "no_such_solver" in answer["message"]
    assert answer["run_dir"] == str(ray_head.runs / "mine")
    with pytest.raises(paropt.RunError, match="nothing to fetch"):
        cluster.fetch(answer["job"], tmp_path / "home")
    wait_for(lambda: not list(ray_head.folder.glob("ray/*/logs/paropt-*.tar.gz")))


@pytest.mark.parametrize(("token", "says"), [("wrong-token", "refused"), ("", "none is set")])
def test_a_wrong_or_missing_token_is_explained(command, monkeypatch, tmp_path, token, says):
    monkeypatch.setenv("RAY_AUTH_TOKEN", token)
    monkeypatch.setenv("HOME", str(tmp_path))
    said = command("jobs", code=2)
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


def test_the_heads_other_port_is_explained(cluster, ray_head, monkeypatch):
    monkeypatch.setattr(dashboard, "_PATIENCE_AT_FIRST", 0)
    with pytest.raises(paropt.RunError, match="8265, not 6379"):
        paropt.Cluster(ray_head.address).jobs()
