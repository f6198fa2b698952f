"""Which point a noisy run recommends, and the estimates of its means before it is confirmed.

All of it follows from the ledger alone, whichever solver placed the points. So a stored run gives
the same answer as the call that made it.
"""

from __future__ import annotations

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

_NEIGHBOURS = 20  # runs that tell the size of the noise at a point, to within about a sixth
_SURE = 1.645  # standard errors of an estimate that a front's point keeps from each limit: 95 %
_USUAL_REPLICATES = 16  # An unconfirmed point lies as far inside the limits as these would need.


def recommendation(ledger: Ledger, confirmed: Means | None) -> Recommendation | None:
    """``None`` unless the run is noisy and has a successful point."""
    if not ledger.goal.noisy or ledger.best is None:
        return None
    if confirmed is not None and not ledger.goal.is_front:
        return Recommendation(confirmed)
    model = RunModel(ledger)
    front = model.front(confirmed) if ledger.goal.is_front else ()
    return Recommendation(confirmed or (front[0] if front else model.best()), front)


class RunModel:
    """The model of the means over all points of a ledger, in the solver's coordinates.

    An estimate has a column for each objective, to be minimized, and then one for each constraint.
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
        self._count = len(goal.names)
        sizes = [*[1] * self._count, *ledger.lengths[: len(goal.limits)]]
        ends = np.cumsum([0, *sizes]).tolist()
        self._columns = list(
            zip([*goal.names, *goal.limits], map(slice, ends, ends[1:]), strict=True)
        )
        self._evidence = None
        if (self._x != self._x[0]).any():
            from paropt.solvers.auto.evidence import Evidence  # Only a noisy run pays.

            problem = dataclasses.replace(
                space.problem(1, False),
                objectives=self._count,
                constrained=bool(goal.limits),
                least_squares=goal.least_squares,
                known=known,
                noisy=True,
                replicates=_USUAL_REPLICATES,
            )
            self._evidence = Evidence(problem, x, measured)

    def recommend(self, replicates: int, evaluated: bool = False) -> Array:
        """The point to confirm.

        It is a point that has run, if some points have failed or could not be set as asked for.
        """
        evaluated = evaluated or self._has_failures or bool(self._ledger.moved)
        return self._evidence.recommend(replicates, evaluated) if self._evidence else self._x[0]

    def would_pass(self, x: Array, target: float, margin: float) -> bool:
        """Whether the estimates at ``x`` meet the target and the limits with room to spare.

        The room is their own standard error, and ``margin`` times the noise of a single run.
        """
        (means, stderr), residuals = self._estimate(x[None]), self._residuals_near(x)
        room = stderr + margin * residuals.std(axis=0)
        worst = means[0, 0] + self._excess(residuals) + room[0, 0]
        return bool(worst <= target and self._inside(means, room)[0])

    def best(self) -> Means:
        """The estimates at the evaluated point that the model favours."""
        x = self.recommend(_USUAL_REPLICATES, evaluated=True)
        index = np.abs(self._x - x).sum(axis=1).argmin(keepdims=True)
        means, stderr = (part[0] for part in self._estimate_at(index))
        means[0] += self._excess(self._residuals_near(x))
        return self._means(int(index[0]), means, stderr)

    def front(self, confirmed: Means | None) -> list[Means]:
        """The evaluated points whose estimates meet the limits, and that no other such point beats.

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
        """The runs that are nearest to ``x``, less their estimates."""
        spans = np.ptp(self._x, axis=0)
        distances = np.linalg.norm((self._x - x) / np.where(spans > 0, spans, 1.0), axis=1)
        near = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
        return self._runs[near] - self._estimate(self._x[near])[0]

    def _excess(self, residuals: Array) -> float:
        """A fit's model squares the mean residuals. A run's sum of squares holds its noise too."""
        return max(0.0, residuals[:, 0].mean()) if self._ledger.goal.least_squares else 0.0

    def _inside(self, means: Array, room: Array) -> Any:
        """An equality is left to the confirming runs, since no estimate is that exact."""
        limits, means, room = self._measured, means[:, self._count :], room[:, self._count :]
        is_met = (limits.lower <= means - room) & (means + room <= limits.upper)
        return (is_met | (limits.equal & (abs(means - limits.lower) <= room))).all(axis=1)

    def _estimate(self, x: Array) -> tuple[Array, Array]:
        if self._evidence is None:  # All runs are at one point.
            means, stderr = mean_and_stderr(self._runs)
            return np.tile(means, (len(x), 1)), np.tile(stderr, (len(x), 1))
        found = self._evidence.estimate(x)
        stderr = np.hstack([found.objectives_stderr, found.constraints_stderr])
        return np.hstack([found.objectives, found.constraints]), stderr

    def _estimate_at(self, indices: Any) -> tuple[Array, Array]:
        """At evaluated points. What follows from the variables alone is exact there."""
        means, stderr = self._estimate(self._x[indices])
        for name, columns in self._columns:
            if name in self._ledger.goal.formulas.derived or str(name).startswith(FUNCTION_PREFIX):
                means[:, columns], stderr[:, columns] = self._runs[indices, columns], 0.0
        return means, stderr

    def _means(self, index: int, means: Array, stderr: Array) -> Means:
        """An output that the model does not cover has the mean of the point's own runs."""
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
