"""A point's outputs as one row: the objective or the residuals, and then the constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured


@dataclass(frozen=True, eq=False)
class Outputs:
    """Reads such rows. Their *groups* are the objective or all residuals, and each constraint."""

    is_fit: bool
    head: int
    """How many columns come before the constraints."""

    modelled: NDArray[np.bool_]
    """Which of a ``Measured``'s constraints are in the row."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, measured: Measured, modelled: NDArray[np.bool_]) -> Outputs:
        residuals = measured.residuals.shape[1]
        limits = measured.lower[modelled], measured.upper[modelled]
        return cls(residuals > 0, residuals or 1, modelled, *limits)

    def rows(self, measured: Measured) -> Array:
        head = measured.residuals if self.is_fit else measured.objectives[:, :1]
        return np.hstack([head, measured.constraints[:, self.modelled]])

    def objective(self, row: Array) -> float:
        head = row[: self.head]
        return float(head @ head if self.is_fit else head[0])

    def constraints(self, rows: Array) -> Array:
        return rows[..., self.head :]

    def sizes(self, rows: Array) -> Array:
        """Each group's norm."""
        head = np.linalg.norm(rows[..., : self.head], axis=-1, keepdims=True)
        return np.concatenate([head, np.abs(rows[..., self.head :])], axis=-1)

    def compressed(self, rows: Array) -> tuple[Outputs, Array]:
        """Many residuals, turned so that they take no more columns than there are rows."""
        if self.head < 10 * len(rows):
            return self, rows
        changes = np.vstack([rows[0, : self.head], rows[1:, : self.head] - rows[0, : self.head]])
        turned = np.transpose(np.linalg.qr(changes.T, mode="r"))
        turned[1:] += turned[0]
        return replace(self, head=len(rows)), np.hstack([turned, self.constraints(rows)])


def excess(constraints: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(np.maximum(constraints - upper, lower - constraints), 0.0)
