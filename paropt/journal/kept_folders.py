"""Keeps the working folders of the best point and of failed points."""

from __future__ import annotations

import math
import shutil
import tempfile
from pathlib import Path

from paropt.errors import warn
from paropt.evaluation import Detail

FAILED_CAP = 20


class Folders:
    """With no run folder, only failed points (or all, if asked) are kept, in a temporary one."""

    def __init__(self, run_dir: Path | None, keep_all: bool) -> None:
        self._home, self._has_run_dir, self._keep_all = run_dir, run_dir is not None, keep_all
        self._failed = len(list(run_dir.glob("failed/*"))) if run_dir else 0

    @property
    def wants_failed(self) -> bool:
        return self._keep_all or self._failed < FAILED_CAP

    def wants_below(self, best_value: float) -> float:
        return math.inf if self._keep_all else best_value if self._has_run_dir else -math.inf

    def failed(self, id: int, detail: Detail) -> None:
        """Adds the folder's new place to the error text."""
        if self.wants_failed and (place := self._move(detail, f"failed/{id}")):
            self._failed += 1
            detail.error = f"{detail.error}\nIts folder is kept in {place}"
        discard(detail)

    def succeeded(self, id: int, detail: Detail, is_best: bool) -> None:
        if is_best and self._has_run_dir:
            self._move(detail, "best", copy=self._keep_all)
        if self._keep_all:
            self._move(detail, f"points/{id}")
        discard(detail)

    def _move(self, detail: Detail, name: str, copy: bool = False) -> Path | None:
        assert detail.folder is not None
        try:
            self._home = self._home or Path(tempfile.mkdtemp(prefix="paropt-kept-"))
            place = self._home / name
            incoming = place.with_name(f".{place.name}.incoming")  # never half a folder in place
            place.parent.mkdir(exist_ok=True)
            shutil.rmtree(incoming, ignore_errors=True)
            if copy:
                shutil.copytree(detail.folder, incoming, symlinks=True)
            else:
                shutil.move(detail.folder, incoming)
            shutil.rmtree(place, ignore_errors=True)
            return incoming.rename(place)
        except OSError as error:
            warn(f"The folder {name} could not be kept: {error}. The run goes on.")
            return None


def discard(detail: Detail) -> None:
    if detail.folder is not None:
        shutil.rmtree(detail.folder, ignore_errors=True)
        detail.folder = None
