"""The report's failures: each cause with its count, an example and its kept folders."""

from __future__ import annotations

import html
from pathlib import Path

import numpy as np

from paropt.display.wording import point_texts
from paropt.journal.kept_folders import kept_in
from paropt.report.markup import Html, folder_link, joined, note, section, tag
from paropt.result import Result
from paropt.result.failures import Cause, causes
from paropt.result.history import x_in_slabs
from paropt.text.formatting import LONGEST_NAME, counted, one_line, plain

_MOST_CAUSES, _MOST_FOLDERS, _MOST_VARIABLES = 25, 20, 12


def failures(result: Result, run_dir: Path, page_dir: Path) -> Html:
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
            note(f"And {count} of other causes.", tag("code", "paropt export"), "has all.")
        )
    return section("Failures", *parts or [note("No evaluation failed.")])


def _cause(result: Result, cause: Cause, links: list[Html], is_open: bool) -> Html:
    first = cause.indices[0]
    [x] = next(x_in_slabs(result.history, np.array([first])))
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
