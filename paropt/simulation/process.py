"""Runs one program in an evaluation's folder, and leaves none of its processes behind.

The program prints straight into files, so no pipe can fill up or stay open, and the output needs no
memory. A ``Watch`` reads those files while they grow. The last part of this module explains why a
program cannot be started.
"""

from __future__ import annotations

import contextlib
import difflib
import errno
import functools
import glob
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from paropt.errors import EvaluationError, ObjectiveError
from paropt.simulation.outputs.scan import LOGS, STDERR, STDOUT, line_at, literal_pattern, windows
from paropt.system.process_tree import APART, kill_tree, new_mark

if sys.platform != "win32":
    import fcntl


COMMAND = "paropt.command"
"""The file in an evaluation's folder that records each command which was run there."""

# A program that is killed loses what it has buffered, which would have told why it hung.
_UNBUFFERED = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y", "PYTHONUNBUFFERED": "1"}
# This much is kept at each end of a long log.
_KEPT_BYTES = 2**22
# A program that cannot start for one of these reasons would fail at every point.
_PERMANENT_ERRORS = (errno.ENOENT, errno.EACCES, errno.ENOEXEC, errno.ENOTDIR)


def execute(
    words: Sequence[str], folder: Path, env: Mapping[str, str], stdin: str | None, watch: Watch
) -> int:
    """Runs the program to its end and returns its exit code.

    ``env`` is added to this process's environment, and ``stdin`` names a file in the folder.
    """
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
            process = _start_process(words, folder, env, stdin=source, stdout=stdout, stderr=stderr)
        with watch.following(stop=functools.partial(kill_tree, mark, [process.pid])):
            return process.wait()
    finally:
        if process is None or process.returncode is None or _has_left_children(process.pid, folder):
            kill_tree(mark, [process.pid] if process else [])
            if process is not None:
                process.wait()


def shell_line(words: Sequence[str], stdin: str | None) -> str:
    """Writes a command as one would type it in a shell."""
    return shlex.join(words) + (f" < {shlex.quote(stdin)}" if stdin else "")


def _start_process(
    words: Sequence[str], folder: Path, env: Mapping[str, str], **streams: Any
) -> subprocess.Popen[bytes]:
    """Starts the program in a session of its own, where it has no terminal to prompt on."""
    if os.name == "nt" and os.path.dirname(words[0]):  # Windows does not look in `cwd`
        words = [str(folder / words[0]), *words[1:]]
    deadline = time.monotonic() + 2
    while True:
        try:
            return subprocess.Popen(words, cwd=folder, env=env, **APART, **streams)
        except ValueError as error:  # A variable's text has put a zero byte into a word.
            raise EvaluationError(f"{words[0]} could not start: {error}.") from None
        except OSError as error:
            if error.errno in _PERMANENT_ERRORS:
                raise ObjectiveError(_why_not_started(words[0], folder, env, error)) from None
            # Another thread's child can hold a program that was just written open for a moment.
            if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                raise EvaluationError(f"{words[0]} could not start: {error.strerror}.") from None
            time.sleep(0.01)


def _lock(file: Any) -> bool:
    """Tries to lock the file, and returns false if another holds the lock.

    The lock lasts as long as any process that has inherited the open file.
    """
    try:
        if sys.platform != "win32":
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _has_left_children(pid: int, folder: Path) -> bool:
    """Whether a program that has ended has left processes running.

    Two cheap signs are checked: its process group still exists, or its standard error is still
    locked. A process that shows neither sign is killed at the end of the run.
    """
    if sys.platform == "win32":
        return False
    with contextlib.suppress(OSError):
        os.killpg(pid, 0)
        return True
    with contextlib.suppress(OSError), open(folder / STDERR, "ab", 0) as stderr:
        return not _lock(stderr)
    return False


