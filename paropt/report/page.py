"""Puts the report's sections together. All of the user's text is escaped on its way in."""

from __future__ import annotations

import html
import itertools
import warnings
from importlib import resources
from pathlib import Path

from paropt._version import __version__
from paropt.display.advice import cautions, next_step, repeated_by
from paropt.display.course import running_time
from paropt.display.wording import output_in_full
from paropt.errors import ParoptWarning, warn
from paropt.journal.load import load
from paropt.report.canvas import drawing
from paropt.report.failures import failures, folder_link
from paropt.report.timeline import timeline
from paropt.report.values import ValueCharts
from paropt.result import Result
from paropt.result.point_table import point_table
from paropt.text.formatting import counted, duration, number, one_line
from paropt.text.tables import Table

_MOST_CHARTS, _MOST_ROWS, _MOST_MINIMA, _MOST_COLUMNS = 48, 5000, 100, 30
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(run_dir: Path, page_dir: Path) -> str:
    """The page of a stored run. Its links to kept folders lead from ``page_dir``."""
    result, damage = _load(run_dir)
    title = _text(run_dir.resolve().name)
    parts = [_heading(title, result, damage)]
    with drawing():
        if result.params:
            charts = ValueCharts(result)
            parts += [_convergence(result, charts), _variables(result, charts)]
            parts += [_best_point(result, run_dir, page_dir), _minima(result)]
        if result.nfev:
            note = "Blue is time spent evaluating, and a cross is a failure."
            parts.append(_section("Workers", timeline(result.history), note))
    failed = failures(result, run_dir, page_dir) or "<p>No evaluation failed.</p>"
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}: paropt report</title><style>{style}</style></head>\n<body>"
        f"{''.join(parts)}{_section('Failures', failed)}"
        f"<footer>paropt {__version__}</footer></body></html>\n"
    )


def _load(run_dir: Path) -> tuple[Result, list[str]]:
    """With what the reader said of a damaged journal, which belongs on the page too."""
    with warnings.catch_warnings(record=True, action="always", category=ParoptWarning) as caught:
        result = load(run_dir)
    damage = [str(warning.message) for warning in caught or ()]
    for message in damage:
        warn(message)
    return result, damage


def _heading(title: str, result: Result, damage: list[str]) -> str:
    figures = {
        "highest value" if result.maximize else "best value": (
            number(result.fun, 8) if result.params else "none"
        ),
        "evaluations": f"{result.nfev:,}",
        "failed": f"{result.failures:,}",
        "rounds": f"{result.rounds:,}",
        "running time": duration(running_time(result.history)),
        "workers busy": f"{result.utilization:.0%}",
    }
    cards = "".join(f"<div><dt>{name}</dt><dd>{text}</dd></div>" for name, text in figures.items())
    sentences = " ".join(filter(None, (result.message, repeated_by(result), next_step(result))))
    notes = "".join(f'<p class="caution">{_text(text)}</p>' for text in damage + cautions(result))
    return (
        f'<header><h1>{title} <span class="tag {result.status}">{result.status}</span></h1>'
        f"<p>{_text(sentences)}</p><dl>{cards}</dl>{notes}</header>\n"
    )


def _convergence(result: Result, charts: ValueCharts) -> str:
    note = "The line is the best value so far, and each dot an evaluation."
    if result.failures:
        note += " Red marks along the top are failures."
    if len(charts.sample) < result.nfev:
        note += f" The dots are {len(charts.sample):,} of them: the best, and a random sample."
    body = f'<div class="wide">{charts.by_evaluation()}{charts.by_time()}</div>'
    return _section("Convergence", body, note)


def _variables(result: Result, charts: ValueCharts) -> str:
    names = list(result.variables)
    free = [i for i, kind in enumerate(result.variables.values()) if kind.low < kind.high]
    if not free:
        return ""
    note, shown = "The diamond is the best point. Dotted lines are bounds.", free[:_MOST_CHARTS]
    if len(shown) < len(free):
        note += f" These are the first {len(shown)} of {counted(len(free), 'free variable')}."
    figures = "".join(
        f"<figure><figcaption>{_text(names[i], 60)}</figcaption>{image}</figure>"
        for i, image in zip(shown, charts.by_variable(shown), strict=True)
    )
    return _section("Value against each variable", f'<div class="narrow">{figures}</div>', note)


def _best_point(result: Result, run_dir: Path, page_dir: Path) -> str:
    tables = [point_table(result.space, result.x, _MOST_ROWS)]
    if outputs := [(name, output_in_full(value)) for name, value in result.outputs.items()]:
        tables.append(Table(outputs, ("output", "value")))
    folders = [run_dir / name for name in ("best", "points") if (run_dir / name).is_dir()]
    links = ", ".join(folder_link(folder, page_dir) for folder in folders)
    return _section("Best point", _tables(*tables), links and f"Kept folders: {links}")


def _minima(result: Result) -> str:
    variables = dict(itertools.islice(result.variables.items(), _MOST_COLUMNS))
    rows = [
        (
            number(minimum.fun),
            "yes" if minimum.converged else "no",
            *(k.text(x) for k, x in zip(variables.values(), minimum.x.tolist(), strict=False)),
        )
        for minimum in result.minima[:_MOST_MINIMA]
    ]
    header = ("value", "converged", *(one_line(name, 30) for name in variables))
    note = "The best comes first. One that has not converged is where a search was cut short."
    if len(variables) < len(result.variables):
        note += " <code>paropt show --json</code> gives every variable."
    table = Table(rows, header, len(result.minima) - len(rows))
    return _section(f"Distinct {'maxima' if result.maximize else 'minima'}", _tables(table), note)


def _tables(*tables: Table) -> str:
    return f'<div class="tables">{"".join(table.as_html() for table in tables)}</div>'


def _section(title: str, body: str, note: str = "") -> str:
    return f"<section><h2>{title}</h2>{note and f'<p>{note}</p>'}{body}</section>\n"


def _text(text: str, most: int = 2000) -> str:
    return html.escape(one_line(text, most))
