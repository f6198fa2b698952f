"""The archive's latest points in a box's coordinates, and the window of them that a model gets."""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.archive import Archive
from paropt.solvers.auto.box import Box, Indices, Mask
from paropt.solvers.auto.kriging.process import squared_distances

MOST_POINTS, MOST_NUMBERS = 2000, 1_000_000
"""Choosing a model's points takes time in proportion. A point may have thousands of outputs."""

MOST_SAMPLES, MOST_LOCAL = 140, 90
"""In a model of the whole box, and in a local one. A model's time grows with their cube."""

MOST_LIMITS = 40
"""Of more limits, the model has those that are nearest to being broken at the focus."""

MOST_RESIDUALS = 16
"""A noisy fit with more is modelled by their principal components."""

CELL, COARSE_CELL = 2e-4, 0.05
"""A model takes one sample from each cube of the first size, because finite differences would tell
it nothing. If that leaves too many, the second size keeps a local search's path from crowding
it."""

REMEMBERED_FAILURES = 300

MARK, MARK_RATIO = 1e20, 1e12
"""An output this large, and so many times another point's, is a user's sign of failure."""

NAME_DISTANCE = 0.15
"""How much further off a point counts for each category that differs."""

MARGIN = 0.25
"""A window's frame reaches beyond its points by this share of their extent."""


class Samples(NamedTuple):
    """Points that worked, a row each."""

    u: Array
    outputs: Array
    """The head, and then the limited outputs."""

    values: Array

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, rows: Any) -> Samples:
        return Samples(*(column[rows] for column in self))

    def joined(self, other: Samples) -> Samples:
        return Samples(*map(np.concatenate, zip(self, other, strict=True))) if self.size else other


NO_SAMPLES = Samples(np.empty((0, 0)), np.empty((0, 0)), np.empty(0))


