"""All that a search knows around its centre: the model, the scales, and the limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.known import Known
from paropt.solvers.auto.trust_region.model import Model
from paropt.solvers.auto.trust_region.outputs import Outputs, excess

UNKNOWN = 10.0
"""A slope with this standard error has not been measured."""
FARTHEST = 10.0
"""A flat constraint counts as at most this far off, so that it does not drown the others."""
FLATTEST = 1e-4
"""Its slope counts as at least this share of its steepest one."""


class Lagrangian(NamedTuple):
    """A quadratic model of the outputs' sum, each times its factor. The objective's is 1."""

    factors: Array
    gradient: Array
    hessian: Array

    def change(self, move: Array) -> float:
        return float(move @ (self.gradient + self.hessian @ move / 2))


class Cuts(NamedTuple):
    """Planes, each of which lies below (side 1) or above (-1) the constraint with its index."""

    indices: NDArray[np.intp]
    sides: Array
    values: Array
    slopes: Array


class Surroundings:
    """Moves are from ``x``, in units of ``scale``. Constraints: modelled, known, then cuts."""

    def __init__(
        self, x: Array, scale: Array, model: Model, outputs: Outputs, known: Known | None
    ) -> None:
        self.x, self.scale, self.model, self.outputs, self.known = x, scale, model, outputs, known
        self.lower, self.upper = outputs.lower, outputs.upper
        self.effects = outputs.sizes(model.gradients)
        """Of each variable on each group of outputs."""
        self.slopes: Array = np.linalg.norm(self.effects, axis=0)
        self.spreads: Array = self.slopes.copy()
        """Each group's change over a unit step. An objective's slope may vanish, so its
        curvature counts too."""
        if outputs.is_fit:
            gradient = 2 * model.gradients[:, : outputs.head] @ model.centre[: outputs.head]
            self.slope = float(np.linalg.norm(gradient))
        else:
            self.slope = float(self.slopes[0])
            hessian = model.hessian(np.zeros(len(x)), np.eye(1, len(model.centre))[0])
            self.spreads[0] += np.abs(hessian).max() / 10
        off = excess(outputs.constraints(model.centre), self.lower, self.upper)
        norms = np.maximum(self.slopes[1:], off / FARTHEST)
        norms = np.maximum(norms, FLATTEST * outputs.constraints(model.steepest))
        self.spreads[1:] = norms
        self.soft: Array = np.ones(len(norms))
        self._known_hessian: Array | None = None
        self.cuts: Cuts | None = None
        self.lagrangian: Lagrangian | None = None
        """If it is set, the objective is what it leaves of the model's constraints."""
        if known is not None:
            norms = np.append(norms, np.linalg.norm(known.linearize(x, scale)[1], axis=1))
            self.lower = np.append(self.lower, known.lower)
            self.upper = np.append(self.upper, known.upper)
            self.soft = np.append(self.soft, np.zeros(len(known.lower)))
        self.norms: Array = np.where(norms > 0, norms, 1.0)
        """Each constraint's change over a unit step. Dividing by it takes out the user's units."""
        doubts, count = model.secants.uncertainty, 0 if known is None else len(known.lower)
        # A known constraint may leave no room for a difference across it.
        unknown = np.linalg.eigvalsh(doubts) if count else doubts.diagonal()
        self.is_determined = bool(np.sum(unknown > UNKNOWN**2) <= count)
        self.objective = outputs.objective(model.centre)
        self.violation = self.distance(model.centre)

    def add_cuts(self, cuts: Cuts) -> None:
        self.cuts, (indices, sides, _, _) = cuts, cuts
        self.model.straighten(self.outputs.head + indices)
        self.lower = np.append(self.lower, np.where(sides < 0, self.lower[indices], -np.inf))
        self.upper = np.append(self.upper, np.where(sides > 0, self.upper[indices], np.inf))
        self.norms = np.append(self.norms, self.norms[indices])
        self.soft = np.append(self.soft, np.ones(len(indices)))

    def distance(self, row: Array) -> float:
        """From the farthest limit that these outputs break."""
        outputs = self.outputs
        off = excess(row[len(row) - len(outputs.lower) :], outputs.lower, outputs.upper)
        return float((off / self.norms[: len(off)]).max(initial=0.0))

    def predict(self, move: Array) -> Array:
        row, lagrangian = self.model.predict(move), self.lagrangian
        if lagrangian is not None:
            limits = (row - self.model.centre)[1:] @ lagrangian.factors[1:]
            row[0] = self.objective + (lagrangian.change(move) - limits)
        if self.cuts is not None:
            indices, sides, values, slopes = self.cuts
            planes, own = values + slopes @ move, self.outputs.constraints(row)
            np.maximum.at(own, indices[sides > 0], planes[sides > 0])
            np.minimum.at(own, indices[sides < 0], planes[sides < 0])
        return row

    def factors(self, multipliers: Array) -> Array:
        """Of a design's outputs in its Lagrangian."""
        return np.append(1.0, (multipliers / self.norms)[: len(self.outputs.lower)])

    def constraints(self, move: Array, row: Array) -> Array:
        values = self.outputs.constraints(row)
        if self.known is not None:
            exact = self.known.linearize(self.x + self.scale * move, self.scale)[0]
            values = np.append(values, exact)
        if self.cuts is not None:
            values = np.append(values, self.cuts.values + self.cuts.slopes @ move)
        return values

    def expand(self, move: Array, multipliers: Array) -> tuple[Array, Array, Array, Array]:
        """The objective's gradient, the Lagrangian's Hessian, the constraints and their slopes."""
        model, head, count = self.model, self.outputs.head, len(self.outputs.lower)
        row, jacobian = model.predict(move), model.jacobian(move)
        factors = multipliers / self.norms
        own = 2 * row[:head] if self.outputs.is_fit else np.ones(1)
        gradient = own @ jacobian[:head]
        weights = np.append(own, factors[:count])
        if self.lagrangian is None:
            hessian = model.hessian(move, weights)
        else:
            given, slope, curvature = self.lagrangian
            gradient = slope + curvature @ move - given[1:] @ jacobian[1:]
            hessian = curvature + model.hessian(move, weights - given)
        if self.outputs.is_fit:
            hessian = _with_gauss_newton(hessian, jacobian[:head], bool(multipliers.any()))
        values, jacobian = row[head:], jacobian[head:]
        if self.known is not None:
            exact, slopes = self.known.linearize(self.x + self.scale * move, self.scale)
            values, jacobian = np.append(values, exact), np.vstack([jacobian, slopes])
            own = factors[count : len(values)]
            if self._known_hessian is None and own.any():
                self._known_hessian = self.known.hessian(self.x, self.scale, own)
            if self._known_hessian is not None:
                hessian = hessian + self._known_hessian
        if self.cuts is not None:
            values = np.append(values, self.cuts.values + self.cuts.slopes @ move)
            jacobian = np.vstack([jacobian, self.cuts.slopes])
        return gradient, hessian, values, jacobian


def _with_gauss_newton(curvature: Array, jacobian: Array, limited: bool) -> Array:
    """Far from a minimum the residuals' curvature misleads, and shows it by making a saddle."""
    plain = 2 * jacobian.T @ jacobian
    is_convex = limited or np.linalg.eigvalsh(0.9 * plain + curvature)[0] > 0
    return plain + curvature if is_convex else plain
