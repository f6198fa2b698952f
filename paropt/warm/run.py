"""The earlier points of a run folder."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from paropt.errors import warn
from paropt.journal.load import load
from paropt.result.history import x_in_slabs
from paropt.space import Space
from paropt.text.formatting import listed
from paropt.warm.earlier import Earlier, check_columns, free_names


def read_run(path: Path, space: Space, sign: float, output: str | None) -> Earlier:
    """They are ranked by ``output`` where the run recorded it, and else by the run's own value."""
    result = load(path)
    history, column_of = result.history, {name: i for i, name in enumerate(result.variables)}
    others = [name for name in column_of if name not in space.variables]
    check_columns(str(path), space, column_of, others)
    if others:
        warn(
            f"This run lacks {listed([repr(n) for n in others])}, which the warm start {path} had."
        )
    if result.maximize != (sign < 0):
        was, best = ("maximized", "lowest") if result.maximize else ("minimized", "highest")
        warn(f"The warm start {path} was {was}, but this run starts from its {best} values.")
    names = [name for name in free_names(space) if name in column_of]
    columns = [column_of[name] for name in names]
    values = history.outputs.get(output or "", history.fun)
    rows = np.flatnonzero(np.isfinite(values))
    return Earlier(
        str(path),
        names,
        values[rows],
        lambda indices: (slab[:, columns] for slab in x_in_slabs(history, rows[indices])),
        lambda index: f"evaluation {history.id[rows[index]]}",
    )
