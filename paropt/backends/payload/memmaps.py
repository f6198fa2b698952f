"""An array that is mapped from a file travels as the file's name, where a worker has that file."""

from __future__ import annotations

import mmap
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

_SAMPLES, _SAMPLE_BYTES = 32, 256  # by which a mapping is told from a later file of its name
_WRITE_BYTES = 2**24


@dataclass(frozen=True)
class MappedFile:
    path: str
    offset: int
    size: int
    stamp: tuple[int, int]
    """The file's size and the time of its last change."""

    content: Any
    """The driver's mapping, as bytes. They are read only for a machine that lacks the file."""

    def is_here(self) -> bool:
        try:
            with open(self.path, "rb") as file:
                if _stamp(file.fileno()) != self.stamp:
                    return False
                for start in range(0, self.size, 1 + self.size // _SAMPLES):
                    sample = self.content[start : start + _SAMPLE_BYTES].tobytes()
                    file.seek(self.offset + start)
                    if file.read(len(sample)) != sample:
                        return False
        except OSError:
            return False
        return True

    def placed(self, copy: Path) -> MappedFile:
        """For a worker on this machine: without the content, which is in ``copy`` if need be."""
        if not copy.exists() and self.is_here():
            return replace(self, content=None)
        if not copy.exists():
            with copy.open("wb") as file:
                for start in range(0, self.size, _WRITE_BYTES):
                    file.write(self.content[start : start + _WRITE_BYTES])
        return replace(self, path=str(copy), offset=0, content=None)

    def open(self, is_writeable: bool) -> Any:
        """What a worker writes stays its own, as in any other array."""
        return np.memmap(self.path, np.uint8, "c" if is_writeable else "r", self.offset, self.size)


class Mappings:
    """Collects the files behind the arrays that it is shown."""

    def __init__(self) -> None:
        self.files: list[MappedFile] = []
        self._numbers: dict[int, int] = {}

    def locate(self, array: Any) -> tuple[int, tuple[Any, ...]] | None:
        """The number of its file, and the arguments of ``view``."""
        whole = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        is_shared = isinstance(whole, np.memmap) and whole.mode != "c" and whole.filename
        if not (is_shared and isinstance(whole.base, mmap.mmap) and array.size):
            return None
        if id(whole) not in self._numbers:
            content = np.asarray(whole).reshape(-1, order="A").view(np.uint8)
            path = os.fspath(whole.filename)
            stamp = _stamp(path) if os.path.exists(path) else (-1, -1)
            self._numbers[id(whole)] = len(self.files)
            self.files.append(MappedFile(path, whole.offset, whole.nbytes, stamp, content))
        start = array.ctypes.data - whole.ctypes.data
        layout = (array.shape, array.dtype, start, array.strides)
        return self._numbers[id(whole)], (array.flags.writeable, type(array), *layout)


def view(file: MappedFile, is_writeable: bool, kind: type, *layout: Any) -> Any:
    shape, dtype, start, strides = layout
    mapped = file.open(is_writeable)
    array: Any = np.ndarray(shape, dtype, mapped, start, strides).view(kind)
    if kind is np.memmap:
        array.filename, array.offset, array.mode = mapped.filename, mapped.offset, mapped.mode
    return array


def _stamp(file: str | int) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_size, status.st_mtime_ns
