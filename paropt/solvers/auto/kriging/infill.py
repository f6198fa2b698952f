"""Chooses a batch of points on one model: those with the largest expected improvement together.

1. **Candidates** are bred on the model by a small evolutionary search. Each of its *niches* has a
   direction across the front and a degree of optimism. A niche keeps the point whose lower
   confidence bound has the largest reach in that direction (see ``utility``). ``step`` then moves a
   few of those points onto the model's own optimum.
2. The **batch** is filled greedily, one point at a time. The outputs at all candidates are drawn
   jointly from the model many times. The next point is the one with the largest mean gain over the
   front and the points chosen before it. A draw that breaks a limit gains nothing (Wilson, Hutter
   and Deisenroth, 2018; Daulton, Balandat and Bakshy, 2021). Points that are still being evaluated
   count as chosen already.

For one noisy objective without limits, the gain is the *knowledge gradient* instead (Frazier,
Powell and Dayanik, 2009). What counts there is the least mean of the model at the end, and not the
best value that was seen. An evaluation of point j will change the mean at every point i by

    Z Σᵢⱼ / sqrt(Σⱼⱼ + σⱼ²),

where Σ is the model's covariance, σⱼ the noise, and Z a standard normal variable. The next point is
the one after which the least mean is expected to be lowest. It tends to lie on the flanks of the
minimum, whose values say more about the minimum's place than values at the flat bottom do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Box, Mask
from paropt.solvers.auto.known import allowed, is_allowed
from paropt.solvers.auto.kriging.step import descend
from paropt.solvers.auto.kriging.utility import PENALTY, Utility

NICHES, GENERATIONS, CHILDREN = 32, 4, 96
"""The size of the evolutionary search. Larger numbers find better points, and take more time."""

OPTIMISM = 2.5
"""The most optimistic niche subtracts so many standard deviations from the predicted mean."""

SHORTEST, LONGEST = 0.005, 0.5
"""A mutation's length lies between these shares of the frame, on a logarithmic scale."""

RENAMING = 0.3
"""The share of the children that try another category."""

FOLLOWED, PROBES = 8, 32
"""A category that looks bad with the present values of the other variables may be the best once
those have been adjusted to it. So ``step`` adjusts them for ``FOLLOWED`` combinations of
categories, and ``PROBES`` further candidates are mutations of the results."""

DRAWS, FRONT_DRAWS, DIRECTIONS = 64, 8, 128
"""The mean gain is taken over ``DRAWS`` draws for one objective. For several objectives, it is
taken over ``FRONT_DRAWS`` draws and ``DIRECTIONS`` directions across the front."""

FLANKS, KNOWLEDGE_DRAWS, LOOKAHEAD = 64, 32, 1.7
"""The knowledge gradient has ``FLANKS`` further candidates around the model's optimum, and is a
mean over ``KNOWLEDGE_DRAWS`` values of Z. Those values are multiplied by ``LOOKAHEAD``, because one
evaluation alone seldom moves the optimum, but many more will follow."""

OPTIMUM_EVERY = 8
"""Beside the knowledge gradient's points, about one in so many is the model's optimum. A run that
is stopped early can only recommend a point that was evaluated."""

RUNNERS_UP = 48
"""Beside the winners of the niches, so many of the next best points become candidates."""

NEGLIGIBLE = 1e-3
"""A gain below this share of a single exact objective's spread is left to the local searches."""

INFLATIONS = (1, 2, 4, 8, 30)
"""If too few candidates gain in any draw, the model may be too sure. Its standard deviations are
then multiplied by these factors in turn."""


