"""Stores the points of a run compactly, and converts points to bytes and keys for the cache."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from paropt.protocol import Array

_BLOCK = 1024  # points that are compressed together
_SLAB = 2**21  # numbers that are read at a time from a large table
_LARGEST_IN_MEMORY = 256 * 2**20  # bytes

point_key = xxhash.xxh3_128_intdigest
"""Hashes the bytes of a point. The hash stands for the point in the cache."""


def as_rows(x: Array) -> list[bytes]:
    """Each point as bytes, which are several times quicker than arrays to make, hash and join."""
    return np.ascontiguousarray(x).view(f"V{8 * x.shape[1]}").ravel().tolist()


def from_rows(rows: list[bytes]) -> Array:
    """The inverse of ``as_rows``. The array is read-only."""
    return np.frombuffer(b"".join(rows)).reshape(len(rows), -1)


def gathered(gather: Callable[[NDArray[Any]], Array], rows: NDArray[Any], columns: int) -> Array:
    """Returns ``gather(rows)``. A very large result is a read-only map of a temporary file."""
    if len(rows) * columns * 8 <= _LARGEST_IN_MEMORY:
        return gather(rows)
    with tempfile.TemporaryFile(prefix="paropt-history-") as file:
        step = max(1, _SLAB // columns)
        for first in range(0, len(rows), step):
            file.write(gather(rows[first : first + step]).data)
        file.flush()
        return np.memmap(file, dtype=float, mode="r", shape=(len(rows), columns))


class PointTable:
    """An append-only table of points, which is small if successive points share coordinates.

    Each full block of points is run-length coded down its columns, if that makes it smaller. A
    coordinate search in 100 variables then costs about 30 bytes a point in place of 800.
    """

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._sealed: list[tuple[Array, NDArray[np.int32] | None]] = []
        self._open = np.zeros((_BLOCK, columns))
        self._used = 0

    def append(self, x: Array) -> None:
        while len(x):
            part, x = x[: _BLOCK - self._used], x[_BLOCK - self._used :]
            self._open[self._used : self._used + len(part)] = part
            self._used += len(part)
            if self._used == _BLOCK:
                self._seal()

    def take(self, rows: NDArray[Any]) -> Array:
        """The points in these rows."""
        return gathered(self._gather, rows, self._columns)

    def slabs(self, rows: NDArray[Any]) -> Iterator[Array]:
        """Yields the points in these rows, a few megabytes at a time."""
        step = max(_BLOCK, _SLAB // self._columns)
        for first in range(0, len(rows), step):
            yield self._gather(rows[first : first + step])

    def _gather(self, rows: NDArray[Any]) -> Array:
        """Reads the rows block by block, so that each block is decoded only once."""
        x = np.empty((len(rows), self._columns))
        blocks = rows // _BLOCK
        by_block = np.argsort(blocks, kind="stable")
        for places in np.split(by_block, np.flatnonzero(np.diff(blocks[by_block])) + 1):
            if len(places):
                x[places] = self._block(blocks[places[0]])[rows[places] % _BLOCK]
        return x

    def _seal(self) -> None:
        """Moves the open block, which is full, to the sealed ones."""
        block, self._open, self._used = self._open, np.empty_like(self._open), 0
        if 2 * np.count_nonzero(block[1:] != block[:-1]) < block.size:
            flat = block.T.flatten()
            starts = np.flatnonzero(np.concatenate(([True], flat[1:] != flat[:-1])))
            self._sealed.append((flat[starts], np.diff(starts, append=len(flat)).astype(np.int32)))
        else:
            self._sealed.append((block, None))

    def _block(self, index: int) -> Array:
        if index == len(self._sealed):
            return self._open
        values, runs = self._sealed[index]
        return values if runs is None else np.repeat(values, runs).reshape(-1, _BLOCK).T
