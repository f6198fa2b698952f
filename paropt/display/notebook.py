"""Progress as one output of a notebook cell, replaced in place. It needs no widgets."""

from __future__ import annotations

import html
import sys
from typing import Any

from paropt.display.status import Glance


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Notebook:
    def __init__(self) -> None:
        self._output: Any = None

    def draw(self, glance: Glance) -> float:
        share = "" if glance.done is None else f' value="{glance.done:.4f}"'
        failures = f' · <span style="color:#d1495b">{glance.failures}</span>'
        self._show(
            glance.as_line(),
            f"<div><b>{glance.best}</b> {glance.trend} {glance.improved}<br>"
            f"<progress{share}></progress> {glance.evaluations} · {glance.time}<br>"
            f"{glance.workers}{failures if glance.failures else ''}</div>",
        )
        return 0.5

    def finish(self, text: str | None) -> None:
        if text is not None or self._output is not None:
            self._show(text or "", f"<pre>{html.escape(text or '')}</pre>")

    def _show(self, text: str, markup: str) -> None:
        bundle = {"text/plain": text, "text/html": markup}
        if self._output is None:
            display = sys.modules["IPython"].display.display
            self._output = display(bundle, raw=True, display_id=True)
        else:
            self._output.update(bundle, raw=True)
