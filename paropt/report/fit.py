"""The report's fit: each model over its data with the residuals, and the correlations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from paropt.display.by_case import sums_of_squares
from paropt.display.standard_errors import correlation_table, fit_notes
from paropt.evaluation import Outputs
from paropt.goal import Cases, Fit
from paropt.protocol import Array
from paropt.report.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    ROUND,
    WIDE,
    as_image,
    drawable,
    label,
    new_axes,
)
from paropt.report.dots import Dots
from paropt.report.markup import Html, figure, joined, note, section, table, tag
from paropt.result import Result
from paropt.text.formatting import LONGEST_NAME, listed, one_line

_MOST_FITS, _MOST_CORRELATED = 12, 12
_MANY = 300  # data, from which on they are small, drawn as pixels and without error bars
_STRETCHES = 1000  # of a long curve, each drawn by its lowest and highest value
_LOGARITHMIC = 100  # the least ratio of the abscissae's ends for a logarithmic axis
_CASE_COLOURS = (BLUE, ORANGE, "#2e9467", RED, "#7d54b8", "#1aa3b8", "#8c5a3c", "#d668b0")
"""More than these could not be told apart."""


def fit(dots: Dots) -> Html:
    result, history = dots.result, dots.result.history
    if result.residuals is None:
        return Html()
    cases, has_start = result.goal.cases, np.isfinite(history.value[dots.start])
    start = history.ledger.outputs_at(history.rows[dots.start]) if has_start else None
    fits: dict[str, list[Fit]] = {}  # an output's curves in all cases share a chart
    for each in result.goal.fits:
        fits.setdefault(cases.split(each.output)[0], []).append(each)
    misfits = sums_of_squares(result.goal, result.outputs)
    worst = sorted(misfits, key=misfits.__getitem__, reverse=True)[: len(_CASE_COLOURS)]
    colours = dict(zip(sorted(worst, key=cases.index.__getitem__), _CASE_COLOURS, strict=False))
    charts = [
        _model_over_data(group, cases, colours, result.outputs, start)
        for group in list(fits.values())[:_MOST_FITS]
    ]
    entries = [("feasible", "●", "measured"), ("best", "━", "the model")]
    entries += [("broken", "┅", "the model at the start")] * bool(has_start)
    entries = [("start" if colours else style, sign, text) for style, sign, text in entries]
    keys = [tag("span", tag("b", sign, style=style), f" {text}") for style, sign, text in entries]
    if not fits:
        charts, keys = [_all_residuals(result, result.residuals, colours)], []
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
        table(correlated) if correlated else "",
    )


def _all_residuals(result: Result, residuals: Array, colours: Mapping[str, str]) -> Html:
    axes, cases = new_axes(*WIDE), result.goal.cases
    shades = np.full(len(residuals), BLUE)
    if colours:
        parts = map(result.outputs.get, cases.of_each(result.goal.resolved(result.outputs)[0]))
        sizes = [np.size(part) for part in parts]  # type: ignore[arg-type]
        shades = np.repeat([colours.get(case, GREY) for case in cases.names], sizes)
    axes.axhline(0, color=INK, linewidth=0.8)
    _points(axes, np.arange(len(residuals)), drawable(residuals), shades)
    label(axes, "element", "residual")
    return as_image(axes, "The residuals at the best point")


def _model_over_data(
    fits: list[Fit], cases: Cases, colours: Mapping[str, str], best: Outputs, start: Outputs | None
) -> Html:
    """``fits`` are one output's, in one case each. Without abscissae they stand side by side."""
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
        above.locator_params(axis="x", nbins=6, steps=ROUND)
    if first.sigma is not None and len(x) < _MANY:
        sigma = drawable(np.concatenate([each.sigmas for each in fits]))
        above.vlines(x, measured - sigma, measured + sigma, list(shades), linewidth=0.7, alpha=0.5)
    _points(above, x, measured, shades)
    curves = [c for c in zip(fits, shifts, own_cases, own_colours, strict=True) if c[3] != GREY]
    for each, shift, case, colour in curves:
        places, values = model_curve(each, best)
        marker = "_" if len(places) == 1 else ""
        look: Any = {"color": colour if case else ORANGE, "linewidth": 1.2 if case else 1.8}
        above.plot(places + shift, values, marker=marker, markersize=12, **look)
    if start is not None:  # which may be far off, and so has no say in the scale
        above.set_ylim(above.get_ylim())
        for each, shift, case, colour in curves:
            places, values = model_curve(each, start)
            look = {"color": colour, "alpha": 0.35} if case else {"color": GREY}
            above.plot(places + shift, values, "--", linewidth=1, zorder=1.9, **look)
    above.tick_params(labelbottom=False)
    below.axhline(0, color=INK, linewidth=0.8)
    _points(below, x, drawable(np.concatenate([each.residuals(best) for each in fits])), shades)
    output, at = cases.split(first.output)[0], cases.split(first.at or "row")[0]
    label(above, y=output)
    label(below, at, "residual" if first.sigma is None else "residual / sigma")
    name = one_line(output, LONGEST_NAME)
    image = as_image(above, f"The model of {name} over its data, and the residuals")
    sources = listed(list(dict.fromkeys(each.source for each in fits)), 3)
    return figure(f"{name} against {one_line(sources)}", image)


def _abscissae(fit: Fit) -> Array:
    has_own = fit.at is not None and fit.abscissae is not None
    return drawable((fit.abscissae if has_own else np.arange(1.0, len(fit.kept) + 1))[fit.kept])  # type: ignore[index]


def model_curve(fit: Fit, outputs: Outputs) -> tuple[Array, Array]:
    """With the model's own points between the data, where it has them."""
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


def _points(axes: Axes, x: Any, y: Array, colours: NDArray[np.str_]) -> None:
    """The grey ones lie below the others."""
    is_many = len(x) >= _MANY
    size = 1.5 if len(x) > 10 * _MANY else 2.5 if is_many else 4.5
    for colour in sorted(np.unique(colours).tolist(), key=GREY.__ne__):
        own = colours == colour
        axes.plot(x[own], y[own], "o", color=colour, markersize=size, mew=0, rasterized=is_many)
