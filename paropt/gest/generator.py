"""``AutoGenerator``, which puts an ``AskTell`` behind the interface of the ``gest-api`` standard.

An ``AskTell`` plans for one width, but the standard lets the caller ask for any number of points at
any time. So the generator watches the calls. When their pattern changes, or when the caller brings
results that the solver did not ask for, a new ``AskTell`` takes over with all results so far.

The standard describes a problem by a VOCS: its variables, objectives, constraints and settings.
``_Translation`` converts a VOCS and its points to paropt's terms.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gest_api import vocs as standard
from gest_api.generator import Generator

from paropt.asktell import AskTell, Trial
from paropt.errors import InputError, warn
from paropt.result import Result
from paropt.space import Choice, Integer
from paropt.text.arguments import whole
from paropt.text.formatting import listed

_REPLAN_AFTER = 3
"""A new ``AskTell`` takes over when so many calls in a row depart from the planned width, or when
results that the solver has not seen have waited for so many rounds.
"""

_LOST_AFTER = 30
"""A point is given up if its result is still missing after so many rounds of later results."""

_NO_LIMIT = 10**12
"""The budget of each ``AskTell``. The caller decides when to stop."""

Key: TypeAlias = tuple[Any, ...]
"""A point, as the values of those variables that can vary."""

_DIRECTIONS = {standard.MinimizeObjective: "min", standard.MaximizeObjective: "max"}


class _Suggested(NamedTuple):
    """A point that was suggested, and whose result has not come back."""

    key: Key
    trial: Trial | None
    """The point's trial, or ``None`` if the present ``AskTell`` does not wait for it."""

    time: int
    """How many results had come in when the point was suggested."""


class AutoGenerator(Generator):  # type: ignore[misc]
    """Suggests points by paropt's solver ``auto``.

    ``width`` is how many points are evaluated at once. By default it follows the calls of
    ``suggest``.
    """

    def __init__(
        self, vocs: standard.VOCS, *, width: int | None = None, seed: int | None = None
    ) -> None:
        super().__init__(vocs)
        self.vocs, self._translation = vocs, _Translation(vocs)
        self._width = 0 if width is None else whole("width", width, 1)
        self._rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
        self._results: dict[Key, dict[str, Any] | None] = {}
        self._suggested: list[_Suggested] = []
        self._run: AskTell | None = None
        self._asynchronous = self._has_unseen_results = False
        self._planned_at = 0
        self._calls: deque[tuple[int, int]] = deque(maxlen=_REPLAN_AFTER)
        """For each recent call of ``suggest``, how many points were out and how many it asked
        for.
        """

    def _validate_vocs(self, vocs: standard.VOCS) -> None:
        AskTell(**_Translation(vocs).arguments)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Returns exactly ``num_points`` points or, by default, all that are ready.

        If the solver has too few points ready, random points make up the number.
        """
        count = None if num_points is None else whole("num_points", num_points, 0)
        if count == 0:
            return []
        self._give_up_lost_points()
        run = self._plan(count)
        trials: list[Trial] = []
        while len(trials) != count and (ready := run.ask(count and count - len(trials))):
            trials += [trial for trial in ready if not self._answer_if_known(run, trial)]
        if count and not trials and run.done:
            raise InputError(f"There are no more points to suggest. {run.result().message}")
        translation, now = self._translation, len(self._results)
        new = [_Suggested(translation.key(trial.params), trial, now) for trial in trials]
        spare = range(len(new), count or 0)
        new += [_Suggested(translation.draw(self._rng), None, now) for _ in spare]
        self._suggested += new
        return [translation.point(each.key) for each in new]

    def ingest(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Takes the results of any points, in any order. A NaN or ``None`` output is a failure."""
        translation = self._translation
        read = [(translation.key(row), translation.outputs(row)) for row in results]
        outside = 0
        for key, outputs in read:
            suggested = self._take(key)
            key = key if suggested is None else suggested.key
            if not translation.is_inside(key):
                outside += 1
            elif suggested is not None and suggested.trial is not None and self._run is not None:
                _tell(self._run, suggested.trial, outputs)
                self._results[key] = outputs
            else:
                is_foreign = suggested is None
                self._has_unseen_results |= is_foreign or translation.is_nondominated(
                    outputs, self._results.values()
                )
                self._results[key] = outputs
        if outside:
            warn(
                f"{outside:,} of the results lie outside the variables' domains, and are not used."
            )

    def result(self) -> Result:
        """Returns paropt's ``Result`` of all that was ingested."""
        return self._new_run(max_evals=max(len(self._results), 1)).result()

    def __getstate__(self) -> dict[str, Any]:
        """A solver cannot be pickled, so a copy starts a new one from the results."""
        return vars(self) | {"_run": None, "_suggested": self._without_trials()}

    # Xopt 3.2 still calls these, beside the standard's methods.

    def generate(self, count: int) -> list[dict[str, Any]]:
        return self.suggest(count)

    def add_data(self, table: Any) -> None:
        self.ingest([] if table is None else table.to_dict(orient="records"))

    def _replace_data(self, table: Any) -> None:
        self._results, self._run, self._suggested = {}, None, []
        self.add_data(table)

    data = property(fset=_replace_data, doc="Xopt sets it when its user removes rows.")

    def _without_trials(self) -> list[_Suggested]:
        return [each._replace(trial=None) for each in self._suggested]

    def _plan(self, count: int | None) -> AskTell:
        """Returns the ``AskTell`` for a call for ``count`` points, and makes a new one if due."""
        if count:
            self._calls.append((len(self._suggested), count))
        new_results = len(self._results) - self._planned_at
        has_new_pattern = (
            new_results > 0 and sum(map(self._departs_from_plan, self._calls)) == _REPLAN_AFTER
        )
        if has_new_pattern:
            self._width = max(out + asked for out, asked in self._calls)
            self._asynchronous = set(self._calls) != {(0, self._width)}
        is_due = self._has_unseen_results and (
            new_results >= _REPLAN_AFTER * self._width or not self._suggested
        )
        if self._run is None or has_new_pattern or is_due:
            self._width = self._width or count or 1
            self._suggested = self._without_trials()
            self._planned_at, self._has_unseen_results = len(self._results), False
            self._calls.clear()
            seed = int(self._rng.integers(2**32))
            self._run = self._new_run(
                seed=seed, max_evals=_NO_LIMIT, asynchronous=self._asynchronous
            )
        return self._run

    def _departs_from_plan(self, call: tuple[int, int]) -> bool:
        if self._asynchronous:
            return not self._width / 2 < sum(call) <= self._width
        return call != (0, self._width)

    def _new_run(self, **options: Any) -> AskTell:
        """Returns a new ``AskTell`` that knows all results so far."""
        translation = self._translation
        run = AskTell(**translation.arguments, width=self._width or 1, **options)
        for key, outputs in self._results.items():
            run.add(key, outputs or math.nan)
        return run

    def _answer_if_known(self, run: AskTell, trial: Trial) -> bool:
        """Answers a trial whose point has a result already, and returns whether it did."""
        key = self._translation.key(trial.params)
        if key in self._results:
            _tell(run, trial, self._results[key])
        return key in self._results

    def _take(self, key: Key) -> _Suggested | None:
        """Removes and returns a result's suggestion, even if the caller used single precision."""
        for form in (tuple, self._translation.rounded):
            wanted = form(key)
            for index, each in enumerate(self._suggested):
                if form(each.key) == wanted:
                    return self._suggested.pop(index)
        return None

    def _give_up_lost_points(self) -> None:
        oldest = len(self._results) - _LOST_AFTER * self._width
        while self._suggested and self._suggested[0].time < oldest:
            lost = self._suggested.pop(0)
            if lost.trial is not None and self._run is not None:
                self._run.fail(lost.trial, "Its result never came.")


