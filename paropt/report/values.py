"""The charts of the objective's values: against evaluations, time and each variable."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from paropt.display.course import start_times
from paropt.protocol import Array
from paropt.report.canvas import (
    BLUE,
    ORANGE,
    RED,
    SHARP,
    ValueAxis,
    as_image,
    drawable,
    new_axes,
    time_unit,
)
from paropt.result import Result
from paropt.result.history import x_in_slabs
from paropt.space import Integer, Kind, Real

_SAMPLED, _BEST, _STEPS = 5000, 500, 1500
_ROUND = (1, 2, 5, 10)  # the distances of ticks


class ValueCharts:
    """Of a run with a successful point. The dots are a sample; the best value is that of all."""

    def __init__(self, result: Result) -> None:
        self._result, self._values = result, result.history.fun
        self._sign = -1 if result.maximize else 1
        self._axis = ValueAxis(self._values, result.fun)
        self.sample = np.arange(result.nfev)
        if result.nfev > _SAMPLED + _BEST:
            # At random, since a regular stride can fall in step with a solver's batches.
            some = np.random.default_rng(0).choice(result.nfev, _SAMPLED, replace=False)
            self.sample = np.union1d(
                some, np.argpartition(self._sign * self._values, _BEST)[:_BEST]
            )

    def by_evaluation(self) -> str:
        axes = self._convergence(np.arange(1.0, self._result.nfev + 1), "evaluations")
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=_ROUND, integer=True))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        return as_image(axes, "The best value against the number of evaluations")

    def by_time(self) -> str:
        ends = start_times(self._result.history) + self._result.history.seconds
        unit, label = time_unit(ends.max())
        return as_image(self._convergence(ends / unit, label), "The best value against time")

    def by_variable(self, columns: list[int]) -> list[str]:
        slabs = x_in_slabs(self._result.history, self.sample)
        x, kinds = np.vstack([slab[:, columns] for slab in slabs]), self._result.variables
        by_column = list(kinds.values())
        dpi = SHARP if len(columns) <= 12 else 100  # which bounds the page's size
        charts = (self._against(x[:, j], i, by_column[i]) for j, i in enumerate(columns))
        return [as_image(axes, "The value against one variable", dpi) for axes in charts]

    def _convergence(self, moments: Array, label: str) -> Axes:
        axes = new_axes(5.4, 2.9)
        self._dots(axes, moments[self.sample])
        order = np.argsort(moments, kind="stable")
        best = np.fmin.accumulate(self._sign * self._values[order])
        changes = np.flatnonzero(np.isfinite(best) & (best != np.append(np.nan, best[:-1])))
        if len(changes) > _STEPS:  # the first, and the last in each stretch too short to see
            stretch = np.floor(moments[order[changes]] / (moments.max() or 1) * _STEPS)
            changes = np.append(changes[0], changes[np.diff(stretch, append=np.inf) > 0])
        steps = np.append(changes, len(best) - 1)
        line = moments[order[steps]], drawable(self._sign * best[steps])
        axes.plot(*line, drawstyle="steps-post", color=ORANGE, linewidth=2)
        axes.set(xlabel=label, ylabel="value")
        axes.set_xlim(left=0)
        return axes

    def _against(self, x: Array, column: int, kind: Kind) -> Axes:
        axes, log = new_axes(3.55, 2.2, bottom=0.4), isinstance(kind, Real) and kind.log
        if log:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        if not log or kind.high < 20 * kind.low:  # too few powers of ten to mark
            axes.xaxis.set_major_formatter(ScalarFormatter())
            axes.xaxis.set_major_locator(
                MaxNLocator(5, steps=_ROUND, integer=isinstance(kind, Integer))
            )
        self._dots(axes, drawable(x, log))
        for bound in (kind.low, kind.high):
            if np.isfinite(bound):
                axes.axvline(float(drawable(bound, log)), color="#b9c0ca", linestyle=":")
        best = drawable(self._result.x[column], log), drawable(self._result.fun)
        axes.plot(*best, "D", color=ORANGE, markeredgecolor="white", markersize=7)
        return axes

    def _dots(self, axes: Axes, x: Array) -> None:
        values = drawable(self._values[self.sample])
        size, alpha = (5, 0.6) if len(x) < 300 else (3, 0.3)
        self._axis.apply(axes)
        axes.plot(x, values, "o", color=BLUE, markersize=size, mew=0, alpha=alpha, rasterized=True)
        if len(failed := x[np.isnan(values)]):
            top: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(failed, np.full(len(failed), 1.0), "|", c=RED, rasterized=True, **top)
