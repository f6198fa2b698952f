"""The charts of a run's progress: the best point so far, as the goal ranks them."""

from __future__ import annotations

import re
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from paropt.display.wording import evenly
from paropt.protocol import Array
from paropt.report.canvas import (
    BLUE,
    ORANGE,
    RED,
    ROUND,
    SMALL,
    WIDE,
    Scale,
    as_address,
    as_image,
    chart_text,
    label,
    new_axes,
    time_unit,
)
from paropt.report.dots import Dots
from paropt.report.front import MOST_OBJECTIVES, hypervolumes
from paropt.report.markup import Html, note, section, tag
from paropt.result.history import Timings, end_times, start_times

_STEPS = 1500  # of a line; more are too short to see
_VIOLATIONS = 100  # steps of the least violation, each of which is worked out again


_BINS, _MOST_ROWS, _MOST_LABELS = 1000, 128, 24
_WIDE, _NARROW, _LEFT = 11, 4.5, 1.4  # inches: for a desk, for a phone, and for the names
_SEPARATED = 150  # evaluations in a row, up to which each is set off from the next


def progress(dots: Dots) -> Html:
    result, history = dots.result, dots.result.history
    ends = end_times(history)
    unit, clock = time_unit(ends.max())
    counts = np.arange(1.0, len(history) + 1) * result.goal.cases.per_point
    has_volume = len(history.front) > 0 and len(dots.names) <= MOST_OBJECTIVES
    breaking = improvements(history.value, counts)
    breaking = breaking[~history.feasible[breaking]]
    has_violation = len(breaking) > 1 or not result.feasible
    size, grid = (SMALL, "narrow") if has_violation else (WIDE, "wide")
    draw = _hypervolume if has_volume else best_so_far
    charts = [
        (draw(new_axes(*size), dots, counts), "evaluations"),
        (draw(new_axes(*size), dots, ends / unit), clock),
    ]
    text = f"The line is the best {'feasible ' * bool(result.goal.limits)}{dots.names[0]} so far."
    if has_volume:
        text = "The hypervolume is the room that the front so far beats, as a share of the last."
    if has_violation:
        charts.insert(0, (_violation(new_axes(*size), dots, breaking), "evaluations"))
        text = "The violation sums the relative excesses over all limits. " + text * result.feasible
    images = []
    for axes, name in charts:
        axes.set_xlabel(name)
        axes.set_xlim(left=0)
        if name == "evaluations":
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=ROUND, integer=True))
            axes.xaxis.set_major_formatter("{x:,.0f}")
        images.append(as_image(axes, f"{axes.get_ylabel()} against {name}"))
    legend = "" if has_volume else dots.legend(marks=False)
    return section("Progress", note(text), legend, tag("div", *images, style=grid))


def improvements(values: Array, moments: Array) -> NDArray[np.intp]:
    """The indices of the points that were the best when they came, in order."""
    order = np.argsort(moments, kind="stable")
    best = np.minimum.accumulate(values[order])
    return order[best < np.append(np.inf, best[:-1])]


def best_so_far(axes: Axes, dots: Dots, moments: Array) -> Axes:
    history = dots.result.history
    dots.draw(axes, moments[dots.indices])
    steps = improvements(np.where(history.feasible, history.value, np.inf), moments)
    if len(steps) > _STEPS:  # the first, and the last in each stretch too short to see
        stretch = np.floor(moments[steps] / (moments.max() or 1) * _STEPS)
        steps = np.append(steps[0], steps[np.diff(stretch, append=np.inf) > 0])
    if len(steps):
        _line(axes, moments[steps], dots.scales[0].place(history.fun[steps]), moments.max())
    label(axes, y=dots.names[0])
    return axes


def _hypervolume(axes: Axes, dots: Dots, moments: Array) -> Axes:
    _line(axes, *hypervolumes(dots, moments), moments.max())
    axes.set(ylabel="hypervolume", ylim=(0, 1.05))
    return axes


def _violation(axes: Axes, dots: Dots, steps: NDArray[np.intp]) -> Axes:
    result, steps = dots.result, evenly(steps, _VIOLATIONS)
    outputs = map(result.history.ledger.outputs_at, result.history.rows[steps].tolist())
    violations = np.array([result.goal.limits_verdict(each)[0] for each in outputs])
    scale = Scale(violations, violations)
    scale.apply(axes)
    end = result.history.feasible.argmax() + 1 if result.feasible else len(result.history)
    each = result.goal.cases.per_point
    _line(axes, (steps + 1.0) * each, scale.place(violations), float(end * each), RED)
    axes.set_ylabel("least violation")
    return axes


def _line(axes: Axes, x: Array, y: Array, end: float, colour: str = ORANGE) -> None:
    axes.plot(np.append(x, end), np.append(y, y[-1]), drawstyle="steps-post", c=colour, lw=2)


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
