"""Sends an errand of ``head`` to the cluster, and waits for its answer."""

from __future__ import annotations

import contextlib
import json
import secrets
import shlex
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from paropt.backends.ray import archive
from paropt.cluster import head
from paropt.cluster.dashboard import Dashboard, Details, has_ended
from paropt.cluster.package import zipped
from paropt.errors import ParoptError, RunError

_POLL = 0.1  # seconds
_TO_START = 180.0  # seconds

# `python` on the head's PATH need not be Ray's. Ray's loads this file, and then starts the errand.
_SITE = b"import os, sys; os.environ['PAROPT_PYTHON'] = sys.executable\n"


@contextlib.contextmanager
def errand(dashboard: Dashboard, *arguments: str) -> Iterator[tuple[dict[str, Any], Details]]:
    job = f"paropt-errand-{secrets.token_hex(6)}"
    command = f'"${{PAROPT_PYTHON:-python}}" -m {head.__name__} {shlex.join(arguments)}'
    dashboard.submit(job, command, _package())
    try:
        yield _await_answer(dashboard, job)
    finally:
        with contextlib.suppress(ParoptError):
            dashboard.stop(job)


def _await_answer(dashboard: Dashboard, job: str) -> tuple[dict[str, Any], Details]:
    deadline = time.monotonic() + _TO_START
    while details := dashboard.job(job):
        is_pending = details["status"] == "PENDING"
        for line in [] if is_pending else dashboard.short_log(job).splitlines(keepends=True):
            if line.startswith(head.ANSWER) and line.endswith("\n"):
                return json.loads(line.removeprefix(head.ANSWER)), details
        if has_ended(details) or (is_pending and time.monotonic() > deadline):
            break
        time.sleep(_POLL)
    raise RunError(
        f"The head of {dashboard.url} could not run a short job for paropt. Check its disk space "
        f"and memory, and try again. Ray says: {(details or {}).get('message')}"
    )


def _package() -> bytes:
    """The two modules, in empty packages: the real ones import paropt's dependencies."""
    files: dict[str, Path | bytes] = {"sitecustomize.py": _SITE}
    for module in (head, archive):
        path = Path(*module.__name__.split("."))
        files |= {f"{parent.as_posix()}/__init__.py": b"" for parent in path.parents[:-1]}
        files[f"{path.as_posix()}.py"] = Path(str(module.__file__))
    return zipped(files)
