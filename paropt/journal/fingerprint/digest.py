"""The digest of one value. It is the same in every process, and differs if the value does."""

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
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePath
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xxhash

from paropt.backends.payload.reach import DEEPEST, END
from paropt.backends.payload.reducers import ATOMS, Recipe, Reducer, bare, is_plain_array
from paropt.journal.fingerprint.code import Weight, weight_of
from paropt.journal.fingerprint.names import PASSING
from paropt.simulation import Command
from paropt.system.user_code import namespace

_NUMBERS = frozenset({type(None), bool, int, float, complex})
_LABELS = ("__doc__", "__module__", "__qualname__", "__annotations__", "__orig_class__")
_SHORTEST_TABLE = 8  # numbers in a list; fewer are looked at one by one, and may be a start time
_SORTING_STEPS = 200  # into an element of a set, to find its place; a tie may cause a refusal
_DEEPEST_SORT = 2  # sets within the elements of sets; a graph of them has no end

_BLOCK_BYTES = 2**22  # of an array, hashed at a time
_UNSEEDED = 2**64  # NumPy draws 128 bits of entropy; people choose smaller seeds
_PLUMBING = re.compile(
    r"(_thread|threading|logging|_?queue|concurrent|tqdm|rich"
    r"|multiprocessing\.(pool|queues|synchronize))\b"
)
_COMPILERS = ("jax", "jaxlib", "numba", "joblib")  # and caches: a function gives what it gave

_is_folder = functools.cache(os.path.isdir)


@dataclass(frozen=True)
class Context:
    """What all digests of one objective share."""

    reducer: Reducer
    own_state: Mapping[str | int, Weight]
    moment: Moment
    refer: Callable[[Any, bool], str]
    """The name of a definition, which becomes a part of its own; and whether it is in doubt."""


class Doubted(NamedTuple):
    """It counts as the objective's own state."""

    value: Any