class Infill:
    """The choice of new points on one model.

    ``is_wanted`` tells which points may be evaluated. ``exploration`` is a factor on the standard
    deviations of the objectives, so a larger one favours places that the model knows little about.
    """

    def __init__(
        self,
        utility: Utility,
        is_wanted: Callable[[Array], Mask],
        rng: np.random.Generator,
        exploration: float = 1.0,
    ) -> None:
        self._utility, self._is_wanted = utility, is_wanted
        self._rng, self._exploration = rng, exploration
        self._model, self._box = utility.model, utility.model.box
        self._count = self._box.problem.objectives

    def batch(self, parents: Array, under_way: Array, size: int, insist: bool) -> Array:
        """Returns at most ``size`` points, bred from the ``parents``.

        If the model expects no gain, the batch is empty. With ``insist``, the model's deviations
        are first inflated in search of a gain.
        """
        candidates, window = self.candidates(parents, size), self._model.window
        uses_knowledge = self._box.problem.noisy and window.columns.size == 1 and not window.is_fit
        if uses_knowledge:
            flanks = self._children(candidates[:2])[:FLANKS]
            candidates = np.vstack([candidates, flanks[is_allowed(self._box, flanks)]])
        candidates = candidates[np.sort(np.unique(candidates, axis=0, return_index=True)[1])]
        candidates = candidates[self._is_wanted(candidates)]
        if not len(candidates):
            return candidates
        points = np.vstack([under_way, candidates])
        if uses_knowledge:
            rows = self._select_by_knowledge(points, len(under_way), size)
        else:
            rows = self._select(points, len(under_way), size, insist)
        return np.asarray(allowed(self._box, points[rows]))

    def candidates(self, parents: Array, size: int) -> Array:
        """Returns the candidates for a batch of ``size`` points, the model's optima first."""
        rng, box, directions = self._rng, self._box, self._directions(NICHES)
        points, leads = self._breed(parents, directions)
        winners, probes = points[leads.argmax(axis=1)], points[:0]
        if self._count > 1:
            # Later on, gains are slim, and only a point that is on the model's own front has one.
            niches = np.argsort(-leads.max(axis=1), kind="stable")[
                : size * (1 + (self._exploration < 1))
            ]
            starts, directions = winners[niches], directions[np.append(niches, range(FOLLOWED))]
        else:
            starts = np.array([winners[0], parents[0]])
        starts = np.vstack([starts, self._other_categories(points, leads)])
        moved = [descend(self._utility, *each) for each in zip(starts, directions, strict=False)]
        optima = np.asarray(allowed(box, box.snap(np.array(moved))))
        if box.named.any():
            probes = self._children(optima)[:PROBES]
        ranks = np.argsort(np.argsort(-leads, axis=1), axis=1).min(axis=0)
        chosen = np.lexsort([rng.random(len(ranks)), ranks])[: np.sum(ranks == 0) + RUNNERS_UP]
        return np.vstack([optima, probes[is_allowed(box, probes)], points[chosen]])

    def _breed(self, parents: Array, directions: Array) -> tuple[Array, Array]:
        """Returns the bred points, and by how much they beat the front, with a row per niche."""
        box, window = self._box, self._model.window
        optimism = np.linspace(0, OPTIMISM * self._exploration, NICHES)
        shares, sides = self._rng.random((CHILDREN, box.dim)), window.high - window.low + box.step
        spread = box.snap(window.low - box.step / 2 + shares * sides)
        points = np.vstack([self._children(parents), spread])
        scores = self._scores(points, directions, optimism)
        for _ in range(GENERATIONS - 1):
            new = self._children(np.vstack([points[scores.argmax(axis=1)], parents[:4]]))
            points = np.vstack([points, new])
            scores = np.hstack([scores, self._scores(new, directions, optimism)])
        return points, scores - self._front_reach(directions)[:, None]

    def _other_categories(self, points: Array, leads: Array) -> Array:
        """Returns the best point of several combinations of categories.

        Half of the combinations are the most promising ones, and half are drawn from the next best.
        """
        rng, half = self._rng, FOLLOWED // 2
        if not self._box.named.any():
            return points[:0]
        points = points[np.argsort(-leads[rng.integers(NICHES // 2, NICHES)], kind="stable")]
        firsts = np.sort(np.unique(points[:, self._box.named], axis=0, return_index=True)[1])
        return points[np.append(firsts[:half], rng.permutation(firsts[half : 5 * half])[:half])]

    def _directions(self, count: int) -> Array:
        """Draws directions that are spread evenly across the front, with a row for each."""
        if self._count == 1:
            return np.ones((count, 1))
        if self._count == 2:
            angles = np.pi / 2 * (self._rng.permutation(count) + self._rng.random(count)) / count
            return np.column_stack([np.cos(angles), np.sin(angles)]) + 1e-4
        normal = np.abs(self._rng.standard_normal((count, self._count))) + 1e-4
        return normal / np.linalg.norm(normal, axis=1, keepdims=True)

    def _front_reach(self, directions: Array) -> Array:
        """Returns the largest reach of the front's points in each direction."""
        reach = self._utility.reach(self._utility.incumbents[:, None], directions)
        return reach.max(axis=0, initial=0.0)

    def _scores(self, points: Array, directions: Array, optimism: Array) -> Array:
        """Returns each point's optimistic reach less its penalties, with a row for each niche."""
        utility, prediction = self._utility, self._model.predict(points)
        scores = utility.reach(utility.optimistic(prediction, optimism), directions[:, None])
        if len(self._model.lower):
            scores -= PENALTY * utility.violations(points, prediction, optimism / 2 - 0.3)
        is_wanted = self._is_wanted(points) & is_allowed(self._box, points)
        return np.nan_to_num(scores, nan=-1e9) - 1e3 * ~is_wanted

    def _children(self, parents: Array) -> Array:
        """Draws points on the lines through pairs of parents, and mutates some variables."""
        box, rng, window = self._box, self._rng, self._model.window
        first, second = parents[rng.integers(len(parents), size=(2, CHILDREN))]
        kinds = rng.random((CHILDREN, 1))
        shares = rng.uniform(-0.5, 1, (CHILDREN, 1)) * (kinds < 0.3)
        lengths = LONGEST * (SHORTEST / LONGEST) ** rng.random((CHILDREN, 1))
        steps = lengths * (window.high - window.low) + box.step / 2
        keys = rng.random(first.shape)
        is_moved = (keys < rng.uniform(-0.3, 1.3, (CHILDREN, 1))) | (keys == keys.min(1)[:, None])
        steps = steps * rng.standard_normal(first.shape) * (is_moved & (kinds > 0.15))
        points = first + (shares * (second - first) + steps) * ~box.named
        return renamed(box, box.snap(np.clip(points, window.low, window.high)), RENAMING, rng)

    def _select(self, points: Array, first: int, size: int, insist: bool) -> list[int]:
        """Returns the rows of ``points`` that make up the batch.

        The rows before ``first`` are being evaluated already, and the others are the candidates.
        """
        utility, model, rng, is_single = self._utility, self._model, self._rng, self._count == 1
        prediction, count = model.predict(points), DRAWS if is_single else FRONT_DRAWS
        mean, deviations = prediction.mean, model.draw(points, count, rng)
        directions = self._directions(1 if is_single else DIRECTIONS)
        negligible = NEGLIGIBLE if is_single and not self._box.problem.noisy else 0.0
        front = (self._front_reach(directions) + negligible) ** self._count
        taken = list(range(first))
        if is_single and utility.reach(utility.scaled(mean[first]), directions[0]) > front[0]:
            taken.append(first)  # The model's own optimum is tried whenever it promises a gain.
        for inflation in INFLATIONS:
            scaled = utility.scaled(mean + self._exploration * inflation * deviations)
            draws = deviations * (1 if len(utility.incumbents) else inflation)
            reach = np.nan_to_num(utility.reach(scaled[:, :, None], directions))
            reach *= utility.meets_limits(points, prediction, draws)[:, :, None]
            volumes, covered = np.maximum(reach, 0) ** self._count, np.tile(front, (count, 1))
            for turn in range(first + size):
                if turn == len(taken):
                    gains = np.maximum(volumes - covered[:, None], 0).sum(axis=(0, 2))
                    gains[taken] = 0
                    if not gains.max() > 0:
                        break
                    taken.append(int(gains.argmax()))
                covered = np.maximum(covered, volumes[:, taken[turn]])
            if len(taken) == first + size or (len(taken) == first and not insist):
                break
        return taken[first:]

    def _select_by_knowledge(self, points: Array, first: int, size: int) -> list[int]:
        """Chooses rows as ``_select`` does, but by the knowledge gradient. A row may repeat.

        The first candidate is the model's optimum, which is taken now and then in any case.
        """
        model, rng = self._model, self._rng
        covariance, noise = model.covariance(points), model.noise(points)[:, 0] ** 2
        means = np.tile(model.mean(points)[:, 0], (KNOWLEDGE_DRAWS, 1))
        taken = list(range(first + (rng.random() * OPTIMUM_EVERY < size)))
        for turn in range(first + size):
            z = rng.standard_normal(KNOWLEDGE_DRAWS // 2)
            z = LOOKAHEAD * np.append(z, -z) / np.sqrt(np.mean(z * z))
            shifts = covariance / np.sqrt(covariance.diagonal() + noise)[:, None]
            if turn == len(taken):
                least = (means[:, None, :] + z[:, None, None] * shifts[first:]).min(axis=2)
                taken.append(first + int(least.mean(axis=0).argmin()))
            shift = shifts[taken[turn]]
            means += np.outer(z, shift)
            covariance -= np.outer(shift, shift)
        return taken[first:]


def renamed(box: Box, points: Array, chance: float, rng: np.random.Generator) -> Array:
    """With this chance for each point, replaces one of its categories by another at random.

    It changes ``points`` in place, and returns them rounded to their levels.
    """
    if not box.named.any():
        return points
    rows = np.flatnonzero(rng.random(len(points)) < chance)
    columns = rng.choice(np.flatnonzero(box.named), len(rows))
    lower, step = box.lower[columns], box.step[columns]
    counts = np.rint((box.upper[columns] - lower) / step) + 1
    names = np.rint((points[rows, columns] - lower) / step) + rng.integers(1, counts)
    points[rows, columns] = lower + names % counts * step
    return box.snap(points)
