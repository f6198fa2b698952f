"""The parts of a least-squares goal.

A ``Fit`` pairs an output with the measurements that it is to match. A ``Curve`` holds one output's
residuals at one point. A ``Loss`` turns residuals into the objective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, ObjectiveError, suggest
from paropt.evaluation import Outputs
from paropt.protocol import Array
from paropt.text.arguments import is_number
from paropt.text.formatting import LONGEST_NAME, number, one_line
from paropt.text.vectors import vector_from_json, vector_to_json

_RANGE_SLACK = 1e-9  # data may lie this share of the model's range outside it, for rounding
_VECTORS = ("measured", "sigma", "abscissae")

MASKED = np.uint64(0x7FF8_0000_0000_0A5C)
"""The bits of the NaN that stands for a masked element of an output.

A residual with these bits is left out. Unlike dropping the element, the NaN keeps the vector's
indices, and the journal stores it exactly.
"""


_FORMS: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "linear": lambda z: (z, np.ones_like(z), np.ones_like(z)),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z: (
        np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
        np.maximum(z, 1) ** -0.5,
        np.where(z <= 1, 1.0, 0.0),
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)),
}
"""Each loss as a function of z, which gives rho(z), rho'(z) and psi'(r). See ``Loss``."""


@dataclass(frozen=True, eq=False)
class Fit:
    """An output that is to match measurements.

    The residuals are ``(model - measured) / sigma``. A row of the data that has a NaN is left out.
    """

    output: str
    measured: Array
    sigma: Array | float | None = None
    at: str | None = None
    """The output that holds the model's abscissae. Without it, model and data match row by row."""

    abscissae: Array | None = None
    source: str = "the data"
    """What messages call the data, such as the file's name."""

    by_case: bool = False
    """Whether the rows were picked for one case by ``by``. They may then all measure one number."""

    lines: Array | None = None
    """The line number of each row in the file."""

    headers: tuple[str, str] = ("", "")
    """What the file calls the abscissae and the measured values, with their units."""

    @cached_property
    def kept(self) -> NDArray[np.bool_]:
        """Whether each row of the data gives a residual."""
        parts = [getattr(self, name) for name in _VECTORS]
        return np.isfinite(sum(part for part in parts if part is not None))

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.kept)

    @property
    def needs(self) -> list[str]:
        """The outputs that the fit reads."""
        return [self.output] if self.at is None else [self.output, self.at]

    @cached_property
    def sigmas(self) -> Array:
        """The uncertainty of each row that is kept."""
        sigma = 1.0 if self.sigma is None else self.sigma
        return np.broadcast_to(sigma, self.kept.shape)[self.kept]

    def residuals(self, outputs: Outputs) -> Array:
        return (self.model(outputs) - self.measured[self.kept]) / self.sigmas

    def model(self, outputs: Outputs) -> Array:
        """The model's value for each row that is kept."""
        if self.at is not None and self.abscissae is not None:
            return self.interpolated(outputs, self.abscissae[self.kept])
        values = np.atleast_1d(outputs[self.output])
        if self.by_case and len(values) == 1:
            return np.repeat(values, self.kept.sum())
        # The data may end in empty cells, where another column of the sheet is longer.
        if not self.rows.max(initial=0) < len(values) <= len(self.kept):
            raise ObjectiveError(
                f"The output {self.output!r} has {len(values):,} values, and {self.source} has "
                f"{len(self.kept):,} rows. Make the lengths equal, or interpolate with `at`."
            )
        return values[self.kept[: len(values)]]

    def interpolated(self, outputs: Outputs, wanted: Array) -> Array:
        """The model's values at the abscissae ``wanted``, by linear interpolation."""
        places, values = np.atleast_1d(outputs[str(self.at)], outputs[self.output])
        if len(places) != len(values) or not len(places):
            raise ObjectiveError(
                f"The output {self.output!r} has {len(values):,} values and its abscissae "
                f"{self.at!r} have {len(places):,}. Read both from one table."
            )
        if places[0] > places[-1]:
            places, values = places[::-1], values[::-1]
        if not (np.isfinite(places).all() and (np.diff(places) >= 0).all()):
            raise ObjectiveError(
                f"The abscissae {self.at!r} neither rise nor fall throughout, so {self.output!r} "
                "cannot be interpolated. Give one sweep, in order; with cases, give the fit `by`."
            )
        slack = _RANGE_SLACK * (places[-1] - places[0])
        outside = wanted[(wanted < places[0] - slack) | (wanted > places[-1] + slack)]
        if len(outside):
            raise ObjectiveError(
                f"The abscissa {outside[0]:.10g} of {self.source} is outside the model's range: "
                f"{self.at!r} runs from {places[0]:.10g} to {places[-1]:.10g}, and paropt does "
                "not extrapolate. Extend the model's range, check the units, or keep only some "
                'of the data, as with rows = "t >= 0".'
            )
        return np.interp(wanted, places, values)

    def record(self) -> dict[str, Any]:
        vectors = {name: vector_to_json(getattr(self, name)) for name in (*_VECTORS, "lines")}
        facts = {"output": self.output, "at": self.at, "source": self.source}
        return facts | vectors | {"by_case": self.by_case, "headers": list(self.headers)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Fit:
        vectors = {name: vector_from_json(record.get(name)) for name in (*_VECTORS, "lines")}
        x, y = map(str, record.get("headers", cls.headers))
        facts = {"at": record["at"], "source": record["source"], "headers": (x, y)}
        return cls(record["output"], by_case=bool(record.get("by_case")), **facts, **vectors)


@dataclass(frozen=True, eq=False)
class Curve:
    """The residuals that one output gives, or one case of an output."""

    name: str
    residuals: Array
    rows: NDArray[np.intp]
    """For each residual, its index in the output or in the fit's data."""

    fit: Fit | None = None

    @classmethod
    def of_vector(cls, name: str, values: float | Array) -> Curve:
        """The curve of an output that holds residuals, without its masked elements.

        A single masked number counts as a NaN, since the journal does not keep its mask.
        """
        vector = np.atleast_1d(values)
        rows = np.flatnonzero((vector.view(np.uint64) != MASKED) | (len(vector) == 1))
        return cls(name, vector[rows], rows)

    @property
    def has_sigma(self) -> bool:
        return self.fit is not None and self.fit.sigma is not None

    @property
    def abscissae(self) -> Array:
        """The abscissa of each residual, or its index if the data have no abscissae."""
        own = self.fit.abscissae if self.fit else None
        return self.rows.astype(float) if own is None else own[self.rows]

    def place(self, index: int) -> str:
        """A text that tells the user where to find a residual, and its value."""
        fit, row = self.fit, self.rows[index]
        if fit is None:
            value = number(float(self.residuals[index]), 4)
            return f"{one_line(self.name, LONGEST_NAME)}[{row}] = {value}"
        where = f"row {row + 1}" if fit.lines is None else f"line {fit.lines[row]:.0f}"
        return f"{number(float(fit.measured[row]))} at {where} of {one_line(fit.source)}"


@dataclass(frozen=True)
class Loss:
    """What each residual adds to the objective, as in SciPy's ``least_squares``.

    A residual r adds s² rho(z), where z = (r / s)² and s is ``f_scale``. Half the derivative of
    that term is the *influence* psi = r rho'(z). A robust loss bounds the influence, so that an
    outlier has little pull on the fit.
    """

    name: str = "linear"
    f_scale: float = 1.0

    @classmethod
    def read(cls, name: object, f_scale: float) -> Loss:
        if not isinstance(name, str) or name not in _FORMS:
            raise InputError(f"There is no loss {name!r}. {suggest(str(name), _FORMS)}")
        if not (is_number(f_scale) and 0 < f_scale < math.inf):
            raise InputError(
                f"f_scale is {f_scale!r}. Give a number above 0: the size of the largest residual "
                "that is still ordinary noise."
            )
        return cls() if name == "linear" else cls(name, float(f_scale))

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    def terms(self, residuals: Array) -> Array:
        """Each residual's term. The objective is the sum of the terms."""
        squares = np.square(residuals / self.f_scale)
        return self.f_scale**2 * _FORMS[self.name](squares)[0] if self.is_robust else squares

    def for_solver(self, residuals: Array) -> Array:
        """Rescales residuals so that their plain sum of squares is the objective."""
        if not self.is_robust:
            return residuals
        return np.copysign(np.sqrt(self.terms(residuals)), residuals)

    def influence(self, residuals: Array) -> tuple[Array, Array]:
        """Each residual's psi, and its derivative."""
        _, weights, slopes = _FORMS[self.name](np.square(residuals / self.f_scale))
        return weights * residuals, slopes
