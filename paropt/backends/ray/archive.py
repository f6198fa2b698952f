"""A folder as a tar stream, and back. Only plain files and folders travel, with their run bits."""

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


def write_archive(folder: Path, stream: IO[bytes], cap: float = math.inf) -> None:
    """Small files go first. What passes ``cap`` bytes, or is a link, is listed in ``LEFT_OUT``.

    The folder may change meanwhile: a file that grows is cut at its earlier length.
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
    try:
        file = path.open("rb")
    except OSError as error:
        return isinstance(error, FileNotFoundError)  # what has gone is not missed
    with file:
        member, status = tarfile.TarInfo(name), os.fstat(file.fileno())
        member.size, member.mode, member.mtime = status.st_size, status.st_mode, status.st_mtime
        tar.addfile(member, file)
    return True


def extract_archive(stream: IO[bytes], folder: Path) -> None:
    """``folder`` is new. Whatever the stream holds, nothing is written outside it."""
    with tarfile.open(fileobj=stream, mode="r|*") as tar:
        for member in tar:
            strictest = PureWindowsPath(member.name)  # knows both separators, and drives
            if strictest.root or ".." in strictest.parts or (os.name == "nt" and strictest.drive):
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
