"""Progress as a few live lines in a terminal, which stay below whatever is printed.

The lines are drawn *under* the cursor, which is then put back. So a half-written line or a prompt
is left alone, and no redrawing can erase what a simulator wrote straight to the terminal. That is
why rich only styles them: its own live display would also send standard output to standard error.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, TextIO

from paropt.display.snapshot import Snapshot

_DOWN_OR_SCROLL, _SAVE_CURSOR, _RESTORE_CURSOR = "\x1bD", "\x1b7", "\x1b8"
# The rest of this line, and then all below it. Erased in one go from the top left corner, the
# screen would be copied to tmux's scrollback.
_ERASE_BELOW = f"\x1b[K{_DOWN_OR_SCROLL}{_SAVE_CURSOR}\r\x1b[J{_RESTORE_CURSOR}\x1b[A"
_BAR_WIDTH = 16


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
