"""Puts what the schema refuses into the user's terms: the key, the cause and the fix."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from paropt.errors import suggest
from paropt.study import schema

_MOST = 8
_KINDS: dict[str, type[schema.Table]] = {
    "": schema.Tables,
    "objective": schema.ObjectiveTable,
    "objective.outputs.*": schema.OutputTable,
    "variables.*": schema.VariableTable,
    "constraints.*": schema.LimitTable,
    "fit.*": schema.FitTable,
    "fit.*.at": schema.AbscissaTable,
    "run": schema.RunTable,
}
_SYNONYMS = {
    "min": "low",
    "max": "high",
    "lower": "low",
    "upper": "high",
    "values": "choices",
    "file": "data",
    "limits": "constraints",
}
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
    if _SYNONYMS.get(key) in _keys(table):
        hint = f"Did you mean {_SYNONYMS[key]!r}?"
    elif homes and len(table) < 2:
        hint = f"Move it under [{homes[0]}]."
    elif key == "solver":
        hint = 'Write [solver], and name = "..." below it.'
    elif table and key == "cases":
        hint = "Move it above the first table, or make it a table of its own: [cases]."
    elif table and key in _keys(()):
        hint = f"Make it a table of its own: [{key}{'.NAME' * (key == 'fit')}]."
    else:
        hint = suggest(key, _keys(table))
    return f"{_place(table) if table else 'The file'} has an unknown key {key!r}. {hint}"


def _keys(table: tuple[str, ...]) -> list[str]:
    """Those that the table at this path may have."""
    named = 2 if table[:1] == ("objective",) else 1  # the place of the user's own name
    kind = _KINDS[".".join("*" if i == named else part for i, part in enumerate(table))]
    return [field.alias or name for name, field in kind.model_fields.items()]


def _place(path: tuple[str, ...]) -> str:
    return f"[{path[0]}] {'.'.join(path[1:])}".strip()
