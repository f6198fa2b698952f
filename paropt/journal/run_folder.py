"""The run folder: one driver at a time, and an earlier run is set aside, never removed."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from paropt.errors import InputError
from paropt.journal.records import FILE_NAME

LOCK_NAME = "journal.lock"
_CONTENTS = ("best", "failed", "points", FILE_NAME)


@contextlib.contextmanager
def locked(run_dir: Path) -> Iterator[None]:
    """Creates the folder and holds its lock, which the system releases when this process dies."""
    import filelock

    lock = filelock.FileLock(run_dir / LOCK_NAME)
    try:
        run_dir.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=1)  # a reader may hold it for an instant
    except filelock.Timeout:
        raise InputError(
            f"The run in {run_dir} is locked: another driver is running it. "
            "Wait for it or stop it, or name another run folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"The run folder {run_dir} cannot be used: {error.strerror or error}. "
            "Name a folder that you can write to."
        ) from error
    try:
        yield
    finally:
        lock.release()


def is_live(run_dir: Path) -> bool:
    """Whether a driver holds the folder's lock."""
    import filelock

    if not (run_dir / LOCK_NAME).exists():
        return False
    try:
        with filelock.FileLock(run_dir / LOCK_NAME, timeout=0):
            return False
    except OSError as error:
        return isinstance(error, filelock.Timeout)


def set_aside(run_dir: Path) -> Path | None:
    """Moves the run, if there is one, into ``earlier-N``: itself a run folder."""
    if not (run_dir / FILE_NAME).exists():
        return None
    places = (run_dir / f"earlier-{count}" for count in itertools.count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir()
    for name in _CONTENTS:
        with contextlib.suppress(FileNotFoundError):
            (run_dir / name).rename(place / name)
    return place
