"""The live display of a run, on one of three screens: a terminal, a log or a notebook.

``Display`` is the ``Watcher`` that the scheduler updates. A thread of its own keeps the screen
drawn. Each screen has two methods. ``draw(snapshot)`` returns the seconds until the screen wants to
be drawn again. ``finish(text)`` takes the live part down, and leaves ``text`` in its place.
"""

from __future__ import annotations

import contextlib
import html
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, TextIO

import numpy as np

from paropt.display.snapshot import Snapshot, Tracker
from paropt.display.text_summary import summary
from paropt.errors import InputError
from paropt.result import Progress, Watcher
from paropt.text.tables import NO_MATHEMATICS

_LONGEST_PAUSE = 60.0  # seconds between two lines of a log


_DOWN_OR_SCROLL, _SAVE_CURSOR, _RESTORE_CURSOR = "\x1bD", "\x1b7", "\x1b8"
# This erases the rest of the line, and then all lines below it. It takes two steps because tmux
# copies the screen to its scrollback if all of it is erased at once from the top left corner.
_ERASE_BELOW = f"\x1b[K{_DOWN_OR_SCROLL}{_SAVE_CURSOR}\r\x1b[J{_RESTORE_CURSOR}\x1b[A"
_BAR_WIDTH = 16


def watcher_for(progress: Any, with_summary: bool = True) -> Watcher | None:
    """The watcher for the ``progress`` argument of ``minimize``, or ``None`` for no display.

    With ``progress=None``, only a notebook or a terminal gets a display. A caller that prints the
    summary itself turns ``with_summary`` off.
    """
    if hasattr(progress, "update") and hasattr(progress, "close"):
        return progress
    if not isinstance(progress, int | np.bool_ | None):
        raise InputError(f"progress is {progress!r}. Give True, False or None.")
    if progress is not None and not progress:
        return None
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return Display(Notebook(), with_summary)
    if _is_terminal(sys.stderr):
        return Display(Terminal() if _moves_cursor() else Log(), with_summary)
    return Display(Log(), with_summary) if progress else None


def _moves_cursor() -> bool:
    """Whether the terminal obeys the escape codes that move the cursor."""
    if os.name == "nt":
        return "WT_SESSION" in os.environ
    return os.environ.get("TERM") not in ("dumb", "unknown")


class Display:
    """Keeps a screen drawn, so that the clocks go on even while the scheduler has no news.

    A closed pipe or a lost terminal ends the drawing, but not the run.
    """

    def __init__(self, screen: Log | Notebook | Terminal, with_summary: bool) -> None:
        self._screen, self._with_summary = screen, with_summary
        self._tracker: Tracker | None = None
        self._updated_at = 0.0
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def update(self, progress: Progress) -> None:
        with self._lock:
            self._updated_at = time.monotonic()
            if self._tracker is not None:
                self._tracker.add(progress)
                return
            self._tracker = Tracker(progress)
        # The first drawing is made here, where no objective has the streams redirected.
        pause = self._draw()
        self._thread = threading.Thread(
            target=self._keep_drawing, args=(pause,), name="paropt-display", daemon=True
        )
        self._thread.start()

    def close(self, progress: Progress | None) -> None:
        self._closed.set()
        if self._thread is not None:
            self._thread.join()
        text = summary(progress.result) if progress and self._with_summary else None
        with contextlib.suppress(OSError, ValueError):
            self._screen.finish(text)

    def _keep_drawing(self, pause: float | None) -> None:
        while not self._closed.wait(pause):
            pause = self._draw()

    def _draw(self) -> float | None:
        """Returns the seconds until the next drawing, or ``None`` if the screen is gone."""
        assert self._tracker is not None
        with self._lock:
            snapshot = self._tracker.snapshot(time.monotonic() - self._updated_at)
        try:
            return self._screen.draw(snapshot)
        except (OSError, ValueError):
            return None


class Log:
    """Plain lines on standard error. The pauses are short at first, while someone is looking."""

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


