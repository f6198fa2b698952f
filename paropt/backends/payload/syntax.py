"""Analyzes a function's code: which variables it uses, what it does with them, what it imports.

cloudpickle tells which globals a function names, and the function's syntax tree tells what it does
with them. The tree is trusted only if the source still compiles to the function's code. A function
has no such source if it came from ``exec`` or the prompt, or if its file has been edited since the
import. Its bytecode is then read instead, and a use that is not recognized counts as a read, which
is the safe side.
"""

from __future__ import annotations
import __future__

import ast
import contextlib
import dis
import enum
import functools
import importlib.util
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
_NAME_OPCODES = frozenset({*dis.hasname, *dis.haslocal, *dis.hasfree})
_POSITION = operator.attrgetter("lineno", "col_offset")

_IMPORTERS = frozenset({"import_module", "__import__", "resolve_name"})


class Action(enum.Enum):
    """What one use does with a variable ``v``. Each member's value is an example."""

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
    """One use of a variable, or of something within it.

    ``model.stats["calls"] += 1`` has the name ``model``, the path ``("stats", "calls")`` and the
    action ``COUNT``.
    """

    name: str
    """The variable. It is empty if the path begins at another expression, such as a call."""

    path: tuple[Any, ...]
    """The attributes and constant keys that follow the variable."""

    action: Action


class Import(NamedTuple):
    """One name that an import statement binds.

    The statement loads ``module``, and binds ``variable`` to the attribute at ``path`` of the
    module ``base``. So ``import a.b`` has the module ``a.b`` and the base ``a``, and ``from a
    import b`` has the base ``a`` and the path ``("b",)``. A relative module's name begins with
    dots.
    """

    module: str
    base: str
    path: tuple[str, ...]
    variable: str

    def absolute(self, package: str | None) -> Import:
        """Resolves relative names from ``package``. Raises ``ImportError`` if there is none."""
        module, base = (importlib.util.resolve_name(n, package) for n in (self.module, self.base))
        return self._replace(module=module, base=base)

    @property
    def modules(self) -> list[str]:
        """The modules that the statement may load: ``from a import b`` may load ``a.b``."""
        return [self.module, ".".join((self.base, *self.path))]


class Analysis(NamedTuple):
    """What is known of a function's code, including all the code that is nested in it."""

    globals: list[str]
    names: frozenset[str]
    """Every name in the code, whether of a global, an attribute or an imported module."""

    strings: list[str]
    """The string constants in the code."""

    uses: list[Use]
    imports: list[Import]
    trees: list[Any]
    """The function's syntax tree.

    There is none without a source, and several for lambdas on one line.
    """


def analyze(function: FunctionType) -> Analysis:
    return _analyze(function.__code__, function.__code__.co_filename)


def reads_the_environment(function: FunctionType) -> bool:
    return not analyze(function).names.isdisjoint(("environ", "getenv"))


def imports_by_name(function: FunctionType) -> bool:
    """Whether the function may look up a module by a name that it computes."""
    names = analyze(function).names
    return bool(names & _IMPORTERS) or {"sys", "modules"} <= names


@functools.lru_cache(maxsize=4096)
def _analyze(code: CodeType, file: str) -> Analysis:
    """``file`` is part of the cache's key, because equal code objects may come from two files."""
    codes, trees = list(_nested_codes(code)), _current_trees(code, file)
    names = dict.fromkeys(name for each in codes for name in each.co_names)
    constants = [c if type(c) is tuple else (c,) for each in codes for c in each.co_consts]
    strings = [text for group in constants for text in group if type(text) is str]
    uses = [use for tree in trees for use in _uses_in_tree(tree)]
    imports = [found for tree in trees for found in imports_in(tree)]
    named = _global_names(code, names)
    if not trees:
        uses = [use for each in codes for use in _uses_in_bytecode(each)]
        steps = (step for each in codes for step in dis.get_instructions(each))
        words = dict.fromkeys(step.argval for step in steps if step.opname.startswith("IMPORT_"))
        # Any of these words may name a module, which may be relative. Each is taken whole.
        modules = [dots + word for word in words if word for dots in ("", ".", "..")]
        imports = [Import(module, module, (), "*") for module in modules]
        uses.append(Use("*", (), Action.READ))
    # cloudpickle misses the globals that are read in the body of a class within a function.
    bodies = (each for each in codes if not each.co_flags & inspect.CO_OPTIMIZED)
    reads = (
        u.name for body in bodies for u in _uses_in_bytecode(body) if u.action is not Action.ASSIGN
    )
    named += [name for name in reads if name in names and name != "__name__"]
    return Analysis(named, frozenset(names), strings, uses, imports, trees)


def _global_names(code: CodeType, names: Iterable[str]) -> list[str]:
    """Returns those of ``names`` that the code uses as globals.

    cloudpickle has no public function for that. So a function with this code is sent through
    cloudpickle, and the globals that arrive with it are the answer.
    """
    import cloudpickle

    cells = tuple(CellType() for _ in code.co_freevars)
    probe = FunctionType(code, {**dict.fromkeys(names), "__name__": "__main__"}, closure=cells)
    sent = pickle.loads(cloudpickle.dumps(probe)).__globals__
    return [name for name in names if name in sent]


def _nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _nested_codes(constant) if type(constant) is CodeType else ()


def _current_trees(code: CodeType, file: str) -> list[Any]:
    """Returns the syntax trees for the code, if its source is at hand and still compiles to it."""
    linecache.checkcache(file)
    text = "".join(linecache.getlines(file))
    if file == "<string>" and "-c" in sys.orig_argv[:-1]:
        text = sys.orig_argv[sys.orig_argv.index("-c") + 1]
    found = _function_trees(text).get((code.co_name, code.co_firstlineno), [])
    flags = code.co_flags & __future__.annotations.compiler_flag
    # Python compiles a whole file at once, but a notebook compiles each statement on its own.
    units = (text, *(statement for statement, _ in found))
    is_current = found and any(code in _compiled_codes(unit, flags) for unit in units)
    return [node for _, node in found] if is_current else []


