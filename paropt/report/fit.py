"""The report's section on a fit: each model over its data, the residuals and the correlations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from paropt.display.standard_errors import correlation_table, fit_notes
from paropt.display.wording import evenly, sums_of_squares
from paropt.evaluation import Outputs
from paropt.goal import Cases, Fit
from paropt.protocol import Array
from paropt.report.charts import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    TICK_STEPS,
    WIDE,
    Dots,
    as_image,
    drawable,
    label,
    new_axes,
)
from paropt.report.markup import Html, figure, joined, note, section, table, tag
from paropt.result import Result
from paropt.result.residual_checks import ResidualChecks, rms
from paropt.text.formatting import LONGEST_NAME, listed, number, one_line
from paropt.text.tables import Table

Mask = NDArray[np.bool_]
Marked = tuple[Fit, Mask]
"""A curve that has measurements, and which of its residuals are outliers."""

_MOST_FITS, _MOST_CORRELATED, _MOST_CURVES = 12, 12, 500
_MANY = 300  # with this many data or more, they are small, rasterized and without error bars
_STRETCHES = 1000  # a long curve is cut into this many parts, each drawn by its two extremes
_LOGARITHMIC = 100  # the least ratio of the abscissae's ends for a logarithmic axis
_CASE_COLOURS = (BLUE, ORANGE, "#2e9467", RED, "#7d54b8", "#1aa3b8", "#8c5a3c", "#d668b0")
"""The colours of the cases that fit worst. More colours could not be told apart."""


def fit(dots: Dots) -> Html:
    """The section on a fit, or nothing for any other goal."""
    result, history = dots.result, dots.result.history
    checks = result.residual_checks
    if checks is None:
        return Html()
    cases, has_start = result.goal.cases, np.isfinite(history.value[dots.start])
    start = history.ledger.outputs_at(history.rows[dots.start]) if has_start else None
    fits: dict[str, list[Marked]] = {}  # an output's curves in all cases share a chart
    for curve, outliers in zip(checks.curves, checks.outliers_by_curve, strict=True):
        if curve.fit is not None:
            fits.setdefault(cases.split(curve.name)[0], []).append((curve.fit, outliers))
    misfits = sums_of_squares(result.goal, result.outputs)
    worst = sorted(misfits, key=misfits.__getitem__, reverse=True)[: len(_CASE_COLOURS)]
    colours = dict(zip(sorted(worst, key=cases.index.__getitem__), _CASE_COLOURS, strict=False))
    charts = [
        _model_over_data(group, result, colours, start)
        for group in list(fits.values())[:_MOST_FITS]
    ]
    entries = [("feasible", "●", "measured"), ("best", "━", "the model")]
    entries += [("band", "█", "its 95 % confidence band")] * (result.uncertainty is not None)
    entries += [("broken", "┅", "the model at the start")] * bool(has_start)
    entries = [("start" if colours else style, sign, text) for style, sign, text in entries]
    keys = [tag("span", tag("b", sign, style=style), f" {text}") for style, sign, text in entries]
    if not fits:
        charts, keys = [_all_residuals(checks, cases, colours)], []
    if checks.outliers.any():
        keys.append(tag("span", tag("b", "○", style="failure"), " an outlier"))
    keys += [
        tag("span", Html(f'<b style="color:{colour}">■</b> '), one_line(case, LONGEST_NAME))
        for case, colour in colours.items()
    ]
    correlated = correlation_table(result, _MOST_CORRELATED)
    cut = f"These are the first {_MOST_FITS} of {len(fits)} curves." * (len(fits) > _MOST_FITS)
    grey = f"The {len(colours)} cases that fit worst are in colour, and the others' data are grey."
    return section(
        "The fit",
        note(*fit_notes(result), cut or None, grey if len(misfits) > len(colours) else None),
        tag("p", joined(keys, " "), style="legend"),
        tag("div", *charts, style="wide" if charts[1:] else "single"),
        tag(
            "div", table(_misfits(checks)), table(correlated) if correlated else "", style="tables"
        ),
    )


def _all_residuals(checks: ResidualChecks, cases: Cases, colours: Mapping[str, str]) -> Html:
    """The chart for a fit whose objective returns the residuals, so that no data are known."""
    axes, curves = new_axes(*WIDE), checks.curves
    owners = [cases.split(curve.name)[1] for curve in curves]
    own_colours = [colours.get(case, GREY) if case else BLUE for case in owners]
    shades = np.repeat(own_colours, [len(curve.rows) for curve in curves])
    places = np.arange(len(shades)) if curves[1:] else curves[0].rows
    residuals = drawable(np.concatenate([curve.residuals for curve in curves]))
    axes.axhline(0, color=INK, linewidth=0.8)
    _points(axes, places, residuals, shades, checks.outliers)
    label(axes, "element", "residual")
    return as_image(axes, "The residuals at the best point")


def _model_over_data(
    marked: list[Marked], result: Result, colours: Mapping[str, str], start: Outputs | None
) -> Html:
    """The chart of one output over its data, with the residuals below it.

    ``marked`` has a fit for each case. Fits without abscissae are drawn side by side. ``start`` has
    the outputs at the start, unless that evaluation failed.
    """
    fits, outliers = [each for each, _ in marked], np.concatenate([own for _, own in marked])
    cases, best = result.goal.cases, result.outputs
    first, own_cases = fits[0], [cases.split(each.output)[1] for each in fits]
    shifts = np.cumsum([0, *(len(each.kept) * (each.at is None) for each in fits[:-1])])
    x = np.concatenate([_abscissae(each) + shift for each, shift in zip(fits, shifts, strict=True)])
    measured = drawable(np.concatenate([each.measured[each.kept] for each in fits]))
    own_colours = [colours.get(case, GREY) if case else BLUE for case in own_cases]
    shades = np.repeat(own_colours, [int(each.kept.sum()) for each in fits])
    above = new_axes(WIDE[0], 3.9, bottom=1.55)
    box = above.get_position()
    below = above.figure.add_axes((box.x0, 0.13, box.width, 0.23), sharex=above)
    if x.min() > 0 and x.max() > _LOGARITHMIC * x.min() and np.median(x) < x.max() / 10:
        above.set_xscale("log")
    else:
        above.locator_params(axis="x", nbins=6, steps=TICK_STEPS)
    sigma = drawable(np.concatenate([each.sigmas for each in fits]))
    if first.sigma is not None and len(x) < _MANY:
        above.vlines(x, measured - sigma, measured + sigma, list(shades), linewidth=0.7, alpha=0.5)
    _points(above, x, measured, shades, outliers)
    curves = [c for c in zip(fits, shifts, own_cases, own_colours, strict=True) if c[3] != GREY]
    for each, shift, case, colour in curves:
        places, values = model_curve(each, best)
        marker = "_" if len(places) == 1 else ""
        look: Any = {"color": colour if case else ORANGE, "linewidth": 1.2 if case else 1.8}
        above.plot(places + shift, values, marker=marker, markersize=12, **look)
    above.set_ylim(above.get_ylim())  # The band and the start may be far off; they set no scale.
    for each, shift, case, colour in curves if result.uncertainty else ():
        places, low, high = band(each, result)
        look = {"color": colour if case else ORANGE, "alpha": 0.25, "linewidth": 0}
        above.fill_between(places + shift, drawable(low), drawable(high), **look)
    if start is not None:
        for each, shift, case, colour in curves:
            places, values = model_curve(each, start)
            look = {"color": colour, "alpha": 0.35} if case else {"color": GREY}
            above.plot(places + shift, values, "--", linewidth=1, zorder=1.9, **look)
    above.tick_params(labelbottom=False)
    below.axhline(0, color=INK, linewidth=0.8)
    residuals = np.concatenate([each.residuals(best) for each in fits])
    _points(below, x, drawable(residuals), shades, outliers)
    output, at = cases.split(first.output)[0], cases.split(first.at or "row")[0]
    label(above, y=first.headers[1] or output)
    label(below, first.headers[0] or at, "residual" if first.sigma is None else "residual / sigma")
    name = one_line(output, LONGEST_NAME)
    image = as_image(above, f"The model of {name} over its data, and the residuals")
    sources = listed(list(dict.fromkeys(each.source for each in fits)), 3)
    spread = number(rms(residuals * sigma), 3)
    return figure(f"{name} against {one_line(sources)}: root mean square misfit {spread}", image)


def band(fit: Fit, result: Result) -> tuple[Array, Array, Array]:
    """The 95 % confidence band of a fitted curve: its abscissae, and its lower and upper ends."""
    found, ledger = result.uncertainty, result.history.ledger
    assert found is not None
    places = _abscissae(fit) if fit.at is None else model_curve(fit, result.outputs)[0]
    picked = evenly(np.arange(len(places)), _STRETCHES)

    def model(outputs: Outputs) -> Array:
        if fit.at is None:
            return fit.model(outputs)[picked]
        return fit.interpolated(outputs, places[picked])

    errors = found.coverage * found.stderr_of(lambda row: model(ledger.outputs_at(row)))
    return places[picked], model(result.outputs) - errors, model(result.outputs) + errors


def _misfits(checks: ResidualChecks) -> Table:
    """A table with the misfit of each curve. It is empty if there is only one curve."""
    rows = [
        (
            one_line(curve.name, LONGEST_NAME),
            f"{len(curve.residuals):,}",
            number(rms(curve.residuals), 4) + " sigma" * curve.has_sigma,
            f"{outliers.sum():,}",
        )
        for curve, outliers in zip(checks.curves, checks.outliers_by_curve, strict=True)
    ]
    header = ("curve", "residuals", "root mean square", "outliers")
    return Table(rows[:_MOST_CURVES] if rows[1:] else [], header, max(0, len(rows) - _MOST_CURVES))


def _abscissae(fit: Fit) -> Array:
    """Where a fit's data are drawn: at their abscissae, or else at their row numbers."""
    has_own = fit.at is not None and fit.abscissae is not None
    return drawable((fit.abscissae if has_own else np.arange(1.0, len(fit.kept) + 1))[fit.kept])  # type: ignore[index]


