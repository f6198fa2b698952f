"""``Goal``: the one place that knows what makes a point better than another.

``Goal.judge`` works out the formulas on a point's outputs, and reduces the objectives and limits to
one number, of which lower is better. A feasible point has its first objective. A point that breaks
limits has a value of at least ``INFEASIBLE``, which grows with the violation. A failed point has
``inf``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from paropt.errors import InputError, ObjectiveError
from paropt.evaluation import ERROR, NAN, OK, Outputs
from paropt.goal.cases import FUNCTION_PREFIX, NO_CASES, Cases
from paropt.goal.envelopes import Envelope, envelope
from paropt.goal.fits import Curve, Fit, Loss
from paropt.goal.formulas import Formulas, unknown_hint
from paropt.goal.limits import Limit, SizedLimit, Sizes, read_limit
from paropt.protocol import INFEASIBLE, Array
from paropt.space import Space
from paropt.text.formatting import LONGEST_NAME, listed, one_line

_VIOLATION_WEIGHT = 1e12  # lifts a violation of a float's last digit above the rounding of 1
_ECHO = 1e-3  # an output this near its variable repeats it; a program may print only four digits
_MOST_GAPS = 10  # residuals that are not finite, of which a message names the places
GAPS = "Only some residuals are NaN, infinite or too large to square:"
_LAST_FEASIBLE = math.nextafter(INFEASIBLE, 0)


class Verdict(NamedTuple):
    """What a goal makes of one point's outputs."""

    value: float
    """The one number that ranks the point. The module's docstring defines it."""

    objectives: Sequence[float] = ()
    """The objectives, each with the sign that makes lower better."""

    derived: Outputs | None = None
    """The formulas' values."""

    lengths: tuple[int, ...] = ()
    """The length of each limited output, and then the number of residuals. All points of a run must
    agree on them.
    """

    status: int = OK
    """``NAN`` if a number is not finite, and ``ERROR`` if the outputs do not suit the goal."""

    error: str | None = None


