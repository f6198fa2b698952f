"""Finds and kills every process that descends from a child, even one whose parent has exited.

A child gets a *mark*, which is an environment variable with a unique name that its descendants
inherit. A process belongs to the child's tree if it has the mark, if it is in the session of a
marked process, or if its parent belongs to the tree.

A *guardian* is a process that kills the tree when the driver dies. It runs this file as a script,
so the file must import nothing from paropt.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_KILL_TIMEOUT = 5.0  # seconds; a process in an uninterruptible call dies only when that returns
# A subshell does the waiting, because Ray kills the direct children of an actor that it ends.
_WAIT_THEN_RUN = 'trap "" HUP INT TERM; (read line || exec "$@"); exit'

APART: dict[str, Any] = {"start_new_session": True}
"""The options of ``Popen`` for a child that the terminal's Ctrl-C does not reach."""
if sys.platform == "win32":
    APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


def ending(code: int) -> str:
    """Says how a process ended, such as "exited with code 3", given its return code."""
    if code >= 0:
        return f"exited with code {code}"
    with contextlib.suppress(ValueError):
        name = signal.Signals(-code).name
        return f"was killed by {name}" + (" (out of memory?)" if name == "SIGKILL" else "")
    return f"was killed by signal {-code}"


class _Entry(NamedTuple):
    """One row of the process table. ``process`` is a ``psutil.Process``."""

    process: Any
    parent: int
    session: int
    environment: Mapping[str, str]


def new_mark() -> str:
    """Returns a new mark. A process may have several, one from each tree that it belongs to."""
    return f"PAROPT_TREE_{secrets.token_hex(8).upper()}"


def kill_tree(mark: str, leaders: Iterable[int] = ()) -> None:
    """Kills the processes that have ``mark``, the sessions of ``leaders``, and their descendants.

    This reads the whole process table, which takes some milliseconds.
    """
    import psutil

    sessions = set(leaders)
    deadline = time.monotonic() + _KILL_TIMEOUT
    while (members := _members(_process_table(), mark, sessions)) and time.monotonic() < deadline:
        for process in members:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.005)


def descendants(pid: int) -> list[int]:
    """Returns ``pid`` and the processes whose chain of parents leads to it.

    This is quick, but it misses orphans. Outside Linux it returns only ``pid``.
    """
    found = [pid]
    for parent in found:  # grows as it goes
        with contextlib.suppress(OSError):
            for thread in os.listdir(f"/proc/{parent}/task"):
                with open(f"/proc/{parent}/task/{thread}/children") as children:
                    found += map(int, children.read().split())
    return found


def trees(marks: Mapping[int, str]) -> dict[int, set[int]]:
    """Returns the process ids of each tree, given the id of its leader and its mark.

    This reads the whole process table.
    """
    table = _process_table()
    return {
        leader: {process.pid for process in _members(table, mark, {leader})}
        for leader, mark in marks.items()
    }


def _process_table() -> list[_Entry]:
    import psutil

    table = []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if pid != os.getpid() and process.status() != psutil.STATUS_ZOMBIE:
                session = os.getsid(pid) if hasattr(os, "getsid") else pid
                environment = {}
                # The process belongs to another user.
                with contextlib.suppress(psutil.Error, OSError):
                    environment = process.environ()
                table.append(_Entry(process, process.ppid(), session, environment))
    return table


def _members(table: list[_Entry], mark: str, sessions: set[int]) -> list[Any]:
    """Returns the processes of one tree.

    It adds to ``sessions`` those that marked processes lead.
    """
    if os.name == "posix":  # POSIX does not reuse the id of a session that still has members.
        sessions.update(
            e.session for e in table if mark in e.environment and e.session == e.process.pid
        )
    members = [e.process for e in table if mark in e.environment or e.session in sessions]
    children: dict[int, list[Any]] = {}
    for entry in table:
        children.setdefault(entry.parent, []).append(entry.process)
    for process in members:  # grows as it goes
        members += [each for each in children.pop(process.pid, []) if _is_child(each, process)]
    return members


def _is_child(process: Any, parent: Any) -> bool:
    """Whether ``process`` really descends from the process that has its parent's id.

    On Windows an orphan keeps its dead parent's id, which a younger process may have by now.
    """
    import psutil

    with contextlib.suppress(psutil.Error):
        return os.name == "posix" or parent.create_time() <= process.create_time()
    return False


@contextlib.contextmanager
def guarded() -> Iterator[tuple[Path, str]]:
    """Gives a scratch folder and a mark. On exit, the marked processes and the folder go.

    That happens even if this process gets SIGKILL: the guardian reads from a pipe, which the system
    closes when this process dies.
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
        **APART,
    )
    try:
        yield scratch, mark
    finally:
        _clean_up(mark, scratch)
        guardian.communicate(b"\n")  # A line tells the guardian that nothing is left to do.


def _clean_up(mark: str, scratch: Path) -> None:
    kill_tree(mark)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__" and not sys.stdin.readline():
    _clean_up(sys.argv[1], Path(sys.argv[2]))
