"""Holds the driver's BLAS to one thread while a solver runs.

A threaded product rounds differently with the number of cores, and its idle threads spin on the
cores that the workers need.
"""

from __future__ import annotations

import functools
from typing import Any


class OneThread:
    """A context manager that is cheap enough to enter for every batch."""

    def __enter__(self) -> None:
        self._earlier = []
        for library in _libraries():
            if (threads := library.get_num_threads() or 1) > 1:
                self._earlier.append((library, threads))
                library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, threads in self._earlier:
            library.set_num_threads(threads)


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
