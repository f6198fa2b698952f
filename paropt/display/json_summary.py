"""A result for other programs: the object that ``--json`` prints."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from paropt.display.margins import Margins, margins_of
from paropt.display.standard_errors import why_no_errors
from paropt.evaluation import Outputs
from paropt.protocol import Array
from paropt.result import Result


def as_json(result: Result) -> dict[str, Any]:
    """The result as strict JSON, which has every key whatever the goal.

    A number that is not finite becomes null, and another key gives the reason: ``status`` for
    ``fun`` and ``x``, ``not_finite`` for an output, and ``undetermined``, ``held`` or ``no_stderr``
    for a standard error. ``intervals`` has the 95 % interval of each limited output of a noisy run,
    as ``[low, high]``.
    """
    errors, ends = result.uncertainty, result.means.intervals if result.means else {}
    intervals = {name: [_strict(end) for end in pair] for name, pair in ends.items()}
    return {
        "fun": _strict(result.fun),
        **(_point(result, result.x) if result.params else {"params": {}, "x": None}),
        **_outputs(result.outputs),
        "noisy": result.goal.noisy,
        "replicates": result.replicates,
        "fun_stderr": result.fun_stderr and _strict(result.fun_stderr),
        "fun_interval": intervals.pop(None, None),
        "outputs_stderr": {name: _strict(e) for name, e in result.outputs_stderr.items()},
        "intervals": intervals,
        "feasible": bool(result.feasible),
        "constraints": {margins.name: _limit(margins) for margins in margins_of(result)},
        "stderr": errors and _strict(errors.stderr),
        "covariance": errors and _strict(errors.covariance),
        "correlation": errors and _strict(errors.correlation),
        "undetermined": errors.undetermined if errors else [],
        "held": errors.held if errors else [],
        "no_stderr": why_no_errors(result),
        "front": [
            {
                **_point(result, point.x),
                **_outputs(point.outputs),
                "outputs_stderr": {name: _strict(e) for name, e in point.outputs_stderr.items()},
                "replicates": point.replicates,
                "id": point.id,
            }
            for point in result.front
        ],
        "status": result.status.value,
        "success": bool(result.success),
        "message": result.message,
        "warnings": result.warnings,
        "cases": list(result.goal.cases.names),
        "nfev": result.nfev,
        "njev": result.njev,
        "nit": result.nit,
        "failures": result.failures,
        "rounds": result.rounds,
        "utilization": float(result.utilization),
        "name": result.name,
        "command": result.command,
        "solver": result.solver,
        "maximize": bool(result.maximize),
        "seed": result.seed,
        "width": result.width,
        "asynchronous": bool(result.asynchronous),
        "repeatable": bool(result.repeatable),
        "minima": [
            {
                "fun": _strict(minimum.fun),
                **_point(result, minimum.x),
                "converged": bool(minimum.converged),
                "searches": int(minimum.searches),
            }
            for minimum in result.minima
        ],
    }


def _point(result: Result, x: Array) -> dict[str, Any]:
    return {"params": result.space.labels(x), "x": x.tolist()}


def _outputs(outputs: Outputs) -> dict[str, Any]:
    not_finite: dict[str, str] = {}
    for name, value in outputs.items():
        if not isinstance(value, float):
            not_finite |= {
                f"{name}[{i}]": str(value[i]) for i in np.flatnonzero(~np.isfinite(value))
            }
        elif not math.isfinite(value):
            not_finite[name] = str(value)
    return {
        "outputs": {name: _strict(value) for name, value in outputs.items()},
        "not_finite": not_finite,
    }


def _limit(found: Margins) -> dict[str, Any]:
    """One limit's entry. For a vector, the value, the margin and the states are lists.

    ``case`` is the case of the worst element.
    """
    parts = {
        "value": _strict(found.values),
        "margin": _strict(found.margins),
        "active": found.active.tolist(),
        "broken": found.broken.tolist(),
    }
    own = {key: value if found.is_vector else value[0] for key, value in parts.items()}
    if found.origin is not None:
        own["case"] = found.case(found.worst) if len(found.values) else None
    return found.limit.record() | own


def _strict(values: float | Array) -> Any:
    """A number or a list for JSON, with ``None`` in the place of NaN and the infinities."""
    if isinstance(values, float):
        return float(values) if math.isfinite(values) else None
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
