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
    """Strict JSON, with every key whatever the goal. A number that is not finite is null.

    Why it is so stands beside it: in ``status`` for ``fun`` and ``x``, in ``not_finite`` for an
    output, and in ``undetermined``, ``held`` or ``no_stderr`` for a standard error.
    """
    found = bool(result.params)
    return {
        "fun": _strict(result.fun),
        **(_point(result, result.x) if found else {"params": {}, "x": None}),
        **_outputs(result.outputs),
        **_means(result),
        "feasible": bool(result.feasible),
        "constraints": {margins.name: _limit(margins) for margins in margins_of(result)},
        **_standard_errors(result),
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


def _means(result: Result) -> dict[str, Any]:
    """``intervals`` are the 95 % intervals of the limited outputs, as ``[low, high]``."""
    ends = result.means.intervals if result.means else {}
    intervals = {name: [_strict(end) for end in pair] for name, pair in ends.items()}
    return {
        "noisy": result.goal.noisy,
        "replicates": result.replicates,
        "fun_stderr": result.fun_stderr and _strict(result.fun_stderr),
        "fun_interval": intervals.pop(None, None),
        "outputs_stderr": {name: _strict(e) for name, e in result.outputs_stderr.items()},
        "intervals": intervals,
    }


def _point(result: Result, x: Array) -> dict[str, Any]:
    return {"params": result.space.labels(x), "x": x.tolist()}


def _outputs(outputs: Outputs) -> dict[str, Any]:
    odd: dict[str, str] = {}
    for name, value in outputs.items():
        if not isinstance(value, float):
            odd |= {f"{name}[{i}]": str(value[i]) for i in np.flatnonzero(~np.isfinite(value))}
        elif not math.isfinite(value):
            odd[name] = str(value)
    return {"outputs": {name: _strict(value) for name, value in outputs.items()}, "not_finite": odd}


def _limit(found: Margins) -> dict[str, Any]:
    """For a vector, these are lists with an entry for each element. ``case`` governs it."""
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


def _standard_errors(result: Result) -> dict[str, Any]:
    found = result.uncertainty
    return {
        "stderr": found and _strict(found.stderr),
        "covariance": found and _strict(found.covariance),
        "correlation": found and _strict(found.correlation),
        "undetermined": found.undetermined if found else [],
        "held": found.held if found else [],
        "no_stderr": why_no_errors(result),
    }


def _strict(values: float | Array) -> Any:
    if isinstance(values, float):
        return float(values) if math.isfinite(values) else None
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
