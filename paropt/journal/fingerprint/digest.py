"""Takes the digest of one value. Equal values have the same digest in every process.

A value's pickle would not do, because it depends on the order of sets, on the layout of arrays, on
caches and on the folder that the project is in. ``Digest`` walks through the value by the payload's
reducers instead, and leaves those things out.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import io
import itertools
import marshal
import mmap
import os
import random
import re
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePath
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xxhash

from paropt.backends.payload.pickling import shared_memmap
from paropt.backends.payload.reach import DEEPEST, END
from paropt.backends.payload.reducers import ATOMS, Reducer, Reduction, bare, is_plain_array
from paropt.journal.fingerprint.code import StateKind, state_kind
from paropt.journal.fingerprint.names import PASSING
from paropt.simulation import Command
from paropt.system.user_code import namespace

_NUMBERS = frozenset({type(None), bool, int, float, complex})
_METADATA = ("__doc__", "__module__", "__qualname__", "__annotations__", "__orig_class__")
# A list of this many numbers is hashed at once. In a shorter one, each may be volatile.
_SHORTEST_TABLE = 8
# The steps into an element of a set that decide its place. A tie may cause a needless refusal.
_SORTING_STEPS = 200
# The depth to which sets within the elements of sets are sorted. A graph of sets has no end.
_DEEPEST_SORT = 2

_BLOCK_BYTES = 2**22  # An array is hashed in blocks of this size.
_UNSEEDED = 2**64  # NumPy draws 128 bits of entropy; people choose smaller seeds
# Locks, loggers, queues and progress bars hold nothing that decides a result.
_STATELESS_MODULES = re.compile(
    r"(_thread|threading|logging|_?queue|concurrent|tqdm|rich"
    r"|multiprocessing\.(pool|queues|synchronize))\b"
)
# These compile or cache a function, and the result gives what the function gives.
_WRAPPER_PACKAGES = ("jax", "jaxlib", "numba", "joblib")

_is_folder = functools.cache(os.path.isdir)


@dataclass(frozen=True)
class Context:
    """What all digests of one objective share."""

    reducer: Reducer
    own_state: Mapping[str | int, StateKind]
    volatiles: Volatiles
    refer: Callable[[Any, bool], str]
    """Names a definition and queues it as a part. The flag says that it is within own state."""


class OwnState(NamedTuple):
    """Wraps a value that goes into the digest of own state, whose change earns only a warning."""

    value: Any


class Digest:
    """The digests of the values that are added to it.

    Its string is the main digest, followed by a second one if the values held anything volatile.
    Own state and the order of dicts have digests of their own, because a resume treats a change in
    those more leniently.
    """

    def __init__(self, context: Context, on_string: Callable[[str], Any], nesting: int = 0) -> None:
        """``on_string`` is called with each string.

        With ``nesting``, the digest is only a sort key.
        """
        self._context, self._on_string, self._nesting = context, on_string, nesting
        self._exact, self._stable = xxhash.xxh3_64(), xxhash.xxh3_64()
        self.own_state: xxhash.xxh3_64 | None = None
        self.order: xxhash.xxh3_64 | None = None
        self.unchecked: list[str] = []
        """The names of the classes whose instances could not be inspected."""

        self.is_plain = True
        """Whether earlier formats took the same digest.

        They did not if it involves own state, say.
        """

        self._in_own_state = False
        self._seen: list[dict[int, tuple[int, Any]]] = [{}, {}]
        """The objects met so far, outside and within own state.

        Holding them keeps their ids unique.
        """

    def __str__(self) -> str:
        return PASSING.join(dict.fromkeys(d.hexdigest() for d in (self._exact, self._stable)))

    def add(self, values: Iterable[Any], is_own_state: bool = False) -> Digest:
        """Walks through the values depth first, and hashes their atoms and their nesting."""
        stack: list[tuple[Iterator[Any], bool, type]] = [(iter(values), is_own_state, list)]
        value: Any
        for _ in range(_SORTING_STEPS) if self._nesting else itertools.count():
            if not stack:
                break
            parts, self._in_own_state, kind = stack[-1]
            try:
                if (value := next(parts, END)) is END:
                    stack.pop()
                    self._write(b")" if stack and kind is not OwnState else b"")
                elif (kind := type(value)) in ATOMS:
                    self._write_atom(value)
                elif kind is OwnState:
                    stack.append((iter(value), True, kind))
                elif len(stack) < DEEPEST:
                    stack.append((iter(self._parts(value)), self._in_own_state, kind))
                    self._write(b"(")
                else:
                    self.unchecked.append(kind.__name__)
            except Exception:  # An object may raise anything when it is inspected.
                self.unchecked.append(kind.__name__)
        return self

    def _write(self, data: bytes, is_volatile: bool = False) -> None:
        if not self._in_own_state:
            self._exact.update(data)
            self._stable.update(b"~" if is_volatile else data)
        elif data:
            self.own_state = self.own_state or xxhash.xxh3_64()
            self.own_state.update(data)

    def _write_atom(self, value: Any) -> None:
        if type(value) is str:
            self._on_string(value)
            # Paths are compared apart, so that a folder can move.
            value = "/" if is_absolute_path(value) else value
        self._write(marshal.dumps(value, 2), self._context.volatiles.is_volatile(value))

    def _parts(self, value: Any) -> Any:
        """Returns the values that stand for ``value``, which ``add`` walks through next."""
        kind, reducer = type(value), self._context.reducer
        if (
            state := state_kind(self._context.own_state, id(value), value)
        ) and not self._in_own_state:
            return [OwnState(None if state is StateKind.IGNORED else value)]
        if is_plain_array(value) or (issubclass(kind, np.generic) and not value.dtype.hasobject):
            return [_array_digest(np.asanyarray(value))]
        if issubclass(kind, np.dtype):
            return [str(value).encode()]
        if issubclass(kind, PurePath):
            return [os.fspath(value) if value.is_absolute() else value.as_posix()]
        if kind is datetime.datetime:
            self._write(value.isoformat().encode(), self._context.volatiles.is_volatile(value))
            return []
        if reducer.is_definition(value):
            name = (
                value.__name__ if self._nesting else self._context.refer(value, self._in_own_state)
            )
            self.is_plain &= not name.endswith(")")
            return [ascii(name).encode()]
        if kind not in (tuple, frozenset):
            seen = self._seen[self._in_own_state]
            if id(value) in seen:
                return [b"again %d" % seen[id(value)][0]]
            seen[id(value)] = len(seen), value
        if kind in (list, tuple):
            is_table = len(value) >= _SHORTEST_TABLE and _NUMBERS.issuperset(map(type, value))
            return [kind.__name__.encode(), *([marshal.dumps(value, 2)] if is_table else value)]
        if kind is dict:
            return self._mapping(value)
        if kind in (set, frozenset):
            return [b"set", *self._sorted(value)]
        return self._object(value)

    def _mapping(self, items: Any, has_order: bool = True) -> Iterator[Any]:
        """Yields a dict's items in sorted order. The real order goes into the digest ``order``."""
        yield b"dict"
        kinds_of_state = self._context.own_state
        own = {
            k: state_kind(kinds_of_state, k, items[k])
            for k in items
            if type(k) is str and k in kinds_of_state
        }
        keys = [key for key in items if key not in own]
        ordered = self._sorted(keys)
        if has_order and len(keys) > 1 and not (self._in_own_state or self._nesting):
            places = {id(key): place for place, key in enumerate(ordered)}
            self.order = self.order or xxhash.xxh3_64()
            self.order.update(marshal.dumps([places[id(key)] for key in keys], 2))
        for key in ordered:
            yield from (key, items[key])
        self.is_plain &= not own
        yield from (
            OwnState((k, True, items[k])) for k in sorted(own) if own[k] is StateKind.DOUBTFUL
        )

    def _sorted(self, values: Any) -> list[Any]:
        """Sorts values of any types in an order that is the same in every process."""
        values = list(values)
        kinds = set(map(type, values))
        if kinds == {tuple} and all(type(item) is int for each in values for item in each):
            return sorted(values)
        if kinds in ({int}, {bytes}) or (kinds == {str} and not any(map(is_absolute_path, values))):
            return sorted(values)
        return sorted(values, key=self._sort_key) if self._nesting < _DEEPEST_SORT else []

    def _sort_key(self, value: Any) -> tuple[str, str]:
        digest = Digest(self._context, id, self._nesting + 1).add([value])
        return digest._exact.hexdigest(), value if type(value) is str else ""

    def _object(self, value: Any) -> Iterator[Any]:
        """Yields the parts of an object that is no plain container, array or definition."""
        kind, reducer = type(value), self._context.reducer
        if issubclass(kind, ModuleType):
            yield value.__name__.encode()
        # An upgrade of the package may move the value to another of its modules, so only the
        # package's name counts.
        elif place := reducer.installed(value):
            yield f"{place[0].partition('.')[0]} {place[1]}".encode()
        elif (form := _comparable_form(value)) is not None:
            yield from form
        elif kind in (random.Random, np.random.RandomState):
            yield OwnState(value.getstate() if kind is random.Random else value.get_state())
        elif issubclass(kind, type):
            yield value.__qualname__.encode()
        elif reduction := self._reduce(value):
            yield from self._reduction_parts(value, reduction)
        # The object cannot be pickled, which is allowed on `serial` or if it is left to the import.
        else:
            self.unchecked.append(kind.__name__)
            yield kind if reducer.is_definition(kind) else kind.__name__.encode()
            public = {k: v for k, v in namespace(value).items() if k[0] != "_"}
            yield OwnState(public) if not reducer.is_definition(kind) else namespace(value)

    def _reduce(self, value: Any) -> Reduction | None:
        with contextlib.suppress(Exception):
            return self._context.reducer.reduce(value)
        return None

    def _reduction_parts(self, value: Any, reduction: Reduction) -> Iterator[Any]:
        """Yields the parts of a reduction, in a form that ignores the order of attributes."""
        make, arguments, state, items, pairs, *_ = (*reduction, None, None, None)
        is_mapping = isinstance(value, dict)
        # Format 2 had other reductions for these.
        self.is_plain &= make is not bare and type(state) is not list
        if is_mapping and pairs is None and len(arguments) == 1:  # a Counter
            arguments, pairs = (), value.items()
        yield from (make, arguments)
        if type(state) is dict:
            state = {name: item for name, item in state.items() if _is_state(type(value), name)}
        has_slots = type(state) is tuple and len(state) == 2 and type(state[1]) is dict
        if has_slots and (state[0] is None or type(state[0]) is dict):
            state = {**(state[0] or {}), **state[1]}
        if state is None or type(state) is dict:
            yield from self._mapping(state or {}, has_order=False)
        else:
            yield state
        yield from items or ()
        if pairs is not None:
            yield from self._mapping(dict(pairs))


