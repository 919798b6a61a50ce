"""Values that follow from other settings, such as the modulation of an MCS.

They are marked by their type, so that `dataclasses.replace` does not pass them on as if given.
"""

from typing import Any


class Derived:
    """A value that nobody gave."""


class _Int(Derived, int):
    pass


class _Float(Derived, float):
    pass


class _Str(Derived, str):
    pass


_MARKED: dict[type, type] = {int: _Int, float: _Float, str: _Str}


def mark(value: Any) -> Any:
    """`value` as a derived one."""
    return _MARKED[type(plain(value))](value)


def plain(value: Any) -> Any:
    """`value` as if it had been given."""
    return type(value).__bases__[1](value) if isinstance(value, Derived) else value
