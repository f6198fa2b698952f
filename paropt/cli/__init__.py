"""The ``paropt`` command. Its modules import only typer at the top, so that help comes at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from paropt._version import __version__
from paropt.cli import cluster, read
from paropt.cli.check import check
from paropt.cli.init import init
from paropt.cli.run import run
from paropt.cli.terminal import with_exit_codes


def main(arguments: Sequence[str] | None = None) -> None:
    """Ends with ``SystemExit``: 0 a result, 1 the run failed, 2 bad input, 130 interrupted."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_paropt)
    commands: list[Callable[..., None]] = [init, check, run, *read.COMMANDS, *cluster.COMMANDS]
    for command in commands:
        app.command()(with_exit_codes(command))
    app(args=arguments, prog_name="paropt")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"paropt {__version__}")
        raise typer.Exit


def _paropt(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Minimize an expensive function or a simulator on many workers.

    Write a study file with `init`, try it with `check`, then `run` it.
    """
