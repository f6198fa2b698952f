"""Writes a folder as a tar stream, and extracts such a stream.

Only regular files and folders travel, and of their permissions only the executable bit. The errands
on a cluster's head use this module too, so it imports only the standard library.
"""

from __future__ import annotations

import contextlib
import io
import math
import os
import shutil
import stat
import tarfile
from pathlib import Path, PureWindowsPath
from typing import IO

LEFT_OUT = "paropt-left-out.txt"
"""The file in an archive that lists what was not archived."""


def write_archive(folder: Path, stream: IO[bytes], cap: float = math.inf) -> None:
    """Archives ``folder``, smallest files first, up to ``cap`` bytes in all.

    Links, and files that no longer fit, are listed in ``LEFT_OUT``. The folder may change
    meanwhile: a file that grows is cut at the length that it had when it was opened.
    """
    entries, left_out = [], []
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in (*folders, *files)):
            with contextlib.suppress(OSError):
                entries.append((path.lstat(), path))
    with tarfile.open(fileobj=stream, mode="w|") as tar:
        for status, path in sorted(entries, key=lambda entry: entry[0].st_size):
            name = path.relative_to(folder).as_posix()
            if stat.S_ISDIR(status.st_mode):
                member = tarfile.TarInfo(name)
                member.type, member.mode = tarfile.DIRTYPE, 0o755
                tar.addfile(member)
            elif stat.S_ISREG(status.st_mode) and status.st_size <= cap and _add(tar, path, name):
                cap -= status.st_size
            else:
                left_out.append(f"{name} ({status.st_size} bytes)\n")
        if left_out:
            text = os.fsencode("Too large to send, or no plain file:\n" + "".join(left_out))
            note = tarfile.TarInfo(LEFT_OUT)
            note.size = len(text)
            tar.addfile(note, io.BytesIO(text))


def _add(tar: tarfile.TarFile, path: Path, name: str) -> bool:
    """Adds a regular file. Returns false if the file exists but cannot be read."""
    try:
        file = path.open("rb")
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    with file:
        member, status = tarfile.TarInfo(name), os.fstat(file.fileno())
        member.size, member.mode, member.mtime = status.st_size, status.st_mode, status.st_mtime
        tar.addfile(member, file)
    return True


def extract_archive(stream: IO[bytes], folder: Path) -> None:
    """Extracts into the new ``folder``. A member whose path leads outside it is skipped.

    The ``filter`` argument of ``tarfile`` is not used, because Python before 3.11.4 lacks it.
    """
    with tarfile.open(fileobj=stream, mode="r|*") as tar:
        for member in tar:
            windows_path = PureWindowsPath(member.name)  # It knows both separators, and drives.
            if (
                windows_path.root
                or ".." in windows_path.parts
                or (os.name == "nt" and windows_path.drive)
            ):
                continue
            path = folder / member.name
            if member.isdir():
                path.mkdir(parents=True, exist_ok=True)
            elif member.isreg() and (source := tar.extractfile(member)):
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    shutil.copyfileobj(source, file)
                if member.mode & stat.S_IXUSR:
                    path.chmod(path.stat().st_mode | 0o111)
