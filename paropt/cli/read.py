"""The commands that read a run folder, also while the run goes on: show, export and report."""

import contextlib
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, TextIO

import typer

from paropt.cli.flags import Json, option
from paropt.cli.terminal import say, tell
from paropt.errors import InputError, warn
from paropt.text.formatting import counted

RunDir = Annotated[Path, typer.Argument(metavar="RUN_DIR", help="The run's folder.")]


def show(run_dir: RunDir, as_object: Json = False) -> None:
    """Print the summary of a run, finished or not."""
    from paropt.display import as_json, summary
    from paropt.journal.load import load

    result = load(run_dir)
    say(json.dumps(as_json(result), allow_nan=False) if as_object else summary(result))


def export(
    run_dir: RunDir,
    output: Annotated[
        Path | None,
        option("--output -o", "F.csv", "The file to write; by default standard output."),
    ] = None,
) -> None:
    """Write every point of a run as a row of a CSV file."""
    from paropt.journal.load import load
    from paropt.result.export import write_csv

    result = load(run_dir)
    if output is None or output == Path("-"):
        write_csv(result.history, sys.stdout)
        return
    with _created(output) as file:
        write_csv(result.history, file)
    row = "point" if result.goal.cases else "evaluation"
    tell(f"Wrote {counted(len(result.history), row)} to {output}")


def report(
    name: Annotated[
        str, typer.Argument(metavar="RUN_DIR|JOB", help="A run's folder, or a job on a cluster.")
    ],
    output: Annotated[
        Path | None,
        option("--output -o", "F.html", "The file to write; by default RUN_DIR/report.html."),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Keep the page up to date until the run ends.")
    ] = False,
    address: Annotated[
        str | None,
        option("--address", "URL", "For a job, its dashboard; by default RAY_API_SERVER_ADDRESS."),
    ] = None,
) -> None:
    """Draw a run as one HTML page that needs no network.

    With --follow, an open browser shows each new page by itself, and the run need not have begun.
    A job's run folder is copied to runs/JOB first, as by `paropt fetch`.
    """
    from paropt.cli.follow import JobRun, LocalRun, follow_run

    run = JobRun(name, address) if address is not None or _is_job(name) else LocalRun(name)
    path = (output or run.folder / "report.html").expanduser()

    def write(page: str) -> None:
        with _created(path, atomic=follow) as file:
            file.write(page)

    if follow:
        follow_run(run, path, write)
    else:
        write(run.render(path.parent))
    tell(f"Wrote the report to {path}")


def _is_job(name: str) -> bool:
    """Whether the name is one that ``submit`` would give, on a cluster that the environment names.

    Any other name is taken for a run folder, even if no such folder exists yet.
    """
    if Path(name).exists() or not re.fullmatch(r"[\w-]+-[0-9a-f]{6}", name):
        return False
    has_cluster = bool(os.environ.get("RAY_API_SERVER_ADDRESS"))
    if not has_cluster:
        warn(f"{name} is taken for a run folder. If it is a job, give the cluster's --address.")
    return has_cluster


@contextlib.contextmanager
def _created(path: Path, atomic: bool = False) -> Iterator[TextIO]:
    """Opens the file that ``-o`` names for writing, and makes its folder.

    If ``atomic``, the text goes to a draft that then replaces the file, so that a reader never
    sees a part of it.
    """
    from paropt.journal.records import FILE_NAME

    path = path.expanduser()
    target = path.resolve()
    if target.name.lower() == FILE_NAME:
        raise InputError(f"Writing to {path} would destroy a journal. Name another file with -o.")
    if atomic and path.exists() and not path.is_file():
        raise InputError(f"--follow cannot rewrite {path}. Name an ordinary file with -o.")
    draft = target.with_name(f".{target.name}.{os.getpid()}") if atomic else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        if atomic:
            draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Name another file with -o."
        ) from None


COMMANDS = (show, export, report)
