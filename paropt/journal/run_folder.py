"""The run folder: one driver at a time, and an earlier run is set aside, never removed."""

from __future__ import annotations

import contextlib
import errno
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path

from paropt.errors import InputError
from paropt.journal.kept_folders import kept_in
from paropt.journal.lease import is_held, leased
from paropt.journal.records import FILE_NAME

LOCK_NAME = "journal.lock"
_LEASE_NAME = f"{LOCK_NAME}.lease"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def locked(run_dir: Path) -> Iterator[None]:
    """Creates the folder and holds its lock, which lapses when this process dies."""
    import filelock

    with contextlib.ExitStack() as held:
        try:
            run_dir.mkdir(parents=True, exist_ok=True)
            (run_dir / LOCK_NAME).touch()
            if _has_locks(run_dir):
                # A reader may hold it for an instant.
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


def set_aside(run_dir: Path) -> Path | None:
    """Moves the run, if there is one, into ``earlier-N``: itself a run folder."""
    if not (run_dir / FILE_NAME).exists():
        return None
    places = (run_dir / f"earlier-{count}" for count in itertools.count(1))
    place = next(place for place in places if not place.exists())
    for path in [*kept_in(run_dir), run_dir / FILE_NAME]:
        target = place / path.relative_to(run_dir)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
        with contextlib.suppress(OSError):  # only a group that is empty now goes
            path.parent.rmdir()
    return place


def _has_locks(run_dir: Path) -> bool:
    """Where there are none, ``filelock`` falls back on a file that outlives a killed driver."""
    with (run_dir / LOCK_NAME).open("rb") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_LOCKS
    return True
