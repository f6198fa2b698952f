"""Declares the tables and keys of a study file as pydantic models, with the rules for their values.

A validator that refuses a value raises ``ValueError``, whose text tells the user what to write
instead. ``document`` puts the file, the key and the value before that text.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
    model_validator,
)

from paropt.api.request import BACKEND_NAMES
from paropt.errors import InputError, suggest
from paropt.goal import Limit
from paropt.space import Choice, Integer, Kind, Real
from paropt.text.arguments import is_number, memory
from paropt.text.sheets import readings

# Kinds of value -----------------------------------------------------------------------------------


BACKSLASH = (
    "Between double quotes a backslash starts an escape. Write a path with forward slashes, "
    "and a pattern between 'single quotes'."
)


def _advice(text: str) -> WrapValidator:
    """Returns an annotation that replaces pydantic's errors for a type with one piece of advice.

    Pydantic reports each member of a union apart, in terms of Python's types. The advice of an
    inner validator is more exact than ``text``, and is kept, unless it concerns the value of a key
    that is itself wrong.
    """

    def validate(value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(value)
        except ValidationError as error:
            inner = [f["ctx"]["error"] for f in error.errors() if f["type"] == "value_error"]
            has_wrong_key = any(f["type"] == "literal_error" for f in error.errors())
            raise ValueError(inner[0] if inner and not has_wrong_key else text) from None

    return WrapValidator(validate)


def _whole(value: Any) -> Any:
    """Lets a float such as 1e4 pass for an integer."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _listed(value: Any) -> Any:
    """Lets a single item pass for a list of one."""
    return value if isinstance(value, list) else [value]


def _no_stray_escape(text: str) -> str:
    """Refuses the control character that TOML makes of a backslash in a path or a pattern."""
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


def _backend(name: str) -> str:
    if name not in BACKEND_NAMES:
        raise ValueError(suggest(name, BACKEND_NAMES))
    return name


def _memory(value: Any) -> Any:
    try:
        return memory("", value)
    except InputError:
        raise ValueError('Give an amount with its unit, such as "2 GB" or "512 MiB".') from None


def _formula(value: Any) -> Any:
    if is_number(value) and math.isfinite(value):
        return repr(value)
    if not isinstance(value, str):
        raise ValueError('Give a formula in quotes, as in "outer - 2 * wall".')
    return value


def _end(value: Any) -> Any:
    if value == [] or not all(is_number(item) and item == item for item in _listed(value)):
        raise ValueError("Give a number without quotes, or a list with one for each element.")
    return value


_NOT_EMPTY = Field(min_length=1)

