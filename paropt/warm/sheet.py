"""The earlier points of a CSV file, as paropt, a script or a spreadsheet saved it."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from paropt.errors import InputError, warn
from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.result.export import free_name
from paropt.space import Space
from paropt.text.formatting import listed, one_line
from paropt.text.sheets import Row, Sheet, loose
from paropt.warm.earlier import Earlier, check_columns, choice_readers, free_names
from paropt.warm.ranking import usable_outputs

_VALUE_NAMES = ("fun", "value", "objective")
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
_FAILED_VALUE = re.compile(rf"[+-]?(nan|inf|infinity)|n/?a|#.+|{_FAILED}", re.I)  # as in #DIV/0!


def read_sheet(path: Path, space: Space, goal: Goal) -> Earlier:
    sheet = Sheet(path, space.names)
    source, found = sheet.source, sheet.find(space.names)
    if not found:
        raise InputError(
            f"The warm start {source} has no header that names the variables "
            f"{listed([repr(name) for name in space.names])}. {sheet.beginning}. Save it as CSV, "
            "with a row of names above the points."
        )
    others = [cell for i, cell in enumerate(sheet.header) if cell and i not in found.values()]
    check_columns(source, space, found, others)
    names = [name for name in free_names(space) if name in found]
    choices = choice_readers(space, names)
    stored = {} if goal.is_plain else _output_columns(sheet, found, goal)
    aim = None if goal.least_squares else goal.names[0]
    value = _first_column(sheet, found, [aim, *_VALUE_NAMES])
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
        """The export pads a vector that is shorter than others with empty cells."""
        given: Outputs = {}
        for name, (start, end) in zip(stored, itertools.pairwise(ends), strict=True):
            cells = numbers[index, start:end]
            if count := np.flatnonzero(~np.isnan(cells)).max(initial=-1) + 1:
                given[name] = cells[0].item() if count == 1 else cells[:count]
        return given

    return Earlier(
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
    """That of the first of these names that has one."""
    for name in filter(None, names):
        if found := sheet.find([free_name(name, variables)], variables.values()):
            return found.popitem()[1]
    return None


def _output_columns(sheet: Sheet, variables: Mapping[str, int], goal: Goal) -> dict[str, list[int]]:
    """Of what the goal can use. A vector has the columns ``u[0]``, ``u[1]`` and so on.

    With cases, the export has ``u.cruise[0]`` or ``drag.cruise`` in their place.
    """
    names = {*goal.needs, *goal.formulas.outputs_used()}
    titles = {free_name(name, variables): name for name in sorted(names)}
    columns = {titles[t]: [i] for t, i in sheet.find(list(titles), variables.values()).items()}
    places = {loose(cell): i for i, cell in enumerate(sheet.header)}
    for name in sorted(names - columns.keys()):
        by_case = [_own_columns(places, part) for part in goal.cases.of_each(name)]
        joined = list(itertools.chain(*by_case)) if all(by_case) else []
        if vector := _vector_columns(places, name) or joined:
            columns[name] = vector
    usable = usable_outputs(goal, columns)
    return {name: places for name, places in columns.items() if name in usable}


def _vector_columns(places: Mapping[str, int], name: str) -> list[int]:
    elements = (places.get(loose(f"{name}[{i}]"), -1) for i in itertools.count())
    return list(itertools.takewhile(lambda place: place >= 0, elements))


def _own_columns(places: Mapping[str, int], name: str) -> list[int]:
    return [places[loose(name)]] if loose(name) in places else _vector_columns(places, name)


def _not_failed(sheet: Sheet, status: int | None, results: Sequence[int]) -> Iterator[Row]:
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
