"""Reads the archive for the Gaussian process, and chooses the points to which a model is fitted.

A ``SampleSet`` holds the latest points in a box's coordinates. A ``Window`` is the part of them
that one model gets.
"""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.archive import Archive
from paropt.solvers.auto.box import Box, Indices, Mask
from paropt.solvers.auto.kriging.process import squared_distances

MOST_POINTS, MOST_NUMBERS = 2000, 1_000_000
"""A sample set keeps at most so many points, because choosing a window takes time in proportion. It
keeps fewer if they would have more than ``MOST_NUMBERS`` outputs in all."""

MOST_SAMPLES, MOST_LOCAL = 140, 90
"""The most samples in a model of the whole box, and in a local model. A model's time grows with the
cube of their number."""

MOST_LIMITS = 40
"""If there are more limits, a model has only those that are nearest to being broken at the
focus."""

MOST_RESIDUALS = 16
"""If a noisy fit has more residuals, so many of their principal components are modelled instead."""

CELL, COARSE_CELL = 2e-4, 0.05
"""A model takes one sample from each cube of the size ``CELL``, because finite differences would
tell it nothing. If too many samples remain, it prefers one from each cube of the size
``COARSE_CELL``, so that the path of a local search does not crowd out the other points."""

REMEMBERED_FAILURES = 300
"""The search keeps away from so many of the latest points that failed."""

SENTINEL, SENTINEL_RATIO = 1e20, 1e12
"""Users often return a huge number to say that a point failed. An output counts as such a sentinel
if it is at least ``SENTINEL``, and over ``SENTINEL_RATIO`` times its size at another point."""

CATEGORY_DISTANCE = 0.15
"""The distance between two different categories of a variable, in the box's coordinates."""

MARGIN = 0.25
"""A window's frame reaches beyond its points by this share of their extent."""


class Samples(NamedTuple):
    """Points that worked, with a row for each."""

    u: Array
    outputs: Array
    """The columns are the head, and then the limited outputs."""

    values: Array
    """The value by which the run ranks each point. It is at least ``INFEASIBLE`` outside the
    limits."""

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, rows: Any) -> Samples:
        return Samples(*(column[rows] for column in self))

    def joined(self, other: Samples) -> Samples:
        return Samples(*map(np.concatenate, zip(self, other, strict=True))) if self.size else other


NO_SAMPLES = Samples(np.empty((0, 0)), np.empty((0, 0)), np.empty(0))


class SampleSet:
    """The archive's latest points. ``all`` holds those that worked, as of the last ``update``."""

    def __init__(self, archive: Archive, box: Box, most_limits: int | None = MOST_LIMITS) -> None:
        self.archive, self.box, self.most_limits, self._read = archive, box, most_limits, 0
        self.all = NO_SAMPLES
        self._failed: deque[Array] = deque(maxlen=REMEMBERED_FAILURES)

    @property
    def head(self) -> int:
        """The number of columns that make up the objectives.

        As a rule, these columns are the objectives themselves. A noisy fit keeps its residuals
        instead, because its goal is the sum of the squares of their means.
        """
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
            has_sentinel = ((sizes >= SENTINEL) & (sizes > SENTINEL_RATIO * sizes.min(axis=0))).any(
                axis=1
            )
            if has_sentinel.any() and not has_sentinel.all():
                self._failed.extend(self.all.u[has_sentinel])
                self.all = self.all.take(~has_sentinel)
        return new

    def best(self, rng: np.random.Generator) -> Window:
        """Returns a window over the whole box that has mostly the best points."""
        return Window(self, self._mostly_first(self.all.values, rng))

    def around(self, focus: Array, rng: np.random.Generator) -> Window:
        """Returns a local window that has mostly the points nearest to ``focus``."""
        squares = distances(self.box, focus[None], self.all.u)[0]
        return Window(self, self._mostly_first(squares, rng), is_local=True)

    def _mostly_first(self, keys: Array, rng: np.random.Generator) -> Samples:
        """Sorts the points by the keys, but moves a few later ones up to show the larger shape."""
        ranks = np.arange(len(keys)) * rng.exponential(size=len(keys))
        return self.all.take(np.argsort(keys, kind="stable")[np.argsort(ranks, kind="stable")])

    def distinct(self) -> int:
        """Counts the samples, without the finite differences of local searches."""
        return len(_first_in_each_cell(self.all.u, self.box, CELL)) if self.all.size else 0

    def fails(self, points: Array, working: Array) -> Mask:
        """Tells which points are nearer to a failed point than to any of the ``working`` points."""
        if not self._failed:
            return np.zeros(len(points), dtype=bool)
        failed = distances(self.box, points, np.array(self._failed))
        return failed.min(axis=1) < distances(self.box, points, working).min(axis=1)