Natural = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Seconds = Annotated[float, Field(gt=0)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Text = Annotated[str, AfterValidator(_no_stray_escape)]
PathText = Annotated[str, AfterValidator(_path)]
Reference = Annotated[PathText, AfterValidator(_reference)]
ExitCodes = Annotated[list[int], BeforeValidator(_listed)]
BackendName = Annotated[str, AfterValidator(_backend)]
Memory = Annotated[Any, AfterValidator(_memory)]
Formula = Annotated[Any, AfterValidator(_formula)]
End = Annotated[Any, AfterValidator(_end)]

NonBlank = Annotated[str, Field(pattern=r"\S")]
Position = Annotated[int, Field(gt=0)] | Annotated[int, Field(lt=0)]
Paths = Annotated[
    dict[PathText, PathText] | Annotated[list[PathText], BeforeValidator(_listed)],
    _advice('Give a list of paths, as in ["input.dat"].'),
]
Words = Annotated[Text | list[Any], _advice("Give text in quotes, or a list of words.")]
Steps = Annotated[
    list[Words],
    _NOT_EMPTY,
    _advice('Give a list of commands, as in ["mesher part.geo", "solver part.inp"].'),
]
Texts = Annotated[
    list[NonBlank],
    BeforeValidator(_listed),
    _advice('Give a list of texts, as in ["ERROR", "not converged"].'),
]
Requirements = Annotated[
    PathText | list[str] | tuple[()],
    _advice('Give a list such as ["scipy>=1.11"], or the path of a requirements file.'),
]
Objectives = Annotated[
    str | Annotated[list[str], _NOT_EMPTY] | Annotated[dict[str, str], _NOT_EMPTY],
    _advice('Give "mass", ["mass", "sag"] or { mass = "min", range = "max" }.'),
]
Column = Annotated[
    NonBlank | Position,
    _advice('Give a "name" in the header, or a number: 1 is the first, -1 the last.'),
]
Row = Annotated[
    Position, _advice("Give 1 for the first row or -1 for the last; or no row, for a vector.")
]
Choices = Annotated[
    Annotated[list[str | bool | int | float], _NOT_EMPTY] | Annotated[dict[str, Any], _NOT_EMPTY],
    _advice(
        'Give a list of numbers or texts, as in ["steel", "brass"], or a table of names, '
        "as in { steel = { E = 210e9 }, brass = { E = 100e9 } }."
    ),
]
Cases = Annotated[
    Annotated[str, _NOT_EMPTY, AfterValidator(_path)]
    | Annotated[list[Any], _NOT_EMPTY]
    | Annotated[dict[str, Any], _NOT_EMPTY],
    _advice(
        "Give a line for each case, as in gust = { speed = 180 }; or, above the first table, "
        'cases = "conditions.csv".'
    ),
]
Marks = Annotated[
    list[str | int | float],
    BeforeValidator(_listed),
    _advice('Give a list of numbers and texts, as in [-99, "n.d."].'),
]
Sigma = Annotated[
    Annotated[float, Field(gt=0, allow_inf_nan=False)]
    | NonBlank
    | Annotated[dict[Literal["column"], Column], _NOT_EMPTY],
    _advice('Give a number above 0, a column\'s "name", or { column = 3 }.'),
]
"""A plain number is the uncertainty itself, so the number of a column has to stand in a table."""


# Tables -------------------------------------------------------------------------------------------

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
"""The keys of ``[objective]`` that are the arguments of ``Command``."""

# An integer with a step becomes a list of choices, which may be this long.
_MOST_STEPS = 10_000


class Table(BaseModel):
    """A table of the file. An unknown key is an error, and text is never converted to a number."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class OutputTable(Table):
    """One entry of ``[objective.outputs]``, with the fields of ``Output``."""

    file: PathText | None = None
    after: Text | None = None
    regex: Text | None = None
    json_key: Text | None = Field(None, alias="json")
    table: Text | None = None
    row: Row | None = None
    column: Column | None = None
    decimal: str = "."


class ObjectiveTable(Table):
    python: Reference | None = None
    gradient: Reference | None = None
    vectorized: bool = False

    command: Words | None = None
    steps: Steps | None = None
    templates: Paths = []
    files: Paths = []
    outputs: dict[str, OutputTable] = {}
    stdin: PathText | None = None
    fail_if: Texts = []
    ok_exit_codes: ExitCodes = [0]
    env: dict[str, Any] = {}
    postprocess: Reference | None = None
    keep_folders: bool = False

    output: Objectives | None = None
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
    memory: Memory = None
    resources: dict[str, Amount] | None = None
    patience: Annotated[float, Field(ge=0)] | None = None
    requirements: Requirements = ()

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
    """One entry of ``[variables]``."""

    low: float | None = None
    high: float | None = None
    log: bool = False
    integer: bool = False
    step: float | None = None
    choices: Choices | None = None
    start: Any = None

    @model_validator(mode="before")
    @classmethod
    def _from_short_forms(cls, value: Any) -> Any:
        """Expands a fixed number, one or more names, or a pair of bounds into a table."""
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
    """Whether the text is a name, and not a number or a range that was put in quotes."""
    return any(map(str.isalpha, text)) and not readings(text) and not text[0].isdigit()


class LimitTable(Table):
    """One entry of ``[constraints]``."""

    low: End = None
    high: End = None
    equal: End = None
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
    """The key ``at`` of a fit: the model's output and the data's column with the abscissae."""

    output: str
    column: Column | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_one_name(cls, value: Any) -> Any:
        return {"output": value} if isinstance(value, str) else value


class FitTable(Table):
    """One table ``[fit.NAME]``."""

    data: PathText
    column: Column | None = None
    at: AbscissaTable | None = None
    sigma: Sigma | None = None
    by: Column | None = None
    rows: str | None = None
    missing: Marks = []
    sheet: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_name(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            raise ValueError('Write [fit.NAME] with an output\'s name, and data = "..." below it.')
        return value


class SolverTable(Table):
    """``[solver]``. Its other keys are the solver's options, which the solver checks itself."""

    model_config = ConfigDict(extra="allow")
    name: PathText = "auto"


class RunTable(Table):
    max_evals: Count | None = None
    max_time: Seconds | None = None
    target: Annotated[float, Field(allow_inf_nan=False)] | None = None
    seed: Natural | None = None
    backend: BackendName | None = None
    address: str | None = None
    workers: Count | None = None
    width: Count | None = None
    asynchronous: bool = False
    stall: Count | None = None

    @model_validator(mode="after")
    def _has_address_only_for_ray(self) -> Self:
        if self.address is not None and self.backend not in (None, "ray"):
            raise ValueError(f"An address is for the backend 'ray', not {self.backend!r}.")
        return self


OVERRIDES = ("solver", *(key for key in RunTable.model_fields if key not in ("backend", "address")))
"""The settings that a flag of ``paropt run`` and of ``paropt submit`` can override."""


class Tables(Table):
    """The whole study file."""

    objective: ObjectiveTable
    variables: dict[str, VariableTable]
    cases: Cases | None = None
    formulas: dict[str, Formula] = {}
    constraints: dict[str, LimitTable] = {}
    fit: dict[str, FitTable] = {}
    solver: SolverTable = SolverTable()
    run: RunTable = RunTable()

    @model_validator(mode="before")
    @classmethod
    def _with_names_of_cases(cls, document: dict[str, Any]) -> dict[str, Any]:
        """Restores keys like ``stress.gust``, which TOML has read as a table within a table."""
        if "cases" not in document:
            return document
        document = dict(document)
        if "constraints" in document:  # No key of a limit takes a table, so "high" may be a case.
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
