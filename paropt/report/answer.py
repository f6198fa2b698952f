"""The report's sections on the answer: the best point, its cases and limits, minima and the front.

Each public function returns one section, which is empty if the run has nothing for it. Links to
kept folders lead from ``page_dir`` into ``run_dir``.
"""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from paropt.display.margins import Margins, limits_count, limits_states, limits_table
from paropt.display.standard_errors import FRONT_NOTE, means_caption, means_table
from paropt.display.wording import (
    Origin,
    case_table,
    evenly,
    front_table,
    output_text,
    point_texts,
    titles_with_aims,
)
from paropt.journal.kept_folders import best_folder, kept_in
from paropt.report.charts import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SMALL,
    TICK_STEPS,
    WIDE,
    Dots,
    as_image,
    chart_text,
    drawable,
    label,
    new_axes,
)
from paropt.report.markup import (
    ALL_IN_JSON,
    UNFOLDED,
    Html,
    figure,
    folded,
    folder_link,
    joined,
    note,
    section,
    table,
    tag,
)
from paropt.result import Result
from paropt.result.means import Means
from paropt.text.formatting import LONGEST_NAME, counted, number, one_line
from paropt.text.tables import Table

_MOST_ROWS, _MOST_MINIMA, _MOST_COLUMNS = 5000, 100, 30
_MOST_VECTORS, _MOST_ELEMENTS = 6, 30
_MOST_NAMED = 6  # cases along an axis
_MANY = 200  # with more elements than this, they are small and rasterized
MOST_OBJECTIVES = 4  # in charts; their pairs grow with the square, and a hypervolume's work faster
_OVERVIEW, _FRONT_ROWS = 15, 500  # points of a long front: in its first table, and in the second


def best_point(dots: Dots, run_dir: Path, page_dir: Path) -> Html:
    """The variables and the outputs at the best point, beside those at the start."""
    result = dots.result
    title = "best" if result.feasible else "least violating"
    [start] = result.history.points([dots.start])
    at_best = result.variables_table(_MOST_ROWS)
    pairs = zip(at_best.rows, point_texts(result.space, start, _MOST_ROWS).values(), strict=True)
    rows = [(name, text, *rest) for (name, *rest), text in pairs]
    variables = Table(rows, ("variable", "start", title, *at_best.header[2:]), at_best.left_out)
    folders = [best_folder(run_dir)]
    folders += [path.parent for path in kept_in(run_dir, "points") if path.parent != run_dir][:1]
    links = [folder_link(folder, page_dir) for folder in folders if folder]
    return section(
        "The best point, beside the start" if result.feasible else "The least violating point",
        note(
            None if result.feasible else "No point met every limit, so this is no solution.",
            None if dots.start_is_given else "The start is the first point that was evaluated.",
            _start_verdict(dots),
            joined(["Kept folders: ", joined(links, ", ")]) if links else None,
        ),
        tag("div", table(variables), table(_outputs_table(dots, title)), style="tables"),
    )


def cases(result: Result) -> Html:
    """The best point's outputs in each case."""
    goal = result.goal
    if not goal.cases:
        return Html()
    content = table(case_table(goal, result.outputs, _MOST_ROWS, _MOST_COLUMNS))
    is_long = len(goal.cases) > _MOST_ELEMENTS
    return section(
        "That point in each case",
        folded(counted(len(goal.cases), "case"), content) if is_long else content,
    )


