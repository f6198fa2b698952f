"""What the fingerprint takes from a function's code: its description, and its own state.

A function has two descriptions, and counts as unchanged if either is unchanged. Its bytecode is
always at hand, and is compared without being understood. Its syntax tree needs the source, but also
ignores the layout and the annotations of inner functions.

*Own state* is data that the objective itself assigns, such as a count of calls or a cache. It
changes when the program calls the objective between two runs, which must not prevent a resume. Own
state is recognized by its name alone: that of its variable, its attribute or its key.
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
from paropt.backends.payload.syntax import FUNCTIONS, Action, analyze

# Code that uses one of these names may look up its local variables by name.
READ_LOCALS = frozenset({"locals", "vars", "eval", "exec", "evaluate", "query"})
SIGNATURE_FLAGS = (
    inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
)
_IGNORED_FIELDS = ("annotation", "returns", "type_comment", "kind", "simple")

_PLAIN_STATE = (int, float, list, set, dict, collections.deque)


def describe_bytecode(code: CodeType) -> Iterator[Any]:
    """Yields plain values that describe a code object.

    Each constant appears where an instruction uses it, which leaves the docstring out.
    """
    counts = (
        code.co_argcount,
        code.co_posonlyargcount,
        code.co_kwonlyargcount,
        code.co_flags & SIGNATURE_FLAGS,
    )
    named = (
        code.co_argcount + code.co_kwonlyargcount if READ_LOCALS.isdisjoint(code.co_names) else None
    )
    yield repr((counts, code.co_varnames[:named], code.co_freevars, code.co_names)).encode()
    yield code.co_exceptiontable
    for step in dis.get_instructions(code):
        argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.arg
        yield step.opcode
        yield from (
            [b"(", *describe_bytecode(argument), b")"] if type(argument) is CodeType else [argument]
        )


def describe_tree(tree: Any) -> Iterator[Any]:
    """Yields plain values that describe the syntax tree of a function or a module.

    Docstrings, annotations and the names of local variables are left out. So are the decorators and
    defaults of a function at the top, which are compared as values.
    """
    queue: list[tuple[Any, dict[str, int]]] = [(tree, {})]
    for node, numbers in queue:  # The queue grows during the loop.
        if isinstance(node, FUNCTIONS) and not numbers:
            numbers = _numbered_locals(node)
        if type(node) is ast.Name:
            yield f"{numbers.get(node.id, node.id)} {type(node.ctx).__name__}".encode()
        elif type(node) is ast.Constant:
            yield from (b"Constant", node.value)
        elif type(node) is list:
            items = [item for item in node if not _is_docstring(item)]
            yield b"%d items" % len(items)
            queue += [(item, numbers) for item in items]
        # In a function, `x: T = 1` is the same as `x = 1`.
        elif type(node) is ast.AnnAssign and node.value and numbers:
            yield b"Assign"
            queue += [([node.target], numbers), (node.value, numbers)]
        elif isinstance(node, ast.AST):
            yield type(node).__name__.encode()
            is_top = node is tree or node is getattr(tree, "args", None)
            skipped = (*_IGNORED_FIELDS, *("decorator_list", "defaults", "kw_defaults") * is_top)
            queue += [(v, numbers) for name, v in ast.iter_fields(node) if name not in skipped]
        else:
            yield repr(node).encode()


def _is_docstring(node: Any) -> bool:
    return type(node) is ast.Expr and type(node.value) is ast.Constant


def _numbered_locals(function: ast.AST) -> dict[str, int]:
    """Returns a number for each local variable that can be renamed with no effect."""
    nodes: list[Any] = list(ast.walk(function))
    words = {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}
    if words & READ_LOCALS or any(type(node) is ast.ClassDef for node in nodes):
        return {}
    fixed: set[str | None] = {node.arg for node in nodes if type(node) is ast.arg}
    fixed |= {getattr(node, field, None) for node in nodes for field in ("name", "asname", "rest")}
    fixed |= {name for n in nodes if type(n) in (ast.Global, ast.Nonlocal) for name in n.names}
    stored = (node.id for node in nodes if type(node) is ast.Name and type(node.ctx) is ast.Store)
    return {name: at for at, name in enumerate(dict.fromkeys(stored)) if name not in fixed}


class StateKind(enum.Enum):
    """How a resume treats a change of own state."""

    IGNORED = "it is a count or a log that nothing reads, so it cannot matter"
    DOUBTFUL = "it may matter, so a change earns a warning"


def state_kind(kinds: Mapping[str | int, StateKind], key: Any, value: Any) -> StateKind | None:
    """Returns the kind of own state that ``value`` is under ``key``, or ``None`` if it is none.

    Only a number or a plain container can be ignored. The ``add`` of another object may do
    anything.
    """
    kind = kinds.get(key)
    return StateKind.DOUBTFUL if kind and not issubclass(type(value), _PLAIN_STATE) else kind


def own_state(functions: Iterable[FunctionType], job: Job) -> dict[str | int, StateKind]:
    """Finds the own state of the functions.

    The keys of the result are names, or ids for objects that are a default or one of ``args``.
    """
    reads: set[str] = set()
    writes: list[tuple[str | int, str, Action, bool]] = []
    for function in functions:
        analysis, arguments = analyze(function), _known_arguments(function, job)
        nonlocals = {*analysis.globals, *function.__code__.co_freevars}
        own_reads = {s for u in analysis.uses if u.action is Action.READ for s in (u.name, *u.path)}
        reads |= own_reads
        for name, path, action in analysis.uses:
            last = next(step for step in reversed((name, *path)) if isinstance(step, str))
            is_self = name == "self" and function.__name__ not in ("__init__", "__post_init__")
            if action is Action.PUT and last not in own_reads:
                continue  # The function is a setter, and keeps no cache.
            if last == name and name in arguments and (path or action in (Action.ADD, Action.PUT)):
                writes.append((id(arguments[name]), last, action, False))
            elif name in nonlocals - {"self"} or (last != name and (is_self or name in arguments)):
                writes.append((last, last, action, is_self))
    kinds: dict[str | int, StateKind] = {}
    for key, name, action, is_self in writes:
        if is_self and (action is Action.ASSIGN or (action is Action.ADD and name in reads)):
            continue  # That is how methods build a model, so the attribute is compared.
        if action is Action.COUNT or (action is Action.ADD and not is_self):
            kinds[key] = StateKind.DOUBTFUL if name in reads else StateKind.IGNORED
        elif action not in (Action.READ, Action.NOTHING):
            kinds.setdefault(key, StateKind.DOUBTFUL)
    return kinds


def _known_arguments(function: FunctionType, job: Job) -> dict[str, Any]:
    """Returns the parameters whose values are known: the defaults, and the objective's ``args``."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    values = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    if function is job.objective or function is job.gradient:
        values.update(zip(names[2 if job.cases else 1 :], job.args, strict=False))
    return values | (function.__kwdefaults__ or {})
