"""``examples/clusters/slurm.sh`` on the real SLURM that ``.ci/slurm-sandbox`` starts."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest
from core_helpers import CallLog, assert_same, bearers, wait_for
from ray_session import ray_environment

import paropt
from paropt.study import read_study

pytestmark = [pytest.mark.ray, pytest.mark.slow, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[2]
STUDY = """
[objective]
python = "model.py:loss"
[variables]
a = [-1.0, 2.0]
b = [-1.0, 2.0]
[solver]
name = "cmaes"
[run]
seed = 1
max_evals = 30
"""
# A node's first point waits for the other node's, so both are sure to take part.
MODEL = """
import os, socket, time, paropt

def loss(p):
    id = paropt.current_evaluation().id
    if "SLURM_JOB_ID" in os.environ:
        with open("calls", "a") as calls:
            print(id, socket.gethostname(), file=calls)
        nodes = int(os.environ["SLURM_JOB_NUM_NODES"])
        while len(set(open("calls").read().split()[1::2])) < nodes or os.path.exists(f"hold-{id}"):
            time.sleep(0.05)
    return (p["a"] - 0.3) ** 2 + p["b"] ** 2
"""
# Runs each line that it reads, and answers with the output and a line of its own.
SHELL = 'while read -r line; do (eval "$line") < /dev/null 2>&1; echo "exit code $?"; done'


class Slurm:
    def __init__(self, shell):
        self._shell = shell

    def run(self, *words):
        print(shlex.join(map(str, words)), file=self._shell.stdin, flush=True)
        text = ""
        while not (line := self._shell.stdout.readline()).startswith("exit code "):
            assert line, f"The sandbox has ended.\n{text}"
            text += line
        assert line == "exit code 0\n", text
        return text.strip()

    def submit(self, folder, *flags, nodes=2, path=""):
        return self.run(
            *("env", f"SLURM_TEST={folder}", f"PATH={path}{os.environ['PATH']}"),
            *("sbatch", "--parsable", f"--nodes={nodes}", "--cpus-per-task=1", f"--chdir={folder}"),
            *(ROOT / "examples/clusters/slurm.sh", "my study.toml", *flags),
        )

    def ending(self, job):
        """The job's state and exit code, once its nodes are free again."""
        wait_for(lambda: not self.run("squeue", "--noheader"), 400)
        said = self.run("scontrol", "show", "job", job)
        return " ".join(re.search(r"(?s)JobState=(\w+).* ExitCode=(\S+)", said).groups())


@pytest.fixture(scope="module")
def slurm():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = [ROOT / ".ci/slurm-sandbox", "bash", "-c", SHELL]
        with subprocess.Popen(command, text=True, **pipes) as shell:
            yield Slurm(shell)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "my study.toml").write_text(STUDY)
    (tmp_path / "model.py").write_text(MODEL)
    yield tmp_path
    print(*(path.read_text() for path in tmp_path.glob("*.out")))
    wait_for(lambda: not bearers("SLURM_TEST", str(tmp_path)), 30)


def output(folder, job):
    return (folder / f"slurm-{job}.out").read_text()


def assert_as_on_one_machine(folder, width=2):
    local = read_study(folder / "my study.toml").run(backend="serial", width=width)
    assert_same(paropt.load(folder / "runs/my study"), local)


@pytest.mark.parametrize("nodes", [2, 1])
def test_a_good_run_uses_every_node_and_ends_at_once_and_cleanly(slurm, folder, nodes):
    rays_before = set(Path("/tmp").glob("ray-????????"))
    job = slurm.submit(folder, nodes=nodes)
    assert slurm.ending(job) == "COMPLETED 0:0"
    assert time.time() - (folder / "runs/my study/journal.jsonl").stat().st_mtime < 20
    assert_as_on_one_machine(folder, width=nodes)
    assert not re.search("(?i)error|failed|srun:", output(folder, job))
    assert not list(folder.glob("ray-*")) and set(Path("/tmp").glob("ray-????????")) <= rays_before


