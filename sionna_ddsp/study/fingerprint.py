"""Digests of a user's code as it is loaded, and of the values that it uses.

A whole file would be too coarse: a script often holds several parts, and the scenario too.
"""

import dataclasses
import dis
import hashlib
import importlib.util
import inspect
import logging
import sys
from collections import deque
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PurePath
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from sionna_ddsp.settings.parts import is_library
from sionna_ddsp.study import syntax

_PACKAGE = Path(__file__).parents[1]
_NEVER_THE_USERS = {"sionna_ddsp", "sionna", "keras", "builtins", "functools"}
_DEPTH = 3  # how far into the objects of libraries


class Fingerprint:
    """Follows some objects through all of the user's functions, classes and values that they name.

    Attributes:
        digests: One for each value, by its name, and for each function or class, by "name()".
        bytecode: For each function, a digest that needs no source, but holds for one Python only.
        unportable: The keys of `digests` that may change with the version of Python: functions
            without source, and values that hold the internal state of a library's object.
        modules: The user's loaded modules that were met.
    """

    def __init__(self, **roots: Any) -> None:
        self.digests: dict[str, str] = {}
        self.bytecode: dict[str, str] = {}
        self.unportable: set[str] = set()
        self.modules: set[str] = set()
        self._key_stack: list[str] = []
        self._seen: dict[int, Any] = {}  # holds them, so that no id is used twice
        # The package that defines a part is the user's even if it is installed.
        homes = (getattr(getattr(v, "func", v), "__module__", None) for v in roots.values())
        self._packages = {home.partition(".")[0] for home in homes if home} - _NEVER_THE_USERS
        for name, value in roots.items():
            self._note(name, value)

    def _note(self, key: str, value: Any, *code: str) -> Any:
        """Add `value` and any `code` to the digest of `key`. Return what identifies `value`."""
        self._key_stack.append(key)
        plain = self._plain(value, _DEPTH)
        self._key_stack.pop()
        self.digests[key] = digest(self.digests.get(key), plain, *code)
        return plain

    def _is_users(self, module: str | None) -> bool:
        """Whether a module is the user's own, and not part of an installed package."""
        loaded = sys.modules.get(name := module or "")
        if loaded is None or name == "__main__" or name.partition(".")[0] in self._packages:
            return True
        places = [vars(loaded).get("__file__") or "", *vars(loaded).get("__path__", [])]
        return any(map(_is_users_file, places))

    def _plain(self, value: Any, depth: int) -> Any:
        """What identifies a value, with no memory address in it."""
        if value is None or isinstance(value, str | bytes | int | float | complex | PurePath):
            return repr(value)
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype == object:
                return self._plain(value.tolist(), depth)
            return value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, tuple):
            return [self._plain(item, depth) for item in value]
        if isinstance(value, FunctionType | type):
            return self._definition(value)
        if isinstance(value, ModuleType | logging.Logger):
            return getattr(value, "__name__", None)
        if id(value) in self._seen:
            return type(value).__name__
        self._seen[id(value)] = value
        if isinstance(value, Mapping):
            return [self._plain(item, depth) for item in value.items()]
        if isinstance(value, list | deque):
            return self._plain(tuple(value), depth)
        if isinstance(value, set | frozenset):
            return sorted(repr(self._plain(item, depth)) for item in value)
        if isinstance(value, partial):
            return self._plain((value.func, value.args, value.keywords), depth)
        if isinstance(value, MethodType):
            return self._plain((value.__func__, value.__self__), depth)
        return self._definition(type(value)), self._state(value, depth)

    def _state(self, value: Any, depth: int) -> Any:
        """The numbers of a tensor, the weights of a model, or the attributes of any other."""
        kind = type(value)
        if hasattr(kind, "numpy"):
            tensor = value.detach().cpu() if hasattr(kind, "detach") else value
            tensor = tensor.resolve_conj() if hasattr(kind, "resolve_conj") else tensor
            return self._plain(np.asarray(tensor.numpy()), depth)
        if not self._is_users(kind.__module__) or hasattr(kind, "get_weights"):
            self.unportable.add(self._key_stack[-1])
        if hasattr(kind, "get_weights") or hasattr(kind, "state_dict"):
            keras = hasattr(kind, "get_weights")
            weights = value.weights if keras else value.state_dict().values()
            layers = value._flatten_layers() if keras else value.modules()  # noqa: SLF001
            return self._plain((*map(_configuration, layers), *weights), 0)
        if hasattr(kind, "to_numpy"):  # a table
            return self._plain(value.to_numpy(), depth)
        slots = [key for key, item in vars(kind).items() if isinstance(item, MemberDescriptorType)]
        state = {key: getattr(value, key, None) for key in slots} | dict(
            getattr(value, "__dict__", {})
        )
        if self._is_users(kind.__module__):
            return self._plain(state, depth)
        return self._plain(state, depth - 1) if depth > 0 else None

    def _definition(self, value: Any) -> str:
        """Note a function or a class of the user's. Those of libraries count by their names."""
        name = value.__qualname__.replace(".<locals>", "")
        if id(value) in self._seen or _is_annotation_function(value):
            return name
        self._seen[id(value)] = value
        is_class = isinstance(value, type)
        # A decorator's wrapper copies `__module__`, but its globals show where its code is from.
        if not self._is_users(value.__module__ if is_class else value.__globals__.get("__name__")):
            if is_class:
                return name
            self.unportable.add(self._key_stack[-1])
            return name + repr(self._plain(tuple(_closure(value).values()), 0))  # may be the user's
        self.modules.add(value.__module__)
        if is_class:
            self._note(f"{name}()", (value.__bases__, _get_declared_members(value)))
        else:
            self._note_function(f"{name}()", value)
        return name

    def _note_function(self, key: str, function: FunctionType) -> None:
        bytecode = syntax.describe_bytecode(function.__code__)
        tree = syntax.find_syntax(function.__code__)
        if tree is None:
            self.unportable.add(key)
        defaults = function.__defaults__, function.__kwdefaults__
        plain_defaults = self._note(key, defaults, tree or bytecode)
        self.bytecode[key] = digest(self.bytecode.get(key), plain_defaults, bytecode)
        codes = list(syntax.walk_code(function.__code__))
        steps = [step for code in codes for step in dis.get_instructions(code)]
        used = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        namespace = function.__globals__
        found = {name: namespace[name] for name in sorted(used & namespace.keys())}
        attributes = {attribute for code in codes for attribute in code.co_names}
        for name, item in (found | _closure(function)).items():
            self._use(name, item, attributes)
        for step in steps:
            if step.opname == "IMPORT_NAME":
                self._import(step.argval, attributes)

    def _use(self, name: str, value: Any, attributes: set[str]) -> None:
        if not isinstance(value, ModuleType):
            self._note(name, value)
        elif self._is_users(value.__name__) and name.count(".") < _DEPTH:
            self.modules.add(value.__name__)
            for attribute in sorted(attributes & vars(value).keys()):
                self._use(f"{name}.{attribute}", vars(value)[attribute], attributes)

    def _import(self, name: str, attributes: set[str]) -> None:
        """A module that a function imports when it runs. Only the user's own is loaded for this."""
        top = name.partition(".")[0]
        spec = None if not top or top in sys.modules else importlib.util.find_spec(top)
        places = [spec.origin or "", *(spec.submodule_search_locations or [])] if spec else []
        if any(map(_is_users_file, places)) or (top in sys.modules and self._is_users(top)):
            self._use(name, importlib.import_module(name), attributes)