def model_curve(fit: Fit, outputs: Outputs) -> tuple[Array, Array]:
    """The model's abscissae and values: at the data, and at its own points between the data."""
    x, y = _abscissae(fit), fit.model(outputs)
    if fit.at is not None:
        places, values = np.atleast_1d(outputs[fit.at]), np.atleast_1d(outputs[fit.output])
        inside = (x.min() < places) & (places < x.max())
        x, y = np.append(x, places[inside]), np.append(y, values[inside])
    order = np.argsort(x, kind="stable")
    if len(order) > 2 * _STRETCHES:
        stretches = np.array_split(order, _STRETCHES)
        order = np.concatenate([s[np.sort([y[s].argmin(), y[s].argmax()])] for s in stretches])
    return x[order], drawable(y[order])


def _points(axes: Axes, x: Any, y: Array, colours: NDArray[np.str_], outliers: Mask) -> None:
    """Draws data or residuals, with the grey ones at the back and a ring around each outlier."""
    is_many = len(x) >= _MANY
    size = 1.5 if len(x) > 10 * _MANY else 2.5 if is_many else 4.5
    for colour in sorted(np.unique(colours).tolist(), key=GREY.__ne__):
        own = colours == colour
        axes.plot(x[own], y[own], "o", color=colour, markersize=size, mew=0, rasterized=is_many)
    axes.plot(x[outliers], y[outliers], "o", color="none", mec=RED, markersize=10, clip_on=False)
