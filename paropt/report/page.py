"""Puts the report's sections together, under a heading with the run's outcome."""

from __future__ import annotations

import warnings
from importlib import resources
from pathlib import Path

from paropt._version import __version__
from paropt.display.advice import next_step, repeated_by
from paropt.display.margins import Margins, limits_count, limits_states, margins_of
from paropt.display.standard_errors import with_error
from paropt.errors import ParoptWarning, warn
from paropt.journal.load import load
from paropt.report.answer import best_point, cases, front, limits, minima, recommended_point
from paropt.report.charts import Dots, drawing
from paropt.report.fit import fit
from paropt.report.influence import estimate, influence_section
from paropt.report.markup import Html, escaped, joined, note, section, tag
from paropt.report.progress import failures, progress, single_runs, timeline
from paropt.report.scatter import against_outputs, against_variables
from paropt.result import Result
from paropt.text.formatting import counted, duration, number

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(run_dir: Path, page_dir: Path) -> str:
    """The page of a stored run. Its links to kept folders lead from ``page_dir``."""
    result, damage = _load(run_dir)
    title, margins = result.name or run_dir.resolve().name, margins_of(result)
    parts = [_heading(title, result, margins, damage)]
    with drawing():
        if result.params:
            parts += _findings(Dots(result), margins, run_dir, page_dir)
        if result.nfev:
            text = "Blue is time spent evaluating, and a cross is a failure."
            parts.append(section("Workers", note(text), timeline(result.history.timings)))
    parts += [failures(result, run_dir, page_dir), tag("footer", f"paropt {__version__}")]
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    body = joined(parts, "\n")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escaped(title)}: paropt report</title><style>{style}</style></head>\n"
        f"<body>{body}</body></html>\n"
    )


def _load(run_dir: Path) -> tuple[Result, list[str]]:
    """Loads the run, and collects the warnings about a damaged journal for the page."""
    with warnings.catch_warnings(record=True, action="always", category=ParoptWarning) as caught:
        result = load(run_dir)
    damage = [str(warning.message) for warning in caught or ()]
    for message in damage:
        warn(message)
    return result, damage


def _findings(dots: Dots, margins: list[Margins], run_dir: Path, page_dir: Path) -> list[Html]:
    """The sections for a noisy run, for a front, or else for a single best point."""
    result = dots.result
    if result.means is not None:
        return [
            front(dots, run_dir, page_dir) if len(result.history.front) else fit(dots),
            recommended_point(result, result.means, run_dir, page_dir),
            cases(result),
            single_runs(dots),
            against_outputs(dots, margins),
            against_variables(dots, []),
        ]
    if result.goal.is_front and result.feasible:
        answer = [front(dots, run_dir, page_dir), limits(result, margins), progress(dots)]
        return [*answer, against_outputs(dots, margins), against_variables(dots, [])]
    influence = estimate(dots, margins)
    ranked = [influence.columns[row] for row in influence.order] if influence else []
    return [
        fit(dots),
        best_point(dots, run_dir, page_dir),
        cases(result),
        limits(result, margins),
        progress(dots),
        against_outputs(dots, margins),
        influence_section(dots, influence),
        against_variables(dots, ranked),
        minima(dots),
    ]


def _heading(title: str, result: Result, margins: list[Margins], damage: list[str]) -> Html:
    figures = [_outcome(result)]
    if result.means is not None:
        figures.append(("confirming runs", f"{result.replicates:,}"))
    elif margins and not result.goal.is_front:
        figures.append((f"of {limits_count(margins)}", limits_states(margins)))
    figures += [
        ("evaluations", f"{result.nfev:,}"),
        ("points failed" if result.goal.cases else "failed", f"{result.failures:,}"),
        ("rounds", f"{result.rounds:,}"),
        ("running time", duration(result.history.running_time)),
        ("workers busy", f"{result.utilization:.0%}"),
    ]
    return tag(
        "header",
        tag("h1", title, " ", tag("span", result.status.value, style=f"tag {result.status}")),
        tag("p", tag("code", result.command or "")),
        note(result.message, next_step(result), repeated_by(result)),
        tag("dl", *(tag("div", tag("dt", name), tag("dd", text)) for name, text in figures)),
        *(tag("p", text, style="caution") for text in damage + result.warnings),
    )


def _outcome(result: Result) -> tuple[str, str]:
    """The label and the text of the heading's first figure."""
    name = result.goal.titles(result.outputs)[0]
    if result.means is not None and not len(result.history.front):
        return f"mean {name}", with_error(result.fun, result.fun_stderr)
    if not (result.feasible or result.means):
        return f"best {name}", "none feasible" if result.params else "none"
    if result.goal.is_front:
        return "front", counted(len(result.history.front), "point")
    return f"{'highest' if result.maximize else 'best'} {name}", number(result.fun, 8)
