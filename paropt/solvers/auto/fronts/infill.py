"""Fills a front's gaps and pushes it on, with the points that local models expect most of.

Each model is a Gaussian process around one point of the front. Candidates are bred within its
reach, and the one with the largest predicted margin over the front (the maximin fitness of Balling,
2003) is moved onto the model's own front. A good point that breaks a limit is stepped from again.
"""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.fronts.front import Front, margins
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.kriging.model import Model
from paropt.solvers.auto.kriging.samples import Samples, SampleSet, renamed
from paropt.solvers.auto.kriging.step import Descent
from paropt.solvers.auto.portfolio import Run, Slots

BATCH = 8
"""The most that one search asks for. More would keep the other searches out of a wide round."""

POINTS_PER_MODEL, CANDIDATES, LONG_RUN = 3, 40, 600
"""These trade the solver's own time for the points' quality. The candidates are for each point, and
a model serves one more point for each ``LONG_RUN`` points of the run."""

FEWEST_SAMPLES, MOST_SAMPLES, STENCILS = 30, 90, 4
"""A model has twice as many samples as a quadratic has terms, within these limits, and the
differences of so many gradients. Its time grows with their cube."""

SMALLEST_CELL, FINE, LARGEST_CELL = 0.002, 0.08, 0.4
"""A model takes one sample from each cube of a random size, so ripples that are finer count as
noise. With cubes above ``FINE`` it is for the trend, which a ripple's slope would hide."""

TRUSTED = 0.01
"""A model with smaller errors reaches as far as its typical sample, however the samples crowd."""

LEAST_MARGIN = 1e-6
"""Where a model predicts less, a point is spent on learning instead."""

ENDS, BRIDGES = 0.1, 0.15
"""At most these shares of the gaps' points go to ends and holes, whose worth no margin shows."""

MOST_REPAIRS = 3
"""In a row. An equality needs that many."""

RENAMING = 0.2
"""The share of the candidates that try another name."""

FAIR_TRIAL = 4
"""In gradients' worth of points. A name that is far behind after so many is seldom tried again."""

PROBING = 0.5
"""The share of a new name's points that are not moved by the model, so that it learns slopes."""


class _Proposal(NamedTuple):
    u: Array
    expected: Array
    """Its objectives."""

    repairs: int = 0


