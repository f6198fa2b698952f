"""What all charts share: their look, their scales, and the way into the page."""

from __future__ import annotations

import base64
import contextlib
import html
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paropt.protocol import Array

INK, BLUE, ORANGE, RED, FAINT = "#55606e", "#2563a8", "#e08a1e", "#c93b4e", "#e6e9ee"
SHARP = 160  # dots an inch, for the layers of a chart that are pixels
_LARGEST = 1e120  # matplotlib overflows on an axis that comes near the limits of a float
_STYLE = {
    "font.size": 9,
    "axes.edgecolor": "#b9c0ca",
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "grid.color": FAINT,
    "xtick.color": INK,
    "ytick.color": INK,
    "svg.hashsalt": "paropt",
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


def as_image(axes: Axes, description: str, dpi: int = SHARP) -> str:
    figure: Any = axes.figure
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=dpi, metadata={"Date": None})
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/svg+xml;base64,{data}">'


def drawable(values: Any, log: bool = False) -> Array:
    return np.clip(values, 1 / _LARGEST if log else -_LARGEST, _LARGEST)


class ValueAxis:
    """Logarithmic where the worst values would otherwise flatten those near the best."""

    def __init__(self, values: Array, best: float) -> None:
        values = drawable(values[np.isfinite(values)])
        sizes = np.abs(values[values != 0])
        small = max(abs(best) or sizes.min(initial=1), 1 / _LARGEST)
        self._scale, self._options = "linear", dict[str, float]()
        if sizes.max(initial=0) > 100 * small:
            self._scale = "log" if values.min() >= small else "symlog"
        if self._scale == "symlog":
            decades = math.log10(sizes.max() / small)
            threshold = 10.0 ** math.floor(math.log10(small))
            self._options = {"linthresh": threshold, "linscale": max(1, decades / 8)}

    def apply(self, axes: Axes) -> None:
        axes.set_yscale(self._scale, **self._options)
        if self._scale != "linear":
            locator: Any = axes.yaxis.get_major_locator()
            locator.set_params(numticks=6)
            axes.tick_params(axis="y", which="minor", left=False)


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit for an axis of this length: its seconds and its label."""
    units = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next((unit for unit in units if seconds >= 3 * unit[0]), (1.0, "seconds"))
