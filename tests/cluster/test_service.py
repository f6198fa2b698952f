"""The commands and ``paropt.Cluster``, against a real Ray head."""

import contextlib
import json
import shutil
import signal

import numpy as np
import psutil
import pytest
from core_helpers import assert_same, is_alive, wait_for
from ray_nodes import all_ray_jobs, head, run_command
from ray_session import TOKEN
from ray_tunnel import Tunnel

import paropt
from paropt.cluster import dashboard
from paropt.display import as_json
from paropt.journal.kept_folders import kept_in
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
import errno, fcntl, os, subprocess, sys, time, paropt

def no_flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")

if "paropt.cluster.job" in sys.orig_argv:  # as on some shared file systems
    fcntl.flock = no_flock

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


@pytest.fixture
def command(cluster, capsys):
    def run(*words, code=0, address=cluster.address):
        return run_command(capsys, *words, "--address", address, code=code)

    return run


@pytest.fixture
def tunnel(cluster):
    with contextlib.closing(Tunnel(cluster.address)) as opened:
        yield opened


def calls(control):
    lines = (control / "calls").read_text().splitlines() if (control / "calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines]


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


@pytest.mark.slow
def test_a_second_study_says_what_it_waits_for_and_gets_its_turn(cluster, command, study, tmp_path):
    (tmp_path / "hold-3").touch()
    other = shutil.copytree(study.parent, tmp_path / "other")
    (other / "model.py").write_text("def loss(p): return p['a']")
    study.with_name("model.py").write_text(
        MODEL.format(control=str(tmp_path)).replace(
            "    secret =", "    time.sleep(0.5)\n    secret ="
        )
    )
    first = cluster.submit(study, solver="rd", max_evals=10_000)
    wait_for(lambda: cluster.status(first).nfev == 3)
    second = cluster.submit(other)
    wait_for(lambda: first in cluster.status(second).waiting_for)
    said = command("status", second)
    assert f"It is waiting for workers that {first} holds" in said and "going on" not in said
    (tmp_path / "hold-3").unlink()
    assert cluster.wait(second).nfev == 40
    before = cluster.status(first).nfev
    wait_for(lambda: cluster.status(first).nfev > before)
    assert cluster.stop(first).status == "interrupted"
    ids = [id for id, _ in calls(tmp_path)]
    assert len(ids) == len(set(ids))


DESIGN = """
[objective]
command = "./build/simulator {{wall}} {{material.density}} {{inner}}"
files = ["build"]
output = OUTPUT
[objective.outputs]
mass = { after = "mass" }
stress = { table = "stresses", column = 1 }
[variables]
wall = { low = 1, high = 6, step = 0.5 }
outer = [10.0, 30.0]
material = { choices = { steel = { density = 8 }, "al 6061" = { density = 3 } } }
[formulas]
inner = "outer - 2 * wall"
worst = "max(stress)"
[constraints]
stress = { high = LIMIT }
inner = { low = 5 }
"""
SIMULATOR = """#!/bin/sh
echo "$@" | awk '{ print "mass", $1 * $2 * $3; print "stresses"; print 900 / $1 / $3; print $2 }'
"""
FIT = """
[objective]
python = "model.py:curve"
setup = "model.py:prepare"
memory = "1 GB"
[variables]
a = [0.0, 5.0]
b = [-1.0, 1.0]
[fit.y]
data = "../measured.csv"
"""
CURVE = """
import numpy as np
TIMES = []
def prepare(): TIMES[:] = range(4)
def curve(p): return {"y": p["a"] * np.array(TIMES) + p["b"]}
"""
KINDS = {
    "design": DESIGN.replace("OUTPUT", '"mass"').replace("LIMIT", "20"),
    "infeasible": DESIGN.replace("OUTPUT", '"mass"').replace("LIMIT", "1"),
    "front": DESIGN.replace("OUTPUT", '["mass", "worst"]').replace("LIMIT", "40"),
    "fit": FIT,
}


def write_kind(study, kind):
    study.write_text(KINDS[kind] + "[run]\nseed = 1\nwidth = 2\nmax_evals = 30")
    study.with_name("model.py").write_text(CURVE)
    study.with_name("build").joinpath("simulator").write_text(SIMULATOR)
    study.with_name(".paroptignore").write_text("*.csv")
    study.parent.with_name("measured.csv").write_text("t,y\n0,0.1\n1,2.1\n2,3.9\n3,6.2\n")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_study_goes_there_and_back_as_it_runs_here(command, study, tmp_path, kind):
    write_kind(study, kind)
    home, here, code = tmp_path / "home", tmp_path / "here", int(kind == "infeasible")
    local = read_study(study).run(backend="serial", run_dir=here)
    read_study(study).run(backend="serial", run_dir=home, max_evals=8)
    answer = command("submit", study, "--from", home, "--wait", "--json", code=code)
    fetched = command("fetch", answer["job"], "-o", home, "--json")
    for key, value in as_json(local).items():
        assert key in ("utilization", "warnings") or answer[key] == fetched[key] == value, key
    assert_same(paropt.load(home), local)
    assert {path.relative_to(home) for path in kept_in(home)} == {
        path.relative_to(here) for path in kept_in(here)
    }
    said = command("status", answer["job"])
    assert ("material = " in said) == (kind != "fit")
    assert ("(not feasible)" in said) == (kind == "infeasible")
    assert ("Front:" in said) == (kind == "front")


@pytest.mark.slow
def test_an_asynchronous_run_goes_on_there_and_back(command, study, tmp_path, recwarn):
    write_kind(study, "design")
    home, flags = tmp_path / "home", {"asynchronous": True, "run_dir": tmp_path / "home"}
    begun = read_study(study).run(workers=2, max_evals=10, **flags)
    job = command("submit", study, "--asynchronous", "--from", home, "--wait", "--json")["job"]
    assert command("fetch", job, "-o", home, "--json")["nfev"] == 30
    ended = read_study(study).run(workers=2, max_evals=36, **flags)
    assert set(map(tuple, begun.history.x)) < set(map(tuple, ended.history.x))
    assert len(np.unique(ended.history.x, axis=0)) == 36
    assert "diverged" not in command("logs", job) + str([str(each.message) for each in recwarn])


HOG = """
import os, time, paropt

def loss(p):
    id, held = paropt.current_evaluation().id, []
    with open({control!r} + "/calls", "a") as calls:
        print(id, os.getpid(), file=calls)
    while id == 1 and len(open({control!r} + "/calls").readlines()) < 3:
        time.sleep(0.02)
    while id == 1 and len(held) < 60:  # 3 GB at most, whatever happens
        held.append(b"x" * 50_000_000)
        time.sleep(0.05)
    while id < 3 and not os.path.exists({control!r} + "/go"):
        time.sleep(0.02)
    return p["a"]
"""


@pytest.mark.slow
def test_a_point_that_fills_its_node_fails_alone(study, tmp_path, monkeypatch):
    """The node is full, for Ray, at 3.5 GB above what the machine uses now."""
    memory = psutil.virtual_memory()
    threshold = (memory.total - memory.available + 3.5e9) / memory.total
    assert threshold < 0.8, "This test needs more free memory."
    study.with_name("model.py").write_text(HOG.format(control=str(tmp_path)))
    monkeypatch.setenv("RAY_AUTH_TOKEN", TOKEN)
    with head(3, tmp_path / "runs", RAY_memory_usage_threshold=str(threshold)) as started:
        cluster = paropt.Cluster(started.url)
        job = cluster.submit(study, solver="cmaes", workers=3, width=3, max_evals=6)
        wait_for(lambda: (status := cluster.status(job)).failures or status.ended)
        (tmp_path / "go").touch()
        assert cluster.wait(job).state == "succeeded"
        errors = cluster.fetch(job, tmp_path / "home").history.errors
    assert list(errors) == [1] and "memory" in errors[1]
    assert sorted(id for id, _ in calls(tmp_path)) == list(range(6))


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
