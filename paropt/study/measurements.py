"""Reads the measured data that a study's ``[fit.NAME]`` tables name."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from paropt.errors import InputError
from paropt.goal import Fit
from paropt.study.schema import FitTable
from paropt.text.formatting import number
from paropt.text.sheets import Sheet


def read_fit(name: str, table: FitTable, folder: Path) -> Fit:
    """An empty cell is NaN, so that the rows stay in step with the model's."""
    keys = {"measured": table.column or name}
    if table.at is not None:
        keys["abscissae"] = table.at.column or table.at.output
    if isinstance(table.sigma, str | int):
        keys["sigma"] = table.sigma
    names = [key for key in keys.values() if isinstance(key, str)]
    sheet = Sheet(folder / Path(table.data).expanduser(), names)
    if table.column is None and sheet.width == 1 and not sheet.header:
        keys["measured"] = 1
    columns = sheet.columns(list(keys.values()))
    numbers, lines = sheet.numbers(sheet.rows(), columns)
    parts = dict(zip(keys, numbers.T.copy(), strict=True))
    is_complete = ~np.isnan(numbers).any(axis=1)
    if not is_complete.any():
        titles = " and ".join(map(sheet.title, columns))
        raise InputError(f"{sheet.source} has no row with a number for {titles}. Add the data.")
    if "sigma" in parts:
        for row in np.flatnonzero(is_complete & (parts["sigma"] <= 0)).tolist():
            why = "and an uncertainty must be above 0. Mend it, or empty it to leave the row out"
            raise sheet.refusal(lines[row], columns[-1], number(parts["sigma"][row]), why)
    return Fit(
        name,
        parts["measured"],
        parts.get("sigma", table.sigma),
        table.at.output if table.at else None,
        parts.get("abscissae"),
        f"{sheet.title(columns[0])} in {table.data}",
    )
