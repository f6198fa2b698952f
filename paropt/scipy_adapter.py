"""Offers paropt as a custom ``method`` of ``scipy.optimize.minimize``."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from paropt.api import minimize
from paropt.errors import InputError, suggest, warn
from paropt.result import Result, Status
from paropt.solvers.registry import as_solver, describe
from paropt.space.ranges import Real

_SCIPYS_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}
_CODES = {Status.FAILED: 2, Status.INFEASIBLE: 4, Status.STOPPED: 99}
_LIMIT_CODE = 1
"""SciPy's status code for every end without success that ``_CODES`` does not list."""

_LINE_SEARCH_EVALS = 8
"""The evaluations that one of SciPy's iterations is taken to need, beside those of its gradient."""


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
    elif isinstance(bounds, list | tuple | np.ndarray | Iterator):
        bounds = list(bounds)
        bounds *= np.size(x0) if len(bounds) == 1 else 1
    x0 = _clipped(x0, bounds)
    result = minimize(fun, bounds, x0=x0, args=args, constraints=constraints, **options)
    answer = _as_scipys(result)
    if result.status == Status.STOPPED and maxiter is not None and answer.nit >= maxiter:
        answer.update(status=_LIMIT_CODE, message=f"The limit of {maxiter} iterations was reached.")
    return answer


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Converts SciPy's options to the keywords of ``minimize``, and refuses unknown ones.

    A parameter that a later SciPy adds arrives as ``None``, and is dropped.
    """
    known = list(inspect.signature(minimize).parameters)[2:]
    keywords = {_SCIPYS_NAMES.get(name, name): v for name, v in options.items() if v is not None}
    for name in keywords:
        if name not in known:
            raise InputError(f"paropt.scipy_method has no option {name!r}. {suggest(name, known)}")
    return keywords


def _clipped(x0: Any, bounds: Any) -> Any:
    """Moves the start into the bounds, as SciPy's methods do. ``basinhopping`` relies on that."""
    with contextlib.suppress(TypeError, ValueError):  # ``minimize`` reports bad bounds.
        if hasattr(bounds, "lb"):
            return np.clip(x0, bounds.lb, bounds.ub)
        ends = [(each.low, each.high) if isinstance(each, Real) else each for each in bounds]
        low, high = np.array(ends, float).T  # None becomes NaN, which fmin and fmax ignore
        return np.fmin(np.fmax(x0, low), high) if len(low) == np.size(x0) else x0
    return x0


def _iterations(result: Result) -> int:
    """Returns the number of iterations in SciPy's sense.

    A step of ``auto`` is one batch, which may be a single point. One of SciPy's iterations takes at
    least one such step, and as many evaluations as a finite-difference gradient and a line search.
    """
    if result.solver.partition("(")[0] != "auto":
        return result.nit
    size = np.size(result.x)
    return min(result.nit, (result.nfev + size * result.njev) // (size + _LINE_SEARCH_EVALS))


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
    """Returns the objective and its gradient as two functions. The gradient may be ``None``."""
    # For jac=True SciPy hands over a memo, whose value is stale when a failed point is retried.
    if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
        fun, jac = fun.fun, True
    if jac is True:
        return functools.partial(_element_of_result, fun, 0), functools.partial(
            _element_of_result, fun, 1
        )
    return fun, jac if callable(jac) else None


def _element_of_result(both: Callable[..., Any], index: int, *args: Any) -> Any:
    return both(*args)[index]


def _callback(callback: Any, maxiter: int | None) -> Callable[[Result], Any]:
    """Returns a callback for ``minimize`` that calls SciPy's one and enforces ``maxiter``."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # There is no callback, or it is a built-in function.
        wants_result = False

    def call(result: Result) -> Any:
        stop = None
        if callback is not None and result.params:
            if wants_result:
                stop = callback(intermediate_result=_as_scipys(result))
            else:
                stop = callback(result.x)
        return (maxiter is not None and _iterations(result) >= maxiter) or stop

    return call


def _as_scipys(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    shared = ("x", "fun", "success", "message", "nfev", "njev")
    fields = {name: getattr(result, name) for name in shared}
    code = 0 if result.success else _CODES.get(result.status, _LIMIT_CODE)
    return OptimizeResult(**fields, nit=_iterations(result), status=code, paropt=result)