def shorten_logs(folder: Path) -> None:
    """Cuts the middle out of a long log, because the folder may be kept or sent to the driver."""
    for name in LOGS:
        with contextlib.suppress(OSError):
            if (size := os.path.getsize(folder / name)) > 3 * _KEPT_BYTES:
                with open(folder / name, "r+b") as log:
                    start = log.seek((size - _KEPT_BYTES) // 4 * 4)
                    end = log.read()
                    log.seek(_KEPT_BYTES)
                    log.write(
                        f"\n[{start - _KEPT_BYTES:>18,} bytes left out]\n".encode().ljust(40) + end
                    )
                    log.truncate()


# Watching what the program prints -----------------------------------------------------------------

# An evaluation may print this many bytes, which is far more than anyone will read.
MOST_PRINTED = 2**30
# This many bytes of the disk must stay free, so that the run can still be saved.
_RESERVE = 2**28
# The logs are checked every so many seconds. Endless output overshoots the limit by that long.
_PERIOD = 0.05
# After a text of fail_if, the program gets this many seconds to print its explanation.
_GRACE = 1.0


class Watch:
    """Follows the logs of one evaluation, for the texts of ``fail_if`` and for endless output."""

    def __init__(self, folder: Path, fail_if: Sequence[str]) -> None:
        self._folder, self._fail_if = folder, fail_if
        self._searched = dict.fromkeys(LOGS, 0)
        self.verdict: str | None = None
        """Why the evaluation has failed, in words that can follow the program's name."""

    @contextlib.contextmanager
    def following(self, stop: Callable[[], None]) -> Iterator[None]:
        """Watches from a thread, which calls ``stop`` if the program runs on after a verdict."""
        ended = threading.Event()
        thread = threading.Thread(target=self._follow, args=(ended, stop), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
        thread.join()

    def _follow(self, ended: threading.Event, stop: Callable[[], None]) -> None:
        deadline = float("inf")
        while not ended.wait(_PERIOD):
            if excess := self._why_too_much_output():
                self.verdict, deadline = self.verdict or excess, 0
            elif self.verdict is None and self.search(most=2**24):
                deadline = time.monotonic() + _GRACE
            if time.monotonic() > deadline:
                return stop()

    def search(self, most: int | None = None) -> str | None:
        """Searches the new part of the logs for ``fail_if``, and returns the verdict so far.

        With ``most``, only that many bytes of each log are searched in this call.
        """
        for name in LOGS if self._fail_if else ():
            with contextlib.suppress(OSError):  # the program has removed its log
                path, start = self._folder / name, self._searched[name]
                size = path.stat().st_size
                end = size if most is None else min(size, start + most)
                if self.verdict is None and end != start:
                    self.verdict = self._find(path, start if start < end else 0, end)
                self._searched[name] = end
        return self.verdict

    def _find(self, path: Path, start: int, end: int) -> str | None:
        verdict = None
        for window in windows(path, start=start, end=end):  # They run backwards: the earliest wins.
            for text in self._fail_if:
                if found := literal_pattern(text).search(window.text):
                    line = line_at(window.text, found.start())
                    verdict = f"printed {text!r}, which fail_if names: {line}"
                    break
        return verdict

    def _why_too_much_output(self) -> str | None:
        with contextlib.suppress(OSError):
            if sum(os.path.getsize(self._folder / name) for name in LOGS) > MOST_PRINTED:
                return (
                    f"was stopped, since it printed over {MOST_PRINTED >> 30} GB. If that is no "
                    "endless loop, run it from a script that sends the output to a file."
                )
            if shutil.disk_usage(self._folder).free < _RESERVE < _folder_size(self._folder):
                return (
                    "was stopped, since it has all but filled the disk. If that is no endless "
                    "loop, set TMPDIR to a folder with more room."
                )
        return None


def _folder_size(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.rglob("*"))


# Why a program cannot be started ------------------------------------------------------------------


def why_not_found(program: str, environment: Mapping[str, str]) -> str | None:
    """Says why the program cannot be run on this machine, or returns ``None`` if it can."""
    path = os.get_exec_path(environment)
    if shutil.which(program, path=os.pathsep.join(path)):
        return None
    folder, name = os.path.split(program)
    if folder and os.path.isfile(program):
        return why_not_executable(program)
    if os.path.isfile(program):
        hint = f"For the file of that name, write ./{program}."
    elif re.match(r"\w+=", program):
        hint = "Set environment variables with `env`."
    elif nearest := _nearest_program(name, [folder] if folder else path):
        hint = f"Did you mean {os.path.join(folder, nearest)!r}?"
    else:
        hint = "Build or install it, or mend its path."
    return f"The program {program!r} was not found{'' if folder else ' on the PATH'}. {hint}"


def why_not_executable(program: str) -> str:
    return f"The program {program!r} may not be run. Allow it: chmod +x {shlex.quote(program)}"


def _why_not_started(program: str, folder: Path, env: Mapping[str, str], error: OSError) -> str:
    file = shutil.which(folder / program) if os.path.dirname(program) else None
    file = file or shutil.which(program, path=os.pathsep.join(os.get_exec_path(env)))
    if file is None:
        is_there = os.path.dirname(program) and (folder / program).is_file()
        return (None if is_there else why_not_found(program, env)) or why_not_executable(program)
    first_line = b""
    with contextlib.suppress(OSError), open(file, "rb") as script:
        first_line = script.readline(200)
    if first_line.startswith(b"#!") and first_line.endswith(b"\r\n"):
        hint = "The script has Windows line ends. Save it with LF line ends."
    else:
        hint = "It must be built for this machine, or name its interpreter in a #! line."
    return f"The program {program!r} cannot be started: {error.strerror}. {hint}"


def _nearest_program(name: str, folders: list[str]) -> str | None:
    names = {entry for folder in folders for entry in glob.glob("*", root_dir=folder)}
    close = difflib.get_close_matches(name, names, n=5)
    return next((n for n in close if shutil.which(n, path=os.pathsep.join(folders))), None)
