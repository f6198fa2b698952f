"""``paropt.load``, which reads a stored run as a ``Result``."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from paropt.errors import InputError
from paropt.journal.reader import read
from paropt.journal.records import FILE_NAME
from paropt.journal.run_folder import is_live
from paropt.result import Result, Standing, Status
from paropt.solvers.recommendation import recommendation


def load(run_dir: str | os.PathLike[str]) -> Result:
    """Returns the run in a folder, finished or not. It needs no objective and executes nothing."""
    folder = Path(run_dir).expanduser()
    if folder.name == FILE_NAME and not folder.is_dir():
        folder = folder.parent
    live, stored = is_live(folder), read(folder / FILE_NAME)
    if stored is None:
        # The user may have named the folder of all runs, a study's folder, or a study file.
        places = [*folder.glob("*"), *folder.glob("runs/*"), folder.parent / "runs" / folder.stem]
        near = sorted(place for place in places if os.path.isfile(place / FILE_NAME))
        hint = f"Did you mean {near[0]}?" if near else "Name the run_dir of a run that has started."
        raise InputError(
            f"There is no run in {folder}: its {FILE_NAME} is missing or empty. {hint}"
        )
    setting, standing = stored.header.setting, stored.end
    if standing is None:
        rounds = -(-len(stored.ledger) // setting.width)  # Only an end stores the true count.
        status, message = (
            (Status.RUNNING, "The run is going on.")
            if live
            else (Status.INTERRUPTED, "The run has not ended. Run it again to resume.")
        )
        repeatable = stored.leg.is_repeatable and not stored.is_outdated
        standing = Standing(status, message, 0, rounds, stored.utilization(), (), repeatable)
    found = recommendation(stored.ledger, stored.leg.confirmed(stored.ledger))
    return setting.result(stored.ledger, replace(standing, recommendation=found))
