"""Process-wide settings that can change an objective's result. A worker takes the driver's.

To carry the settings of another package, add a row to ``_SETTINGS``. What the row's ``get`` returns
must be plain data.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.abc
import locale
import os
import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple

from paropt.errors import warn

_JAX_OPTIONS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_debug_nans",
    "jax_debug_infs",
)
_DECIMAL_FIELDS = ("prec", "rounding", "Emin", "Emax", "capitals", "clamp")
_LOCALES = (locale.LC_NUMERIC, locale.LC_TIME, locale.LC_COLLATE)


class Setting(NamedTuple):
    """How to read and write one package's settings. Both functions take the package's module."""

    get: Callable[[Any], Any]
    put: Callable[[Any, Any], Any]
    is_compared: bool = False
    """Whether a resume compares the setting, because it decides the objective's values."""


def _get_decimal(decimal: Any) -> Any:
    context = decimal.getcontext()
    traps = sorted(signal.__name__ for signal, is_on in context.traps.items() if is_on)
    return {name: getattr(context, name) for name in _DECIMAL_FIELDS}, traps


def _put_decimal(decimal: Any, value: Any) -> None:
    fields, traps = value
    decimal.setcontext(decimal.Context(**fields, traps=[getattr(decimal, name) for name in traps]))


def _put_mpmath(mpmath: Any, value: Any) -> None:
    mpmath.mp.prec, mpmath.iv.prec, mpmath.mp.trap_complex = value


def _get_torch(torch: Any) -> Any:
    dtype = str(torch.get_default_dtype()).removeprefix("torch.")
    exactness = torch.get_float32_matmul_precision(), torch.are_deterministic_algorithms_enabled()
    return dtype, *exactness, torch.is_grad_enabled()


def _put_torch(torch: Any, value: Any) -> None:
    dtype, precision, is_deterministic, has_gradients = value
    torch.set_default_dtype(getattr(torch, dtype))
    torch.set_float32_matmul_precision(precision)
    torch.set_grad_enabled(has_gradients)
    if is_deterministic != torch.are_deterministic_algorithms_enabled():  # slow to set
        torch.use_deterministic_algorithms(is_deterministic)


def _get_numpy(numpy: Any) -> Any:
    errors = {kind: how for kind, how in numpy.geterr().items() if how not in ("call", "log")}
    printing = numpy.get_printoptions()  # Objectives write input files with these options.
    return errors, {key: value for key, value in printing.items() if isinstance(value, int | str)}


def _put_numpy(numpy: Any, value: Any) -> None:
    numpy.seterr(**value[0])
    numpy.set_printoptions(**value[1])


_SETTINGS = {
    "numpy": Setting(_get_numpy, _put_numpy),
    "decimal": Setting(_get_decimal, _put_decimal, True),
    "mpmath": Setting(lambda m: (m.mp.prec, m.iv.prec, m.mp.trap_complex), _put_mpmath, True),
    "torch": Setting(_get_torch, _put_torch, True),
    "jax": Setting(
        lambda jax: {name: getattr(jax.config, name, None) for name in _JAX_OPTIONS},
        lambda jax, value: [
            jax.config.update(name, wanted)
            for name, wanted in value.items()
            if getattr(jax.config, name, wanted) != wanted
        ],
        True,
    ),
    "keras": Setting(lambda m: m.backend.floatx(), lambda m, v: m.backend.set_floatx(v), True),
    "scipy.special": Setting(lambda m: m.geterr(), lambda m, value: m.seterr(**value)),
    "sklearn": Setting(lambda m: m.get_config(), lambda m, value: m.set_config(**value)),
    "sys": Setting(lambda m: m.getrecursionlimit(), lambda m, value: m.setrecursionlimit(value)),
    "locale": Setting(
        lambda m: {kind: m.setlocale(kind) for kind in _LOCALES},
        lambda m, value: [m.setlocale(*pair) for pair in value.items()],
    ),
    "multiprocessing": Setting(
        lambda m: m.get_start_method(allow_none=True),
        lambda m, value: value and m.set_start_method(value, force=True),
    ),
}


