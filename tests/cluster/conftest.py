"""A real head with one CPU for each test file that asks for it, and a study to send there."""

import contextlib

import pytest
from ray_nodes import head, run_command
from ray_session import TOKEN
from ray_tunnel import Tunnel

import paropt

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
