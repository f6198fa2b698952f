"""The report's sections on how the run went: its progress, its workers and its failures."""

from __future__ import annotations

import html
import re
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from paropt.display.wording import evenly, point_texts
from paropt.journal.kept_folders import kept_in
from paropt.protocol import Array
from paropt.report.answer import MOST_OBJECTIVES
from paropt.report.charts import (
    BLUE,
    ORANGE,
    RED,
    SMALL,
    TICK_STEPS,
    WIDE,
    Dots,
    Scale,
    as_address,
    as_image,
    chart_text,
    drawable,
    label,
    new_axes,
    time_unit,
)
from paropt.report.markup import Html, folder_link, joined, note, section, tag
from paropt.result import Result
from paropt.result.failures import Cause, causes
from paropt.result.history import Timings, end_times, start_times
from paropt.text.formatting import LONGEST_NAME, counted, one_line, plain

_MOMENTS = 60  # times at which the hypervolume is worked out
_CORNER = 1.1  # the hypervolume's reference point, in the front's extents; above 1, its ends count
_STEPS = 1500  # the most steps of a line; more would be too short to see
_VIOLATIONS = 100  # steps of the least violation, each of which is worked out again
_MOST_CAUSES, _MOST_FOLDERS, _MOST_VARIABLES = 25, 20, 12  # in the section on failures

# These are for the timeline of the workers.
_BINS, _MOST_ROWS, _MOST_LABELS = 1000, 128, 24
_WIDE, _NARROW, _LEFT = 11, 4.5, 1.4  # widths in inches: on a desk, on a phone, and of the names
_SEPARATED = 150  # with up to this many evaluations in a row, a line parts each from the next


def progress(dots: Dots) -> Html:
    """Charts of the best value so far, or of a front's hypervolume, against evaluations and time.

    A run that began outside its limits also gets a chart of the least violation.
    """
    result, history = dots.result, dots.result.history
    ends = end_times(history)
    unit, clock = time_unit(ends.max())
    counts = np.arange(1.0, len(history) + 1) * result.goal.cases.per_point
    has_volume = len(history.front) > 0 and len(dots.names) <= MOST_OBJECTIVES
    breaking = _improvements(history.value, counts)
    breaking = breaking[~history.feasible[breaking]]
    has_violation = len(breaking) > 1 or not result.feasible
    size, grid = (SMALL, "narrow") if has_violation else (WIDE, "wide")
    draw = hypervolume_so_far if has_volume else best_so_far
    charts = [
        (draw(new_axes(*size), dots, counts), "evaluations"),
        (draw(new_axes(*size), dots, ends / unit), clock),
    ]
    text = f"The line is the best {'feasible ' * bool(result.goal.limits)}{dots.names[0]} so far."
    if has_volume:
        text = (
            "The hypervolume measures the region that the front so far dominates, as a share of "
            "its final value."
        )
    if has_violation:
        charts.insert(0, (_violation(new_axes(*size), dots, breaking), "evaluations"))
        text = "The violation sums the relative excesses over all limits. " + text * result.feasible
    images = []
    for axes, name in charts:
        axes.set_xlabel(name)
        axes.set_xlim(left=0)
        if name == "evaluations":
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=TICK_STEPS, integer=True))
            axes.xaxis.set_major_formatter("{x:,.0f}")
        images.append(as_image(axes, f"{axes.get_ylabel()} against {name}"))
    legend = "" if has_volume else dots.legend(marks=False)
    return section("Progress", note(text), legend, tag("div", *images, style=grid))


def single_runs(dots: Dots) -> Html:
    """The progress of a noisy run. A line of the best value would only follow the luckiest runs."""
    axes, counts = new_axes(*WIDE), (dots.indices + 1.0) * dots.result.goal.cases.per_point
    dots.draw(axes, counts)
    dots.mark(axes, counts)
    label(axes, "evaluations", dots.names[0])
    return section(
        "Progress",
        note("Here and in the charts below, a dot is a single run, and a diamond is a mean."),
        dots.legend(),
        tag("div", as_image(axes, f"{dots.names[0]} against evaluations"), style="single"),
    )


def _improvements(values: Array, moments: Array) -> NDArray[np.intp]:
    """The indices of the points that were the best so far at their moment, in order of time."""
    order = np.argsort(moments, kind="stable")
    best = np.minimum.accumulate(values[order])
    return order[best < np.append(np.inf, best[:-1])]