def _tell(run: AskTell, trial: Trial, outputs: dict[str, Any] | None) -> None:
    if outputs is None:
        run.fail(trial)
    else:
        run.tell(trial, outputs)


class _Translation:
    """Converts a VOCS to the arguments of an ``AskTell``, and reads the standard's rows."""

    def __init__(self, vocs: standard.VOCS) -> None:
        if not isinstance(vocs, standard.VOCS):
            raise InputError(f"The first argument is a {type(vocs).__name__}. Give a VOCS.")
        kinds = {name: _kind(name, variable) for name, variable in vocs.variables.items()}
        self._fixed = {
            name: kind.names[0] if isinstance(kind, Choice) else int(kind.low)
            for name, kind in kinds.items()
            if not isinstance(kind, tuple) and kind.low == kind.high
        }
        self._kinds = {name: kind for name, kind in kinds.items() if name not in self._fixed}
        if not self._kinds or not vocs.objectives:
            raise InputError(
                "The VOCS needs an objective, and a variable with more than one value."
            )
        self._fixed |= {name: constant.value for name, constant in vocs.constants.items()}
        self._directions = {name: _direction(name, each) for name, each in vocs.objectives.items()}
        self._limits = {name: _limit(name, each) for name, each in vocs.constraints.items()}
        start = {name: vocs.variables[name].default_value for name in self._kinds}
        self.arguments: dict[str, Any] = {
            "bounds": self._kinds,
            "output": self._directions,
            "constraints": self._limits or None,
            "x0": {name: value for name, value in start.items() if value is not None} or None,
        }
        """The keyword arguments that describe this problem to an ``AskTell``."""

    def key(self, row: Mapping[str, Any]) -> Key:
        values = (_entry(row, name, "variable") for name in self._kinds)
        return tuple(value.item() if isinstance(value, np.generic) else value for value in values)

    def rounded(self, key: Key) -> Key:
        return tuple(np.float32(value) if isinstance(value, float) else value for value in key)

    def point(self, key: Key) -> dict[str, Any]:
        return dict(zip(self._kinds, key, strict=True)) | self._fixed

    def is_inside(self, key: Key) -> bool:
        return all(map(_holds, self._kinds.values(), key))

    def draw(self, rng: np.random.Generator) -> Key:
        return tuple(_draw(kind, rng) for kind in self._kinds.values())

    def outputs(self, row: Mapping[str, Any]) -> dict[str, Any] | None:
        """Returns a row's outputs, or ``None`` if its evaluation failed.

        Xopt and Optimas mark a failure, and leave its outputs out. A row that holds nothing but its
        point is a failure too. If it holds anything else, that might be a misspelt output, so a
        missing output is then an error.
        """
        has_failed = getattr(row.get("_status"), "name", None) == "FAILED"
        rest = (name for name in row if not str(name).startswith("_") and name not in self._fixed)
        if row.get("xopt_error") == 1 or has_failed or self._kinds.keys() >= set(rest):
            return None
        outputs = {}
        for name in self._directions | self._limits:
            given = _entry(row, name, "output")
            try:
                value = np.array(math.nan if given is None else given, dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"A result's {name!r} is {given!r}. Give a number.") from None
            if value.size != 1 and name in self._directions:
                raise InputError(f"A result's {name!r} has {value.size} values. Give one number.")
            outputs[name] = value.item() if value.size == 1 else value.ravel()
        return outputs if all(np.isfinite(value).all() for value in outputs.values()) else None

    def is_nondominated(
        self, outputs: dict[str, Any] | None, others: Iterable[dict[str, Any] | None]
    ) -> bool:
        """Whether a result is feasible, and no feasible one is as good in every objective."""
        own = self._costs(outputs)
        competitors = (costs for costs in map(self._costs, others) if costs is not None)
        return own is not None and not any((costs <= own).all() for costs in competitors)

    def _costs(self, outputs: dict[str, Any] | None) -> Any:
        """Returns a feasible result's objectives as numbers to minimize, and else ``None``."""
        if outputs is None or not all(
            np.all((low <= outputs[name]) & (outputs[name] <= high))
            for name, (low, high) in self._limits.items()
        ):
            return None
        return np.array(
            [outputs[n] * (1 if d == "min" else -1) for n, d in self._directions.items()]
        )


