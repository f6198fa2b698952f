"""The summary that ends a run, and that ``paropt show`` prints."""

from __future__ import annotations

from collections.abc import Sequence

from paropt.display.advice import next_step, repeated_by
from paropt.display.margins import limits_count, limits_states, limits_table, margins_of
from paropt.display.standard_errors import (
    FRONT_NOTE,
    correlation_table,
    fit_notes,
    means_caption,
    means_table,
)
from paropt.display.wording import (
    case_table,
    evenly,
    front_table,
    minima_text,
    origin,
    other_outputs,
    output_in_full,
)
from paropt.result import Result
from paropt.result.failures import causes
from paropt.text.formatting import LONGEST_NAME, counted, duration, listed, number, one_line, plain

# These keep the summary to a screen or two. `--json` has everything.
_MOST_VARIABLES, _MOST_LIMITS, _MOST_OUTPUTS, _MOST_CORRELATED = 30, 20, 10, 8
_FRONT_ROWS, _FRONT_VARIABLES = 20, 6
_MOST_CASES, _CASE_OUTPUTS = 12, 4
_INDENT = "  "

Paragraph = Sequence[str | None]
"""The lines of a paragraph. Empty lines and ``None`` are left out, and so is an empty paragraph."""


def summary(result: Result) -> str:
    """The summary as plain text that is safe for a terminal, with no line end after it."""
    title = ": ".join(one_line(text) for text in (result.name, result.command) if text)
    paragraphs: list[Paragraph] = [
        [title, f"Status: {result.status}. {plain(result.message)}"],
        *_findings(result),
        [_effort(result), _failures(result), repeated_by(result)],
        [*(f"Warning: {text}" for text in result.warnings), next_step(result)],
    ]
    return "\n\n".join(filter(None, ("\n".join(filter(None, lines)) for lines in paragraphs)))


def _findings(result: Result) -> list[Paragraph]:
    """The paragraphs on the answer: a noisy run's means, a front, or else the best point."""
    if not result.params:
        return [["No evaluation has succeeded."]]
    if result.means is not None:
        table = means_table(result, result.means, _MOST_LIMITS + _MOST_OUTPUTS)
        return [
            [*_front(result), FRONT_NOTE] if len(result.history.front) else [],
            ["Recommended point:", result.variables_table(_MOST_VARIABLES).as_text(_INDENT)],
            [f"{means_caption(result)}:", table.as_text(_INDENT)],
            _cases(result),
            fit_notes(result),
        ]
    if result.goal.is_front and result.feasible:
        return [_front(result), _limits(result, "At the front's first point: ")]
    correlated = correlation_table(result, _MOST_CORRELATED)
    return [
        _best(result),
        _cases(result),
        _limits(result),
        [*fit_notes(result), correlated.as_text(_INDENT) if correlated else None],
    ]


def _best(result: Result) -> Paragraph:
    name, value = result.goal.titles(result.outputs)[0], number(result.fun)
    heading = f"Best {name}: {value}{' (maximized)' if result.maximize else ''}"
    if result.goal.cases and not result.goal.least_squares:
        [output, *_] = result.goal.optimized(result.outputs)
        if output in result.goal.formulas.written and (case := origin(result, output).of(0)[0]):
            heading += f", in the case {one_line(case, LONGEST_NAME)}"
    if not result.feasible:
        heading = f"No point is feasible. The least violating one, with {name} {value}:"
    table = result.variables_table(_MOST_VARIABLES)
    return [heading, table.as_text(_INDENT), _outputs(result), minima_text(result)]


def _cases(result: Result) -> Paragraph:
    if not result.goal.cases:
        return []
    table = case_table(result.goal, result.outputs, _MOST_CASES, _CASE_OUTPUTS)
    return [f"{counted(len(result.goal.cases), 'case')}:", table.as_text(_INDENT)]


def _outputs(result: Result) -> str | None:
    """The line with the best point's other outputs. The limited ones have a table of their own."""
    outputs = {n: v for n, v in other_outputs(result).items() if n not in result.goal.limits}
    if result.goal.is_front:
        outputs = {str(name): result.outputs[str(name)] for name in result.goal.names[1:]} | outputs
    errors = {name: e for name, e in result.outputs_stderr.items() if isinstance(e, float)}
    texts = [
        f"{one_line(name, LONGEST_NAME)} = {output_in_full(value)}"
        + (f" +/- {number(errors[name], 3)}" if name in errors else "")
        for name, value in outputs.items()
    ]
    return f"Outputs there: {listed(texts, _MOST_OUTPUTS)}" if texts else None


def _limits(result: Result, where: str = "") -> Paragraph:
    found = margins_of(result)
    if not found:
        return []
    return [
        f"{where}{limits_count(found)}, {limits_states(found)}:",
        limits_table(found, _MOST_LIMITS).as_text(_INDENT),
    ]


def _front(result: Result) -> Paragraph:
    front, count = result.history.front, len(result.variables)
    shown = evenly(front, _FRONT_ROWS)
    parts = [f"{len(shown)} points from end to end"] * (len(shown) < len(front))
    parts += [f"{_FRONT_VARIABLES} of {count:,} variables"] * (count > _FRONT_VARIABLES)
    return [
        f"Front of {counted(len(front), 'point')} that no other beats:",
        front_table(result, shown, _FRONT_VARIABLES).as_text(_INDENT),
        f"These are {' and '.join(parts)}. --json and the export have them all." if parts else None,
    ]


def _effort(result: Result) -> str:
    gradients = f" and {counted(result.njev, 'gradient')}" if result.njev else ""
    points = f" of {counted(len(result.history), 'point')}" if result.goal.cases else ""
    return (
        f"{counted(result.nfev, 'evaluation')}{points}{gradients} in "
        f"{counted(result.rounds, 'round')} and "
        f"{duration(result.history.running_time)}; workers {result.utilization:.0%} busy."
    )


def _failures(result: Result) -> str | None:
    if not result.failures:
        return None
    commonest, *others = causes(result.history)
    which = f"The commonest cause, {len(commonest.indices):,} of them" if others else "The cause"
    count = counted(result.failures, "point") if result.goal.cases else f"{result.failures:,}"
    return f"{count} failed. {which}: {one_line(commonest.headline)}"
