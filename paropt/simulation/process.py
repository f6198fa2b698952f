"""Runs a program once in its folder, and leaves none of its processes behind.

What it prints goes straight to files: no pipe can fill or stay open, and no memory is needed.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from paropt.errors import EvaluationError, ObjectiveError
from paropt.simulation.outputs.scan import LOGS, STDERR, STDOUT
from paropt.simulation.watch import Watch
from paropt.simulation.words import shell_line, why_not_started
from paropt.system.process_tree import APART, kill_tree, new_mark

if sys.platform != "win32":
    import fcntl

__all__ = ["COMMAND", "STDERR", "STDOUT", "execute", "shorten_logs"]

COMMAND = "paropt.command"
# A program that is killed loses what it has buffered, which would have told why it hung.
_UNBUFFERED = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y", "PYTHONUNBUFFERED": "1"}
_KEPT = 2**22  # bytes at each end of a long log
_LASTING = (errno.ENOENT, errno.EACCES, errno.ENOEXEC, errno.ENOTDIR)


def execute(
    words: Sequence[str], folder: Path, env: Mapping[str, str], stdin: str | None, watch: Watch
) -> int:
    """Gives the exit code. ``env`` is added to this process's environment."""
    mark = new_mark()
    env = {**_UNBUFFERED, **os.environ, "PWD": str(folder), **env, mark: "1"}
    with open(folder / COMMAND, "ab") as note:
        note.write(os.fsencode(shell_line(words, stdin)) + b"\n")
    process = None
    try:
        with (
            open(folder / stdin if stdin else os.devnull, "rb", 0) as source,
            open(folder / STDOUT, "ab", 0) as stdout,
            open(folder / STDERR, "ab", 0) as stderr,
        ):
            _lock(stderr)
            process = _start(words, folder, env, stdin=source, stdout=stdout, stderr=stderr)
        with watch.following(stop=functools.partial(kill_tree, mark, [process.pid])):
            return process.wait()
    finally:
        if process is None or process.returncode is None or _left_others(process.pid, folder):
            kill_tree(mark, [process.pid] if process else [])
            if process is not None:
                process.wait()


def _start(
    words: Sequence[str], folder: Path, env: Mapping[str, str], **streams: Any
) -> subprocess.Popen[bytes]:
    """In a session of its own, it has no terminal to prompt on."""
    if os.name == "nt" and os.path.dirname(words[0]):  # Windows does not look in `cwd`
        words = [str(folder / words[0]), *words[1:]]
    deadline = time.monotonic() + 2
    while True:
        try:
            return subprocess.Popen(words, cwd=folder, env=env, **APART, **streams)
        except ValueError as error:  # text from a variable
            raise EvaluationError(f"{words[0]} could not start: {error}.") from None
        except OSError as error:
            if error.errno in _LASTING:
                raise ObjectiveError(why_not_started(words[0], folder, env, error)) from None
            # Another thread's child can hold a program that was just written open for a moment.
            if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                raise EvaluationError(f"{words[0]} could not start: {error.strerror}.") from None
            time.sleep(0.01)


def _lock(file: Any) -> bool:
    """False if it is held. A lock lasts while any process has inherited the open file."""
    try:
        if sys.platform != "win32":
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _left_others(pid: int, folder: Path) -> bool:
    """Two signs that cost microseconds. A process that shows neither ends with the run."""
    if sys.platform == "win32":
        return False
    with contextlib.suppress(OSError):
        os.killpg(pid, 0)
        return True
    with contextlib.suppress(OSError), open(folder / STDERR, "ab", 0) as stderr:
        return not _lock(stderr)
    return False


def shorten_logs(folder: Path) -> None:
    """Keeps both ends of a long log, since the folder may be kept or sent to the driver."""
    for name in LOGS:
        with contextlib.suppress(OSError):
            if (size := os.path.getsize(folder / name)) > 3 * _KEPT:
                with open(folder / name, "r+b") as log:
                    start = log.seek((size - _KEPT) // 4 * 4)
                    end = log.read()
                    log.seek(_KEPT)
                    log.write(f"\n[{start - _KEPT:>18,} bytes left out]\n".encode().ljust(40) + end)
                    log.truncate()
