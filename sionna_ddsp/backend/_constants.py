"""A cache of NumPy constants in another precision, or on another device."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

_entries: dict[Hashable, tuple[Any, weakref.ref]] = {}


def convert_once(convert: Callable[..., Any], array: np.ndarray, *options: Hashable) -> Any:
    """`convert(array, *options)`, cached for as long as `array` lives. It must not be modified."""
    key = id(array), convert, options
    if (entry := _entries.get(key)) is None:
        reference = weakref.ref(array, lambda _, remove=_entries.pop: remove(key, None))  # type: ignore[misc]
        entry = _entries[key] = convert(array, *options), reference
    return entry[0]
