"""The report's failures: each cause with its count, an example and its kept folders."""

from __future__ import annotations

import html
import os
import urllib.parse
from pathlib import Path

import numpy as np

from paropt.display.causes import Cause, causes
from paropt.result import Result
from paropt.result.history import x_in_slabs
from paropt.text.formatting import counted, listed, one_line, plain

_MOST_CAUSES, _MOST_FOLDERS = 25, 20


def failures(result: Result, run_dir: Path, page_dir: Path) -> str:
    found = causes(result.history)
    kept = {path.name: path for path in run_dir.glob("failed/*")}
    parts: list[str] = []
    for cause in found[:_MOST_CAUSES]:
        ids = map(str, result.history.id[cause.indices].tolist())
        links = [folder_link(kept[id], page_dir) for id in ids if id in kept]
        parts.append(_cause(result, cause, links, is_open=not parts))
    if rest := found[_MOST_CAUSES:]:
        count = counted(sum(len(cause.indices) for cause in rest), "failure")
        parts.append(f"<p>And {count} of other causes. <code>paropt export</code> lists all.</p>")
    return "".join(parts)


def folder_link(folder: Path, page_dir: Path) -> str:
    """Relative, so that it holds when the page and the run are moved together."""
    try:
        path = Path(os.path.relpath(folder.resolve(), page_dir.resolve())).as_posix()
        address = urllib.parse.quote(os.fsencode(path))
    except ValueError:  # on another drive
        path, address = str(folder), folder.resolve().as_uri()
    return f'<a href="{address}/">{html.escape(plain(path))}</a>'


def _cause(result: Result, cause: Cause, links: list[str], is_open: bool) -> str:
    first = cause.indices[0]
    [x] = next(x_in_slabs(result.history, np.array([first])))
    point = [
        f"{one_line(name, 60)} = {kind.text(value)}"
        for (name, kind), value in zip(result.variables.items(), x.tolist(), strict=True)
    ]
    folders = f"<p>Kept folders: {listed(links, _MOST_FOLDERS)}</p>" if links else ""
    return (
        f"<details{' open' if is_open else ''}><summary><b>{len(cause.indices):,}</b> "
        f'<span class="tag">{cause.status}</span> {html.escape(one_line(cause.headline))}</summary>'
        f"<p>First at {html.escape(listed(point, 12))}:</p>"
        f"<pre>{html.escape(plain(result.history.errors[first]))}</pre>{folders}</details>"
    )