def best_so_far(axes: Axes, dots: Dots, moments: Array) -> Axes:
    """Draws the dots, and the best feasible value so far. ``moments`` has each point's abscissa."""
    history = dots.result.history
    dots.draw(axes, moments[dots.indices])
    steps = _improvements(np.where(history.feasible, history.value, np.inf), moments)
    if len(steps) > _STEPS:  # the first, and the last in each stretch too short to see
        stretch = np.floor(moments[steps] / (moments.max() or 1) * _STEPS)
        steps = np.append(steps[0], steps[np.diff(stretch, append=np.inf) > 0])
    if len(steps):
        _line(axes, moments[steps], dots.scales[0].place(history.fun[steps]), moments.max())
    label(axes, y=dots.names[0])
    return axes


def hypervolume_so_far(axes: Axes, dots: Dots, moments: Array) -> Axes:
    """Draws the hypervolume of the front so far, as a share of the final one."""
    import moocore

    values = drawable(dots.objectives * dots.result.goal.signs)
    ideal, extent = values[dots.best].min(axis=0), np.ptp(values[dots.best], axis=0)
    values = (values - ideal) / np.where(extent > 0, extent, np.where(ideal, np.abs(ideal), 1.0))
    inside = np.flatnonzero(dots.result.history.feasible & (values < _CORNER).all(axis=1))
    inside = inside[np.argsort(moments[inside], kind="stable")]
    parts = np.array_split(inside, min(_MOMENTS, len(inside)))
    kept, volumes = values[:0], [0.0]
    for part in parts:
        kept = moocore.filter_dominated(np.vstack([kept, values[part]]))
        volumes.append(moocore.hypervolume(kept, ref=np.full(len(ideal), _CORNER)))
    reached = np.array([0, *(moments[part[-1]] for part in parts)])
    _line(axes, reached, np.array(volumes) / volumes[-1], moments.max())
    axes.set(ylabel="hypervolume", ylim=(0, 1.05))
    return axes


def _violation(axes: Axes, dots: Dots, steps: NDArray[np.intp]) -> Axes:
    """Draws the least violation so far. ``steps`` are the indices of the points that lowered it."""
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
    """A chart of when each worker was busy, in one version for wide screens and one for narrow.

    The chart is a grid of pixels, so its size does not grow with the run.
    """
    workers, failed = timings.worker.tolist(), timings.failed
    names = sorted(set(workers), key=_natural_key)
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
    """For each row and each of ``_BINS`` equal spans of time, the share spent in evaluations.

    The arguments have an entry for each evaluation, and times run from 0 to 1.
    """
    changes = np.zeros((rows.max() + 1, _BINS + 2))
    for times, sign in ((starts, 1), (ends, -1)):
        whole, part = np.divmod(np.clip(times, 0, 1) * _BINS, 1)
        np.add.at(changes, (rows, whole.astype(int)), sign * (1 - part))
        np.add.at(changes, (rows, whole.astype(int) + 1), sign * part)
    return changes.cumsum(axis=1)[:, :_BINS]


def _natural_key(name: str) -> str:
    """Sorts worker-2 before worker-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def failures(result: Result, run_dir: Path, page_dir: Path) -> Html:
    """The section on failures: each cause with its count, an example and its kept folders."""
    found = causes(result.history)
    kept = {path.name: path for path in kept_in(run_dir, "failed")}
    parts: list[Html] = []
    for cause in found[:_MOST_CAUSES]:
        ids = map(str, result.history.id[cause.indices].tolist())
        folders = [kept[id] for id in ids if id in kept][:_MOST_FOLDERS]
        links = [folder_link(folder, page_dir) for folder in folders]
        parts.append(_cause(result, cause, links, is_open=not parts))
    if rest := found[_MOST_CAUSES:]:
        count = counted(sum(len(cause.indices) for cause in rest), "failure")
        parts.append(
            note(f"And {count} of other causes.", tag("code", "paropt export"), "lists them.")
        )
    return section("Failures", *parts or [note("No evaluation failed.")])


def _cause(result: Result, cause: Cause, links: list[Html], is_open: bool) -> Html:
    first = cause.indices[0]
    [x] = result.history.points([first])
    texts = point_texts(result.space, x, _MOST_VARIABLES)
    point = ", ".join(f"{one_line(name, LONGEST_NAME)} = {text}" for name, text in texts.items())
    count, status = tag("b", f"{len(cause.indices):,}"), tag("span", cause.status, style="tag")
    parts = [
        tag("summary", joined([count, status, one_line(cause.headline)], " ")),
        note(f"First at {point}{', ...' if len(texts) < len(x) else ''}:"),
        Html(f"<pre>{html.escape(plain(result.history.errors[first]))}</pre>"),
        note("Kept folders:", joined(links, ", ")) if links else "",
    ]
    return Html(f"<details{' open' if is_open else ''}>{joined(parts)}</details>")
