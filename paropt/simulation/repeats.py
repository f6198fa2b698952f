"""Finds an output that several steps of a command write, of which only the last would be read.

This is for ``paropt check``. After each step, the worker copies what that step has added to the
outputs' files. The driver then tries to read each output from each step's copies.
"""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from paropt.errors import EvaluationError
from paropt.simulation.output import Output
from paropt.simulation.outputs.reading import read
from paropt.simulation.outputs.scan import STDOUT

_BY_STEP = "paropt.steps"
# A file of more bytes is not copied, since it would have to be held in memory.
_LARGEST = 2**26


class StepCopies:
    """Copies what each step appends to a file, or all of a file that it writes afresh."""

    def __init__(self, folder: Path, outputs: Mapping[str, Output]) -> None:
        self._folder = folder
        self._seen = {str(each.file or STDOUT): (0, b"") for each in outputs.values()}

    def take(self, step: int) -> None:
        """Copies what has changed since the previous step into a subfolder for this step."""
        for name, (written, before) in self._seen.items():
            with contextlib.suppress(OSError):
                status = (self._folder / name).stat()
                if status.st_size > _LARGEST:
                    continue
                now = (self._folder / name).read_bytes()
                is_appended = now.startswith(before) and (name == STDOUT or now != before)
                if is_appended or (status.st_mtime_ns, now) != (written, before):
                    copy = self._folder / _BY_STEP / str(step) / name
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    copy.write_bytes(now[len(before) :] if is_appended else now)
                self._seen[name] = status.st_mtime_ns, now


def repeated(
    folder: Path, outputs: Mapping[str, Output], programs: Sequence[str]
) -> Iterator[tuple[str, list[int]]]:
    """Yields each output that several steps wrote, with their numbers, and removes the copies."""
    for name, output in outputs.items():
        steps = []
        for step in range(len(programs)):
            with contextlib.suppress(EvaluationError, OSError):
                read(output, folder / _BY_STEP / str(step))
                steps.append(step)
        if not (output.after or output.regex or output.json or output.table):
            # Without a label any number would do, so only steps of the same program are compared.
            steps = [step for step in steps if programs[step] == programs[steps[-1]]]
        if steps[1:]:
            yield name, [step + 1 for step in steps]
    shutil.rmtree(folder / _BY_STEP, ignore_errors=True)
