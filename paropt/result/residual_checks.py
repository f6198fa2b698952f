"""Checks that a fit's residuals look like noise. Each finding is a text of ``Result.warnings``.

The checks see only the residuals, and not why a fit is wrong. A number that marks a missing value,
such as -99, shows as an *outlier*. Several curves pooled into one, a wrong abscissa, a wrong model
and a wrong minimum all show as a *pattern*. A third check compares the misfit with the given
``sigma``. The checks allow the noise to vary along a curve, as it does in counts or in a decay over
several decades.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.protocol import Array
from paropt.result.slopes import Jacobian
from paropt.text.formatting import LONGEST_NAME, listed, number, one_line

_LEVEL = 0.002  # the chance of a false alarm in each test
_SPARE = 6  # a check needs twice as many residuals as variables, and this many more
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-10
"""A misfit is only a solver's tolerance or rounding if it is below the first share of the model's
variation, or below the second share of the model's largest term."""

_MOST_OUTLIERS, _LARGEST_SHARE = 100, 0.2  # more bad rows than these are a pattern
_WORK = 2e8  # multiplications in the search for outliers, which takes about a second
_NEIGHBOURS, _ABOVE_NEIGHBOURS = 12, 6.0
"""An outlier must exceed the noise of its ``_NEIGHBOURS`` nearest residuals by the factor
``_ABOVE_NEIGHBOURS``. With a smaller factor, the noisiest part of a curve raises false alarms.
"""

_MOST_LOUDER = 10.0
"""The most by which a row's noise is taken to exceed its neighbours' because the model is larger
there. A larger allowance would hide a gross outlier towards which the model has bent.
"""

_LAGS = 8  # curves whose rows alternate in a file are correlated at a lag of their number
_LEAST_CORRELATION = 0.25  # a weaker one changes the standard errors by under a third
_FAR_LARGER = 2.0  # a misfit is reported above this many times sigma, or the noise within a sweep
_MOST_CURVES = 100  # up to this many curves are checked one by one, as well as together
_GENEROUS = 1.4
"""A factor on the effective sample size in the test of correlation. With it, the test finds a bump
over a tenth of a curve. A larger factor raises false alarms on uneven noise."""


