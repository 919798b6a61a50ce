"""Sends a user's parts to workers by value, so that no worker runs an older module."""

import io
import pickle
import sys
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import lru_cache, partial
from types import FunctionType
from typing import Any

import cloudpickle

from sionna_ddsp.study.parts import Parts, file_digests


class Parcel:
    """Serializes the parts once. A worker loads them once, and so builds each link once."""

    def __init__(self, parts: Parts) -> None:
        self._names = {id(part): name for name, part in parts.parts.items()}
        payloads = tuple(
            (name, _pack(name, part, parts.modules), tuple(parts.records[name]["files"].items()))
            for name, part in parts.parts.items()
        )
        self._content = uuid.uuid4().hex, payloads, frozenset(parts.modules - {"__main__"})

    def wrap(self, call: Callable[[], Any]) -> Callable[[], Any]:
        """The same call, in which the parts are those that the worker has loaded."""
        return partial(_run_call, _serialize(call, self._names), *self._content)


class _Pickler(cloudpickle.Pickler):
    references: Mapping[int, str]

    def persistent_id(self, value: Any) -> str | None:
        return self.references.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        """Omit deferred annotations that name what is imported only under TYPE_CHECKING."""
        function: Any = value
        if not isinstance(value, FunctionType) or not getattr(value, "__annotate__", None):
            return super().reducer_override(value)
        with suppress(NameError, AttributeError):
            return super().reducer_override(value)
        annotate, function.__annotations__ = function.__annotate__, {}
        try:
            return super().reducer_override(value)
        finally:
            function.__annotate__ = annotate


def _serialize(value: Any, references: Mapping[int, str]) -> bytes:
    """Pickle `value`, with a name in place of each object whose id is in `references`."""
    pickler = _Pickler(stream := io.BytesIO())
    pickler.references = references
    pickler.dump(value)
    return stream.getvalue()


def _pack(name: str, part: Any, modules: set[str]) -> bytes:
    with suppress(Exception), ExitStack() as stack:
        for module in modules & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[module])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[module])
        return _serialize(part, {})
    try:  # A module that holds an unpicklable object can still be imported by the worker.
        return _serialize(part, {})
    except Exception as error:
        raise ValueError(
            f"The {name} cannot be sent to workers: {error}. Create that object inside its build."
        ) from error


def _run_call(call: bytes, *content: Any) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return _load_parts(*content)[name]

    return Unpickler(io.BytesIO(call)).load()()


@lru_cache(maxsize=8)
def _load_parts(run_id: str, payloads: tuple[Any, ...], modules: frozenset[str]) -> dict[str, Any]:
    for module in modules:  # A part that imports one must not get that of an earlier run.
        sys.modules.pop(module, None)
    parts = {}
    for name, data, files in payloads:
        try:
            parts[name] = pickle.loads(data)
        except Exception as error:
            raise ValueError(
                f"A worker cannot load the {name}: {error}. Install there what it imports."
            ) from error
        if list(file_digests(name, parts[name]).values()) != [digest for _, digest in files]:
            paths = ", ".join(dict(files))
            raise ValueError(f"A worker has other files of the {name}. Copy {paths} there.")
    return parts
