"""The commands that read a run folder, also while the run goes on: show, export and report."""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, TextIO

import typer

from paropt.cli.flags import Json
from paropt.cli.terminal import say, tell
from paropt.errors import InputError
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
        typer.Option("--output", "-o", metavar="F.csv", help="By default, standard output."),
    ] = None,
) -> None:
    """Write every point of a run as a row of a CSV file."""
    from paropt.journal.load import load
    from paropt.result.export import write_csv

    result = load(run_dir)
    if output is None or output == Path("-"):
        write_csv(result.history, sys.stdout)
        return
    row = "point" if result.goal.cases else "evaluation"
    with _created(output, counted(len(result.history), row)) as file:
        write_csv(result.history, file)


def report(
    run_dir: RunDir,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="F.html", help="By default, RUN_DIR/report.html."),
    ] = None,
) -> None:
    """Draw a run as one HTML page that needs no network."""
    from paropt.report import render

    folder = run_dir.parent if run_dir.is_file() else run_dir
    output = output or folder / "report.html"
    page = render(folder.expanduser(), output.expanduser().parent)
    with _created(output, "the report") as file:
        file.write(page)


@contextlib.contextmanager
def _created(path: Path, contents: str) -> Iterator[TextIO]:
    from paropt.journal.records import FILE_NAME

    path = path.expanduser()
    if path.resolve().name.lower() == FILE_NAME:
        raise InputError(f"Writing to {path} would destroy a journal. Name another file with -o.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Name another file with -o."
        ) from None
    tell(f"Wrote {contents} to {path}")


COMMANDS = (show, export, report)
