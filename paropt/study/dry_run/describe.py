"""Writes the sections of ``paropt check`` that describe one evaluated point.

Each public function yields the lines of a section: the point, the measured data, what each
evaluation wrote, ran and read, and how the goal judges the outcome.
"""

from __future__ import annotations

import contextlib
import itertools
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from paropt.display.wording import case_table
from paropt.errors import EvaluationError, InputError
from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.journal.kept_folders import MANIFEST
from paropt.protocol import Array
from paropt.result.failures import headline_of
from paropt.simulation import Command, Output
from paropt.simulation.failure import command_line
from paropt.simulation.outputs.reading import read
from paropt.simulation.outputs.scan import STDERR, STDOUT, last_lines
from paropt.simulation.process import COMMAND
from paropt.space import Space
from paropt.study.dry_run.trials import Trial
from paropt.text.decoding import read_text
from paropt.text.formatting import counted, duration, listed, number, one_line

# A section shows at most this many lines.
_MOST_LINES = 100
_MOST_ELEMENTS = 6
# The files of this many cases are shown. Each further case gets one line.
_MOST_IN_FULL = 10


def point(space: Space, x: Array) -> Iterator[str]:
    labels = space.labels(x)
    lines = (
        f"{name} = {labels[name]!r}  ({'fixed' if kind.low == kind.high else kind.range_text()})"
        for name, kind in space.variables.items()
    )
    yield "Point"
    yield from _indented(lines)


def data(goal: Goal) -> Iterator[str]:
    for fit in goal.fits[:_MOST_LINES]:
        gaps = len(fit.kept) - int(fit.kept.sum())
        yield f"\nData for {one_line(fit.output)}"
        yield f"  {one_line(fit.source)}: {_shown(fit.measured[fit.kept])}"
        if fit.abscissae is not None:
            header = f", from {one_line(fit.headers[0])!r}" if fit.headers[0] else ""
            yield f"  at {one_line(str(fit.at))}{header}: {_shown(fit.abscissae[fit.kept])}"
        if fit.sigma is not None:
            sigma = fit.sigma if isinstance(fit.sigma, float) else fit.sigma[fit.kept]
            yield f"  sigma: {_shown(sigma)}"
        if gaps:
            yield f"  {counted(gaps, 'row')} with an empty cell left out"
    if rest := goal.fits[_MOST_LINES:]:
        yield f"\nAnd data for {listed([one_line(fit.output) for fit in rest])}"


def evaluations(command: Command | None, goal: Goal, trial: Trial) -> Iterator[str]:
    """Describes each case's evaluation.

    A Python objective has a folder if it calls a ``Command``.
    """
    first_failed = next((case for case in goal.cases.names if case in trial.case_errors), None)
    for index, (case, folder, error) in enumerate(trial.runs(goal.cases)):
        is_in_full = folder is not None and (index < _MOST_IN_FULL or case == first_failed)
        if case is not None:
            fields = goal.cases.fields[index].items()
            given = [f"{name} = {value!r}" for name, value in fields if value != case]
            failure = f"  FAILED: {headline_of(error)[0]}" if error else ""
            line = f"Case {case}: {listed(given, 10)}".removesuffix(": ") + failure
            yield "\n" * (is_in_full or index in (0, _MOST_IN_FULL)) + one_line(line, 400)
        if folder is not None and is_in_full:
            # The logs are shown for the first case only, and not if an error will quote them.
            shows_logs = trial.error is None and not index
            lines = "\n".join(_simulation(command, folder, error is None, shows_logs))
            yield lines if case is None else textwrap.indent(lines.removeprefix("\n"), "  ")


def _simulation(
    command: Command | None, folder: Path, has_run_through: bool, shows_logs: bool
) -> Iterator[str]:
    if command is not None:
        yield from _filled_templates(command, folder)
    if ran := command_line(folder):
        yield "\n  ".join(["\nRan", *ran])
    if ran and shows_logs:
        yield from _logs_and_files(folder)
    if command is not None and has_run_through and (lines := list(_outputs_read(command, folder))):
        yield "\n".join(["\nRead", *lines])


def _filled_templates(command: Command, folder: Path) -> Iterator[str]:
    for name, template in command.templates.items():
        with contextlib.suppress(InputError):  # the attempt failed before it was written
            lines = dict(enumerate(read_text(folder / name).split("\n"), 1))
            filled = sorted({field.line for field in template.fields} & lines.keys())
            yield f"\nWrote {name}"
            yield from _indented(f"{line:>4}: {lines[line]}" for line in filled)


