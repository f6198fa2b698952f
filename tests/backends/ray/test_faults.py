"""A Ray that dies, an actor that is killed early, and a machine that has no Ray."""

import contextlib
import os
import pickle
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from core_helpers import bearers, sphere, wait_for
from packaging.requirements import Requirement
from ray_nodes import free_port, node
from ray_session import ray_environment

import paropt
from paropt.backends import relay
from paropt.backends.base import Chunk, Job
from paropt.backends.payload import pack
from paropt.backends.processes.pool import Processes
from paropt.backends.ray import proxy
from paropt.backends.ray.gateway import Session
from paropt.space.bounds import read_space

# Point 5 never ends.
DRIVER = """
import sys, time, paropt

def objective(x):
    if paropt.current_evaluation().id == 5:
        open("blocked", "w").close()
        time.sleep(3600)
    return x[0]

try:
    paropt.minimize(objective, [(0, 1)], backend=paropt.Ray(sys.argv[1]), width=1, workers=1)
except paropt.RunError as error:
    print(error.result.nfev, error.result.status, "ray" in sys.modules, error)
finally:
    print("finally")
"""


@pytest.mark.ray
@pytest.mark.slow
def test_the_death_of_the_head_is_an_error_that_holds_the_result(tmp_path):
    port = free_port()
    options = ("--head", f"--port={port}", "--num-cpus=1", "--include-dashboard=false")
    with node(*options, f"--ray-client-server-port={free_port()}") as folder:
        driver = subprocess.Popen(
            [sys.executable, "-c", DRIVER, f"127.0.0.1:{port}"],
            cwd=tmp_path,
            env={**os.environ, **ray_environment(folder), "HEAD_TEST": str(tmp_path)},
            stdout=subprocess.PIPE,
            text=True,
        )
        wait_for((tmp_path / "blocked").exists, 200)
    said = driver.communicate()[0]
    assert said.startswith("5 failed False") and said.endswith("finally\n"), said
    assert driver.returncode == 0 and not bearers("HEAD_TEST", str(tmp_path))


def test_a_head_is_given_up_after_half_of_rays_own_patience(monkeypatch):
    monkeypatch.setenv("RAY_gcs_rpc_server_reconnect_timeout_s", "0.02")
    session = Session("127.0.0.1:1")
    session._send_to_gateway = lambda command: None
    session.receive(0.02)
    session.check()  # it is still connecting
    session._events.put(("connected", None, None))
    assert len(session.receive(0)) == 1 and session.receive(0.02) == []
    with pytest.raises(paropt.RunError, match=r"head has not answered for 0\.01 s"):
        session.check()


def test_an_address_with_no_head_is_refused_before_ray_tries_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "ray", raising=False)
    with pytest.raises(paropt.RunError, match="No Ray head answers"):
        paropt.minimize(sphere, [(0, 1)], backend=paropt.Ray(f"127.0.0.1:{free_port()}"))


@pytest.mark.parametrize("text", ["a line\n", "a" * 65_530], ids=["line", "long and open"])
def test_what_a_point_prints_travels_with_its_reply_however_slow_the_relay(text, monkeypatch):
    """The actor may be killed as soon as the driver has the reply."""
    job = Job(lambda x: print(text, end="", file=sys.stderr) or 1.0, read_space([(0, 1)]))
    actor, show = proxy.Proxy(), relay.show
    monkeypatch.setattr(relay, "show", lambda *line: time.sleep(0.3) or show(*line))
    monkeypatch.setattr(sys, "stderr", proxy._CapturedStream("stderr", actor._buffer_text))
    with contextlib.closing(actor):
        actor._pool = Processes(pack(job), workers=1)
        wait_for(lambda: pickle.loads(actor.step(None)).free)
        report = pickle.loads(actor.step(pickle.dumps(Chunk([0], np.zeros((1, 1))))))
        printed = report.printed
        while not report.replies:
            printed += (report := pickle.loads(actor.step(None))).printed
    assert printed == [("stderr", text)]


def test_without_ray_the_back_end_says_why_and_the_cluster_client_loads():
    script = """if True:
        import sys; sys.modules["ray"] = None
        import paropt, paropt.cli.cluster
        paropt.Cluster("http://127.0.0.1:8265")
        paropt.minimize(abs, [(0, 1)], backend="ray")"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "InputError: Ray is not installed" in said and "has a wheel" in said


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("linux", "ppc64le", False),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", False),
        ("win32", "AMD64", True),
        ("win32", "ARM64", False),
    ],
)
def test_ray_is_required_only_where_it_has_a_wheel(system, machine, has_wheel):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    (ray,) = (each for each in map(Requirement, project["dependencies"]) if each.name == "ray")
    assert ray.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == has_wheel
