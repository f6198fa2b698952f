"""Earlier points, wherever they are from: which of them fit the search space, and their order."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, suggest, warn
from paropt.protocol import Array
from paropt.space import Space
from paropt.text.formatting import listed, one_line

_MOST_RANKED = 4096  # a run tries only as many as its width
_ROUNDING = 1e-14  # a spreadsheet keeps 15 digits, which can push a point over its bound


@dataclass(frozen=True)
class Earlier:
    """Points that are not known to have failed."""

    source: str
    names: Sequence[str]
    """The free variables that it has a column for."""

    values: Array
    """NaN where a point has none."""

    slabs: Callable[[NDArray[Any]], Iterable[Array]]
    """The points with these indices, some at a time."""

    place: Callable[[int], str]
    """Where the user finds a point."""


def free_names(space: Space) -> list[str]:
    return [space.names[i] for i in space.free]


def check_columns(source: str, space: Space, found: Container[str], others: list[str]) -> None:
    """A variable that the earlier points lack needs a start, unless they lack all."""
    free = free_names(space)
    missing = [name for name in free if name not in found]
    needed = [name for name in missing if name not in space.start or missing == free]
    if needed:
        hint = suggest(needed[0], [one_line(name, 40) for name in others[:50]]) if others else ""
        raise InputError(
            f"The warm start {source} has no column for {listed([repr(n) for n in needed])}. "
            f"Give each variable a column of its name, or a new one a start in x0. {hint}".strip()
        )
    if missing:
        warn(
            f"The warm start {source} has no column for {listed([repr(n) for n in missing])}, "
            "so every earlier point takes that from x0."
        )


def candidates(earlier: Earlier, space: Space, sign: float) -> tuple[Array, Array]:
    """As a solver sees them: the best points that have values, in order; and all that have none."""
    usable = _usable(earlier, space)
    values = sign * earlier.values[usable]
    has_value = ~np.isnan(values)
    ranked = usable[has_value][np.argsort(values[has_value], kind="stable")[:_MOST_RANKED]]
    return _distinct(earlier, space, ranked), _distinct(earlier, space, usable[~has_value])


def _usable(earlier: Earlier, space: Space) -> NDArray[np.intp]:
    count = len(earlier.values)
    if not count:
        raise InputError(
            f"The warm start {earlier.source} holds no point, or only failed ones. "
            "Name another, or start without."
        )
    slabs = earlier.slabs(np.arange(count))
    fits = np.concatenate([_fits(_whole(earlier, space, x), space).all(axis=1) for x in slabs])
    if not fits.all():
        misfit = _misfit(earlier, space, int(fits.argmin()))
        if not fits.any():
            raise InputError(
                f"Every point of the warm start {earlier.source} is outside the bounds: {misfit}. "
                "Widen the bounds, or check the units."
            )
        warn(
            f"The warm start {earlier.source} has points outside the bounds, and these "
            f"{count - fits.sum():,} of {count:,} are left out. The first: {misfit}."
        )
    return np.flatnonzero(fits)


def _misfit(earlier: Earlier, space: Space, index: int) -> str:
    [slab] = earlier.slabs(np.array([index]))
    [x] = _whole(earlier, space, slab)
    i = int(_fits(x, space).argmin())
    kind = space.variables[space.names[i]]
    return (
        f"{earlier.place(index)} has {space.names[i]!r} = {float(x[i])!r}, which is no "
        f"{'integer' if space.integer[i] else 'number'} from {kind.low!r} to {kind.high!r}"
    )


def _whole(earlier: Earlier, space: Space, slab: Array) -> Array:
    """With every variable: fixed ones as they are fixed now, and missing ones at their start."""
    rest = {name: space.start.get(name, kind.low) for name, kind in space.variables.items()}
    x = np.tile(np.array(list(rest.values()), dtype=float), (len(slab), 1))
    column_of = {name: i for i, name in enumerate(space.names)}
    x[:, [column_of[name] for name in earlier.names]] = slab
    return x


def _fits(x: Array, space: Space) -> NDArray[np.bool_]:
    inside = np.abs(np.clip(x, space.low, space.high) - x) <= _ROUNDING * np.abs(x)
    return inside & (~space.integer | (x == np.rint(x)))


def _distinct(earlier: Earlier, space: Space, indices: NDArray[np.intp]) -> Array:
    points = {
        x.tobytes(): space.to_solver(x)
        for slab in earlier.slabs(indices)
        for x in np.clip(_whole(earlier, space, slab), space.low, space.high)
    }
    return np.array(list(points.values())).reshape(-1, len(space.free))
