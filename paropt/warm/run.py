"""The earlier points of a run folder."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import warn
from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.journal.load import load
from paropt.protocol import Array
from paropt.result.history import x_in_slabs
from paropt.space import Kind, Space
from paropt.text.formatting import listed
from paropt.text.sheets import readings
from paropt.warm.earlier import Earlier, check_columns, choice_readers, free_names
from paropt.warm.ranking import usable_outputs


def read_run(path: Path, space: Space, goal: Goal) -> Earlier:
    """Its value is the goal's output where the run recorded it, and else the run's own value."""
    result = load(path)
    history, column_of = result.history, {name: i for i, name in enumerate(result.variables)}
    others = [name for name in column_of if name not in space.variables]
    check_columns(str(path), space, column_of, others)
    if others:
        warn(
            f"This run lacks {listed([repr(n) for n in others])}, which the warm start {path} had."
        )
    aim = goal.names[0] or ""
    has_aim = history.output_lengths.get(aim, 0) is None  # as a number
    if result.maximize != (goal.sign < 0) and (not has_aim or result.goal.names[0] == aim):
        was, best = ("maximized", "lowest") if result.maximize else ("minimized", "highest")
        warn(f"The warm start {path} was {was}, but this run starts from its {best} values.")
    names = [name for name in free_names(space) if name in column_of]
    choices = choice_readers(space, names)
    values = history.output(aim) if has_aim else history.fun
    rows = np.flatnonzero(np.isfinite(values))
    usable = usable_outputs(goal, history.output_lengths)

    def slabs(indices: NDArray[Any]) -> Iterator[Array]:
        for slab in x_in_slabs(history, rows[indices]):
            x = slab[:, [column_of[name] for name in names]]
            for i, name in enumerate(names):
                if name in choices or not result.variables[name].ordered:
                    x[:, i] = _by_name(x[:, i], result.variables[name], choices.get(name, _number))
            yield x

    def outputs(index: int) -> Outputs:
        stored = history.ledger.outputs_at(int(history.rows[rows[index]]))
        return {name: value for name, value in stored.items() if name in usable}

    return Earlier(
        source=str(path),
        is_run=True,
        names=names,
        choices=choices,
        values=values[rows],
        slabs=slabs,
        output_names=usable,
        outputs=outputs,
        place=lambda index: f"evaluation {history.id[rows[index]]}",
    )


def _by_name(x: Array, old: Kind, read: Callable[[str], float]) -> Array:
    """An index means nothing once the list of choices has changed."""
    taken, places = np.unique(x, return_inverse=True)
    return np.array([read(str(old.label(value))) for value in taken.tolist()])[places]


def _number(name: str) -> float:
    return readings(name).get(".", math.nan)
