"""The kinds of value that a study's keys take. A ``ValueError`` says what to write instead."""

from __future__ import annotations

import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from paropt.api.request import BACKEND_NAMES
from paropt.errors import InputError, suggest
from paropt.study.document import BACKSLASH
from paropt.text.arguments import is_number, memory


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


def _steps(value: Any) -> Any:
    if not isinstance(value, list) or not value:
        raise ValueError('Give a list of commands, as in ["mesher part.geo", "solver part.inp"].')
    return [_words(step) for step in value]


def _texts(value: Any) -> Any:
    if not all(isinstance(item, str) and item.strip() for item in _listed(value)):
        raise ValueError('Give a list of texts, as in ["ERROR", "not converged"].')
    return _listed(value)


def _objectives(value: Any) -> Any:
    words = value.values() if isinstance(value, dict) else _listed(value)
    if not words or not all(isinstance(word, str) for word in words):
        raise ValueError('Give "mass", ["mass", "sag"] or { mass = "min", range = "max" }.')
    return value


def _column(value: Any) -> Any:
    if not (isinstance(value, str) and value.strip()) and (type(value) is not int or value == 0):
        raise ValueError('Give a "name" in the header, or a number: 1 is the first, -1 the last.')
    return value


def _row(value: Any) -> Any:
    if type(value) is not int or value == 0:
        raise ValueError("Give 1 for the first row or -1 for the last; or no row, for a vector.")
    return value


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


def _choices(value: Any) -> Any:
    is_list = isinstance(value, list) and all(isinstance(v, str | int | float) for v in value)
    if not value or not (is_list or isinstance(value, dict)):
        raise ValueError(
            'Give a list of numbers or texts, as in ["steel", "brass"], or a table of names, '
            "as in { steel = { E = 210e9 }, brass = { E = 100e9 } }."
        )
    return value


def _cases(value: Any) -> Any:
    if not value or not isinstance(value, str | list | dict):
        raise ValueError(
            "Give a line for each case, as in gust = { speed = 180 }; or, above the first table, "
            'cases = "conditions.csv".'
        )
    return _path(value) if isinstance(value, str) else value


def _marks(value: Any) -> Any:
    if not all(isinstance(item, str) or is_number(item) for item in _listed(value)):
        raise ValueError('Give a list of numbers and texts, as in [-99, "n.d."].')
    return _listed(value)


def _sigma(value: Any) -> Any:
    """A whole number is an uncertainty too, so a column's number needs a table."""
    if isinstance(value, dict) and list(value) == ["column"]:
        return _column(value["column"])
    if is_number(value) and 0 < value < math.inf:
        return float(value)
    if not isinstance(value, str):
        raise ValueError('Give a number above 0, a column\'s "name", or { column = 3 }.')
    return _column(value)


Whole = Annotated[int, BeforeValidator(_whole)]
Natural = Annotated[Whole, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Seconds = Annotated[float, Field(gt=0)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Text = Annotated[str, AfterValidator(_no_stray_escape)]
PathText = Annotated[str, AfterValidator(_path)]
Reference = Annotated[PathText, AfterValidator(_reference)]
Paths = Annotated[Any, AfterValidator(_paths)]
Words = Annotated[Any, AfterValidator(_words)]
Steps = Annotated[Any, AfterValidator(_steps)]
Texts = Annotated[Any, AfterValidator(_texts)]
ExitCodes = Annotated[list[int], BeforeValidator(_listed)]
Requirements = Annotated[Any, AfterValidator(_requirements)]
BackendName = Annotated[str, AfterValidator(_backend)]
Objectives = Annotated[Any, AfterValidator(_objectives)]
Column = Annotated[Any, AfterValidator(_column)]
Row = Annotated[Any, AfterValidator(_row)]
Memory = Annotated[Any, AfterValidator(_memory)]
Formula = Annotated[Any, AfterValidator(_formula)]
End = Annotated[Any, AfterValidator(_end)]
Choices = Annotated[Any, AfterValidator(_choices)]
Cases = Annotated[Any, AfterValidator(_cases)]
Marks = Annotated[Any, AfterValidator(_marks)]
Sigma = Annotated[Any, AfterValidator(_sigma)]
"""A float is the uncertainty itself; text or an integer is its column."""
