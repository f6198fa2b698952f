"""Keeps a run folder to one driver at a time, and sets an earlier run aside without removing it.

The folder is locked with the file system's own lock. Some file systems of clusters have no locks,
and there a *lease* serves: a file that names its holder, who renews it every few seconds. On the
holder's machine a lease counts while that process lives. On any other machine it counts until it
has not been renewed for a while. Either way, a driver that was killed leaves nothing locked.
"""

from __future__ import annotations

import contextlib
import errno
import itertools
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from paropt.errors import InputError
from paropt.journal.kept_folders import kept_in
from paropt.journal.records import FILE_NAME

LOCK_NAME = "journal.lock"
_LEASE_NAME = f"{LOCK_NAME}.lease"
_QUEUE_NAME = f"{LOCK_NAME}.queue"
RENEWAL = 2.0
"""The seconds between two renewals of a lease."""

TERM = 30.0
"""A lease lapses this many seconds after its last renewal. That allows for clocks that differ, and
for the file attributes that NFS caches.
"""

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
"""``flock`` fails with one of these codes on a file system that has no locks."""


@contextlib.contextmanager
def locked(run_dir: Path, briefly: bool = False) -> Iterator[None]:
    """Creates the folder and holds its lock, which lapses when this process dies.

    A folder that a driver holds is refused. Callers that need it only ``briefly``, such as two
    fetches of one job, wait for each other instead if the file system has locks.
    """
    import filelock

    with contextlib.ExitStack() as held:
        try:
            run_dir.mkdir(parents=True, exist_ok=True)
            (run_dir / LOCK_NAME).touch()
            if _has_locks(run_dir):
                if briefly:
                    held.enter_context(filelock.FileLock(run_dir / _QUEUE_NAME))
                # ``is_live`` in another process may hold the lock for an instant.
                held.enter_context(
                    filelock.FileLock(run_dir / LOCK_NAME, timeout=1, thread_local=False)
                )
            else:
                held.enter_context(leased(run_dir / _LEASE_NAME))
        except OSError as error:
            is_taken = isinstance(error, filelock.Timeout | FileExistsError) and run_dir.is_dir()
            raise InputError(
                f"The run in {run_dir} is locked: another driver is running it. "
                "Wait for it or stop it, or name another run folder."
                if is_taken
                else f"The run folder {run_dir} cannot be used: {error.strerror or error}. "
                "Name a folder that you can write to."
            ) from None
        yield


def is_live(run_dir: Path) -> bool:
    """Whether a driver holds the folder's lock."""
    import filelock

    if is_held(run_dir / _LEASE_NAME):
        return True
    try:
        if _has_locks(run_dir):
            with filelock.FileLock(run_dir / LOCK_NAME, timeout=0):
                pass
    except OSError as error:
        return isinstance(error, filelock.Timeout)
    return False


def set_aside(run_dir: Path) -> None:
    """Moves the folder's run, if it has one, into ``earlier-N``, which is then a run folder too."""
    if not (run_dir / FILE_NAME).exists():
        return
    places = (run_dir / f"earlier-{count}" for count in itertools.count(1))
    place = next(place for place in places if not place.exists())
    for path in [*kept_in(run_dir), run_dir / FILE_NAME]:
        target = place / path.relative_to(run_dir)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
        with contextlib.suppress(OSError):  # This removes a group's folder only if it is empty.
            path.parent.rmdir()


def _has_locks(run_dir: Path) -> bool:
    """Whether the file system has locks.

    Without them, ``filelock`` would fall back on a file that outlives a killed driver.
    """
    with (run_dir / LOCK_NAME).open("rb") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_LOCKS
    return True


@contextlib.contextmanager
def leased(path: Path) -> Iterator[None]:
    """Holds the lease, or raises ``FileExistsError`` if another driver holds it.

    Finding out whether a driver on another machine is alive may take ``TERM`` seconds.
    """
    if _lapses(path):
        path.unlink(missing_ok=True)
    with path.open("x", encoding="utf-8") as file:
        json.dump({"host": socket.gethostname(), "process": _identity(os.getpid())}, file)
    done = threading.Event()
    renewer = threading.Thread(target=_renew, args=(path, done), name="paropt-lease", daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        path.unlink(missing_ok=True)


def is_held(path: Path) -> bool:
    """Whether the lease's holder is alive or, if that cannot be seen, has renewed it lately."""
    renewed, alive = _renewal_time(path), _holder_is_alive(path)
    return alive if alive is not None else renewed is not None and time.time() - renewed < TERM


def _lapses(path: Path) -> bool:
    """Whether the lease is free. This waits to see if a holder on another machine renews it."""
    first, deadline = _renewal_time(path), time.monotonic() + TERM
    while _holder_is_alive(path) is None and is_held(path) and _renewal_time(path) == first:
        if time.monotonic() > deadline:  # The lease's time lies in the future.
            return True
        time.sleep(RENEWAL / 10)
    return not is_held(path)


def _holder_is_alive(path: Path) -> bool | None:
    """Whether the lease's holder is running, or ``None`` if this machine cannot tell."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        holder = json.loads(path.read_bytes())
        if holder["host"] == socket.gethostname():
            return bool(_identity(holder["process"][0]) == holder["process"])
    return None


def _identity(pid: int) -> list[int] | None:
    """Returns a live process's id and its start time after boot, since ids are used again."""
    import psutil

    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return [pid, round(100 * (process.create_time() - psutil.boot_time()))]
    return None


def _renewal_time(path: Path) -> float | None:
    with contextlib.suppress(OSError):
        return path.stat().st_mtime
    return None


def _renew(path: Path, done: threading.Event) -> None:
    while not done.wait(RENEWAL):
        with contextlib.suppress(OSError):
            os.utime(path)