def _is_state(kind: type, name: Any) -> bool:
    """Whether an attribute counts. Metadata and the values of cached properties do not."""
    is_cached = isinstance(getattr(kind, str(name), None), functools.cached_property)
    return not (is_cached or name in _METADATA)


def _frame(frame: Any) -> Any:
    return frame.columns, frame.index, [column for _, column in frame.items()]


def _column(column: Any) -> Any:
    labels = getattr(column, "names", None) or (column.name, column.index)
    return labels, str(column.dtype), column.to_numpy()


def _sparse(matrix: Any) -> Any:
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    return entries.shape, entries.row, entries.col, entries.data


def _generator(generator: Any) -> Any:
    """Returns a random generator's seed. How far it has been drawn from does not count."""
    seed = generator.bit_generator.seed_seq
    is_unseeded = isinstance(seed.entropy, int) and seed.entropy > _UNSEEDED
    return () if is_unseeded else (seed.entropy, seed.spawn_key)


# What is compared of an object, by the package and name of one of its base classes.
_FORMS: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("pandas", "DataFrame"): _frame,
    ("pandas", "Series"): _column,
    ("pandas", "Index"): _column,
    ("scipy", "_spbase"): _sparse,
    ("scipy", "cKDTree"): lambda tree: (tree.data, tree.boxsize),
    ("scipy", "Delaunay"): lambda mesh: (mesh.points, mesh.simplices),
    ("numpy", "Generator"): _generator,
    ("numpy", "NpzFile"): dict,
    ("ctypes", "CDLL"): lambda library: library._name,  # documented, despite the underscore
    ("torch", "Tensor"): lambda tensor: tensor.numpy(force=True),
}