def limits(result: Result, found: list[Margins]) -> Html:
    """A table of the limits. The most urgent vectors also get a chart and a table of elements."""
    if not found:
        return Html()
    where = "front's first" if result.goal.is_front else "best"
    vectors = sorted((m for m in found if len(m.values) > 1), key=lambda m: m.urgency)
    vectors = vectors[:_MOST_VECTORS]
    elements = [m.cells(i) for m in vectors for i in m.tightest[: _MOST_ELEMENTS // len(vectors)]]
    tightest = table(_with_coloured_states(Table(elements, found[0].header)))
    return section(
        "Limits",
        note(
            f"At the {where if result.feasible else 'least violating'} point:",
            f"{limits_count(found)}, {limits_states(found)}. The margin is the distance to the",
            "limit, and a limit is active if it stops the step to a better point.",
        ),
        table(_with_coloured_states(limits_table(found, _MOST_ROWS))),
        tag("div", *map(_elements_chart, vectors), style="narrow"),
        folded("The tightest elements", tightest),
    )


def minima(dots: Dots) -> Html:
    """The distinct minima, if the run has found several."""
    result = dots.result
    if result.goal.is_front or not result.minima[1:]:
        return Html()
    rows = [
        (
            number(minimum.fun),
            f"{minimum.searches:,}" if minimum.converged else "cut short",
            *point_texts(result.space, minimum.x, _MOST_COLUMNS).values(),
        )
        for minimum in result.minima[:_MOST_MINIMA]
    ]
    names = [one_line(name, 30) for name in result.space.names[:_MOST_COLUMNS]]
    is_cut = len(names) < len(result.variables)
    return section(
        f"Distinct {'maxima' if result.maximize else 'minima'}",
        note(
            "The best comes first. Each has the number of searches that ended there.",
            joined([f"These are the first {len(names)} variables. ", ALL_IN_JSON])
            if is_cut
            else None,
        ),
        table(Table(rows, (dots.names[0], "searches", *names), len(result.minima) - len(rows))),
    )


def _start_verdict(dots: Dots) -> str | None:
    history = dots.result.history
    if math.isinf(history.value[dots.start]):
        return "The start failed."
    return None if history.feasible[dots.start] else "The start breaks a limit."


def _outputs_table(dots: Dots, title: str) -> Table:
    """The objectives and the other outputs, at the start and at the best point."""
    result, history = dots.result, dots.result.history
    before = history.ledger.outputs_at(history.rows[dots.start])
    values = list(
        zip(dots.names, dots.objectives[dots.start], dots.objectives[dots.best[0]], strict=True)
    )
    shown = [] if result.goal.least_squares else result.goal.optimized(result.outputs)
    wholes = result.goal.cases.without_parts(result.outputs, result.outputs)
    others = [name for name in wholes if name not in shown]
    values += [
        (one_line(name, LONGEST_NAME), before.get(name, math.nan), result.outputs[name])
        for name in itertools.islice(others, _MOST_ROWS)
    ]
    rows: list[tuple[str, ...]] = [
        (_with_length(name, now), _value_text(was), _value_text(now), _change(was, now))
        for name, was, now in values
    ]
    header = ["output", "start", title, "change"]
    if errors := result.outputs_stderr:
        texts = [output_text(errors[name], 3) if name in errors else "" for name in others]
        rows = [(*row, text) for row, text in zip(rows, ["", *texts], strict=False)]
        header.append("standard error")
    return Table(rows, header, max(0, len(others) - _MOST_ROWS))


def _value_text(value: Any) -> str:
    if not isinstance(value, float):
        return output_text(value, 5)
    return "none" if math.isnan(value) else number(value, 7)


def _with_length(name: str, value: Any) -> str:
    return name if isinstance(value, float) else f"{name} ({counted(len(value), 'value')})"


def _change(was: Any, now: Any) -> str:
    """The change of a number in per cent, or as a difference if a percentage would mislead."""
    if not (isinstance(was, float) and isinstance(now, float) and math.isfinite(now - was)):
        return ""
    has_ratio = was != 0 and 1e-3 < now / was < 1e3
    return f"{100 * (now - was) / abs(was):+.3g} %" if has_ratio else f"{now - was:+.3g}"


def _with_coloured_states(content: Table) -> Table:
    def state(text: str) -> str:
        is_active = text.endswith("active") and not text.endswith("none active")
        style = "state broken" if "BROKEN" in text else "state" if is_active else ""
        return tag("span", text, style=style)

    rows = [(*row[:-1], state(row[-1])) for row in content.rows]
    return Table(rows, content.header, content.left_out)


def _elements_chart(found: Margins) -> Html:
    """A chart of a limited vector's elements, with their limits."""
    axes, places, values = new_axes(*SMALL), np.arange(len(found.values)), drawable(found.values)
    is_many = len(places) > _MANY
    for end in found.limit.ends:
        if end.ndim:
            ends = drawable(np.where(np.isfinite(end), end, np.nan))
            axes.plot(places, ends, "_", color=RED, rasterized=is_many)
        elif np.isfinite(end):
            axes.axhline(float(drawable(end)), color=RED, linewidth=1)
    free = ~found.active & ~found.broken
    for chosen, colour in ((free, BLUE), (found.active, ORANGE), (found.broken, RED)):
        look: Any = {"markersize": 2 if is_many else 6, "mew": 0, "rasterized": is_many}
        axes.plot(places[chosen], values[chosen], "o", color=colour, **look)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=TICK_STEPS, integer=True))
    label(axes, "element")
    if found.origin and 1 < len(found.origin.cases) <= _MOST_NAMED:
        _name_cases(axes, found.origin)
    name = one_line(found.name, LONGEST_NAME)
    return figure(name, as_image(axes, f"Each element of {name}, with its limits"))


