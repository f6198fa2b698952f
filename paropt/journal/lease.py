"""A lock for file systems that have none, as on some clusters: a file that its holder renews.

It names the holder. On that machine it counts for as long as the process lives, and on any other
until it has not been renewed for a while. So a driver that was killed leaves nothing locked.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

RENEWAL = 2.0  # seconds
TERM = 30.0  # seconds; it allows for clocks that differ and for attributes that NFS caches


@contextlib.contextmanager
def leased(path: Path) -> Iterator[None]:
    """Raises ``FileExistsError`` if another driver holds it. Finding out may take ``TERM``."""
    if _lapses(path):
        path.unlink(missing_ok=True)
    with path.open("x", encoding="utf-8") as file:
        json.dump({"host": socket.gethostname(), "process": _process(os.getpid())}, file)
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
    renewed, alive = _renewed(path), _holder_is_alive(path)
    return alive if alive is not None else renewed is not None and time.time() - renewed < TERM


def _lapses(path: Path) -> bool:
    """Waits to see whether a holder on another machine renews it."""
    first, deadline = _renewed(path), time.monotonic() + TERM
    while _holder_is_alive(path) is None and is_held(path) and _renewed(path) == first:
        if time.monotonic() > deadline:  # its time lies in the future
            return True
        time.sleep(RENEWAL / 10)
    return not is_held(path)


def _holder_is_alive(path: Path) -> bool | None:
    """``None`` where this machine cannot tell."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        holder = json.loads(path.read_bytes())
        if holder["host"] == socket.gethostname():
            return bool(_process(holder["process"][0]) == holder["process"])
    return None


def _process(pid: int) -> list[int] | None:
    """With its age at boot, since ids are used again."""
    import psutil

    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return [pid, round(100 * (process.create_time() - psutil.boot_time()))]
    return None


def _renewed(path: Path) -> float | None:
    with contextlib.suppress(OSError):
        return path.stat().st_mtime
    return None


def _renew(path: Path, done: threading.Event) -> None:
    while not done.wait(RENEWAL):
        with contextlib.suppress(OSError):
            os.utime(path)