def _kind(name: str, variable: Any) -> Any:
    """Converts a variable of the standard to a ``Choice``, an ``Integer`` or a pair of bounds."""
    if isinstance(variable, standard.DiscreteVariable):
        return Choice(set(variable.values))
    is_contextual = isinstance(variable, standard.ContextualVariable)
    if is_contextual or not isinstance(variable, standard.ContinuousVariable):
        raise InputError(
            f"Variable {name!r} is a {type(variable).__name__}. paropt takes ranges and sets of "
            "values: make it one of those, or a constant."
        )
    dtype, (low, high) = np.dtype(variable.dtype or float), variable.domain
    if dtype.shape:
        raise InputError(f"Variable {name!r} is an array. Give each element a name of its own.")
    if not math.isfinite(high - low):
        raise InputError(f"Variable {name!r} has the domain {[low, high]}. Give finite ends.")
    return Integer(math.ceil(low), math.floor(high)) if dtype.kind in "iu" else (low, high)


def _direction(name: str, objective: Any) -> str:
    for kind, direction in _DIRECTIONS.items():
        if isinstance(objective, kind):
            return direction
    raise InputError(f"paropt cannot explore {name!r}. Make it MINIMIZE or MAXIMIZE.")


def _limit(name: str, constraint: Any) -> tuple[float, float]:
    """Returns a constraint's bounds. The standard's one-sided limits exclude their own value."""
    if isinstance(constraint, standard.LessThanConstraint):
        return -math.inf, math.nextafter(constraint.value, -math.inf)
    if isinstance(constraint, standard.GreaterThanConstraint):
        return math.nextafter(constraint.value, math.inf), math.inf
    if isinstance(constraint, standard.BoundsConstraint):
        return constraint.range[0], constraint.range[1]
    raise InputError(f"Make the constraint {name!r} LESS_THAN, GREATER_THAN or BOUNDS.")


def _entry(row: Mapping[str, Any], name: str, role: str) -> Any:
    if not isinstance(row, Mapping):
        raise InputError(f"A result is a {type(row).__name__}. Give a list of dicts.")
    if name not in row:
        hint = "Give NaN if the evaluation failed. " * (role == "output")
        keys = listed([str(key) for key in row]) or "none"
        raise InputError(f"A result lacks the {role} {name!r}. {hint}Its keys are: {keys}.")
    return row[name]


def _holds(kind: Any, value: Any) -> bool:
    if isinstance(kind, Choice):
        return value in kind.names
    low, high = kind if isinstance(kind, tuple) else (kind.low, kind.high)
    is_inside = isinstance(value, int | float) and low <= value <= high
    return is_inside and (isinstance(kind, tuple) or value == round(value))


def _draw(kind: Any, rng: np.random.Generator) -> Any:
    if isinstance(kind, Choice):
        return kind.names[rng.integers(len(kind.names))]
    if isinstance(kind, tuple):
        return float(rng.uniform(*kind))
    return int(rng.integers(int(kind.low), int(kind.high) + 1))
