"""The commands that work on a study file on this machine: init, check and run."""

from __future__ import annotations

import contextlib
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from paropt.cli import flags
from paropt.cli.flags import option
from paropt.cli.terminal import exit_as_the_run_ended, json_output, say
from paropt.errors import ParoptError

if TYPE_CHECKING:
    from paropt.result import Result


def init(
    templates: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[TEMPLATE]...",
            help="The simulator's input files, with {{name}} where a variable's value goes.",
            show_default=False,
        ),
    ] = None,
    command: Annotated[
        str | None, option("--command", "TEXT", "The command line that runs the simulator.")
    ] = None,
    output: Annotated[
        Path | None, option("--output -o", "FILE", "The file to write; by default study.toml.")
    ] = None,
) -> None:
    """Write a commented study file to start from.

    Each {{name}} in the templates becomes a variable of the study. With no template and no
    command, the study minimizes a Python function in a new model.py. No file is overwritten.
    """
    from paropt.study.starter import write_starter

    templates = templates or []
    # In `paropt init my.toml`, the argument names the study to write, unless it has placeholders.
    if output is None and templates and templates[0].suffix == ".toml":
        is_template = templates[0].is_file() and b"{{" in templates[0].read_bytes()
        output = None if is_template else templates.pop(0)
    output = output or Path("study.toml")
    for line in write_starter(output, templates, command):
        say(line)
    say(f"Edit it, then try it:  paropt check {shlex.quote(str(output))}")


def check(
    study_file: flags.StudyFile,
    backend: flags.Backend = None,
    address: flags.Address = None,
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep the folder in which the start was evaluated.")
    ] = False,
    start_only: Annotated[
        bool, typer.Option("--start-only", help="Evaluate the start once, and no other point.")
    ] = False,
) -> None:
    """Try a study on a few points before you run it.

    The command evaluates the study's start, and shows what was written, run and read. A few more
    evaluations show whether the objective is random, whether the variables change it, and whether
    the simulator reads long numbers in full. They run on this machine unless you give --backend or
    --address. No run folder is touched.
    """
    from paropt.study import read_study
    from paropt.study.dry_run import dry_run

    study = read_study(study_file)
    if address is None and backend is None:
        backend = "serial" if study.tables.run.backend == "serial" else "processes"
    dry_run(study.with_flags(backend=backend, address=address), say, keep, start_only)


@flags.with_overrides
def run(
    study_file: flags.StudyFile,
    *,
    run_dir: Annotated[
        Path | None,
        option("--run-dir", "DIR", "The run's folder; by default runs/NAME beside NAME.toml."),
    ] = None,
    backend: flags.Backend = None,
    address: flags.Address = None,
    overrides: flags.Overrides,
    warm_start: Annotated[
        Path | None,
        option("--warm-start", "PATH", "Begin from the points in a run folder or a CSV file."),
    ] = None,
    fresh: flags.Fresh = False,
    accept_changes: flags.AcceptChanges = False,
    json: flags.Json = False,
) -> None:
    """Run a study, or resume its run.

    Every evaluation is stored as it ends. After Ctrl-C or a crash, or with a larger budget, the
    same command goes on where the run stopped. Flags override the study's [run] table.
    """
    with json_output() if json else contextlib.nullcontext() as answer:
        from paropt.display import watcher_for
        from paropt.study import read_study

        study = read_study(study_file).with_flags(backend=backend, address=address, **overrides)
        run_dir = run_dir or study.default_run_dir
        try:
            result = study.run(
                run_dir=run_dir,
                progress=watcher_for(True, with_summary=False),
                warm_start=warm_start,
                fresh=fresh,
                accept_changes=accept_changes,
            )
        except ParoptError as error:
            if error.result is not None and (json or error.result.params):
                _print_result(error.result, run_dir, answer)
            raise
        _print_result(result, run_dir, answer)
    exit_as_the_run_ended(result.status, has_best=bool(result.params))


def _print_result(result: Result, run_dir: Path, answer: dict[str, Any] | None) -> None:
    """Prints the summary. With ``--json``, it also fills the ``answer`` that is printed later."""
    from paropt.display import as_json, summary

    run_dir = run_dir.expanduser().absolute()
    if answer is not None:
        answer.update(as_json(result), run_dir=str(run_dir))
    with contextlib.suppress(ValueError):  # A folder elsewhere keeps its absolute path.
        run_dir = run_dir.relative_to(Path.cwd())
    say(f"{summary(result)}\n\nThe run is stored in {run_dir}")


COMMANDS = (init, check, run)
