"""Find every statement in the store that syncs, and run the store without one of them."""

import ast
import importlib
import inspect
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import CodeType

import store

_SYNCS = {"fsync", "fdatasync", "sync", "sync_directory", "sync_data", "sync_names"}
_SYNCS |= {"sync_weak", "sync_weak_transactions"}
_SOURCE = Path(store.__file__).parents[1]


def _statements(node, scope=()):
    for child in ast.iter_child_nodes(node):
        call = child.value if isinstance(child, ast.Expr) else None
        name = ast.unparse(call.func) if isinstance(call, ast.Call) else ""
        if name.rpartition(".")[2] in _SYNCS:
            yield ".".join(scope), child
        named = isinstance(child, ast.ClassDef | ast.FunctionDef)
        yield from _statements(child, (*scope, child.name) if named else scope)


def _sites(path, tree):
    module = ".".join(path.relative_to(_SOURCE).with_suffix("").parts)
    for function, statement in _statements(tree):
        yield f"{module}:{function}:{ast.unparse(statement.value.func)}", statement


def sync_sites():
    """Each as MODULE:FUNCTION:CALL."""
    paths = sorted((_SOURCE / "store").rglob("*.py"))
    return [site for path in paths for site, _ in _sites(path, ast.parse(path.read_text()))]


def _codes(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


@contextmanager
def without(site):
    module_name, name, _ = site.split(":")
    module = importlib.import_module(module_name)
    tree = ast.parse((path := Path(module.__file__)).read_text())
    [statement] = [statement for each, statement in _sites(path, tree) if each == site]
    statement.value = ast.copy_location(ast.Constant(None), statement.value)
    function = inspect.unwrap(reduce(getattr, name.split("."), module))
    original = function.__code__
    [function.__code__] = [x for x in _codes(compile(tree, path, "exec")) if x.co_qualname == name]
    try:
        yield
    finally:
        function.__code__ = original
