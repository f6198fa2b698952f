"""The report's sections for a noisy run: the recommended point, and the single runs."""

from __future__ import annotations

from pathlib import Path

from paropt.display.means import means_caption, means_table
from paropt.journal.kept_folders import best_folder
from paropt.report.canvas import WIDE, as_image, label, new_axes
from paropt.report.dots import Dots
from paropt.report.markup import Html, folder_link, joined, note, section, table, tag
from paropt.result import Result
from paropt.result.means import Means

_MOST_ROWS = 5000


def recommended_point(result: Result, means: Means, run_dir: Path, page_dir: Path) -> Html:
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


def single_runs(dots: Dots) -> Html:
    """It has no line for the best value so far, which would follow the luckiest draws."""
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
