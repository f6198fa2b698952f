"""``minimize`` and ``maximize``."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from typing import Any

from paropt.api.assembly import run
from paropt.api.request import Request
from paropt.backends.base import Launcher
from paropt.display import watcher_for
from paropt.result import Result, Watcher


def minimize(
    objective: Callable[..., Any],
    bounds: Any,
    *,
    solver: Any = "auto",
    x0: Any = None,
    args: tuple[Any, ...] = (),
    gradient: Callable[..., Any] | None = None,
    output: str | None = None,
    seed: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    backend: str | Launcher = "processes",
    workers: int | None = None,
    width: int | None = None,
    vectorized: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    cache: bool = True,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | Watcher | None = None,
    warm_start: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    accept_changes: bool = False,
) -> Result:
    """Minimizes ``objective`` inside ``bounds``, on many workers.

    Args:
        objective: Returns a number, or a dict of named numbers. A function or a ``Command``.
        bounds: A list of ``(low, high)`` or a SciPy ``Bounds``: the objective gets an array. Or a
            dict from name to ``(low, high)``, ``Real`` or ``Integer``: the objective gets a dict.
        solver: A name, an options object such as ``DQMP()``, or a generator function.
        x0: The start, as a list or by name. By default, the centre of the box.
        args: Further arguments for the objective and the gradient.
        gradient: Takes what the objective takes, and returns the partial derivatives.
        output: Which of the objective's named numbers to optimize.
        seed: With ``width`` and ``max_evals`` it fixes the run. By default, a random one.
        max_evals: Never exceeded. A retried point counts once, and a cache hit not at all.
        max_time: Seconds for this call. Points that are still running then are killed.
        target: Stops the run at a value this good.
        backend: ``"processes"``, ``"serial"``, ``"ray"`` or a ``Ray`` object.
        workers: By default, the CPUs really granted; on Ray, what the cluster fits.
        width: How many points at once the solver plans for. By default, ``workers``.
        vectorized: The objective gets an ``(m, n)`` array and returns ``m`` values.
        timeout: Seconds after which one evaluation is killed, with its children.
        retries: How often to repeat a point that raised, crashed or timed out.
        cache: Whether a repeated point is answered from memory. Turn it off for a noisy objective.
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
    return _optimize(Request(**locals()))


def maximize(objective: Callable[..., Any], bounds: Any, **options: Any) -> Result:
    """``minimize``, with the same arguments, for the highest value. Values keep their sign."""
    call = inspect.signature(minimize).bind(objective, bounds, **options)
    call.apply_defaults()
    return _optimize(Request(**call.arguments, maximize=True))


maximize.__signature__ = inspect.signature(minimize)  # type: ignore[attr-defined]


def _optimize(request: Request) -> Result:
    return run(request, watcher_for(request.progress))
