"""The report's trade-off: each pair of objectives as a chart, and the front as a table."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from paropt.display.means import FRONT_NOTE
from paropt.display.wording import evenly, front_table
from paropt.journal.kept_folders import kept_in
from paropt.protocol import Array
from paropt.report.canvas import SMALL, WIDE, as_image, drawable, label, new_axes
from paropt.report.dots import Dots
from paropt.report.markup import UNFOLDED, Html, folded, folder_link, note, section, table, tag
from paropt.text.formatting import counted
from paropt.text.tables import Table

MOST_OBJECTIVES = 4  # the pairs grow with the square, and a hypervolume's work faster still
_OVERVIEW, _MOST_ROWS, _MOST_VARIABLES = 15, 500, 30
_MOMENTS = 60  # at which the hypervolume is taken
_CORNER = 1.1  # of the front's extent: where the hypervolume ends, so that its ends count too


def front(dots: Dots, run_dir: Path, page_dir: Path) -> Html:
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
        *_tables(dots, run_dir, page_dir),
    )


def hypervolumes(dots: Dots, moments: Array) -> tuple[Array, Array]:
    """Some of the moments, and the hypervolume by then as a share of the last."""
    import moocore

    values = drawable(dots.objectives * dots.result.goal.signs)
    ideal, extent = values[dots.best].min(axis=0), np.ptp(values[dots.best], axis=0)
    values = (values - ideal) / np.where(extent > 0, extent, np.where(ideal, np.abs(ideal), 1.0))
    counts = np.flatnonzero(dots.result.history.feasible & (values < _CORNER).all(axis=1))
    counts = counts[np.argsort(moments[counts], kind="stable")]
    parts = np.array_split(counts, min(_MOMENTS, len(counts)))
    kept, volumes = values[:0], [0.0]
    for part in parts:
        kept = moocore.filter_dominated(np.vstack([kept, values[part]]))
        volumes.append(moocore.hypervolume(kept, ref=np.full(len(ideal), _CORNER)))
    return np.array([0, *(moments[part[-1]] for part in parts)]), np.array(volumes) / volumes[-1]


def _pair(dots: Dots, across: int, up: int) -> Html:
    axes = new_axes(*(WIDE if len(dots.names) == 2 else SMALL))
    x, scale = dots.objectives[dots.indices, across], dots.scales[across]
    dots.draw(axes, x, up, scale)
    dots.mark(axes, scale.place(x), up)
    aims = ["min" if sign > 0 else "max" for sign in dots.result.goal.signs]
    label(axes, *(f"{dots.names[i]} ({aims[i]})" for i in (across, up)))
    return as_image(axes, f"{dots.names[up]} against {dots.names[across]}")


def _tables(dots: Dots, run_dir: Path, page_dir: Path) -> list[Html]:
    """A long front is shown from end to end first, and in full a click away."""
    kept = {path.name: path for path in kept_in(run_dir, "points", "front")}
    folders = [kept.get(str(id)) for id in dots.result.history.id[dots.best].tolist()]
    links = [folder_link(folder, page_dir) if folder else "" for folder in folders]

    def of(places: np.ndarray, left_out: int = 0) -> Html:
        content = front_table(dots.result, dots.best[places], _MOST_VARIABLES)
        if not any(links):
            return table(Table(content.rows, content.header, left_out))
        rows = [(*row, links[place]) for row, place in zip(content.rows, places, strict=True)]
        return table(Table(rows, (*content.header, "folder"), left_out))

    every = np.arange(len(dots.best))
    many = np.union1d(evenly(every, _MOST_ROWS), np.flatnonzero(list(map(bool, links))))
    is_long, is_cut = len(every) > UNFOLDED, len(dots.result.variables) > _MOST_VARIABLES
    return [
        note(
            f"{_OVERVIEW} of them, from end to end." if is_long else None,
            f"These are the first {_MOST_VARIABLES} variables." if is_cut else None,
        ),
        of(evenly(every, _OVERVIEW) if is_long else every),
        folded("The whole front", of(many, len(every) - len(many)) if is_long else Html()),
    ]
