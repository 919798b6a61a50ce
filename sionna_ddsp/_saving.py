"""Lets Keras load our classes from a `.keras` file although they are imported lazily."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "sionna_ddsp"


class _LazyClass:
    """Stands in Keras's registry until the class itself is imported and replaces it."""

    def __init__(self, name: str) -> None:
        self.name = name

    def from_config(self, config: dict[str, Any]) -> Any:
        return getattr(importlib.import_module(PACKAGE), self.name).from_config(config)


def _register(keras: ModuleType, names: Sequence[str]) -> None:
    for name in names:
        keras.saving.get_custom_objects().setdefault(f"{PACKAGE}>{name}", _LazyClass(name))


class _OnKerasImport:
    """An import hook that registers the names as soon as Keras has been imported."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.searching = False

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != "keras" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_register(keras: ModuleType) -> None:
                execute(keras)
                _register(keras, self.names)

            spec.loader.exec_module = execute_and_register
        return spec


def announce(names: Sequence[str]) -> None:
    """Enter the public `names` in Keras's registry, now or when Keras is imported."""
    if "keras" in sys.modules:
        _register(sys.modules["keras"], names)
    else:
        sys.meta_path.insert(0, _OnKerasImport(names))