def test_a_time_limit_and_then_the_same_command(slurm, folder):
    calls = CallLog(folder / "calls")
    (folder / "hold-14").touch()
    job = slurm.submit(folder)
    wait_for(lambda: any(entry.startswith("14 ") for entry in calls.entries()), 300)
    slurm.run("scontrol", "update", f"JobId={job}", "EndTime=now+2")
    assert slurm.ending(job).startswith("TIMEOUT")
    saved = paropt.load(folder / "runs/my study")
    assert (saved.message, saved.failures) == ("The run was interrupted by SIGTERM.", 0)
    wait_for(lambda: not bearers("SLURM_TEST", str(folder)), 30)

    (folder / "hold-14").unlink()
    assert slurm.ending(slurm.submit(folder)) == "COMPLETED 0:0"
    assert_as_on_one_machine(folder)
    assert sorted(int(entry.split()[0]) for entry in calls.entries()) == sorted([*range(30), 14])


def test_a_study_that_fails_fails_the_job(slurm, folder):
    (folder / "model.py").write_text("def loss(p): return no_such_name")
    job = slurm.submit(folder)
    assert slurm.ending(job) == "FAILED 1:0"
    assert "no_such_name" in output(folder, job)


@pytest.mark.parametrize("node", ["n1", "n2"])
def test_a_ray_that_cannot_start_fails_the_job(slurm, folder, node):
    real = shlex.quote(str(Path(sys.executable).with_name("ray")))
    (folder / "bin").mkdir()
    (folder / "bin/ray").write_text(
        f'#!/bin/sh\n[ "$(hostname)" = {node} ] && set -- "$@" --num-gpus=many\nexec {real} "$@"'
    )
    (folder / "bin/ray").chmod(0o755)
    job = slurm.submit(folder, path=f"{folder}/bin:")
    assert slurm.ending(job) == "FAILED 1:0"
    assert re.search(f"(?s)'many'.*ended on {node}.*study was not run", output(folder, job))
    assert not (folder / "runs").exists()


def test_the_study_goes_on_when_a_node_fails(slurm, folder):
    calls = CallLog(folder / "calls")
    (folder / "hold-14").touch()
    job = slurm.submit(folder)
    wait_for(lambda: any(entry.startswith("14 ") for entry in calls.entries()), 300)
    slurm.run("scontrol", "update", "NodeName=n2", "State=DOWN", "Reason=test")
    try:
        for process in bearers("SLURM_TEST", str(folder)):  # as if the machine had crashed
            with contextlib.suppress(psutil.Error):
                if process.environ().get("SLURMD_NODENAME") == "n2":
                    process.kill()
        assert "JobState=RUNNING" in slurm.run("scontrol", "show", "job", job)
        (folder / "hold-14").unlink()
        assert slurm.ending(job) == "COMPLETED 0:0"
    finally:  # SLURM may have taken the node back already
        slurm.run("sh", "-c", "scontrol update NodeName=n2 State=RESUME || true")
    assert "Restarts=0" in slurm.run("scontrol", "show", "job", job)
    assert_as_on_one_machine(folder)


def test_a_ray_that_an_earlier_job_left_is_neither_in_the_way_nor_ended(slurm, folder, request):
    """It goes with the sandbox, so this test is the last."""
    left = tempfile.mkdtemp()
    request.addfinalizer(lambda: shutil.rmtree(left, ignore_errors=True))
    environment = [f"{name}={value}" for name, value in ray_environment(left).items()]
    for node, options in [("n1", "--head --include-dashboard=false"), ("n2", "--address=n1:6379")]:
        start = f"setsid -f ray start {options} --node-ip-address=10.78.0.{node[1]} --num-cpus=1"
        script = f"{start} --block > {left}/{node} 2>&1 < /dev/null; sleep 1"
        slurm.run("env", *environment, f"LEFT_OVER={left}", "srun", "-w", node, "sh", "-c", script)
        wait_for(lambda node=node: "Ray runtime started" in Path(left, node).read_text(), 300)
    assert slurm.ending(slurm.submit(folder)) == "COMPLETED 0:0"
    assert_as_on_one_machine(folder)
    assert [process.name() for process in bearers("LEFT_OVER", left)].count("raylet") == 2
