"""Puts what the schema refuses into the user's terms: the key, the cause and the fix."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from paropt.errors import suggest
from paropt.study.schema import ObjectiveTable, OutputTable, RunTable, Table, Tables, VariableTable

_MOST = 8
_WANTED = {
    "bool_type": "true or false, without quotes",
    "dict_type": "a table, as in { key = value }",
    "model_type": "a table, as in { key = value }",
    "finite_number": "a finite number",
    "float_type": "a number, without quotes",
    "int_type": "a whole number, without quotes",
    "string_type": "text in quotes",
}


def complaints(error: ValidationError) -> list[str]:
    """A misspelt key is told once, and not again as a missing one."""
    faults = error.errors()
    misspelt = {fault["loc"][:-1] for fault in faults if fault["type"] == "extra_forbidden"}
    told = [f for f in faults if f["type"] != "missing" or f["loc"][:-1] not in misspelt]
    return [_complaint(fault) for fault in told[:_MOST]]


def advice(fault: Mapping[str, Any]) -> str:
    if fault["type"] in _WANTED:
        return f"Give {_WANTED[fault['type']]}."
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    return fault["msg"].replace("Input", "It") + "."


def _complaint(fault: Mapping[str, Any]) -> str:
    path = tuple(part for part in fault["loc"] if isinstance(part, str))
    if fault["type"] == "extra_forbidden":
        return _unknown(path[:-1], path[-1])
    if fault["type"] == "missing":
        return f"{_place(path)} is missing. Add it."
    if isinstance(fault["input"], dict) and fault["type"] == "value_error":
        return f"{_place(path)}: {advice(fault)}"
    return f"{_place(path)} is {reprlib.repr(fault['input'])}. {advice(fault)}"


def _unknown(table: tuple[str, ...], key: str) -> str:
    homes = [name for name in ("objective", "run") if key in _keys((name,))]
    if homes and len(table) != 2:
        hint = f"Move it under [{homes[0]}]."
    elif key == "solver":
        hint = 'Write [solver], and name = "..." below it.'
    else:
        hint = suggest(key, _keys(table))
    return f"{_place(table) if table else 'The file'} has an unknown key {key!r}. {hint}"


def _keys(table: tuple[str, ...]) -> list[str]:
    kinds: dict[tuple[str, ...], type[Table]] = {
        (): Tables,
        ("objective",): ObjectiveTable,
        ("run",): RunTable,
    }
    kind = kinds.get(table, VariableTable if "variables" in table[:1] else OutputTable)
    return [field.alias or name for name, field in kind.model_fields.items()]


def _place(path: tuple[str, ...]) -> str:
    return f"[{path[0]}] {'.'.join(path[1:])}".strip()