class Notebook:
    """One output of a notebook's cell, which is replaced in place. It needs no widgets."""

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


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, OSError, ValueError):
        return False


class Terminal:
    """A few live lines in a terminal, which stay below whatever else is printed.

    The lines are drawn *under* the cursor, which is then put back. So a half-written line or a
    prompt is left alone, and no redrawing can erase what a simulator wrote straight to the
    terminal. rich only styles the lines, since its own live display would also send standard output
    to standard error.
    """

    def __init__(self) -> None:
        self._stream, self._lock = sys.stderr, threading.RLock()
        self._frame = ""
        self._console: Any = None
        self._wrappers: dict[str, _StreamAbove] = {}

    def draw(self, snapshot: Snapshot) -> float:
        if self._console is None:
            self._open()
        lines = _styled(snapshot, self._console)
        room = _DOWN_OR_SCROLL * len(lines) + f"\x1b[{len(lines)}A"
        body = "".join(f"\r\n{line}" for line in lines)
        with self._lock:
            self._frame = room + _SAVE_CURSOR + body + _RESTORE_CURSOR
            self._send(_ERASE_BELOW + self._frame)
        return 0.25

    def finish(self, text: str | None) -> None:
        for name, wrapper in self._wrappers.items():
            if getattr(sys, name) is wrapper:
                setattr(sys, name, wrapper.stream)
        with self._lock:
            self._frame = ""
            self._send(_ERASE_BELOW + ("" if text is None else f"\n{text}\n"))

    def _open(self) -> None:
        """Wraps ``sys.stdout`` and ``sys.stderr``, so that what is printed goes above the lines."""
        from rich.console import Console

        self._console = Console(file=self._stream, force_jupyter=False)
        for name in ("stdout", "stderr"):
            if _is_terminal(stream := getattr(sys, name)):
                self._wrappers[name] = _StreamAbove(stream, self._write_above)
                setattr(sys, name, self._wrappers[name])

    def _write_above(self, stream: TextIO, text: str) -> int:
        with self._lock:
            if not self._frame:  # a logger has kept the wrapper beyond the run
                return stream.write(text)
            self._send(_ERASE_BELOW)
            count = stream.write(text)
            stream.flush()
            if text.endswith("\n"):
                self._send(self._frame)
            return count

    def _send(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()


class _StreamAbove:
    """Stands in for ``sys.stdout`` or ``sys.stderr``, and writes to it through ``write``."""

    def __init__(self, stream: TextIO, write: Callable[[TextIO, str], int]) -> None:
        self.stream, self._write = stream, write

    def write(self, text: str) -> int:
        return self._write(self.stream, text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("stream"), name)


def _styled(snapshot: Snapshot, console: Any) -> list[str]:
    """The snapshot as coloured lines.

    Each line is cut to the terminal's width, since a wrapped line would shift the cursor's saved
    place.
    """
    from rich.text import Text

    ascii_only = console.options.ascii_only
    budget = Text(snapshot.evaluations)
    if snapshot.done is not None:
        full, empty = "#-" if ascii_only else "━─"
        cells = round(snapshot.done * _BAR_WIDTH)
        bar = (full * cells, "green"), (empty * (_BAR_WIDTH - cells), "dim")
        budget = Text.assemble(*bar, "  ", budget)
    trend = Text("" if ascii_only else snapshot.trend, "cyan")
    rows = [
        [Text(snapshot.best, "bold"), trend, Text(snapshot.improved, "dim")],
        [Text(snapshot.outputs)],
        [budget],
        [Text(snapshot.failures, "red")],
        [Text(snapshot.warning, "yellow")],
        [Text(snapshot.workers), Text(snapshot.time, "dim")],
    ]
    rows = [row for row in rows if any(row)]
    with console.capture() as captured:
        for row in rows[: max(1, console.height - 1)]:
            line = Text("  ").join(part for part in row if part)
            console.print(line, no_wrap=True, overflow="crop", width=max(1, console.width - 1))
    return captured.get().splitlines()
