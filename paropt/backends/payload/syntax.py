"""Reads which variables a function uses, and how.

cloudpickle tells which globals a function names, and its syntax tree tells what it does with them.
The tree is trusted only if the source still compiles to the function's code. A function may have
no such source: it came from ``exec`` or the prompt, or its file has been edited since the import.
Its instructions then stand in for the tree, and a use that is not recognized counts as a read.
"""

from __future__ import annotations
import __future__

import ast
import contextlib
import dis
import enum
import functools
import inspect
import itertools
import linecache
import operator
import pickle
import sys
import warnings
from collections.abc import Iterable, Iterator
from types import CellType, CodeType, FunctionType
from typing import Any, NamedTuple

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_NAMING = frozenset({*dis.hasname, *dis.haslocal, *dis.hasfree})
_POSITION = operator.attrgetter("lineno", "col_offset")


class Action(enum.Enum):
    """What is done with ``v``."""

    READ = "anything else"
    ASSIGN = "v = ..."
    COUNT = "v += 1"
    ADD = "v.append(...) or v[k] += 1"
    PUT = "v[k] = ..."
    NOTHING = "len(v) or v.clear()"


_METHODS = {
    **dict.fromkeys(("append", "appendleft", "extend", "add"), Action.ADD),
    "setdefault": Action.PUT,
    "clear": Action.NOTHING,
}


class Use(NamedTuple):
    """``model.stats["calls"] += 1`` has the name ``model`` and a path of two steps."""

    name: str
    """It is empty if the path begins at the result of a call, say."""

    path: tuple[Any, ...]
    """Attributes and constant keys."""

    action: Action


class Import(NamedTuple):
    """``variable`` is bound to the attribute at ``path`` of ``base``, once ``module`` is loaded."""

    module: str
    """With leading dots, if it is relative."""

    base: str
    path: tuple[str, ...]
    variable: str


class Reading(NamedTuple):
    """Of a function's code, and of all the code that is nested in it."""

    globals: list[str]
    names: frozenset[str]
    """Those of globals, attributes and imported modules alike."""

    texts: list[str]
    uses: list[Use]
    imports: list[Import]
    trees: list[Any]
    """The list is empty without the source, and has several for lambdas that share a line."""


def read(function: FunctionType) -> Reading:
    return _read(function.__code__, function.__code__.co_filename)


@functools.lru_cache(maxsize=4096)
def _read(code: CodeType, file: str) -> Reading:
    codes, trees = list(_nested(code)), _trees(code, file)
    names = dict.fromkeys(name for each in codes for name in each.co_names)
    constants = [c if type(c) is tuple else (c,) for each in codes for c in each.co_consts]
    texts = [text for group in constants for text in group if type(text) is str]
    uses = [use for tree in trees for use in _uses(tree)]
    imports = [found for tree in trees for found in imports_in(tree)]
    named = _globals(code, names)
    if not trees:
        uses = [use for each in codes for use in _compiled_uses(each)]
        steps = (step for each in codes for step in dis.get_instructions(each))
        words = dict.fromkeys(step.argval for step in steps if step.opname.startswith("IMPORT_"))
        # Any of these words may name a module, which may be relative. Each is taken whole.
        modules = [dots + word for word in words if word for dots in ("", ".", "..")]
        imports = [Import(module, module, (), "*") for module in modules]
        uses.append(Use("*", (), Action.READ))
    # cloudpickle misses the globals that are read in the body of a class within a function.
    bodies = (each for each in codes if not each.co_flags & inspect.CO_OPTIMIZED)
    reads = (
        u.name for body in bodies for u in _compiled_uses(body) if u.action is not Action.ASSIGN
    )
    named += [name for name in reads if name in names and name != "__name__"]
    return Reading(named, frozenset(names), texts, uses, imports, trees)


def _globals(code: CodeType, names: Iterable[str]) -> list[str]:
    """Those of ``names`` that cloudpickle would send along with the code."""
    import cloudpickle

    cells = tuple(CellType() for _ in code.co_freevars)
    probe = FunctionType(code, {**dict.fromkeys(names), "__name__": "__main__"}, closure=cells)
    sent = pickle.loads(cloudpickle.dumps(probe)).__globals__
    return [name for name in names if name in sent]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _nested(constant) if type(constant) is CodeType else ()


def _trees(code: CodeType, file: str) -> list[Any]:
    linecache.checkcache(file)
    text = "".join(linecache.getlines(file))
    if file == "<string>" and "-c" in sys.orig_argv[:-1]:
        text = sys.orig_argv[sys.orig_argv.index("-c") + 1]
    found = _functions(text).get((code.co_name, code.co_firstlineno), [])
    flags = code.co_flags & __future__.annotations.compiler_flag
    # Python compiles a whole file at once, but a notebook compiles each statement on its own.
    units = (text, *(statement for statement, _ in found))
    is_current = found and any(code in _codes(unit, flags) for unit in units)
    return [node for _, node in found] if is_current else []


@functools.lru_cache(maxsize=64)
def _functions(text: str) -> dict[tuple[str, int], list[tuple[ast.stmt, Any]]]:
    """By their name and first line: the top-level statement and the tree of each function."""
    found: dict[tuple[str, int], list[tuple[ast.stmt, Any]]] = {}
    for statement in parsed(text).body:
        for node in (node for node in ast.walk(statement) if isinstance(node, FUNCTIONS)):
            line = [*getattr(node, "decorator_list", ()), node][0].lineno
            found.setdefault((getattr(node, "name", "<lambda>"), line), []).append(
                (statement, node)
            )
    return found