@functools.lru_cache(maxsize=64)
def _function_trees(text: str) -> dict[tuple[str, int], list[tuple[ast.stmt, Any]]]:
    """Returns each function's top-level statement and tree, by its name and its first line."""
    found: dict[tuple[str, int], list[tuple[ast.stmt, Any]]] = {}
    for statement in parsed(text).body:
        for node in (node for node in ast.walk(statement) if isinstance(node, FUNCTIONS)):
            line = [*getattr(node, "decorator_list", ()), node][0].lineno
            found.setdefault((getattr(node, "name", "<lambda>"), line), []).append(
                (statement, node)
            )
    return found


@functools.lru_cache(maxsize=64)
def _compiled_codes(unit: str | ast.stmt, flags: int) -> frozenset[CodeType]:
    code = compiled(unit if isinstance(unit, str) else ast.Module([unit], []), flags)
    return frozenset(_nested_codes(code) if code else ())


def parsed(text: str | bytes) -> ast.Module:
    """Returns the syntax tree of a module, which is empty if the text is not valid Python."""
    return compiled(text, ast.PyCF_ONLY_AST) or ast.Module([], [])


def compiled(source: str | bytes | ast.Module, flags: int = 0) -> Any:
    """Compiles a module, or returns ``None`` if it is not valid Python."""
    with (
        contextlib.suppress(SyntaxError, ValueError, RecursionError),
        warnings.catch_warnings(action="ignore"),  # The user has seen them at the import.
    ):
        return compile(source, "", "exec", flags, dont_inherit=True)


def _uses_in_tree(tree: Any) -> list[Use]:
    """Returns the uses in a function's body, in the order of the source.

    Decorators and defaults are left out, because they were evaluated when the function was defined.
    So are assignments to local variables, which may have the same names as globals.
    """
    body = tree.body if type(tree.body) is list else [tree.body]
    nodes: list[Any] = [node for statement in body for node in ast.walk(statement)]
    parents: Any = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
    outer = {name for n in nodes if type(n) in (ast.Global, ast.Nonlocal) for name in n.names}
    nodes = [
        n for n in nodes if type(n) is not ast.Name or type(n.ctx) is ast.Load or n.id in outer
    ]
    uses = []
    for node in sorted((n for n in nodes if type(n) is ast.Name or _path_step(n)), key=_POSITION):
        if _path_step(parent := parents.get(node)) and parent.value is node:
            continue  # This node is part of a longer path.
        action, path = _action(node, parents), ()
        method = _METHODS.get(getattr(node, "attr", "")) if action is Action.READ else None
        if method is Action.ADD and type(parents.get(parent)) is not ast.Expr:
            method = None  # The result is used, so this is no method of a list or a set.
        while step := _path_step(node):
            node, path = node.value, (*step, *path)
        uses.append(Use(getattr(node, "id", ""), path, Action.NOTHING if method else action))
        uses += [Use(uses[-1].name, path[:-1], method)] if method else []
    return uses


def _uses_in_bytecode(code: CodeType) -> Iterator[Use]:
    """Yields the uses in a code object that has no source.

    All instructions that take a step of ``v.a["k"] += 1`` have the source position at which ``v``
    begins. That position therefore tells to which use an instruction belongs.
    """
    uses: list[Use] = []
    use_at: dict[Any, int] = {}  # the index in `uses` of the use that begins at a position
    for before, step in itertools.pairwise(dis.get_instructions(code)):
        kind, where = step.opname, step.positions or dis.Positions()
        place = step.offset if where.col_offset is None else (where.lineno, where.col_offset)
        is_attribute = kind.endswith(("_ATTR", "_METHOD"))
        is_variable = step.opcode in _NAME_OPCODES and not is_attribute
        is_store = kind.startswith("STORE_") and "FAST" not in kind
        if is_store and place in use_at and uses[use_at[place]].action is Action.COUNT:
            continue
        if is_variable or (is_attribute and place not in use_at):
            for name in step.argval if type(step.argval) is tuple else [step.argval]:
                use_at[place] = len(uses)
                uses.append(Use(name if is_variable else "", (), Action.READ))
        if place in use_at:
            name, path, action = uses[use_at[place]]
            has_key = before.opcode in dis.hasconst and kind.endswith(("_SUBSCR", "COPY"))
            path += (step.argval,) if is_attribute else (before.argval,) * has_key
            if step.argrepr == "+=" and type(before.argval) is int:
                action = Action.COUNT
            elif is_store:
                action = Action.PUT if kind == "STORE_SUBSCR" and not has_key else Action.ASSIGN
            uses[use_at[place]] = Use(name, path, action)
    for name, path, action in uses:
        method = _METHODS.get(path[-1]) if path and action is Action.READ else None
        yield Use(name, path, Action.NOTHING if method else action)
        yield from [Use(name, path[:-1], method)] if method else []


def _path_step(node: Any) -> tuple[Any, ...]:
    """Returns the attribute or constant key that a node looks up, as a tuple of one or none."""
    if type(node) is ast.Subscript and type(node.slice) is ast.Constant:
        return (node.slice.value,)
    return (node.attr,) if type(node) is ast.Attribute else ()


def _action(node: Any, parents: dict[ast.AST, Any]) -> Action:
    """Returns what the code does with the variable, attribute or item that ``node`` stands for."""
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
