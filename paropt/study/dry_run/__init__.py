"""Implements ``paropt check``, which evaluates a study's start and a few more points.

``trials`` evaluates points on real workers, and ``describe`` shows what happened at the start.
``probes`` chooses the further points, and says what they reveal.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable

from paropt.errors import RunError, warn
from paropt.simulation import Command
from paropt.study.dry_run import describe, probes
from paropt.study.dry_run.trials import TrialRunner
from paropt.study.study_file import StudyFile


def dry_run(study: StudyFile, say: Callable[[str], None], keep: bool, start_only: bool) -> None:
    """Tries the study, and passes its report to ``say``.

    Raises ``RunError`` if the study cannot run as it is. The folder of a failed point is always
    kept, and with ``keep`` so is the folder of the start.
    """
    with study.opened() as arguments, TrialRunner(arguments) as runner:
        objective, goal = runner.request.objective, runner.request.goal
        command = objective if isinstance(objective, Command) else None
        for warning in command.encoding_warnings() if command else ():
            warn(warning)
        say("\n".join([*describe.point(runner.request.space, runner.start), *describe.data(goal)]))
        start = runner.evaluate_start()
        folders = [folder for _, folder, _ in start.runs(goal.cases) if folder]
        repeats = [text for f in folders for text in command.repeat_warnings(f)] if command else []
        for line in describe.evaluations(command, goal, start):
            say(line)
        for warning in dict.fromkeys(repeats):
            warn(warning)
        if start.error is not None:
            runner.keep(start)
            raise RunError(f"The evaluation failed.\n{start.error}")
        say("\n".join(describe.outcome(goal, start)))
        try:
            if not start_only:
                probes.probe(runner, start, say)
            say("\nThe study can run.")
        finally:
            if keep and start.folder is not None:
                kept = shutil.move(start.folder, tempfile.mkdtemp(prefix="paropt-kept-"))
                say(f"The start's folder is kept in {kept}")
