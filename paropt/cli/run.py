"""``paropt run``."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from paropt.cli import flags
from paropt.cli.terminal import exit_as_the_run_ended, json_output, say
from paropt.errors import ParoptError

if TYPE_CHECKING:
    from paropt.result import Result


@flags.with_overrides
def run(
    study_file: flags.StudyFile,
    *,
    run_dir: flags.RunDir = None,
    backend: flags.Backend = None,
    address: flags.Address = None,
    overrides: flags.Overrides,
    warm_start: flags.WarmStart = None,
    fresh: flags.Fresh = False,
    accept_changes: flags.AcceptChanges = False,
    json: flags.Json = False,
) -> None:
    """Run a study, or resume it. Flags override its [run] table."""
    with json_output() if json else contextlib.nullcontext() as answer:
        from paropt.display import watcher_for
        from paropt.study import read_study

        study = read_study(study_file).with_flags(backend=backend, address=address, **overrides)
        run_dir = run_dir or study.default_run_dir
        options: dict[str, Any] = {"warm_start": warm_start} if warm_start else {}
        try:
            result = study.run(
                run_dir=run_dir,
                progress=watcher_for(True, with_summary=False),
                fresh=fresh,
                accept_changes=accept_changes,
                **options,
            )
        except ParoptError as error:
            if error.result is not None and (json or error.result.params):
                _report(error.result, run_dir, answer)
            raise
        _report(result, run_dir, answer)
    exit_as_the_run_ended(result.status, has_best=bool(result.params))


def _report(result: Result, run_dir: Path, answer: dict[str, Any] | None) -> None:
    from paropt.display import as_json, summary

    run_dir = run_dir.expanduser().absolute()
    if answer is not None:
        answer.update(as_json(result), run_dir=str(run_dir))
    with contextlib.suppress(ValueError):
        run_dir = run_dir.relative_to(Path.cwd())
    say(f"{summary(result)}\n\nThe run is stored in {run_dir}")
