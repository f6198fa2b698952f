"""Values whose pickles differ when they do not, and what to compare instead."""

from __future__ import annotations

import contextlib
import datetime
import functools
import io
import itertools
import mmap
import os
import re
import socket
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xxhash

from paropt.simulation import Command

_BLOCK_BYTES = 2**22  # of an array, hashed at a time
_UNSEEDED = 2**64  # NumPy draws 128 bits of entropy; people choose smaller seeds
_PLUMBING = re.compile(
    r"(_thread|threading|logging|_?queue|concurrent|tqdm|rich"
    r"|multiprocessing\.(pool|queues|synchronize))\b"
)
_COMPILERS = ("jax", "jaxlib", "numba", "joblib")  # and caches: a function gives what it gave


def _frame(frame: Any) -> Any:
    return frame.columns, frame.index, [column for _, column in frame.items()]


def _column(column: Any) -> Any:
    labels = getattr(column, "names", None) or (column.name, column.index)
    return labels, str(column.dtype), column.to_numpy()


def _sparse(matrix: Any) -> Any:
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    return entries.shape, entries.row, entries.col, entries.data


def _generator(generator: Any) -> Any:
    """How far it has been drawn from is the objective's own state."""
    seed = generator.bit_generator.seed_seq
    is_unseeded = isinstance(seed.entropy, int) and seed.entropy > _UNSEEDED
    return () if is_unseeded else (seed.entropy, seed.spawn_key)


_VIEWS: dict[tuple[str, str], Callable[[Any], Any]] = {  # by a base class's package and name
    ("pandas", "DataFrame"): _frame,
    ("pandas", "Series"): _column,
    ("pandas", "Index"): _column,
    ("scipy", "_spbase"): _sparse,
    ("scipy", "cKDTree"): lambda tree: (tree.data, tree.boxsize),
    ("scipy", "Delaunay"): lambda mesh: (mesh.points, mesh.simplices),
    ("numpy", "Generator"): _generator,
    ("numpy", "NpzFile"): dict,
    ("ctypes", "CDLL"): lambda library: library._name,  # public, in spite of its look
    ("torch", "Tensor"): lambda tensor: tensor.numpy(force=True),
}


def essence(value: Any) -> tuple[Any] | None:
    """What stands for it, if not its pickle."""
    if view := _view(type(value)):  # type: ignore[arg-type]
        with contextlib.suppress(Exception):  # then its pickle has to do
            return (view(value),)
    return None


@functools.lru_cache(maxsize=1024)
def _view(kind: type) -> Callable[[Any], Any] | None:
    if issubclass(kind, Command):
        return Command.fingerprint
    if _PLUMBING.match(str(kind.__module__)) or kind is itertools.count:
        return lambda _: None
    if issubclass(kind, io.IOBase):
        return lambda file: file.name if "r" in file.mode and type(file.name) is str else None
    bases = [(str(base.__module__).partition(".")[0], base.__name__) for base in kind.__mro__]
    if bases[0][0] in _COMPILERS or kind.__name__ == "_lru_cache_wrapper":
        return lambda wrapper: wrapper.__wrapped__
    return next((_VIEWS[base] for base in bases if base in _VIEWS), None)


def array_digest(array: Any) -> bytes:
    """The same for any layout in memory. It holds neither a copy nor a mapped file's pages."""
    digest = xxhash.xxh3_128(repr((array.dtype.descr, array.shape)).encode())
    mapping = _shared_mapping(array)
    array = np.atleast_1d(np.asarray(array))
    if array.dtype.names:  # the padding between fields is arbitrary
        return digest.digest() + b"".join(array_digest(array[name]) for name in array.dtype.names)
    if array.dtype.char in "gG":  # and so is a long double's
        return digest.digest() + array.astype(str).tobytes()
    rows = max(1, _BLOCK_BYTES * len(array) // max(1, array.nbytes))
    for start in range(0, len(array), rows):
        digest.update(array[start : start + rows].tobytes())
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)
    return digest.digest()


def _shared_mapping(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    is_shared = isinstance(array, np.memmap) and array.mode != "c"
    return array.base if is_shared and isinstance(array.base, mmap.mmap) else None


class Moment:
    """Knows the values that say when and where this process runs, as a start time does."""

    def __init__(self) -> None:
        import psutil

        now = time.time()
        age = now - psutil.Process().create_time() + 2  # the system knows that to a second
        self._clock = (now - age, now)
        self._timers = [(read() - age, read()) for read in (time.monotonic, time.perf_counter)]
        jobs = {value for name, value in os.environ.items() if re.search("JOB(_?ID)?$", name)}
        self._names = {*jobs, str(os.getpid()), socket.gethostname()}
        days = (datetime.date.fromtimestamp(moment) for moment in self._clock)
        self._dates = re.compile("|".join(f"{day:%Y-?%m-?%d}" for day in days))

    def is_within(self, name: str) -> bool:
        """As in the name of a scratch file, ``run_4711.tmp``."""
        numbers = map(int, re.findall(r"\d{1,18}", name))
        return any(map(self.is_passing, (name, *numbers, *re.split(r"[_.]", name))))

    def is_passing(self, value: Any) -> bool:
        if type(value) is str:
            return value in self._names or self._dates.search(value) is not None
        if type(value) is datetime.datetime:
            return self._dates.match(value.isoformat()) is not None
        if type(value) not in (int, float):
            return False
        if self._clock[0] <= value <= self._clock[1]:
            return True
        if type(value) is int:
            return value.bit_length() < 64 and str(value) in self._names
        return any(low <= value <= high for low, high in self._timers) and round(value, 4) != value
