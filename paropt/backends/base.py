"""The protocol between the scheduler and a back end.

A back end is opened with a ``Job``. The scheduler then submits a ``Chunk`` of points to each free
worker, and calls ``wait`` to collect ``Reply`` objects.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from paropt.evaluation import Outcome, Part
from paropt.goal import Formulas, Goal
from paropt.goal.arguments import ConstraintFunction
from paropt.protocol import Array
from paropt.space import Space


@dataclass(frozen=True)
class Job:
    """All that a worker needs to evaluate any point of a run. It is sent once."""

    objective: Callable[..., Any]
    space: Space
    seed: int = 0
    gradient: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    goal: Goal = field(default_factory=Goal)
    """A worker needs the goal to choose the folders to keep, and to see that the target is met."""

    vectorized: bool = False
    timeout: float | None = None
    target: float = -math.inf
    """A worker stops its chunk at a value of at most this. The sign is that of a minimization."""

    setup: Callable[[], Any] | None = None
    memory: int | None = None
    """The most bytes that one evaluation may hold."""

    constraints: Mapping[str, ConstraintFunction] = field(default_factory=dict)
    derived: Formulas | None = None
    """The formulas that a ``Command`` uses in its templates.

    It is ``None`` for a Python objective.
    """

    cases: tuple[Any, ...] = ()
    """What the objective gets for each case. A ``Command`` gets the case's fields that it uses."""

    def measuring(self) -> dict[str, Any]:
        """Returns everything that decides a point's outputs, under the names that messages use.

        A resume compares these parts. The goal is not among them, because it only judges the
        outputs.
        """
        parts = {"the objective": self.objective, "the gradient": self.gradient}
        parts |= {f"args[{i}]": value for i, value in enumerate(self.args)}
        extras: dict[str, Any] = {"setup": self.setup, "the cases": self.cases or None}
        for name, each in self.constraints.items():
            extras[name] = (each.function, each.args)
        for name, kind in self.space.variables.items():
            extras[f"the choices of {name}"] = kind.carried
        for name, text in (self.derived.texts if self.derived else {}).items():
            extras[f"the formula {name}"] = "".join(text.split())
        return parts | {name: part for name, part in extras.items() if part is not None}


@dataclass(slots=True)
class Chunk:
    """Points for one worker, to be evaluated in order."""

    ids: list[int]
    x: Array
    gradient: bool = False
    seconds: float = math.inf
    """After this many seconds the worker starts no further point, and hands the rest back."""

    keep_below: float = -math.inf
    """The working folder of a successful point is kept if the point's value is at most this."""

    keep_failed: bool = False
    """Whether the working folder of a failed point is kept."""

    parts: list[Part] | None = None
    """The case and the seed number for each id, if the run has cases.

    A vectorized chunk has one case.
    """


@dataclass(slots=True)
class Reply:
    """What became of some points of a chunk. Each submitted point is in exactly one reply.

    The first points in ``ids`` have ``outcomes``. The remaining points were not evaluated, and the
    scheduler submits them again; the flags say why.
    """

    worker: str
    ids: list[int]
    outcomes: list[Outcome] = field(default_factory=list)
    """The outcomes of the first points in ``ids``."""

    lost: bool = False
    """The remaining points were lost with their worker or node, and are not to blame for it."""

    split: bool = False
    """The remaining points were in a vectorized call that failed, and must be tried one by one."""

    interrupted: bool = False
    """``KeyboardInterrupt`` was raised in the objective."""

    fatal: str | None = None
    """The reason why the objective cannot be used at all, which ends the run."""


class Backend(Protocol):
    """A set of workers.

    They start on the first ``wait`` with a backlog, so a finished run starts none.
    """

    chunk_seconds: float
    """The seconds of work in a chunk that make the cost of sending it negligible."""

    inline: bool
    """Whether points are evaluated in the driver, and so finish in the order of submission."""

    @property
    def planned(self) -> int:
        """The number of workers to plan for, which is the default ``width``."""

    @property
    def workers(self) -> int:
        """The number of workers that are ready now, whether busy or not."""

    @property
    def free(self) -> int:
        """The number of chunks that ``submit`` would take now."""

    def submit(self, chunk: Chunk) -> None: ...

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        """Returns the replies so far, once there is one, a worker is free, or ``timeout`` is over.

        ``backlog`` is the number of points that wait for a worker.
        """

    def close(self) -> None:
        """Ends all work and frees everything."""


@runtime_checkable
class Launcher(Protocol):
    """An object that opens a back end, such as ``paropt.Ray``. It can be given as ``backend``."""

    def open(self, job: Job, workers: int | None) -> Backend: ...
