"""Reads the measured data that the ``[fit.NAME]`` tables of a study name.

The rows of a sheet pass through three stages. Rows of statistics, such as a mean, are dropped. The
condition ``rows`` selects among the rest. The column ``by`` then assigns each row to a case.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, ObjectiveError, suggest, warn
from paropt.goal import Cases, Fit
from paropt.goal.cases import CASE
from paropt.goal.formulas import Formula
from paropt.goal.functions import CONSTANTS
from paropt.protocol import Array
from paropt.study.schema import FitTable
from paropt.text.formatting import listed, number, one_line
from paropt.text.sheets import Row, Sheet, is_empty, loose, readings, without_unit
from paropt.text.sheets.sheet import seconds_by_line

_TEXT_COMPARISON = re.compile(r"""([^\W\d]\w*)\s*([=!])=\s*(?:"([^"]*)"|'([^']*)')""")
_STATISTIC = re.compile(
    r"(?i)(?:(?P<sure>mean|average|avg|median|sum|total|s\.?d|s\.?e\.?m|std|st(?:an)?d?(?:ard)?"
    r"[ ._]*(?:dev(?:iation)?|err(?:or)?))|min(?:imum)?|max(?:imum)?|n|count|se|cv|rsd"
    r"|var(?:iance)?)[ .:]*(?:value|\(.*\))?"
)
"""Matches the label of a row of statistics.

A label outside the group ``sure`` could also be the name of a sample.
"""


def read_fits(tables: Mapping[str, FitTable], folder: Path, cases: Cases) -> list[Fit]:
    """Returns a ``Fit`` for each table, or with ``by`` one for each case that has data."""
    fits = [
        fit for name, table in tables.items() for fit in _read_table(name, table, folder, cases)
    ]
    fitted = {cases.split(fit.output)[1] for fit in fits}
    without_data = [repr(name) for name in cases.names if name not in fitted]
    if without_data and None not in fitted and (by := [t.data for t in tables.values() if t.by]):
        raise InputError(
            f"The case {listed(without_data)} has no data in {listed(list(dict.fromkeys(by)))}. "
            "Add its rows, or remove the case."
        )
    return fits


def _read_table(name: str, table: FitTable, folder: Path, cases: Cases) -> list[Fit]:
    """Reads one fit's data.

    An empty cell stays as NaN, so that the rows still match the model's.
    """
    output, own_case = cases.split(name)
    if own_case is not None and table.by is not None:
        raise InputError(
            f"[fit.{name}] is for one case, so by has no use. Pick its rows with rows."
        )
    keys = {"measured": table.column or output}
    if table.at is not None:
        keys["abscissae"] = table.at.column or cases.split(table.at.output)[0]
    sigma: Any = table.sigma["column"] if isinstance(table.sigma, dict) else table.sigma
    if isinstance(sigma, str | int):
        keys["sigma"] = sigma
    names = [key for key in (*keys.values(), table.by) if isinstance(key, str)]
    sheet = Sheet(
        folder / Path(table.data).expanduser(), names, title=table.sheet, missing=table.missing
    )
    if table.column is None and sheet.width == 1 and not sheet.header:
        keys["measured"] = 1
    columns = sheet.columns(list(keys.values()))
    all_rows = _without_statistics(sheet, list(sheet.rows()), table.by)
    rows = _rows_where(sheet, all_rows, table.rows) if table.rows else all_rows
    numbers = _numbers(sheet, all_rows, rows, columns)
    lines = np.array([row.line for row in rows])
    headers = {key: "".join(sheet.header[i : i + 1]) for key, i in zip(keys, columns, strict=True)}
    parts = dict(zip(keys, numbers.T, strict=True))
    is_complete = ~np.isnan(numbers.sum(axis=1))
    if not is_complete.any():
        titles = " and ".join(map(sheet.title, columns))
        raise InputError(f"{sheet.source} has no row with a number for {titles}. Add the data.")
    if "sigma" in parts:
        for row in np.flatnonzero(is_complete & (parts["sigma"] <= 0)).tolist():
            why = "and an uncertainty must be above 0. Mend it, or empty it to leave the row out"
            raise sheet.cell_error(lines[row], columns[-1], number(parts["sigma"][row]), why)

    def fit(case: str | None, chosen: Any) -> Fit:
        own = {key: part[chosen].copy() for key, part in parts.items()}
        at = table.at.output if table.at else None
        return Fit(
            output if case is None else f"{output}.{case}",
            own["measured"],
            own.get("sigma", sigma),
            f"{at}.{case}" if at and case and not cases.split(at)[1] else at,
            own.get("abscissae"),
            f"{sheet.title(columns[0])} in {table.data}",
            by_case=table.by is not None,
            lines=lines[chosen],
            headers=(headers.get("abscissae", ""), headers["measured"]),
        )

    if table.by is not None:
        rows_by_case = _by_case(sheet, rows, table.by, cases, is_complete)
        return [fit(case, own) for case, own in rows_by_case.items() if is_complete[own].any()]
    if cases and own_case is None:
        _check_order(sheet, rows, columns, cases, name)
    return [fit(own_case, slice(None))]


