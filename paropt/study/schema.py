"""The tables and keys of a study file, and which keys go together."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from paropt.goal import Limit
from paropt.space import Choice, Integer, Kind, Real
from paropt.study import values
from paropt.study.values import Amount, Count, Natural, Paths, PathText, Reference, Seconds, Text
from paropt.text.sheets import readings

COMMAND_KEYS = (
    "command",
    "steps",
    "templates",
    "files",
    "outputs",
    "stdin",
    "fail_if",
    "ok_exit_codes",
    "env",
    "postprocess",
    "keep_folders",
)
_MOST_STEPS = 10_000  # of an integer with a step, whose values are listed


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class OutputTable(Table):
    file: PathText | None = None
    after: Text | None = None
    regex: Text | None = None
    json_key: Text | None = Field(None, alias="json")
    table: Text | None = None
    row: values.Row = None
    column: values.Column = None
    decimal: str = "."


class ObjectiveTable(Table):
    python: Reference | None = None
    gradient: Reference | None = None
    vectorized: bool = False

    command: values.Words = None
    steps: values.Steps = None
    templates: Paths = ()
    files: Paths = ()
    outputs: dict[str, OutputTable] = {}
    stdin: PathText | None = None
    fail_if: values.Texts = ()
    ok_exit_codes: values.ExitCodes = [0]
    env: dict[str, Any] = {}
    postprocess: Reference | None = None
    keep_folders: bool = False

    output: values.Objectives = None
    maximize: bool = False
    least_squares: bool = False
    loss: str = "linear"
    f_scale: float = 1.0
    absolute_sigma: bool = False
    setup: Reference | None = None
    timeout: Seconds | None = None
    retries: Natural = 0
    cache: bool = True
    noisy: bool = False

    cpus: Amount | None = None
    gpus: Amount | None = None
    memory: values.Memory = None
    resources: dict[str, Amount] | None = None
    patience: Annotated[float, Field(ge=0)] | None = None
    requirements: values.Requirements = ()

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if sum(way is not None for way in (self.python, self.command, self.steps)) != 1:
            raise ValueError(
                'Give one of python = "model.py:loss", command = "program input" '
                'and steps = ["first program", "second program"].'
            )
        if self.python and (strays := [k for k in COMMAND_KEYS if k in self.model_fields_set]):
            raise ValueError(f"{strays[0]!r} goes with command, not with python. Remove it.")
        if self.maximize and isinstance(self.output, dict):
            raise ValueError("output gives each direction, so maximize has no use. Remove it.")
        return self


class VariableTable(Table):
    low: float | None = None
    high: float | None = None
    log: bool = False
    integer: bool = False
    step: float | None = None
    choices: values.Choices = None
    start: Any = None

    @model_validator(mode="before")
    @classmethod
    def _from_short_forms(cls, value: Any) -> Any:
        if type(value) in (int, float):
            return {"low": value, "high": value, "integer": isinstance(value, int)}
        items = value if isinstance(value, list) else [value]
        if items and all(isinstance(item, str) and _is_a_name(item) for item in items):
            return {"choices": items}
        if isinstance(value, list) and len(value) == 2:
            return {"low": value[0], "high": value[1]}
        if not isinstance(value, dict):
            raise ValueError(
                "Give [low, high] with decimal points, { low = 1.0, high = 2.5 }, "
                "{ choices = [1, 2, 5] }, or one number to fix it."
            )
        return value

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.choices is not None:
            for key in sorted(self.model_fields_set - {"choices", "start"}):
                raise ValueError(f"{key!r} does not go with choices. Remove one of them.")
        elif self.low is None or self.high is None:
            raise ValueError(f"{'low' if self.low is None else 'high'} is missing. Add it.")
        elif isinstance(self.start, bool):
            raise ValueError("start is no number. Give one between low and high.")
        if self.log and self.integer:
            raise ValueError("An integer has no log scale. Remove log or integer.")
        if self.integer and self.step is not None:
            self._whole_steps()
        return self

    def _whole_steps(self) -> range:
        low, high, step = (float(number or 0) for number in (self.low, self.high, self.step))
        are_whole = low.is_integer() and high.is_integer() and step.is_integer()
        if not (are_whole and step > 0 and 0 <= (high - low) / step < _MOST_STEPS):
            raise ValueError(
                "An integer with a step needs whole numbers, low before high, and fewer than "
                f"{_MOST_STEPS:,} steps. Mend them, or remove integer."
            )
        return range(int(low), int(high) + 1, int(step))

    def kind(self) -> Kind:
        if self.choices is not None:
            return Choice(self.choices)
        ends: Any = (self.low, self.high)
        if self.integer:
            return Integer(*ends) if self.step is None else Choice(self._whole_steps())
        return Real(ends[0], ends[1], self.log, self.step)


def _is_a_name(text: str) -> bool:
    """Not a number or a range that was put in quotes."""
    return any(map(str.isalpha, text)) and not readings(text) and not text[0].isdigit()


class LimitTable(Table):
    low: values.End = None
    high: values.End = None
    equal: values.End = None
    tolerance: Amount | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_a_pair(cls, value: Any) -> Any:
        if isinstance(value, list) and len(value) == 2:
            return {"low": value[0], "high": value[1]}
        if not isinstance(value, dict):
            raise ValueError("Give [low, high], { low = 1 }, { high = 2.5 } or { equal = 2 }.")
        return value

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if (self.low is None and self.high is None) == (self.equal is None):
            raise ValueError("Give low, high or both; or else equal.")
        return self

    def limit(self) -> Limit:
        low, high = (self.low, self.high) if self.equal is None else (self.equal, self.equal)
        return Limit(low, high, self.tolerance)


class AbscissaTable(Table):
    output: str
    column: values.Column = None

    @model_validator(mode="before")
    @classmethod
    def _from_one_name(cls, value: Any) -> Any:
        return {"output": value} if isinstance(value, str) else value


class FitTable(Table):
    data: PathText
    column: values.Column = None
    at: AbscissaTable | None = None
    sigma: values.Sigma = None
    by: values.Column = None
    rows: str | None = None
    missing: values.Marks = ()
    sheet: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_name(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            raise ValueError('Write [fit.NAME] with an output\'s name, and data = "..." below it.')
        return value


class SolverTable(Table):
    model_config = ConfigDict(extra="allow")
    name: PathText = "auto"


class RunTable(Table):
    max_evals: Count | None = None
    max_time: Seconds | None = None
    target: Annotated[float, Field(allow_inf_nan=False)] | None = None
    seed: Natural | None = None
    backend: values.BackendName | None = None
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
    cases: values.Cases = None
    formulas: dict[str, values.Formula] = {}
    constraints: dict[str, LimitTable] = {}
    fit: dict[str, FitTable] = {}
    solver: SolverTable = SolverTable()
    run: RunTable = RunTable()

    @model_validator(mode="before")
    @classmethod
    def _with_names_of_cases(cls, document: dict[str, Any]) -> dict[str, Any]:
        """TOML reads a key such as ``stress.gust`` as a table within a table."""
        if "cases" not in document:
            return document
        document = dict(document)
        if "constraints" in document:  # no key of a limit takes a table, so a case may be "high"
            document["constraints"] = _undotted(
                document["constraints"],
                lambda k, v: (
                    type(v) is dict or (type(v) is list and k not in LimitTable.model_fields)
                ),
            )
        if "fit" in document:
            document["fit"] = _undotted(
                document["fit"], lambda k, v: type(v) is dict and k not in FitTable.model_fields
            )
        if isinstance(objective := document.get("objective"), dict) and "output" in objective:
            document["objective"] = objective | {
                "output": _undotted(objective["output"], lambda k, v: True)
            }
        return document


def _undotted(table: Any, is_case: Callable[[str, Any], bool]) -> Any:
    """Turns ``{"stress": {"gust": limit}}`` back into ``{"stress.gust": limit}``."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for name, entry in table.items():
        inner = entry.items() if isinstance(entry, dict) else ()
        if inner and all(is_case(key, value) for key, value in inner):
            flat |= {f"{name}.{case}": value for case, value in inner}
        else:
            flat[name] = entry
    return flat
