"""A head and worker hosts on a private network, one of which dies while another joins.

Run as ``python ray_hosts.py FOLDER RAY_TMPDIR`` in new network, mount and PID namespaces, whose end
ends every process here. It submits the study in ``FOLDER/private`` and fetches its run to there.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from core_helpers import wait_for
from ray_nodes import ray_start
from ray_session import ray_environment

import paropt

HEAD = "10.77.0.1"
ISOLATED = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]

# After one run on a host it waits at a gate, so that the test knows where the study stands.
# A waiting host holds up its round, so both gates must lie within the first round's four points.
GATED_NGSPICE = """#!/bin/sh
echo >> "$GATE.runs"
if [ "$(wc -l < "$GATE.runs")" -gt 1 ]; then
  touch "$GATE.reached"
  until [ -e "$GATE.open" ]; do sleep 0.05; done
fi
exec {ngspice} "$@"
"""


def ip(*commands):
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


def start_head(folder):
    ip(
        "link set lo up",
        "link add lan type bridge",
        f"addr add {HEAD}/24 dev lan",
        "link set lan up",
    )
    command = ray_start("--head", "--num-cpus=0", f"--node-ip-address={HEAD}")
    quick_to_notice = {"RAY_health_check_period_ms": "500", "RAY_health_check_timeout_ms": "5000"}
    with (folder / "head.log").open("w") as log:
        environment = {**os.environ, **quick_to_notice, "PAROPT_RUNS": str(folder / "private/head")}
        subprocess.Popen(command, env=environment, stdout=log, stderr=log)
    wait_for(lambda: "Ray runtime started" in (folder / "head.log").read_text())


def start_host(folder, number):
    """It sees neither the study, nor the head's files, nor paropt."""
    hidden = (folder / "private", os.environ["RAY_TMPDIR"], Path(paropt.__file__).parent)
    address = f"10.77.0.{number}"
    script = [
        "echo isolated; read plugged",
        *(f"mount -t tmpfs none {shlex.quote(str(path))}" for path in hidden),
        f"ip link set lo up; ip addr add {address}/24 dev eth0; ip link set eth0 up",
        "exec >&2 "
        + shlex.join(
            ray_start(f"--address={HEAD}:6379", "--num-cpus=1", f"--node-ip-address={address}")
        ),
    ]
    own = {"GATE": str(folder / f"gate-{number}"), "PATH": f"{folder}/bin:{os.environ['PATH']}"}
    host = subprocess.Popen(
        [*ISOLATED, "sh", "-ec", "\n".join(script)],
        env={**os.environ, **own},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    assert host.stdout.readline() == b"isolated\n"
    ip(
        f"link add to-{number} type veth peer name eth0 netns {host.pid}",
        f"link set to-{number} master lan up",
    )
    host.stdin.write(b"\n")
    host.stdin.flush()
    return host


def main(folder):
    (folder / "bin").mkdir()
    ngspice = shlex.quote(shutil.which("ngspice"))
    (folder / "bin/ngspice").write_text(GATED_NGSPICE.format(ngspice=ngspice))
    (folder / "bin/ngspice").chmod(0o755)
    start_head(folder)
    cluster = paropt.Cluster("http://127.0.0.1:8265")
    job = cluster.submit(folder / "private/study", max_evals=60)  # to a cluster that is empty

    def await_gate(number):
        def is_reached():
            assert not cluster.status(job).ended, cluster.logs(job)
            return (folder / f"gate-{number}.reached").exists()

        wait_for(is_reached, 300)

    doomed, _ = start_host(folder, 2), start_host(folder, 3)
    await_gate(2)
    await_gate(3)
    doomed.kill()
    start_host(folder, 4)
    wait_for((folder / "gate-4.runs").exists, 300)
    (folder / "gate-3.open").touch()
    (folder / "gate-4.open").touch()
    assert cluster.wait(job).state == "succeeded", cluster.logs(job)
    cluster.fetch(job, folder / "private/run")


if __name__ == "__main__":
    os.environ.update(ray_environment(sys.argv[2]))
    main(Path(sys.argv[1]))
