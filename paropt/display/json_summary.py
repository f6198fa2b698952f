"""A result for other programs: the object that ``--json`` prints."""

from __future__ import annotations

import math
from typing import Any

from paropt.result import Result
from paropt.space import Space


def as_json(result: Result) -> dict[str, Any]:
    """Strict JSON. With no successful point, ``fun`` and ``x`` are null."""
    found, space = math.isfinite(result.fun), Space(result.variables, True, {})
    return {
        "fun": float(result.fun) if found else None,
        "params": result.params,
        "x": result.x.tolist() if found else None,
        "status": result.status.value,
        "success": bool(result.success),
        "message": result.message,
        "nfev": result.nfev,
        "njev": result.njev,
        "nit": result.nit,
        "failures": result.failures,
        "rounds": result.rounds,
        "utilization": float(result.utilization),
        "solver": result.solver,
        "maximize": bool(result.maximize),
        "seed": result.seed,
        "width": result.width,
        "minima": [
            {
                "fun": float(minimum.fun),
                "params": space.params(minimum.x),
                "x": minimum.x.tolist(),
                "converged": bool(minimum.converged),
            }
            for minimum in result.minima
        ],
    }
