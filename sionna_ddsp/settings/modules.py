"""Finding a user's part by its `module:object`, as its files are now."""

import ast
import copy
import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from sionna_ddsp.settings.parts import Part, blame, is_library

_NAME = r"[^\W\d]\w*"
_REFERENCE = re.compile(rf"(?:(.*[/\\])?({_NAME})\.py|({_NAME}(?:\.{_NAME})*)):({_NAME})")

_imported: dict[str, Path] = {}  # the user's modules, by name
_stamps: dict[str, Any] = {}  # their files and those of their parts, as they were when read


def is_reference(text: Any) -> bool:
    """Whether `text` has the form `module:object`, or `folder/module.py:object`."""
    return isinstance(text, str) and bool(_REFERENCE.fullmatch(text.strip()))


def load[P: Part](text: str, kind: type[P], folder: str | os.PathLike[str] | None = None) -> P:
    """The part that `text` names. This runs the module's code, and again if its files changed.

    The module is looked for in `folder`, by default the working directory, and then on `sys.path`.
    """
    text, title = text.strip(), f"the {kind.kind} {text.strip()!r}"
    if not (match := _REFERENCE.fullmatch(text)):
        raise ValueError(f"{text!r} names no {kind.kind}. Write module:object, as in mine:PART.")
    name, root = match[2] or match[3], Path(folder or ".", match[1] or "").expanduser().resolve()
    _forget_changed(name, root)
    with blame(title, "to import"):
        module = _import(name, root)
    sources = _sources(module)
    _imported.update(sources)
    _note(map(str, sources.values()))
    part = getattr(module, match[4], None)
    if not isinstance(part, kind):
        known = [key for key, value in vars(module).items() if isinstance(value, kind)]
        found = f"has no {match[4]}" if part is None else f"has a {type(part).__name__} there"
        cure = f"Choose from: {', '.join(known)}." if known else "Define one there."
        raise ValueError(f"{text!r} must be a link.{kind.__name__}, but {name} {found}. {cure}")
    _note(map(str, part.files))
    part = copy.copy(part)
    vars(part).update(origin=text, sources=tuple(sorted(map(str, sources.values()))))
    return part


def _import(name: str, root: Path) -> ModuleType:
    importlib.invalidate_caches()
    sys.path.insert(0, str(root))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(root))
        if str(root) not in sys.path and _file(root, name):
            sys.path.append(str(root))  # for what the part imports when it is built


def _forget_changed(name: str, root: Path) -> None:
    """Drop the user's modules if a file has changed, or if the name now means another one."""
    files = (_file(Path(folder).resolve(), name) for folder in (str(root), *sys.path))
    moved = name in _imported and next(filter(None, files), _imported[name]) != _imported[name]
    if moved or any(_stamp(file) != stamp for file, stamp in _stamps.items()):
        for module, file in _imported.items():
            sys.modules.pop(module, None)
            with suppress(OSError):  # bytecode misses an edit within a second that keeps the size
                os.remove(importlib.util.cache_from_source(str(file)))
        _imported.clear()
        _stamps.clear()


def _note(files: Iterable[str]) -> None:
    for file in files:
        _stamps.setdefault(file, _stamp(file))


def _stamp(file: str) -> Any:
    try:
        if file.endswith(".py"):
            return Path(file).read_bytes()
        status = os.stat(file)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _file(root: Path, name: str) -> Path | None:
    stem = root.joinpath(*name.split("."))
    return next((f for f in (stem / "__init__.py", Path(f"{stem}.py")) if f.is_file()), None)


def _sources(module: ModuleType) -> dict[str, Path]:
    """The module, and those of its folder that it imports, at any depth. Libraries have none."""
    file = getattr(module, "__file__", None)
    if not file or is_library(file) or module.__name__ == "__main__":
        return {}
    root = Path(file).resolve().parents[module.__name__.count(".") + hasattr(module, "__path__")]
    found: dict[str, Path] = {}
    waiting = [module.__name__]
    while waiting:
        name = waiting.pop()
        if not name or name in found or name.partition(".")[0] == __name__.partition(".")[0]:
            continue
        if path := _file(root, name):
            found[name], parent = path, name.rpartition(".")[0]
            waiting += [parent, *_imports(path, name if path.stem == "__init__" else parent)]
    return found


def _imports(file: Path, package: str) -> list[str]:
    """The names of all that a file imports, which may or may not be modules."""
    found: list[str] = []
    with suppress(SyntaxError, ValueError, ImportError):  # in a file that has not been run
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                found += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                found += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return found
