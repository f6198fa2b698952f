"""What all charts share: their look, their scales, and the way into the page."""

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

from paropt.protocol import Array
from paropt.report.markup import Html, escaped
from paropt.text.formatting import one_line

INK, BLUE, ORANGE, RED = "#55606e", "#2563a8", "#e08a1e", "#c93b4e"
GREY, FAINT = "#a9b1bd", "#e6e9ee"
ROUND = (1, 2, 5, 10)  # the distances of ticks
WIDE, SMALL = (5.2, 2.9), (3.55, 2.5)  # inches: two and three charts in a row
SHARP = 160  # dots an inch, for the layers of a chart that are pixels
_LARGEST = 1e120  # matplotlib overflows on an axis that comes near the limits of a float
_LOGARITHMIC = 100  # times the size of the values of interest, beyond which they would lie flat
_ALIKE = 1e-3  # of the best value. Those nearer say nothing of how far the others spread
_BULK, _BEYOND_BULK = 0.85, 4  # an axis ends at so many times the spread of this share of values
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


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """The same look whatever the user's matplotlib settings; its remarks are not for the user."""
    with (
        matplotlib.style.context(["default", _STYLE]),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        yield


def new_axes(width: float, height: float, left: float = 0.75, bottom: float = 0.5) -> Axes:
    """In inches. Fixed margins keep charts aligned, and spare matplotlib a second drawing."""
    box = (left / width, bottom / height, 1 - (left + 0.2) / width, 1 - (bottom + 0.2) / height)
    return Figure(figsize=(width, height)).add_axes(box)


def label(axes: Axes, x: str = "", y: str = "") -> None:
    axes.set_xlabel(chart_text(x, 40), parse_math=False)
    axes.set_ylabel(chart_text(y, 30), parse_math=False)


def chart_text(text: str, most: int) -> str:
    """Without the two characters that are neither controls nor allowed in an SVG file."""
    return one_line(text, most).replace("\ufffe", "?").replace("\uffff", "?")


def as_image(axes: Axes, description: str, dpi: int = SHARP) -> Html:
    return Html(f'<img alt="{escaped(description)}" src="{as_address(axes, dpi)}">')


def as_address(axes: Axes, dpi: int = SHARP) -> str:
    figure: Any = axes.figure
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=dpi, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def drawable(values: Any, log: bool = False) -> Array:
    return np.clip(values, 1 / _LARGEST if log else -_LARGEST, _LARGEST)


class Scale:
    """An axis that shows what happens near ``marks``, such as the best value and a limit.

    It is logarithmic where the other values would flatten those, and ends before a few huge ones.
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
        """Values beyond the axis go to its end."""
        return np.clip(values, self.low, self.high)

    def beyond(self, values: Array) -> Array:
        """1 above the axis, -1 below it, and else 0."""
        return np.nan_to_num(np.sign(drawable(values) - self.place(values)))

    def apply(self, axes: Axes, which: str = "y") -> None:
        getattr(axes, f"set_{which}scale")(self.name, **self._options)
        axis = getattr(axes, f"{which}axis")
        if self.name == "linear":
            axis.get_major_locator().set_params(nbins=5 if which == "x" else 6, steps=ROUND)
        else:
            axis.get_major_locator().set_params(numticks=6)
            axis.set_minor_locator(matplotlib.ticker.NullLocator())


def _reach(distances: Array, small: float) -> float:
    """How far from the marks an axis goes."""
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
