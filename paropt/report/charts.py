"""What the report's charts share: their look, their axes, and the run's points as dots.

A chart enters the page as an SVG image. Layers with many dots are rasterized within it, so that the
size of the page does not grow with the run.
"""

from __future__ import annotations

import base64
import contextlib
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.style
import matplotlib.ticker
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from paropt.display.wording import evenly
from paropt.protocol import Array
from paropt.report.markup import Html, escaped, joined, tag
from paropt.result import Result
from paropt.text.formatting import one_line

INK, BLUE, ORANGE, RED = "#55606e", "#2563a8", "#e08a1e", "#c93b4e"
GREY, FAINT = "#a9b1bd", "#e6e9ee"
TICK_STEPS = (1, 2, 5, 10)  # ticks stand at multiples of these
WIDE, SMALL = (5.2, 2.9), (3.55, 2.5)  # inches: two and three charts in a row
DPI = 160  # dots an inch, for the layers of a chart that are pixels
_LARGEST = 1e120  # matplotlib overflows on an axis that comes near the limits of a float
_LOGARITHMIC = 100  # an axis that reaches this many times its marks' size is logarithmic
_ALIKE = 1e-3  # values within this share of a mark say nothing of how far the others spread
_BULK, _BEYOND_BULK = 0.85, 4  # an axis reaches 4 times as far as this share of the values
_GAP = 1e4  # a jump by this factor sets off penalties and blow-ups, however many there are
_STYLE = {
    "font.size": 9,
    "axes.edgecolor": "#b9c0ca",
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 5),
    "grid.color": FAINT,
    "xtick.color": INK,
    "ytick.color": INK,
    "svg.hashsalt": "paropt",
    "svg.fonttype": "none",  # the browser has fonts for every script, and matplotlib has not
}


