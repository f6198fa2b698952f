"""What a live display draws on, and the two simple screens: a log and a notebook."""

from __future__ import annotations

import html
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TextIO

from paropt.display.snapshot import Snapshot
from paropt.text.tables import NO_MATHEMATICS

_LONGEST_PAUSE = 60.0  # seconds between two lines of a log


_DOWN_OR_SCROLL, _SAVE_CURSOR, _RESTORE_CURSOR = "\x1bD", "\x1b7", "\x1b8"
# The rest of this line, and then all below it. Erased in one go from the top left corner, the
# screen would be copied to tmux's scrollback.
_ERASE_BELOW = f"\x1b[K{_DOWN_OR_SCROLL}{_SAVE_CURSOR}\r\x1b[J{_RESTORE_CURSOR}\x1b[A"
_BAR_WIDTH = 16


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


def is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, OSError, ValueError):
        return False


class Terminal:
    def __init__(self) -> None:
        self._stream, self._lock = sys.stderr, threading.RLock()
        self._frame = ""
        self._console: Any = None
        self._wrappers: dict[str, _Above] = {}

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
        from rich.console import Console

        self._console = Console(file=self._stream, force_jupyter=False)
        for name in ("stdout", "stderr"):
            if is_terminal(stream := getattr(sys, name)):
                self._wrappers[name] = _Above(stream, self._write_above)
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


class _Above:
    """Stands in for ``sys.stdout`` or ``sys.stderr``, and writes to the very same place."""

    def __init__(self, stream: TextIO, write: Callable[[TextIO, str], int]) -> None:
        self.stream, self._write = stream, write

    def write(self, text: str) -> int:
        return self._write(self.stream, text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("stream"), name)


def _styled(snapshot: Snapshot, console: Any) -> list[str]:
    """Each line fits the terminal, for one that wrapped would push the cursor's place away."""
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