class Infill:
    """Its searches are members of the portfolio, and avoid each other's points."""

    def __init__(self, run: Run) -> None:
        self._box, self._rng, self._samples = run.box, run.rng, SampleSet(run.archive, run.box)
        self.front = Front(run.problem.objectives)
        self._under_way: dict[bytes, _Proposal] = {}
        self._to_repair: deque[tuple[Samples, int]] = deque(maxlen=BATCH)

    def parents(self) -> Samples:
        """The up-to-date front or, until a point is feasible, the points that violate least."""
        if (new := self._samples.update()).size:
            self.front.add(new)
        everything = self._samples.all
        return (
            self.front.samples
            if len(self.front)
            else everything.take(np.argsort(everything.values, kind="stable")[:3])
        )

    def gaps(self, run: Run, slots: Slots) -> Search[None]:
        return self._search(slots, self._gap)

    def trends(self, run: Run, slots: Slots) -> Search[None]:
        """The same with models of a wider reach, which leave a local front."""
        return self._search(slots, lambda count: self._around(count, FINE, LARGEST_CELL))

    def new_names(self, run: Run, slots: Slots) -> Search[None]:
        """Lets the other variables follow a name that would be dropped at first sight."""
        return self._search(slots, self._new_name)

    def _search(self, slots: Slots, propose: Callable[[int], list[_Proposal]]) -> Search[None]:
        while True:
            self.parents()
            self._review(slots)
            per_model = min(POINTS_PER_MODEL + self._samples.archive.count // LONG_RUN, BATCH)
            wanted, proposals = (
                max(min(slots.free, BATCH), per_model - POINTS_PER_MODEL),
                list[_Proposal](),
            )
            with contextlib.suppress(np.linalg.LinAlgError):
                while self._to_repair and len(proposals) < (wanted + 1) // 2:
                    proposals += self._repair(*self._to_repair.pop())
                for _ in range(len(proposals), wanted, per_model):
                    proposals += propose(min(per_model, wanted - len(proposals)))
            slots.submit(self._box, np.array([each.u for each in proposals]), label=proposals)
            yield None

    def _review(self, slots: Slots) -> None:
        for proposals, rows, back in slots.collect():
            for row, proposal in enumerate(proposals[rows]):
                self._under_way.pop(proposal.u.tobytes(), None)
                if INFEASIBLE <= back.values[row] < np.inf and proposal.repairs < MOST_REPAIRS:
                    sample = self._samples.convert(back.take([row]))
                    if (
                        sample.size
                        and self._margins(sample.outputs[:, : len(proposal.expected)])[0] > 0
                    ):
                        self._to_repair.append((sample, proposal.repairs + 1))

    def _pick(self) -> Samples:
        parents = self.parents()
        return parents.take(
            [self.front.pick(self._rng) if len(self.front) else self._rng.integers(parents.size)]
        )

    def _gap(self, count: int) -> list[_Proposal]:
        proposals: list[_Proposal] = []
        for share, propose in ((ENDS, self._end), (BRIDGES, self._bridge)):
            if self.front and len(proposals) < count and self._rng.random() < share * count:
                proposals += propose()
        if count > len(proposals):
            proposals += self._around(count - len(proposals), SMALLEST_CELL, FINE)
        return proposals

    def _end(self) -> list[_Proposal]:
        front = self.front
        objective = int(self._rng.integers(len(front.extent)))
        centre = front.samples.take([int(front.scaled[:, objective].argmin())])
        patch, others = self._patch(centre), np.arange(len(front.extent)) != objective
        target = centre.outputs[0, : len(others)] + others * front.extent
        u, expected = patch.descend(centre.u[0], patch.radius, target)
        return (
            self._propose(u, expected) if front.scale(expected)[objective] < -LEAST_MARGIN else []
        )

    def _bridge(self) -> list[_Proposal]:
        """The least known place between points of the front. It may hold another piece."""
        front, rng = self.front.samples, self._rng
        first, second = (front.take(rng.integers(front.size, size=CANDIDATES)) for _ in range(2))
        shares = rng.random((CANDIDATES, 1))
        points = first.u + shares * (second.u - first.u) * ~self._box.named
        holes = self._samples.squared_distances(points, self._samples.all.u).min(axis=1)
        row = int(holes.argmax())
        expected = (first.outputs + shares * (second.outputs - first.outputs))[
            row, : len(self.front.extent)
        ]
        return self._propose(points[row], expected) if holes[row] > FINE**2 else []

    def _around(self, count: int, finest: float, coarsest: float) -> list[_Proposal]:
        front, rng, proposals = self.front, self._rng, []
        patch = self._patch(self._pick(), finest * (coarsest / finest) ** rng.random())
        candidates = patch.breed(self.parents().u, CANDIDATES * (count + 1))
        y = patch.model.predict(candidates)
        objectives, handicaps = patch.objectives(y), patch.handicaps(candidates, y)
        leads = self._margins(objectives)
        for _ in range(count):
            row = int(np.nan_to_num(leads - handicaps, nan=-np.inf).argmax())
            handicaps[row] = np.inf
            u, expected = patch.descend(candidates[row], patch.radius * 0.2 ** rng.random())
            if not self._margins(expected[None])[0] > LEAST_MARGIN:
                row = int(rng.integers(len(y)))
                u, expected = candidates[row], objectives[row]
            elif self._samples.fails(u[None], patch.near)[0]:
                u, expected = candidates[row], objectives[row]
            proposals += self._propose(u, expected)
            leads = np.minimum(leads, margins(front.scale(objectives), front.scale(expected[None])))
        return proposals

    def _new_name(self, count: int) -> list[_Proposal]:
        parent, named = self._pick(), self._box.named
        tried, centre, u = min(
            (self._challenger(parent) for _ in range(3)), key=lambda each: each[0]
        )
        if tried * self._rng.random() > FAIR_TRIAL * (np.sum(~named) + 1):
            return self._around(count, SMALLEST_CELL, LARGEST_CELL)
        patch, target = self._patch(centre, FINE), parent.outputs[0, : len(self.front.extent)]
        u, expected = patch.descend(np.where(named, u, centre.u[0]), 2 * patch.radius, target)
        proposals = self._propose(u, expected) if self._rng.random() < count * PROBING else []
        probes = patch.breed(u[None], count - len(proposals), renaming=0.0)
        for probe, objectives in zip(
            probes, patch.objectives(patch.model.predict(probes)), strict=True
        ):
            proposals += self._propose(probe, objectives)
        return proposals

    def _challenger(self, parent: Samples) -> tuple[float, Samples, Array]:
        """Gives a point of the front another name. Returns how much those names have been tried,
        their best sample, and the point. Points count less for names that came near the parent.
        """
        samples, extent, (u,) = (
            self._samples.all,
            self.front.extent,
            renamed(self._box, parent.u, 1.0, self._rng),
        )
        own = samples.take((samples.u == u)[:, self._box.named].all(axis=1))
        if not own.size:
            return 0.0, parent, u
        lags = ((own.outputs - parent.outputs)[:, : len(extent)] / extent).max(axis=1)
        best = int(np.lexsort([lags, np.maximum(own.values, INFEASIBLE)])[0])
        return own.size * float(np.sqrt(np.clip(lags[best], 0.2, 1))), own.take([best]), u

    def _repair(self, centre: Samples, repairs: int) -> list[_Proposal]:
        patch = self._patch(centre)
        violation = float(patch.model.violations(patch.model.predict(centre.u))[0])
        u, expected = patch.descend(centre.u[0], patch.model.scale * min(3 * violation, 1))
        return self._propose(u, expected, repairs) if self._margins(expected[None])[0] > 0 else []

    def _propose(self, u: Array, expected: Array, repairs: int = 0) -> list[_Proposal]:
        if not np.isfinite(u).all():
            return []
        (u,) = np.asarray(allowed(self._box, self._box.snap(u[None])))
        if (
            u.tobytes() in self._under_way
            or not self._samples.archive.is_new(self._box.to_problem(u[None]))[0]
        ):
            return []
        self._under_way[u.tobytes()] = proposal = _Proposal(u, expected, repairs)
        return [proposal]

    def _margins(self, objectives: Array) -> Array:
        """Over the front and the points under way. Without either, all points are alike."""
        front = self.front
        others = np.vstack(
            [front.scaled, *(front.scale(each.expected) for each in self._under_way.values())]
        )
        return margins(front.scale(objectives), others) if len(others) else np.ones(len(objectives))

    def _patch(self, centre: Samples, cell: float = 0.0) -> _Patch:
        return _Patch(self._samples, centre, cell, self.front.extent, self._rng)


class _Patch:
    """A model around one point. Its reach shrinks where samples crowd, as a trust region does.

    Raises ``LinAlgError`` if no model fits.
    """

    def __init__(
        self,
        source: SampleSet,
        centre: Samples,
        cell: float,
        extent: Array,
        rng: np.random.Generator,
    ) -> None:
        self._source, self._box, self._extent, self._rng = source, source.box, extent, rng
        near, slopes = self._nearest(centre, cell)
        self.near, self.model = near.u, Model(source, near.joined(slopes))
        distances, dim = np.sort(self._distances(near.u)), int(np.sum(~self._box.named))
        crowded = float(distances[min(2 * dim + 2, near.size - 1)]) or self.model.scale
        error = float(self.model.errors[: len(extent)].max())
        self.radius = max(crowded, self.model.scale * TRUSTED / max(error, TRUSTED))

    def objectives(self, y: Array) -> Array:
        """Of the model's predictions, in the user's units."""
        return (self.model.base + self.model.units * y)[:, : len(self._extent)]

    def handicaps(self, points: Array, y: Array) -> Array:
        """What it would cost the scaled objectives, roughly, to come inside the limits."""
        penalty = (self.model.units[: len(self._extent)] / self._extent).mean()
        return np.where(
            self._source.fails(points, self.near), np.inf, penalty * self.model.violations(y)
        )

    def descend(
        self, start: Array, radius: float, target: Array | None = None
    ) -> tuple[Array, Array]:
        """Moves onto the model's front, abreast of ``target`` or of the start.

        Returns the point and its expected objectives.
        """
        base, units = self.model.base[: len(self._extent)], self.model.units[: len(self._extent)]
        descent = Descent(self.model, start, radius, self._extent / units)
        u = descent.run(None if target is None else (target - base) / units)
        return u, self.objectives(descent.y[None])[0]

    def breed(self, parents: Array, count: int, renaming: float = RENAMING) -> Array:
        """Points between and beyond the parents within reach, and beside them in some variables."""
        box, rng, distances = self._box, self._rng, self._distances(parents)
        order, inside = (
            np.argsort(distances, kind="stable"),
            int(np.sum(distances <= self.model.scale)),
        )
        first = parents[order[rng.integers(max(inside, 1), size=count)]]
        second = parents[order[rng.integers(min(inside + 2, len(order)), size=count)]]
        shares = rng.uniform(-0.5, 1, (count, 1)) * (rng.random((count, 1)) < 0.7)
        steps = rng.standard_normal(first.shape) * ~box.named
        steps *= rng.random(steps.shape) < rng.uniform(0.2, 1.5, (count, 1))
        steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-9
        lengths = np.maximum(1.5 * self.radius * 0.05 ** rng.random((count, 1)), box.step)
        points = first + shares * (second - first) * ~box.named + lengths * steps
        return renamed(box, box.snap(points), renaming, rng)

    def _distances(self, points: Array) -> Array:
        return np.linalg.norm((points - self.model.centre) * ~self._box.named, axis=1)

    def _nearest(self, centre: Samples, cell: float) -> tuple[Samples, Samples]:
        """The centre with its neighbours, and the differences among them."""
        samples, box, problem = self._source.all, self._box, self._box.problem
        squares = self._source.squared_distances(centre.u, samples.u)[0]
        order = np.argsort(squares, kind="stable")
        order = order[squares[order] > 0]
        is_difference = samples.is_difference[order]
        plain, slopes = order[~is_difference], order[is_difference & (cell <= FINE)]
        if cell:
            cells = np.rint((samples.u[plain] - centre.u) / np.where(box.named, box.step, cell))
            digests = (cells * self._rng.random(box.dim)).sum(axis=1)
            plain = plain[np.sort(np.unique(digests, return_index=True)[1])]
        dim, names = (
            int(np.sum(~box.named)),
            int((problem.upper - problem.lower + 1)[box.named].sum()),
        )
        terms = (dim + 1) * (dim + 2) // 2 + (dim + 1) * names
        plain = plain[: min(max(2 * terms, FEWEST_SAMPLES), MOST_SAMPLES)]
        slopes = slopes[: min(STENCILS * dim, MOST_SAMPLES)]
        return centre.joined(samples.take(plain)), samples.take(
            slopes[squares[slopes] <= squares[plain].max(initial=0)]
        )