def _numbers(sheet: Sheet, table: list[Row], rows: list[Row], columns: Sequence[int]) -> Array:
    """Reads the columns in ``rows``. Times count from the first row of the whole ``table``."""
    times = {i: found for i in columns if (found := seconds_by_line(sheet, table, i))}
    hint = ", or list that text under `missing` to leave its rows out"
    # In a column of times, len only fills the place until the seconds are put in below.
    numbers, lines = sheet.numbers(rows, columns, (), dict.fromkeys(times, len), hint)
    for place, column in enumerate(columns):
        if column in times:
            numbers[:, place] = [times[column].get(line, np.nan) for line in lines]
    return numbers


def _without_statistics(sheet: Sheet, rows: list[Row], by: str | int | None) -> list[Row]:
    """Leaves out rows of statistics, with a warning, because they are not measurements.

    A row counts as one if it has a label such as Mean that is not a usual value of its column. To
    cover other languages, a row also counts if it closes the table, and begins with any word where
    the first row has a number.
    """
    columns = sorted({*range(sheet.width)} - {*sheet.columns([by] if by else [])})
    texts = {i: Counter(row.cells[i] for row in rows) for i in columns if _is_word(rows, 0, i)}
    found, is_closing, is_sure = {}, True, False
    for index, (line, cells) in reversed(list(enumerate(rows))):
        for i in (i for i in columns if _is_word(rows, index, i)):
            named = _STATISTIC.fullmatch(cells[i])
            is_odd = is_closing and not any(cells[:i]) and bool(readings(rows[0].cells[i]))
            is_label = named and (i not in texts or (is_closing and texts[i][cells[i]] == 1))
            if (is_odd or is_label) and any(map(readings, cells)):
                found[line] = f"line {line} ({one_line(cells[i], 20)})"
                is_sure |= is_odd or bool(named and named["sure"])
        is_closing = is_closing and line in found
    if not is_sure:
        return rows
    warn(
        f"{sheet.source}: a row of statistics is no measurement, so the fit leaves out "
        f"{listed([*found.values()][::-1])}. If such a row is one, give it another label."
    )
    return [row for row in rows if row.line not in found]


def _is_word(rows: list[Row], index: int, column: int) -> bool:
    cell = rows[index].cells[column] if rows else ""
    return cell[:1].isalpha() and not is_empty(cell)


def _check_order(
    sheet: Sheet, rows: Sequence[Row], used: Collection[int], cases: Cases, name: str
) -> None:
    """Refuses data that name the cases in another order than the study does.

    Without ``by``, the rows would be matched with the wrong cases.
    """
    for column in (i for i in range(sheet.width) if i not in used):
        cells = [row.cells[column] for row in rows]
        are_names = set(cells) == set(cases.names) and not any(map(readings, cases.names))
        if are_names and cells != sorted(cells, key=cases.index.__getitem__):
            raise InputError(
                f"{sheet.source} names the cases in {sheet.title(column)}, in another order "
                f"than the study has them. Give that column as `by` under [fit.{name}]."
            )