def compared_settings(packages: Collection[str]) -> dict[str, Any]:
    """Returns the settings that a resume compares, for those of the ``packages`` that have any."""
    return {
        name: value
        for name, value in _current().items()
        if name in packages and _SETTINGS[name].is_compared
    }


def _current() -> dict[str, Any]:
    """Returns the present settings of each package in ``_SETTINGS`` that is loaded."""
    values = {}
    for name, setting in _SETTINGS.items():
        # The package is not loaded, or a module of the user's has its name.
        with contextlib.suppress(KeyError, AttributeError):
            values[name] = setting.get(sys.modules[name])
    return values


@dataclass(frozen=True)
class Settings:
    """The driver's settings. ``packages`` has the value for each row of ``_SETTINGS``."""

    packages: dict[str, Any]
    filters: list[tuple[Any, ...]]
    """The warning filters, which may turn a warning into a failed point. Classes go by name."""

    environment: dict[str, str]
    """The variables that the objective names or the program has set, for a node that lacks them."""

    overriding: frozenset[str]
    """The variables that are both named and set. They replace a node's own values."""

    @classmethod
    def capture(cls, named: Collection[str]) -> Settings:
        """Records this process's settings.

        ``named`` are the variables that the objective may read.
        """
        filters = [
            (action, text, kind.__module__, kind.__qualname__, *place)
            for action, text, kind, *place in warnings.filters
            if isinstance(kind, type)
        ]
        changed = _set_by_the_program()
        environment = {k: v for k, v in os.environ.items() if k in named or k in changed}
        return cls(_current(), filters, environment, frozenset(changed.intersection(named)))

    def adopt(self) -> None:
        """Applies the settings in a worker: now to loaded packages, and to others once imported."""
        for name, value in self.environment.items():
            if name in self.overriding or name not in os.environ:
                os.environ[name] = value
        filter_modules = {home for _, _, home, *_ in self.filters}
        actions = {
            name: functools.partial(self.apply, name) for name in {*self.packages, *filter_modules}
        }
        sys.meta_path.insert(0, _PostImportHook(actions))
        self.apply(*self.packages)

    def apply(self, *names: str) -> None:
        """Applies the settings of the packages ``names``, and the warning filters."""
        for name in names:
            if name in self.packages and name in sys.modules:
                try:
                    _SETTINGS[name].put(sys.modules[name], self.packages[name])
                except Exception as error:
                    warn(f"A worker cannot take the driver's settings of {name}: {error!r}")
        wanted = []
        for action, text, home, name, *place in self.filters:
            # The class is not loaded, so nothing can raise it yet.
            with contextlib.suppress(KeyError, AttributeError):
                kind = functools.reduce(getattr, name.split("."), sys.modules[home])
                wanted.append((action, text, kind, *place))
        others = [entry for entry in warnings.filters if entry not in wanted]
        warnings.resetwarnings()
        warnings.filters[:] = wanted + others  # type: ignore[index]


def _set_by_the_program() -> set[str]:
    """Returns the names of the environment variables that were set since the process started."""
    import psutil

    with contextlib.suppress(psutil.Error, OSError):
        at_start = psutil.Process().environ()
        # Without PATH, a library has overwritten that memory with the process's title.
        if "PATH" in at_start:
            changed = {name for name, value in os.environ.items() if at_start.get(name) != value}
            return {name for name in changed if not name.startswith(("RAY_", "PAROPT_"))}
    return set()


class _PostImportHook(importlib.abc.MetaPathFinder):
    """Calls a function after a package is imported, so that no worker must import it in advance."""

    def __init__(self, actions: Mapping[str, Callable[[], None]]) -> None:
        self._actions = actions

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in self._actions:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _PostImportHook))
        spec = next(filter(None, (f.find_spec(fullname, path, target) for f in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _LoaderWithAction(spec.loader, self._actions[fullname])
        return spec


class _LoaderWithAction(importlib.abc.Loader):
    """Wraps a loader for one import, and calls ``action`` once the module has run."""

    def __init__(self, loader: Any, action: Callable[[], None]) -> None:
        self._loader, self._action = loader, action

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._action()
