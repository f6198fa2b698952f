"""Earlier points, wherever they are from, and which of them fit the search space."""

from __future__ import annotations

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, suggest, warn
from paropt.evaluation import Outputs
from paropt.protocol import Array
from paropt.space import Kind, Space
from paropt.text.formatting import listed, one_line
from paropt.text.sheets import exact, loose, readings

_ROUNDING = 1e-14  # a spreadsheet keeps 15 digits, which can push a point over its bound


class ChoiceReader:
    """The ``x`` of a choice's name. A name that it does not have gets one below the bounds."""

    def __init__(self, kind: Kind) -> None:
        names = [kind.text(x) for x in range(int(kind.high) + 1)]
        self._by_spelling = [
            (spelling, _unambiguous(list(map(spelling, names))))
            for spelling in (exact, loose, lambda text: readings(text.replace(",", ".")).get("."))
        ]
        self._known: dict[str, int] = {}
        self.strangers: dict[int, str] = {}

    def __call__(self, text: str) -> float:
        if text not in self._known:
            found = (xs[key] for spelling, xs in self._by_spelling if (key := spelling(text)) in xs)
            self._known[text] = x = next(found, -1 - len(self.strangers))
            if x < 0:
                self.strangers[x] = text
        return self._known[text]


def _unambiguous(keys: list[Any]) -> dict[Any, int]:
    last = {key: index for index, key in enumerate(keys)}
    first = {key: index for index, key in reversed(list(enumerate(keys)))}
    return {key: index for key, index in first.items() if key is not None and last[key] == index}


@dataclass(frozen=True)
class Earlier:
    """Points that are not known to have failed."""

    source: str
    is_run: bool
    names: Sequence[str]
    """The free variables that it has a column for."""

    choices: Mapping[str, ChoiceReader]
    """Those among them that are names."""

    values: Array
    """NaN where a point has none."""

    slabs: Callable[[NDArray[Any]], Iterable[Array]]
    """The points with these indices, some at a time."""

    output_names: Collection[str]
    outputs: Callable[[int], Outputs]
    """Those that a point has."""

    place: Callable[[int], str]
    """Where the user finds a point."""


def choice_readers(space: Space, names: Iterable[str]) -> dict[str, ChoiceReader]:
    return {n: ChoiceReader(space.variables[n]) for n in names if not space.variables[n].ordered}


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


def inside_the_bounds(earlier: Earlier, space: Space) -> NDArray[np.intp]:
    """Their indices. It warns of the others."""
    count = len(earlier.values)
    if not count:
        raise InputError(
            f"The warm start {earlier.source} holds no point, or only failed ones. "
            "Name another, or start without."
        )
    slabs = earlier.slabs(np.arange(count))
    fits = np.concatenate([_fits(_filled(earlier, space, x), space).all(axis=1) for x in slabs])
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


def whole_points(earlier: Earlier, space: Space, indices: NDArray[np.intp]) -> Iterator[Array]:
    """Slabs of the user's points. On a grid or in a catalogue, each takes the nearest size."""
    for slab in earlier.slabs(indices):
        x = np.clip(_filled(earlier, space, slab), space.low, space.high)
        for i, kind in enumerate(space.variables.values()):
            if (levels := kind.levels) is not None:
                x[:, i] = levels[np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, x[:, i])]
            elif _has_sizes(kind):
                x[:, i] = kind.decode(np.array([kind.coordinate(v) for v in x[:, i]]), None)
        yield x


def distinct(earlier: Earlier, space: Space, indices: NDArray[np.intp]) -> Array:
    """As a solver sees them."""
    slabs = whole_points(earlier, space, indices)
    points = {x.tobytes(): space.to_solver(x) for slab in slabs for x in slab}
    return np.array(list(points.values())).reshape(-1, len(space.free))


def _has_sizes(kind: Kind) -> bool:
    return kind.discrete and kind.coded


def _misfit(earlier: Earlier, space: Space, index: int) -> str:
    [slab] = earlier.slabs(np.array([index]))
    [x] = _filled(earlier, space, slab)
    i = int(_fits(x, space).argmin())
    name = space.names[i]
    kind, has = space.variables[name], f"{earlier.place(index)} has {name!r}"
    if name in earlier.choices:
        text = one_line(earlier.choices[name].strangers[int(x[i])], 40)
        return f"{has} = '{text}', which is none of {kind.range_text()}"
    noun = "integer" if kind.discrete and not _has_sizes(kind) else "number"
    return f"{has} = {float(x[i])!r}, which is no {noun} from {kind.low!r} to {kind.high!r}"


def _filled(earlier: Earlier, space: Space, slab: Array) -> Array:
    """With every variable: fixed ones as they are fixed now, and missing ones at their start."""
    rest = {name: space.start.get(name, kind.low) for name, kind in space.variables.items()}
    x = np.tile(np.array(list(rest.values()), dtype=float), (len(slab), 1))
    column_of = {name: i for i, name in enumerate(space.names)}
    x[:, [column_of[name] for name in earlier.names]] = slab
    return x


def _fits(x: Array, space: Space) -> NDArray[np.bool_]:
    inside = np.abs(np.clip(x, space.low, space.high) - x) <= _ROUNDING * np.abs(x)
    has_sizes = np.array([_has_sizes(kind) for kind in space.variables.values()])
    return inside & (~space.integer | has_sizes | (x == np.rint(x)))