def _comparable_form(value: Any) -> tuple[Any] | None:
    """Returns what to compare in place of the value's pickle, in a tuple, or else ``None``."""
    if form := _form_for(type(value)):  # type: ignore[arg-type]
        with contextlib.suppress(Exception):  # The pickle is compared after all.
            return (form(value),)
    return None


@functools.lru_cache(maxsize=1024)
def _form_for(kind: type) -> Callable[[Any], Any] | None:
    if issubclass(kind, Command):
        return Command.fingerprint
    if _STATELESS_MODULES.match(str(kind.__module__)) or kind is itertools.count:
        return lambda _: None
    if issubclass(kind, io.IOBase):
        return lambda file: file.name if "r" in file.mode and type(file.name) is str else None
    bases = [(str(base.__module__).partition(".")[0], base.__name__) for base in kind.__mro__]
    if bases[0][0] in _WRAPPER_PACKAGES or kind.__name__ == "_lru_cache_wrapper":
        return lambda wrapper: wrapper.__wrapped__
    return next((_FORMS[base] for base in bases if base in _FORMS), None)


def _array_digest(array: Any) -> bytes:
    """Returns a digest that does not depend on the array's layout in memory.

    It reads block by block, so it needs no copy, and it releases the pages of a mapped file.
    """
    digest = xxhash.xxh3_128(repr((array.dtype.descr, array.shape)).encode())
    memmap = shared_memmap(array)
    array = np.atleast_1d(np.asarray(array))
    if array.dtype.names:  # the padding between fields is arbitrary
        return digest.digest() + b"".join(_array_digest(array[name]) for name in array.dtype.names)
    if array.dtype.char in "gG":  # So is the padding of a long double.
        return digest.digest() + array.astype(str).tobytes()
    rows = max(1, _BLOCK_BYTES * len(array) // max(1, array.nbytes))
    for start in range(0, len(array), rows):
        digest.update(array[start : start + rows].tobytes())
        if memmap is not None and hasattr(mmap, "MADV_DONTNEED"):
            memmap.base.madvise(mmap.MADV_DONTNEED)
    return digest.digest()


class Volatiles:
    """Recognizes values that differ in each process: the time, a job's id, the host and the pid.

    A number counts as a time if it lies between the start of this process and now, on any clock.
    """

    def __init__(self) -> None:
        import psutil

        now = time.time()
        age = now - psutil.Process().create_time() + 2  # The start time is exact to a second only.
        self._clock = (now - age, now)
        self._timers = [(read() - age, read()) for read in (time.monotonic, time.perf_counter)]
        jobs = {value for name, value in os.environ.items() if re.search("JOB(_?ID)?$", name)}
        self._names = {*jobs, str(os.getpid()), socket.gethostname()}
        days = (datetime.date.fromtimestamp(moment) for moment in self._clock)
        self._dates = re.compile("|".join(f"{day:%Y-?%m-?%d}" for day in days))

    def is_within(self, name: str) -> bool:
        """Whether a file's name contains a volatile value, as ``run_4711.tmp`` may."""
        numbers = map(int, re.findall(r"\d{1,18}", name))
        return any(map(self.is_volatile, (name, *numbers, *re.split(r"[_.]", name))))

    def is_volatile(self, value: Any) -> bool:
        if type(value) is str:
            return value in self._names or self._dates.search(value) is not None
        if type(value) is datetime.datetime:
            return self._dates.match(value.isoformat()) is not None
        if type(value) not in (int, float):
            return False
        if self._clock[0] <= value <= self._clock[1]:
            return True
        if type(value) is int:
            return value.bit_length() < 64 and str(value) in self._names
        return any(low <= value <= high for low, high in self._timers) and round(value, 4) != value


def is_absolute_path(text: str) -> bool:
    """Whether the text is an absolute path whose first folder exists on this machine.

    A key such as ``/group/table`` in an HDF5 file is therefore none.
    """
    if (
        os.sep not in text[:3].replace("/", os.sep)
        or not os.path.isabs(text)
        or "\0" in text
        or "\n" in text
    ):
        return False
    drive, rest = os.path.splitdrive(text)
    top = re.split(r"[\\/]", rest)[1]
    return bool(drive) or (bool(top) and _is_folder(os.sep + top))
