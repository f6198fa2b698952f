"""Reads the earlier points of a warm start, and fits them to today's variables.

``read_run`` reads a run folder. ``read_sheet`` reads a CSV file, as paropt, a script or a
spreadsheet saved it. Both return ``EarlierPoints``, which hands out its points in *slabs* of some
megabytes each, since a run may hold millions of them.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, suggest, warn
from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.journal.load import load
from paropt.protocol import Array
from paropt.result.export import free_name
from paropt.result.history import x_in_slabs
from paropt.space import Kind, Space
from paropt.text.formatting import listed, one_line
from paropt.text.sheets import Row, Sheet, exact, loose, readings

_ROUNDING = 1e-14
"""A point may lie outside its bounds by this relative amount, since a spreadsheet keeps only 15
digits.
"""


_VALUE_NAMES = ("fun", "value", "objective")
"""A sheet's column of values has the name of the goal's output, or else one of these names."""

_STATUS_NAMES = ("status", "state", "success", "converged")
_FAILED = (
    r"(?:fail|err|crash|abort|kill|cancel|diverg|time[d ]*out|not? converg|unconverg).*"
    r"|nan|invalid|pruned|bad|not ok|nok|ko|no|false"
)
_FAILED_STATUS = re.compile(_FAILED)
_GOOD_STATUS = re.compile(
    r"(?:ok|succe|converg|complete|finish|pass|(?:in)?feasible).*"
    r"|done|good|valid|yes|true|new|open|todo|pending|planned|running|waiting|-?"
)
_FAILED_VALUE = re.compile(rf"[+-]?(nan|inf|infinity)|n/?a|#.+|{_FAILED}", re.I)
"""A row has failed if one of its results is such a word, or an error such as ``#DIV/0!``."""


class ChoiceReader:
    """Converts the name of a choice to its ``x``. Other spellings are accepted if they are clear.

    Each unknown name gets its own negative ``x``, which is outside the bounds. ``unknown`` holds
    those names by their ``x``, for messages.
    """

    def __init__(self, kind: Kind) -> None:
        names = [kind.text(x) for x in range(int(kind.high) + 1)]
        self._by_spelling = [
            (spelling, _unambiguous(list(map(spelling, names))))
            for spelling in (exact, loose, lambda text: readings(text.replace(",", ".")).get("."))
        ]
        self._known: dict[str, int] = {}
        self.unknown: dict[int, str] = {}

    def __call__(self, text: str) -> float:
        if text not in self._known:
            found = (xs[key] for spelling, xs in self._by_spelling if (key := spelling(text)) in xs)
            self._known[text] = x = next(found, -1 - len(self.unknown))
            if x < 0:
                self.unknown[x] = text
        return self._known[text]


def _unambiguous(keys: list[Any]) -> dict[Any, int]:
    """Returns the index of each key that occurs exactly once."""
    counts = Counter(keys)
    return {key: index for index, key in enumerate(keys) if key is not None and counts[key] == 1}


@dataclass(frozen=True)
class EarlierPoints:
    """The points of a run folder or a sheet, without those that are known to have failed."""

    source: str
    is_run: bool
    names: Sequence[str]
    """The free variables for which the source has a column."""

    choices: Mapping[str, ChoiceReader]
    """The reader of each of these variables that is a choice among names."""

    values: Array
    """The objective's value at each point, or NaN if the source has none."""

    slabs: Callable[[NDArray[Any]], Iterable[Array]]
    """Returns the points with the given indices, in slabs with a column for each of ``names``."""

    output_names: Collection[str]
    outputs: Callable[[int], Outputs]
    """Returns the outputs that the source holds for the point with the given index."""

    place: Callable[[int], str]
    """Says where the user finds the point with the given index, as in "line 7"."""


