"""Errands that run on the head as short jobs, and answer with one line of JSON.

The head may lack paropt's dependencies, so this imports only what Python and Ray bring.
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
LINGER = 3600  # seconds for which a file waits for a client that has gone
_RAYS_TIME_TO_START = 900  # seconds, unless the head was started with another in this variable:
TIME_TO_START = "RAY_JOB_START_TIMEOUT_SECONDS"


def log_folder() -> Path:
    """Ray's own, whose files the dashboard serves. It is beside the job's unpacked package."""
    parents = Path(__file__).parents
    return next(path for path in parents if path.name == "runtime_resources").with_name("logs")


def survey(run_dir: str, *requirements: str) -> None:
    """Which Python runs Ray, what it lacks, how long a job may take to start, and where it runs."""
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
    """Offers the folder as an archive among the logs, until the job is stopped."""
    with _among_the_logs(".tar.gz") as archive:
        with gzip.open(archive, "wb", compresslevel=1) as stream:
            write_archive(Path(run_dir), stream)  # type: ignore[arg-type]
        _answer(name=archive.name, size=archive.stat().st_size)
        time.sleep(LINGER)


def relay(log: str, start: str) -> None:
    """Offers a log from the byte ``start`` on, as it grows, until the job is stopped."""
    source, deadline = (log_folder() / log).open("rb"), time.monotonic() + LINGER
    with source, _among_the_logs(".rest") as rest, rest.open("wb") as target:
        source.seek(int(start))
        _answer(name=rest.name)
        while time.monotonic() < deadline:
            shutil.copyfileobj(source, target)
            target.flush()
            time.sleep(0.1)


@contextlib.contextmanager
def _among_the_logs(suffix: str) -> Iterator[Path]:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    path = log_folder() / f"paropt-{secrets.token_hex(8)}{suffix}"
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def _answer(**fields: Any) -> None:
    print(ANSWER + json.dumps(fields), flush=True)


if __name__ == "__main__":
    errands: dict[str, Any] = {"survey": survey, "pack": pack, "relay": relay}
    errands[sys.argv[1]](*sys.argv[2:])