class ResidualChecks:
    """The checks at a point with these ``outputs``, whose real variables have the values ``x``.

    With the Jacobian, a check can fit the linearized model to a part of the data. Without a
    Jacobian, the residuals are checked as they are.
    """

    def __init__(self, goal: Goal, outputs: Outputs, x: Array, jacobian: Jacobian | None) -> None:
        self._goal, self._variables, self.curves = goal, len(x), goal.curves(outputs)
        self._residuals = np.concatenate([curve.residuals for curve in self.curves])
        self._starts = np.cumsum([0, *(len(curve.residuals) for curve in self.curves)])
        self._slopes = np.zeros((len(self._residuals), 1)) if jacobian is None else jacobian.slopes
        terms = self._slopes * (0.0 if jacobian is None else x)
        # For a model that is linear in its variables, the terms add up to the model itself.
        self._model, self._sizes = terms.sum(axis=1), np.linalg.norm(terms, axis=1)
        variation = min(self._model.std(), np.quantile(terms.std(axis=0), 0.5, method="higher"))
        self._floor = max(_NEGLIGIBLE * variation, _ROUNDING * self._sizes.max())

    @cached_property
    @np.errstate(all="ignore")
    def outliers(self) -> NDArray[np.bool_]:
        """Whether each residual is an outlier."""
        found, groups = np.zeros(len(self._residuals), dtype=bool), list(self._groups())
        for rows in groups:
            rows = rows[np.lexsort((self._abscissae[rows], self._curve_of(rows)))]
            parts = self._residuals[rows], self._slopes[rows], self._sizes[rows]
            found[rows[_outliers(*parts, _LEVEL / len(groups))]] = True
        return found & (abs(self._residuals) > self._floor)

    @property
    def outliers_by_curve(self) -> list[NDArray[np.bool_]]:
        return np.split(self.outliers, self._starts[1:-1])

    @cached_property
    def warnings(self) -> list[str]:
        with np.errstate(all="ignore"):
            terms = self._goal.loss.terms(self._residuals)
            found = [self._outlier_text() if self.outliers.any() else None]
            # Outliers that make up most of the misfit have bent the fit, so the rest tell nothing.
            if self._goal.loss.is_robust or 2 * terms[self.outliers].sum() <= terms.sum():
                found += [self._pattern_text(), self._sigma_text()]
        return [text for text in found if text]

    def _groups(self) -> Iterator[NDArray[np.intp]]:
        """Yields the indices of all residuals, then those of each curve, if there are enough."""
        everything = np.arange(len(self._residuals))
        curves = np.split(everything, self._starts[1:-1])
        for rows in [everything, *curves * (1 < len(curves) <= _MOST_CURVES)]:
            if len(rows) >= 2 * self._variables + _SPARE:
                yield rows

    def _curve_of(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        return np.searchsorted(self._starts, rows, side="right") - 1

    @cached_property
    def _abscissae(self) -> Array:
        return np.concatenate([curve.abscissae for curve in self.curves])

    def _outlier_text(self) -> str:
        rows = np.flatnonzero(self.outliers)
        rows = rows[np.argsort(-abs(self._residuals[rows]), kind="stable")]
        pairs = zip(self._curve_of(rows), rows, strict=True)
        places = [self.curves[i].place(row - self._starts[i]) for i, row in pairs]
        which = f"are {len(rows):,} outliers" if rows[1:].size else "is an outlier"
        drop = "list it under `missing`" if self._goal.fits else "mask it (numpy.ma)"
        cure = 'give a robust `loss`, such as "cauchy", with `f_scale` near the noise'
        if self._goal.loss.is_robust:
            cure = "the robust `loss` limits its pull, provided that `f_scale` is near the noise"
        return (
            f"There {which} among the {len(self._residuals):,} residuals: {listed(places)}. If "
            f"such a value stands for no measurement, {drop}. Otherwise {cure}."
        )

    def _pattern_text(self) -> str | None:
        """The warning about the first group whose residuals are correlated, or that pools curves.

        Residuals are compared in the order of the data, and in the order of their abscissae.
        """
        groups = [rows[~self.outliers[rows]] for rows in self._groups()]
        for rows in groups:
            curve, is_whole = self.curves[self._curve_of(rows)[0]], rows is groups[0]
            level = _LEVEL if is_whole else _LEVEL / len(groups)
            key = self._abscissae if curve.fit and curve.fit.abscissae is not None else self._model
            order = np.lexsort((key[rows], self._curve_of(rows)))
            residuals = self._goal.loss.influence(self._residuals[rows])[0]
            # The noise of other curves shifts this curve smoothly, and so does a search's last
            # small error. Neither is a pattern, so a linear fit removes the shift.
            if not is_whole or rms(residuals) < _NEGLIGIBLE * self._model.std():
                residuals = _refitted(residuals, self._slopes[rows])[0]
            lags = range(2, min(_LAGS, len(rows) // 4) + 1)
            tests = [(residuals, 1, level), (residuals[order], 1, level)]
            tests += [(residuals, lag, level / len(lags)) for lag in lags]
            if rms(residuals) > self._floor and (
                any(_is_correlated(*test) for test in tests) or self._is_pooled(rows, level)
            ):
                is_named = not is_whole or (curve.fit and len(self.curves) == 1)
                subject = f" of {one_line(curve.name, LONGEST_NAME)}" if is_named else ""
                pooled = " If the data hold several curves, give [cases] and `by`, or `rows`."
                return (
                    f"The residuals{subject} show a pattern: the model does not follow the data, "
                    "so the values and their standard errors may be wrong. Check the model, the "
                    "abscissae and their units. A better minimum may need another start or a "
                    f"longer run.{pooled * bool(curve.fit)}"
                )
        return None

    def _is_pooled(self, rows: NDArray[np.intp], level: float) -> bool:
        """Whether one curve's rows sweep over the abscissae several times, and the sweeps disagree.

        This test needs fewer rows than that of correlation. The sweeps must disagree both if the
        noise is constant and if it is in proportion to the model.
        """
        first, last = self._curve_of(rows[[0, -1]])
        fit, own = self.curves[first].fit, rows - self._starts[first]
        if fit is None or first != last:
            return False
        residuals, slopes = self._goal.loss.influence(self._residuals[rows])[0], self._slopes[rows]
        model = abs(self._residuals[rows] + (fit.measured[fit.kept] / fit.sigmas)[own])
        weightings = [np.ones(len(rows)), 1 / np.fmax(model / model.max(), _NEGLIGIBLE)]
        return any(
            all(
                _sweeps_differ(residuals * w, slopes * w[:, None], sweeps, level)
                for w in weightings
            )
            for sweeps in _sweeps(self._abscissae[rows])
        )

    def _sigma_text(self) -> str | None:
        """The warning that the misfit is far larger than the given ``sigma``, if it is."""
        is_given = [self._goal.absolute_sigma or curve.has_sigma for curve in self.curves]
        for rows in reversed(list(self._groups())):  # a single curve is the more useful finding
            rows = rows[~self.outliers[rows] & np.array(is_given)[self._curve_of(rows)]]
            if (freedom := len(rows) - self._variables) < _SPARE:
                continue
            ratio = math.sqrt(np.square(self._residuals[rows]).sum() / freedom)
            if ratio > _FAR_LARGER:
                names = {self.curves[i].name for i in self._curve_of(rows).tolist()}
                is_named = len(names) == 1 and (self._goal.fits or self.curves[1:])
                subject = f" of {one_line(names.pop(), LONGEST_NAME)}" if is_named else ""
                effect = "are too small" if self._goal.absolute_sigma else "allow for the misfit"
                return (
                    f"The misfit{subject} is {number(ratio, 3)} times the given sigma (a reduced "
                    f"chi-square of {number(ratio**2, 3)}). Either sigma is too small, or the "
                    f"model is wrong. The standard errors {effect}."
                )
        return None


def _outliers(residuals: Array, slopes: Array, sizes: Array, level: float) -> list[int]:
    """The indices of the outliers, by Rosner's generalized test on the studentized residuals.

    One outlier can hide another. So the worst residual is deleted and the linearized model is
    fitted to the rest, many times over. All residuals that were deleted up to the last significant
    one are outliers. ``sizes`` has the size of the model in each row.
    """
    kept, deleted, count = np.arange(len(residuals)), list[int](), 0
    most = min(_MOST_OUTLIERS, _LARGEST_SHARE * len(kept), 3 + _WORK / slopes.size / len(slopes.T))
    misfits, leverages = _refitted(residuals, slopes)
    for _ in range(int(most)):
        studentized = abs(misfits) / np.sqrt(1 - leverages)
        worst = int(studentized.argmax())
        deleted.append(int(kept[worst]))
        kept, misfit = np.delete(kept, worst), abs(misfits[worst])
        misfits, leverages = _refitted(residuals[kept], slopes[kept])
        first = np.clip(worst - _NEIGHBOURS // 2, 0, max(0, len(kept) - _NEIGHBOURS))
        around = slice(first, first + _NEIGHBOURS)
        # Noise may grow with the model's size, so a quiet neighbour's is scaled up to this row's.
        louder = np.fmax(1.0, sizes[deleted[-1]] / sizes[kept[around]]).clip(max=_MOST_LOUDER)
        noise = rms(louder * misfits[around] / np.sqrt(1 - leverages[around]))
        freedom = len(kept) - leverages.sum()
        # This is Wallace's normal score of Student's t.
        ratio = studentized[worst] / np.linalg.norm(misfits)
        z = math.sqrt((freedom - 0.5) * math.log1p(ratio**2))
        if misfit > _ABOVE_NEIGHBOURS * noise and 2 * _normal_tail(z) * len(residuals) < level:
            count = len(deleted)
    return deleted[:count]


def _refitted(residuals: Array, slopes: Array) -> tuple[Array, Array]:
    """The residuals that a fit of the linearized model leaves, and their leverages."""
    lengths = np.linalg.norm(slopes, axis=0)
    basis, values, _ = np.linalg.svd(slopes / np.where(lengths, lengths, 1), full_matrices=False)
    basis = basis[:, values > 1e-10]
    return residuals - basis @ (residuals @ basis), np.sum(basis**2, axis=1).clip(max=1 - 1e-9)


def _sweeps(abscissae: Array) -> list[NDArray[np.intp]]:
    """Two guesses at the sweep to which each row belongs.

    Either a new sweep begins wherever the abscissa falls, or the k-th row with a given abscissa
    belongs to the k-th sweep.
    """
    order, repeats = np.argsort(abscissae, kind="stable"), np.empty(len(abscissae), dtype=np.intp)
    repeats[order] = np.arange(len(order)) - np.searchsorted(abscissae[order], abscissae[order])
    return [np.cumsum(np.diff(abscissae, prepend=-np.inf) < 0), repeats]


def _sweeps_differ(residuals: Array, slopes: Array, sweeps: NDArray[np.intp], level: float) -> bool:
    """Chow's test of whether the sweeps fit far better with a set of variables for each."""
    if not 0 < sweeps.max() < _LAGS:
        return False
    together, leverages = _refitted(residuals, slopes)
    fits = [_refitted(residuals[sweeps == i], slopes[sweeps == i]) for i in np.unique(sweeps)]
    apart, own_leverages = np.hstack(fits)
    added, freedom = own_leverages.sum() - leverages.sum(), len(apart) - own_leverages.sum()
    # This is Paulson's normal score of Fisher's F.
    root = np.cbrt((together @ together / (apart @ apart) - 1) * freedom / added)
    a, b = 2 / (9 * added), 2 / (9 * freedom)
    z = ((1 - b) * root - (1 - a)) / np.sqrt(b * root**2 + a)
    return bool(min(added, freedom) > 0.5 and root**3 > _FAR_LARGER**2 and _normal_tail(z) < level)


def _is_correlated(residuals: Array, lag: int, level: float) -> bool:
    """Fisher's test of the correlation between residuals that lie ``lag`` rows apart.

    Where the noise varies, the largest residuals decide the correlation, so the effective sample
    size is smaller than the number of residuals.
    """
    residuals = residuals / abs(residuals).max()
    later, earlier = residuals[lag:], residuals[:-lag]
    products, squares = later * earlier, (later @ later + earlier @ earlier) / 2
    correlation = products.sum() / squares
    # With even noise, the quotient is the number of residuals. With a sine, it is half of that.
    count = np.fmin(len(products), _GENEROUS * squares**2 / (products @ products))
    z = np.arctanh(correlation) * np.sqrt(count)
    return bool(correlation > _LEAST_CORRELATION and _normal_tail(z) < level)


def _normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
