"""Reads what an ``Output`` describes from a folder, or says why it is not there."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from paropt.errors import EvaluationError, suggest
from paropt.simulation.output import Output
from paropt.simulation.outputs.json_values import read_json
from paropt.simulation.outputs.scan import STDOUT
from paropt.simulation.outputs.tables import read_table
from paropt.simulation.outputs.text import read_after, read_last, read_regex

Value: TypeAlias = float | NDArray[np.float64]

READERS: dict[str, Callable[[Path, Output], tuple[Value, str]]] = {
    "after": read_after,
    "regex": read_regex,
    "last": read_last,
    "json": read_json,
    "table": read_table,
}


class Reading(NamedTuple):
    value: Value
    line: str
    """Where it stood. For a table, this has several lines."""


def read(output: Output, folder: Path) -> Reading:
    path = folder / (output.file or STDOUT)
    if not path.is_file():
        written = [p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()]
        hint = suggest(str(output.file), sorted(written)[:50])
        raise EvaluationError(f"the program did not write that file. {hint}")
    return Reading(*READERS[output.way](path, output))
