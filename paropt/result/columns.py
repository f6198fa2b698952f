"""A history as named columns: the one layout of the CSV export and of ``to_dataframe()``."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.result.history import History
from paropt.space import Integer, Real

Columns = dict[str, NDArray[Any]]


def variable_columns(variables: Mapping[str, Real | Integer], x: Array) -> Columns:
    return {
        name: column.astype(np.int64) if isinstance(kind, Integer) else column
        for (name, kind), column in zip(variables.items(), x.T, strict=True)
    }


def outcome_columns(variables: Mapping[str, Real | Integer], history: History) -> Columns:
    """The columns after the variables."""
    columns: Columns = {}
    for name, column in _outcomes(history):
        columns[free_name(name, {*variables, *columns})] = column
    return columns


def free_name(name: str, taken: Container[str]) -> str:
    """A column whose name an earlier one has taken gets underscores after it."""
    while name in taken:
        name += "_"
    return name


def _outcomes(history: History) -> Iterator[tuple[str, NDArray[Any]]]:
    yield "fun", history.fun
    yield "status", history.status
    yield from history.outputs.items()
    for name in ("id", "attempts", "start", "seconds", "worker"):
        yield name, getattr(history, name)
    errors = np.full(len(history), "", dtype=object)
    errors[list(history.errors)] = np.array(list(history.errors.values()), dtype=object)
    yield "error", errors