def _rows_where(sheet: Sheet, rows: list[Row], condition: str) -> list[Row]:
    """Returns the rows for which a formula over the columns holds.

    Formulas have no text, so each comparison of a column with a text is first replaced by a name
    for its result.
    """
    values: dict[str, Any] = {}

    def compared(found: re.Match[str]) -> str:
        [column], text = sheet.columns([found[1]]), found[3] or found[4] or ""
        name = f"_{len(values)}"
        values[name] = [(row.cells[column] == text) == (found[2] == "=") for row in rows]
        return name

    formula = Formula("rows", _TEXT_COMPARISON.sub(compared, condition), ())
    for name in formula.names:
        if name not in values and (name not in CONSTANTS or sheet.find([name])):
            values[name] = _numbers(sheet, rows, rows, sheet.columns([name]))[:, 0]
    try:
        with np.errstate(all="ignore"):
            holds = np.atleast_1d(formula(values))
    except ObjectiveError as error:
        raise InputError(str(error)) from None
    if len(holds) != len(rows) or not np.isin(holds, (0, 1)).all():
        raise InputError(f'rows = {condition!r} is no condition on a row. Give one like "t >= 0".')
    if not holds.any():
        raise InputError(f"rows = {condition!r} holds for no row of {sheet.source}. Mend it.")
    return [row for row, is_kept in zip(rows, holds, strict=True) if is_kept]


def _by_case(
    sheet: Sheet, rows: Sequence[Row], by: str | int, cases: Cases, is_complete: NDArray[np.bool_]
) -> dict[str, list[int]]:
    """Returns the indices of the rows that belong to each case.

    The column holds the value of a field of the cases, if one has the column's name, and otherwise
    the case's name. A cell is matched first as it is, then as a number, and last in its loose
    spelling.
    """
    [column] = sheet.columns([by])
    spellings = [by] if isinstance(by, str) else []
    spellings += map(without_unit, sheet.header[column : column + 1])
    fields = dict.fromkeys(name for each in cases.fields for name in each)
    wanted = [f"{CASE}.{name}" for name in spellings]
    alike = [own for name in wanted for own in fields if loose(own) == loose(name)]
    field = next((name for name in (*wanted, *alike) if name in fields), None)
    if field is not None and (why := cases.why_missing(field)):
        raise InputError(f"by = {by!r} cannot be used. {why}")
    labels = [each[field or CASE] for each in cases.fields]
    owners: dict[Any, list[str]] = {}
    for case, label in zip(cases.names, labels, strict=True):
        for key in {
            key for own in ([label] if field else [label, case]) for key in _match_keys(own)
        }:
            owners.setdefault(key, []).append(case)
    numeric = [row for row in rows if readings(row.cells[column])]
    values, lines = sheet.numbers(numeric, [column])
    numbers = dict(zip(lines, values[:, 0].tolist(), strict=True))
    rows_by_case: dict[str, list[int]] = {case: [] for case in cases.names}
    for index, (line, cells) in enumerate(rows):
        cell = cells[column]
        if is_empty(cell) and cell not in owners and not is_complete[index]:
            continue
        keys = [cell, numbers.get(line), (loose(cell),)]
        found = next((owners[key] for key in keys if key in owners), [])
        if len(found) > 1:
            why = f"which fits the cases {listed(list(map(repr, found)))}. Give the case's name"
            raise sheet.cell_error(line, column, cell, why)
        if not cell:
            raise sheet.cell_error(
                line, column, cell, "and each row must name its case. Fill it in"
            )
        if not found:
            hint = suggest(cell, map(str, labels)) if line not in numbers else ""
            hint = hint or f"The cases have {listed(list(map(str, labels)), 10)}."
            why = f"which belongs to no case. {hint} Add the case, or leave the row out with `rows`"
            raise sheet.cell_error(line, column, cell, why)
        rows_by_case[found[0]].append(index)
    return rows_by_case


def _match_keys(label: Any) -> list[Any]:
    """Returns the keys under which a cell may match a case's label.

    The loose spelling is wrapped in a tuple, so that it cannot be taken for an exact one.
    """
    if not isinstance(label, str):
        return [float(label)]
    return [label, *readings(label).values(), (loose(label),)]
