"""Follows docs/tutorial.md: saves and edits its files, runs its commands, and compares the output.

A fenced block with a title is a file, or a change to that file if its language is ``diff``.
A ``console`` block holds commands, each after a ``$`` and followed by its output.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import everyday
import pytest
from core_helpers import wait_for
from ray_nodes import free_port, ray_start

from paropt.system.process_tree import guarded

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")

PAGE = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()
ON_ONE_MACHINE, ON_A_CLUSTER = PAGE.split("\n## Run it on a cluster\n")
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.S | re.M)
JOB = re.compile(r"snubber-[0-9a-f]{6}")
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")
RESULTS = re.compile(r"Best |Status: |(R|C|peak|loss|short|long) ")
"""The numbers in these lines must agree. Those in other lines, such as times, may differ."""


class Reader(contextlib.ExitStack):
    """A reader at a terminal. Leaving the block ends whatever the reader has started."""

    def __init__(self, home):
        super().__init__()
        self.folder, self.job, self.dashboard = home, "", str(free_port())
        self.scratch, mark = self.enter_context(guarded())
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
        self.environment |= {"HOME": str(home), "PATH": path, "PYTHONUNBUFFERED": "1", mark: "1"}
        self.environment["RAY_TMPDIR"] = str(self.scratch)
        # The reader's own home would have matplotlib list the fonts again.
        self.environment.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))

    def follow(self, text, skip=()):
        for language, name, body in BLOCK.findall(text):
            if language == "diff":
                self.edit(self.folder / name, body.splitlines(keepends=True))
            elif name:
                (self.folder / name).write_text(body)
            else:
                assert language == "console"
                for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", body, re.M):
                    if not command.startswith(skip):
                        compare(shown, self.type(command))

    def edit(self, path, lines):
        old = "".join(line[1:] for line in lines if line[0] != "+")
        new = "".join(line[1:] for line in lines if line[0] != "-")
        assert path.read_text().count(old) == 1
        path.write_text(path.read_text().replace(old, new))

    def type(self, command):
        program, _, argument = command.partition(" ")
        if program == "cd":
            self.folder /= argument
            return ""
        if program == "export":
            self.environment.update([argument.split("=")])
            return ""
        if command.startswith("ray start"):
            return self.start_ray(command)
        command = JOB.sub(self.job, command.replace("8265", self.dashboard))
        if program == "paropt" and "--address" not in command:
            return self.call(shlex.split(command)[1:])
        with self.start(command, subprocess.PIPE) as process:
            output = process.stdout.read()
        assert process.returncode == 0, output
        if command.startswith("paropt submit"):
            self.job = JOB.search(output)[0]
        return output

    def call(self, arguments):
        """A command that needs no cluster runs in this process, which saves the imports."""
        with contextlib.chdir(self.folder):
            done = everyday.command(*arguments)
        assert done.code == 0, done.err
        return done.err + done.out

    def start_ray(self, command):
        """Ray gets free ports in the place of its usual ones, where another Ray may listen."""
        options = [f"--port={free_port()}", f"--dashboard-port={self.dashboard}"]
        options += [f"--ray-client-server-port={free_port()}"]
        options += [option for option in ray_start() if "=" in option]
        log = self.scratch / "ray.log"
        process = self.start(
            f"exec {command} {' '.join(options)}", self.enter_context(log.open("w"))
        )
        self.callback(process.wait)
        self.callback(process.kill)
        wait_for(lambda: "--block" in log.read_text() or process.poll() is not None)
        assert "Ray runtime started" in log.read_text()
        return log.read_text()

    def start(self, command, output):
        options = {"cwd": self.folder, "env": self.environment, "shell": True, "text": True}
        return subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT, **options)


def wording(line):
    """The line's words, without what timing or rounding may change.

    That is each number and unit of time, the job's name, the case that wins a tie, and the advice
    that follows a warning's first sentence.
    """
    line = re.sub(r"^(Warning: .*?\.) .*", r"\1", line)
    line = re.sub(r"in the case (short|long)", "in a case", line)
    return re.sub(r"# ([µm]?s|min)\b", "#", NUMBER.sub("#", JOB.sub("JOB", line))).split()


def compare(shown, output):
    """Each line that the page shows must be in the output, and in the same order."""
    printed = iter(output.splitlines())
    for line in shown.splitlines():
        if line.strip() in ("", "..."):
            continue
        found = next((other for other in printed if wording(other) == wording(line)), None)
        assert found is not None, f"The tutorial shows\n{line}\nbut the output is\n{output}"
        if RESULTS.match(line.strip()):
            for real, quoted in zip(NUMBER.findall(found), NUMBER.findall(line), strict=True):
                real, quoted = float(real.rstrip(",")), float(quoted.rstrip(","))
                is_margin = line.strip().startswith("loss")  # which is all but zero
                assert real == pytest.approx(quoted, rel=0.01, abs=1e-3 * is_margin), found


def test_the_tutorial_on_one_machine(tmp_path):
    with Reader(tmp_path) as reader:
        reader.follow(ON_ONE_MACHINE)
    assert "max(peak)" in (tmp_path / "snubber/runs/study/report.html").read_text()
    assert (tmp_path / "snubber/runs/study/earlier-1/journal.jsonl").exists()


@pytest.mark.ray
@pytest.mark.slow
def test_the_tutorial_on_a_cluster(tmp_path):
    with Reader(tmp_path) as reader:
        reader.follow(ON_ONE_MACHINE, skip=("paropt",))
        reader.follow(ON_A_CLUSTER)
    page = (tmp_path / "snubber/runs" / reader.job / "report.html").read_text()
    assert "max(peak)" in page and "<script" not in page
