"""The evaluations of a run as arrays, in an order that timing does not change."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import OK, STATUS_NAMES
from paropt.protocol import Array
from paropt.result.ledger import Ledger


class History:
    """One entry for each of ``nfev`` evaluations. Each array is built when first used."""

    def __init__(self, ledger: Ledger, sign: float) -> None:
        self._ledger, self._sign, self._count = ledger, sign, len(ledger)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<History of {self._count} evaluations>"

    @cached_property
    def x(self) -> Array:
        """``(nfev, n)``. Above 256 MB it is a read-only map of a temporary file."""
        return self._ledger.points.take(self._rows)

    @cached_property
    def fun(self) -> Array:
        """The objective's values; NaN where it failed."""
        ok = self._column(self._ledger.status) == OK
        return np.where(ok, self._sign * self._column(self._ledger.value), np.nan)

    @cached_property
    def status(self) -> NDArray[np.str_]:
        """``ok``, ``error``, ``nan``, ``timeout`` or ``crash``."""
        return np.array(STATUS_NAMES)[self._column(self._ledger.status)]

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """Each named output; NaN where an evaluation did not give it."""
        missing = np.full(self._count, np.nan)
        return {
            name: np.concatenate((column, missing))[self._rows]
            for name, column in sorted(self._ledger.outputs.items())
        }

    @cached_property
    def errors(self) -> dict[int, str]:
        """The traceback or message of each failed evaluation, by its index in the history."""
        failed = np.flatnonzero(self._column(self._ledger.status) != OK)
        return {int(i): self._ledger.errors[self._rows[i]] for i in failed}

    @cached_property
    def id(self) -> NDArray[np.int64]:
        """As ``current_evaluation()`` gave it."""
        return self._column(self._ledger.id)

    @cached_property
    def attempts(self) -> NDArray[np.int64]:
        return self._column(self._ledger.attempts).astype(np.int64)

    @cached_property
    def start(self) -> Array:
        """When the last attempt began, in Unix time by the worker's clock."""
        return self._column(self._ledger.start)

    @cached_property
    def seconds(self) -> Array:
        """How long the last attempt took."""
        return self._column(self._ledger.seconds)

    @cached_property
    def worker(self) -> NDArray[np.object_]:
        return np.array(self._ledger.worker[: self._count], dtype=object)[self._rows]

    @cached_property
    def _rows(self) -> NDArray[np.intp]:
        return np.argsort(self._ledger.ticket[: self._count], kind="stable")

    def _column(self, column: Any) -> NDArray[Any]:
        return np.array(column[: self._count])[self._rows]


def x_in_slabs(history: History, indices: NDArray[Any] | None = None) -> Iterator[Array]:
    """``history.x[indices]`` some megabytes at a time, without ever building ``history.x``."""
    rows = history._rows
    return history._ledger.points.slabs(rows if indices is None else rows[indices])