def _match_columns(
    source: str, space: Space, found: Container[str], others: list[str]
) -> tuple[list[str], dict[str, ChoiceReader]]:
    """Returns ``EarlierPoints.names`` and ``EarlierPoints.choices`` for the variables in ``found``.

    A variable without a column takes its start from ``x0``. It is an error if it has no start, or
    if no variable has a column. ``others`` are the unused columns, which may hold a misspelt name.
    """
    free = [space.names[i] for i in space.free]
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
    kinds = {name: space.variables[name] for name in free if name in found}
    return list(kinds), {name: ChoiceReader(k) for name, k in kinds.items() if not k.ordered}


def inside_the_bounds(earlier: EarlierPoints, space: Space) -> NDArray[np.intp]:
    """Returns the indices of the points inside the bounds, and warns if there are others."""
    count = len(earlier.values)
    if not count:
        raise InputError(
            f"The warm start {earlier.source} holds no point, or only failed ones. "
            "Name another, or start without."
        )
    slabs = earlier.slabs(np.arange(count))
    fits = np.concatenate([_fits(_filled(earlier, space, x), space).all(axis=1) for x in slabs])
    if not fits.all():
        why = _why_outside(earlier, space, int(fits.argmin()))
        if not fits.any():
            raise InputError(
                f"Every point of the warm start {earlier.source} is outside the bounds: {why}. "
                "Widen the bounds, or check the units."
            )
        warn(
            f"The warm start {earlier.source} has points outside the bounds, and these "
            f"{count - fits.sum():,} of {count:,} are left out. The first: {why}."
        )
    return np.flatnonzero(fits)


def whole_points(
    earlier: EarlierPoints, space: Space, indices: NDArray[np.intp]
) -> Iterator[Array]:
    """Yields slabs of points with all of today's variables, in the user's coordinates.

    A variable on a grid or in a catalogue takes the nearest value that it allows.
    """
    for slab in earlier.slabs(indices):
        x = np.clip(_filled(earlier, space, slab), space.low, space.high)
        for i, kind in enumerate(space.variables.values()):
            if (levels := kind.levels) is not None:
                x[:, i] = levels[np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, x[:, i])]
            elif _is_catalogue_or_grid(kind):
                x[:, i] = kind.decode(np.array([kind.coordinate(v) for v in x[:, i]]), None)
        yield x


def distinct(earlier: EarlierPoints, space: Space, indices: NDArray[np.intp]) -> Array:
    """Returns these points in the solver's coordinates, without repeats."""
    slabs = whole_points(earlier, space, indices)
    points = {x.tobytes(): space.to_solver(x) for slab in slabs for x in slab}
    return np.array(list(points.values())).reshape(-1, len(space.free))


def _is_catalogue_or_grid(kind: Kind) -> bool:
    return kind.discrete and kind.coded


def _why_outside(earlier: EarlierPoints, space: Space, index: int) -> str:
    """Names the first variable of a point that is outside its bounds, for a message."""
    [slab] = earlier.slabs(np.array([index]))
    [x] = _filled(earlier, space, slab)
    i = int(_fits(x, space).argmin())
    name = space.names[i]
    kind, has = space.variables[name], f"{earlier.place(index)} has {name!r}"
    if name in earlier.choices:
        text = one_line(earlier.choices[name].unknown[int(x[i])], 40)
        return f"{has} = '{text}', which is none of {kind.range_text()}"
    noun = "integer" if kind.discrete and not _is_catalogue_or_grid(kind) else "number"
    return f"{has} = {float(x[i])!r}, which is no {noun} from {kind.low!r} to {kind.high!r}"


def _filled(earlier: EarlierPoints, space: Space, slab: Array) -> Array:
    """Adds the columns that a slab lacks, with each variable's start or its fixed value."""
    rest = {name: space.start.get(name, kind.low) for name, kind in space.variables.items()}
    x = np.tile(np.array(list(rest.values()), dtype=float), (len(slab), 1))
    column_of = {name: i for i, name in enumerate(space.names)}
    x[:, [column_of[name] for name in earlier.names]] = slab
    return x


