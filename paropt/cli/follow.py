"""``paropt report --follow``: rewrites a report while its run goes on, here or on a cluster.

No server is involved. The page is a file that reloads itself, and the last page that is written
lacks the script that does so.
"""

from __future__ import annotations

import base64
import contextlib
import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import paropt
from paropt.cli.terminal import tell
from paropt.errors import InputError, warn
from paropt.journal.records import FILE_NAME
from paropt.journal.run_folder import is_live, locked
from paropt.report import render

_POLL = 1.0  # seconds between two looks at the run
_REST_FACTOR = 4
"""The pause after a page, over the time that the page took. The run keeps most of the machine."""
_REST_SHARE, _LONGEST_REST = 0.01, 60.0
"""The pause also grows to this share of the time so far, up to this many seconds. A long run
changes slowly, and each copy from a cluster is a short job on its head."""

_NOTE = "<!DOCTYPE html>\n<title>paropt report</title><body><p>{}</p></body>"
_WAITING = _NOTE.format("The run has not begun.")
_NEVER_BEGAN = _NOTE.format("No run had begun when paropt stopped waiting. The terminal says why.")

# A browser keeps the scroll position over a reload. The script keeps what the reader has unfolded.
_SCRIPT = """
const folds = [...document.querySelectorAll("details")];
folds.forEach((fold, index) => { fold.open = history.state?.[index] ?? fold.open; });
setTimeout(() => {
  history.replaceState(folds.map((fold) => fold.open), "");
  location.reload();
}, 3000);
"""


class RunState(NamedTuple):
    has_ended: bool
    progress: int
    """A count that changes whenever there is more to draw. It is 0 until the run has begun."""


class LocalRun:
    """A run in a folder of this machine. The folder need not exist yet."""

    def __init__(self, name: str) -> None:
        path = Path(name).expanduser()
        self.folder = path.parent if path.is_file() else path
        self._may_begin = not path.is_file()  # No run will begin in, say, a study file.

    def state(self) -> RunState:
        """A killed driver's lock lapses, so its run counts as ended too."""
        has_driver, size = is_live(self.folder), 0
        with contextlib.suppress(OSError):
            size = (self.folder / FILE_NAME).stat().st_size
        is_awaited = size == 0 and self._may_begin
        return RunState(not (has_driver or is_awaited), size)

    def render(self, page_dir: Path) -> str:
        return render(self.folder, page_dir)


class JobRun:
    """The run of a job on a cluster. Each page is drawn from a fresh copy in ``runs/JOB``."""

    def __init__(self, job: str, address: str | None) -> None:
        self._job, self._cluster = job, paropt.Cluster(address)
        self.folder = Path("runs", job)

    def state(self) -> RunState:
        status = self._cluster.status(self._job)
        return RunState(status.ended, 1 + status.nfev if status.result else 0)

    def render(self, page_dir: Path) -> str:
        status = self._cluster.status(self._job)
        if status.status == "failed":
            warn(f"The job {self._job} has failed. {status.message}")
        self._cluster.fetch(self._job, self.folder)
        # An unfinished run reads as "running" only while its folder is locked.
        with contextlib.nullcontext() if status.ended else locked(self.folder, briefly=True):
            return render(self.folder, page_dir)


def follow_run(run: LocalRun | JobRun, path: Path, write: Callable[[str], None]) -> None:
    """Calls ``write`` with each new page for the file ``path``, and returns when the run has ended.

    The run must stay ended for one more look, so a resume that starts at the same moment as this
    command is followed too. However this function ends, the page that it leaves does not reload.
    """
    page, drawn, due, began = "", None, 0.0, time.monotonic()
    try:
        while (state := run.state()) != drawn or not state.has_ended:
            now = time.monotonic()
            if state != drawn and (state.has_ended or now >= due):
                is_first = not page
                page = _next_page(run, state, path.parent) or page or _WAITING
                write(_reloading(page))
                if is_first and not state.has_ended:
                    waiting = "" if state.progress else f"No run has begun in {run.folder} yet. "
                    tell(f"{waiting}Open {path.absolute().as_uri()} to watch the run.")
                drawn, cost = state, time.monotonic() - now
                rest = max(_REST_FACTOR * cost, min(_REST_SHARE * (now - began), _LONGEST_REST))
                due = now + cost + rest
            time.sleep(_POLL)
    finally:
        if page:
            write(_NEVER_BEGAN if page == _WAITING else page)


def _next_page(run: LocalRun | JobRun, state: RunState, page_dir: Path) -> str | None:
    """Returns ``None`` if a run that goes on has nothing to draw, or cannot be read just now."""
    try:
        return run.render(page_dir) if state.progress or state.has_ended else None
    except InputError as error:  # as when --fresh moves the journal, or a driver locks a job's copy
        if state.has_ended:
            raise
        warn(f"The report was not renewed this time. {error}")
        return None


def _reloading(page: str) -> str:
    """Adds the script to a page, and lets the page's security policy allow that script alone."""
    digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    notice = f"<p>This page renews itself until the run ends. It is from {time.strftime('%X')}.</p>"
    page = page.replace(
        "default-src 'none';", f"default-src 'none'; script-src 'sha256-{digest}';", 1
    )
    page = page.replace("<body>", f"<body>{notice}", 1)
    return page.replace("</body>", f"<script>{_SCRIPT}</script></body>", 1)
