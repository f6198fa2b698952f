"""The report's fit: each model over its data with the residuals, and the correlations."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from paropt.display.standard_errors import correlation_table, fit_notes
from paropt.display.wording import LONGEST_NAME
from paropt.evaluation import Outputs
from paropt.goal import Fit
from paropt.protocol import Array
from paropt.report.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    ROUND,
    WIDE,
    as_image,
    drawable,
    label,
    new_axes,
)
from paropt.report.dots import Dots
from paropt.report.markup import Html, figure, joined, note, section, table, tag
from paropt.text.formatting import one_line

_MOST_FITS, _MOST_CORRELATED = 12, 12
_MANY = 300  # data, from which on they are small, drawn as pixels and without error bars
_STRETCHES = 1000  # of a long curve, each drawn by its lowest and highest value
_LOGARITHMIC = 100  # the least ratio of the abscissae's ends for a logarithmic axis


def fit(dots: Dots) -> Html:
    result, history = dots.result, dots.result.history
    if result.residuals is None:
        return Html()
    fits, has_start = result.goal.fits, np.isfinite(history.value[dots.start])
    start = history.ledger.outputs_at(history.rows[dots.start]) if has_start else None
    charts = [_model_over_data(each, result.outputs, start) for each in fits[:_MOST_FITS]]
    entries = [("feasible", "●", "measured"), ("best", "━", "the model")]
    entries += [("broken", "┅", "the model at the start")] * bool(has_start)
    keys = [tag("span", tag("b", sign, style=style), f" {text}") for style, sign, text in entries]
    if not fits:
        axes = new_axes(*WIDE)
        _residuals(axes, np.arange(len(result.residuals)), result.residuals)
        label(axes, "element", "residual")
        charts, keys = [as_image(axes, "The residuals at the best point")], []
    correlated = correlation_table(result, _MOST_CORRELATED)
    cut = f"These are the first {_MOST_FITS} of {len(fits)} curves." if fits[_MOST_FITS:] else None
    return section(
        "The fit",
        note(*fit_notes(result), cut),
        tag("p", joined(keys, " "), style="legend"),
        tag("div", *charts, style="wide" if charts[1:] else "single"),
        table(correlated) if correlated else "",
    )


def _model_over_data(fit: Fit, best: Outputs, start: Outputs | None) -> Html:
    x, measured = _abscissae(fit), drawable(fit.measured[fit.kept])
    above = new_axes(WIDE[0], 3.9, bottom=1.55)
    box = above.get_position()
    below = above.figure.add_axes((box.x0, 0.13, box.width, 0.23), sharex=above)
    if x.min() > 0 and x.max() > _LOGARITHMIC * x.min() and np.median(x) < x.max() / 10:
        above.set_xscale("log")
    else:
        above.locator_params(axis="x", nbins=6, steps=ROUND)
    if fit.sigma is not None and len(x) < _MANY:
        sigma = drawable(np.broadcast_to(fit.sigma, fit.kept.shape)[fit.kept])
        above.vlines(x, measured - sigma, measured + sigma, color=BLUE, linewidth=0.7, alpha=0.5)
    _points(above, x, measured)
    above.plot(*model_curve(fit, best), color=ORANGE, linewidth=1.8)
    if start is not None:  # which may be far off, and so has no say in the scale
        above.set_ylim(above.get_ylim())
        above.plot(*model_curve(fit, start), "--", color=GREY, linewidth=1, zorder=1.9)
    above.tick_params(labelbottom=False)
    _residuals(below, x, fit.residuals(best))
    label(above, y=fit.output)
    label(below, fit.at or "row", "residual" if fit.sigma is None else "residual / sigma")
    name = one_line(fit.output, LONGEST_NAME)
    image = as_image(above, f"The model of {name} over its data, and the residuals")
    return figure(f"{name} against {one_line(fit.source)}", image)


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


def _residuals(axes: Axes, x: Any, residuals: Array) -> None:
    axes.axhline(0, color=INK, linewidth=0.8)
    _points(axes, x, drawable(residuals))


def _points(axes: Axes, x: Array, y: Array) -> None:
    is_many = len(x) >= _MANY
    size = 1.5 if len(x) > 10 * _MANY else 2.5 if is_many else 4.5
    axes.plot(x, y, "o", color=BLUE, markersize=size, mew=0, rasterized=is_many)
