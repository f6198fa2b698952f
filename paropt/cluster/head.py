"""The errands: functions that run on the head as short jobs, and print one line of JSON.

The client starts them with ``Dashboard.errand``. It can download only from Ray's log folder, so an
errand that hands over a file puts it there. The head may lack paropt's dependencies, so this module
imports only the standard library and what Ray itself requires.
"""

from __future__ import annotations

import contextlib
import gzip
import importlib.metadata
import json
import os
import secrets
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from paropt.backends.ray.archive import write_archive

ANSWER = "paropt-answer: "
LINGER = 3600  # Seconds for which an errand keeps its file, if the client never stops the errand.
_RAYS_TIME_TO_START = 900  # seconds; Ray's default, which the variable below overrides
TIME_TO_START = "RAY_JOB_START_TIMEOUT_SECONDS"


def log_folder() -> Path:
    """Returns Ray's log folder, which is beside the folder in which Ray unpacks a job's package."""
    parents = Path(__file__).parents
    return next(path for path in parents if path.name == "runtime_resources").with_name("logs")


def inspect(run_dir: str, *requirements: str) -> None:
    """Reports what the client must know before it submits a study.

    The answer has the Python that runs Ray, the ``requirements`` that this Python lacks, the
    seconds that a job may take to start, and the absolute path of the run folder.
    """
    from packaging.requirements import Requirement

    def is_met(line: str) -> bool:
        wanted = Requirement(line)
        found = next(iter(importlib.metadata.distributions(name=wanted.name)), None)
        return found is not None and wanted.specifier.contains(found.version, prereleases=True)

    home = Path(os.environ.get("PAROPT_RUNS") or "~/paropt-runs").expanduser()
    _answer(
        python=sys.executable,
        version=sys.version_info[:2],
        missing=[line for line in requirements if not is_met(line)],
        time_to_start=float(os.environ.get(TIME_TO_START, _RAYS_TIME_TO_START)),
        run_dir=os.path.normpath(Path.home() / home / os.path.expanduser(run_dir)),
    )


def pack(run_dir: str) -> None:
    """Puts an archive of the run folder among the logs, and keeps it until the job is stopped."""
    with _temporary_log_file(".tar.gz") as archive:
        with gzip.open(archive, "wb", compresslevel=1) as stream:
            write_archive(Path(run_dir), stream)  # type: ignore[arg-type]
        _answer(name=archive.name, size=archive.stat().st_size)
        time.sleep(LINGER)


def relay(log: str, start: str) -> None:
    """Keeps copying a log, from the byte ``start`` on, to a new file until the job is stopped."""
    source, deadline = (log_folder() / log).open("rb"), time.monotonic() + LINGER
    with source, _temporary_log_file(".rest") as rest, rest.open("wb") as target:
        source.seek(int(start))
        _answer(name=rest.name)
        while time.monotonic() < deadline:
            shutil.copyfileobj(source, target)
            target.flush()
            time.sleep(0.1)


@contextlib.contextmanager
def _temporary_log_file(suffix: str) -> Iterator[Path]:
    """Gives a new path in the log folder. The file is deleted also when Ray stops the job."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    path = log_folder() / f"paropt-{secrets.token_hex(8)}{suffix}"
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def _answer(**fields: Any) -> None:
    print(ANSWER + json.dumps(fields), flush=True)


if __name__ == "__main__":
    errands: dict[str, Any] = {"inspect": inspect, "pack": pack, "relay": relay}
    errands[sys.argv[1]](*sys.argv[2:])
