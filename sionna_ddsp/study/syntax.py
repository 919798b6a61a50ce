"""The syntax tree of loaded code, which neither comments nor the Python version change."""

import ast
import linecache
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType
from typing import Any

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)


def find_syntax(code: CodeType) -> str | None:
    """The syntax tree of the source that compiles to `code`, or None if there is no such source.

    The file may have been edited since it was imported, so its text alone proves nothing.
    """
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename))
    return _index_functions(source).get((code.co_qualname, describe_bytecode(code)))


def describe_bytecode(code: CodeType) -> str:
    """The instructions of `code` and of the code nested in it, without line numbers."""
    constants = [
        describe_bytecode(item)
        if isinstance(item, CodeType)
        else sorted(map(repr, item))  # The order of a set differs between processes.
        if isinstance(item, frozenset)
        else item
        for item in code.co_consts
    ]
    names = code.co_names, code.co_varnames, code.co_freevars
    return repr((code.co_code, code.co_exceptiontable, code.co_argcount, names, constants))


def walk_code(code: CodeType) -> Iterator[CodeType]:
    """`code` and all code nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from walk_code(constant)


@lru_cache(maxsize=32)
def _index_functions(source: str) -> dict[tuple[str, str], str]:
    """The syntax tree of each function in `source`, by its qualified name and its bytecode."""
    index: dict[tuple[str, str], str] = {}
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError, ValueError):
        tree = ast.parse(source)
        functions = [node for node in ast.walk(tree) if isinstance(node, _FUNCTIONS)]
        futures = [node for node in tree.body if getattr(node, "module", "") == "__future__"]
        # Notebooks compile each statement alone, which gives other bytecode than a whole file.
        for body in (tree.body, *([*futures, statement] for statement in tree.body)):
            flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
            module = compile(ast.Module(body, []), "", "exec", flags, dont_inherit=True)
            for code in walk_code(module):
                if nodes := [node for node in functions if _is_definition_of(node, code)]:
                    key = code.co_qualname, describe_bytecode(code)
                    index.setdefault(key, repr(_serialize_syntax(nodes)))
    return index


def _is_definition_of(node: Any, code: CodeType) -> bool:
    if not isinstance(node, ast.Lambda):
        first_line = (node.decorator_list or [node])[0].lineno
        return (node.name, first_line) == (code.co_name, code.co_firstlineno)
    # One line may hold several lambdas.
    start, end = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
    return (code.co_name, code.co_firstlineno) == ("<lambda>", node.lineno) and any(
        start < (line, column or 0) <= end for line, _, column, _ in code.co_positions() if line
    )


def _serialize_syntax(node: Any) -> Any:
    """Like `ast.dump`, whose text differs between Python versions. Docstrings are left out."""
    if isinstance(node, list):
        return [
            _serialize_syntax(item)
            for item in node
            if not (isinstance(item, ast.Expr) and isinstance(item.value, ast.Constant))
        ]
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if not isinstance(node, ast.AST):
        return node
    # A field that a later Python adds is empty in the code of an earlier one.
    fields = {name: _serialize_syntax(value) for name, value in ast.iter_fields(node) if value}
    return type(node).__name__, sorted(fields.items())
