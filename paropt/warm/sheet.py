"""The earlier points of a CSV file, as paropt, a script or a spreadsheet saved it."""

from __future__ import annotations

import re
from pathlib import Path

from paropt.errors import InputError, warn
from paropt.result.columns import free_name
from paropt.space import Space
from paropt.text.formatting import listed
from paropt.text.sheets import Sheet
from paropt.warm.earlier import Earlier, check_columns, free_names

_FAILED_STATUS = re.compile(r"error|nan|timeout|crash|fail.*", re.IGNORECASE)
_FAILED_VALUE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|#.+", re.IGNORECASE)  # as in #DIV/0!


def read_sheet(path: Path, space: Space, output: str | None) -> Earlier:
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
    value = _column(sheet, found, [output, "fun", "value", "objective"])
    status = _column(sheet, found, ["status"])
    names = [name for name in free_names(space) if name in found]
    rows = (
        row
        for row in sheet.rows()
        if not (status is not None and _FAILED_STATUS.fullmatch(row.cells[status]))
        and not (value is not None and _FAILED_VALUE.fullmatch(row.cells[value]))
    )
    columns = [found[name] for name in names]
    numbers, lines = sheet.numbers(rows, columns if value is None else [*columns, value], columns)
    if value is None and others and len(numbers) > 1:
        warn(
            f"The warm start {source} has no column of values, so all of its {len(numbers):,} "
            f"points are evaluated. If one of {listed([repr(cell) for cell in others])} holds "
            "the objective's values, name it 'fun'."
        )
    return Earlier(
        source,
        names,
        numbers[:, -1] * (float("nan") if value is None else 1),
        lambda indices: [numbers[indices, : len(names)]],
        lambda index: f"line {lines[index]}",
    )


def _column(sheet: Sheet, variables: dict[str, int], names: list[str | None]) -> int | None:
    """The column of the first of these names that has one."""
    for name in filter(None, names):
        if found := sheet.find([free_name(name, variables)], [*variables.values()]):
            return found.popitem()[1]
    return None
