"""The summary that closes a run, and that ``paropt show`` prints."""

from __future__ import annotations

from collections.abc import Sequence

from paropt.display.advice import cautions, next_step
from paropt.display.causes import causes
from paropt.display.clock import running_time
from paropt.result import Result
from paropt.result.point_table import point_table
from paropt.text.formatting import counted, duration, listed, number, one_line, plain

_MOST_VARIABLES = 30


def summary(result: Result) -> str:
    """Plain text that is safe for a terminal, with no line end after it."""
    advice = [f"Warning: {text}" for text in cautions(result)] + [next_step(result)]
    paragraphs: list[Sequence[str | None]] = [
        [f"Status: {result.status}. {plain(result.message)}"],
        _best(result),
        [_effort(result), _failures(result), repeated_by(result)],
        advice,
    ]
    return "\n\n".join(filter(None, ("\n".join(filter(None, lines)) for lines in paragraphs)))


def repeated_by(result: Result) -> str:
    solver = one_line(result.solver)
    return f"Solver {solver}, seed {result.seed} and width {result.width} repeat this run."


def best_outputs(result: Result) -> dict[str, float]:
    """The named outputs at the best point."""
    history = result.history
    if not (result.params and history.outputs):
        return {}
    index = (history.fun == result.fun).argmax()
    return {name: float(column[index]) for name, column in history.outputs.items()}


def _best(result: Result) -> list[str]:
    if not result.params:
        return ["No evaluation has succeeded."]
    lines = [
        f"Best value: {number(result.fun)}{' (maximized)' if result.maximize else ''}",
        point_table(result.space, result.x, _MOST_VARIABLES).as_text("  "),
    ]
    outputs = [f"{one_line(name, 60)} = {number(v, 6)}" for name, v in best_outputs(result).items()]
    if outputs[1:]:
        lines.append(f"Outputs there: {listed(outputs, 10)}")
    if result.minima[1:]:
        values = listed(
            [number(m.fun, 6) + " (cut short)" * (not m.converged) for m in result.minima]
        )
        kind = "maxima" if result.maximize else "minima"
        lines.append(f"{len(result.minima):,} distinct {kind}: {values}")
    return lines


def _effort(result: Result) -> str:
    gradients = f" and {counted(result.njev, 'gradient')}" if result.njev else ""
    return (
        f"{counted(result.nfev, 'evaluation')}{gradients} in {counted(result.rounds, 'round')} and "
        f"{duration(running_time(result.history))}; workers {result.utilization:.0%} busy."
    )


def _failures(result: Result) -> str | None:
    if not result.failures:
        return None
    commonest, *others = causes(result.history)
    which = f"The commonest cause, {len(commonest.indices):,} of them" if others else "The cause"
    return f"{result.failures:,} failed. {which}: {one_line(commonest.headline)}"