@functools.lru_cache(maxsize=64)
def _codes(unit: str | ast.stmt, flags: int) -> frozenset[CodeType]:
    code = compiled(unit if isinstance(unit, str) else ast.Module([unit], []), flags)
    return frozenset(_nested(code) if code else ())


def parsed(text: str | bytes) -> ast.Module:
    """The tree is empty if the text is not valid Python."""
    return compiled(text, ast.PyCF_ONLY_AST) or ast.Module([], [])


def compiled(source: str | bytes | ast.Module, flags: int = 0) -> Any:
    with (
        contextlib.suppress(SyntaxError, ValueError, RecursionError),
        warnings.catch_warnings(action="ignore"),  # the user has had them at the import
    ):
        return compile(source, "", "exec", flags, dont_inherit=True)


def _uses(tree: Any) -> list[Use]:
    """In the order of the source. Decorators and defaults are values by now, and are left out.

    So are assignments to local variables, whose names may be those of globals as well.
    """
    body = tree.body if type(tree.body) is list else [tree.body]
    nodes: list[Any] = [node for statement in body for node in ast.walk(statement)]
    parents: Any = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
    outer = {name for n in nodes if type(n) in (ast.Global, ast.Nonlocal) for name in n.names}
    nodes = [
        n for n in nodes if type(n) is not ast.Name or type(n.ctx) is ast.Load or n.id in outer
    ]
    uses = []
    for node in sorted((n for n in nodes if type(n) is ast.Name or _step(n)), key=_POSITION):
        if _step(parent := parents.get(node)) and parent.value is node:
            continue  # the path goes on
        action, path = _action(node, parents), ()
        method = _METHODS.get(getattr(node, "attr", "")) if action is Action.READ else None
        if method is Action.ADD and type(parents.get(parent)) is not ast.Expr:
            method = None  # its result is used, so it is no list's or set's
        while step := _step(node):
            node, path = node.value, (*step, *path)
        uses.append(Use(getattr(node, "id", ""), path, Action.NOTHING if method else action))
        uses += [Use(uses[-1].name, path[:-1], method)] if method else []
    return uses


def _compiled_uses(code: CodeType) -> Iterator[Use]:
    """The instructions that take the steps of ``v.a["k"] += 1`` all begin where ``v`` does."""
    uses: list[Use] = []
    begun: dict[Any, int] = {}  # by a place in the source: the index of the use that begins there
    for before, step in itertools.pairwise(dis.get_instructions(code)):
        kind, where = step.opname, step.positions or dis.Positions()
        place = step.offset if where.col_offset is None else (where.lineno, where.col_offset)
        is_attribute = kind.endswith(("_ATTR", "_METHOD"))
        is_variable = step.opcode in _NAMING and not is_attribute
        is_store = kind.startswith("STORE_") and "FAST" not in kind
        if is_store and place in begun and uses[begun[place]].action is Action.COUNT:
            continue
        if is_variable or (is_attribute and place not in begun):
            for name in step.argval if type(step.argval) is tuple else [step.argval]:
                begun[place] = len(uses)
                uses.append(Use(name if is_variable else "", (), Action.READ))
        if place in begun:
            name, path, action = uses[begun[place]]
            has_key = before.opcode in dis.hasconst and kind.endswith(("_SUBSCR", "COPY"))
            path += (step.argval,) if is_attribute else (before.argval,) * has_key
            if step.argrepr == "+=" and type(before.argval) is int:
                action = Action.COUNT
            elif is_store:
                action = Action.PUT if kind == "STORE_SUBSCR" and not has_key else Action.ASSIGN
            uses[begun[place]] = Use(name, path, action)
    for name, path, action in uses:
        method = _METHODS.get(path[-1]) if path and action is Action.READ else None
        yield Use(name, path, Action.NOTHING if method else action)
        yield from [Use(name, path[:-1], method)] if method else []


def _step(node: Any) -> tuple[Any, ...]:
    """The attribute or the constant key that a node takes, if it takes one."""
    if type(node) is ast.Subscript and type(node.slice) is ast.Constant:
        return (node.slice.value,)
    return (node.attr,) if type(node) is ast.Attribute else ()


def _action(node: Any, parents: dict[ast.AST, Any]) -> Action:
    parent: Any = parents.get(node)
    if type(node.ctx) is not ast.Load:
        amount = parent.value if type(getattr(parent, "op", None)) is ast.Add else None
        is_count = type(amount) is ast.Constant and type(amount.value) is int
        return Action.COUNT if is_count else Action.ASSIGN
    if type(parent) is ast.Subscript and parent.value is node and type(parent.ctx) is ast.Store:
        return Action.ADD if _action(parent, parents) is Action.COUNT else Action.PUT
    is_length = type(parent) is ast.Call and getattr(parent.func, "id", "") == "len"
    return Action.NOTHING if is_length else Action.READ


def imports_in(tree: ast.AST) -> Iterator[Import]:
    for node in ast.walk(tree):
        if type(node) is ast.Import:
            for alias in node.names:
                base = alias.name if alias.asname else alias.name.partition(".")[0]
                yield Import(alias.name, base, (), alias.asname or base)
        elif type(node) is ast.ImportFrom:
            module = "." * node.level + (node.module or "")
            yield from (Import(module, module, (a.name,), a.asname or a.name) for a in node.names)
