"""Evaluates a study's start, on a real worker, and tells what happened."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from paropt.errors import EvaluationError, InputError, RunError
from paropt.protocol import Problem, Search, Solver
from paropt.result import Result, Status
from paropt.simulation import Command, Output
from paropt.simulation.failure import command_line
from paropt.simulation.outputs.reading import read
from paropt.simulation.outputs.scan import last_lines
from paropt.simulation.process import COMMAND, STDERR, STDOUT
from paropt.solvers.registry import as_solver, describe
from paropt.space import Integer, Space
from paropt.study.study_file import StudyFile
from paropt.text.decoding import read_text
from paropt.text.formatting import duration, listed, number, one_line

_MOST_LINES = 30


class _StartOnly(Solver):
    """Stands in for the study's solver, and asks the same of the bounds."""

    def __init__(self, real: Solver) -> None:
        self.__name__, self.needs_box = describe(real), real.needs_box  # type: ignore[misc]

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[None]:
        yield problem.x0[None]


def dry_run(study: StudyFile, say: Callable[[str], None], keep: bool) -> None:
    """Raises ``RunError`` if the evaluation fails. Its folder is kept then."""
    with study.opened() as arguments, _scratch() as run_dir:
        say("\n".join(_point(study.space())))
        arguments.update(solver=_StartOnly(as_solver(arguments["solver"])), run_dir=run_dir)
        arguments.update(max_evals=1, max_time=None, retries=0, workers=1, progress=False)
        try:
            result = study.optimize(**arguments)
        except RunError as error:
            if error.result is None or not error.result.failures:
                raise
            result = error.result
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        folder = next(run_dir.glob("failed/*"), run_dir / "best")
        for line in _simulation(arguments["objective"], folder, bool(result.failures)):
            say(line)
        if result.failures:
            raise RunError(f"The evaluation failed.\n{result.history.errors[0]}")
        say("\n".join(_outcome(result)))
        if keep and folder.exists():
            say(
                f"Its folder is kept in {shutil.move(folder, tempfile.mkdtemp('', 'paropt-kept-'))}"
            )


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="paropt-check-"))
    try:
        yield folder
    finally:
        if not (folder / "failed").exists():
            shutil.rmtree(folder, ignore_errors=True)


def _point(space: Space) -> Iterator[str]:
    start = space.params(space.to_user(space.problem(1, False).x0[None])[0])
    yield "Point"
    for name, kind in space.variables.items():
        scale = ", integer" if isinstance(kind, Integer) else ", log" * getattr(kind, "log", False)
        span = "fixed" if kind.low == kind.high else f"{number(kind.low)} to {number(kind.high)}"
        yield f"  {one_line(name)} = {start[name]!r}  ({span}{scale})"


def _simulation(objective: Any, folder: Path, failed: bool) -> Iterator[str]:
    """A Python objective has a folder too, if it calls a ``Command``."""
    command = objective if isinstance(objective, Command) else None
    if command is not None:
        yield from _written(command, folder)
    if ran := command_line(folder):
        yield f"\nRan\n  {ran[0]}"
    if failed or not ran:
        return  # the error shows what was printed
    for title, name in (("Standard output", STDOUT), ("Standard error", STDERR)):
        if end := last_lines(folder / name, 10):
            yield "\n  ".join([f"\n{title} ends with", *end])
    names = sorted({path.name for path in folder.iterdir()} - {COMMAND, STDOUT, STDERR})
    if names:
        yield f"\nThe folder holds\n  {listed(names, _MOST_LINES)}"
    if command is not None and (lines := list(_read(command, folder))):
        yield "\n".join(["\nRead", *lines])


def _written(command: Command, folder: Path) -> Iterator[str]:
    for name, template in command.templates.items():
        with contextlib.suppress(InputError):  # the attempt failed before it was written
            lines = dict(enumerate(read_text(folder / name).split("\n"), 1))
            filled = sorted({field.line for field in template.fields} & lines.keys())
            yield f"\nWrote {name}"
            for line in filled[:_MOST_LINES]:
                yield f"  {line:>4}: {one_line(lines[line])}"


def _read(command: Command, folder: Path) -> Iterator[str]:
    last = {} if command.postprocess else {"the last number": Output()}
    for name, output in (command.outputs or last).items():
        with contextlib.suppress(EvaluationError):  # a long log has been shortened since
            value, line = read(output, folder)
            yield f"  {name} = {value!r}  from {output.file or 'standard output'}: {line}"


def _outcome(result: Result) -> Iterator[str]:
    yield "\nResult"
    for name, column in result.history.outputs.items():
        yield f"  {one_line(name)} = {float(column[0])!r}"
    yield f"  The value to {'maximize' if result.maximize else 'minimize'} is {result.fun!r}"
    yield f"  The evaluation took {duration(float(result.history.seconds[0]))}. The study can run."
