"""Study files and stand-in simulators, for the tests of ``Command`` and the command line."""

import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import paropt

EXAMPLES = Path(__file__).parents[2] / "examples"

BOWL = "def loss(p):\n    return (p['x'] - 0.3) ** 2\n"
STUDY = """\
[objective]
python = "model.py:loss"

[variables]
x = [0, 1]

[run]
max_evals = 6
seed = 1
backend = "serial"
"""


def write(folder, **files):
    """``model_py="..."`` writes ``model.py``. Gives the path of the study file."""
    folder.mkdir(parents=True, exist_ok=True)
    for key, text in {"study_toml": STUDY, "model_py": BOWL, **files}.items():
        (folder / ".".join(key.rsplit("_", 1))).write_text(dedent(text), encoding="utf-8")
    return folder / "study.toml"


def shell(script, **options):
    """A simulator that starts in a millisecond. ``script`` may hold placeholders."""
    return paropt.Command(["sh", "-c", script], **options)


def executable(path, text):
    path.write_bytes(text.encode())
    path.chmod(0o755)
    return path


def start_paropt(*arguments, **options):
    command = [sys.executable, "-m", "paropt", *map(os.fspath, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes, **options)