def _fits(x: Array, space: Space) -> NDArray[np.bool_]:
    """Returns, for each coordinate, whether it is a value that its variable can take."""
    inside = np.abs(np.clip(x, space.low, space.high) - x) <= _ROUNDING * np.abs(x)
    is_snapped = np.array([_is_catalogue_or_grid(kind) for kind in space.variables.values()])
    return inside & (~space.integer | is_snapped | (x == np.rint(x)))


def usable_outputs(goal: Goal, available: Collection[str]) -> set[str]:
    """Returns the names among ``available`` that the goal needs to rank the points."""
    return {source for name in goal.needs for source in sources_of(goal, name, available) or ()}


def sources_of(goal: Goal, name: str, available: Collection[str]) -> list[str] | None:
    """Returns the stored names from which ``name`` can be had, or ``None`` if some are missing.

    A formula is computed afresh if the outputs that it uses were stored.
    """
    if name in goal.formulas.texts:
        used = list(goal.formulas.only([name]).outputs_used())
        if all(output in available for output in used):
            return used
    return [name] if name in available else None


def read_run(path: Path, space: Space, goal: Goal) -> EarlierPoints:
    """Reads a run folder.

    A point's value is today's output if the run recorded that output, and else the value that the
    run optimized.
    """
    result = load(path)
    history, column_of = result.history, {name: i for i, name in enumerate(result.variables)}
    others = [name for name in column_of if name not in space.variables]
    names, choices = _match_columns(str(path), space, column_of, others)
    if others:
        warn(
            f"This run lacks {listed([repr(n) for n in others])}, which the warm start {path} had."
        )
    objective = goal.names[0] or ""
    has_objective = history.output_lengths.get(objective, 0) is None  # ``None`` means a number.
    if result.maximize != (goal.sign < 0) and (
        not has_objective or result.goal.names[0] == objective
    ):
        was, best = ("maximized", "lowest") if result.maximize else ("minimized", "highest")
        warn(f"The warm start {path} was {was}, but this run starts from its {best} values.")
    values = history.output(objective) if has_objective else history.fun
    rows = np.flatnonzero(np.isfinite(values))
    usable = usable_outputs(goal, history.output_lengths)

    def slabs(indices: NDArray[Any]) -> Iterator[Array]:
        for slab in x_in_slabs(history, rows[indices]):
            x = slab[:, [column_of[name] for name in names]]
            for i, name in enumerate(names):
                if name in choices or not result.variables[name].ordered:
                    x[:, i] = _by_name(x[:, i], result.variables[name], choices.get(name))
            yield x

    def outputs(index: int) -> Outputs:
        stored = history.ledger.outputs_at(int(history.rows[rows[index]]))
        return {name: value for name, value in stored.items() if name in usable}

    return EarlierPoints(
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


def _by_name(x: Array, old: Kind, reader: ChoiceReader | None) -> Array:
    """Converts a stored column through its labels, since a list of choices may have changed.

    Without a ``reader``, the variable is now a number, and so each label is read as a number.
    """
    taken, places = np.unique(x, return_inverse=True)
    labels = [str(old.label(value)) for value in taken.tolist()]
    values = [reader(text) if reader else readings(text).get(".", math.nan) for text in labels]
    return np.array(values)[places]


def read_sheet(path: Path, space: Space, goal: Goal) -> EarlierPoints:
    """Reads a CSV file whose header names the variables."""
    sheet = Sheet(path, space.names)
    source, found = sheet.source, sheet.find(space.names)
    if not found:
        raise InputError(
            f"The warm start {source} has no header that names the variables "
            f"{listed([repr(name) for name in space.names])}. {sheet.beginning}. Save it as CSV, "
            "with a row of names above the points."
        )
    others = [cell for i, cell in enumerate(sheet.header) if cell and i not in found.values()]
    names, choices = _match_columns(source, space, found, others)
    stored = {} if goal.is_plain else _output_columns(sheet, found, goal)
    objective = None if goal.least_squares else goal.names[0]
    value = _first_column(sheet, found, [objective, *_VALUE_NAMES])
    results = [*itertools.chain(*stored.values()), *([] if value is None else [value])]
    status = _first_column(sheet, found, _STATUS_NAMES)
    variables = [found[name] for name in names]
    numbers, lines = sheet.numbers(
        _not_failed(sheet, None if status in results else status, results),
        variables + results,
        needed=variables,
        readers={found[name]: reader for name, reader in choices.items()},
    )
    if not results and others and len(numbers) > 1:
        warn(
            f"The warm start {source} has no column of values, so all of its {len(numbers):,} "
            f"points are evaluated. If one of {listed([repr(cell) for cell in others])} holds "
            "the objective's values, name it 'fun'."
        )
    ends = list(itertools.accumulate(map(len, stored.values()), initial=len(names)))

    def outputs(index: int) -> Outputs:
        """Reads a row's outputs, without the empty cells that pad a short vector."""
        given: Outputs = {}
        for name, (start, end) in zip(stored, itertools.pairwise(ends), strict=True):
            cells = numbers[index, start:end]
            if count := np.flatnonzero(~np.isnan(cells)).max(initial=-1) + 1:
                given[name] = cells[0].item() if count == 1 else cells[:count]
        return given

    return EarlierPoints(
        source=source,
        is_run=False,
        names=names,
        choices=choices,
        values=np.full(len(numbers), math.nan) if value is None else numbers[:, -1],
        slabs=lambda indices: [numbers[indices, : len(names)]],
        output_names=stored.keys(),
        outputs=outputs,
        place=lambda index: f"line {lines[index]}",
    )


def _first_column(
    sheet: Sheet, variables: Mapping[str, int], names: Iterable[str | None]
) -> int | None:
    """Returns the column of the first of ``names`` that the sheet has."""
    for name in filter(None, names):
        if found := sheet.find([free_name(name, variables)], variables.values()):
            return found.popitem()[1]
    return None


def _output_columns(sheet: Sheet, variables: Mapping[str, int], goal: Goal) -> dict[str, list[int]]:
    """Returns the columns of each output that the goal can use.

    A vector has the columns ``u[0]``, ``u[1]`` and so on. With cases, the export has columns such
    as ``u.cruise[0]`` or ``drag.cruise`` instead.
    """
    names = {*goal.needs, *goal.formulas.outputs_used()}
    titles = {free_name(name, variables): name for name in sorted(names)}
    columns = {titles[t]: [i] for t, i in sheet.find(list(titles), variables.values()).items()}
    places = {loose(cell): i for i, cell in enumerate(sheet.header)}
    for name in sorted(names - columns.keys()):
        by_case = [_columns_of(places, part) for part in goal.cases.of_each(name)]
        joined = list(itertools.chain(*by_case)) if all(by_case) else []
        if vector := _vector_columns(places, name) or joined:
            columns[name] = vector
    usable = usable_outputs(goal, columns)
    return {name: places for name, places in columns.items() if name in usable}


def _vector_columns(places: Mapping[str, int], name: str) -> list[int]:
    elements = (places.get(loose(f"{name}[{i}]"), -1) for i in itertools.count())
    return list(itertools.takewhile(lambda place: place >= 0, elements))


def _columns_of(places: Mapping[str, int], name: str) -> list[int]:
    return [places[loose(name)]] if loose(name) in places else _vector_columns(places, name)


def _not_failed(sheet: Sheet, status: int | None, results: Sequence[int]) -> Iterator[Row]:
    """Yields the rows whose status and results show no failure, and warns of an unknown status."""
    unknown: dict[str, None] = {}
    for row in sheet.rows():
        word = "" if status is None else loose(row.cells[status])
        if _FAILED_STATUS.fullmatch(word):
            continue
        if status is not None and not _GOOD_STATUS.fullmatch(word):
            unknown[row.cells[status]] = None
        if not any(_FAILED_VALUE.fullmatch(row.cells[column]) for column in results):
            yield row
    if unknown and status is not None:
        warn(
            f"The warm start {sheet.source} has {listed([repr(one_line(w, 30)) for w in unknown])} "
            f"under {sheet.title(status)}, and these points are used. Write 'failed' for one that "
            "is to be left out."
        )
