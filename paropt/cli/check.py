"""``paropt check``."""

from __future__ import annotations

from typing import Annotated

import typer

from paropt.cli import flags
from paropt.cli.terminal import say


def check(
    study_file: flags.StudyFile,
    backend: flags.Backend = None,
    address: flags.Address = None,
    keep: Annotated[bool, typer.Option("--keep", help="Keep the evaluation's folder.")] = False,
    start_only: Annotated[
        bool, typer.Option("--start-only", help="Evaluate only the start, once.")
    ] = False,
) -> None:
    """Check a study, and evaluate a few points.

    It shows what was written, run and read at the study's start. Two more rounds show whether the
    objective is random, the variables count and long numbers are read in full. It stays on this
    machine unless --backend or --address says otherwise, and touches no run.
    """
    from paropt.study import read_study
    from paropt.study.dry_run import dry_run

    study = read_study(study_file)
    if address is None and backend is None:
        backend = "serial" if study.tables.run.backend == "serial" else "processes"
    dry_run(study.with_flags(backend=backend, address=address), say, keep, start_only)