class Digest:
    def __init__(self, context: Context, see: Callable[[str], Any], nesting: int = 0) -> None:
        """``see`` is shown each text. With ``nesting``, it is only the key of a sort."""
        self._context, self._see, self._nesting = context, see, nesting
        self._exact, self._lasting = xxhash.xxh3_64(), xxhash.xxh3_64()
        self.own_state: xxhash.xxh3_64 | None = None
        self.order: xxhash.xxh3_64 | None = None
        self.unchecked: list[str] = []
        """The types of what cannot be looked into."""

        self.is_plain = True
        """Whether earlier formats took the same digest: of no own state or numbered name, say."""

        self._in_doubt = False
        self._seen: list[dict[int, tuple[int, Any]]] = [{}, {}]
        """Outside and within what is in doubt. It holds the values, so that no id comes twice."""

    def __str__(self) -> str:
        return PASSING.join(dict.fromkeys(d.hexdigest() for d in (self._exact, self._lasting)))

    def add(self, value: Any, in_doubt: bool = False) -> Digest:
        stack: list[tuple[Iterator[Any], bool, type]] = [(iter([value]), in_doubt, type(value))]
        for _ in range(_SORTING_STEPS) if self._nesting else itertools.count():
            if not stack:
                break
            parts, self._in_doubt, kind = stack[-1]
            try:
                if (value := next(parts, END)) is END:
                    stack.pop()
                    self._write(b")" if stack and kind is not Doubted else b"")
                elif (kind := type(value)) in ATOMS:
                    self._write_atom(value)
                elif kind is Doubted:
                    stack.append((iter(value), True, kind))
                elif len(stack) < DEEPEST:
                    stack.append((iter(self._parts(value)), self._in_doubt, kind))
                    self._write(b"(")
                else:
                    self.unchecked.append(kind.__name__)
            except Exception:  # an object may do anything when it is looked at
                self.unchecked.append(kind.__name__)
        return self

    def _write(self, data: bytes, is_passing: bool = False) -> None:
        if not self._in_doubt:
            self._exact.update(data)
            self._lasting.update(b"~" if is_passing else data)
        elif data:
            self.own_state = self.own_state or xxhash.xxh3_64()
            self.own_state.update(data)

    def _write_atom(self, value: Any) -> None:
        if type(value) is str:
            self._see(value)
            value = "/" if is_absolute_path(value) else value  # so that a folder can move
        self._write(marshal.dumps(value, 2), self._context.moment.is_passing(value))

    def _parts(self, value: Any) -> Any:
        kind, reducer = type(value), self._context.reducer
        if (weight := weight_of(self._context.own_state, id(value), value)) and not self._in_doubt:
            return [Doubted(None if weight is Weight.NONE else value)]
        if is_plain_array(value) or (issubclass(kind, np.generic) and not value.dtype.hasobject):
            return [array_digest(np.asanyarray(value))]
        if issubclass(kind, np.dtype):
            return [str(value).encode()]
        if issubclass(kind, PurePath):
            return [os.fspath(value) if value.is_absolute() else value.as_posix()]
        if kind is datetime.datetime:
            self._write(value.isoformat().encode(), self._context.moment.is_passing(value))
            return []
        if reducer.is_definition(value):
            name = value.__name__ if self._nesting else self._context.refer(value, self._in_doubt)
            self.is_plain &= not name.endswith(")")
            return [ascii(name).encode()]
        if kind not in (tuple, frozenset):
            seen = self._seen[self._in_doubt]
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
        yield b"dict"
        weights = self._context.own_state
        own = {k: weight_of(weights, k, items[k]) for k in items if type(k) is str and k in weights}
        keys = [key for key in items if key not in own]
        ordered = self._sorted(keys)
        if has_order and len(keys) > 1 and not (self._in_doubt or self._nesting):
            places = {id(key): place for place, key in enumerate(ordered)}
            self.order = self.order or xxhash.xxh3_64()
            self.order.update(marshal.dumps([places[id(key)] for key in keys], 2))
        for key in ordered:
            yield from (key, items[key])
        self.is_plain &= not own
        yield from (Doubted((k, True, items[k])) for k in sorted(own) if own[k] is Weight.DOUBT)

    def _sorted(self, values: Any) -> list[Any]:
        values = list(values)
        kinds = set(map(type, values))
        if kinds == {tuple} and all(type(item) is int for each in values for item in each):
            return sorted(values)
        if kinds in ({int}, {bytes}) or (kinds == {str} and not any(map(is_absolute_path, values))):
            return sorted(values)
        return sorted(values, key=self._sort_key) if self._nesting < _DEEPEST_SORT else []

    def _sort_key(self, value: Any) -> tuple[str, str]:
        digest = Digest(self._context, id, self._nesting + 1).add(value)
        return digest._exact.hexdigest(), value if type(value) is str else ""

    def _object(self, value: Any) -> Iterator[Any]:
        kind, reducer = type(value), self._context.reducer
        if issubclass(kind, ModuleType):
            yield value.__name__.encode()
        elif place := reducer.installed(value):  # by no more than a later release will keep
            yield f"{place[0].partition('.')[0]} {place[1]}".encode()
        elif (view := essence(value)) is not None:
            yield from view
        elif kind in (random.Random, np.random.RandomState):
            yield Doubted(value.getstate() if kind is random.Random else value.get_state())
        elif issubclass(kind, type):
            yield value.__qualname__.encode()
        elif recipe := self._recipe(value):
            yield from self._by_recipe(value, recipe)
        else:  # on `serial`, or left to a worker's import
            self.unchecked.append(kind.__name__)
            yield kind if reducer.is_definition(kind) else kind.__name__.encode()
            public = {k: v for k, v in namespace(value).items() if k[0] != "_"}
            yield Doubted(public) if not reducer.is_definition(kind) else namespace(value)

    def _recipe(self, value: Any) -> Recipe | None:
        with contextlib.suppress(Exception):
            return self._context.reducer.recipe(value)
        return None

    def _by_recipe(self, value: Any, recipe: Recipe) -> Iterator[Any]:
        make, arguments, state, items, pairs, *_ = (*recipe, None, None, None)
        is_mapping = isinstance(value, dict)
        self.is_plain &= make is not bare and type(state) is not list  # mended since format 2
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
    is_cached = isinstance(getattr(kind, str(name), None), functools.cached_property)
    return not (is_cached or name in _LABELS)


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
    """How far it has been drawn from is the objective's own state."""
    seed = generator.bit_generator.seed_seq
    is_unseeded = isinstance(seed.entropy, int) and seed.entropy > _UNSEEDED
    return () if is_unseeded else (seed.entropy, seed.spawn_key)


