"""The chart of when each worker was busy. It is an image, so its size does not grow with a run."""

from __future__ import annotations

import re
from typing import Any, cast

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.report.canvas import BLUE, RED, as_address, chart_text, new_axes, time_unit
from paropt.report.markup import Html
from paropt.result.course import start_times
from paropt.result.history import Timings

_BINS, _MOST_ROWS, _MOST_LABELS = 1000, 128, 24
_WIDE, _NARROW, _LEFT = 11, 4.5, 1.4  # inches: for a desk, for a phone, and for the names
_SEPARATED = 150  # evaluations in a row, up to which each is set off from the next


def timeline(timings: Timings) -> Html:
    workers, failed = timings.worker.tolist(), timings.failed
    names = sorted(set(workers), key=_natural)
    count = min(len(names), _MOST_ROWS)  # beyond that, neighbours share a row
    row_of = {name: i * count // len(names) for i, name in enumerate(names)}
    rows, starts = np.array([row_of[name] for name in workers]), start_times(timings)
    ends = starts + timings.seconds
    length = float(ends.max()) or 1.0
    unit, label = time_unit(length)
    busy = busy_shares(rows, starts / length, ends / length)
    busy /= np.bincount(list(row_of.values()))[:, None]

    axes = new_axes(_WIDE, 0.8 + 0.24 * np.clip(count, 2, _MOST_LABELS), left=_LEFT)
    colours = LinearSegmentedColormap.from_list("busy", ["#f1f3f6", BLUE])
    extent = (0, length / unit, count - 0.5, -0.5)
    axes.imshow(busy, colours, aspect="auto", interpolation="nearest", clim=(0, 1), extent=extent)
    if len(workers) <= _SEPARATED * min(count, _MOST_LABELS):
        axes.vlines(starts / unit, rows - 0.5, rows + 0.5, "white", linewidth=0.5, rasterized=True)
    if count <= _MOST_LABELS:
        axes.hlines(np.arange(count - 1) + 0.5, 0, length / unit, "white", linewidth=3)
    marks = np.unique(rows[failed] * (_BINS + 1) + np.rint(ends[failed] / length * _BINS))
    row, place = np.divmod(marks, _BINS + 1)
    edge = "white" if len(marks) < 200 else RED
    axes.plot(place / _BINS * length / unit, row, "X", c=RED, mec=edge, mew=0.5, rasterized=True)
    labelled = names[:: -(-len(names) // _MOST_LABELS)]
    labels = [chart_text(name, 20) for name in labelled]
    axes.set_yticks([row_of[name] for name in labelled], labels, parse_math=False)
    axes.set(xlabel=label, xlim=extent[:2], ylim=extent[2:])
    axes.grid(False)
    wide, figure = as_address(axes), cast(Figure, axes.figure)
    figure.set_figwidth(_NARROW)
    box = axes.get_position()
    axes.set_position((_LEFT / _NARROW, box.y0, 1 - (_LEFT + 0.2) / _NARROW, box.height))
    return Html(
        f'<picture><source media="(max-width: 700px)" srcset="{as_address(axes)}">'
        f'<img alt="When each worker was busy" src="{wide}"></picture>'
    )


def busy_shares(rows: NDArray[Any], starts: Array, ends: Array) -> Array:
    """How much of each of a row's equal bins its evaluations cover. Times are from 0 to 1."""
    changes = np.zeros((rows.max() + 1, _BINS + 2))
    for times, sign in ((starts, 1), (ends, -1)):
        whole, part = np.divmod(np.clip(times, 0, 1) * _BINS, 1)
        np.add.at(changes, (rows, whole.astype(int)), sign * (1 - part))
        np.add.at(changes, (rows, whole.astype(int) + 1), sign * part)
    return changes.cumsum(axis=1)[:, :_BINS]


def _natural(name: str) -> str:
    """Sorts worker-2 before worker-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)
