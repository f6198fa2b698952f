"""Ray nodes as `ray start` makes them, each ended by its own mark, and ways to watch them."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import urllib.request
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from core_helpers import wait_for
from ray_session import OBJECT_STORE, TOKEN, ray_environment

from paropt.cli import main
from paropt.system.process_tree import guarded

# A refused connection tells of a node's death at once. A slow answer must not.
QUICK_TO_NOTICE = {
    "RAY_health_check_initial_delay_ms": "200",
    "RAY_health_check_period_ms": "200",
    "RAY_health_check_timeout_ms": "120000",
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def ray_start(*options):
    """The command for a small node that shares no fixed port with another."""
    return [
        *(sys.executable, "-m", "ray.scripts.scripts", "start", "--block"),
        f"--object-store-memory={OBJECT_STORE}",
        "--dashboard-agent-listen-port=0",
        "--min-worker-port=0",
        "--max-worker-port=0",
        *options,
    ]


@contextlib.contextmanager
def node(*options, **environment):
    """Yields the node's own temporary folder. Leaving the block kills the node outright."""
    with guarded() as (folder, mark), (folder / "start.log").open("w") as log:
        process = subprocess.Popen(
            ray_start(*options),
            env={**os.environ, **ray_environment(folder), **environment, mark: "1"},
            cwd=folder,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )

        def has_started():
            assert process.poll() is None, (folder / "start.log").read_text()
            return "Ray runtime started" in (folder / "start.log").read_text()

        wait_for(has_started)
        yield folder
    process.wait()


@contextlib.contextmanager
def head(cpus, runs, **environment):
    """A head with a dashboard, whose run folders go to ``runs``."""
    port, web = free_port(), free_port()
    options = ("--head", f"--port={port}", f"--dashboard-port={web}", f"--num-cpus={cpus}")
    # No `python` on this PATH is Ray's, as when Ray is started as .venv/bin/ray.
    with node(
        *options,
        f"--ray-client-server-port={free_port()}",
        PAROPT_RUNS=str(runs),
        PATH=os.defpath,
        **environment,
    ) as folder:
        yield SimpleNamespace(
            address=f"127.0.0.1:{port}", url=f"http://127.0.0.1:{web}", folder=folder, runs=runs
        )


class FragileRay(contextlib.ExitStack):
    """A head that evaluates nothing, and one node that does."""

    def __enter__(self):
        port = free_port()
        self.address = f"127.0.0.1:{port}"
        options = ("--head", f"--port={port}", "--num-cpus=0", "--include-dashboard=false")
        client = f"--ray-client-server-port={free_port()}"
        folder = self.enter_context(node(*options, client, **QUICK_TO_NOTICE))
        self.environment = ray_environment(folder)
        self._node = self.enter_context(contextlib.ExitStack())
        self.replace_node()
        return self

    def replace_node(self):
        self._node.close()
        joining = node(f"--address={self.address}", "--num-cpus=3", CHAOS_NODE=self.address)
        self._node.enter_context(joining)


def run_command(capsys, *words, code=0):
    """The command line, in this process. Returns its JSON if it prints that, else all its text."""
    capsys.readouterr()
    with patch("sys.argv", ["paropt", *map(str, words)]), pytest.raises(SystemExit) as exit:
        main()
    out, err = capsys.readouterr()
    assert (exit.value.code or 0) == code, out + err
    assert TOKEN not in out + err
    return json.loads(out) if "--json" in words else out + err


def all_ray_jobs(url):
    request = urllib.request.Request(
        f"{url}/api/jobs/", headers={"Authorization": f"Bearer {TOKEN}"}
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return json.load(response)


def calls(control):
    """The id and the process of each call that a study's model has noted in that folder."""
    lines = (control / "calls").read_text().splitlines() if (control / "calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines]
