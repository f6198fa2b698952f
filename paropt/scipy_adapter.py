"""paropt as a custom ``method`` of ``scipy.optimize.minimize``."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from paropt.api import minimize
from paropt.errors import InputError, suggest, warn
from paropt.result import Result, Status
from paropt.solvers.registry import as_solver, describe

_SCIPYS_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}
_CODES = {Status.FAILED: 2, Status.INFEASIBLE: 4, Status.STOPPED: 99}
_LIMIT = 1  # the code of every other end without success


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    **options: Any,
) -> Any:
    """Use it as ``scipy.optimize.minimize(f, x0, method=paropt.scipy_method, options={...})``.

    The options are the keywords of ``paropt.minimize``, and SciPy's ``maxfev``, ``maxiter`` and
    ``disp``. It returns an ``OptimizeResult``, whose ``paropt`` is the whole ``Result``.
    """
    if hess is not None or hessp is not None:
        warn("paropt's solvers use no Hessian, so hess and hessp are ignored.")
    options = _keywords(options)
    if tol is not None:
        options["solver"] = _with_tolerance(options.get("solver", "auto"), tol)
    fun, gradient = _value_and_gradient(fun, jac)
    if gradient is not None:
        options["gradient"] = gradient
    if callback is not None or maxiter is not None:
        options["callback"] = _callback(callback, maxiter)
    if bounds is None:
        bounds = [(-math.inf, math.inf)] * np.size(x0)
    elif isinstance(bounds, list | tuple) and len(bounds) == 1:
        bounds = list(bounds) * np.size(x0)
    result = minimize(fun, bounds, x0=x0, args=args, constraints=constraints, **options)
    answer = _as_scipys(result)
    if result.status == Status.STOPPED and maxiter is not None and result.nit >= maxiter:
        answer.update(status=_LIMIT, message=f"The limit of {maxiter} iterations was reached.")
    return answer


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """A parameter that a later SciPy adds arrives as ``None``, and is dropped."""
    known = list(inspect.signature(minimize).parameters)[2:]
    keywords = {_SCIPYS_NAMES.get(name, name): v for name, v in options.items() if v is not None}
    for name in keywords:
        if name not in known:
            raise InputError(f"paropt.scipy_method has no option {name!r}. {suggest(name, known)}")
    return keywords


def _with_tolerance(given: Any, tol: float) -> Any:
    solver: Any = as_solver(given)
    if hasattr(solver, "tolerance"):
        return dataclasses.replace(solver, tolerance=tol)
    warn(
        f"The solver {describe(solver)} has no tolerance, so tol is ignored. "
        "To stop sooner, give the option target or max_evals."
    )
    return solver


def _value_and_gradient(fun: Any, jac: Any) -> tuple[Any, Any]:
    # For jac=True SciPy hands over a memo, whose value is stale when a failed point is retried.
    if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
        fun, jac = fun.fun, True
    if jac is True:
        return functools.partial(_part, fun, 0), functools.partial(_part, fun, 1)
    return fun, jac if callable(jac) else None


def _part(both: Callable[..., Any], index: int, *args: Any) -> Any:
    return both(*args)[index]


def _callback(callback: Any, maxiter: int | None) -> Callable[[Result], Any]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # none, or built in
        wants_result = False

    def call(result: Result) -> Any:
        stop = None
        if callback is not None and result.params:
            if wants_result:
                stop = callback(intermediate_result=_as_scipys(result))
            else:
                stop = callback(result.x)
        return (maxiter is not None and result.nit >= maxiter) or stop

    return call


def _as_scipys(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    shared = ("x", "fun", "success", "message", "nfev", "njev", "nit")
    fields = {name: getattr(result, name) for name in shared}
    code = 0 if result.success else _CODES.get(result.status, _LIMIT)
    return OptimizeResult(**fields, status=code, paropt=result)
