"""``paropt run``."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from paropt.cli import flags
from paropt.cli.terminal import FAILED, INTERRUPTED, json_output, say
from paropt.errors import ParoptError

if TYPE_CHECKING:
    from paropt.result import Result


def run(
    study_file: flags.StudyFile,
    run_dir: flags.RunDir = None,
    backend: flags.Backend = None,
    address: flags.Address = None,
    workers: flags.Workers = None,
    width: flags.Width = None,
    max_evals: flags.MaxEvals = None,
    max_time: flags.MaxTime = None,
    target: flags.Target = None,
    seed: flags.Seed = None,
    solver: flags.Solver = None,
    warm_start: flags.WarmStart = None,
    fresh: flags.Fresh = False,
    accept_changes: flags.AcceptChanges = False,
    json: flags.Json = False,
) -> None:
    """Run a study, or resume it. Flags override its [run] table."""
    with json_output() if json else contextlib.nullcontext() as answer:
        from paropt.display import watcher_for
        from paropt.study import read_study

        study = read_study(study_file).with_flags(
            solver,
            backend=backend,
            address=address,
            workers=workers,
            width=width,
            max_evals=max_evals,
            max_time=max_time,
            target=target,
            seed=seed,
        )
        run_dir = run_dir or study.default_run_dir
        options: dict[str, Any] = {"warm_start": warm_start} if warm_start else {}
        try:
            result = study.run(
                run_dir=run_dir,
                progress=watcher_for(True, closing_summary=False),
                fresh=fresh,
                accept_changes=accept_changes,
                **options,
            )
        except ParoptError as error:
            if error.result is not None and (json or error.result.params):
                _report(error.result, run_dir, answer)
            raise
        _report(result, run_dir, answer)
    if result.status == "interrupted":
        raise typer.Exit(INTERRUPTED)
    if result.status == "failed" or not result.params:
        raise typer.Exit(FAILED)


def _report(result: Result, run_dir: Path, answer: dict[str, Any] | None) -> None:
    from paropt.display import as_json, summary

    run_dir = run_dir.expanduser().absolute()
    if answer is not None:
        answer.update(as_json(result), run_dir=str(run_dir))
    with contextlib.suppress(ValueError):
        run_dir = run_dir.relative_to(Path.cwd())
    say(f"{summary(result)}\n\nThe run is stored in {run_dir}")