class Window:
    """The data of one model: its points, their outputs, and the region in which it may predict.

    ``points`` come in the order of their use to the model, and the first one is the *focus*. The
    first ``samples`` rows of ``u`` and ``outputs`` train the kernels. Only a noisy problem has
    further rows.

    The region is called the *frame*. It encloses the points closely if the window ``is_local``, and
    otherwise covers the whole box.
    """

    def __init__(self, source: SampleSet, points: Samples, is_local: bool = False) -> None:
        box, layout = source.box, source.archive.layout
        self.box, self.head, self.is_local = box, source.head, is_local
        self.is_fit = layout.is_fit and box.problem.noisy
        """Whether the head holds residuals. Otherwise it holds the objectives."""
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
        """The lower and upper corner of the frame."""
        margin = MARGIN * (high - low + 0.2 * (high - low).max()) + box.step
        self.low, self.high = box.clip(low - margin), box.clip(high + margin)
        """The frame: where the model may be asked."""
        is_whole = box.named | (not is_local)
        self.low = np.where(is_whole, np.minimum(self.low, box.low), self.low)
        self.high = np.where(is_whole, np.maximum(self.high, box.high), self.high)

        # Of many limits, keep those that have the least room at the focus.
        head, limited = np.hsplit(outputs, [self.head])
        room = np.minimum(limited[0] - layout.lower, layout.upper - limited[0])
        nearest = np.argsort(room / (limited.std(axis=0) + 1e-300), kind="stable")
        self.limits: Indices = np.sort(nearest[: source.most_limits])
        """The indices of the limits that are modelled."""
        self.lower, self.upper = layout.lower[self.limits], layout.upper[self.limits]
        if self.is_fit and self.head > MOST_RESIDUALS:
            axes = np.linalg.svd(head[: self.samples], full_matrices=False)[2][:MOST_RESIDUALS]
            head, self.head = head @ axes.T, len(axes)
        self.outputs = np.hstack([head, limited[:, self.limits]])
        self.columns: Indices = np.append(np.arange(self.head), source.head + self.limits)
        """The column of the sample set's outputs for which each column of ``outputs`` stands."""

    def objectives(self, head: Array) -> Array:
        """Computes the objectives from values of the head, which lie along the last axis."""
        if self.is_fit:
            return np.sum(head * head, axis=-1, keepdims=True)
        return head

    def framed(self, points: Array) -> Array:
        """Converts points to coordinates in which the frame is [-1, 1]."""
        return (2 * points - self.low - self.high) / (self.high - self.low + 1e-300)

    def neighbours(self, points: Array | None, count: int) -> Indices:
        """Returns the indices of the ``count`` rows of ``u`` that are nearest to each point.

        Without ``points``, it returns the neighbours of each row among the other rows.
        """
        squares = distances(self.box, self.u if points is None else points, self.u, 1.0)
        if points is None:
            np.fill_diagonal(squares, np.inf)
        count = max(min(count, len(self.u) - 1), 1)
        return np.argpartition(squares, count - 1, axis=1)[:, :count]


def _first_in_each_cell(u: Array, box: Box, size: float) -> Indices:
    """Lays a grid of this size over the points, and returns the first row in each of its cells."""
    cells = np.rint((u - u[0]) / np.where(box.integer, np.minimum(box.step, size), size))
    # A sum with irrational weights tells the cells apart, and is quicker to sort than whole rows.
    digests = cells @ np.sqrt(np.arange(2, box.dim + 2) * np.pi + 1)
    return np.sort(np.unique(digests, return_index=True)[1])


def distances(box: Box, first: Array, second: Array, apart: float = CATEGORY_DISTANCE) -> Array:
    """Returns the squared distance from each row of ``first`` to each row of ``second``.

    Two different categories of a variable lie at the distance ``apart``.
    """
    named = box.named
    squares = squared_distances(*((each - first[0])[:, ~named] for each in (first, second)))
    for own, other in zip(first.T[named], second.T[named], strict=True):
        squares += apart**2 * (own[:, None] != other)
    return squares
