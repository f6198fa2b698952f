"""The search among names, which have no order, and each of which moves the others' optimum.

A name that looks bad with the present values of the other variables may be the best once they have
followed it. So one Gaussian process is fitted to all names, and the other variables follow a name
on that model. The batch is the candidates with the lowest confidence bound, mean - β deviation,
each chosen as if the earlier ones had been evaluated (Desautels, Krause and Burdick, 2014).
"""

from __future__ import annotations

import contextlib
import heapq
import math
from dataclasses import dataclass

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.box import Indices
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.kriging.model import Model
from paropt.solvers.auto.kriging.samples import Samples, SampleSet, renamed
from paropt.solvers.auto.kriging.step import MOST_VARIABLES, Descent
from paropt.solvers.auto.portfolio import Batch, Member, Run, Slots

WEIGHT = 60.0
"""The search's weight at first. It is large, because polishing the wrong names gains nothing."""

FADING, LEAST_SHARE = 2, 0.02
"""The weight has halved when the same names have led for so many gradients' worth of points for
each name. In the end it keeps this share."""

BATCH = 8
"""The points of one model. More cost less of the solver's time, and each is less well informed."""

MOST_POINTS, MOST_SLOPES = 140, 30
"""In a model, whose time grows with their cube."""

MOST_COMBINATIONS = 1000
"""Beyond so many combinations of names, the worse half is forgotten."""

LEADERS, NEIGHBOURS, FOLLOWED, PROBES = 12, 40, 8, 8
"""For each batch: the best combinations, variations of them, how many of all these are minimized
on the model, and the random points beside each of those."""

OPTIMISM = 2.0
"""The largest β. More gives poor names a longer trial."""

REACH = 0.3
"""How far a combination's minimum may move on one model."""

PENALTY = 3.0
"""On a violation, where it and the objective are both in units of their typical change."""

SAME, SETTLED = 0.01, 1e-4
"""No point is taken this near to another of its batch, or with so little deviation left."""

FAVOUR = 0.15
"""With each place in the ranking, a combination's points enter a model so much more slowly."""


