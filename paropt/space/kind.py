"""What every kind of variable knows, so that nothing else has to ask for its type.

A value has three forms. ``x`` is the number that the history stores. A *coordinate* is the number
that a solver sees. The *argument* is what the objective gets. The defaults here suit a variable
for which all three are one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray

from paropt.errors import InputError
from paropt.protocol import Array

NO_BOUND = 4e3
"""A range that is so many times a variable's size stands for no bound, and is no scale for it."""


class Kind:
    if TYPE_CHECKING:  # fields of the dataclasses, which an attribute here would give a default

        @property
        def low(self) -> float:
            """The least ``x``."""

        @property
        def high(self) -> float: ...

    def checked(self, name: str) -> Self:
        """Itself in standard form, or an ``InputError``. All other methods need that form."""
        raise NotImplementedError

    def read(self, subject: str, given: Any) -> float:
        """The ``x`` of a value as a user writes it, or an ``InputError`` about ``subject``."""
        raise NotImplementedError

    # For a solver.

    @property
    def discrete(self) -> bool:
        """Whether its coordinates are whole numbers."""
        return False

    @property
    def ordered(self) -> bool:
        return True

    @property
    def coded(self) -> bool:
        """Whether ``x`` differs from the coordinate."""
        return False

    @property
    def levels(self) -> Array | None:
        """The ``x`` of each coordinate, if they are unevenly spaced."""
        return None

    def coordinate(self, x: float) -> float:
        return x

    def decode(self, coordinates: Array, start: float | None) -> Array | list[float]:
        """The ``x`` of coordinates that are in range, and whole if need be."""
        return coordinates

    def slope(self, x: float) -> float:
        """The derivative of ``x`` by the coordinate."""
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
        """What templates and formulas may use, by what follows the variable's name."""
        return {"": self.parameter(x)}

    @property
    def carried(self) -> Any:
        """The user's own data that it hands to the objective, for a resume to compare."""
        return None

    # For people and files.

    def parameter(self, x: float) -> Any:
        """As in ``Result.params``."""
        return x

    def label(self, x: float) -> Any:
        """The parameter as JSON can hold it."""
        return self.parameter(x)

    def column(self, x: Array) -> NDArray[Any]:
        """The labels of many."""
        return x

    @property
    def logarithmic(self) -> bool:
        """Whether a chart's axis for it is."""
        return False

    def text(self, x: float) -> str:
        raise NotImplementedError

    def range_text(self) -> str:
        raise NotImplementedError

    @property
    def has_bounds(self) -> bool:
        """Whether being on a bound means anything. With only one or two values it does not."""
        steps = self.coordinate(self.high) - self.coordinate(self.low)
        return self.ordered and steps > (1 if self.discrete else 0)

    def record(self) -> dict[str, Any]:
        """For the journal. Variables with equal records are the same."""
        raise NotImplementedError

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self | None:
        """``None`` if the record is of another kind."""
        raise NotImplementedError


def as_number(subject: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"{subject} is {value!r}. Give a number.")
    return number + 0.0
