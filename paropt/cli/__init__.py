"""The ``paropt`` command. Each subcommand is a function, whose docstring is its ``--help``.

- ``study`` has init, check and run.
- ``read`` has show, export and report, and ``follow`` keeps a report up to date.
- ``cluster`` has the commands for jobs on a Ray cluster.
- ``flags`` and ``terminal`` hold what the commands share: their flags, and how they print and exit.

A command imports the rest of paropt only when it is called, so that ``--help`` answers at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import typer

from paropt._version import __version__
from paropt.cli import cluster, read, study
from paropt.cli.terminal import with_exit_codes


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs one command, and raises ``SystemExit`` with 0 or with a code of ``terminal``."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_paropt)
    for command in (*study.COMMANDS, *read.COMMANDS, *cluster.COMMANDS):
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

    Write a study file with `init`, try it with `check`, `run` it, and look at its `report`. To run
    it on a Ray cluster, `submit` it. `paropt COMMAND --help` explains a command.
    """
