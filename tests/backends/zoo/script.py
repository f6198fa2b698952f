"""Objectives as people write them, in the script that sets them up. ``ZOO`` has the right values.

With a back end's name, it prints what each gives there. Point i of a run calls the i-th.
"""

import abc
import collections
import dataclasses
import decimal
import enum
import functools
import importlib
import json
import logging
import multiprocessing
import os
import pickle
import sys
import threading
import typing
import warnings
import xml.dom.minidom
from fractions import Fraction
from pathlib import Path

import kit.forces
import model
import numpy as np
import plain.offsets
import plugin
import stored
from model import OPTIONS, SOLVER

import paropt

model.TARGET = 0.7
model.helper = lambda: 2
model.Part.density = 3.0
model.CONFIG.values["depth"] = 4
model.TALLY["b"] = 5
model.ADDED = 6
model.LENGTHS.unit = 10
OPTIONS["gain"] = 5.0
SOLVER.tolerance = 2.0
kit.constants.GRAVITY = 1.5
plain.offsets.OFFSET = 3
plugin.LEVEL = 9
stored.BIAS, stored.Surrogate.slope = 20, 2
SURROGATE = pickle.dumps(stored.Surrogate())
DRIVER = os.getpid()
HERE = Path(__file__).parent
NAMES = {"alpha", "beta", "gamma"}
CASE_2 = 12
model.query(0)
model.lazily(0)

decimal.getcontext().prec = 3
np.seterr(divide="raise")
warnings.filterwarnings("error", "coarse")
os.environ["ZOO_CASE"] = "14"
sys.setrecursionlimit(3000)
prepared, lock = 0, threading.Lock()


def prepare():
    global prepared, lock
    prepared += 1
    lock = threading.Lock()


@functools.cache
def table(n):
    return n * model.TARGET


def square(n):
    return n * n + model.ADDED


def with_pool(x):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return sum(pool.map(square, [1, 2]))


def shared_cell():
    level = 0

    def put(value):
        nonlocal level
        level = value

    return put, lambda: level


put, get = shared_cell()


class Sphere(model.Part, key="sphere"):
    def __init__(self, radius):
        self.radius = radius

    def volume(self):
        return 4 * self.radius**3


class Mode(enum.IntFlag):
    FAST = 1
    EXACT = 4


T = typing.TypeVar("T")


@dataclasses.dataclass
class Box(typing.Generic[T]):
    item: T
    notes: list = dataclasses.field(default_factory=list)

    @property
    def double(self):
        return 2 * self.item

    @classmethod
    def of(cls, item):
        return cls(item)


class Row(typing.TypedDict):
    size: int


class Rebuilt:
    def __getstate__(self):
        return {"n": 3}

    def __setstate__(self, state):
        self.value = square(state["n"])

    value = 15


BOX, REBUILT, BY_LOAD = Box(4), Rebuilt(), {model.Load(): 7}
clipped = np.vectorize(lambda v: min(v, model.TARGET))
clipped([1.0])


class Shape(abc.ABC):
    kinds: typing.ClassVar = {}

    def __init_subclass__(cls, key):
        cls.kinds[key] = cls

    @abc.abstractmethod
    def area(self) -> float: ...


class Disc(Shape, key="disc"):
    __slots__ = ("radius",)

    def __init__(self, radius):
        super().__init__()
        self.radius = radius

    def area(self):
        return 3 * self.radius**2


class Counted(type):
    def __new__(cls, name, bases, body):
        MADE.append(body["title"])
        return super().__new__(cls, name, bases, body)


MADE = []


class Rod(metaclass=Counted):
    title = "rod"


class Alloy(enum.Enum):
    STEEL = (1, 210)
    IRON = STEEL

    def __init__(self, rank, modulus):
        self.modulus, self._rank = modulus, rank


class Kelvin(float):
    def __new__(cls, celsius):
        return super().__new__(cls, celsius + 273)


class Diverged(Exception):
    def __init__(self, step, residual):
        super().__init__(f"step {step}")
        self.residual = residual


class Stock(collections.Counter):
    price = 0


class Term:
    pass


class Drag(Term):
    weight = 4


ROOM, DIVERGED, STOCK = Kelvin(20), Diverged(3, 0.5), Stock("aab")
STOCK.price = 3


Volts = typing.NewType("Volts", float)


@dataclasses.dataclass(frozen=True, slots=True)
class Supply:
    level: Volts = 5
    name: str = dataclasses.field(default_factory=lambda: "main" * CASE_2)


class Vault:
    __slots__ = ("__code",)

    def __init__(self, code):
        self.__code = code

    def code(self):
        return self.__code


DISC, SUPPLY, VAULT = Disc(2), Supply(), Vault(7)
FLOOR = 8


def with_a_class(x: typing.Annotated[float, threading.Lock()]):
    class Local:
        level = FLOOR

    return Local.level


def raises(function, kind):
    try:
        function()
    except kind:
        return 1
    return 0


def imports_late(x):
    import late

    return late.VALUE


def imports_loaded(x):
    import plain.offsets as offsets

    return offsets.OFFSET


def depth(n):
    return n and 1 + depth(n - 1)


def logs(x):
    model.log.debug("unheard")
    model.log.info("heard %s", "é" * 1000)
    return 0


