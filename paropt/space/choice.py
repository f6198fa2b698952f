"""``Choice``: a variable that takes one of some listed values."""

from __future__ import annotations

import bisect
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, suggest
from paropt.protocol import Array
from paropt.space.kind import Kind
from paropt.text.arguments import is_number
from paropt.text.formatting import listed

_EXAMPLE = 'Give a list or a dict, as in paropt.Choice(["steel", "aluminium"]).'


class Choice(Kind):
    """A variable that takes one of the listed ``values``. The objective gets that value itself.

    If all values are numbers, they are a catalogue of sizes, and the solver uses their order. Any
    other values are categories without an order, and ``x`` holds the index of the category. With a
    dict from name to value, the objective gets the value and results show the name.
    """

    discrete = True
    is_float = False

    def __init__(self, values: Iterable[Any] | Mapping[Any, Any]) -> None:
        if isinstance(values, str | bytes) or not np.iterable(values):
            raise InputError(f"A Choice is given {values!r}. {_EXAMPLE}")
        self._named = isinstance(values, Mapping)
        self.names: list[Any] = [_plain(name) for name in values]
        """The choices as ``Result.params`` shows them."""

        self._ordered = not self._named and all(map(is_number, self.names))
        if self._ordered or isinstance(values, Set):  # a set's order changes from run to run
            self.names.sort(key=None if self._ordered else repr)
        self.values: list[Any] = [*values.values()] if isinstance(values, Mapping) else self.names
        self._labels = [_label(name, index) for index, name in enumerate(self.names)]
        self.xs = [float(name if self._ordered else i) for i, name in enumerate(self.names)]
        """The ``x`` of each choice: its size in a catalogue, and otherwise its index."""

    def __repr__(self) -> str:
        return f"Choice({self._labels!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash(tuple(self._labels))

    @property
    def low(self) -> float:
        return self.xs[0]

    @property
    def high(self) -> float:
        return self.xs[-1]

    def checked(self, name: str) -> Self:
        if not self.names:
            raise InputError(f"Variable {name!r} has no choices. {_EXAMPLE}")
        if not all(map(math.isfinite, self.xs)):
            raise InputError(f"Variable {name!r} has NaN or an infinity as a choice. Remove it.")
        [(label, count)] = Counter(
            self.xs if self._ordered else map(str, self._labels)
        ).most_common(1)
        if count > 1:
            raise InputError(
                f"Variable {name!r} has the choice {label!r} twice. Remove one, or give them as "
                "a dict, each under a name of its own."
            )
        return self

    def read(self, subject: str, given: Any) -> float:
        """Accepts a choice's name, its label, the label as text, its value, or its index."""
        given = _plain(given)
        for spellings in (self.names, self._labels, map(str, self._labels), self.values):
            for index, known in enumerate(spellings):
                if known is given or (known == given) is True:
                    return self.xs[index]
        if not self._ordered and is_number(given) and given in self.xs:  # from an earlier x
            return float(given)
        hint = suggest(str(given), map(str, self._labels))
        raise InputError(f"{subject} is {given!r}, which is none of its choices. {hint}")

    @property
    def ordered(self) -> bool:
        return self._ordered

    @property
    def coded(self) -> bool:
        return self._ordered

    @property
    def levels(self) -> Array | None:
        return np.array(self.xs) if self._ordered else None

    def coordinate(self, x: float) -> int:
        return min(bisect.bisect_left(self.xs, x), len(self.xs) - 1)

    def decode(self, coordinates: Array, start: float | None) -> list[float]:
        return [self.xs[int(index)] for index in coordinates.tolist()]

    def slope(self, x: float) -> float:
        """Returns the mean gap to the neighbouring sizes of a catalogue, and 0 for categories."""
        index = self.coordinate(x)
        near = self.xs[max(0, index - 1) : index + 2]
        return (near[-1] - near[0]) / (len(near) - 1) if self._ordered and near[1:] else 0.0

    @property
    def numeric(self) -> bool:
        return self._ordered

    def argument(self, x: float) -> Any:
        return self.values[self.coordinate(x)]

    def fields(self, x: float) -> dict[str, Any]:
        """A simple value stands for itself, and any other is replaced by its label.

        If the value is a dict, each of its simple entries is a field too.
        """
        value = _plain(self.argument(x))
        parts = {f".{key}": part for key, part in _simple_entries(value).items()}
        return {"": value if _is_simple(value) else self.label(x), **parts}

    @property
    def carried(self) -> Any:
        return None if all(map(_is_simple, self.values)) and not self._named else self.values

    def parameter(self, x: float) -> Any:
        return self.names[self.coordinate(x)]

    def label(self, x: float) -> Any:
        return self._labels[self.coordinate(x)]

    def column(self, x: Array) -> NDArray[Any]:
        labels = self._labels if self._ordered else list(map(str, self._labels))
        return np.array(labels, dtype=object)[np.searchsorted(self.xs, x)]

    def text(self, x: float) -> str:
        return str(self.label(x))

    def range_text(self) -> str:
        if self._ordered and self.names[5:]:
            return f"{len(self.names):,} sizes from {self._labels[0]} to {self._labels[-1]}"
        return listed(list(map(str, self._labels)))

    def record(self) -> dict[str, Any]:
        """Stores the labels, and those parts of the values that a formula can use."""
        values = [v if _is_simple(v) else _simple_entries(v) for v in map(_plain, self.values)]
        as_named = self._named or any(isinstance(value, dict) and value for value in values)
        return {"choices": self._labels, **({"values": values} if as_named else {})}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self | None:
        if "choices" not in record:
            return None
        names = record["choices"]
        return cls(dict(zip(names, record["values"], strict=True)) if "values" in record else names)


def _plain(value: Any) -> Any:
    """Turns a NumPy scalar into the Python value."""
    return value.item() if isinstance(value, np.generic) else value


def _is_simple(value: Any) -> bool:
    """Whether the value is text, a finite number, a bool or ``None``, which JSON holds as it is."""
    return type(value) in (str, bool, type(None)) or (
        type(value) in (int, float) and abs(value) < (2**63 if type(value) is int else math.inf)
    )


def _simple_entries(value: Any) -> dict[str, Any]:
    """Returns the simple entries of a dict. Any other value has none."""
    items = value.items() if isinstance(value, Mapping) else ()
    return {str(key): _plain(part) for key, part in items if _is_simple(_plain(part))}


def _label(name: Any, index: int) -> Any:
    """Returns a choice's name for JSON. A resume compares labels, so none has a memory address."""
    if _is_simple(name):
        return name
    if is_number(name) and not isinstance(name, int | float):  # such as a Fraction
        return float(name)
    text = str(getattr(name, "__name__", name))
    return f"{type(name).__name__} {index}" if " at 0x" in text or text == "<lambda>" else text
