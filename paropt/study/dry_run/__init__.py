"""``paropt check``: evaluates a study's start and a few points more, and tells what happened.

``trials`` evaluates on real workers, ``account`` words what one point did, and ``probes`` picks
the further points and says what they show.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable

from paropt.errors import RunError, warn
from paropt.simulation import Command
from paropt.study.dry_run import account, probes
from paropt.study.dry_run.trials import Bench
from paropt.study.study_file import StudyFile


def dry_run(study: StudyFile, say: Callable[[str], None], keep: bool, start_only: bool) -> None:
    """Raises ``RunError`` if the study cannot run as it is. A failed point's folder is kept."""
    with study.opened() as arguments, Bench(arguments) as bench:
        objective, goal = bench.request.objective, bench.request.goal
        command = objective if isinstance(objective, Command) else None
        for warning in command.encoding_warnings() if command else ():
            warn(warning)
        say("\n".join([*account.point(bench.request.space, bench.start), *account.data(goal)]))
        start = bench.evaluate_start()
        folders = [folder for _, folder, _ in start.runs(goal.cases) if folder]
        repeats = [text for f in folders for text in command.repeat_warnings(f)] if command else []
        for line in account.evaluations(command, goal, start):
            say(line)
        for warning in dict.fromkeys(repeats):
            warn(warning)
        if start.error is not None:
            bench.keep(start)
            raise RunError(f"The evaluation failed.\n{start.error}")
        say("\n".join(account.outcome(goal, start)))
        try:
            if not start_only:
                probes.probe(bench, start, say)
            say("\nThe study can run.")
        finally:
            if keep and start.folder is not None:
                kept = shutil.move(start.folder, tempfile.mkdtemp(prefix="paropt-kept-"))
                say(f"The start's folder is kept in {kept}")
