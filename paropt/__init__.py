"""Minimize expensive black-box functions on many workers. Start with ``paropt.minimize``."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from paropt._version import __version__ as __version__

# Each name is imported on first use, so that workers and `paropt --help` start quickly.
_HOMES = {
    "api": ("least_squares", "maximize", "minimize"),
    "asktell": ("AskTell",),
    "backends.ray": ("Ray",),
    "cluster": ("Cluster",),
    "errors": ("InputError", "ObjectiveError", "ParoptError", "ParoptWarning", "RunError"),
    "evaluation": ("current_evaluation",),
    "goal": ("Limit",),
    "journal.load": ("load",),
    "protocol": ("Collect", "Fork", "Gradient", "Measure", "Minimum", "Problem"),
    "result": ("Result", "Status"),
    "scipy_adapter": ("scipy_method",),
    "simulation": ("Command", "Output"),
    "solvers.dqmp": ("DQMP",),
    "solvers.gcdvsbi": ("GCDVSBI",),
    "solvers.pscdm": ("PSCDM",),
    "solvers.stochastic_approximation": ("StochasticApproximation",),
    "space": ("Choice", "Integer", "Real"),
}

if TYPE_CHECKING:  # Editors and type checkers see ordinary imports.
    from paropt import problems as problems
    from paropt.api import least_squares as least_squares
    from paropt.api import maximize as maximize
    from paropt.api import minimize as minimize
    from paropt.asktell import AskTell as AskTell
    from paropt.backends.ray import Ray as Ray
    from paropt.cluster import Cluster as Cluster
    from paropt.errors import InputError as InputError
    from paropt.errors import ObjectiveError as ObjectiveError
    from paropt.errors import ParoptError as ParoptError
    from paropt.errors import ParoptWarning as ParoptWarning
    from paropt.errors import RunError as RunError
    from paropt.evaluation import current_evaluation as current_evaluation
    from paropt.goal import Limit as Limit
    from paropt.journal.load import load as load
    from paropt.protocol import Collect as Collect
    from paropt.protocol import Fork as Fork
    from paropt.protocol import Gradient as Gradient
    from paropt.protocol import Measure as Measure
    from paropt.protocol import Minimum as Minimum
    from paropt.protocol import Problem as Problem
    from paropt.result import Result as Result
    from paropt.result import Status as Status
    from paropt.scipy_adapter import scipy_method as scipy_method
    from paropt.simulation import Command as Command
    from paropt.simulation import Output as Output
    from paropt.solvers.dqmp import DQMP as DQMP
    from paropt.solvers.gcdvsbi import GCDVSBI as GCDVSBI
    from paropt.solvers.pscdm import PSCDM as PSCDM
    from paropt.solvers.stochastic_approximation import (
        StochasticApproximation as StochasticApproximation,
    )
    from paropt.space import Choice as Choice
    from paropt.space import Integer as Integer
    from paropt.space import Real as Real
else:
    # A type checker would read a computed ``__all__`` as empty, so only Python sees it.
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> Any:
        if name == "problems":
            return importlib.import_module("paropt.problems")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"paropt.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'paropt' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "problems"]
