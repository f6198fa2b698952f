"""The fields of each kind of record, both ways. Evaluations are in ``writer`` and ``reader``."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from paropt.journal.lines import Record
from paropt.protocol import Array, Minimum
from paropt.result import Setting, Standing, Status
from paropt.space import Integer, Real, Space

FILE_NAME = "journal.jsonl"
FORMAT = "paropt-journal"
VERSION = 1


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch of a run with one start of the solver. A diverged replay begins a new one."""

    ticket: int = 0
    start: Array | None = None


@dataclass(frozen=True)
class Header:
    """What a journal's evaluations mean, and so what a resume has to agree with."""

    setting: Setting
    output: str | None
    objective: dict[str, str]
    """Digests of its parts, by name."""

    python: str
    """The version that compiled the objective's code."""


def number(value: float) -> float | str:
    """JSON has no NaN or infinity, so they are written as text that ``float`` reads."""
    return value if math.isfinite(value) else str(value)


def study_to_record(study: Header) -> Record:
    setting, space = study.setting, study.setting.space
    variables = [
        {
            "name": name,
            "low": number(kind.low),
            "high": number(kind.high),
            "log": isinstance(kind, Real) and kind.log,
            "integer": isinstance(kind, Integer),
            "start": space.start.get(name),
        }
        for name, kind in space.variables.items()
    ]
    return {
        "format": FORMAT,
        "version": VERSION,
        "variables": variables,
        "named": space.named,
        "solver": setting.solver,
        "maximize": setting.maximize,
        "seed": setting.seed if setting.seed < 2**53 else str(setting.seed),
        "width": setting.width,
        "output": study.output,
        "objective": study.objective,
        "python": study.python,
    }


def study_from_record(record: Record) -> Header:
    variables: dict[str, Real | Integer] = {}
    start = {}
    for entry in record["variables"]:
        name, low, high = str(entry["name"]), float(entry["low"]), float(entry["high"])
        whole = entry["integer"]
        variables[name] = Integer(int(low), int(high)) if whole else Real(low, high, entry["log"])
        if entry["start"] is not None:
            start[name] = float(entry["start"])
    if not variables:
        raise ValueError("no variables")
    space, seed, width = Space(variables, record["named"], start), record["seed"], record["width"]
    setting = Setting(
        space, str(record["solver"]), record["maximize"], int(seed), max(1, int(width))
    )
    return Header(setting, record["output"], dict(record["objective"]), record["python"])


def standing_to_record(standing: Standing) -> Record:
    return {
        "status": standing.status.value,
        "message": standing.message.encode(errors="backslashreplace").decode(),
        "nit": standing.nit,
        "rounds": standing.rounds,
        "utilization": standing.utilization,
        "minima": [
            {"x": minimum.x.tolist(), "fun": minimum.fun, "converged": minimum.converged}
            for minimum in standing.minima
        ],
    }


def standing_from_record(record: Record) -> Standing:
    minima = [
        Minimum(np.array(entry["x"], dtype=float), float(entry["fun"]), bool(entry["converged"]))
        for entry in record["minima"]
    ]
    return Standing(
        Status(record["status"]),
        str(record["message"]),
        int(record["nit"]),
        int(record["rounds"]),
        float(record["utilization"]),
        minima,
    )
