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
TUBE = """\
[objective]
steps = [
    ["cp", "in.dat", "mesh"],
    ["awk", '{ s = 18 / (10 - $1) / $2; print "sag"; print 1, s / 2; print 2, -s }', "mesh"],
]
templates = ["in.dat"]
fail_if = "ERROR"
output = "mass"
outputs.u = { table = "sag", column = 2 }

[variables]
wall = { low = 1, high = 6, step = 0.5 }
metal = { choices = { steel = { E = 2, density = 5 }, brass = { E = 1, density = 2 } } }

[formulas]
inner = "10 - 2 * wall"
mass = "wall * metal.density"
sag = "max(abs(u))"

[constraints]
inner = { low = 2 }
sag = { high = 3 }

[run]
max_evals = 6
seed = 1
width = 2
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
