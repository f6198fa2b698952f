"""Settings of a whole process that change what an objective gives. A worker adopts the driver's.

To carry another package's, add a row to ``_SETTINGS``. Its value must be plain data.
"""

from __future__ import annotations

import contextlib
import functools
import locale
import os
import sys
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from paropt.backends.payload.sources import AfterImport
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
    """Both functions are given the package's module."""

    get: Callable[[Any], Any]
    put: Callable[[Any, Any], Any]
    decides_values: bool = False
    """Whether a resume compares it."""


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
    printing = numpy.get_printoptions()  # objectives write input files with it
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


def deciding(packages: Collection[str]) -> dict[str, Any]:
    """The settings of those packages that decide values."""
    return {
        name: value
        for name, value in _current().items()
        if name in packages and _SETTINGS[name].decides_values
    }


def _current() -> dict[str, Any]:
    values = {}
    for name, setting in _SETTINGS.items():
        with contextlib.suppress(KeyError, AttributeError):  # not loaded, or a user's namesake
            values[name] = setting.get(sys.modules[name])
    return values


@dataclass(frozen=True)
class Settings:
    packages: dict[str, Any]
    filters: list[tuple[Any, ...]]
    """Those of ``warnings``, which may turn a warning into a failed point."""

    environment: dict[str, str]
    """The variables that the objective names or the program has set, for a node that lacks them."""

    overriding: frozenset[str]
    """Those that are both, and so count for more than a node's own."""

    @classmethod
    def here(cls, named: Collection[str]) -> Settings:
        """``named`` are the texts with which the objective may look into the environment."""
        filters = [
            (action, text, kind.__module__, kind.__qualname__, *place)
            for action, text, kind, *place in warnings.filters
            if isinstance(kind, type)
        ]
        changed = _set_by_the_program()
        environment = {k: v for k, v in os.environ.items() if k in named or k in changed}
        return cls(_current(), filters, environment, frozenset(changed.intersection(named)))

    def adopt(self) -> None:
        """Now for what is loaded, and for the rest when it is."""
        for name, value in self.environment.items():
            if name in self.overriding or name not in os.environ:
                os.environ[name] = value
        homes = {home for _, _, home, *_ in self.filters}
        actions = {name: functools.partial(self.apply, name) for name in {*self.packages, *homes}}
        sys.meta_path.insert(0, AfterImport(actions))
        self.apply(*self.packages)

    def apply(self, *names: str) -> None:
        for name in names:
            if name in self.packages and name in sys.modules:
                try:
                    _SETTINGS[name].put(sys.modules[name], self.packages[name])
                except Exception as error:
                    warn(f"A worker cannot take the driver's settings of {name}: {error!r}")
        wanted = []
        for action, text, home, name, *place in self.filters:
            with contextlib.suppress(KeyError, AttributeError):  # nothing can raise it yet
                kind = functools.reduce(getattr, name.split("."), sys.modules[home])
                wanted.append((action, text, kind, *place))
        others = [entry for entry in warnings.filters if entry not in wanted]
        warnings.resetwarnings()
        warnings.filters[:] = wanted + others  # type: ignore[index]


def _set_by_the_program() -> set[str]:
    import psutil

    with contextlib.suppress(psutil.Error, OSError):
        at_start = psutil.Process().environ()
        if "PATH" in at_start:  # else a library has overwritten it with the process's title
            changed = {name for name, value in os.environ.items() if at_start.get(name) != value}
            return {name for name in changed if not name.startswith(("RAY_", "PAROPT_"))}
    return set()
