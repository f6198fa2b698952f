"""``Limit``: the values that one output may take, and by how much a value violates them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, warn
from paropt.protocol import Array
from paropt.text.arguments import is_number
from paropt.text.formatting import number

EQUAL_WITHIN = 1e-6  # an equality's default tolerance, as a share of its size

Sizes = dict[str, tuple[float, ...]]
"""The sizes that a run has found for its equalities at zero: by name, one for each element."""


@dataclass(frozen=True)
class Limit:
    """An output must lie between ``low`` and ``high``. ``None`` means no limit on that side.

    ``tolerance`` is how far the output may pass an end, in the output's units. ``low == high`` is
    an equality, whose default tolerance is 1e-6 of its size. At zero, that size is 1, or the
    output's own size if the run finds it to be far smaller. For a vector, each end is one number
    for all elements, or a sequence with a number for each.
    """

    low: Any = None
    high: Any = None
    tolerance: float | None = None

    size_at_zero = 1.0
    """The size of an equality at zero. It is no field here, since only a run may change it."""

    def checked(self, name: str) -> Limit:
        """The same limit with each end a float, a tuple of floats or ``None``.

        A limit that makes no sense raises ``InputError``, whose message calls the output ``name``.
        """
        subject = f"The limit on {name!r}"
        low, high = _end(subject, self.low, -math.inf), _end(subject, self.high, math.inf)
        if low.ndim and high.ndim and len(low) != len(high):
            raise InputError(
                f"{subject} has {len(low)} lower and {len(high)} upper ends. Give as many of each."
            )
        has = f"{subject} is ({self.low!r}, {self.high!r})"
        if (low > high).any():
            raise InputError(f"{has}, which is reversed. Put the lower end first.")
        if (low == math.inf).any() or (high == -math.inf).any():
            raise InputError(f"{has}, which no number meets. Write None for no limit.")
        tolerance = self.tolerance
        if tolerance is not None and not (is_number(tolerance) and 0 <= tolerance < math.inf):
            raise InputError(f"{subject} has the tolerance {tolerance!r}. Give 0 or more.")
        return Limit(_plain(low), _plain(high), None if tolerance is None else float(tolerance))

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """``low`` and ``high`` as arrays of one shape. A side without a limit is infinite."""
        low, high = np.broadcast_arrays(
            _end("", self.low, -math.inf), _end("", self.high, math.inf)
        )
        return low, high

    @cached_property
    def equal(self) -> NDArray[np.bool_]:
        return self.ends[0] == self.ends[1]

    @cached_property
    def is_unsized(self) -> NDArray[np.bool_]:
        """Which elements are equalities at zero with the default tolerance."""
        return self.equal & (self.ends[0] == 0) & (self.tolerance is None)

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """The ends, moved out by the tolerance."""
        size = np.where(self.is_unsized, np.squeeze(self.size_at_zero), self.sizes[0])
        default = np.where(self.equal, EQUAL_WITHIN * size, 0.0)
        slack = default if self.tolerance is None else self.tolerance
        return self.ends[0] - slack, self.ends[1] + slack

    @cached_property
    def sizes(self) -> tuple[Array, Array]:
        """For each end, the number that a violation is divided by, so that units do not count.

        It is the end's magnitude. An end at zero takes the other end's, or else 1.
        """
        low, high = (np.where(np.isfinite(end), np.abs(end), 0.0) for end in self.ends)
        fallback = np.where(low + high > 0, low + high, 1.0)
        return np.where(low > 0, low, fallback), np.where(high > 0, high, fallback)

    def violation(self, values: float | Array) -> float:
        """0 if the limit holds, and otherwise the sum of the relative excesses. NaN gives NaN."""
        (lower, upper), (below, above) = self.edges, self.sizes
        with np.errstate(all="ignore"):
            if ((lower <= values) & (values <= upper)).all():
                return 0.0
            excess = np.where(values >= lower, 0.0, (lower - values) / below)
            excess += np.where(values <= upper, 0.0, (values - upper) / above)
            return max(float(excess.sum()), math.ulp(0.0))

    def __str__(self) -> str:
        if self.ends[0].ndim:
            return "by element"
        low, high = (number(float(end), 6) for end in self.ends)
        within = "" if self.tolerance is None else f" within {number(self.tolerance, 6)}"
        if self.equal:
            return f"= {low}{within}"
        if self.low is None or self.high is None:
            return (f"<= {high}" if self.low is None else f">= {low}") + within
        return f"{low} to {high}{within}"

    def record(self) -> dict[str, Any]:
        low, high = (np.where(np.isfinite(end), end, None).tolist() for end in self.ends)  # type: ignore[call-overload]
        return {"low": low, "high": high, "tolerance": self.tolerance}


@dataclass(frozen=True)
class SizedLimit(Limit):
    """An equality at zero whose output has turned out to be small. Each element has a size."""

    size_at_zero: Any = (1.0,)


def read_limit(name: str, given: Any) -> Limit:
    """A checked ``Limit``, from a pair of ends, a dict of its fields or a ``Limit``."""
    if isinstance(given, Mapping) and set(given) <= {"low", "high", "tolerance"}:
        given = Limit(**given)
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) == 2:
        _warn_of_pairs(name, *given)
        given = Limit(*given)
    if not isinstance(given, Limit):
        raise InputError(
            f"The limit on {name!r} is {given!r}. Give (low, high), with None for no limit, "
            "or a paropt.Limit. For a vector, give all the lower ends and then all the upper ends."
        )
    return given.checked(name)


def _warn_of_pairs(name: str, first: Any, second: Any) -> None:
    """Warns of a limit like ``[(0, 1), (2, 3)]``, which looks like a range for each element.

    It is read as the two lower ends, and then the two upper ends.
    """
    pairs = [np.array(end, dtype=object).tolist() for end in (first, second)]
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        return
    (a, b), (c, d) = pairs
    are_ranges = not any(is_number(low) and is_number(high) and low >= high for low, high in pairs)
    if are_ranges and b != c and (a, b) != (None, None) != (c, d):
        warn(
            f"The limit on {name!r} is read as the lower ends ({a}, {b}) and the upper ends ({c}, "
            f"{d}): {name}[0] lies from {a} to {c}, and {name}[1] from {b} to {d}. For a range for "
            f"each element, give low=[{a}, {c}] and high=[{b}, {d}]. Naming low and high, as "
            "paropt.Limit does, also ends this warning."
        )


def _end(subject: str, given: Any, default: float) -> Array:
    items = np.array(given, dtype=object)
    values = [default if item is None else item for item in items.flat]
    if not values or not all(is_number(value) and value == value for value in values):
        raise InputError(f"{subject} has the end {given!r}. Give a number, or None for no limit.")
    return np.array(values[0] if len(set(values)) == 1 else values, dtype=float)


def _plain(end: Array) -> Any:
    return tuple(end.tolist()) if end.ndim else float(end) if math.isfinite(end) else None