def members(run: Run) -> list[Member]:
    problem = run.problem
    if not problem.unordered or problem.dim > MOST_VARIABLES:
        return []
    search, count = _Names(run), -(-problem.width // BATCH)
    return [Member(search.search, lambda: WEIGHT * search.share() / count)] * count


@dataclass(eq=False)
class _Combination:
    """A combination of names, with its best point."""

    best: Array
    guess: Array
    """Where a model last put its minimum."""

    value: float = math.inf


class _Names:
    def __init__(self, run: Run) -> None:
        self._box, self._rng, self._samples = run.box, run.rng, SampleSet(run.archive, run.box)
        self._combinations: dict[bytes, _Combination] = {}
        self._leader: _Combination | None = None
        self._led_since = 0
        self._batches: list[tuple[Array, Batch]] = []
        box, problem = run.box, run.problem
        options = (problem.upper - problem.lower)[box.named].sum() + box.integer.sum()
        self._patience = FADING * max(options * (np.sum(~box.named) + 1), 2 * problem.width)

    def share(self) -> float:
        """Of the weight, which fades while the same names lead."""
        idle = self._samples.archive.count - self._led_since
        return max(1 / (1 + float(idle / self._patience) ** 2), LEAST_SHARE)

    def search(self, run: Run, slots: Slots) -> Search[None]:
        box, archive = run.box, run.archive
        while True:
            slots.resign()
            points = np.asarray(
                allowed(box, self._propose(min(max(slots.free, BATCH // 2), BATCH)))
            )
            points = points[archive.is_new(box.to_problem(points))]
            self._batches.append((points, slots.submit(box, points)))
            resume = archive.count + 4 * BATCH * (not len(points))
            yield None
            while archive.count < resume:
                yield None

    def _update(self) -> None:
        new = self._samples.update()
        for u, value in zip(new.u, new.values.tolist(), strict=True):
            own = self._combination(u)
            if own is not self._leader and (self._leader is None or value < self._leader.value):
                self._leader, self._led_since = own, self._samples.archive.count
            if value < own.value:
                own.best, own.guess, own.value = u, u if own.guess is own.best else own.guess, value
        if len(self._combinations) > MOST_COMBINATIONS:
            kept = self._best(MOST_COMBINATIONS // 2)
            self._combinations = {each.best[self._box.named].tobytes(): each for each in kept}
        self._batches = [each for each in self._batches if np.isnan(each[1].values).any()]

    def _combination(self, u: Array) -> _Combination:
        """One that is new starts at this point."""
        return self._combinations.setdefault(u[self._box.named].tobytes(), _Combination(u, u))

    def _best(self, count: int) -> list[_Combination]:
        tried = (each for each in self._combinations.values() if each.value < math.inf)
        return heapq.nsmallest(count, tried, key=lambda each: each.value)

    def _propose(self, count: int) -> Array:
        self._update()
        samples = self._samples.all
        if samples.size and np.sum(~samples.is_difference) >= 2 * self._box.dim:
            with contextlib.suppress(np.linalg.LinAlgError):
                model = Model(self._samples, self._chosen(samples))
                return self._select(model, self._candidates(model), count)
        return self._box.sample(self._rng, count)

    def _chosen(self, samples: Samples) -> Samples:
        """The best point, and then in turn each combination's best, second best, and so on."""
        samples = samples.take(np.argsort(samples.values, kind="stable"))
        is_difference, names = samples.is_difference, samples.u[:, self._box.named]
        is_difference[0] = False
        plain, slopes = np.flatnonzero(~is_difference), np.flatnonzero(is_difference)
        plain, slopes = plain[_in_turn(names[plain])], slopes[_in_turn(names[slopes])]
        return samples.take(np.append(plain[:MOST_POINTS], slopes[:MOST_SLOPES]))

    def _candidates(self, model: Model) -> Array:
        """The best combinations and variations of them, each at and around its likely minimum."""
        box, rng, leaders = self._box, self._rng, self._best(LEADERS)
        parents = np.array([leaders[int(len(leaders) * u**3)].best for u in rng.random(NEIGHBOURS)])
        others = map(self._combination, renamed(box, renamed(box, parents, 1.0, rng), 0.3, rng))
        field = list(dict.fromkeys([*leaders, *others]))
        order = np.argsort(_bounds(model, np.array([c.guess for c in field]))[0], kind="stable")
        followed = np.append(
            order[: FOLLOWED // 2], rng.permutation(order[FOLLOWED // 2 :])[: FOLLOWED // 2]
        )
        for each in (field[row] for row in followed):
            starts = np.array([each.guess, each.best])
            start = starts[model.predict(starts)[:, 0].argmin() * (each.value < INFEASIBLE)]
            each.guess = Descent(model, start, REACH, np.ones(1)).run()
        guesses = np.array([each.guess for each in field])
        probes = guesses[np.repeat(followed, PROBES * max(1, FOLLOWED // len(followed)))]
        lengths = np.maximum(0.2 * 0.05 ** rng.random((len(probes), 1)), box.step / 2) * ~box.named
        probes = probes + lengths * rng.standard_normal(probes.shape)
        return box.snap(np.vstack([guesses, probes]))

    def _select(self, model: Model, candidates: Array, count: int) -> Array:
        """Each point that is chosen or under way takes away the variance that it will settle."""
        under_way = [u for own, batch in self._batches for u in own[np.isnan(batch.values)]][
            -8 * BATCH :
        ]
        points, rows = np.vstack([*under_way, candidates]), []
        _, mean, covariance = _bounds(model, points)
        mean[self._samples.fails(points, self._samples.all.u)] = math.inf
        for turn in range(len(under_way) + count):
            deviations = _deviations(covariance)
            bounds = np.where(
                deviations > SETTLED, mean - OPTIMISM * self._rng.random() * deviations, math.inf
            )
            row = turn if turn < len(under_way) else int(bounds.argmin())
            if turn >= len(under_way) and bounds[row] < math.inf:
                rows.append(row)
            if deviations[row] > SETTLED:
                covariance -= np.outer(covariance[row], covariance[row]) / covariance[row, row]
            mean[np.abs(points - points[row]).max(axis=1) < SAME] = math.inf
        return points[rows]


def _bounds(model: Model, points: Array) -> tuple[Array, Array, Array]:
    """Each point's lower confidence bound, with the mean and the covariance behind it."""
    y, covariance = model.predict(points), model.covariance(points)
    mean = np.nan_to_num(model.warped(y[:, 0]) + PENALTY * model.violations(y), nan=math.inf)
    return mean - OPTIMISM * _deviations(covariance), mean, covariance


def _deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(covariance.diagonal(), 0))


def _in_turn(names: Array) -> Indices:
    """Orders rows that are sorted by value. The better a combination, the more turns it has."""
    seen: dict[bytes, list[int]] = {}
    priorities = []
    for row in names:
        tally = seen.setdefault(row.tobytes(), [len(seen), 0])
        tally[1] += 1
        priorities.append(tally[1] * (1 + FAVOUR * tally[0]))
    return np.argsort(priorities, kind="stable")
