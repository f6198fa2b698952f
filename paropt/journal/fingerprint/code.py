"""Two descriptions of a function's code, as plain values. The code is unchanged if either is.

The compiled instructions are always there, and are compared without being understood. The syntax
tree needs the source, but it also lets the layout and the annotations of inner functions change.
"""

from __future__ import annotations

import ast
import collections
import dis
import enum
import inspect
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

from paropt.backends.base import Job
from paropt.backends.payload.syntax import FUNCTIONS, Action, read

SEE_LOCALS = frozenset({"locals", "vars", "eval", "exec", "evaluate", "query"})
KINDS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
_OF_NO_EFFECT = ("annotation", "returns", "type_comment", "kind", "simple")

_NOTES = (int, float, list, set, dict, collections.deque)


def of_compiled(code: CodeType) -> Iterator[Any]:
    """Each constant stands where an instruction uses it, which leaves the docstring out."""
    counts = (
        code.co_argcount,
        code.co_posonlyargcount,
        code.co_kwonlyargcount,
        code.co_flags & KINDS,
    )
    named = (
        code.co_argcount + code.co_kwonlyargcount if SEE_LOCALS.isdisjoint(code.co_names) else None
    )
    yield repr((counts, code.co_varnames[:named], code.co_freevars, code.co_names)).encode()
    yield code.co_exceptiontable
    for step in dis.get_instructions(code):
        argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.arg
        yield step.opcode
        yield from (
            [b"(", *of_compiled(argument), b")"] if type(argument) is CodeType else [argument]
        )


def of_tree(tree: Any) -> Iterator[Any]:
    """Of a function or a module. A function's decorators and defaults are compared as values."""
    queue: list[tuple[Any, dict[str, int]]] = [(tree, {})]
    for node, numbers in queue:  # grows as it goes
        if isinstance(node, FUNCTIONS) and not numbers:
            numbers = _numbered_locals(node)
        if type(node) is ast.Name:
            yield f"{numbers.get(node.id, node.id)} {type(node.ctx).__name__}".encode()
        elif type(node) is ast.Constant:
            yield from (b"Constant", node.value)
        elif type(node) is list:
            items = [item for item in node if not _is_text(item)]
            yield b"%d items" % len(items)
            queue += [(item, numbers) for item in items]
        elif type(node) is ast.AnnAssign and node.value and numbers:  # as in a function: x: T = 1
            yield b"Assign"
            queue += [([node.target], numbers), (node.value, numbers)]
        elif isinstance(node, ast.AST):
            yield type(node).__name__.encode()
            is_top = node is tree or node is getattr(tree, "args", None)
            skipped = (*_OF_NO_EFFECT, *("decorator_list", "defaults", "kw_defaults") * is_top)
            queue += [(v, numbers) for name, v in ast.iter_fields(node) if name not in skipped]
        else:
            yield repr(node).encode()


def _is_text(node: Any) -> bool:
    return type(node) is ast.Expr and type(node.value) is ast.Constant


def _numbered_locals(function: ast.AST) -> dict[str, int]:
    """A number for each local variable whose name does not matter."""
    nodes: list[Any] = list(ast.walk(function))
    words = {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}
    if words & SEE_LOCALS or any(type(node) is ast.ClassDef for node in nodes):
        return {}
    fixed: set[str | None] = {node.arg for node in nodes if type(node) is ast.arg}
    fixed |= {getattr(node, field, None) for node in nodes for field in ("name", "asname", "rest")}
    fixed |= {name for n in nodes if type(n) in (ast.Global, ast.Nonlocal) for name in n.names}
    stored = (node.id for node in nodes if type(node) is ast.Name and type(node.ctx) is ast.Store)
    return {name: at for at, name in enumerate(dict.fromkeys(stored)) if name not in fixed}


class Weight(enum.Enum):
    NONE = "it cannot matter"
    DOUBT = "a change earns a warning"


def weight_of(weights: Mapping[str | int, Weight], key: Any, value: Any) -> Weight | None:
    """Only a number or a plain container is a mere note. An object's ``add`` may do anything."""
    weight = weights.get(key)
    return Weight.DOUBT if weight and not issubclass(type(value), _NOTES) else weight


def own_state(functions: Iterable[FunctionType], job: Job) -> dict[str | int, Weight]:
    """By name; or by id, for a default or one of ``args``. All else is compared."""
    reads: set[str] = set()
    writes: list[tuple[str | int, str, Action, bool]] = []
    for function in functions:
        reading, given = read(function), _given(function, job)
        lasting = {*reading.globals, *function.__code__.co_freevars}
        own_reads = {s for u in reading.uses if u.action is Action.READ for s in (u.name, *u.path)}
        reads |= own_reads
        for name, path, action in reading.uses:
            last = next(step for step in reversed((name, *path)) if isinstance(step, str))
            is_self = name == "self" and function.__name__ not in ("__init__", "__post_init__")
            if action is Action.PUT and last not in own_reads:
                continue  # it is a setter, and not a cache
            if last == name and name in given and (path or action in (Action.ADD, Action.PUT)):
                writes.append((id(given[name]), last, action, False))
            elif name in lasting - {"self"} or (last != name and (is_self or name in given)):
                writes.append((last, last, action, is_self))
    weights: dict[str | int, Weight] = {}
    for key, name, action, is_self in writes:
        if is_self and (action is Action.ASSIGN or (action is Action.ADD and name in reads)):
            continue  # that is how methods build a model
        if action is Action.COUNT or (action is Action.ADD and not is_self):
            weights[key] = Weight.DOUBT if name in reads else Weight.NONE
        elif action not in (Action.READ, Action.NOTHING):
            weights.setdefault(key, Weight.DOUBT)
    return weights


def _given(function: FunctionType, job: Job) -> dict[str, Any]:
    """The parameters whose values are known: the defaults, and the objective's ``args``."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    values = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    if function is job.objective or function is job.gradient:
        values.update(zip(names[2 if job.cases else 1 :], job.args, strict=False))
    return values | (function.__kwdefaults__ or {})
