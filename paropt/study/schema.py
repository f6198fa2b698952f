"""The tables and keys of a study file, and the type of each."""

from __future__ import annotations

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from paropt.api.request import BACKEND_NAMES
from paropt.errors import suggest
from paropt.study.document import BACKSLASH

COMMAND_KEYS = (
    "templates",
    "files",
    "outputs",
    "stdin",
    "ok_exit_codes",
    "env",
    "postprocess",
    "keep_folders",
)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _no_stray_escape(text: str) -> str:
    if re.search(r"[\b\f\r]|\w\t\w", text):
        raise ValueError(BACKSLASH)
    return text


def _path(text: str) -> str:
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError(BACKSLASH)
    return text.replace("\\", "/")


def _reference(text: str) -> str:
    if not re.fullmatch(r".+:\s*[\w.]+\s*", text):
        raise ValueError('Give a file and a function in it, as in "model.py:loss".')
    return text


def _words(value: Any) -> Any:
    if isinstance(value, str):
        return _no_stray_escape(value)
    if not isinstance(value, list):
        raise ValueError("Give text in quotes, or a list of words.")
    return value


def _paths(value: Any) -> Any:
    items = value.values() if isinstance(value, dict) else _listed(value)
    if not all(isinstance(item, str) for item in items):
        raise ValueError('Give a list of paths, as in ["input.dat"].')
    if isinstance(value, dict):
        return {_path(name): _path(source) for name, source in value.items()}
    return [_path(item) for item in items]


def _requirements(value: Any) -> Any:
    if not all(isinstance(item, str) for item in _listed(value)):
        raise ValueError('Give a list such as ["scipy>=1.11"], or the path of a requirements file.')
    return _path(value) if isinstance(value, str) else value


def _backend(name: str) -> str:
    if name not in BACKEND_NAMES:
        raise ValueError(suggest(name, BACKEND_NAMES))
    return name


Whole = Annotated[int, BeforeValidator(_whole)]
Natural = Annotated[Whole, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Seconds = Annotated[float, Field(gt=0)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Text = Annotated[str, AfterValidator(_no_stray_escape)]
PathText = Annotated[str, AfterValidator(_path)]
Reference = Annotated[PathText, AfterValidator(_reference)]
Paths = Annotated[Any, AfterValidator(_paths)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class OutputTable(Table):
    file: PathText | None = None
    after: Text | None = None
    regex: Text | None = None
    json_key: Text | None = Field(None, alias="json")
    decimal: str = "."


class ObjectiveTable(Table):
    python: Reference | None = None
    gradient: Reference | None = None
    vectorized: bool = False

    command: Annotated[Any, AfterValidator(_words)] = None
    templates: Paths = ()
    files: Paths = ()
    outputs: dict[str, OutputTable] = {}
    stdin: PathText | None = None
    ok_exit_codes: Annotated[list[int], BeforeValidator(_listed)] = [0]
    env: dict[str, Any] = {}
    postprocess: Reference | None = None
    keep_folders: bool = False

    output: str | None = None
    maximize: bool = False
    timeout: Seconds | None = None
    retries: Natural = 0
    cache: bool = True

    cpus: Amount | None = None
    gpus: Amount | None = None
    resources: dict[str, Amount] | None = None
    patience: Annotated[float, Field(ge=0)] | None = None
    requirements: Annotated[Any, AfterValidator(_requirements)] = ()

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if (self.python is None) == (self.command is None):
            raise ValueError('Give one of python = "model.py:loss" and command = "program input".')
        if self.python and (strays := [k for k in COMMAND_KEYS if k in self.model_fields_set]):
            raise ValueError(f"{strays[0]!r} goes with command, not with python. Remove it.")
        if self.outputs and not self.postprocess:
            if self.output is None and len(self.outputs) > 1:
                first = next(iter(self.outputs))
                raise ValueError(f'Name the output to optimize, as in output = "{first}".')
            if self.output not in (None, *self.outputs):
                hint = suggest(str(self.output), self.outputs)
                raise ValueError(f"There is no output {self.output!r}. {hint}")
        return self


class VariableTable(Table):
    low: float
    high: float
    log: bool = False
    integer: bool = False
    start: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_short_forms(cls, value: Any) -> Any:
        if type(value) in (int, float):
            return {"low": value, "high": value, "integer": isinstance(value, int)}
        if isinstance(value, list) and len(value) == 2:
            return {"low": value[0], "high": value[1]}
        if not isinstance(value, dict):
            raise ValueError(
                "Give [low, high] with decimal points, { low = 1.0, high = 2.5 }, "
                "or one number to fix it."
            )
        return value

    @model_validator(mode="after")
    def _has_one_scale(self) -> Self:
        if self.log and self.integer:
            raise ValueError("An integer has no log scale. Remove log or integer.")
        return self


class SolverTable(Table):
    model_config = ConfigDict(extra="allow")
    name: PathText = "auto"


class RunTable(Table):
    max_evals: Count | None = None
    max_time: Seconds | None = None
    target: Annotated[float, Field(allow_inf_nan=False)] | None = None
    seed: Natural | None = None
    backend: Annotated[str, AfterValidator(_backend)] | None = None
    address: str | None = None
    workers: Count | None = None
    width: Count | None = None
    asynchronous: bool = False
    stall: Count | None = None

    @model_validator(mode="after")
    def _address_is_rays(self) -> Self:
        if self.address is not None and self.backend not in (None, "ray"):
            raise ValueError(f"An address is for the backend 'ray', not {self.backend!r}.")
        return self


OVERRIDES = ("solver", *(key for key in RunTable.model_fields if key not in ("backend", "address")))
"""What both ``run`` and ``submit`` let a flag override."""


class Tables(Table):
    objective: ObjectiveTable
    variables: dict[str, VariableTable]
    solver: SolverTable = SolverTable()
    run: RunTable = RunTable()