ZOO = {
    "a module's global": (model.cost, 0.7),
    "a new global": (lambda x: model.ADDED, 6),
    "a patched function": (model.calls_helper, 2),
    "a default and a sentinel": (model.with_default, 6),
    "a value that each import makes anew": (lambda x: model.LOADED_BY == DRIVER, 1),
    "a decorator": (model.decorated, 7),
    "a cache in a module": (lambda x: model.fibonacci(30), 832040),
    "a cache in the script": (lambda x: table(10), 7),
    "singledispatch": (lambda x: model.size([0] * 10), 7),
    "a class attribute": (lambda x: model.Cube().mass, 24),
    "a registry of subclasses": (lambda x: model.KINDS["sphere"](1).mass, 12),
    "an enum": (lambda x: model.Grade.HIGH.strength, 20),
    "a flag": (lambda x: (Mode.FAST | Mode.EXACT).value, 5),
    "a frozen key": (lambda x: BY_LOAD[model.Load()], 7),
    "a named tuple": (lambda x: model.Span(1)._replace(low=2).high, 5),
    "a generic dataclass": (lambda x: dataclasses.replace(BOX).double + Box.of(1).item, 9),
    "a typed dict": (lambda x: Row(size=2)["size"], 2),
    "__getattr__": (lambda x: model.CONFIG.depth, 4),
    "__setstate__": (lambda x: REBUILT.value, 15),
    "a bunch": (lambda x: model.BUNCH.update(a=3) or model.BUNCH.a, 3),
    "an array's attribute": (lambda x: model.LENGTHS.unit, 10),
    "a Counter": (lambda x: model.TALLY.total(), 6),
    "a set": (lambda x: len(NAMES), 3),
    "a partial": (functools.partial(lambda x, by: by * model.TARGET, by=10), 7),
    "np.vectorize": (lambda x: clipped([5.0])[0], 0.7),
    "a shared cell": (lambda x: put(8) or get(), 8),
    "an object with a lock": (SOLVER.solve, 2.7),
    "a connection": (model.query, 0.7),
    "an object that is made on demand": (model.lazily, 1.7),
    "a package": (kit.forces.weight, 3),
    "a folder with no __init__.py": (imports_loaded, 3),
    "a late import": (imports_late, 11),
    "a submodule": (lambda x: len(xml.dom.minidom.parseString("<a/>").childNodes), 1),
    "getattr": (lambda x: getattr(kit.constants, "gravity".upper()), 1.5),
    "import_module": (lambda x: importlib.import_module("plugin").level(), 9),
    "globals": (lambda x: globals()[f"CASE_{1 + 1}"], 12),
    "a pickled object": (lambda x: pickle.loads(SURROGATE).predict(), 22),
    "a path": (lambda x: (HERE / "late.py").exists(), 1),
    "its own pool": (with_pool, 17),
    "decimal": (lambda x: Fraction(decimal.Decimal(1) / 3), 0.333),
    "np.seterr": (lambda x: raises(lambda: np.ones(1) / 0, FloatingPointError), 1),
    "a warning filter": (
        lambda x: raises(lambda: warnings.warn("coarse", None, 1), Warning),
        1,
    ),
    "the environment": (lambda x: int(os.environ["ZOO_CASE"]), 14),
    "the recursion limit": (lambda x: depth(2000), 2000),
    "setup": (lambda x: prepared + lock.locked(), 1),
    "logging": (logs, 0),
    "an abstract class": (lambda x: DISC.area() + raises(Shape, TypeError), 13),
    "a registry in the script": (lambda x: Shape.kinds["disc"](1).area(), 3),
    "a metaclass": (lambda x: len(MADE) + len(Rod.title), 4),
    "an enum in the script": (lambda x: Alloy.IRON.modulus + (Alloy((1, 210)) is Alloy.STEEL), 211),
    "a NewType": (lambda x: Volts(dataclasses.astuple(SUPPLY)[0]) + len(Supply().name), 53),
    "a private slot": (lambda x: VAULT.code(), 7),
    "an enum's alias and private attribute": (lambda x: Alloy["IRON"]._rank, 1),
    "a float with a constructor": (lambda x: ROOM, 293),
    "an exception with a constructor": (lambda x: DIVERGED.residual + len(str(DIVERGED)), 6.5),
    "a Counter's attribute": (lambda x: STOCK["a"] * STOCK.price, 6),
    "__subclasses__": (lambda x: sum(term.weight for term in Term.__subclasses__()), 4),
    "a class in a function": (with_a_class, 8),
}
for minor in (minor for minor in (12, 13, 14) if sys.version_info >= (3, minor)):
    newer = importlib.import_module(f"since_3_{minor}")
    ZOO |= {f"{name}, in a module": row for name, row in newer.NEW.items()}
    exec(compile(Path(newer.__file__).read_text(), newer.__file__, "exec"))
    ZOO |= globals()["NEW"]
FUNCTIONS = [function for function, _ in ZOO.values()]


def each(x):
    return float(FUNCTIONS[int(x[0])](x))


def in_turn(problem, rng):
    yield np.arange(float(len(ZOO)))[:, None]


def run(backend, **options):
    options = {"solver": in_turn, "workers": 1, "setup": prepare, **options}
    return paropt.minimize(each, [(0, 999)], backend=backend, **options).history


if __name__ == "__main__":
    logging.basicConfig(filename="log", level=logging.INFO, encoding="utf-8")
    history = run(sys.argv[1], run_dir=sys.argv[2] if sys.argv[2:] else None)
    given = [history.errors.get(i, value) for i, value in enumerate(history.fun)]
    given, right = dict(zip(ZOO, given, strict=True)), {n: v for n, (_, v) in ZOO.items()}
    print(json.dumps([given, right]))
    if wrong := {name: value for name, value in given.items() if value != right[name]}:
        sys.exit(f"These objectives gave wrong values: {wrong}")