class SampleSet:
    """Its head is the objectives. Under noise it is the archive's own, because the goal of a fit
    or a worst case is then made of the means of the residuals or the elements."""

    def __init__(self, archive: Archive, box: Box, most_limits: int | None = MOST_LIMITS) -> None:
        self.archive, self.box, self.most_limits, self._read = archive, box, most_limits, 0
        self.all = NO_SAMPLES
        self._failed: deque[Array] = deque(maxlen=REMEMBERED_FAILURES)

    @property
    def head(self) -> int:
        problem = self.box.problem
        return self.archive.layout.head if problem.noisy else problem.objectives

    def update(self) -> Samples:
        """Reads the points that have finished since the last call. Returns those that worked."""
        if self._read == self.archive.count:
            return NO_SAMPLES
        rows, self._read = self.archive.since(self._read), self.archive.count
        self._failed.extend(self.box.from_problem(rows.x[rows.values == np.inf]))
        layout, outputs = self.archive.layout, rows.outputs
        if self.box.problem.objectives == 1 and not self.box.problem.noisy:
            outputs = np.column_stack([layout.objective(outputs), outputs[:, layout.head :]])
        works = (np.abs(outputs) < INFEASIBLE).all(axis=1) & (rows.values < np.inf)
        new = Samples(self.box.from_problem(rows.x[works]), outputs[works], rows.values[works])
        if new.size:
            most = max(min(MOST_POINTS, MOST_NUMBERS // outputs.shape[1]), 200)
            self.all = self.all.joined(new).take(slice(-most, None))
            sizes = np.abs(self.all.outputs)
            is_marked = ((sizes >= MARK) & (sizes > MARK_RATIO * sizes.min(axis=0))).any(axis=1)
            if is_marked.any() and not is_marked.all():
                self._failed.extend(self.all.u[is_marked])
                self.all = self.all.take(~is_marked)
        return new

    def best(self, rng: np.random.Generator) -> Window:
        """Mostly the best points, wherever they are."""
        return Window(self, self._mostly_first(self.all.values, rng))

    def around(self, focus: Array, rng: np.random.Generator) -> Window:
        """Mostly the points nearest to the focus."""
        squares = distances(self.box, focus[None], self.all.u)[0]
        return Window(self, self._mostly_first(squares, rng), is_local=True)

    def _mostly_first(self, keys: Array, rng: np.random.Generator) -> Samples:
        """In the order of the keys, with a few later points mixed in to show the larger shape."""
        ranks = np.arange(len(keys)) * rng.exponential(size=len(keys))
        return self.all.take(np.argsort(keys, kind="stable")[np.argsort(ranks, kind="stable")])

    def distinct(self) -> int:
        """How many samples there are, without the finite differences of local searches."""
        return len(_first_in_each_cell(self.all.u, self.box, CELL)) if self.all.size else 0

    def fails(self, points: Array, working: Array) -> Mask:
        """Whether each point is nearer to one that failed than to any of the ``working``."""
        if not self._failed:
            return np.zeros(len(points), dtype=bool)
        failed = distances(self.box, points, np.array(self._failed))
        return failed.min(axis=1) < distances(self.box, points, working).min(axis=1)


class Window:
    """The ``points`` are in the order of their worth to the model. The first is the focus.

    The first ``samples`` rows of ``u`` and ``outputs`` train the model. Only under noise are there
    more. A window that ``is_local`` has a frame around its points, and any other has the box.
    """

    def __init__(self, source: SampleSet, points: Samples, is_local: bool = False) -> None:
        box, layout = source.box, source.archive.layout
        self.box, self.head = box, source.head
        self.is_fit = layout.is_fit and box.problem.noisy
        """Whether the head is residuals."""
        is_near = (np.abs(points.u - points.u[0]) <= 2).all(axis=1)  # An open box has far points.
        points = points.take(is_near)
        if box.problem.noisy:
            rows, self.samples = np.arange(points.size), min(points.size, MOST_SAMPLES)
        else:
            rows = _first_in_each_cell(points.u, box, CELL)
            if len(rows) > MOST_SAMPLES and not is_local:
                is_spare = np.arange(len(rows)) > 2 * box.dim
                is_spare[_first_in_each_cell(points.u[rows], box, COARSE_CELL)] = False
                rows = rows[np.argsort(is_spare, kind="stable")]
            rows = rows[: MOST_LOCAL if is_local else MOST_SAMPLES]
            self.samples = len(rows)
        self.u, outputs = points.u[rows], points.outputs[rows]
        low, high = self.u.min(axis=0), self.u.max(axis=0)
        reach = MARGIN * (high - low + 0.2 * (high - low).max()) + box.step
        self.low, self.high = box.clip(low - reach), box.clip(high + reach)
        """The frame: where the model may be asked."""
        is_whole = box.named | (not is_local)
        self.low = np.where(is_whole, np.minimum(self.low, box.low), self.low)
        self.high = np.where(is_whole, np.maximum(self.high, box.high), self.high)

        head, limited = np.hsplit(outputs, [self.head])
        room = np.minimum(limited[0] - layout.lower, layout.upper - limited[0])
        nearest = np.argsort(room / (limited.std(axis=0) + 1e-300), kind="stable")
        self.limits: Indices = np.sort(nearest[: source.most_limits])
        self.lower, self.upper = layout.lower[self.limits], layout.upper[self.limits]
        if self.is_fit and self.head > MOST_RESIDUALS:
            axes = np.linalg.svd(head[: self.samples], full_matrices=False)[2][:MOST_RESIDUALS]
            head, self.head = head @ axes.T, len(axes)
        self.outputs = np.hstack([head, limited[:, self.limits]])
        self.columns: Indices = np.append(np.arange(self.head), source.head + self.limits)
        """Which of the source's outputs each column stands for."""

    def objectives(self, head: Array) -> Array:
        """From values of the head, along the last axis."""
        if self.is_fit:
            return np.sum(head * head, axis=-1, keepdims=True)
        return head if self.box.problem.objectives > 1 else head.max(axis=-1, keepdims=True)

    def framed(self, points: Array) -> Array:
        """In coordinates in which the frame is [-1, 1]."""
        return (2 * points - self.low - self.high) / (self.high - self.low + 1e-300)

    def neighbours(self, points: Array | None, count: int) -> Indices:
        """The rows nearest to each point or, without points, the other rows nearest to each row."""
        squares = distances(self.box, self.u if points is None else points, self.u, 1.0)
        if points is None:
            np.fill_diagonal(squares, np.inf)
        count = max(min(count, len(self.u) - 1), 1)
        return np.argpartition(squares, count - 1, axis=1)[:, :count]


def _first_in_each_cell(u: Array, box: Box, size: float) -> Indices:
    cells = np.rint((u - u[0]) / np.where(box.integer, np.minimum(box.step, size), size))
    digests = cells @ np.sqrt(np.arange(2, box.dim + 2) * np.pi + 1)
    return np.sort(np.unique(digests, return_index=True)[1])


def distances(box: Box, first: Array, second: Array, apart: float = NAME_DISTANCE) -> Array:
    """The squared ones between all rows. A category that differs counts as ``apart``."""
    named = box.named
    squares = squared_distances(*((each - first[0])[:, ~named] for each in (first, second)))
    for own, other in zip(first.T[named], second.T[named], strict=True):
        squares += apart**2 * (own[:, None] != other)
    return squares
