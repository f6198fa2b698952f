"""Implements ``paropt init``, which writes a commented study file to start from.

For a simulator, the variables and the cases are inferred from the placeholders in the templates and
in the command.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from paropt.errors import InputError, warn
from paropt.goal.cases import CASE
from paropt.simulation.bundle import Bundle
from paropt.simulation.template import ID, SEED, Field, FileTemplate, Template
from paropt.study.imports import inside
from paropt.study.shell_line import ShellLine, read_shell_line, unquoted
from paropt.text.decoding import decode
from paropt.text.formatting import counted, listed

# A file of more bytes that the command names is not searched for placeholders.
_LARGEST_TEMPLATE = 2**24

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
{command}
# In these, {{{{name}}}} or {{{{name:12.5E}}}} is replaced by the variable's value.
templates = [{templates}]
{files}
{stdin}
# fail_if = ["ERROR", "not converged"]  # printed text that fails a point, whatever the exit code
# ok_exit_codes = [0]
# postprocess = "post.py:cost"  # cost(outputs, work_dir) returns the value
"""

_FILES = '# files = ["models"]        # other files and folders that the program needs'
_STDIN = '# stdin = "input.dat"       # for a program that reads standard input'

_OUTPUTS = """
# With no outputs, the value is the last number that the program prints.
# [objective.outputs]
# mass = { after = "mass =" }
# stress = { file = "result.txt", table = "stresses", column = 2 }  # a vector; row = 1 picks one
# hertz = { file = "result.txt", regex = 'mode 1 +(\\S+)' }
# drag = { file = "result.json", json = "forces.drag" }
"""

_NO_CASES = """\
# [cases]                   # each point runs once for each, with {{case}} and {{case.speed}}
# cruise = { speed = 240 }
# gust = { speed = 180 }
"""

_CASES = """\
# Each point runs once for each case. A limit then holds in every case, and the output to
# optimize is a formula such as "max(drag)", or one case's value such as "drag.first".
[cases]
first = {}
second = {}
"""

_ASYNCHRONOUS = """\
# No worker waits for a slow point. In return the seed no longer repeats the run, since the
# order of finishing decides what is tried next. A resume still loses nothing.
asynchronous = true
"""

_NOISY = "noisy = true                # the result is random, so the goal is about its mean\n"
_NOT_NOISY = "# noisy = true              # if the result is random: optimizes its mean\n"

_STUDY = """\
# Try it with `paropt check`, then optimize with `paropt run`.
# Paths are relative to this file.

[objective]
{objective}\
# output = "mass"           # which of several outputs to optimize
# maximize = true
# timeout = 600             # seconds for one evaluation
# retries = 1
{noisy}\
{outputs}
[variables]
# Set each range. Other forms: {{ low = 1e3, high = 1e5, log = true, start = 1e4 }},
# {{ low = 1, high = 8, integer = true }}, {{ low = 1, high = 6, step = 0.5 }},
# {{ choices = ["steel", "brass"] }}, or one number to fix the variable.
{variables}

{cases}
# [formulas]                # over variables, outputs and other formulas
# peak = "max(abs(stress))"

# [constraints]             # limits on outputs and formulas
# peak = {{ high = 250e6 }}
# hertz = [50, 80]

# To fit an output to measurements, give a table like this in the place of `output`:
#   [fit.stress]
#   data = "measured.csv"   # or a workbook, with sheet = "Run 2"
#   column = "stress"
#   at = {{ output = "time", column = "t" }}  # interpolates the model to the data's abscissae
#   sigma = 0.1             # the data's uncertainty, or the name of its column
#   rows = "t >= 0"
#   missing = [-99, "n.d."]

[solver]
name = "auto"

[run]
max_evals = 200             # run again with a larger budget to go on
{asynchronous}\
# max_time = 3600           # seconds
# target = 0.0              # stop at a value this good
# stall = 20                # stop after this many rounds with no real gain
# seed = 1
# workers = 4               # by default, one for each CPU
# backend = "processes"     # or "serial", "ray"
"""


def write_starter(path: Path, templates: Sequence[Path], command: str | None) -> Iterator[str]:
    """Writes the study file, and yields the lines that tell the user what was written."""
    is_simulator, line = bool(templates or command), read_shell_line(command or "your-program")
    objective, variables = _PYTHON, {"x": "[-5.0, 5.0]", "y": "[-5.0, 5.0]"}
    cases, is_noisy = _NO_CASES, False
    if is_simulator:
        if not path.parent.is_dir():
            raise InputError(
                f"There is no folder {path.parent}. Create it, or name another file with -o."
            )
        objective, uses = _simulator(path.parent, templates, line, bool(command))
        is_noisy = bool(uses.pop(SEED, None))
        if CASE in uses:
            cases = _CASES.format(*_two_tables(uses.pop(CASE)) or ("{}", "{}"))
        variables = {name: _bounds(fields) for name, fields in uses.items()}
    text = _STUDY.format(
        objective=objective,
        outputs=_OUTPUTS * is_simulator,
        variables="\n".join(f"{_key(name)} = {bounds}" for name, bounds in variables.items()),
        cases=cases,
        noisy=_NOISY if is_noisy else _NOT_NOISY,
        asynchronous=_ASYNCHRONOUS * is_simulator,
    )
    _create(path, text)
    names = list(variables)
    yield f"Wrote {path} with {counted(len(names), 'variable')}: {listed(names, 20) or 'add some'}."
    yield from line.notes
    if is_noisy:
        yield "The program takes a seed, so the study has noisy = true and optimizes the mean."
    if not is_simulator and not (model := path.with_name("model.py")).exists():
        _create(model, _MODEL)
        yield f"Wrote {model}, with a function to replace."


