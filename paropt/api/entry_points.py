"""``minimize``, ``maximize`` and ``least_squares``.

Each function spells out all its arguments, so that editors, type checkers and ``help`` show them. A
test checks that the three signatures agree.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from paropt.api.assembly import Run
from paropt.api.request import Request
from paropt.backends.base import Launcher
from paropt.display import watcher_for
from paropt.result import Result, Watcher
from paropt.scheduler.signals import Interrupts


def minimize(
    objective: Callable[..., Any],
    bounds: Any,
    *,
    solver: Any = "auto",
    x0: Any = None,
    args: tuple[Any, ...] = (),
    gradient: Callable[..., Any] | None = None,
    output: str | Sequence[str] | Mapping[str, str] | None = None,
    constraints: Any = None,
    formulas: Mapping[str, str] | None = None,
    cases: Mapping[Any, Any] | Sequence[Any] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    seed: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    backend: str | Launcher = "processes",
    workers: int | None = None,
    width: int | None = None,
    asynchronous: bool = False,
    vectorized: bool = False,
    setup: Callable[[], Any] | None = None,
    timeout: float | None = None,
    memory: int | str | None = None,
    retries: int = 0,
    cache: bool = True,
    noisy: bool = False,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | Watcher | None = None,
    warm_start: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    accept_changes: bool = False,
) -> Result:
    """Minimizes ``objective`` inside ``bounds``, on many workers.

    Args:
        objective: Returns a number, or a dict of named numbers and vectors. A function or a
            ``Command``.
        bounds: A list of ``(low, high)`` or a SciPy ``Bounds``: the objective gets an array. Or a
            dict from name to ``(low, high)``, ``Real``, ``Integer`` or ``Choice``: it gets a dict.
        solver: A name, an options object such as ``DQMP()``, or a generator function.
        x0: The start, as a list or by name. By default, the centre of the box.
        args: Further arguments for the objective and the gradient.
        gradient: Takes what the objective takes, and returns the partial derivatives.
        output: Which of the objective's named numbers to optimize. A list of them, or a dict from
            name to ``"min"`` or ``"max"``, asks for the trade-off: see ``Result.front``.
        constraints: A dict from an output's name to ``(low, high)`` or a ``Limit``; or SciPy's.
        formulas: A dict from a name to a formula over variables, outputs and other formulas, as
            in ``{"sag": "max(abs(uy))"}``. ``output`` and ``constraints`` may use those names.
        cases: A dict from a name to anything, or a list. Each point is evaluated once for each
            case, side by side, and the objective gets the case after the point. The output
            ``drag`` is then the vector over the cases, and ``drag.cruise`` one case's value.
        loss: For ``least_squares``: ``"soft_l1"``, ``"huber"`` or ``"cauchy"`` limits the pull of
            outliers, as in SciPy.
        f_scale: The size of residual beyond which a robust ``loss`` sets in.
        absolute_sigma: For ``least_squares``: each residual has been divided by its true standard
            deviation, so the standard errors are not scaled by the misfit.
        seed: With ``width`` and ``max_evals`` it fixes the run. By default, a random one.
        max_evals: Never exceeded. Each case counts, but a retry or a cache hit does not.
        max_time: Seconds for this call. Points that are still running then are killed.
        target: Stops the run at a feasible point this good.
        stall: Ends the run as converged after this many rounds with no real gain.
        backend: ``"processes"``, ``"serial"``, ``"ray"`` or a ``Ray`` object.
        workers: By default or with -1, the CPUs really granted; on Ray, what the cluster fits.
        width: How many points at once the solver plans for. By default, what fills the workers.
        asynchronous: A free worker gets a new point at once. The run is then not repeatable.
        vectorized: The objective gets an ``(m, n)`` array and returns ``m`` values.
        setup: Is called once in each worker, before its first point.
        timeout: Seconds after which one evaluation is killed, with its children.
        memory: What one evaluation may take, in bytes or as in ``"2 GB"``.
        retries: How often to repeat a point that raised, crashed or timed out.
        cache: Whether a repeated point is answered from memory. With ``noisy``, none is.
        noisy: The objective is random, and the goal is about the mean of each output. The last
            part of the budget runs the recommended point again, to measure those means.
        run_dir: A folder for the journal. The same call again resumes from it.
        callback: Gets the ``Result`` so far after each batch, and stops the run with ``True``.
        progress: Shows a live display. By default, in a terminal or a notebook.
        warm_start: A run folder or a CSV file of earlier points, to start from the best of them.
        fresh: Starts again, and moves the run in ``run_dir`` to ``earlier-N`` inside it.
        accept_changes: Resumes although the objective's code or files have changed.

    Raises:
        InputError: An argument is wrong, or ``run_dir`` holds another study.
        ObjectiveError: The objective cannot reach a worker, or returns no number.
        RunError: Every evaluation failed, or the back end did.
    """
    return optimize(Request(**locals()))


def maximize(
    objective: Callable[..., Any],
    bounds: Any,
    *,
    solver: Any = "auto",
    x0: Any = None,
    args: tuple[Any, ...] = (),
    gradient: Callable[..., Any] | None = None,
    output: str | Sequence[str] | Mapping[str, str] | None = None,
    constraints: Any = None,
    formulas: Mapping[str, str] | None = None,
    cases: Mapping[Any, Any] | Sequence[Any] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    seed: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    backend: str | Launcher = "processes",
    workers: int | None = None,
    width: int | None = None,
    asynchronous: bool = False,
    vectorized: bool = False,
    setup: Callable[[], Any] | None = None,
    timeout: float | None = None,
    memory: int | str | None = None,
    retries: int = 0,
    cache: bool = True,
    noisy: bool = False,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | Watcher | None = None,
    warm_start: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    accept_changes: bool = False,
) -> Result:
    """Finds the highest value of ``objective``. All values keep their sign.

    The arguments are those of ``minimize``, which explains them.
    """
    return optimize(Request(**locals(), maximize=True))


def least_squares(
    objective: Callable[..., Any],
    bounds: Any,
    *,
    solver: Any = "auto",
    x0: Any = None,
    args: tuple[Any, ...] = (),
    gradient: Callable[..., Any] | None = None,
    output: str | Sequence[str] | Mapping[str, str] | None = None,
    constraints: Any = None,
    formulas: Mapping[str, str] | None = None,
    cases: Mapping[Any, Any] | Sequence[Any] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    seed: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    backend: str | Launcher = "processes",
    workers: int | None = None,
    width: int | None = None,
    asynchronous: bool = False,
    vectorized: bool = False,
    setup: Callable[[], Any] | None = None,
    timeout: float | None = None,
    memory: int | str | None = None,
    retries: int = 0,
    cache: bool = True,
    noisy: bool = False,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | Watcher | None = None,
    warm_start: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    accept_changes: bool = False,
) -> Result:
    """Minimizes the sum of squares of a vector of residuals.

    The arguments are those of ``minimize``, which explains them. The objective returns the vector,
    or a dict in which ``output`` names it. The result has ``residuals``, ``stderr``, ``covariance``
    and ``outputs_stderr``. A masked residual is left out, a complex one counts as two, and a list
    of arrays is joined.
    """
    return optimize(Request(**locals(), least_squares=True))


def optimize(request: Request) -> Result:
    """Runs a request to its end, and then closes the back end, the journal and the display.

    A study file calls this directly, since it can ask for more than the functions above can.
    """
    interrupts, watcher, final = Interrupts(), watcher_for(request.progress), None
    with interrupts.catching():
        try:
            with contextlib.ExitStack() as exits:
                final = Run(request, exits, interrupts, watcher).finish()
        finally:
            if watcher is not None:
                watcher.close(final)
    return final.result
