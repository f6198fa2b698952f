"""Finding and killing every process that descends from a child, even those that left its tree.

A descendant is known by any of three signs: a mark in its environment, the session of a marked
process, or a parent that is known. Run as a script, this file is the guardian's clean-up; so it
imports nothing from paropt.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_PATIENCE = 5.0  # seconds; a process in an uninterruptible call dies only when that returns
# A subshell does the waiting, because Ray kills the direct children of an actor that it ends.
_WAIT_THEN_RUN = 'trap "" HUP INT TERM; (read line || exec "$@"); exit'


def new_mark() -> str:
    """The name of an environment variable to set for a child. Marks nest."""
    return f"PAROPT_FAMILY_{secrets.token_hex(8).upper()}"


def kill_tree(mark: str, leaders: Iterable[int] = ()) -> None:
    """Kills all that bear ``mark``, the sessions of ``leaders``, and their descendants.

    This reads the whole process table, which takes some milliseconds.
    """
    import psutil

    sessions = set(leaders)
    deadline = time.monotonic() + _PATIENCE
    while (members := _members(mark, sessions)) and time.monotonic() < deadline:
        for process in members:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.005)


def _members(mark: str, sessions: set[int]) -> list[Any]:
    import psutil

    members, children, by_session = [], {}, {}  # type: ignore[var-annotated]
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if pid == os.getpid() or process.status() == psutil.STATUS_ZOMBIE:
                continue
            session = os.getsid(pid) if hasattr(os, "getsid") else pid
            children.setdefault(process.ppid(), []).append(process)
            by_session.setdefault(session, []).append(process)
            if mark in process.environ():
                members.append(process)
                if session == pid:
                    sessions.add(session)
    for session in sessions:
        members += by_session.get(session, [])
    for process in members:  # grows as it goes
        members += children.pop(process.pid, [])
    return members


@contextlib.contextmanager
def guarded() -> Iterator[tuple[Path, str]]:
    """A private scratch folder and a mark. On exit the folder goes and the family is killed.

    That holds even if this process gets SIGKILL: a guardian process waits for the end of a
    pipe, which the system closes when we die.
    """
    scratch, mark = Path(tempfile.mkdtemp(prefix="paropt-")), new_mark()
    clean_up = [sys.executable, "-P", __file__, mark, str(scratch)]
    if os.name == "posix":  # a sleeping shell is far lighter than a sleeping Python
        clean_up = ["/bin/sh", "-c", _WAIT_THEN_RUN, "paropt-guardian", *clean_up]
    guardian = subprocess.Popen(
        clean_up,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield scratch, mark
    finally:
        _clean_up(mark, scratch)
        guardian.communicate(b"\n")  # all is done


def _clean_up(mark: str, scratch: Path) -> None:
    kill_tree(mark)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__" and not sys.stdin.readline():
    _clean_up(sys.argv[1], Path(sys.argv[2]))
