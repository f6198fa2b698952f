"""The interface of every kind of variable, so that no other code has to ask for a variable's type.

The value of a variable has five forms. The examples are for ``Choice({"steel": 210, "oak": 11})``
and ``Real(1, 100, log=True)``.

==============  =========================================  =========  =======
``x``           the number that the history stores         1.0        10.0
*coordinate*    the number that a solver sees              1          2.30
*argument*      what the objective gets                    11         10.0
*parameter*     what ``Result.params`` shows               ``"oak"``  10.0
*label*         the parameter in a form that JSON holds    ``"oak"``  10.0
==============  =========================================  =========  =======

The defaults in ``Kind`` suit a plain real variable, for which all five are the same number.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray

from paropt.errors import InputError
from paropt.protocol import Array

NO_BOUND = 4e3
"""A range that is over so many times a variable's size stands for "no bound", and does not tell the
variable's scale."""


class Kind:
    """The base of ``Real``, ``Integer`` and ``Choice``."""

    if TYPE_CHECKING:  # fields of the dataclasses, which an attribute here would give a default

        @property
        def low(self) -> float:
            """The least ``x``."""

        @property
        def high(self) -> float: ...

    def checked(self, name: str) -> Self:
        """Returns the variable in its standard form, which all other methods need.

        Raises an ``InputError`` about the variable ``name`` if the user's settings are wrong.
        """
        raise NotImplementedError

    def read(self, subject: str, given: Any) -> float:
        """Returns the ``x`` of a value as a user writes it. An error begins with ``subject``."""
        raise NotImplementedError

    # For a solver.

    @property
    def discrete(self) -> bool:
        """Whether the coordinates are whole numbers."""
        return False

    @property
    def ordered(self) -> bool:
        """Whether the order of the values means anything. That of categories does not."""
        return True

    @property
    def coded(self) -> bool:
        """Whether ``x`` differs from the coordinate."""
        return False

    @property
    def levels(self) -> Array | None:
        """The ``x`` of each coordinate for a catalogue of sizes, and otherwise ``None``."""
        return None

    def coordinate(self, x: float) -> float:
        return x

    def decode(self, coordinates: Array, start: float | None) -> Array | list[float]:
        """Returns the ``x`` of coordinates that are in range, and whole if the kind is discrete.

        ``start`` is the user's start, which must come back exactly from its own coordinate.
        """
        return coordinates

    def slope(self, x: float) -> float:
        """Returns the derivative of ``x`` by the coordinate."""
        return 1.0

    # For the objective.

    @property
    def is_float(self) -> bool:
        """Whether the argument and the parameter are ``x`` itself."""
        return True

    @property
    def numeric(self) -> bool:
        """Whether ``x`` can stand for the argument in an array of floats."""
        return True

    def argument(self, x: float) -> Any:
        return self.parameter(x)

    def fields(self, x: float) -> dict[str, Any]:
        """Returns the values for templates and formulas, by the suffix to the variable's name.

        The suffix is ``""`` for the variable itself, and ``".E"`` for ``material.E``.
        """
        return {"": self.parameter(x)}

    @property
    def carried(self) -> Any:
        """The user's own data that the variable hands to the objective. A resume compares them."""
        return None

    # For people and files.

    def parameter(self, x: float) -> Any:
        """Returns the value as ``Result.params`` shows it."""
        return x

    def label(self, x: float) -> Any:
        """Returns the parameter in a form that JSON can hold."""
        return self.parameter(x)

    def column(self, x: Array) -> NDArray[Any]:
        """Returns the labels of an array of values, for a column of a table."""
        return x

    @property
    def logarithmic(self) -> bool:
        """Whether the variable has a log scale: in its coordinate, in slopes and in charts."""
        return False

    def text(self, x: float) -> str:
        """Returns a value as the summary prints it."""
        raise NotImplementedError

    def range_text(self) -> str:
        """Returns the bounds or the choices as the summary prints them."""
        raise NotImplementedError

    @property
    def has_bounds(self) -> bool:
        """Whether being on a bound means anything. With only one or two values it does not."""
        steps = self.coordinate(self.high) - self.coordinate(self.low)
        return self.ordered and steps > (1 if self.discrete else 0)

    def record(self) -> dict[str, Any]:
        """Returns the variable as the journal stores it. Equal records mean the same variable."""
        raise NotImplementedError

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self | None:
        """Returns the variable that a record describes, or ``None`` if that is of another kind."""
        raise NotImplementedError


def as_number(subject: str, value: Any) -> float:
    """Returns the value as a float. Text and NaN are errors, which begin with ``subject``."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"{subject} is {value!r}. Give a number.")
    return number + 0.0
