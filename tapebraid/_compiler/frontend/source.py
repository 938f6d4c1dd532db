"""Finds the source of a function, and compiles it anew with its blocks rewritten."""

import __future__

import ast
import copy
import linecache
import warnings
from functools import lru_cache
from types import CodeType
from typing import Any

from tapebraid._compiler.frontend import statements
from tapebraid._compiler.frontend.rewriting import STATEMENTS, can_be_rewritten, rewrite
from tapebraid._compiler.ir.locations import nested_code


def rewritten_code(code: CodeType, names: dict[str, Any]) -> CodeType | None:
    """The rewritten form of `code`, whose module has the globals `names`.

    It is None for a lambda or a generator, and if the source is not at hand or has been edited.
    """
    return _rewritten(code, code.co_filename, "".join(linecache.getlines(code.co_filename, names)))


def _compiled(tree: ast.Module, code: CodeType) -> CodeType | None:
    """The function that stands in `tree` where `code` was defined."""
    flags = code.co_flags & __future__.annotations.compiler_flag
    with warnings.catch_warnings():  # The user has seen them on importing the file.
        warnings.simplefilter("ignore")
        module = compile(tree, code.co_filename, "exec", flags, dont_inherit=True)
    place = code.co_name, code.co_firstlineno
    return next((x for x in nested_code(module) if (x.co_name, x.co_firstlineno) == place), None)


@lru_cache(maxsize=8)
def _parsed(source: str) -> ast.Module:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source)
    except SyntaxError:
        return ast.Module([], [])


@lru_cache(maxsize=256)
def _rewritten(code: CodeType, file: str, source: str) -> CodeType | None:
    """Two equal code objects may come from different files, so the `file` is part of the key."""

    def first_line(node: ast.stmt) -> int:
        return min(x.lineno for x in (node, *getattr(node, "decorator_list", ())))

    line, whole = code.co_firstlineno, _parsed(source)
    outer = [x for x in whole.body if first_line(x) <= line <= (x.end_lineno or 0)]
    # Python compiles a call of a module's function in another way if it sees the import. It does in
    # a file, but not in a notebook, where each statement is compiled by itself.
    if not any(_compiled(tree, code) == code for tree in (ast.Module(outer, []), whole)):
        return None
    tree = ast.Module(copy.deepcopy(outer), [])
    functions = (x for x in ast.walk(tree) if isinstance(x, ast.FunctionDef))
    own = next((x for x in functions if (x.name, first_line(x)) == (code.co_name, line)), None)
    if own is None or not can_be_rewritten(own):
        return None
    rewrite(own)
    new = _compiled(tree, code)
    return _linked(new) if new and new.co_freevars == code.co_freevars else None


def _linked(code: CodeType) -> CodeType:
    """`code`, with the module `statements` in place of the constant that stands for it."""

    def linked(value: Any) -> Any:
        is_marker = type(value) is str and value == STATEMENTS
        return statements if is_marker else _linked(value) if type(value) is CodeType else value

    return code.replace(co_consts=tuple(map(linked, code.co_consts)))
