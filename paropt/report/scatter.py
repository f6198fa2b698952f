"""Scatter charts of the objective against each other output, with its limits, and each variable."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from paropt.display.margins import Margins
from paropt.display.wording import evenly, other_outputs
from paropt.protocol import Array
from paropt.report.charts import (
    DPI,
    GREY,
    RED,
    SMALL,
    TICK_STEPS,
    Dots,
    Scale,
    as_image,
    chart_text,
    drawable,
    label,
    new_axes,
)
from paropt.report.markup import Html, figure, note, section, tag
from paropt.result.history import x_in_slabs
from paropt.space import Kind
from paropt.text.formatting import LONGEST_NAME, counted, one_line

_MOST_OUTPUTS, _MOST_VARIABLES = 9, 24  # each chart takes a tenth of a second
_SHARP_UP_TO = 12  # with more charts than this, each gets fewer pixels to keep the page small
_AROUND_LIMIT = 3  # an axis reaches this many times a limit's size; more would squeeze its region
_MOST_NAMES = 12  # choices that are named along an axis
_LOG_LABEL_ROOM = 22  # the characters that fit along a small chart, at ticks that are uneven
_NUMBERS_AT_ONCE, _NUMBERS_IN_ALL = 2**21, 2**25
"""How many numbers of a vector output are read at a time, and in all. A very long vector gets fewer
dots.
"""


def against_outputs(dots: Dots, found: list[Margins]) -> Html:
    """A chart for each limited output, the most urgent first, and then for each other number."""
    result = dots.result
    limited = sorted((m for m in found if len(m.values)), key=lambda m: m.urgency)
    numbers = [
        name
        for name, value in other_outputs(result).items()
        if name not in result.goal.limits and isinstance(value, float) and np.isfinite(value)
    ]
    charts = itertools.chain(
        (_against_limited(dots, margins) for margins in limited),
        (_against_output(dots, name, _numbers(dots, name)) for name in numbers),
    )
    count = len(limited) + len(numbers)
    return section(
        f"{dots.names[0]} against the other outputs",
        note(
            "Red lines are limits, with the wrong side shaded." if limited else None,
            f"These are {_MOST_OUTPUTS} of {count:,}." if count > _MOST_OUTPUTS else None,
        ),
        dots.legend(failures=False) if count else "",
        tag("div", *itertools.islice(charts, _MOST_OUTPUTS), style="narrow"),
    )


def against_variables(dots: Dots, ranked: list[int]) -> Html:
    """A chart for each free variable. If there are too many, the ``ranked`` columns go first."""
    space, history = dots.result.space, dots.result.history
    shown = sorted(list(dict.fromkeys([*ranked, *space.free.tolist()]))[:_MOST_VARIABLES])
    if not shown:
        return Html()
    x = np.vstack([slab[:, shown] for slab in x_in_slabs(history, dots.indices)])
    dpi, figures = DPI if len(shown) <= _SHARP_UP_TO else 100, []
    for column, values in zip(shown, x.T, strict=True):
        name = one_line(space.names[column], LONGEST_NAME)
        axes = _against_variable(dots, space.variables[space.names[column]], values)
        figures.append(figure(name, as_image(axes, f"{dots.names[0]} against {name}", dpi)))
    cut = f"These are {len(shown)} of {counted(len(space.free), 'free variable')}."
    return section(
        f"{dots.names[0]} against each variable",
        note("Dotted lines are bounds.", cut if len(shown) < len(space.free) else None),
        dots.legend(),
        tag("div", *figures, style="narrow"),
    )


def _numbers(dots: Dots, name: str) -> Array:
    """An output at each dot. Where a point gave a vector in its place, the first element."""
    return dots.result.history.output(name, dots.indices).reshape(len(dots.indices), -1)[:, 0]


def worst_elements(dots: Dots, found: Margins) -> Array:
    """For each dot, the value of the limited output's element with the least margin.

    If the elements have limits of their own, their values cannot be compared, and the least margin
    itself is returned.
    """
    history, (low, high) = dots.result.history, found.limit.ends
    size, worst = history.output_lengths[found.name] or 1, np.full(len(dots.indices), np.nan)
    marked = np.flatnonzero(np.isin(dots.indices, [dots.start, dots.best[0]]))
    places = np.union1d(evenly(np.arange(len(worst)), _NUMBERS_IN_ALL // size + 1), marked)
    for part in np.array_split(
        places, min(len(places), len(places) * size // _NUMBERS_AT_ONCE + 1)
    ):
        values = history.output(found.name, dots.indices[part]).reshape(len(part), -1)
        values = values[:, : len(found.values)]
        room = np.minimum(values - low, high - values)
        worst[part] = (room if low.ndim else values)[np.arange(len(part)), room.argmin(axis=1)]
    return worst


def _against_limited(dots: Dots, found: Margins) -> Html:
    x, (low, high) = worst_elements(dots, found), found.limit.ends
    if low.ndim:
        return _against_output(dots, found.name, x, (0, np.inf), "the least margin of an element")
    what = "the worst element" if len(found.values) > 1 else ""
    return _against_output(dots, found.name, x, (float(low), float(high)), what)


def _against_output(
    dots: Dots, name: str, x: Array, ends: tuple[float, float] = (-np.inf, np.inf), what: str = ""
) -> Html:
    """The objective against the values ``x`` of an output whose limit has these ``ends``.

    ``what`` labels the axis.
    """
    for index, means in dots.result.history.means.items():
        if isinstance(mean := means.outputs.get(name), float):
            x = np.where(dots.indices == index, mean, x)
    axes, name = new_axes(*SMALL), one_line(name, LONGEST_NAME)
    at_best = x[dots.indices == dots.best[0]][0]
    nearer = min(ends, key=lambda end: abs(end - at_best))
    reach = _AROUND_LIMIT * max(abs(nearer), abs(at_best)) if nearer else np.inf
    scale = Scale(np.append(x, ends), [at_best, nearer], reach)
    dots.draw(axes, x, scale=scale)
    dots.mark(axes, scale.place(x))
    shown = [scale.low <= end <= scale.high for end in ends]
    for end in itertools.compress(ends, shown):
        axes.axvline(end, color=RED, linewidth=1, zorder=1.9)
    edges = axes.get_xlim()
    for end, edge in itertools.compress(zip(ends, edges, strict=True), shown):
        axes.axvspan(end, edge, color=RED, alpha=0.06, linewidth=0)
    axes.set_xlim(edges)
    label(axes, what, dots.names[0])
    return figure(name, as_image(axes, f"{dots.names[0]} against {name}"))


def _against_variable(dots: Dots, kind: Kind, x: Array) -> Axes:
    axes, is_log = new_axes(*SMALL), kind.logarithmic
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if is_log and 5 * kind.low <= kind.high < 200 * kind.low:  # too few powers of ten to mark
        _mark_short_log_axis(axes, kind)
    elif not kind.ordered:
        _name_choices(axes, kind)
    elif not is_log or kind.high < 5 * kind.low:
        is_whole = kind.discrete and not kind.coded
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=TICK_STEPS, integer=is_whole))
    x = drawable(x, is_log)
    dots.draw(axes, x)
    dots.mark(axes, x)
    for bound in (kind.low, kind.high):
        if kind.ordered and np.isfinite(bound):
            axes.axvline(float(drawable(bound, is_log)), color=GREY, linestyle=":")
    label(axes, y=dots.names[0])
    return axes


def _mark_short_log_axis(axes: Axes, kind: Kind) -> None:
    """Puts ticks at 1, 2 and 5 times the powers of ten, or at fewer places if the labels are long.

    Seven labels such as 0.2 fit side by side, but seven such as 2e-10 run into each other.
    """
    ticks = LogLocator(subs=TICK_STEPS[:-1]).tick_values(kind.low, kind.high)
    labels = [f"{tick:g}" for tick in ticks if kind.low <= tick <= kind.high]
    is_crowded = len(labels) * max(map(len, labels), default=0) > _LOG_LABEL_ROOM
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if is_crowded else TICK_STEPS[:-1]))
    axes.xaxis.set_major_formatter("{x:g}")
    if is_crowded:
        axes.tick_params("x", labelsize=7)


def _name_choices(axes: Axes, kind: Kind) -> None:
    places = evenly(np.arange(kind.low, kind.high + 1), _MOST_NAMES).tolist()
    names = [chart_text(kind.text(place), 14) for place in places]
    is_crowded = len(names) * max(map(len, names)) > 36
    slant: Any = {"rotation": 30, "ha": "right", "fontsize": 7} if is_crowded else {}
    axes.set_xticks(places, names, parse_math=False, **slant)
    axes.set_xlim(kind.low - 0.5, kind.high + 0.5)
