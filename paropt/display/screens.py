"""What a live display draws on, and the two simple screens: a log and a notebook."""

from __future__ import annotations

import html
import sys
from typing import Any, Protocol

from paropt.display.snapshot import Snapshot
from paropt.text.tables import NO_MATHEMATICS

_LONGEST_PAUSE = 60.0  # seconds between two lines of a log


class Screen(Protocol):
    def draw(self, snapshot: Snapshot) -> float:
        """Returns the seconds until it wants to draw again."""

    def finish(self, text: str | None) -> None:
        """Takes the live part down, and leaves ``text`` in its place."""


class Log:
    """Plain lines on standard error. They come quickly at first, while someone may be looking."""

    def __init__(self) -> None:
        self._stream, self._pause = sys.stderr, 0.5

    def draw(self, snapshot: Snapshot) -> float:
        self._write(f"paropt: {snapshot.as_line()}")
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        return self._pause

    def finish(self, text: str | None) -> None:
        if text is not None:
            self._write(text)

    def _write(self, text: str) -> None:
        if self._stream is not None:
            self._stream.write(text + "\n")  # in one piece, since workers' lines go here too
            self._stream.flush()


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Notebook:
    """One output of a cell, replaced in place. It needs no widgets."""

    def __init__(self) -> None:
        self._output: Any = None

    def draw(self, snapshot: Snapshot) -> float:
        share = "" if snapshot.done is None else f' value="{snapshot.done:.4f}"'
        troubles = filter(None, (snapshot.failures, snapshot.warning))
        lines = [
            f"<b>{html.escape(snapshot.best)}</b> {snapshot.trend} {snapshot.improved}",
            html.escape(snapshot.outputs),
            f"<progress{share}></progress> {snapshot.evaluations} · {snapshot.time}",
            *(f'<span style="color:#d1495b">{html.escape(text)}</span>' for text in troubles),
            snapshot.workers,
        ]
        body = "<br>".join(filter(None, lines))
        self._show(snapshot.as_line(), f'<div class="{NO_MATHEMATICS}">{body}</div>')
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