_SAMPLED, _BEST = 5000, 500  # a long run is drawn as this many random points and best points
_CROWD = 300  # with this many dots or more, they are small and faint
_START_AMONG = 1000  # the user's start is looked for among this many first points


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Sets the report's look for any user's settings, and hides matplotlib's warnings."""
    with (
        matplotlib.style.context(["default", _STYLE]),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        yield


def new_axes(width: float, height: float, left: float = 0.75, bottom: float = 0.5) -> Axes:
    """The axes of a new figure. All sizes are in inches.

    Fixed margins keep the charts aligned, and spare matplotlib a second drawing for the layout.
    """
    box = (left / width, bottom / height, 1 - (left + 0.2) / width, 1 - (bottom + 0.2) / height)
    return Figure(figsize=(width, height)).add_axes(box)


def label(axes: Axes, x: str = "", y: str = "") -> None:
    axes.set_xlabel(chart_text(x, 40), parse_math=False)
    axes.set_ylabel(chart_text(y, 30), parse_math=False)


def chart_text(text: str, most: int) -> str:
    """A user's text for a chart, without the two printable characters that SVG does not allow."""
    return one_line(text, most).replace("\ufffe", "?").replace("\uffff", "?")


def as_image(axes: Axes, description: str, dpi: int = DPI) -> Html:
    return Html(f'<img alt="{escaped(description)}" src="{as_address(axes, dpi)}">')


def as_address(axes: Axes, dpi: int = DPI) -> str:
    """The chart as a ``data:`` URL."""
    figure: Any = axes.figure
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=dpi, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def drawable(values: Any, log: bool = False) -> Array:
    """The values, clipped to the range that matplotlib can draw."""
    return np.clip(values, 1 / _LARGEST if log else -_LARGEST, _LARGEST)


class Scale:
    """An axis that shows what happens near ``marks``, such as the best value and a limit.

    The axis is logarithmic if the other values would otherwise squeeze the region near the marks.
    It ends before a few huge values, and at most ``reach`` away from the marks.
    """

    def __init__(
        self, values: Array, marks: Sequence[float] | Array, reach: float = math.inf
    ) -> None:
        marks = drawable([mark for mark in marks if math.isfinite(mark)] or [0.0])
        values = drawable(values[np.isfinite(values)])
        sizes = np.abs(marks if marks.any() else values)
        small = max(float(sizes[sizes > 0].min(initial=_LARGEST)), 1 / _LARGEST)
        distances = np.maximum(marks.min() - values, values - marks.max())
        shown = np.append(values[distances <= min(reach, _reach(distances, small))], marks)
        self.low, self.high = float(shown.min()), float(shown.max())
        largest, self.name = float(np.abs(shown).max()), "linear"
        self._options: dict[str, float] = {}
        if largest > _LOGARITHMIC * small:
            self.name = "log" if self.low > small / _LOGARITHMIC else "symlog"
        if self.name == "symlog":
            threshold = 10.0 ** math.floor(math.log10(small))
            decades = math.log10(largest / small)
            self._options = {"linthresh": threshold, "linscale": max(1, decades / 8)}

    def place(self, values: Any) -> Array:
        """Where to draw the values. A value beyond the axis goes to its end."""
        return np.clip(values, self.low, self.high)

    def beyond(self, values: Array) -> Array:
        """For each value: 1 if it is above the axis, -1 if it is below, and otherwise 0."""
        return np.nan_to_num(np.sign(drawable(values) - self.place(values)))

    def apply(self, axes: Axes, which: str = "y") -> None:
        getattr(axes, f"set_{which}scale")(self.name, **self._options)
        axis = getattr(axes, f"{which}axis")
        if self.name == "linear":
            axis.get_major_locator().set_params(nbins=5 if which == "x" else 6, steps=TICK_STEPS)
        else:
            axis.get_major_locator().set_params(numticks=6)
            axis.set_minor_locator(matplotlib.ticker.NullLocator())


def _reach(distances: Array, small: float) -> float:
    """How far an axis goes beyond its marks, given the values' ``distances`` from the marks.

    ``small`` is the size of the smallest mark.
    """
    far = np.sort(distances[distances > _ALIKE * small])
    if len(far) < 3:
        return math.inf
    upper = np.maximum(far[(len(far) - 1) // 2 :], small)
    if len(gaps := np.flatnonzero(upper[1:] > _GAP * upper[:-1])):
        far = far[far <= upper[gaps[0]]]
    bulk = float(far[int(_BULK * (len(far) - 1))])
    # On a logarithmic axis there is room for half as many decades again.
    room = (bulk / small) ** 0.5 if bulk > _LOGARITHMIC * small else _BEYOND_BULK
    return min(float(far[-1]), max(bulk * room, small / 2))


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit for an axis of this length: its seconds and its label."""
    units = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next((unit for unit in units if seconds >= 3 * unit[0]), (1.0, "seconds"))


class Dots:
    """The points that the charts draw: all of them, or a sample if the run is long.

    The run must have a successful point. ``indices`` has each dot's index in the history.
    """

    def __init__(self, result: Result) -> None:
        self.result, history = result, result.history
        self.names, self.objectives = result.goal.titles(result.outputs), history.objectives
        given = np.array([result.space.start.get(name, np.nan) for name in result.space.names])
        first = history.points(slice(_START_AMONG if result.space.start else 1))
        is_start = ((first == given) | np.isnan(given)).all(axis=1)
        self.start = int(is_start.argmax())
        """The index of the user's start, or of the first point if no start was evaluated."""

        self.start_is_given = bool(result.space.start and is_start.any())
        self.best = (
            history.front if len(history.front) else np.flatnonzero(history.rows == result.row)
        )
        """The indices of the front's points, or else the index of the best point."""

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
        """Draws an objective against ``x``, which has an entry for each dot and may have a
        ``scale``.

        A dot beyond an axis becomes a triangle at its end, and a failure becomes a tick at the top.
        """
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
        """Marks the start, and the best point or the front. ``x`` has an entry for each dot."""
        y = self.scales[objective].place(self.objectives[self.indices, objective])
        start, best = self.indices == self.start, np.isin(self.indices, self.best)
        axes.plot(x[start], y[start], "s", color="none", markeredgecolor="#1d2530", markersize=7)
        size = 7 if best.sum() == 1 else 4.5
        look: Any = {"mec": "white", "mew": size / 10, "rasterized": best.sum() > _CROWD}
        axes.plot(x[best], y[best], "D", color=ORANGE, markersize=size, **look)

    def legend(self, marks: bool = True, failures: bool = True) -> Html:
        result = self.result
        best = "the front" if result.goal.is_front else "the best"
        best = best if result.feasible or result.means else "the least violating"
        has_infeasible = result.history.feasible.sum() + result.failures < len(result.history)
        entries = [
            (marks, "best", "◆", best),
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
