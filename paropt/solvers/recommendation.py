"""Chooses the point that a noisy run recommends, and estimates its means before it is confirmed.

The choice follows from the ledger alone, whichever solver placed the points. So a stored run gives
the same answer as the call that made it. A *run* at a point is one evaluation of that point.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from paropt.goal.cases import FUNCTION_PREFIX
from paropt.protocol import Array, Measured
from paropt.result.ledger import Ledger
from paropt.result.means import (
    Means,
    Recommendation,
    mean_and_stderr,
    output_means,
    samples_of,
)

_NEIGHBOURS = 20
"""So many nearby runs give the size of the noise at a point, to within about a sixth."""

_SURE = 1.645
"""A point of a front must lie so many standard errors inside each limit, for 95 % confidence."""

_USUAL_REPLICATES = 16
"""An unconfirmed point lies as far inside the limits as so many confirming runs would need."""


def recommendation(ledger: Ledger, confirmed: Means | None) -> Recommendation | None:
    """Returns the answer of a noisy run, or ``None`` if it is not noisy or no point has succeeded.

    ``confirmed`` holds the means of the confirming runs, if there have been any.
    """
    if not ledger.goal.noisy or ledger.best is None:
        return None
    if confirmed is not None and not ledger.goal.is_front:
        return Recommendation(confirmed)
    model = RunModel(ledger)
    front = model.front(confirmed) if ledger.goal.is_front else ()
    return Recommendation(confirmed or (front[0] if front else model.best()), front)


class RunModel:
    """The model of the means over all points of a ledger, in the solver's coordinates.

    An estimate has a column for each objective, with the sign that is minimized, and then one for
    each limited output. ``known`` computes the constraints that need no evaluation.
    """

    def __init__(self, ledger: Ledger, known: Callable[[Array], Measured] | None = None) -> None:
        space, goal, self._ledger = ledger.space, ledger.goal, ledger
        rows = np.argsort(ledger.ticket, kind="stable")
        rows = rows[~np.isin(rows, list(ledger.outside or ()))]
        x = np.array([space.to_solver(x) for x in ledger.points.take(rows)])
        self._measured = measured = ledger.measured(rows.tolist())
        good = np.isfinite(measured.values)
        self._has_failures, self._rows, self._x = not good.all(), rows[good], x[good]
        self._runs = np.hstack([measured.objectives, measured.constraints])[good]
        """The measured values of each successful run, in the columns of an estimate."""
        self._values, self._count = measured.values[good], len(goal.names)
        sizes = [*[1] * self._count, *ledger.lengths[: len(goal.limits)]]
        ends = np.cumsum([0, *sizes]).tolist()
        self._columns = list(
            zip([*goal.names, *goal.limits], map(slice, ends, ends[1:]), strict=True)
        )
        """The name of each objective and each limit, with its columns in an estimate."""
        self._evidence, self._is_one_point = None, (self._x == self._x[0]).all()
        if not self._is_one_point:
            # The import is slow, so it waits until a noisy run needs it.
            from paropt.solvers.auto.evidence import Evidence

            problem = dataclasses.replace(
                space.problem(1, False),
                objectives=self._count,
                constrained=bool(goal.limits),
                least_squares=goal.least_squares,
                known=known,
                noisy=True,
                replicates=_USUAL_REPLICATES,
            )
            with contextlib.suppress(np.linalg.LinAlgError):
                self._evidence = Evidence(problem, x, measured)

    def recommend(self, replicates: int, evaluated: bool = False) -> Array:
        """Returns the point to confirm with so many runs.

        It is one of the evaluated points if ``evaluated`` is true, or if some points have failed or
        could not be set as they were asked for. Without a model, it is the point of the best single
        run.
        """
        if self._evidence is None:
            return self._x[self._values.argmin()]
        evaluated = evaluated or self._has_failures or bool(self._ledger.moved)
        return self._evidence.recommend(replicates, evaluated)

    def would_pass(self, x: Array, target: float, margin: float) -> bool:
        """Whether the estimates at ``x`` meet the target and the limits with room to spare.

        The room is their own standard error, and ``margin`` times the noise of a single run.
        """
        (means, stderr), residuals = self._estimate(x[None]), self._residuals_near(x)
        room = stderr + margin * residuals.std(axis=0)
        worst = means[0, 0] + self._noise_in_fit(residuals) + room[0, 0]
        return bool(worst <= target and self._inside(means, room)[0])

    def best(self) -> Means:
        """Returns the estimates at the evaluated point that the model favours."""
        x = self.recommend(_USUAL_REPLICATES, evaluated=True)
        index = np.abs(self._x - x).sum(axis=1).argmin(keepdims=True)
        means, stderr = (part[0] for part in self._estimate_at(index))
        means[0] += self._noise_in_fit(self._residuals_near(x))
        return self._means(int(index[0]), means, stderr)

    def front(self, confirmed: Means | None) -> list[Means]:
        """Returns the evaluated points whose estimates are feasible and nondominated.

        A confirmed point takes part with its measured means.
        """
        import moocore

        indices = np.sort(np.unique(self._x, axis=0, return_index=True)[1])
        means, stderr = self._estimate_at(indices)
        is_inside, own = self._inside(means, _SURE * stderr), np.zeros(len(indices), dtype=bool)
        if confirmed is not None:
            own = (self._x[indices] == self._x[self._rows == confirmed.row]).all(axis=1)
            means[own, : self._count] = confirmed.objectives * self._ledger.goal.signs
            is_inside[own] = not confirmed.unmet
        kept = np.flatnonzero(is_inside)
        kept = kept[moocore.is_nondominated(means[kept, : self._count])] if len(kept) else kept
        return [
            confirmed if confirmed and own[i] else self._means(indices[i], means[i], stderr[i])
            for i in kept[np.argsort(means[kept, 0], kind="stable")]
        ]

    def _residuals_near(self, x: Array) -> Array:
        """Returns the residuals, measured less estimated, of the runs that are nearest to ``x``."""
        spans = np.ptp(self._x, axis=0)
        distances = np.linalg.norm((self._x - x) / np.where(spans > 0, spans, 1.0), axis=1)
        near = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
        return self._runs[near] - self._estimate(self._x[near])[0]

    def _noise_in_fit(self, residuals: Array) -> float:
        """Returns by how much noise raises a fit's mean sum of squares, or 0 for other goals.

        The model squares the means of the fit's residuals, but a run's sum of squares holds their
        variance too.
        """
        return max(0.0, residuals[:, 0].mean()) if self._ledger.goal.least_squares else 0.0

    def _inside(self, means: Array, room: Array) -> Any:
        """Tells which rows of estimates lie at least ``room`` inside all limits.

        No estimate is exact enough for an equality. So an equality need only be met to within
        ``room``, and the confirming runs decide.
        """
        limits, means, room = self._measured, means[:, self._count :], room[:, self._count :]
        is_met = (limits.lower <= means - room) & (means + room <= limits.upper)
        return (is_met | (limits.equal & (abs(means - limits.lower) <= room))).all(axis=1)

    def _estimate(self, x: Array) -> tuple[Array, Array]:
        """Returns the means at the points ``x``, and their standard errors.

        Without a model, these are the means of all runs. Their errors are then unknown, and so NaN,
        unless all runs are at one point.
        """
        if self._evidence is not None:
            return self._evidence.estimate(x)
        means, stderr = mean_and_stderr(self._runs)
        stderr = np.where(self._is_one_point, stderr, np.nan)
        return np.tile(means, (len(x), 1)), np.tile(stderr, (len(x), 1))

    def _estimate_at(self, indices: Any) -> tuple[Array, Array]:
        """Returns the estimates at the points of these runs.

        A value that follows from the variables alone is exact there.
        """
        means, stderr = self._estimate(self._x[indices])
        formulas, outputs = self._ledger.goal.formulas, self._ledger.outputs.lengths
        exact = {
            name for name in formulas.derived if formulas.constants([name]).isdisjoint(outputs)
        }
        for name, columns in self._columns:
            if name in exact or str(name).startswith(FUNCTION_PREFIX):
                means[:, columns], stderr[:, columns] = self._runs[indices, columns], 0.0
        return means, stderr

    def _means(self, index: int, means: Array, stderr: Array) -> Means:
        """Turns the estimate at run ``index`` into named outputs with the user's signs.

        An output that the model does not cover gets the mean of the point's own runs.
        """
        goal, rows = self._ledger.goal, self._rows[(self._x == self._x[index]).all(axis=1)].tolist()
        outputs, errors = output_means(samples_of(self._ledger, rows))
        means = means * np.append(goal.signs, np.ones(len(means) - self._count))
        columns = self._columns[goal.least_squares :]  # A fit's objective is none of its outputs.
        for name, at in columns if outputs else ():
            name = name or goal.resolved(outputs)[0]
            # With cases, an output's vector is followed by the same values case by case.
            parts = [part for part in goal.cases.of_each(name) if part in outputs]
            for names in ([name], parts):
                start = at.start
                for each in names:
                    size = np.size(outputs[each])
                    pick = slice(start, start + size) if np.ndim(outputs[each]) else start
                    outputs[each], errors[each] = (_plain(part[pick]) for part in (means, stderr))
                    start += size
        own = slice(self._count)
        return Means(rows[0], means[own], stderr[own], outputs, errors, unmet=list(goal.limits))


def _plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)