def _simulator(
    folder: Path, given: Sequence[Path], line: ShellLine, has_command: bool
) -> tuple[str, dict[str, list[Field]]]:
    """Returns the text of the keys of ``[objective]``, and the result of ``_uses``."""

    def from_study(path: str | Path) -> str:
        return Path(os.path.relpath(path, folder)).as_posix()

    words = [unquoted(word) for step in line.steps for word in step]
    found = filter(_has_placeholders, [*words, line.stdin or ""])
    sources = list(dict.fromkeys(map(from_study, [*map(str, given), *found])))
    with inside(folder.absolute()):
        templates = Bundle(sources, (), ()).templates
    for name, template in templates.items():
        if not template.fields:
            warn(f"{name} has no placeholder. Write {{{{name}}}} where a variable's value goes.")
    if not has_command:
        line.steps[0] += map(shlex.quote, list(templates)[:1])
    steps, stdin = [" ".join(step) for step in line.steps], _STDIN
    keys = [f"command = {_quoted(steps[0])}"]
    if steps[1:]:
        keys = [f"steps = [{', '.join(map(_quoted, steps))}]"]
    keys += [f"env.{name} = {_quoted(value)}" for name, value in line.env.items()]
    if line.stdin is not None:
        is_here = os.path.isfile(line.stdin)
        if not is_here and line.stdin not in templates and not (folder / line.stdin).is_file():
            warn(f"There is no {line.stdin} for standard input. It must exist before a run begins.")
        stdin = f"stdin = {_quoted(from_study(line.stdin) if is_here else line.stdin)}"
    texts = [Template(text, "the command") for text in (*steps, *line.env.values())]
    # An option such as --mesh=wing.msh names a file too.
    named = (part for word in words for part in (word, word.partition("=")[2]))
    inputs = [from_study(name) for name in named if _is_input(name)]
    inputs = [name for name in dict.fromkeys(inputs) if name not in sources]
    if inputs:
        line.notes.append(f"The command names {listed(inputs)}, so each point gets a copy (files).")
    objective = _COMMAND.format(
        files=f"files = [{', '.join(map(_quoted, inputs))}]" if inputs else _FILES,
        command="\n".join(keys),
        templates=", ".join(map(_quoted, sources)),
        stdin=stdin,
    )
    return objective, _uses([*templates.values(), *texts])


def _is_input(word: str) -> bool:
    """Whether the word names a file or folder that must be copied to the evaluation's folder."""
    parts = Path(word).parts
    is_inner = bool(parts) and not os.path.isabs(word) and os.pardir not in parts
    return is_inner and os.path.exists(word)


def _has_placeholders(path: str) -> bool:
    with contextlib.suppress(OSError, InputError):
        if os.path.isfile(path) and os.path.getsize(path) <= _LARGEST_TEMPLATE:
            data = Path(path).read_bytes()
            return "\0" not in decode(data) and bool(FileTemplate(data, path).fields)
    return False


def _uses(templates: Sequence[Template]) -> dict[str, list[Field]]:
    """Groups the placeholders by the variable that they use.

    The case and the seed have groups too.
    """
    for expression in (found for template in templates for found in template.expressions):
        warn(f"{expression} is no name. Give it one under [formulas], and write that there.")
    uses: dict[str, list[Field]] = {}
    for field in (field for template in templates for field in template.fields):
        if field.name != ID:
            name = SEED if field.name == SEED else field.name.partition(".")[0]
            uses.setdefault(name, []).append(field)
    return uses


def _two_tables(fields: Sequence[Field]) -> list[str]:
    """Writes two example tables with the properties in placeholders such as ``{{material.E}}``.

    Returns an empty list if the placeholders name no property.
    """
    keys = sorted({field.name.partition(".")[2] for field in fields} - {""})
    return [f"{{ {', '.join(f'{_key(key)} = {n}.0' for key in keys)} }}" for n in (1, 2) if keys]


def _bounds(fields: Sequence[Field]) -> str:
    """Writes an example range for a variable, of the kind that its placeholders suggest."""
    if tables := _two_tables(fields):
        return "{{ choices = {{ first = {}, second = {} }} }}".format(*tables)
    if any(field.spec.endswith("s") for field in fields):
        return '{ choices = ["first", "second"] }'
    if any(field.spec.endswith("d") for field in fields):
        return "{ low = 1, high = 10, integer = true }"
    return "[0.0, 1.0]"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    """Writes a TOML string. The escapes of JSON are valid in TOML too."""
    return json.dumps(text, ensure_ascii=False)


def _create(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already. Remove it, or name another with -o.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