def _logs_and_files(folder: Path) -> Iterator[str]:
    for title, name in (("Standard output", STDOUT), ("Standard error", STDERR)):
        if end := last_lines(folder / name, 10):
            yield "\n  ".join([f"\n{title} ends with", *end])
    names = sorted({path.name for path in folder.iterdir()} - {COMMAND, STDOUT, STDERR, MANIFEST})
    if names:
        yield f"\nThe folder holds\n  {listed(names, 30)}"


def _outputs_read(command: Command, folder: Path) -> Iterator[str]:
    last = {} if command.postprocess else {"the last number": Output()}
    for name, output in itertools.islice((command.outputs or last).items(), _MOST_LINES):
        with contextlib.suppress(EvaluationError):  # a long log has been shortened since
            value, place = read(output, folder)
            first, *rows = place.split("\n")
            yield f"  {name} = {_shown(value)}  from {output.file or 'standard output'}: {first}"
            yield from (f"      {row}" for row in rows)


def outcome(goal: Goal, trial: Trial) -> Iterator[str]:
    outputs, texts, cases = trial.outputs, goal.formulas.written, goal.cases
    if cases:
        yield "\nOutputs by case"
        yield case_table(goal, outputs, len(cases), _MOST_ELEMENTS).as_text("  ")
    if texts:
        yield "\nFormulas"
        yield from _indented(f"{n} = {_shown(outputs[n])}  from {texts[n]}" for n in texts)
    if goal.limits:
        yield "\nLimits"
        yield from _indented(_limit(goal, name, outputs) for name in goal.limits)
        if goal.limits_verdict(outputs)[0]:
            yield "  The start need not be feasible: the run looks for points that are."
    yield "\nResult"
    wholes = cases.without_parts(outputs, outputs)
    yield from _indented(f"{n} = {_shown(outputs[n])}" for n in wholes if n not in texts)
    yield from _indented(_objectives(goal, trial))
    yield f"  The {'slowest case' if cases else 'evaluation'} took {duration(trial.seconds)}."


def _limit(goal: Goal, name: str, outputs: Outputs) -> str:
    limit, value = goal.limits[name], outputs[name]
    values, (lower, upper) = np.atleast_1d(value), limit.edges
    broken = int(np.count_nonzero((values < lower) | (values > upper)))
    shown, verdict = _shown(value), "broken" if broken else "holds"
    if len(values) > 1:
        shown = f"{number(values.min(), 6)} to {number(values.max(), 6)}"
        verdict += f" by {broken:,} of" if broken else " for all"
        verdict += f" {len(values):,} elements"
    if broken and not limit.equal.ndim:
        parts = zip(goal.cases.names, map(outputs.get, goal.cases.of_each(name)), strict=True)
        breaking = [case for case, part in parts if part is not None and limit.violation(part)]
        verdict += f", in {listed(breaking)}" * bool(breaking)
    return f"{name} = {shown}  (limit {limit}): {verdict}"


def _objectives(goal: Goal, trial: Trial) -> Iterator[str]:
    if goal.least_squares:
        residuals = counted(len(goal.residuals(trial.outputs)), "residual")
        title = f"{goal.loss.name} loss" if goal.loss.is_robust else "sum of squares"
        yield f"The {title} to minimize is {trial.value!r}, of {residuals}"
        return
    for name, sign in zip(goal.names, goal.signs, strict=True):
        value = trial.outputs.get(name or "", trial.value)
        subject = f"The value to {'maximize' if sign < 0 else 'minimize'} is {value!r}"
        yield f"{subject} ({name})" if name else subject


def _shown(value: Any) -> str:
    """Writes a number in full, or the ends of a vector with its length."""
    if np.ndim(value) == 0:
        return repr(float(value))
    half = _MOST_ELEMENTS // 2
    ends = value if len(value) <= _MOST_ELEMENTS else [*value[:half], None, *value[-half:]]
    items = ", ".join("..." if item is None else number(item, 6) for item in ends)
    return f"[{items}] ({counted(len(value), 'value')})"


def _indented(lines: Iterable[str]) -> Iterator[str]:
    lines = iter(lines)
    yield from (f"  {one_line(line)}" for line in itertools.islice(lines, _MOST_LINES))
    if rest := sum(1 for _ in lines):
        yield f"  and {rest:,} more"
