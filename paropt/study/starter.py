"""Writes a commented study file to start from."""

from __future__ import annotations

import json
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from paropt.errors import InputError, warn
from paropt.simulation.bundle import Bundle
from paropt.simulation.template import ID, SEED, Field, Template
from paropt.study.imports import inside
from paropt.text.formatting import counted, listed

_PYTHON = """\
python = "model.py:loss"    # takes a dict of the variables; returns a number, or a dict of them
"""

_MODEL = '''\
def loss(p):
    """Replace this with your model. ``p`` holds the study's variables by name."""
    return (p["x"] - 1) ** 2 + (p["y"] + 2) ** 2
'''

_COMMAND = """\
# The command runs in a fresh folder for each point, without a shell.
command = {command}
# In these, {{{{name}}}} or {{{{name:12.5E}}}} is replaced by the variable's value.
templates = [{templates}]
# files = ["models"]        # other files and folders that the program needs
# stdin = "input.dat"       # for a program that reads standard input
# ok_exit_codes = [0]
# postprocess = "post.py:cost"  # cost(outputs, work_dir) returns the value
"""

_OUTPUTS = """
# With no outputs, the value is the last number that the program prints.
# [objective.outputs]
# error = { after = "error =" }
# mass = { file = "result.txt", regex = 'mass +(\\S+)' }
# drag = { file = "result.json", json = "forces.drag" }
"""

_STUDY = """\
# Try one point with `paropt check`, then optimize with `paropt run`.
# Paths are relative to this file.

[objective]
{objective}\
# output = "error"          # which of several outputs to optimize
# maximize = true
# timeout = 600             # seconds for one evaluation
# retries = 1
{outputs}
[variables]
# Set each range. Other forms: {{ low = 1e3, high = 1e5, log = true, start = 1e4 }},
# {{ low = 1, high = 8, integer = true }}, or one number to fix the variable.
{variables}

[solver]
name = "auto"

[run]
max_evals = 200             # run again with a larger budget to go on
# max_time = 3600           # seconds
# target = 0.0              # stop at a value this good
# seed = 1
# workers = 4               # by default, one for each CPU
# backend = "processes"     # or "serial", "ray"
"""


def write_starter(path: Path, templates: Sequence[Path], command: str | None) -> Iterator[str]:
    """Tells what it has written."""
    if templates or command:
        sources = [
            Path(os.path.relpath(template, path.parent)).as_posix() for template in templates
        ]
        names, fields = _placeholders(path.parent, sources, command)
        command = command or shlex.join(["your-program", *names[:1]])
        objective = _COMMAND.format(
            command=_quoted(command), templates=", ".join(map(_quoted, sources))
        )
        variables = _variables(fields)
        outputs = _OUTPUTS
    else:
        objective, outputs = _PYTHON, ""
        variables = {"x": "[-5.0, 5.0]", "y": "[-5.0, 5.0]"}
    lines = "\n".join(f"{_key(name)} = {bounds}" for name, bounds in variables.items())
    _create(path, _STUDY.format(objective=objective, outputs=outputs, variables=lines))
    names = list(variables)
    yield f"Wrote {path} with {counted(len(names), 'variable')}: {listed(names, 20) or 'add some'}."
    if not outputs and not (model := path.with_name("model.py")).exists():
        _create(model, _MODEL)
        yield f"Wrote {model}, with a function to replace."


def _placeholders(
    folder: Path, sources: list[str], command: str | None
) -> tuple[list[str], list[Field]]:
    """The templates' names in an evaluation's folder, and all fields."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Create it, or name another file with -o.")
    with inside(folder.absolute()):
        templates = Bundle(sources, (), ()).templates
    for name, template in templates.items():
        if not template.fields:
            warn(f"{name} has no placeholder. Write {{{{name}}}} where a variable's value goes.")
    texts = [*templates.values(), Template(command or "", "the command")]
    return list(templates), [field for text in texts for field in text.fields]


def _variables(fields: Sequence[Field]) -> dict[str, str]:
    integers = {field.name for field in fields if field.spec.endswith("d")}
    return {
        f.name: "{ low = 1, high = 10, integer = true }" if f.name in integers else "[0.0, 1.0]"
        for f in fields
        if f.name not in (ID, SEED)
    }


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too."""
    return json.dumps(text, ensure_ascii=False)


def _create(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already. Remove it, or name another with -o.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