def _configuration(layer: Any) -> tuple[Any, ...]:
    """A layer's class and plain attributes, without the names that Keras numbers as it goes."""
    plain = (bool, int, float, str, FunctionType, np.ndarray)
    own = [(key, value) for key, value in vars(layer).items() if isinstance(value, plain)]
    return type(layer), *(item for item in own if "name" not in item[0] and "path" not in item[0])


def _is_users_file(file: str) -> bool:
    path = Path(file)
    return path.is_absolute() and not (is_library(path) or path.is_relative_to(_PACKAGE))


def _is_annotation_function(value: Any) -> bool:
    """Whether Python made `value` to evaluate deferred annotations. It holds line numbers."""
    return isinstance(value, FunctionType) and value.__name__ == "__annotate__"


def _get_declared_members(cls: type) -> dict[str, Any]:
    """The members that the class statement declares, without those that Python generates."""
    members = {name: _unwrapped(member) for name, member in vars(cls).items()}
    members = {name: item for name, item in members.items() if not _is_generated(name, item)}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        defaults = field.default, field.default_factory
        members[field.name] = tuple(item for item in defaults if item is not dataclasses.MISSING)
    return members


def _is_generated(name: str, member: Any) -> bool:
    """Whether a class has this member from Python, `dataclass`, `NamedTuple` or `Enum`."""
    if not name.startswith("_"):
        return False
    if not isinstance(member, FunctionType):
        return name == "_abc_impl" or (name.endswith("_") and not callable(member))
    code = getattr(inspect.unwrap(member), "__code__", member.__code__)
    return (
        _is_annotation_function(member)
        or "__create_fn__" in code.co_qualname
        or str(member.__module__).startswith(("dataclasses", "collections", "enum", "namedtuple_"))
    )


def _closure(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return found


def _unwrapped(member: Any) -> Any:
    """The function behind a property, a static method or a class method."""
    return getattr(member, "fget", None) or getattr(member, "__func__", member)


def digest(*plain: Any) -> str:
    """Of values whose `repr` says all."""
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:12]