_VIEWS: dict[tuple[str, str], Callable[[Any], Any]] = {  # by a base class's package and name
    ("pandas", "DataFrame"): _frame,
    ("pandas", "Series"): _column,
    ("pandas", "Index"): _column,
    ("scipy", "_spbase"): _sparse,
    ("scipy", "cKDTree"): lambda tree: (tree.data, tree.boxsize),
    ("scipy", "Delaunay"): lambda mesh: (mesh.points, mesh.simplices),
    ("numpy", "Generator"): _generator,
    ("numpy", "NpzFile"): dict,
    ("ctypes", "CDLL"): lambda library: library._name,  # public, in spite of its look
    ("torch", "Tensor"): lambda tensor: tensor.numpy(force=True),
}


def essence(value: Any) -> tuple[Any] | None:
    """What stands for it, if not its pickle."""
    if view := _view(type(value)):  # type: ignore[arg-type]
        with contextlib.suppress(Exception):  # then its pickle has to do
            return (view(value),)
    return None


@functools.lru_cache(maxsize=1024)
def _view(kind: type) -> Callable[[Any], Any] | None:
    if issubclass(kind, Command):
        return Command.fingerprint
    if _PLUMBING.match(str(kind.__module__)) or kind is itertools.count:
        return lambda _: None
    if issubclass(kind, io.IOBase):
        return lambda file: file.name if "r" in file.mode and type(file.name) is str else None
    bases = [(str(base.__module__).partition(".")[0], base.__name__) for base in kind.__mro__]
    if bases[0][0] in _COMPILERS or kind.__name__ == "_lru_cache_wrapper":
        return lambda wrapper: wrapper.__wrapped__
    return next((_VIEWS[base] for base in bases if base in _VIEWS), None)


def array_digest(array: Any) -> bytes:
    """The same for any layout in memory. It holds neither a copy nor a mapped file's pages."""
    digest = xxhash.xxh3_128(repr((array.dtype.descr, array.shape)).encode())
    mapping = _shared_mapping(array)
    array = np.atleast_1d(np.asarray(array))
    if array.dtype.names:  # the padding between fields is arbitrary
        return digest.digest() + b"".join(array_digest(array[name]) for name in array.dtype.names)
    if array.dtype.char in "gG":  # and so is a long double's
        return digest.digest() + array.astype(str).tobytes()
    rows = max(1, _BLOCK_BYTES * len(array) // max(1, array.nbytes))
    for start in range(0, len(array), rows):
        digest.update(array[start : start + rows].tobytes())
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)
    return digest.digest()


def _shared_mapping(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    is_shared = isinstance(array, np.memmap) and array.mode != "c"
    return array.base if is_shared and isinstance(array.base, mmap.mmap) else None


class Moment:
    """Knows the values that say when and where this process runs, as a start time does."""

    def __init__(self) -> None:
        import psutil

        now = time.time()
        age = now - psutil.Process().create_time() + 2  # the system knows that to a second
        self._clock = (now - age, now)
        self._timers = [(read() - age, read()) for read in (time.monotonic, time.perf_counter)]
        jobs = {value for name, value in os.environ.items() if re.search("JOB(_?ID)?$", name)}
        self._names = {*jobs, str(os.getpid()), socket.gethostname()}
        days = (datetime.date.fromtimestamp(moment) for moment in self._clock)
        self._dates = re.compile("|".join(f"{day:%Y-?%m-?%d}" for day in days))

    def is_within(self, name: str) -> bool:
        """As in the name of a scratch file, ``run_4711.tmp``."""
        numbers = map(int, re.findall(r"\d{1,18}", name))
        return any(map(self.is_passing, (name, *numbers, *re.split(r"[_.]", name))))

    def is_passing(self, value: Any) -> bool:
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
    """Not a key such as ``/group/table``, which leads nowhere on this machine."""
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
