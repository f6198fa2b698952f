"""The driver of a submitted study. It runs on the head, and publishes the run's progress."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

from paropt.backends.ray.actors import OBSERVER, Observer
from paropt.cluster.head import log_folder
from paropt.cluster.merge import INSTALLED, covers, take_over
from paropt.cluster.package import RUN_FOLDER
from paropt.cluster.status import bulletin_name
from paropt.display import as_json, watcher_for
from paropt.errors import InputError, ParoptError, warn
from paropt.journal.records import FILE_NAME
from paropt.journal.run_folder import locked, set_aside
from paropt.result import Progress, Result
from paropt.study import read_study
from paropt.text.formatting import listed

_PUBLISH_INTERVAL = 0.5  # seconds


class Bulletin:
    """A progress watcher that writes the job's log, and a JSON file with the state of the run.

    The file is in Ray's log folder, from which ``Cluster.status`` downloads it.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._log, self._due = path, watcher_for(True), 0.0
        self._fields: dict[str, Any] = {}

    def update(self, progress: Progress) -> None:
        if self._log is not None:
            self._log.update(progress)
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _PUBLISH_INTERVAL
            self.publish(progress.result, load={"workers": progress.workers, "busy": progress.busy})

    def note_wait(self, waiting_for: str) -> None:
        """Records what the Ray back end is waiting for. The next update publishes it."""
        self._fields["waiting_for"] = waiting_for

    def close(self, progress: Progress | None) -> None:
        self.publish(progress.result if progress else None)
        if self._log is not None:
            self._log.close(progress)

    def publish(self, result: Result | None, **fields: Any) -> None:
        """Adds the result and the ``fields`` to what is known, and replaces the file atomically."""
        self._fields.update(fields)
        if result is not None:
            self._fields["result"] = as_json(result)
        with contextlib.suppress(OSError):  # a full log disk is no reason to end a run
            draft = self._path.with_suffix(".draft")
            draft.write_text(json.dumps(self._fields))
            draft.replace(self._path)


def main(
    job: str,
    name: str,
    study_file: str,
    run_dir: str,
    flags: dict[str, Any],
    installed: dict[str, str],
    **options: bool,
) -> int:
    """Runs the study, and returns the job's exit code. ``Cluster.submit`` gives the arguments.

    ``flags`` override keys of the study file, ``installed`` has the digest of each local
    requirement, and ``options`` are ``fresh`` and ``accept_changes``.
    """
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if os.environ.get("OMP_NUM_THREADS") == "1":
        # Ray has set this for the driver. Workers must not take it for the user's wish.
        del os.environ["OMP_NUM_THREADS"]
    bulletin = Bulletin(log_folder() / bulletin_name(job))
    OBSERVER.set(Observer(job, bulletin.note_wait))
    try:
        study = read_study(study_file).with_flags(address=os.environ["RAY_ADDRESS"], **flags)
        if os.path.isdir(RUN_FOLDER):
            _continue_from(Path(RUN_FOLDER), Path(run_dir), options.pop("fresh"))
        _check_installed(installed, Path(run_dir), any(options.values()))
        result = study.run(run_dir=run_dir, name=name, progress=bulletin, **options)
    except ParoptError as error:
        bulletin.publish(error.result, error=str(error))
        print(f"Error: {error}", file=sys.stderr)
        return 1
    return (
        0 if result.params and result.status not in ("failed", "interrupted", "infeasible") else 1
    )


def _check_installed(installed: dict[str, str], run_dir: Path, may_change: bool) -> None:
    """Refuses to resume if a local requirement has changed, and records today's digests.

    A rebuilt wheel can change the objective, and the journal's fingerprint does not cover installed
    packages. A changed source folder earns only a warning, since the changed file may not matter.
    """
    record, before = run_dir / INSTALLED, {}
    if (run_dir / FILE_NAME).exists() and not may_change:
        with contextlib.suppress(OSError, ValueError):
            before = json.loads(record.read_text())
    if changed := [name for name in before if installed.get(name) != before[name]]:
        problem = (
            f"Of the requirements, {listed(changed)} changed since the run in {run_dir} began."
        )
        if not all(name.endswith("/") for name in changed):
            raise InputError(
                f"{problem} Add --fresh to start again, or --accept-changes if the stored values "
                "still hold."
            )
        warn(f"{problem} The stored values are kept; if they no longer hold, submit with --fresh.")
    if installed or record.exists():
        with locked(run_dir):
            record.write_text(json.dumps(installed))


def _continue_from(shipped: Path, run_dir: Path, fresh: bool) -> None:
    """Puts the run that ``--from`` has sent into ``run_dir``, unless the run there is ahead."""
    with locked(run_dir):
        if fresh:
            set_aside(run_dir)
        if covers(shipped, run_dir):
            with tempfile.TemporaryDirectory(prefix=".incoming-", dir=run_dir) as incoming:
                shutil.copytree(shipped, incoming, dirs_exist_ok=True)
                take_over(Path(incoming), run_dir)
        elif not covers(run_dir, shipped):
            raise InputError(
                f"The run that was sent and the one in {run_dir} on the cluster each have "
                "evaluations that the other lacks. Add --fresh to set the cluster's aside, name "
                "another --run-dir, or leave --from out to go on with the cluster's."
            )


if __name__ == "__main__":
    sys.exit(main(**json.loads(sys.argv[1])))
