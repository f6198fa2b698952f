"""``paropt init``."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from paropt.cli.terminal import say


def init(
    templates: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[TEMPLATE]...",
            help="Input files with {{name}} where a variable goes.",
            show_default=False,
        ),
    ] = None,
    command: Annotated[
        str | None, typer.Option("--command", metavar="TEXT", help="What runs the simulator.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default, study.toml."),
    ] = None,
) -> None:
    """Write a commented study file to start from.

    The templates' placeholders become its variables. With no template and no command, the study
    is of a Python function. Nothing is overwritten.
    """
    from paropt.study.starter import write_starter

    templates = templates or []
    if output is None and templates and templates[0].suffix == ".toml":  # `paropt init my.toml`
        is_template = templates[0].is_file() and b"{{" in templates[0].read_bytes()
        output = None if is_template else templates.pop(0)
    output = output or Path("study.toml")
    for line in write_starter(output, templates, command):
        say(line)
    say(f"Edit it, then try it:  paropt check {shlex.quote(str(output))}")