def _name_cases(axes: Axes, origin: Origin) -> None:
    """Labels the axis with the cases, each under the stretch of its own elements."""
    edges = np.array(origin.edges) - 0.5
    texts = [chart_text(name, 40 // len(origin.cases)) for name in origin.cases]
    axes.set_xticks((edges[1:] + edges[:-1]) / 2, texts, parse_math=False)
    axes.grid(False, axis="x")
    for edge in edges[1:-1]:
        axes.axvline(edge, color=GREY, linewidth=0.8)
    label(axes, "case")


def recommended_point(result: Result, means: Means, run_dir: Path, page_dir: Path) -> Html:
    """The section that a noisy run has in the place of ``best_point``."""
    folder = best_folder(run_dir) if result.replicates else None
    link = (
        joined(["The folder of one such run: ", folder_link(folder, page_dir)]) if folder else None
    )
    tables = result.variables_table(_MOST_ROWS), means_table(result, means, _MOST_ROWS)
    return section(
        "The recommended point",
        note(f"{means_caption(result)}.", link),
        tag("div", *map(table, tables), style="tables"),
    )


def front(dots: Dots, run_dir: Path, page_dir: Path) -> Html:
    """The section on a front: a chart for each pair of objectives, and a table of the points."""
    count = min(len(dots.names), MOST_OBJECTIVES)
    charts = [_pair(dots, *pair) for pair in itertools.combinations(range(count), 2)]
    text = (
        f"The front has {counted(len(dots.best), 'point')} that no other beats in every objective."
    )
    return section(
        "The trade-off",
        note(text, f"The charts show the first {count}." if count < len(dots.names) else None),
        note(FRONT_NOTE if dots.result.goal.noisy else None),
        dots.legend(failures=False),
        tag("div", *charts, style="single" if count == 2 else "narrow"),
        *_front_tables(dots, run_dir, page_dir),
    )


def _pair(dots: Dots, across: int, up: int) -> Html:
    axes = new_axes(*(WIDE if len(dots.names) == 2 else SMALL))
    x, scale = dots.objectives[dots.indices, across], dots.scales[across]
    dots.draw(axes, x, up, scale)
    dots.mark(axes, scale.place(x), up)
    titles = titles_with_aims(dots.result)
    label(axes, titles[across], titles[up])
    return as_image(axes, f"{dots.names[up]} against {dots.names[across]}")


def _front_tables(dots: Dots, run_dir: Path, page_dir: Path) -> list[Html]:
    """The front as a table. A long front gets an overview, and a full table a click away."""
    kept = {path.name: path for path in kept_in(run_dir, "points", "front")}
    folders = [kept.get(str(id)) for id in dots.result.history.id[dots.best].tolist()]
    links = [folder_link(folder, page_dir) if folder else "" for folder in folders]

    def table_of(places: np.ndarray, left_out: int = 0) -> Html:
        content = front_table(dots.result, dots.best[places], _MOST_COLUMNS)
        if not any(links):
            return table(Table(content.rows, content.header, left_out))
        rows = [(*row, links[place]) for row, place in zip(content.rows, places, strict=True)]
        return table(Table(rows, (*content.header, "folder"), left_out))

    every = np.arange(len(dots.best))
    many = np.union1d(evenly(every, _FRONT_ROWS), np.flatnonzero(list(map(bool, links))))
    is_long, is_cut = len(every) > UNFOLDED, len(dots.result.variables) > _MOST_COLUMNS
    return [
        note(
            f"{_OVERVIEW} of them, from end to end." if is_long else None,
            f"These are the first {_MOST_COLUMNS} variables." if is_cut else None,
        ),
        table_of(evenly(every, _OVERVIEW) if is_long else every),
        folded("The whole front", table_of(many, len(every) - len(many)) if is_long else Html()),
    ]