@dataclass(frozen=True, eq=False)
class Goal:
    """What to optimize, and under which limits. The default is to minimize a single number."""

    names: tuple[str | None, ...] = (None,)
    """The outputs to optimize or, in a fit, the output that holds the residuals. ``None`` stands
    for the objective's only output, whatever its name.
    """

    signs: tuple[float, ...] = (1.0,)
    """For each objective, 1 if it is minimized and -1 if it is maximized."""

    limits: Mapping[str, Limit] = field(default_factory=dict)
    formulas: Formulas = field(default_factory=Formulas)
    least_squares: bool = False
    fits: tuple[Fit, ...] = ()
    loss: Loss = field(default_factory=Loss)
    absolute_sigma: bool = False
    noisy: bool = False
    """Whether the goal is about the means of random outputs. A verdict is still on one run."""

    def __post_init__(self) -> None:
        if self.cases and self.formulas:  # the goal may need a formula for a single case
            formulas = self.formulas.only([*self.formulas.texts, *self.needs])
            object.__setattr__(self, "formulas", formulas)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the cached envelopes, which hold functions that cannot be pickled."""
        return {key: value for key, value in vars(self).items() if key != "envelopes"}

    @property
    def cases(self) -> Cases:
        return self.formulas.cases

    @property
    def sign(self) -> float:
        return self.signs[0]

    @property
    def is_front(self) -> bool:
        return len(self.names) > 1

    @cached_property
    def is_plain(self) -> bool:
        """Whether the goal is only to minimize or maximize one number, which needs no judging."""
        return not any((self.is_front, self.limits, self.formulas, self.least_squares, self.cases))

    @cached_property
    def envelopes(self) -> dict[str | None, Envelope]:
        """The envelope of each limit that is a worst case. That of the objective has the key
        ``None``.
        """
        if self.noisy:  # The mean of a maximum is more than the largest mean of its elements.
            return {}
        found: dict[str | None, Envelope | None] = {}
        if not (self.is_front or self.least_squares):
            found[None] = envelope(self.formulas, self.names[0], self.sign)
        for name, limit in self.limits.items():
            is_one_sided = (limit.low is None) != (limit.high is None) and not limit.equal.ndim
            if is_one_sided and name not in self.formulas.derived:
                found[name] = envelope(self.formulas, name, 1.0 if limit.low is None else -1.0)
        return {name: each for name, each in found.items() if each is not None}

    @cached_property
    def _known_constants(self) -> set[str]:
        """The constants in the limits that are checked before a point is evaluated."""
        return self.formulas.constants(self.limits)

    @cached_property
    def unsized(self) -> list[str]:
        """The limits with an equality at zero, whose tolerance depends on the output's size."""
        return [name for name, limit in self.limits.items() if limit.is_unsized.any()]

    def sized(self, sizes: Sizes) -> Goal:
        """The same goal with new sizes for its equalities at zero. Any others return to a size of
        1.
        """
        limits = dict(self.limits)
        for name in self.unsized:
            ends = limits[name].low, limits[name].high
            limits[name] = SizedLimit(*ends, None, sizes[name]) if name in sizes else Limit(*ends)
        return replace(self, limits=limits)

    @property
    def bare_name(self) -> str:
        """The name of the output that holds a return value which is no dict."""
        return "residuals" if self.least_squares else "objective"

    @property
    def row_name(self) -> str:
        """What a message calls a row of the history."""
        return "point" if self.cases else "evaluation"

    def optimized(self, outputs: Outputs) -> list[str]:
        """The outputs that are optimized. There are none for a bare number or with ``fits``."""
        if self.fits:
            return []
        if self.names[0] is not None:
            return list(map(str, self.names))
        return self.resolved(outputs) if outputs else []

    def titles(self, outputs: Outputs) -> list[str]:
        """The name of each objective in a table or a message."""
        if self.least_squares:
            is_weighted = any(fit.sigma is not None for fit in self.fits)
            name = f"{self.loss.name} loss" if self.loss.is_robust else "sum of squares"
            return [f"weighted {name}" if is_weighted else name]
        names = self.optimized(outputs)
        is_bare = not names or (self.names == (None,) and names == [self.bare_name])
        return ["value"] if is_bare else [one_line(name, LONGEST_NAME) for name in names]

    def may_be_complex(self, name: str | None = None) -> bool:
        """Whether an output may be complex. Only residuals may, and each then counts as two."""
        is_used = name in self.limits or name in self.formulas.names
        return self.least_squares and not self.fits and not is_used

    def is_feasible(self, value: Any) -> Any:
        """Whether a verdict's value, or each of an array of them, is that of a feasible point."""
        return value < (INFEASIBLE if self.limits else math.inf)

    def judge(self, space: Space, x: Array, outputs: Outputs) -> Verdict:
        """The verdict on the point ``x``. Outputs that do not suit give a verdict with an error."""
        value = outputs.get(self.names[0]) if self.is_plain and self.names[0] else None
        if type(value) is float and math.isfinite(value):
            # This is a short cut for speed.
            return Verdict(self.sign * value, (self.sign * value,), None, (0,))
        derived = None
        try:
            if self.formulas:
                for name in self.formulas.texts.keys() & outputs.keys():
                    raise ObjectiveError(f"{name!r} is both an output and a formula. Rename one.")
                for name in self._known_constants.intersection(outputs):
                    raise ObjectiveError(
                        f"{name!r} is both an output and a constant, and a formula with a limit "
                        "uses it. Rename the output."
                    )
                fields = space.fields(x)
                for name in fields.keys() & outputs.keys() if self.cases else ():
                    if name in self.formulas.names and not _echoes(outputs[name], fields[name]):
                        raise ObjectiveError(
                            f"{name!r} is both a variable and an output, and a formula uses it. "
                            "Rename the output."
                        )
                derived = self.formulas.evaluate({**outputs, **fields})
            return self._verdict(outputs, derived)
        except ObjectiveError as error:
            return Verdict(math.inf, derived=derived, status=ERROR, error=str(error))

    @property
    def needs(self) -> set[str]:
        """The outputs and formulas that the goal names: its objectives, limits and fits."""
        fitted = (name for fit in self.fits for name in fit.needs)
        return {*filter(None, self.names), *self.limits, *fitted}

    def check_names(self, outputs: Iterable[str]) -> None:
        """Raises ``InputError`` if the goal uses a name that is not among these outputs."""
        known, cases = dict.fromkeys(outputs), self.cases
        for name in self.formulas.texts.keys() & known.keys():
            raise InputError(f"{name!r} is both an output and a formula. Rename one.")
        if len(cases) > 1 and not self.least_squares:
            is_only = self.names == (None,) and len(known) == 1
            for name in (name for name in known if is_only or name in self.names):
                raise InputError(_several_values(name, cases))
        known |= dict.fromkeys(part for name in list(known) for part in cases.of_each(name))
        known |= self.formulas.texts
        for name, formula in self.formulas.outputs_used().items():
            if name not in known:
                raise InputError(
                    f"The formula {formula} uses {name!r}, which is no variable, output or "
                    f"formula. {unknown_hint(name, [*known, *self.formulas.fields], cases)}"
                )
        try:
            for name in self.limits:
                self._look_up(name, known, " to limit")
            for name in self.needs:
                self._look_up(name, known)
        except ObjectiveError as error:
            raise InputError(str(error)) from None

    def curves(self, outputs: Outputs) -> list[Curve]:
        """A fit's residuals, with a curve for each output or case.

        Here and in the methods below, ``outputs`` includes the formulas' values.
        """
        for name in (name for fit in self.fits for name in fit.needs):
            self._look_up(name, outputs, " to fit")
        if self.fits:
            return [Curve(f.output, f.residuals(outputs), f.rows, f) for f in self.fits]
        [name] = self.resolved(outputs)
        parts = self.cases.of_each(name)
        is_joined = parts and name not in self.formulas.texts and parts[0] in outputs
        return [Curve.of_vector(each, outputs[each]) for each in (parts if is_joined else [name])]

    def residuals(self, outputs: Outputs) -> Array:
        return np.concatenate([curve.residuals for curve in self.curves(outputs)])

    def resolved(self, outputs: Mapping[str, Any]) -> list[str]:
        """``names``, with the name of the only output in the place of ``None``."""
        if self.names[0] is not None:
            for name in self.names:
                self._look_up(str(name), outputs)
            return list(map(str, self.names))
        names = self.cases.without_parts(outputs, outputs) if self.cases else outputs
        own = [
            n for n in names if n not in self.formulas.texts and not n.startswith(FUNCTION_PREFIX)
        ]
        if len(own) != 1:
            raise ObjectiveError(
                f"The objective returned a dict with the outputs {own[:20]}. "
                f"Name the one {'with the residuals' if self.least_squares else 'to optimize'} "
                "with `output`."
            )
        return own

    def limits_verdict(self, outputs: Outputs) -> tuple[float, tuple[int, ...]]:
        """The summed violation of all limits, and the length of each limited output.

        A NaN in a limited output makes the violation NaN.
        """
        violation, lengths = 0.0, []
        for name, limit in self.limits.items():
            value = self._look_up(name, outputs, " to limit")
            lengths.append(1 if isinstance(value, float) else len(value))
            if limit.equal.ndim and len(limit.equal) != lengths[-1]:
                raise ObjectiveError(
                    f"The output {name!r} has {lengths[-1]} values, and its limit has "
                    f"{len(limit.equal)} ends. Give one for each, or one for all."
                )
            violation += limit.violation(value)
        return violation, tuple(lengths)

    def length_error(self, lengths: Sequence[int], expected: Sequence[int]) -> str:
        """The message for a point whose ``Verdict.lengths`` differ from the first point's."""
        subjects = [*(f"The output {name!r}" for name in self.limits), "The vector of residuals"]
        subject, now, was = next(
            t for t in zip(subjects, lengths, expected, strict=True) if t[1] != t[2]
        )
        return f"{subject} has the length {now}, and had {was} at the first point. It must keep it."

    def record(self) -> dict[str, Any]:
        """The goal as the journal stores it."""
        return {
            "output": list(self.names),
            "maximize": [sign < 0 for sign in self.signs],
            "limits": {name: limit.record() for name, limit in self.limits.items()},
            "formulas": self.formulas.written,
            "least_squares": self.least_squares,
            "fits": [fit.record() for fit in self.fits],
            "loss": [self.loss.name, self.loss.f_scale],
            "absolute_sigma": self.absolute_sigma,
            "noisy": self.noisy,
            "cases": self.cases.record() if self.cases else None,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any], space: Space) -> Goal:
        cases = Cases.from_record(record["cases"]) if record.get("cases") else NO_CASES
        return cls(
            tuple(record["output"]),
            tuple(-1.0 if maximize else 1.0 for maximize in record["maximize"]),
            {name: read_limit(name, limit) for name, limit in record["limits"].items()},
            Formulas(record["formulas"], space.field_names(), cases),
            bool(record["least_squares"]),
            tuple(map(Fit.from_record, record["fits"])),
            Loss.read(*record.get("loss", ("linear", 1.0))),
            bool(record.get("absolute_sigma")),
            noisy=bool(record.get("noisy")),
        )

    def _verdict(self, outputs: Outputs, derived: Outputs | None) -> Verdict:
        outputs, count = {**outputs, **derived} if derived else outputs, 0
        if self.least_squares:
            with np.errstate(all="ignore"):
                residuals = self.residuals(outputs)
                # No dot product, which rounds differently with the number of threads.
                objectives, count = [float(self.loss.terms(residuals).sum())], len(residuals)
            if not count:
                raise ObjectiveError("The vector of residuals is empty. Return one for each datum.")
        else:
            names = zip(self.resolved(outputs), self.signs, strict=True)
            objectives = [sign * self._number(name, outputs[name]) for name, sign in names]
        violation, lengths = self.limits_verdict(outputs)
        if not all(map(math.isfinite, (violation, *objectives))):
            error = self._not_finite_text(outputs, objectives) + self._case_not_finite_text(outputs)
            return Verdict(math.inf, (), derived, (), NAN, error)
        value = min(objectives[0], _LAST_FEASIBLE) if self.limits else objectives[0]
        return Verdict(
            rank(violation) if violation else value, objectives, derived, (*lengths, count)
        )

    def _not_finite_text(self, outputs: Outputs, objectives: Sequence[float]) -> str:
        """A sentence that names the objective or the limited output that is not finite."""
        for name, sign, value in zip(self.names, self.signs, objectives, strict=True):
            if not math.isfinite(value):
                if self.least_squares:
                    return f"The residuals' sum of squares is {value}.{self._gaps_text(outputs)}"
                return f"The objective returned {sign * value}{f' for {name!r}' * self.is_front}."
        worst = max(
            self.limits,
            key=lambda n: np.nan_to_num(self.limits[n].violation(outputs[n]), nan=np.inf),
        )
        return f"The limited output {worst!r} is NaN or infinite."

    def _gaps_text(self, outputs: Outputs) -> str:
        """Sentences that name the residuals without a finite square, if any others have one."""
        with np.errstate(all="ignore"):
            curves = self.curves(outputs)
            are_bad = [~np.isfinite(curve.residuals**2) for curve in curves]
        pairs = zip(curves, are_bad, strict=True)
        gaps = [(curve, i) for curve, bad in pairs for i in np.flatnonzero(bad).tolist()]
        if not 0 < len(gaps) < sum(len(curve.residuals) for curve in curves):
            return ""
        places = [curve.place(i).rsplit(" = ", 1)[0] for curve, i in gaps[:_MOST_GAPS]]
        where = listed(places + [""] * (len(gaps) - len(places)), _MOST_GAPS)
        if self.fits:
            return f" {GAPS} those of {where}. Mend the model, or leave them out with `rows`."
        return (
            f" {GAPS} {where}. If the data have gaps there, mask them: use "
            "numpy.ma.masked_invalid(data) in the place of the data."
        )

    def _case_not_finite_text(self, outputs: Outputs) -> str:
        """Names the first case in which an output that the goal uses is not finite."""
        if not self.cases:
            return ""
        needs = self.needs if self.fits else {*self.needs, *self.resolved(outputs)}
        used = {*needs, *self.formulas.only(needs).outputs_used()}
        for name, value in outputs.items():
            whole, case = self.cases.split(name)
            if case is not None and used & {name, whole} and not np.isfinite(value).all():
                return f" In the case {case!r}, {whole!r} is NaN or infinite."
        return ""

    def _look_up(self, name: str, outputs: Mapping[str, Any], purpose: str = "") -> Any:
        """``outputs[name]``, or an ``ObjectiveError`` with advice if there is no such output."""
        if name not in outputs:
            hint = unknown_hint(name, outputs, self.cases) if outputs else "Return a dict with it."
            if set(outputs) == {"objective"}:
                hint = f"Return a dict, as in {{'cost': ..., {name!r}: ...}}."
            raise ObjectiveError(f"The objective has no output {name!r}{purpose}. {hint}")
        return outputs[name]

    def _number(self, name: str, value: Any) -> float:
        if isinstance(value, float):
            return value
        if len(self.cases) > 1 and self.cases.split(name)[1] is None:
            raise ObjectiveError(_several_values(name, self.cases))
        raise ObjectiveError(
            f"The objective's output {name!r} is a vector of shape {value.shape}. Return one real "
            "number to optimize; or, if these are residuals, use least_squares."
        )


def rank(violation: float) -> float:
    """The value of a point that breaks limits. It lies from ``INFEASIBLE`` to 1e15 times it."""
    return INFEASIBLE * (1 + _VIOLATION_WEIGHT * math.asinh(violation))


def _echoes(output: Any, variable: Any) -> bool:
    """Whether an output only repeats its variable, so that a formula may take either."""
    return not isinstance(variable, str) and np.allclose(output, variable, rtol=_ECHO, atol=0)


def _several_values(name: str, cases: Cases) -> str:
    return (
        f"The output {name!r} has a value in each of the {len(cases):,} cases, and one number is "
        f"to be optimized. Let `output` say which: mean({name}) for the average, max({name}) or "
        f"min({name}) for the worst case, or {name}.{cases.names[0]} for one case."
    )
