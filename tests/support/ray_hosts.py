"""A head and worker hosts on a private network, of which one dies and then another joins.

Run as ``python ray_hosts.py FOLDER RAY_TMPDIR DEATH`` in new network, mount and PID namespaces,
whose end ends every process here. It submits the study in ``FOLDER/private`` and fetches its run to
there. Each step waits for the one before, so neither the solver nor the machine's speed matters.
``DEATH`` is ``crash``, after which the host refuses connections, or ``silence``.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from core_helpers import wait_for
from ray_nodes import QUICK_TO_NOTICE, ray_start
from ray_session import ray_environment

import paropt

HEAD = "10.77.0.1"
OWN_PROCESSES = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
ISOLATED = [*OWN_PROCESSES, "--net"]
EVALUATIONS = 20

# On the host that is to die, the second run never ends.
GATED_NGSPICE = """#!/bin/sh
if [ -n "$GATE" ] && ! mkdir "$GATE.passed" 2> /dev/null; then
  touch "$GATE.reached"
  exec sleep 3600
fi
exec {ngspice} "$@"
"""


def ip(*commands):
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


def start_head(folder, environment):
    ip(
        "link set lo up",
        "link add lan type bridge",
        f"addr add {HEAD}/24 dev lan",
        "link set lan up",
    )
    subprocess.run(["mount", "-t", "tmpfs", "none", "/run"], check=True)  # for `ip netns`
    command = ray_start("--head", "--num-cpus=0", f"--node-ip-address={HEAD}")
    with (folder / "head.log").open("w") as log:
        environment = {**os.environ, **environment, "PAROPT_RUNS": str(folder / "private/head")}
        subprocess.Popen(command, env=environment, stdout=log, stderr=log)
    wait_for(lambda: "Ray runtime started" in (folder / "head.log").read_text())


def start_host(folder, number, gate=""):
    """It sees neither the study, nor the head's files, nor paropt. Its network outlasts it."""
    hidden = (folder / "private", os.environ["RAY_TMPDIR"], Path(paropt.__file__).parent)
    name, address = f"host-{number}", f"10.77.0.{number}"
    ip(
        f"netns add {name}",
        f"link add to-{number} up master lan type veth peer name eth0 netns {name}",
        f"-n {name} addr add {address}/24 dev eth0",
        f"-n {name} link set eth0 up",
        f"-n {name} link set lo up",
    )
    start = ray_start(f"--address={HEAD}:6379", "--num-cpus=1", f"--node-ip-address={address}")
    script = [f"mount -t tmpfs none {shlex.quote(str(path))}" for path in hidden]
    return subprocess.Popen(
        [
            *OWN_PROCESSES,
            "nsenter",
            f"--net=/run/netns/{name}",
            "sh",
            "-ec",
            "\n".join([*script, f"exec {shlex.join(start)}"]),
        ],
        env={**os.environ, "GATE": gate, "PATH": f"{folder}/bin:{os.environ['PATH']}"},
    )


def main(folder, death):
    (folder / "bin").mkdir()
    ngspice = shlex.quote(shutil.which("ngspice"))
    (folder / "bin/ngspice").write_text(GATED_NGSPICE.format(ngspice=ngspice))
    (folder / "bin/ngspice").chmod(0o755)
    start_head(folder, QUICK_TO_NOTICE if death == "crash" else {})
    cluster = paropt.Cluster("http://127.0.0.1:8265")
    job = cluster.submit(
        folder / "private/study", max_evals=EVALUATIONS
    )  # to a cluster that is empty
    doomed = start_host(folder, 2, gate=str(folder / "gate"))

    def is_at_the_gate():
        assert not cluster.status(job).ended, cluster.logs(job)
        return (folder / "gate.reached").exists() and cluster.status(job).nfev == 1

    wait_for(is_at_the_gate, 500)
    if death == "silence":
        ip("link set to-2 nomaster")
    doomed.kill()
    start_host(folder, 3)
    assert cluster.wait(job).state == "succeeded", cluster.logs(job)
    cluster.fetch(job, folder / "private/run")


if __name__ == "__main__":
    os.environ.update(ray_environment(sys.argv[2]))
    main(Path(sys.argv[1]), sys.argv[3])
