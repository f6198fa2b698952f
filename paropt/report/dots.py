"""The evaluations as dots in a chart: which of them are drawn, and how each kind looks."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from paropt.display.wording import evenly
from paropt.protocol import Array
from paropt.report.canvas import BLUE, GREY, ORANGE, RED, Scale
from paropt.report.markup import Html, joined, tag
from paropt.result import Result
from paropt.result.history import objectives, x_in_slabs

_SAMPLED, _BEST = 5000, 500
_CROWD = 300  # dots, from which on they are small and faint
_START_AMONG = 1000  # the first evaluations, in which the user's start is looked for


def start_of(result: Result) -> tuple[int, bool]:
    """The index of the user's start, and ``True``; or else that of the first evaluation."""
    space, first = result.space, np.arange(min(len(result.history), _START_AMONG))
    if not space.start:
        return 0, False
    given = [name in space.start for name in space.names]
    wanted = [space.start[name] for name in space.names if name in space.start]
    matches = (next(x_in_slabs(result.history, first))[:, given] == wanted).all(axis=1)
    return int(matches.argmax()), bool(matches.any())


class Dots:
    """Of a run with a successful point. In a long run they are a sample."""

    def __init__(self, result: Result) -> None:
        self.result, history = result, result.history
        self.names, self.objectives = result.goal.titles(result.outputs), objectives(history)
        self.start, self.start_is_given = start_of(result)
        self.best = (
            history.front if len(history.front) else np.flatnonzero(history.rows == result.row)
        )
        """The front, or else the best point."""

        self.indices: NDArray[Any] = np.arange(len(history))
        if len(history) > _SAMPLED + _BEST:
            # At random, since a regular stride can fall in step with a solver's batches.
            some = np.random.default_rng(0).choice(len(history), _SAMPLED, replace=False)
            good = np.argpartition(history.value, _BEST)[:_BEST]
            marked = evenly(self.best, _BEST)
            self.indices = np.unique(np.concatenate([some, good, marked, [self.start]]))
        self.scales = [
            Scale(column[self.indices], column[self.best]) for column in self.objectives.T
        ]

    def draw(self, axes: Axes, x: Array, objective: int = 0, scale: Scale | None = None) -> None:
        """An objective against ``x``, which has an entry for each dot and may have a ``scale``."""
        y, upright = self.objectives[self.indices, objective], self.scales[objective]
        upright.apply(axes)
        sideways = np.zeros(len(x))
        if scale is not None:
            scale.apply(axes, "x")
            x, sideways = scale.place(x), scale.beyond(x)
        vertical, y = upright.beyond(y), upright.place(y)
        shapes = {"o": (vertical == 0) & (sideways == 0), "^": vertical > 0, "v": vertical < 0}
        shapes |= {">": (vertical == 0) & (sideways > 0), "<": (vertical == 0) & (sideways < 0)}
        size, alpha = (5, 0.6) if len(x) < _CROWD else (3.5, 0.45)
        look: Any = {"markersize": size, "mew": 0, "alpha": alpha, "rasterized": True}
        feasible = self.result.history.feasible[self.indices]
        for group, colour in ((~feasible & ~np.isnan(y), GREY), (feasible, BLUE)):
            for shape, chosen in shapes.items():
                if (chosen := chosen & group).any():
                    axes.plot(x[chosen], y[chosen], shape, color=colour, **look)
        if scale is None and len(failed := x[np.isnan(y)]):
            top: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(failed, np.full(len(failed), 1.0), "|", c=RED, rasterized=True, **top)

    def mark(self, axes: Axes, x: Array, objective: int = 0) -> None:
        """The start and the best point or the front. ``x`` has an entry for each dot."""
        y = self.scales[objective].place(self.objectives[self.indices, objective])
        start, best = self.indices == self.start, np.isin(self.indices, self.best)
        axes.plot(x[start], y[start], "s", color="none", markeredgecolor="#1d2530", markersize=7)
        size = 7 if best.sum() == 1 else 4.5
        look: Any = {"mec": "white", "mew": size / 10, "rasterized": best.sum() > _CROWD}
        axes.plot(x[best], y[best], "D", color=ORANGE, markersize=size, **look)

    def legend(self, marks: bool = True, failures: bool = True) -> Html:
        result = self.result
        best = "the front" if result.goal.is_front else "the best"
        has_infeasible = result.history.feasible.sum() + result.failures < len(result.history)
        entries = [
            (
                marks,
                "best",
                "◆",
                best if result.feasible or result.means else "the least violating",
            ),
            (marks, "start", "□", "the start"),
            (
                result.history.feasible.any(),
                "feasible",
                "●",
                "feasible" if result.goal.limits else "evaluated",
            ),
            (has_infeasible, "broken", "●", "breaks a limit"),
            (failures and result.failures, "failure", "|", "failed"),
            (True, "broken", "▲", "beyond the axis"),
        ]
        keys = [
            tag("span", tag("b", sign, style=style), f" {text}")
            for applies, style, sign, text in entries
            if applies
        ]
        if len(self.indices) < len(result.history):
            keys.append(tag("span", f"{len(self.indices):,} dots: the best, and a random sample"))
        return tag("p", joined(keys, " "), style="legend")
