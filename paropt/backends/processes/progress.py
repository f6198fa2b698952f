"""Shared memory on which a worker shows how far it is in its chunk.

A reply comes once a chunk. This lets the driver time the running point, blame a crash on
it alone, and save its finished chunk-mates, at the cost of no system call.
"""

from __future__ import annotations

import io
import mmap
import pickle
import struct
import time
from pathlib import Path

from paropt.evaluation import Outcome

_SIZE = 2**18
_HEAD = struct.Struct("qd")  # the end of the outcomes; when the running point began, or 0


class ChunkProgress:
    def __init__(self, path: Path) -> None:
        with path.open("a+b") as file:
            file.truncate(_SIZE)
            self._memory = mmap.mmap(file.fileno(), _SIZE)
        self._end = _HEAD.size

    def announce(self, outcomes: list[Outcome]) -> bool:
        """The worker is about to begin the point after ``outcomes``. False if there is no room."""
        end = _HEAD.size
        if outcomes:
            latest = pickle.dumps(outcomes[-1])
            end = self._end + len(latest)
            if end > _SIZE:
                return False
            self._memory[self._end : end] = latest
        self._end = end
        # Not pack_into, which shows a reader zeros first.
        self._memory[: _HEAD.size] = _HEAD.pack(end, time.monotonic())
        return True

    def clear(self) -> None:
        self._memory[: _HEAD.size] = _HEAD.pack(_HEAD.size, 0.0)

    def read(self) -> tuple[list[Outcome], float | None]:
        """The finished outcomes, and the monotonic time at which the next point began."""
        while (head := self._memory[: _HEAD.size]) != self._memory[: _HEAD.size]:
            pass  # caught in the middle of a write
        end, began = _HEAD.unpack(head)
        data, outcomes = io.BytesIO(self._memory[_HEAD.size : end]), []
        while data.tell() < end - _HEAD.size:
            outcomes.append(pickle.load(data))
        return outcomes, began or None

    def close(self) -> None:
        self._memory.close()
